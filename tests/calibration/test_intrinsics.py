import itertools
import math
import shutil

import cv2
import numpy as np
import pytest
from msgspec.structs import replace
from ruamel.yaml import YAML
from scipy.spatial.transform import Rotation

from calibration.boards.patterns import Charuco
from calibration.common.least_squares import to_pose
from calibration.common.saving import encode_yaml
from calibration.intrinsics import main
from calibration.solvers.lens import camera_info
from devices.vision.measure import deproject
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


@pytest.mark.slow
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
    assert fit["terms"] == ["k1", "k2", "p1", "p2"] and fit["held_out_rms_px"] < 0.2
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_four_charuco_photos_give_a_warning(data, tmp_path, capsys):
    main([data / "charuco"], charuco="5x7", square=0.04, out=tmp_path / "lens.yaml")
    assert "warning: 4 views leave the focal length uncertain" in capsys.readouterr().err
    assert YAML().load(tmp_path / "lens.yaml")["uncertainty"]["fx"] == pytest.approx(15, rel=0.2)


def test_real_d435_photos_give_a_lens_that_can_be_inverted(data, tmp_path, capsys):
    flags = {"charuco": "7x5", "square": 0.03, "marker": 0.022, "dictionary": "4X4_50"}
    main([data / "d435_charuco"], **flags, out=tmp_path / "lens.yaml")
    assert "warning" not in capsys.readouterr().err
    lens, fit = read_intrinsics(tmp_path / "lens.yaml"), YAML().load(tmp_path / "lens.yaml")["fit"]
    assert fit["held_out_rms_px"] <= 0.70 and len(fit["views_rms_px"]) == 28
    pinhole = replace(lens, distortion=())
    for pixel in itertools.product(range(0, 1281, 80), range(0, 721, 80)):
        assert math.dist(deproject(lens, *pixel, 2.5), deproject(pinhole, *pixel, 2.5)) < 0.1


@pytest.mark.parametrize(
    ("focal", "views", "verdict"), [(613.0, 8, "no better than"), (590.0, 8, ""), (590.0, 5, "too few views")]
)
def test_a_fit_replaces_the_cameras_own_values_only_if_it_beats_them(tmp_path, capsys, focal, views, verdict):
    photos = save_photos(tmp_path / "photos", BOARD, held(views, tilt=0.6))
    factory = encode_yaml(camera_info(replace(LENS, fx=focal, fy=focal), "camera", "as captured", None))
    for path in (photos / "intrinsics.yaml", out := tmp_path / "lens.yaml"):
        path.write_bytes(factory)
    main([photos], **FLAGS, out=out)
    printed, said = capsys.readouterr()
    assert verdict in said and ("To use it" in printed) == ("keep them" not in said) == (not verdict)
    assert (out.read_bytes() == factory) == (tmp_path / "lens.unused.yaml").exists() == bool(verdict)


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
