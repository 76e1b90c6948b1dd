"""Which code a replay may run. A recording may be anybody's, so its naming a file is not enough."""

from collections.abc import Mapping
from pathlib import Path

from experiments.planning.plugins import KINDS, pin_method
from testbed.errors import InputError, say
from testbed.plugins import PluginError
from testbed.plugins.pinning import pin, split
from testbed.schema.plan import Plan
from testbed.schema.plugins import Named, PluginUse

REPLAYED = ("selector", "estimator", "model")


def replay_plugins(
    plan: Plan, given: Mapping[str, str | Named | None], lab: Path, run: Path | None
) -> dict[str, PluginUse]:
    """The replay's selector, estimator and model: as `given` by the user, or else as recorded."""
    uses = {}
    for key in REPLAYED:
        recorded, named = plan.use(key), given.get(key)
        try:
            if isinstance(named, str):
                same = _short(named) == _short(recorded.name)
                named = Named(named, recorded.options if same else {})
            uses[key] = (
                pin_method(key, named, Path(), lab) if named else _as_recorded(key, recorded, lab, run)
            )
        except PluginError as error:
            raise InputError(f"{error}.") from None
        if _short(uses[key].name) == _short(recorded.name) and recorded.sha256 not in ("", uses[key].sha256):
            say(f"warning: the {key} {recorded.name} has changed since the run, and the replay uses today's.")
    return uses


def _as_recorded(key: str, recorded: PluginUse, lab: Path, run: Path | None) -> PluginUse:
    """A file must be the user's own: in the lab's folder, not in the run's, and with the recorded hash."""
    if (parts := split(recorded.name)) is None:
        return pin_method(key, Named(recorded.name, recorded.options), lab, lab)
    file, name = (lab / recorded.file).resolve(), f"{recorded.file}:{parts[1]}"
    if not file.is_relative_to(lab.resolve()) or not file.is_file() or not split(name):
        why = "is not in this lab's folder"
    elif run is not None and file.is_relative_to(run.resolve()):
        why = "came with the recording"
    elif pin(KINDS[key], name, {}, lab, lab).sha256 != recorded.sha256:
        why = "has changed since"
    else:
        pin_method(key, Named(name, recorded.options), lab, lab)
        return recorded
    raise PluginError(
        f"the run's {key} is {recorded.name}, which {why}. To run such a file, name it yourself, as in "
        f"--{key} {name}; or name another {key}"
    )


def _short(name: str) -> str:
    return Path(name).name
