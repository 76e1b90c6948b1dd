"""`python -m calibration.mount`: where a camera sits on a tracked body, by hand-eye calibration."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calibration.common import options
from testbed.cli import BackendOption, InventoryOption, run_command, say
from testbed.errors import InputError

if TYPE_CHECKING:
    from calibration.boards.patterns import Board
    from calibration.solvers.hand_eye import Mount
    from testbed.geometry import Pose
    from testbed.lab.calibration_files import CameraCalibration
    from testbed.lab.opening import Lab


def main(
    body: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The body's poses in the world: TUM, CSV or Motive's.")
    ] = None,
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The optical frame's poses in a fixed board's frame.")
    ] = None,
    body_name: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which body of a Motive export.")
    ] = None,
    up_axis: Annotated[str | None, typer.Option(metavar="y|z", help="A Motive export's up axis.")] = None,
    device: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The car, for its `rear_axle`. With no files, capture from it."),
    ] = None,
    chessboard: options.ChessboardOption = None,
    charuco: options.CharucoOption = None,
    square: options.SquareOption = None,
    marker: options.MarkerOption = None,
    dictionary: options.DictionaryOption = options.DEFAULT_DICTIONARY,
    seconds: Annotated[float, typer.Option(metavar="S", min=5, max=600, help="How long to capture.")] = 60,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the camera in the body's frame as JSON.")
    ] = False,
    out: options.OutOption = None,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
) -> None:
    """Find a camera's pose on a tracked body, and the offset between their clocks.

    The body must turn about at least two axes while the camera watches a fixed board.

    \b
    Examples:
      python -m calibration.mount --body body.csv --camera camera.csv --json
      python -m calibration.mount --device vehicle1 --charuco 5x7 --square 0.035
    """
    from calibration.boards.patterns import board_from_options
    from calibration.common import saving
    from calibration.procedures.capture import camera_device
    from calibration.solvers.hand_eye import solve_mount
    from calibration.solvers.residual_plots import mount_residuals
    from experiments.trajectories import read_trajectory
    from testbed.geometry import Pose
    from testbed.lab.opening import open_lab

    folder = inventory.parent if inventory else Path()
    out = out or folder / saving.FOLDER / f"{device or 'camera'}-mount.yaml"
    axle = Pose()
    if device is not None:
        lab = open_lab(inventory, backend)
        car = camera_device(lab, device)
        if car.role == "rsu":
            raise InputError(
                f"{device} is an rsu, which has no mount: use `python -m calibration.extrinsics`."
            )
        axle = car.rear_axle.pose()
        if body is None and camera is None:
            board = board_from_options(chessboard, charuco, square, marker, dictionary)
            body, camera = _capture(lab, device, board, seconds, out)
    if body is None or camera is None:
        raise InputError("give both --body FILE and --camera FILE, or --device NAME and a board to capture.")
    mount = solve_mount(read_trajectory(body, body_name, up_axis), read_trajectory(camera))
    calibration = _calibration(mount, axle)
    saving.save(calibration, mount_residuals(mount), out)
    advice = saving.inventory_line(saving.camera_place(device), "calibration", out, folder)
    if device is None:
        say(
            "The file takes the body's origin for the rear axle; give --device NAME to apply its `rear_axle`."
        )
    if as_json:
        pose, offset = mount.pose, mount.clock_offset
        print(
            json.dumps({"translation": pose.position, "quaternion": pose.quaternion, "time_offset": offset})
        )
        say(advice)
    else:
        clock = f"{mount.clock_offset:+.4f} s ± {1000 * mount.fit.deviations[6]:.1f} ms"
        print(f"{saving.describe(calibration)}\n  clocks    body minus camera {clock}\n{advice}")


def _capture(lab: "Lab", device: str, board: "Board", seconds: float, out: Path) -> tuple[Path, Path]:
    """Record both streams, and return their files."""
    from calibration.procedures.capture import follow_board, live_frames, new_folder
    from experiments.trajectories import write_tum

    board.require_orientation()
    with live_frames(lab, device) as frames:
        tracks = follow_board(frames, board, lab.inventory.devices[device].rigid_body, seconds)
    folder = new_folder(out)
    folder.mkdir(parents=True)
    files = folder / "body.txt", folder / "camera.txt"
    for file, track in zip(files, tracks, strict=True):
        write_tum(file, track)
    say(f"The two streams are in {folder}.")
    return files


def _calibration(mount: "Mount", axle: "Pose") -> "CameraCalibration":
    """The mount from the rear axle. The clock offset holds for these two streams only, and is left out."""
    from calibration.common.least_squares import rms
    from calibration.common.saving import camera_calibration

    fit = mount.fit
    evidence = {
        "samples": len(fit.inliers),
        "outliers": int((~fit.inliers).sum()),
        "held_out_rms": rms(fit.held_out[:, :3]),
        "held_out_rms_deg": math.degrees(rms(fit.held_out[:, 3:])),
    }
    return camera_calibration("hand-eye", "car", axle.inverse() @ mount.pose, fit.deviations[:6], evidence)


if __name__ == "__main__":
    run_command(main)
