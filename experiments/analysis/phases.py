"""A run's phases, by the clock and by what fired. A phase that a target sets off is that target's alone."""

from experiments.storage.recorded_run import Run

UNNAMED_PHASE = "run"

Phase = tuple[str, float, float]


def phases(run: Run, target: str | None = None) -> list[Phase]:
    """Each phase's name, start and end. Time before the first named one is a phase too.

    With no `target` they are those that all targets share.
    """
    own = target or (run.plan.targets[0] if len(run.plan.targets) == 1 else None)
    starts = {0.0: UNNAMED_PHASE}
    for event in run.events:
        if event.phase and event.device in (None, own):
            fired_again = event.phase == next(reversed(starts.values())) and event not in run.plan.events
            starts |= {} if fired_again else {event.at: event.phase}
    ends = [*list(starts)[1:], run.plan.duration]
    return [(name, start, end) for (start, name), end in zip(starts.items(), ends, strict=True)]


def phases_by_target(run: Run) -> dict[str | None, list[Phase]]:
    """Each target's phases; or, if all have the same, those under None."""
    own: dict[str | None, list[Phase]] = {name: phases(run, name) for name in run.plan.targets}
    first = next(iter(own.values()), None) or phases(run)
    return {None: first} if all(each == first for each in own.values()) else own
