"""`python -m calibration.intrinsics`: a camera's focal length, centre and distortion."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calibration.common import options
from testbed.cli import BackendOption, InventoryOption, run_command, say
from testbed.errors import InputError

if TYPE_CHECKING:
    from calibration.boards.patterns import Board
    from calibration.solvers.lens import LensFit
    from testbed.lab.calibration_files import Intrinsics
    from testbed.lab.opening import Lab


def main(
    images: Annotated[
        list[Path] | None, typer.Argument(metavar="IMAGES...", help="Image files, or a folder of them.")
    ] = None,
    chessboard: options.ChessboardOption = None,
    charuco: options.CharucoOption = None,
    square: options.SquareOption = None,
    marker: options.MarkerOption = None,
    dictionary: options.DictionaryOption = options.DEFAULT_DICTIONARY,
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whose camera it is. With no IMAGES, capture from it.")
    ] = None,
    views: Annotated[int, typer.Option(metavar="N", min=3, help="How many views to capture.")] = 20,
    factory: Annotated[bool, typer.Option("--factory", help="Save the camera's own values instead.")] = False,
    out: options.OutOption = None,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
    compare: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A lens to judge the fit against, as --factory saves.")
    ] = None,
) -> None:
    """Calibrate a lens from views of a board, and write a ROS camera_info file.

    \b
    Examples:
      python -m calibration.intrinsics photos/ --chessboard 9x6 --square 0.025 --out rsu1.yaml
      python -m calibration.intrinsics --device rsu1 --charuco 5x7 --square 0.035
      python -m calibration.intrinsics --device rsu1 --factory
    """
    from calibration.boards.patterns import board_from_options
    from calibration.common import saving
    from calibration.procedures import capture
    from testbed.lab.opening import open_lab

    if factory and (images or chessboard or charuco or compare or device is None):
        raise InputError("--factory reads a live camera: give it --device NAME, and no images or board.")
    if not images and device is None:
        raise InputError("give IMAGES (files or a folder), or --device NAME to capture from its camera.")
    board = None if factory else board_from_options(chessboard, charuco, square, marker, dictionary)
    name = device or "camera"
    folder = inventory.parent if inventory else Path()
    out = out or folder / saving.FOLDER / f"{name}-intrinsics.yaml"
    if board is None:
        with capture.live_frames(_factory_lab(open_lab(inventory, backend), name), name) as frames:
            _save_factory(next(frames).snapshot.intrinsics, name, out)
    else:
        if not images:
            images = [capture.new_folder(out)]
            with capture.live_frames(open_lab(inventory, backend), name) as frames:
                for frame in capture.keep_views(frames, board, views, images[0]):
                    capture.keep_lens(frame, images[0])
        if compare is None and (images[0] / capture.LENS).is_file():
            compare = images[0] / capture.LENS
        if not _calibrate(images, board, name, out, compare):
            return
    print(saving.inventory_line(saving.camera_place(device), "intrinsics", out, folder))


def _calibrate(images: list[Path], board: "Board", name: str, out: Path, other: Path | None) -> bool:
    """Fit and save a lens, and say whether it is worth using in place of the `other` one."""
    from calibration.boards.views import find_views, image_files
    from calibration.common.saving import save
    from calibration.solvers.lens import camera_info, fit_lens
    from calibration.solvers.lens_checks import compare, doubts
    from calibration.solvers.residual_plots import corner_residuals
    from testbed.lab.calibration_files import read_intrinsics

    present = read_intrinsics(other) if other else None
    views = find_views(image_files(images), board)
    if present and other:
        present.check_resolution(*views[0].size, other)
    fit = fit_lens(views)
    picture = corner_residuals(f"Intrinsics: RMS {fit.rms:.2f} px", fit.views, fit.residuals)
    print(_report(fit))
    for warning in doubts(fit):
        say(f"warning: {warning}")
    is_worth_using = True
    if present is None:
        say("A RealSense's factory values may do as well: save them with --factory, and give --compare FILE.")
    else:
        error, better = compare(fit, present)
        print(f"The lens in {other} has an RMS of {error:.3f} px on these views.")
        is_worth_using = better or bool(present.flaws())
    if not is_worth_using:
        why = "is no better than" if fit.held_out else "has too few views to be judged better than"
        say(f"warning: this fit {why} those values, from the factory or elsewhere: keep them.")
        out = out.with_stem(f"{out.stem}.unused") if out.exists() else out  # which the lab may be using
    save(camera_info(fit.camera, name, f"views of {board.flags}", fit), picture, out)
    return is_worth_using


def _report(fit: "LensFit") -> str:
    import numpy as np

    from calibration.common.least_squares import rms

    camera = fit.camera
    values = (camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion)
    lines = [f"{rms(e):6.2f} px  {view.path.name}" for view, e in zip(fit.views, fit.residuals, strict=True)]
    lines += [
        f"RMS {fit.rms:.3f} px over {len(fit.views)} views at {camera.width} x {camera.height}; "
        f"coverage {fit.coverage:.0%} of the image"
    ]
    if fit.held_out:
        terms = ", ".join(fit.terms) or "no distortion"
        lines.append(f"held-out RMS {rms(np.vstack(fit.held_out)):.3f} px with {terms}")
    for (name, sigma), value in zip(fit.deviations.items(), values, strict=True):
        if name in ("fx", "fy", "cx", "cy", *fit.terms):
            lines.append(f"  {name} {value:10.4f} ± {sigma:.4f}")
    return "\n".join(lines)


def _factory_lab(lab: "Lab", name: str) -> "Lab":
    """The lab, if that camera's agent is using its factory values."""
    device = lab.inventory.devices.get(name)
    if device and device.camera and device.camera.intrinsics:
        raise InputError(
            f"{name} uses {device.camera.intrinsics} in place of its factory values. Remove its `intrinsics` "
            f"from {lab.file}, deploy, and try again."
        )
    return lab


def _save_factory(camera: "Intrinsics", name: str, out: Path) -> None:
    from calibration.common.saving import save
    from calibration.solvers.lens import camera_info
    from calibration.solvers.residual_plots import lens_distortion

    print(
        f"{camera.width} x {camera.height}: fx {camera.fx:.2f}, fy {camera.fy:.2f}, cx {camera.cx:.2f}, "
        f"cy {camera.cy:.2f}. The factory states no uncertainty."
    )
    save(camera_info(camera, name, "factory values", None), lens_distortion("Factory values", camera), out)


if __name__ == "__main__":
    run_command(main)
