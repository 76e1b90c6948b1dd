"""The virtual world holds no printed board, so these cameras are shown pictures rendered here."""

import math

import cv2
import numpy as np
import pytest
from msgspec.structs import replace

from calibration.boards.patterns import Charuco, Chessboard
from calibration.common.least_squares import separation
from calibration.common.saving import encode_yaml
from calibration.extrinsics import main
from calibration.procedures.capture import Frame, follow_board, keep_views
from calibration.procedures.pose_from_board import capture_board
from calibration.solvers.lens import camera_info
from testbed.errors import InputError, LabError
from testbed.geometry import Pose
from testbed.lab.calibration_files import read_camera_pose
from testbed.lab.opening import open_lab
from testbed.recording.snapshot import Snapshot
from testbed.schema.inventory import Placement
from tests.calibration.labs import INVENTORY
from tests.calibration.photos import LENS, photograph, save_photos

CHESSBOARD, CHARUCO = Chessboard(10, 7, 0.06), Charuco(5, 7, 0.035, 0.025, "4X4_50")
RSU = Placement(position=(0.0, 0.0, 1.0), pitch=0.7, roll=0.02).optical()
PLACES = [(1.0, 0.3, 0.2), (1.3, -0.4, 3.0), (0.9, -0.1, -1.4), (1.4, 0.2, 1.7)]  # x, y, yaw


@pytest.fixture(scope="module")
def floor(tmp_path_factory):
    """Photos of a chessboard at each of `PLACES`, and the lens that took them."""
    folder = tmp_path_factory.mktemp("floor")
    (folder / "lens.yaml").write_bytes(encode_yaml(camera_info(LENS, "rsu1", "true", None)))
    return save_photos(folder, CHESSBOARD, [RSU.inverse() @ Pose.planar(*place) for place in PLACES])


def calibrate(floor, out, places=PLACES, **changes):
    given = {
        "chessboard": "9x6",
        "square": 0.06,
        "images": floor,
        "intrinsics": floor / "lens.yaml",
        **changes,
    }
    board_at = [f"{x},{y},0,{yaw}" for x, y, yaw in places]
    main(device=["rsu1"], board_at=board_at, inventory=INVENTORY, out=out, **given)
    return read_camera_pose(out / "rsu1-pose.yaml")


def frame_of(board, seen, bodies, time):
    return Frame(
        Snapshot(time, cv2.imencode(".png", photograph(board, seen))[1].tobytes(), LENS), bodies, time + 9
    )


def test_a_board_on_the_floor_with_one_place_mistyped(floor, tmp_path, capsys):
    result = calibrate(floor, tmp_path, [*PLACES[:3], (1.4, -0.2, 1.7)])
    distance, angle = separation(result.pose, RSU)
    assert distance < 0.003 and angle < math.radians(0.1)
    assert "Skipped 03.png: it puts the camera 0.4" in capsys.readouterr().err
    assert result.frame == "world" and result.fit["views"] == 3 and result.fit["held_out_rms_px"] < 0.5


def test_one_place_is_no_surer_than_the_tape_measure(floor, tmp_path, capsys):
    result = calibrate(floor, tmp_path, PLACES[:1], images=floor / "00.png")
    assert separation(result.pose, RSU)[0] < 0.005 < max(result.uncertainty.position)
    assert "nothing checks its stated pose" in capsys.readouterr().err


def test_refusals_name_their_cause(floor, tmp_path):
    (tmp_path / "small.yaml").write_bytes(encode_yaml(camera_info(replace(LENS, width=640), "", "", None)))
    with pytest.raises(InputError, match=r"small.yaml is for another resolution.*640 x 480.*848 x 480"):
        calibrate(floor, tmp_path, PLACES[:1], images=floor / "00.png", intrinsics=tmp_path / "small.yaml")
    with pytest.raises(LabError, match=r"disagree.*--square"):
        calibrate(floor, tmp_path, square=0.03)
    with pytest.raises(InputError, match="half a turn"):
        calibrate(floor, tmp_path, chessboard="8x6")
    with pytest.raises(InputError, match="4 images and 2 board poses"):
        calibrate(floor, tmp_path, PLACES[:2])
    with pytest.raises(InputError, match="degrees"):
        calibrate(floor, tmp_path, [(1, 0, 90)])
    assert not (tmp_path / "rsu1-pose.yaml").exists()


def test_a_tracked_board_is_captured_at_rest_and_gives_a_vehicles_mount(tmp_path):
    axle = Placement(position=(-0.1, 0.0, -0.08), yaw=0.1)
    vehicle = replace(open_lab(INVENTORY).inventory.devices["vehicle1"], rear_axle=axle)
    mount, body = Placement(position=(0.2, 0.0, 0.14), yaw=0.05).optical(), Pose.planar(2, 1, 0.5)
    on_wand = Pose((0.02, 0.0, 0.01))
    frames = []
    for x, yaw in ((-0.1, 0.4), (0.0, -0.3), (0.12, 0.2)):
        seen = Placement(position=(x, 0.0, 0.45), pitch=yaw, roll=2.8).pose()
        wand = body @ axle.pose() @ mount @ seen @ on_wand.inverse()
        # The first frame of each place is stamped while OptiTrack still has the board elsewhere.
        frames += [
            frame_of(CHARUCO, seen, {"vehicle1": body, "wand": pose}, 0) for pose in (Pose(), wand, wand)
        ]
    capture_board(iter(frames), vehicle, CHARUCO, on_wand, "wand", 3, tmp_path / "views")
    board = {"charuco": "5x7", "square": 0.035, "marker": 0.025, "dictionary": "4X4_50"}
    main(device=["vehicle1"], images=tmp_path / "views", inventory=INVENTORY, out=tmp_path, **board)
    result = read_camera_pose(tmp_path / "vehicle1-pose.yaml")
    distance, angle = separation(result.pose, mount)
    assert result.frame == "car" and result.fit["views"] == 3
    assert distance < 0.002 and angle < math.radians(0.2)


def test_capture_gives_up_and_says_what_it_saw(tmp_path):
    seen = Placement(position=(0.0, 0.0, 0.5), roll=3.0).pose()
    frames = (frame_of(CHARUCO, seen, {}, time) for time in range(0, 1000, 40))
    with pytest.raises(LabError, match=r"no new view.*somewhere new.*1 views so far"):
        list(keep_views(frames, CHARUCO, 5, tmp_path))


def test_following_a_board_gives_the_two_streams_of_a_hand_eye_calibration():
    views = [Placement(position=(0.03 * n, 0.0, 0.45), pitch=0.3, roll=2.8).pose() for n in range(4)]
    frames = (frame_of(CHARUCO, seen, {"car": Pose.planar(n, 0, 0)}, n) for n, seen in enumerate(views))
    body, camera = follow_board(frames, CHARUCO, "car", seconds=2.5)
    assert list(body.times - camera.times) == [9, 9, 9] and list(body.positions[:, 0]) == [0, 1, 2]
    assert camera.positions == pytest.approx(
        np.array([seen.inverse().position for seen in views[:3]]), abs=0.003
    )
