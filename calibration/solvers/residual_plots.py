"""Pictures of residuals. A good fit leaves a shapeless cloud; any pattern is something the model missed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.boards.views import View, project
from calibration.common.least_squares import Array, Mask, rms
from calibration.solvers.camera_noise import CameraFit
from calibration.solvers.drive_fit import DriveFit
from calibration.solvers.hand_eye import Mount
from calibration.solvers.vehicle_noise import HORIZONS, ProcessFit
from testbed.lab.calibration_files import Intrinsics
from testbed.schema.plan import AXES

ARROW_GAIN = 30
OUTLIER = {"color": "tab:red", "marker": "x", "s": 12, "linewidths": 0.7, "label": "left out"}


def new_figure(title: str, rows: int, columns: int) -> tuple[Figure, Any]:
    """A figure, and its grid of axes."""
    figure = Figure(figsize=(5 * columns, 0.4 + 3.4 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def corner_residuals(title: str, views: Sequence[View], residuals: Sequence[Array]) -> Figure:
    """Where each corner was seen and how far the fit misses it, and each view's error."""
    figure, ((image, bars),) = new_figure(title, 1, 2)
    figure.set_figheight(max(figure.get_figheight(), 1.2 + 0.13 * len(views)))  # a line for each name
    colours = [f"C{index % 10}" for index in range(len(views))]
    for view, errors, colour in zip(views, residuals, colours, strict=True):
        image.quiver(
            *view.corners.pixels.T,
            *errors.T,
            color=colour,
            angles="xy",
            scale_units="xy",
            scale=1 / ARROW_GAIN,
            width=0.003,
        )
    width, height = views[0].size
    image.set(
        xlim=(0, width), ylim=(height, 0), aspect=1, title=f"corners, errors × {ARROW_GAIN}", xlabel="px"
    )
    bars.barh(range(len(views)), [rms(errors) for errors in residuals], color=colours)
    bars.set_yticks(range(len(views)), [view.path.name for view in views], size=7, parse_math=False)
    bars.set(xlabel="RMS error (px)", title="views")
    bars.invert_yaxis()
    return figure


def lens_distortion(title: str, camera: Intrinsics) -> Figure:
    """How far the lens moves a grid of pixels: all there is to show of values that were not fitted here."""
    figure, ((image,),) = new_figure(title, 1, 1)
    ideal = np.array(list(np.ndindex(13, 9))) * (camera.width / 12, camera.height / 8)
    rays = (ideal - (camera.cx, camera.cy)) / (camera.fx, camera.fy)
    distorted = project(np.column_stack([rays, np.ones(len(rays))]), camera)
    image.plot(*ideal.T, "+", color="0.6", label="pinhole")
    image.plot(*distorted.T, ".", label="with distortion")
    image.set(aspect=1, xlabel="px")
    image.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _plot_in_time(axes: Any, times: Array, errors: Array, inliers: Mask, label: str) -> None:
    """Three columns of errors against time, with outliers marked at the edge."""
    for column, name in zip(errors.T, "xyz", strict=True):
        axes.scatter(times[inliers], column[inliers], s=2, label=name)
    limit = 1.15 * max(np.abs(errors[inliers]).max(), 1e-6)
    if not inliers.all():
        axes.scatter(times[~inliers], np.full(np.count_nonzero(~inliers), 0.95 * limit), **OUTLIER)
    axes.set(xlabel="time (s)", ylabel=label, ylim=(-limit, limit))
    axes.legend(loc="lower center", ncols=4, fontsize=8)


def mount_residuals(mount: Mount) -> Figure:
    """How far the camera's two routes to the world disagree, over time."""
    figure, ((shift, turn),) = new_figure(
        "Mount: the camera by way of the body, less by way of the board", 1, 2
    )
    errors, inliers = mount.fit.residuals, mount.fit.inliers
    _plot_in_time(shift, mount.times, 1000 * errors[:, :3], inliers, "position error (mm)")
    _plot_in_time(turn, mount.times, np.degrees(errors[:, 3:]), inliers, "rotation error (°)")
    return figure


def noise_residuals(process: ProcessFit, cameras: dict[str, CameraFit]) -> Figure:
    """The Q that each horizon calls for, and each camera's errors and their persistence."""
    figure, ((growth, scatter, decay),) = new_figure("Noise, against ground truth", 1, 3)
    for index, axis in enumerate(AXES):
        growth.semilogy(HORIZONS, process.growth[..., index].T, ".-", color=f"C{index}", linewidth=0.8)
        growth.axhline(process.Q[index], color=f"C{index}", linestyle="--", label=axis)
    growth.set(xlabel="horizon (s)", ylabel="Q", title="Q needed in each run, and Q fitted (dashed)")
    growth.legend(fontsize=8)
    for index, (name, fit) in enumerate(cameras.items()):
        scatter.scatter(*(1000 * fit.errors.T), s=2, alpha=0.4, color=f"C{index}")
        decay.plot(fit.lags, fit.correlations, "o", color=f"C{index}", label=name)
        model = fit.noise.correlated_share * np.exp(-fit.lags / (fit.noise.correlation_time or 1))
        decay.plot(fit.lags, model, color=f"C{index}")
    scatter.set(xlabel="x (mm)", ylabel="y (mm)", title="errors of the offers", aspect=1)
    decay.set(xlabel="lag (s)", ylabel="correlation", ylim=(-0.3, 1), title="how errors persist")
    if cameras:
        decay.legend(fontsize=8)
    return figure


def drive_residuals(name: str, drive: DriveFit) -> Figure:
    """A camera's errors by where the target was and over time, and the surfaces that were fitted."""
    title = f"{name}: sightings less ground truth, after calibration"
    figure, ((floor, history, *shapes),) = new_figure(title, 1, 2 + len(drive.surfaces))
    for axes, (car, surface) in zip(shapes, drive.surfaces.items(), strict=True):
        for elevation, row in zip(np.degrees(surface.elevations), surface.offsets, strict=True):
            around = np.linspace(0, 360, len(row) + 1)
            axes.plot(around, 1000 * np.array([*row, row[0]]), label=f"{elevation:.0f}° above")
        axes.set_xticks(range(0, 361, 90), ["behind", "right", "ahead", "left", "behind"])
        axes.set(xlabel="seen from", ylabel="beyond its box (mm)")
        axes.set_title(f"the surface of {car}", parse_math=False)
        axes.legend(fontsize=8)
    errors, inliers = 1000 * drive.fit.residuals, drive.fit.inliers
    dots = floor.scatter(*drive.places[inliers, :2].T, c=np.linalg.norm(errors[inliers], axis=1), s=4)
    figure.colorbar(dots, label="error (mm)")
    x, y, _ = drive.pose.position
    floor.quiver(x, y, *drive.pose.rotate((0, 0, 1))[:2], color="black")
    floor.plot(x, y, "ks")
    floor.set(xlabel="x (m)", ylabel="y (m)")
    floor.axis("equal")
    _plot_in_time(history, drive.times, errors, inliers, "error (mm)")
    return figure
