"""`python -m calibration.extrinsics`: where a camera is, from a drive past it or from a board."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calibration.common import options
from testbed.cli import BackendOption, InventoryOption, run_command, say
from testbed.errors import InputError, LabError

if TYPE_CHECKING:
    from calibration.common.saving import Result


def main(
    runs: Annotated[
        list[Path] | None, typer.Argument(metavar="[RUN...]", help="Recorded drives (default: drive now).")
    ] = None,
    device: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Whose camera (default: all that saw the drive).")
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Drive the virtual lab in lockstep.")] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the drive, such as its path."),
    ] = None,
    chessboard: options.ChessboardOption = None,
    charuco: options.CharucoOption = None,
    square: options.SquareOption = None,
    marker: options.MarkerOption = None,
    dictionary: options.DictionaryOption = options.DEFAULT_DICTIONARY,
    board_at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y,Z,YAW",
            help="The board's middle, in the world or on --board-body; once, or once an image.",
        ),
    ] = None,
    board_body: Annotated[
        str | None, typer.Option(metavar="NAME", help="The rigid body that carries the board.")
    ] = None,
    views: Annotated[int, typer.Option(metavar="N", min=1, help="How many views of a tracked board.")] = 8,
    images: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A saved image of the board, or a folder of them.")
    ] = None,
    intrinsics: Annotated[Path | None, typer.Option(metavar="FILE", help="The lens of those images.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where NAME-pose.yaml goes (default: calibrations/).")
    ] = None,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
    car: Annotated[
        str | None, typer.Option(metavar="NAME", help="The target to drive (default: the first).")
    ] = None,
) -> None:
    """Measure an RSU's pose or a vehicle's camera mount. With no board, the target drives past the cameras,
    which also gives their latency and its shape.

    \b
    Examples:
      python -m calibration.extrinsics
      python -m calibration.extrinsics runs/drive --device rsu1
      python -m calibration.extrinsics --device rsu1 --chessboard 9x6 --square 0.05 --board-at 1.5,0.5,0,0
    """
    from calibration.common.saving import FOLDER
    from testbed.lab.opening import open_lab

    folder = inventory.parent if inventory else Path()
    out = out or folder / FOLDER
    if out.is_file() or out.suffix in (".yaml", ".yml"):
        raise InputError(f"--out {out} must be a folder, since a drive gives a file for each camera.")
    if not (chessboard or charuco or board_at or board_body or images or intrinsics):
        if runs and (fast or settings or car):
            raise InputError("--fast, --set and --car shape a new drive; leave them out when you name a RUN.")
        _from_drives(
            runs or [_drive(inventory, backend, device or [], fast, settings or [], car)], device, out, folder
        )
        return

    from calibration.boards.patterns import board_from_options
    from calibration.procedures import pose_from_board as boards
    from calibration.procedures.capture import camera_device, live_frames, new_folder
    from testbed.geometry import Pose

    if runs or car or not device or len(device) > 1:
        raise InputError("a board calibrates one camera: give one --device NAME, and no RUN or --car.")
    board = board_from_options(chessboard, charuco, square, marker, dictionary)
    board.require_orientation()
    lab, name = open_lab(inventory, backend), device[0]
    owner = camera_device(lab, name)
    placements = [boards.parse_placement(text) for text in board_at or []]
    if images is None:
        if len(placements) > 1 or not (placements or board_body):
            raise InputError(
                "say where the board is: one --board-at X,Y,Z,YAW, or --board-body NAME, or both."
            )
        images, placement = new_folder(out / f"{name}-pose"), placements.pop() if placements else Pose()
        with live_frames(lab, name) as frames:
            boards.capture_board(frames, owner, board, placement, board_body, views, images)
    elif board_body:
        raise InputError("--board-body needs a live camera; for saved --images, give --board-at for each.")
    _deliver(
        name, boards.calibrate_from_images(lab, name, board, images, placements, intrinsics), out, folder
    )


def _drive(
    inventory: Path | None,
    backend: str | None,
    names: list[str],
    fast: bool,
    settings: list[str],
    car: str | None,
) -> Path:
    """Run the calibration drive, and return its folder."""
    from calibration.procedures.capture import camera_device, require_cameras
    from calibration.procedures.pose_from_drive import with_first_target
    from experiments.planning.fit_to_lab import make_plan
    from experiments.planning.scenario import read_scenario
    from experiments.running.carry_out import record_run
    from experiments.running.terminal import Display
    from testbed.lab.opening import open_lab

    lab, source = open_lab(inventory, backend, packaged=True), read_scenario("calibration_drive", settings)
    require_cameras(lab)
    for name in names:
        camera_device(lab, name)
    plan = make_plan(with_first_target(lab, car) if car else lab, source)
    with Display(plan) as display:
        run, ended = record_run(lab, plan, fast=fast, scenario=source.scenario, watcher=display)
    if ended.status == "aborted":
        raise LabError(f"the drive was aborted: {ended.reason}. To fit the part that was driven, name {run}.")
    say(f"The drive is recorded in {run}.")
    return run


def _from_drives(paths: list[Path], wanted: list[str] | None, out: Path, folder: Path) -> None:
    """Calibrate each camera that can be. It is a failure if none can, or one that was asked for."""
    from calibration.common.run_truth import read_runs
    from calibration.procedures.pose_from_drive import calibrate_from_runs, cameras_in
    from devices.readings import Sightings

    runs = read_runs(paths, [Sightings])
    cameras = cameras_in(runs)
    if not cameras:
        raise InputError("these runs hold no camera frames. Name a run in a lab, such as calibration_drive.")
    if unknown := set(wanted or []) - set(cameras):
        raise InputError(f"--device {min(unknown)}: these runs hold the sightings of {', '.join(cameras)}.")
    refused = []
    for name in wanted or cameras:
        try:
            result = calibrate_from_runs(runs, name)
        except LabError as error:
            say(f"{name} is refused: {error}")
            refused.append(name)
        else:
            _deliver(name, result, out, folder)
    if refused and (wanted or refused == cameras):
        raise LabError(f"not calibrated: {', '.join(refused)}.")


def _deliver(name: str, result: "Result", out: Path, folder: Path) -> None:
    from calibration.common import saving

    path = out / f"{name}-pose.yaml"
    result = result._replace(calibration=saving.with_earlier_surfaces(result.calibration, path))
    saving.save(*result, path)
    print(f"{name}, in the {result.calibration.frame} frame:\n{saving.describe(result.calibration)}")
    print(saving.inventory_line(saving.camera_place(name), "calibration", path, folder))


if __name__ == "__main__":
    run_command(main)
