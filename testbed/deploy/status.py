"""Shows how a deployed lab is: `fab status` and `fab logs`."""

import json
import time
from datetime import timedelta
from typing import Any

from testbed.deploy.answers import Answers, survey
from testbed.deploy.fleet import Failures, Fleet, Member, choose, each
from testbed.deploy.ssh import Dialler
from testbed.errors import LabError, say
from testbed.lab.opening import Lab
from testbed.lab.process_table import lab_processes
from testbed.lab.release import release_name

FOLLOW_PERIOD = 0.25
FOLLOW_LINES = 100_000
HEARD = ("pid", "uptime", "clock_offset", "clock_uncertainty", "rates", "voltage", "problem", "udp_blocked")


def status(lab: Lab, dialler: Dialler, only: str | None = None, as_json: bool = False) -> None:
    """Print a line for each process, and fail unless all answer."""
    names = choose(lab, only)
    with Fleet(lab, names, dialler) as fleet:
        members = {member.name: member for member in fleet.members}
        answers = survey(lab, [name for name in names if name not in members or members[name].state.running])
    deployed = (lab.state / "keys").exists()  # or asking for the table would make keys
    table = lab_processes(lab, lab.state) if deployed else []
    digests = {process.name: process.configuration.digest for process in table}
    rows = {name: _row(name, members.get(name), answers, digests.get(name)) for name in names}
    print(json.dumps(rows, indent=2) if as_json else _table(rows))
    fixes = {
        "not deployed": LabError("not deployed. Run `fab deploy`."),
        "stopped": LabError("stopped. Run `fab start`."),
        "silent": LabError("started, but not answering on the bus. See `fab logs` and `fab doctor`."),
    }
    down = {name: fixes[row["state"]] for name, row in rows.items() if row["state"] in fixes}
    for name, member in members.items():
        if rows[name]["state"] == "taken" and member.holder and (refusal := member.holder.refusal()):
            down[name] = refusal
    if errors := fleet.unreached | down:
        raise Failures(errors)


def _row(name: str, member: Member | None, answers: Answers, digest: str | None) -> dict[str, Any]:
    heard = answers.get(name)
    setup = member and (member.state.running or member.state.current)
    if name in answers:
        state = "running"
    elif member is None:
        state = "unreachable"
    elif member.holder and not member.holder.lapsed:
        state = "taken"
    else:
        state = "silent" if member.state.running else "stopped" if setup else "not deployed"
    known = heard or setup
    return {
        "state": state,
        "release": known.release if known else None,
        "up_to_date": (known.release, known.configuration) == (release_name(), digest) if known else None,
        "holder": str(member.holder) if member and member.holder and not member.holder.lapsed else None,
        "restarts": member.state.restarts if member and member.state.running else None,
    } | {key: getattr(heard, key, None) for key in HEARD}


def _table(rows: dict[str, dict[str, Any]]) -> str:
    lines = [["process", "state", "release", "uptime", "restarts", "clock offset", "battery", "rates (Hz)"]]
    lines += [[name, *(cell or "-" for cell in _cells(row))] for name, row in rows.items()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    if stale := [name for name, row in rows.items() if row["up_to_date"] is False]:
        text.append(f"{', '.join(stale)}: the release or configuration is out of date. Run `fab deploy`.")
    if blocked := [name for name, row in rows.items() if row["udp_blocked"]]:
        text.append(f"{', '.join(blocked)}: UDP is blocked, so all goes over TCP. Run `fab doctor`.")
    return "\n".join(text + [f"{name}: {row['problem']}" for name, row in rows.items() if row["problem"]])


def _cells(row: dict[str, Any]) -> list[str | None]:
    uptime, restarts, offset, voltage = (
        row[key] for key in ("uptime", "restarts", "clock_offset", "voltage")
    )
    return [
        row["state"],
        row["release"],
        None if uptime is None else str(timedelta(seconds=round(uptime))),
        None if restarts is None else str(restarts),
        None if offset is None else f"{offset:+.4f} s ± {1000 * (row['clock_uncertainty'] or 0):.1f} ms",
        None if voltage is None else f"{voltage:.1f} V",
        ", ".join(f"{kind} {rate:.0f}" for kind, rate in (row["rates"] or {}).items()),
    ]


def logs(lab: Lab, dialler: Dialler, only: str | None = None, lines: int = 20, follow: bool = False) -> None:
    """Print each process's last lines, and with `follow` those that come, until Ctrl-C."""
    names = choose(lab, only)
    width, cursors = max(map(len, names)), dict[str, list[int]]()

    def read(member: Member) -> Any:
        cursor = cursors.get(member.name)
        return member.link.call("read_log", lines=FOLLOW_LINES if cursor else lines, cursor=cursor)

    with Fleet(lab, names, dialler) as fleet:
        members, errors = fleet.members, dict(fleet.unreached)
        if not errors and not any(member.state.history or read(member)["cursor"][0] for member in members):
            raise LabError("nothing has been deployed, so there are no logs. Run `fab deploy`.")
        if follow and errors:
            say(f"warning: {Failures(errors)}")
        while members:
            found, lost = each(members, read)
            for name, news in found.items():
                cursors[name] = news["cursor"]
                for line in news["lines"]:
                    print(f"{name:{width}} | {line}", flush=True)
            errors |= lost
            if not follow:
                break
            if lost:
                say(f"warning: {Failures(lost)}")
            members = [member for member in members if member.name in found]
            time.sleep(FOLLOW_PERIOD)
    if errors:
        raise Failures(errors)
