"""A run, with all that its plots and tables are made from."""

from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.analysis.camera_errors import Offers, offers_of
from experiments.analysis.incidents import gaps, holds, notices
from experiments.analysis.phases import Phase, phases
from experiments.analysis.steps import Steps, steps_of
from experiments.analysis.summary import KINDS, summarize
from experiments.report import style
from experiments.report.escape import file_stems
from experiments.report.page import Plot
from experiments.storage.recorded_run import Run
from testbed.recording.record_kinds import Health

_SENSOR_COLOURS = (style.ORANGE, style.GREEN, style.PURPLE, style.SKY, style.BLUE, style.RED, style.GREY)


class Subject:
    """What a report is about."""

    def __init__(self, folder: Path) -> None:
        self.run = Run(folder, [*KINDS, Health])
        self.plan = self.run.plan
        self.summary = summarize(self.run)
        self.gaps, self.holds, self.notices = gaps(self.run), holds(self.run), notices(self.run)
        self.stops = [time for time, notice in self.notices if notice.kind in ("safety", "alarm")]
        self.end = max(self.run.elapsed, self.plan.dt, *(1.01 * time for time in self.stops))
        self.colours = style.colours(self.summary["ledger"], _SENSOR_COLOURS)
        self.stems = file_stems(self.plan.targets)

    def phases(self, target: str | None = None) -> list[Phase]:
        """A target's phases, or those that all share, as far as the run got."""
        return [(name, a, min(b, self.end)) for name, a, b in phases(self.run, target) if a < self.end]

    @cached_property
    def steps(self) -> Steps:
        """Every target's steps."""
        return steps_of(self.run)

    @cached_property
    def targets(self) -> dict[str, Steps]:
        """The steps of each target that took any."""
        own = {name: self.steps[self.steps.target == name] for name in self.plan.targets}
        return {name: steps for name, steps in own.items() if len(steps)}

    @cached_property
    def residuals(self) -> dict[str, Offers]:
        """The offers of each real sensor that has any which can be judged."""
        found = {} if self.plan.ideal_sensors else offers_of(self.run)
        known = {name: offers for name, offers in found.items() if not np.isnan(offers.residual).all()}
        return {name: known[name] for name in self.colours if name in known}

    def plot(self, name: str, target: str, figure: Figure, caption: str) -> Plot:
        """A target's plot, which says whose it is when there are several."""
        if len(self.plan.targets) == 1:
            return Plot(name, figure, caption)
        return Plot(f"{name}-{self.stems[target]}", figure, caption, title=target)
