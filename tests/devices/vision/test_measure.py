import cv2
import numpy as np
import pyrealsense2 as rs
import pytest
from msgspec.structs import replace

from devices.readings import Detection, Sightings
from devices.vision import annotate
from devices.vision.frame_faults import NO_DEPTH, FrameFaults
from devices.vision.images import INK, encode
from devices.vision.measure import box_depth, deproject, detect, sight
from devices.vision.realsense import Frame
from testbed.errors import LabError
from testbed.recording.snapshot import Snapshot
from tests.devices.vision.support import LENS

BOX = (374, 210, 474, 270)
BLACK = np.zeros((480, 848, 3), np.uint8)


def wall_with_car():
    depths = np.full((480, 848), 5, np.float32)
    depths[210:270, 374:474] = 2
    return depths


def found(depths, *boxes):
    return detect(Frame(0.0, BLACK, LENS, lambda: depths), lambda _: [(box, 0.9) for box in boxes])


def test_depth_ignores_holes_background_and_specks():
    depths, chance = wall_with_car(), np.random.default_rng(0).random((480, 848))
    depths[chance < 0.8] = 5  # more of the wall shows than of the car
    depths[chance < 0.5] = 0
    depths[chance < 0.03] = 0.4
    assert box_depth(depths, BOX) == 2


@pytest.mark.parametrize("box", [BOX, (5, 5, 5, 5), (-90, -90, -10, -10), (900, 500, 950, 550)])
def test_a_box_with_no_readings_has_no_depth(box):
    assert box_depth(np.zeros((480, 848), np.float32), box) is None


def test_boxes_without_depth_are_counted_and_reported_while_they_are_many():
    depths, faults = wall_with_car(), FrameFaults()
    depths[:100] = 0
    boxes = [(BOX, 0.9), ((100, 20, 200, 80), 0.9)]
    seen = sight(Frame(0.0, BLACK, LENS, lambda: depths), 0, lambda _: boxes)
    assert (len(seen.detections), seen.without_depth) == (1, 1)
    assert [faults.note(seen, now) for now in (0, 0.1, 0.2)] == [None, None, NO_DEPTH]
    assert faults.note(Sightings(4, 4, seen.detections), 4) is None


def test_a_car_beyond_the_fold_of_a_lens_is_dropped_and_not_misplaced():
    lens, depths = replace(LENS, distortion=(0.011, 0.74, 0, 0, -2.5)), wall_with_car()
    seen = sight(Frame(0.0, BLACK, lens, lambda: depths), 0, lambda _: [((6, 6, 40, 30), 0.9), (BOX, 0.9)])
    assert ([found.box for found in seen.detections], seen.without_depth) == ([BOX], 1)


def test_a_box_becomes_a_point_on_its_middle_ray():
    assert found(wall_with_car(), BOX) == [Detection(BOX, 0.9, (0, 0, 2))]


def test_a_car_cut_by_the_edge_is_not_located():
    assert found(wall_with_car(), (1, 210, 60, 270), (400, 440, 500, 480)) == []


@pytest.mark.parametrize(
    ("stretched", "behind"),
    [
        ((374, 124, 474, 270), (395, 120, 455, 207)),
        ((374, 210, 474, 356), (395, 273, 455, 360)),
        ((230, 210, 474, 270), (225, 220, 369, 262)),
        ((374, 210, 618, 270), (479, 220, 623, 262)),
    ],
)
def test_a_box_that_is_stretched_over_a_car_behind_keeps_its_own_cars_depth(stretched, behind):
    depths, (left, top, right, bottom) = wall_with_car(), behind
    depths[top:bottom, left:right] = 2.5
    assert box_depth(depths, stretched) == 2.5
    seen = found(depths, behind, stretched)
    assert [(one.box, one.point[2]) for one in seen] == [(stretched, 2), (behind, 2.5)]


def test_a_box_whose_whole_middle_a_smaller_one_covers_is_still_measured():
    assert [(d.box, d.point[2]) for d in found(wall_with_car(), (400, 225, 450, 255), BOX)] == [(BOX, 2)]


def test_a_hidden_car_does_not_borrow_the_depth_of_the_one_in_front():
    behind, beside = (430, 215, 490, 250), (460, 215, 520, 250)
    assert [(d.box, d.point[2]) for d in found(wall_with_car(), behind, beside, BOX)] == [
        (BOX, 2),
        (beside, 5),
    ]


@pytest.mark.parametrize("model", [rs.distortion.brown_conrady, rs.distortion.inverse_brown_conrady])
def test_deprojection_agrees_with_the_sdk(model):
    lens, sdk = replace(LENS, fy=610, distortion=(-0.055, 0.065, 0.0005, -0.0007, -0.02)), rs.intrinsics()
    sdk.fx, sdk.fy, sdk.ppx, sdk.ppy = lens.fx, lens.fy, lens.cx, lens.cy
    sdk.model, sdk.coeffs = model, list(lens.distortion)
    assert deproject(lens, 60, 430, 2) == pytest.approx(
        rs.rs2_deproject_pixel_to_point(sdk, [60, 430], 2), abs=2e-4
    )


def test_annotation_draws_each_box():
    png = annotate(encode(0, BLACK, LENS), Sightings(0, 0, [Detection(BOX, 0.9, (0, 0, 2))]))
    image = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR)
    assert png.startswith(b"\x89PNG")
    assert tuple(image[270, 400]) == INK
    assert not image[240, 424].any()


@pytest.mark.parametrize("image", [b"", b"not a picture"])
def test_a_damaged_snapshot_is_named(image):
    with pytest.raises(LabError, match="not a JPEG or PNG"):
        annotate(Snapshot(0, image, LENS), None)
