"""Listens for processes to answer on the bus, and says why one does not."""

import time
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

from testbed.bus.routes import BROKER
from testbed.deploy.fleet import Failures, Member, Setup, each
from testbed.errors import LabError
from testbed.lab.opening import Lab
from testbed.lab.process_table import read_access

if TYPE_CHECKING:
    from testbed.bus.messages import Status

SURVEY = 3.0  # for agents that are already running; each speaks five times a second
STEADY = 0.5  # how long a new agent must have lived
SETTLE = 2.0  # for its equipment to connect, before what it reports counts as a problem
LOOK_PERIOD = 0.5
SUSPECT_NETWORK_AFTER = 4.0
LOG_LINES = 15

Answers = dict[str, "Status | None"]  # the broker answers only echoes, and so has no status


def _listen(lab: Lab, patience: float) -> Iterator[Answers]:
    """The newest answers, again and again until the time is up."""
    from testbed.bus.messages import Status  # with numpy, which an unchanged redeploy does without
    from testbed.bus.peer import Bus

    answers: Answers = {}
    if (access := read_access(lab.state)) is None:
        return
    deadline = time.monotonic() + patience
    with Bus(access, [Status]) as bus:
        while time.monotonic() < deadline:
            answers.update(bus.receive(0.02))
            if answers or bus.clock.ready:
                answers[BROKER] = None
            yield answers


def survey(lab: Lab, names: Collection[str], patience: float = SURVEY) -> Answers:
    """Who answers, waiting no longer than it takes to hear these."""
    answers: Answers = {}
    for answers in _listen(lab, patience if names else 0):
        if answers.keys() >= set(names):
            break
    return answers


def answers_as(answers: Answers, name: str, setup: Setup) -> bool:
    """Whether the process answers, with this setup's code and configuration."""
    if name not in answers:
        return False
    status = answers[name]
    return status is None or (status.release, status.configuration) == (setup.release, setup.configuration)


def await_answers(
    lab: Lab, expected: dict[Member, Setup], cursors: dict[str, list[int]], patience: float
) -> Answers:
    """Wait until each answers as its setup, or raise. `cursors` has those just started, with their logs'."""
    began = looked = last_silence = time.monotonic()
    started = [member for member in expected if member.name in cursors]
    silent, answers, network_checked = list(expected), Answers(), False
    for answers in _listen(lab, patience):
        silent = [member for member, setup in expected.items() if not answers_as(answers, member.name, setup)]
        last_silence = time.monotonic() if silent else last_silence
        done = not silent and (_well(answers, started) or time.monotonic() - last_silence > SETTLE)
        if done or time.monotonic() - looked > LOOK_PERIOD:
            _raise_any(started, each(started, _check_alive)[1], cursors)
            looked = time.monotonic()
        if done:
            return answers
        if not network_checked and BROKER in answers and looked - began > SUSPECT_NETWORK_AFTER:
            _raise_any(silent, each(silent, _check_network)[1], cursors)
            network_checked = True
    if BROKER not in answers:
        silent = [member for member in silent if member.name == BROKER] or silent
    errors = {member.name: _silence(answers.get(member.name), patience) for member in silent}
    _raise_any(silent, errors, cursors)
    return answers


def _well(answers: Answers, members: list[Member]) -> bool:
    statuses = filter(None, (answers[member.name] for member in members))
    return all(status.uptime >= STEADY and status.problem is None for status in statuses)


def _check_alive(member: Member) -> None:
    state = member.refresh()
    if state.running is None or state.restarts:
        raise LabError(f"it ended after starting ({state.last_exit or 'supervisord failed'}).")


def _check_network(member: Member) -> None:
    access = read_access(member.lab.state)
    if access and (problem := member.cannot_reach_hub(access.port)):
        raise LabError(problem)


def _silence(status: "Status | None", patience: float) -> LabError:
    if status is None:
        return LabError(f"it did not answer on the bus within {patience:g} s; `--timeout` allows longer.")
    return LabError(
        f"it answers with release {status.release} and configuration {status.configuration}, which are not "
        "those started. Stop any other copy of this agent, and run `fab deploy`."
    )


def _raise_any(members: list[Member], errors: dict[str, LabError], cursors: dict[str, list[int]]) -> None:
    """Raise the errors, each with what that process logged."""
    if not errors:
        return
    logs, _ = each(
        (member for member in members if member.name in errors),
        lambda member: member.link.call("read_log", lines=LOG_LINES, cursor=cursors.get(member.name))[
            "lines"
        ],
    )
    for name, lines in logs.items():
        if lines:
            errors[name] = LabError("\n    ".join([f"{errors[name]} Its last log lines:", *lines]))
    raise Failures(errors)
