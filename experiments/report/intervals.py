"""Confidence intervals over seeds: of a variant's mean, and of the difference between two variants.

Variants that share a seed share its noise. Taking their difference seed by seed cancels that noise, so its
interval can exclude zero even where the two variants' own intervals overlap.
"""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from experiments.report.page import NOTHING, Flagged, Table, number

CONFIDENCE = 0.95
ERROR, COST = "rmse.position", "cost_per_step"
COLUMNS = {  # a title, and its figure, scale and decimals
    "RMSE, mm": (ERROR, 1000, 1),
    "Onboard, mm": ("onboard_rmse.position", 1000, 1),
    "Off path, mm": ("tracking_error.rms", 1000, 1),
    "Within k, %": ("within_requested.position", 100, 1),
    "Within k*, %": ("within_certified.position", 100, 1),
    "Level met, %": ("level_met", 100, 1),
    "Cost a step": (COST, 1, 2),
}
MOST_FOR_ALL_PAIRS = 5
PAIRED = (
    "The first less the second, seed by seed over the completed runs that they share, ± half the width of "
    "the 95 % confidence interval (paired Student's t), which takes two seeds. * marks an interval that "
    "excludes zero; each stands alone, so among many about one in twenty does so by chance."
)

Figures = Mapping[str, float | None]
Seeds = Mapping[int, Figures]


@dataclass(frozen=True)
class Mean:
    """A mean over seeds, and half the width of Student's interval for it, which takes two seeds."""

    value: float
    margin: float | None

    @property
    def excludes_zero(self) -> bool:
        """Whether the interval does, by more than rounding."""
        return self.margin is not None and abs(self.value) > self.margin + 1e-12

    def text(self, scale: int, decimals: int) -> str:
        """For a table."""
        parts = (number(scale * part, decimals) for part in (self.value, self.margin) if part is not None)
        return " ±\u00a0".join(parts)


def mean_of(samples: Sequence[float]) -> Mean | None:
    """The mean of independent samples; None if there are none."""
    if (count := len(samples)) < 2:
        return Mean(samples[0], None) if samples else None
    from scipy.special import stdtrit

    mean = statistics.fmean(samples)
    standard_error = math.sqrt(math.fsum((x - mean) ** 2 for x in samples) / (count - 1) / count)
    return Mean(mean, float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * standard_error)


@dataclass(frozen=True)
class Difference:
    """One variant against another. Each has its completed runs' figures by seed."""

    labels: Sequence[str]
    variant: Seeds
    baseline: Seeds

    @property
    def seeds(self) -> list[int]:
        """Those that the two share."""
        return [seed for seed in self.variant if seed in self.baseline]

    def mean(self, figure: str) -> Mean | None:
        """Over the seeds at which both have this figure."""
        both = ((self.variant[seed].get(figure), self.baseline[seed].get(figure)) for seed in self.seeds)
        return mean_of([ours - theirs for ours, theirs in both if ours is not None and theirs is not None])


def lowest(variants: Mapping[str, Seeds], figure: str) -> str | None:
    """The variant with the lowest mean, and a caution if its lead may be chance. None if all are equal."""
    known = {
        name: [value for run in seeds.values() if (value := run.get(figure)) is not None]
        for name, seeds in variants.items()
    }
    means = {name: statistics.fmean(values) for name, values in known.items() if values}
    if len(set(means.values())) < 2:
        return None
    first, second, *_ = sorted(means, key=means.__getitem__)
    if tied := list(means.values()).count(means[first]) - 1:
        return f"{first} (tied with {tied} more)"
    lead = Difference([], variants[first], variants[second]).mean(figure)
    sure = lead is not None and lead.excludes_zero and lead.value < 0
    return first if sure else f"{first} (its lead over {second} may be chance)"


def pairs(count: int) -> Iterator[tuple[int, int]]:
    """Which of this many variants to set against which: each against all before it, or of many, the first."""
    for variant in range(1, count):
        yield from ((variant, baseline) for baseline in range(variant if count <= MOST_FOR_ALL_PAIRS else 1))


def difference_table(header: Sequence[str], differences: Sequence[Difference], prefix: str = "") -> Table:
    """A row for each difference. `header` titles their labels, and `prefix` begins their figures' names."""
    shown = {title: column for title, column in COLUMNS.items() if not column[0].startswith("onboard")}
    rows = [
        [
            *difference.labels,
            str(len(difference.seeds)),
            *(_cell(difference.mean(prefix + name), *style) for name, *style in shown.values()),
        ]
        for difference in differences
    ]
    return Table([*header, "Seeds", *shown], rows, PAIRED, labels=len(header))


def _cell(mean: Mean | None, scale: int, decimals: int) -> str:
    if mean is None:
        return NOTHING
    clear = mean.excludes_zero
    if clear and round(scale * abs(mean.value), decimals) <= round(scale * (mean.margin or 0), decimals):
        decimals += 2  # or the figures would seem to belie the mark
    text = "+" * (round(scale * mean.value, decimals) > 0) + mean.text(scale, decimals)
    return Flagged(f"{text}*") if clear else text


def flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float | None]]:
    """A summary's numbers by dotted name, such as `service.rmse.position`."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is None or isinstance(value, (int, float)):
            yield f"{prefix}{key}", value
