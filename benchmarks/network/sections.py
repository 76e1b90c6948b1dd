"""Each section measures the release and today's code in turn, and gives rows of the table."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks.network.bare import bare_round_trip
from benchmarks.network.lossy_lab import LossyLab, Outcome, Usage, lab_network
from benchmarks.network.trees import LOAD, LOCKSTEP, SELECT, SETTINGS, TODAY, Tree

FLEETS = {
    "paper": (4, 8, *range(12, 40, 2), *range(40, 100, 4)),
    "robust": (1, 2, 3, 4, 6, 8, 10),
}
LOAD_STEPS, LOAD_TRIES = 80, 3
LOCKSTEP_PAIRS = {"paper": 12, "robust": 3}  # one pair's ratio scatters by some 3 %
OVERLOADED = 0.5  # a smaller share of late answers may be one stall of the machine, and is tried again


class Row(NamedTuple):
    """The figures are the release's, and today's under `paper` and `robust`. The bounds are on `paper`."""

    label: str
    figures: Sequence[float | None]
    digits: int = 0
    least: float = -math.inf
    most: float = math.inf

    @property
    def is_met(self) -> bool:
        """Whether `paper` is within the bounds."""
        return self.figures[1] is not None and self.least <= self.figures[1] <= self.most

    def __str__(self) -> str:
        cells = ("" if figure is None else f"{figure:.{self.digits}f}" for figure in self.figures)
        target = (
            f"≥ {self.least:g}" if self.least > -math.inf else f"≤ {self.most:g}" * (self.most < math.inf)
        )
        return f"| {self.label} | {' | '.join(cells)} | {target}{'' if self.is_met else ', **missed**'} |"


def _cases(release: Tree) -> list[tuple[Tree, str]]:
    return [(release, "paper"), (TODAY, "paper"), (TODAY, "robust")]


def loss(release: Tree) -> Iterator[Row]:
    """Steps without an answer, with packets lost at random each way."""
    missed: dict[str, list[float]] = defaultdict(list)
    with lab_network() as network:
        for tree, lengths in ((release, {"paper": 8}), (TODAY, {"paper": 20, "robust": 10})):
            with LossyLab(tree, network) as lab:
                for estimator, seconds in lengths.items():
                    for share in ("5 %", "20 %"):
                        missed[share].append(100 * lab.run(estimator, seconds, share).unanswered)
    yield Row("Steps without an answer at 5 % loss, %", missed["5 %"], 1, most=1)
    yield Row("Steps without an answer at 20 % loss, %", missed["20 %"], 1, most=5)


def bursts(release: Tree) -> Iterator[Row]:
    """Every packet lost for 100 ms of each second. Today's lab may hold, so that a hold would show."""
    with lab_network() as network:
        with LossyLab(release, network) as lab:
            runs = [lab.run("paper", 8, "bursts")]
        with LossyLab(TODAY, network, "safety: {hold: 2}") as lab:
            runs += [lab.run("paper", 15, "bursts"), lab.run("robust", 8, "bursts")]
    summaries = [run.summary for run in runs]
    stops = [len(summary["holds"]) + (summary["status"] != "completed") for summary in summaries]
    within = [100 * (summary["service"]["within_certified"]["position"] or 0) for summary in summaries]
    yield Row("Bursts of 100 ms: holds and aborts", stops, most=0)
    yield Row("Bursts: steps within k\\*, %", within, 1, least=95)
    yield Row("Bursts: steps without an answer, %", [100 * run.unanswered for run in runs], 1)


def quiet(release: Tree) -> Iterator[Row]:
    """Packets, CPU time and the round trip, with no loss."""
    runs: dict[tuple[Tree, str], list[Outcome]] = defaultdict(list)
    idle: dict[Tree, list[Usage]] = defaultdict(list)
    bare = []
    with lab_network() as network:
        for _ in range(2):
            bare.append(bare_round_trip())
            for tree in (release, TODAY):
                with LossyLab(tree, network) as lab:
                    for estimator, seconds in (("paper", 8), ("robust", 4)):
                        runs[tree, estimator].append(lab.run(estimator, seconds))
                    idle[tree].append(lab.usage(2))
    cases = _cases(release)
    cpu = {case: 50 * fmean(run.usage.cpu for run in some) for case, some in runs.items()}
    trips = [[1000 * trip for run in runs[case] for trip in run.round_trips] or [math.nan] for case in cases]
    p50, p99 = ([float(np.percentile(some, share)) for some in trips] for share in (50, 99))

    def packets(usages: list[Usage]) -> float:
        return fmean(max(usage.packets.values()) for usage in usages)

    busy = [packets([run.usage for run in runs[case]]) for case in cases]
    yield Row("The busier car's packets a second, in a run", busy, most=300)
    yield Row("The same, idle", [packets(idle[release]), packets(idle[TODAY]), None], most=50)
    yield Row("The target's CPU time a step, ms", [cpu[case] for case in cases], 2)
    shares = [cpu[TODAY, estimator] / cpu[release, estimator] for estimator in SETTINGS]
    yield Row("The same, over the release's", [None, *shares], 2, most=0.6)
    yield Row("A→B round trip p50, ms", p50, 2)
    yield Row(
        f"The same, over bare ZeroMQ's {fmean(bare):.2f} ms", [p / fmean(bare) for p in p50], 2, most=1.5
    )
    yield Row("A→B round trip p99, ms", p99, 2, most=10)


def load(release: Tree) -> Iterator[Row]:
    """The most vehicles that one SMC serves with under 1 % of answers late, by bisection."""

    def most(tree: Tree, estimator: str) -> int:
        def fails(vehicles: int) -> bool:
            arguments = LOAD_STEPS, vehicles, *[estimator] * (tree is TODAY)
            for _ in range(LOAD_TRIES):
                if not 0.01 <= (late := float(tree.evaluate(LOAD, *arguments))) < OVERLOADED:
                    break
            return late >= 0.01

        return (0, *FLEETS[estimator])[bisect_left(FLEETS[estimator], True, key=fails)]

    served = [most(*case) for case in _cases(release)]
    yield Row("Vehicles served, with 30 offers each", served)
    yield Row("The same, over the release's", [None, served[1] / max(served[0], 1), None], 2, least=1.6)


def lockstep(release: Tree) -> Iterator[Row]:
    """`degrade_gps` with its recording, by CPU time. The two share a core, and so every disturbance."""
    speeds: dict[tuple[Tree, str], float] = defaultdict(float)
    with ThreadPoolExecutor(2) as pool:
        for estimator, pairs in LOCKSTEP_PAIRS.items():
            arguments = LOCKSTEP, "", *SETTINGS[estimator]
            for _ in range(pairs):
                runs = {tree: pool.submit(tree.evaluate, *arguments) for tree in (release, TODAY)}
                for tree, run in runs.items():
                    speeds[tree, estimator] += run.result() / pairs
    yield Row("Lockstep, × real time", [speeds[case] for case in _cases(release)], 1)
    gains = [speeds[TODAY, estimator] / speeds[release, estimator] for estimator in SETTINGS]
    yield Row("The same, over the release's", [None, *gains], 2, least=1.3)


def select(release: Tree) -> Iterator[Row]:
    """One call for each of 300 problems, the first included, in a fresh process."""
    faster = [tree.evaluate(SELECT) for tree in (release, TODAY)]
    yield Row("`select` among ten sensors, × as fast as HiGHS", [*faster, None], least=25)


SECTIONS: dict[str, Callable[[Tree], Iterator[Row]]] = {
    section.__name__: section for section in (loss, bursts, quiet, load, lockstep, select)
}
