"""The lab from above: where a target went, and which camera was bought where."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle, Wedge

from devices.virtual.camera import d435_lens
from experiments.data import Array
from experiments.report.escape import one_line
from experiments.report.style import BLUE, GREY, INK, MARKERS, MOST_POINTS, RED, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.steps import Steps
from testbed.geometry import Pose
from testbed.inventory import Placement

MOST_MARKS = 400  # for each sensor
_PANEL = 3.05  # inches wide


@styled
def lab_map(subject: Subject, target: str) -> Figure:
    """One target's tracks, beside the cameras and the places at which each was bought."""
    steps, cameras = subject.targets[target], _cameras(subject, target)
    points = np.vstack(
        [steps.truth[:, :2], steps.estimate[:, :2], *(p.position[:2] for p in cameras.values())]
    )
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    width = 1.25 * max(high[0] - low[0], (high[1] - low[1]) / 1.1, 0.5)
    size = np.array([width, max(1.25 * (high[1] - low[1]), 0.55 * width)])
    figure, (tracks, lab) = new_figure(_PANEL * size[1] / width + 1.05, 1, 2, top=0.63, wspace=0.06)
    every = slice(None, None, -(-len(steps) // (2 * MOST_POINTS)))
    entries: dict[str, Artist] = {
        "onboard only": tracks.plot(*steps.onboard[every, :2].T, color=RED, linewidth=0.4, alpha=0.5)[0],
        "estimate": tracks.plot(*steps.estimate[every, :2].T, color=BLUE, linewidth=0.5)[0],
        "truth": tracks.plot(*steps.truth[every, :2].T, color=INK, linewidth=1.0)[0],
    }
    lab.plot(*steps.truth[every, :2].T, color=INK, linewidth=0.7)
    for name, pose in cameras.items():
        _cone(lab, subject, name, pose)
    if not subject.plan.ideal_sensors:
        entries |= _purchases(lab, subject, steps, 0.014 * width)
    for axes, title in ((tracks, "Tracks"), (lab, "Sensors, and where each was bought")):
        _frame(axes, subject, (low + high - size) / 2, (low + high + size) / 2)
        axes.set_title(title)
    tracks.set_ylabel("y (m)")
    lab.tick_params(labelleft=False)
    if subject.plan.ideal_sensors:  # they have no place
        lab.remove()
        tracks.set_subplotspec(tracks.get_gridspec()[:])  # type: ignore[index]
    legend(figure, entries)
    return figure


def _frame(axes: Axes, subject: Subject, low: Array, high: Array) -> None:
    (left, right), (bottom, top) = subject.plan.arena.x, subject.plan.arena.y
    axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, color=GREY, ls="--"))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x (m)")
    axes.spines[:].set_visible(True)
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    axes.grid()


def _cameras(subject: Subject, target: str) -> dict[str, Pose]:
    """Where the plan puts each camera; one on a car is shown where the car was last seen."""
    poses = {}
    for name, device in subject.plan.devices.items():
        if device.camera is None or name == target:
            continue
        if device.camera.pose is not None:
            poses[name] = device.camera.pose.pose()
        elif (track := subject.run.tracks.get(name)) is not None:
            poses[name] = Pose.planar(*track[-1, 1:4]) @ (device.camera.mount or Placement()).pose()
    return poses


def _cone(axes: Axes, subject: Subject, name: str, pose: Pose) -> None:
    device, colour, (x, y, _) = subject.plan.devices[name], subject.colours[name], pose.position
    assert device.camera is not None
    lens, heading = d435_lens(device.camera), math.degrees(pose.yaw)
    half = math.degrees(math.atan2(lens.cx, lens.fx))
    reach = device.virtual.camera.range
    cone = Wedge((x, y), reach, heading - half, heading + half, linewidth=0.5, zorder=1)
    cone.set(facecolor=(colour, 0.09), edgecolor=(colour, 0.7))
    axes.add_patch(cone)
    if (track := subject.run.tracks.get(name)) is not None:
        axes.plot(*track[:: -(-len(track) // MOST_POINTS), 1:3].T, color=colour, linewidth=0.7, linestyle=":")
    axes.plot(x, y, _marker(subject, name), color=colour, markeredgecolor=INK, markersize=6, zorder=5)
    below = math.sin(pose.yaw) > 0  # behind the camera, clear of its cone
    axes.annotate(
        one_line(name, 18),
        (x, y),
        (0, -12 if below else 7),
        textcoords="offset points",
        ha="center",
        zorder=6,
        bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.8},
    )


def _marker(subject: Subject, name: str) -> str:
    return MARKERS[list(subject.colours).index(name) % len(MARKERS)]


def _purchases(axes: Axes, subject: Subject, steps: Steps, lane: float) -> dict[str, Artist]:
    """Each sensor has a lane of its own beside the track, so that two bought together both show."""
    leftwards = np.column_stack([-np.sin(steps.truth[:, 2]), np.cos(steps.truth[:, 2])])
    entries: dict[str, Artist] = {}
    for name, colour in subject.colours.items():
        if len(rows := np.flatnonzero(steps.naming(name, "payments"))):
            rows = rows[:: -(-len(rows) // MOST_MARKS)]
            places = steps.truth[rows, :2] - (len(entries) + 1) * lane * leftwards[rows]
            entries[f"{name} bought"] = axes.plot(
                *places.T, _marker(subject, name), color=colour, markersize=2.8, markeredgewidth=0
            )[0]
    return entries
