"""Changes what a lab runs: deploy, rollback, start and stop. A change holds everywhere or nowhere."""

import time
from collections.abc import Iterable
from dataclasses import replace as replace_field

import msgspec
from msgspec.structs import replace

from testbed.bus.routes import BROKER
from testbed.deploy.answers import Answers, answers_as, await_answers, survey
from testbed.deploy.fleet import LOCAL_ROOT, Failures, Fleet, Member, Setup, choose, each, every, hub_names
from testbed.deploy.needs import own_packages
from testbed.deploy.ssh import Dialler
from testbed.deploy.staging import Stager
from testbed.deploy.steward.service import Service, services
from testbed.errors import InputError, LabError, say
from testbed.lab.lock import hold
from testbed.lab.opening import Lab
from testbed.lab.process_startup import FILE_NAME, read_configuration
from testbed.lab.process_table import ACCESS_NAME, lab_processes, publish_access
from testbed.schema.inventory import Hub

KEPT = 3  # setups of each process: the current one, and those that `rollback` can reach
TIMEOUT = 30.0  # for agents to answer
TRIAL_MARGIN = 90  # how much longer a host waits for the hub's verdict

Histories = dict[Member, list[Setup]]  # what each process is to have, ending in what it is to run


def deploy(
    lab: Lab,
    dialler: Dialler,
    only: str | None = None,
    timeout: float = TIMEOUT,
    boot: bool | None = None,
    take_over: bool = False,
) -> None:
    """Bring the chosen processes to this code and inventory."""
    chosen = choose(lab, only)
    _check_inputs(lab, chosen, boot)
    with hold(lab, "fab deploy"), Fleet(lab, [*hub_names(lab), *chosen], dialler, changing=True) as fleet:
        fleet.require_all()
        _reserve(fleet.members, "fab deploy", take_over)
        stager = Stager(lab_processes(lab, lab.state))
        setups = every(fleet.members, stager.stage, "Nothing was switched: the lab runs as it did.")
        now, histories = time.time(), Histories()
        for member in fleet.members:
            setup, state = setups[member.name], member.state
            serves = state.running and state.current and state.current.configuration == setup.configuration
            unchanged = setup.same_as(state.current) or (member.name not in chosen and serves)
            histories[member] = state.history + ([] if unchanged else [replace(setup, deployed=now)])
        if any(member.made for member in fleet.members):  # which took time, in which a run may have begun
            _reserve(fleet.members, "fab deploy", take_over)
            every(fleet.members, Member.refresh)
        _change(lab, histories, timeout)
        _stop_strays(lab)
        if boot is not None:
            devices = [member for member in fleet.members if member.host]
            every(
                devices, lambda member: member.link.call("start_at_boot", wanted=boot), "The lab is deployed."
            )


def rollback(
    lab: Lab, dialler: Dialler, only: str | None = None, timeout: float = TIMEOUT, take_over: bool = False
) -> None:
    """Undo the newest deploy that changed any of the chosen processes."""
    chosen = choose(lab, only)
    with hold(lab, "fab rollback"), Fleet(lab, [BROKER, *chosen], dialler, changing=True) as fleet:
        fleet.require_all()
        _reserve(fleet.members, "fab rollback", take_over)
        lost = LabError("its history is damaged, so its last deploy is unknown. Run `fab deploy`.")
        if errors := {one.name: lost for one in fleet.members if one.state.damaged_history}:
            raise Failures(errors, "Nothing was changed.")
        able = [member for member in fleet.members if member.name in chosen and member.state.history[1:]]
        if not able:
            raise LabError("there is no earlier release to go back to. Nothing was changed.")
        newest = max(member.state.history[-1].deployed for member in able)
        undone = [member for member in able if member.state.history[-1].deployed == newest]
        histories = _as_deployed([member for member in fleet.members if member.name == BROKER])
        _change(lab, histories | {member: member.state.history[:-1] for member in undone}, timeout)


def start(
    lab: Lab, dialler: Dialler, only: str | None = None, timeout: float = TIMEOUT, take_over: bool = False
) -> None:
    """Start the chosen processes as they were last deployed, on every host that can be reached."""
    with hold(lab, "fab start"), Fleet(lab, [BROKER, *choose(lab, only)], dialler, changing=True) as fleet:
        _reserve(fleet.members, "fab start", take_over)
        _change(lab, _as_deployed(fleet.members), timeout)
        if fleet.unreached:
            raise Failures(fleet.unreached, "The others are running.")


def stop(lab: Lab, dialler: Dialler, only: str | None = None) -> None:
    """Stop the chosen processes, on every host that can be reached."""
    with hold(lab, "fab stop"), Fleet(lab, choose(lab, only), dialler) as fleet:
        stopped, errors = each(fleet.members, _stop)
        if only is None:
            _stop_strays(lab)
        _publish(lab)
        if stopped:
            print(f"Stopped {', '.join(stopped)}.")
        if errors := fleet.unreached | errors:
            raise Failures(errors, "What could not be stopped may still be running.")


def _stop(member: Member) -> None:
    if member.holder and (refusal := member.holder.refusal()):
        raise refusal
    member.link.call("stop")


def _reserve(members: Iterable[Member], doing: str, take_over: bool) -> None:
    devices = [member for member in members if member.host]
    every(devices, lambda member: member.reserve(doing, take_over), "The devices were left as they are.")


def _check_inputs(lab: Lab, chosen: list[str], boot: bool | None) -> None:
    if boot and lab.backend == "virtual":
        raise InputError("--boot is for devices, and the virtual backend has none. Leave it out.")
    lab.check_files()
    for name in lab.inventory.devices.keys() & chosen:
        own_packages(lab, name)


def _as_deployed(members: list[Member]) -> Histories:
    never = LabError("not deployed yet. Run `fab deploy`.")
    if errors := {member.name: never for member in members if not member.state.history}:
        raise Failures(errors)
    return {member: member.state.history for member in members}


def _change(lab: Lab, histories: Histories, timeout: float) -> None:
    """Restart what does not already run and answer as it should; then keep all of that, or none."""
    wanted = {member: history[-1] for member, history in histories.items()}
    settled = [member for member, setup in wanted.items() if member.runs(setup)]
    bus_is_up = _publish(lab)
    agents = {member.name: member.state.presence for member in wanted if member.name != BROKER}
    problems = {name: found.problem for name, found in agents.items() if found and found.on_bus}
    if not (agents and problems.keys() == agents.keys() and len(settled) == len(wanted)):
        answers = survey(lab, [member.name for member in settled])
        if bus_is_up and BROKER in answers:
            settled = [member for member in settled if answers_as(answers, member.name, wanted[member])]
        else:
            settled = [member for member in settled if member.name != BROKER]
        if changing := [member for member in wanted if member not in settled]:
            answers = _try_out(lab, wanted, changing, timeout)
            unsure = "That host goes back by itself, while the others have switched. Run the command again."
            every(changing, lambda member: _commit(member, histories[member]), unsure)
        problems = {name: status.problem for name, status in answers.items() if status}
    every([member for member in wanted if not member.owned], _own)
    _report(wanted, settled, problems)


def _own(member: Member) -> None:
    member.link.call("own")
    if holder := member.holder:
        member.tell(f"taken over; it was {holder}{', who has vanished' * holder.lapsed}")


def _try_out(lab: Lab, wanted: dict[Member, Setup], changing: list[Member], timeout: float) -> Answers:
    before = {member: member.state.current or ran for member in changing if (ran := member.state.running)}

    def attempt(member: Member) -> list[int]:
        member.tell(f"starting release {wanted[member].release}")
        setup = msgspec.to_builtins(wanted[member])
        return list(member.link.call("attempt", setup=setup, patience=round(timeout) + TRIAL_MARGIN))

    try:
        cursors = every(changing, attempt)
        _publish(lab)
        return await_answers(lab, wanted, cursors, timeout)
    except Failures as failure:
        raise Failures(failure.errors, _go_back(lab, changing, before, max(timeout, TIMEOUT))) from None


def _go_back(lab: Lab, changed: list[Member], before: dict[Member, Setup], timeout: float) -> str:
    """End every trial, and say how the lab is then."""
    say("Going back to what ran before.")
    _, lost = each(changed, lambda member: member.link.call("revert"))
    reached = [member.name for member in before if member.name not in lost]
    answers = survey(lab, reached, timeout) if _publish(lab) else {}
    outcome = "What was started has been stopped again."
    if before:
        releases = ", ".join(sorted({setup.release for setup in before.values()}))
        outcome = f"The lab is back on release {releases}."
    if silent := [name for name in reached if name not in answers]:
        outcome += f" No answer yet from {', '.join(silent)}: see `fab status`."
    if lost:
        outcome += f" Out of reach, and going back by itself: {', '.join(lost)}."
    return outcome


def _commit(member: Member, history: list[Setup]) -> None:
    member.link.call("commit", history=msgspec.to_builtins(history[-KEPT:]))
    try:
        member.link.call("prune")
    except LabError as error:
        member.tell(f"warning: old releases were not removed: {error}")


def _report(wanted: dict[Member, Setup], settled: list[Member], problems: dict[str, str | None]) -> None:
    width = max(len(member.name) for member in wanted)
    for member, setup in wanted.items():
        print(f"{member.name:{width}}  {setup.release}  {'unchanged' if member in settled else 'started'}")
    for member in wanted:
        if problem := problems.get(member.name):
            member.tell(f"warning: {problem}")


def _publish(lab: Lab) -> bool:
    """Tell other commands where the running broker listens, which the inventory may no longer say."""
    root = lab.state / LOCAL_ROOT
    if (setup := Service(root, BROKER).running()) is None:
        (lab.state / ACCESS_NAME).unlink(missing_ok=True)
        return False
    access = read_configuration(root / "configurations" / setup["configuration"] / FILE_NAME).access
    inventory = replace(lab.inventory, hub=Hub(address=access.host, port=access.port))
    publish_access(replace_field(lab, inventory=inventory), lab.state)
    return True


def _stop_strays(lab: Lab) -> None:
    """Stop the agents on this machine whose devices have left the inventory."""
    names = choose(lab, None)
    for service in services(lab.state / LOCAL_ROOT):
        if service.folder.name not in names:
            service.stop()
