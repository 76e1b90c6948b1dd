"""Record the service on an MRCLAM recording, with each robot as one target of one run."""

from pathlib import Path

from msgspec.structs import replace

from experiments.logs import mrclam_protocol as protocol
from experiments.logs.serving import record_drives
from experiments.planning.level_flag import read_level
from experiments.planning.plugins import pin_method
from experiments.planning.traces import read_trace
from smc.checks import SmcError
from smc.levels import alpha
from testbed.cli import say
from testbed.errors import InputError
from testbed.plugins import PluginError
from testbed.schema.plugins import Named

CREDIT = "the UTIAS MRCLAM data set (Leung, Halpern, Barfoot and Liu, 2011)"
LEVEL = protocol.LEVEL


def record_mrclam(
    data: Path,
    robot: int | None,
    estimator: str,
    selector: str,
    seed: int,
    out: Path | None,
    gps_trace: Path | None = None,
    level: str = str(LEVEL),
    certificate: str = "ellipsoid",
) -> Path:
    """Serve one robot, or all five, and give the run's folder."""
    try:
        named = {"estimator": estimator, "selector": selector}
        uses = {key: pin_method(key, Named(name), Path(), Path.cwd()) for key, name in named.items()}
        alpha(0.95, 4, certificate)
    except (SmcError, PluginError) as error:
        raise InputError(f"{error}.") from None
    asked, trace = read_level(level, protocol.LEVELS), None if gps_trace is None else read_trace(gps_trace)
    dataset, robots = protocol.read_dataset(data), protocol.ROBOTS if robot is None else [robot]
    plan = replace(
        protocol.plan_for(robots, seed=seed, level=asked, certificate=certificate),
        plugins={key: use for key, use in uses.items() if use.sha256},
        **{key: use.name for key, use in uses.items()},
    )
    drives = [protocol.drive_of(dataset, number, plan, trace) for number in robots]
    source = f"{data.resolve().name} of {CREDIT}"
    if gps_trace is not None:
        source += f", with the GPS error of {gps_trace.name}"
    say(f"Serving {', '.join(plan.targets)}")
    return record_drives(drives, plan, out, source=source, scenario=None)
