"""The lab from above: where a target went, and which camera was bought where."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle, Wedge

from devices.virtual.camera import d435_lens
from experiments.analysis.steps import Steps
from experiments.report.escape import one_line
from experiments.report.style import BLUE, GREY, INK, MARKERS, MOST_POINTS, RED, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.storage.recorded_run import Array
from testbed.geometry import OPTICAL, Pose
from testbed.schema.plan import CarPlan

MOST_MARKS = 400  # for each sensor
_PANEL = 2.93  # inches wide


@styled
def lab_map(subject: Subject, target: str) -> Figure:
    """One target's tracks, beside the cameras and the places at which each was bought."""
    steps, cameras = subject.targets[target], cameras_of(subject, target)
    car = subject.plan.cars[target]
    own = np.vstack([steps.truth[:, :2], steps.estimate[:, :2], *([car.path] if car.path else [])])
    others = [subject.run.tracks[name][:, 1:3] for name in cameras if name in subject.run.tracks]
    devices = subject.plan.devices.items()
    anchors = {name: at[:2] for name, device in devices if device.sensor and (at := device.sensor.position)}
    whole = np.vstack([own, *others, *anchors.values(), *(pose.position[:2] for pose in cameras.values())])
    across, up = extent(whole)
    shape = min(max(up / across, 0.55), 1.05)
    placed = bool(cameras or (steps.offers.any() and not subject.plan.ideal_sensors))
    figure, panels = new_figure(
        _PANEL * shape * (1 if placed else 1.5) + 1.05, 1, 1 + placed, top=0.63, wspace=0.15
    )
    tracks, every = panels[0], slice(None, None, -(-len(steps) // (2 * MOST_POINTS)))
    frame(tracks, subject, own, shape, "Tracks")
    tracks.set_ylabel("y (m)")
    entries: dict[str, Artist] = {
        "onboard only": tracks.plot(*steps.onboard[every, :2].T, color=RED, linewidth=0.45, alpha=0.6)[0],
        "estimate": tracks.plot(*steps.estimate[every, :2].T, color=BLUE, linewidth=0.55)[0],
        "truth": tracks.plot(*steps.truth[every, :2].T, color=INK, linewidth=0.9)[0],
        **draw_path(tracks, car),
    }
    for lab in panels[1:]:
        width = frame(lab, subject, whole, shape, "Where each sensor was bought")
        draw_path(lab, car)
        lab.plot(*steps.truth[every, :2].T, color=INK, linewidth=0.7)
        for name, pose in cameras.items():
            draw_cone(lab, subject, name, pose, subject.colours[name])
        for name, (x, y) in anchors.items():
            _draw_sensor(lab, subject, name, (x, y), subject.colours[name], below=y < np.nanmean(own[:, 1]))
        entries |= _purchases(lab, subject, steps, 0.014 * width)
    legend(figure, entries, columns=6 if len(entries) <= 6 else 5)
    return figure


def draw_path(axes: Axes, car: CarPlan) -> dict[str, Artist]:
    """Draw the line that a car was to follow, if it had one. Returns the legend's entry."""
    if len(car.path) < 2:
        return {}
    points = np.array(car.path + car.path[: car.closed])
    points = np.vstack([points[: -1 : -(-len(points) // (2 * MOST_POINTS))], points[-1]])
    line = axes.plot(*points.T, color="#9AA3AE", linewidth=2.2, dashes=(2.2, 1), zorder=1.5)[0]
    return {"reference path": line}


def extent(points: Array) -> Array:
    """The width and height of the box around these points."""
    return np.asarray(np.maximum(np.nanmax(points, axis=0) - np.nanmin(points, axis=0), 0.5))


def frame(axes: Axes, subject: Subject, points: Array, shape: float, title: str) -> float:
    """Show these points to scale, in a panel `shape` times as high as it is wide. Returns its width."""
    width = 1.22 * float(max(extent(points) / [1, shape]))
    middle = (np.nanmin(points, axis=0) + np.nanmax(points, axis=0)) / 2
    low, high = (middle + side * width * np.array([1, shape]) / 2 for side in (-1, 1))
    (left, right), (bottom, top) = subject.plan.arena.x, subject.plan.arena.y
    axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, color=GREY, ls="--"))
    for region in {
        one for each in subject.plan.triggers for one in (each.when.inside, each.when.outside) if one
    }:
        (x0, x1), (y0, y1) = region.x or (left, right), region.y or (bottom, top)
        axes.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, facecolor=(GREY, 0.16), linewidth=0, zorder=0))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x (m)")
    axes.spines[:].set_visible(True)
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    axes.grid()
    axes.set_title(title)
    return width


def cameras_of(subject: Subject, target: str) -> dict[str, Pose]:
    """Where the plan puts each camera; one on a car is shown where the car was last seen."""
    poses = {  # a sensor that has a place is drawn too, with no cone
        name: Pose.planar(*device.sensor.position[:2], 0.0)
        for name, device in subject.plan.devices.items()
        if device.role == "rsu" and device.sensor and device.sensor.position
    }
    for name, optical in subject.plan.cameras.items():
        if subject.plan.devices[name].role == "rsu":
            poses[name] = optical @ OPTICAL.inverse()
        elif name != target and (track := subject.run.tracks.get(name)) is not None:
            poses[name] = Pose.planar(*track[-1, 1:4]) @ optical @ OPTICAL.inverse()
    return poses


def draw_cone(axes: Axes, subject: Subject, name: str, pose: Pose, colour: str) -> None:
    """Draw a camera, its name and its field of view."""
    device, (x, y, _) = subject.plan.devices[name], pose.position
    if device.camera is not None:
        lens, heading = d435_lens(device.camera), math.degrees(pose.yaw)
        half = math.degrees(math.atan2(lens.cx, lens.fx))
        reach = device.virtual.camera.range
        cone = Wedge((x, y), reach, heading - half, heading + half, linewidth=0.5, zorder=1)
        cone.set(facecolor=(colour, 0.09), edgecolor=(colour, 0.7))
        axes.add_patch(cone)
    if (track := subject.run.tracks.get(name)) is not None:
        axes.plot(*track[:: -(-len(track) // MOST_POINTS), 1:3].T, color=colour, linewidth=0.7, linestyle=":")
    _draw_sensor(axes, subject, name, (x, y), colour, below=math.sin(pose.yaw) > 0)  # clear of its cone


def _draw_sensor(
    axes: Axes, subject: Subject, name: str, place: tuple[float, float], colour: str, below: bool
) -> None:
    axes.plot(*place, _marker(subject, name), color=colour, markeredgecolor=INK, markersize=6, zorder=5)
    axes.annotate(
        one_line(name, 18),
        place,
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
    states = np.where(np.isnan(steps.truth), steps.estimate, steps.truth)
    leftwards = np.column_stack([-np.sin(states[:, 2]), np.cos(states[:, 2])])
    entries: dict[str, Artist] = {}
    for name, colour in subject.colours.items():
        if len(rows := np.flatnonzero(steps.naming(name, "payments"))):
            rows = rows[:: -(-len(rows) // MOST_MARKS)]
            places = states[rows, :2] - (len(entries) + 1) * lane * leftwards[rows]
            entries[f"{name} bought"] = axes.plot(
                *places.T, _marker(subject, name), color=colour, markersize=2.8, markeredgewidth=0
            )[0]
    return entries
