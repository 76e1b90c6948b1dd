import shutil

import cv2
import numpy as np
import pytest
from ruamel.yaml import YAML
from scipy.spatial.transform import Rotation

from calibration.boards.patterns import Charuco
from calibration.common.least_squares import to_pose
from calibration.intrinsics import main
from testbed.errors import InputError, LabError
from testbed.lab.calibration_files import read_intrinsics
from tests.calibration.labs import INVENTORY
from tests.calibration.photos import LENS, save_photos
from tests.support import command

BOARD = Charuco(5, 7, 0.035, 0.025, "4X4_50")
FLAGS = {"charuco": "5x7", "square": 0.035, "marker": 0.025, "dictionary": "4X4_50"}


def held(count, tilt):
    random = np.random.default_rng(1)
    places = random.uniform((-0.18, -0.04, 0.4), (0.18, 0.04, 0.5), (count, 3))
    turns = Rotation.from_euler("XYZ", random.uniform(-1, 1, (count, 3)) * (tilt, tilt, 3) + (np.pi, 0, 0))
    return list(map(to_pose, places, turns))


def test_opencvs_chessboard_photos(data, tmp_path):
    done = command(
        "calibration.intrinsics", data / "chessboard", "--chessboard", "9x6", "--square", 0.025, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Skipped") == 1 and "Skipped left14.jpg" in done.stderr
    assert "warning" not in done.stderr
    assert all(word in done.stdout for word in ("left01.jpg", "coverage", "±", "intrinsics: calibrations/"))
    out = tmp_path / "calibrations" / "camera-intrinsics.yaml"
    camera = read_intrinsics(out)
    assert (camera.fx, camera.fy) == pytest.approx((535, 535), rel=0.01)
    fit = YAML().load(out)["fit"]
    assert fit["rms_px"] <= 0.3 and len(fit["views_rms_px"]) == 13
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_four_charuco_photos_give_a_warning(data, tmp_path, capsys):
    main([data / "charuco"], charuco="5x7", square=0.04, out=tmp_path / "lens.yaml")
    assert "warning: 4 views leave the focal length uncertain" in capsys.readouterr().err
    assert YAML().load(tmp_path / "lens.yaml")["uncertainty"]["fx"] == pytest.approx(15, rel=0.2)


def test_a_known_lens_is_recovered_from_among_unusable_files(tmp_path, capsys):
    photos = save_photos(tmp_path / "photos", BOARD, held(12, tilt=0.6))
    shutil.copy(photos / "00.png", photos / "copy.png")
    (photos / "empty.png").touch()
    (photos / "text.jpg").write_text("not an image")
    cv2.imwrite(str(photos / "large.png"), cv2.resize(cv2.imread(str(photos / "01.png")), (1272, 720)))
    main([photos], **FLAGS, out=tmp_path / "lens.yaml")
    said = capsys.readouterr().err
    for reason in (
        "copy.png: it repeats 00",
        "empty.png: it cannot",
        "text.jpg: it cannot",
        "large.png: its res",
    ):
        assert reason in said
    camera = read_intrinsics(tmp_path / "lens.yaml")
    assert (camera.fx, camera.fy, camera.cx, camera.cy) == pytest.approx(
        (LENS.fx, LENS.fy, LENS.cx, LENS.cy), abs=2
    )


def test_views_that_are_all_face_on_are_refused(tmp_path):
    with pytest.raises(LabError, match="focal length"):
        main([save_photos(tmp_path, BOARD, held(8, tilt=0))], **FLAGS, out=tmp_path / "lens.yaml")
    assert not (tmp_path / "lens.yaml").exists()


@pytest.mark.parametrize(
    "pattern, board, cause",
    [
        ("chessboard/left0[12].jpg", {"chessboard": "9x6"}, "too few views: 2"),
        ("chessboard/left0[12].jpg", {"chessboard": "10x7"}, "9x6 inner corners. Check the board size"),
        ("chessboard/left0[123].jpg", {"chessboard": "8x6"}, "9x6 inner corners. Check the board size"),
        ("charuco/*.jpg", {"charuco": "7x5"}, "Check the board size"),
        ("charuco/*.jpg", {"charuco": "5x6"}, "more markers than such a board"),
        ("charuco/*.jpg", {"charuco": "5x7", "dictionary": "5X5_50"}, "no marker of dictionary 5X5_50"),
        ("hand_eye", {"chessboard": "9x6"}, "holds no images"),
    ],
)
def test_a_refusal_names_its_cause(data, tmp_path, pattern, board, cause):
    with pytest.raises(InputError, match=cause):
        main(sorted(data.glob(pattern)), **board, square=0.04, out=tmp_path / "lens.yaml")


@pytest.mark.realtime
def test_factory_values_come_through_the_devices_agent(tmp_path):
    inventory = shutil.copy(INVENTORY, tmp_path / "inventory.yaml")
    main(device="rsu1", factory=True, inventory=inventory)
    camera = read_intrinsics(tmp_path / "calibrations" / "rsu1-intrinsics.yaml")
    assert (camera.width, camera.height, camera.fx) == pytest.approx((848, 480, 613), abs=1)
