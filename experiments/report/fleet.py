"""All of a run's cars at once: one map, and one table."""

from collections.abc import Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from experiments.analysis.tracking import off_path, tracking_error
from experiments.report.escape import one_line
from experiments.report.map_plot import cameras_of, draw_cone, draw_path, extent, frame
from experiments.report.page import NOTHING, Block, Plot, Table, number
from experiments.report.style import GREY, MOST_POINTS, WIDTH, colours, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.report.tables import block_table
from experiments.storage.recorded_run import Array
from testbed.schema.plan import CarPlan

MANY = 3  # cars, from which on the sections about each are folded


def overview(subject: Subject) -> Iterator[Block]:
    """The section that a report on several cars opens with."""
    run = subject.run
    tracks = {name: run.tracks[name][:, 1:3] for name in subject.plan.cars if name in run.tracks}
    if tracks:
        caption = (
            "Each car's true track, with a dot and its name where it began, over its dashed reference path. "
            "Cones are the roadside cameras' views."
        )
        yield Plot("cars", _map(subject, tracks), caption)
    yield _table(subject)


def _table(subject: Subject) -> Table:
    plan, summary, rows = subject.plan, subject.summary, []
    times = np.unique(subject.steps.time) + subject.run.start
    blocks = {
        name: own["service" if own["service"]["steps"] else "overall"]
        for name, own in summary["targets"].items()
    }
    targets = block_table("Car", [(name, block, summary["p"]) for name, block in blocks.items()])
    for name, car in plan.cars.items():
        row = dict(
            zip(targets.header, next((row for row in targets.rows if row[0] == name), [name]), strict=False)
        )
        if name not in blocks:
            row["Off path (m)"] = number(tracking_error(off_path(car, subject.run.truth(name, times)))["rms"])
        earned = number(summary["ledger"].get(name), 2)
        rows.append([*(row.get(title, NOTHING) for title in targets.header), earned])
    caption = (
        "A target's figures are over its served steps, or over all if it had none. Any other car steers on "
        "its tracked pose, and so has no estimate to judge. Earned: what it is owed for its own sensor."
    )
    return Table([*targets.header, "Earned"], rows, caption)


@styled
def _map(subject: Subject, tracks: dict[str, Array]) -> Figure:
    cameras = {name: pose for name, pose in cameras_of(subject, "").items() if name not in subject.run.tracks}
    paths = [car.path for car in subject.plan.cars.values() if car.path]
    whole = np.vstack([*tracks.values(), *paths, *(pose.position[:2] for pose in cameras.values())])
    across, up = extent(whole)
    shape = min(max(up / across, 0.4), 0.75)
    figure, (axes,) = new_figure((WIDTH - 0.9) * shape + 0.85, top=0.43)
    frame(axes, subject, whole, shape, "")
    axes.set_ylabel("y (m)")
    for name, pose in cameras.items():
        draw_cone(axes, subject, name, pose, GREY)
    entries: dict[str, Artist] = {}
    for name, colour in colours(tracks).items():
        track, car = tracks[name], subject.plan.cars[name]
        entries |= draw_path(axes, car)
        line = track[:: -(-len(track) // MOST_POINTS)]
        width = 3.2 if is_followed(subject.plan.cars, name) else 1.2
        entries[name] = axes.plot(*line.T, color=colour, linewidth=width, zorder=4 - width / 4)[0]
        axes.plot(*track[0], "o", color=colour, markeredgecolor="white", markersize=6, zorder=5)
        x, y = track[0]
        ahead = track[np.argmax(np.hypot(*(track - track[0]).T) > 0.05)] - track[0]
        right = np.exp(
            1j * (np.angle(complex(*ahead)) - np.pi / 2)
        )  # clear of the track, and of the other lane
        sideways = "left" if right.real > 0.5 else "right" if right.real < -0.5 else "center"
        axes.annotate(
            one_line(name, 18),
            (x, y),
            (6 * right.real, 9 * right.imag),
            textcoords="offset points",
            ha=sideways,
            va="center",
            zorder=6,
        )
    if len(entries) <= 14:  # beyond two rows, the names on the map must do
        legend(figure, entries, columns=7)
    return figure


def is_followed(cars: dict[str, CarPlan], name: str) -> bool:
    """Whether a later car in the plan ends on this one's path, which is then drawn wide to show under it."""
    later = list(cars)[list(cars).index(name) + 1 :]
    ends = np.reshape([cars[other].path[-1] for other in later if cars[other].path], (-1, 2))
    return bool((off_path(cars[name], ends) < 0.01).any())
