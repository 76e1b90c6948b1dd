import contextlib
import math
from pathlib import Path

import cv2
import numpy as np
import pytest
from msgspec.structs import replace

from devices.readings import Scene
from devices.virtual.camera import RenderedCamera, open_virtual_camera
from devices.virtual.render import render_colour, render_inverse_depth
from devices.vision.images import decode
from devices.vision.locate import reference_point, scaled_variance
from devices.vision.view import cars_in_view
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.schema.inventory import Detector, Virtual
from tests.devices.vision.support import BONNET, LENS, POLE, SIZE, lab, write_onnx

MOUNTS = {"rsu": POLE.optical(), "vehicle": BONNET.optical()}


def scene(frame=0, **cars):
    """The vehicle's camera stands over the origin, as the RSU's does."""
    cars = {"vehicle": (-0.2, 0, 0), **cars}
    return Scene(frame / 30, frame, {name: Pose.planar(*car) for name, car in cars.items()})


def camera(name, seed=0, folder=Path(), **settings):
    return open_virtual_camera(name, lab(**settings), MOUNTS[name], seed, folder)


def watch(camera, frames=1, **cars):
    for frame in range(frames):
        camera.expose(scene(frame, **cars))
    return [detection for sightings in camera.poll(math.inf) for detection in sightings.detections]


def optical(name):
    return MOUNTS[name] if name == "rsu" else scene().cars[name] @ MOUNTS[name]


def errors(name, detections, car):
    eye = optical(name)
    axles = [reference_point(eye.apply(found.point), eye.position, car[2], SIZE) for found in detections]
    return np.subtract(axles, car[:2])


def test_sightings_arrive_late_and_carry_the_cameras_stamp():
    rsu = camera("rsu", latency=0.07, stamp_delay=0.02)
    assert rsu.snapshot() is None
    for frame in (30, 31):
        rsu.expose(scene(frame))
    assert rsu.poll(1.069) == []
    assert [(s.captured, s.frame, s.detections) for s in rsu.poll(1.071)] == [(1.02, 30, [])]
    assert [s.frame for s in rsu.poll(9)] == [31]
    assert rsu.snapshot().captured == pytest.approx(31 / 30 + 0.02)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (watch(camera("rsu", seed), 5, target=(2, 0, 1)) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("cars", "count"),
    [
        ({"target": (2, 0, 0), "other": (2, 0.7, 0)}, 2),
        ({"target": (2, 2 * math.tan(math.radians(30)), 0)}, 1),
        ({"target": (2, 2 * math.tan(math.radians(40)), 0)}, 0),
        ({"target": (-2, 0, 0)}, 0),
        ({"target": (4.2, 0, 0)}, 0),
        ({"target": (2, 0, 0), "other": (1, 0, 0)}, 1),
    ],
)
def test_field_of_view_range_and_occlusion(cars, count):
    assert len(watch(camera("vehicle"), **cars)) == count


def test_the_rsu_sees_over_a_car_that_hides_another_from_the_floor():
    assert len(watch(camera("rsu"), target=(2, 0, 0), other=(1.3, 0, 0))) == 2


def test_confidence_falls_with_distance_at_the_edge_and_behind_another_car():
    def confidence(x, y=0, **others):
        found = watch(camera("vehicle"), 200, target=(x, y - 0.085, math.pi / 2), **others)
        return np.mean([detection.confidence for detection in found if detection.point[2] > x - 0.4])

    assert [confidence(x) for x in (1, 2, 3)] == pytest.approx([0.9, 0.82, 0.7], abs=0.01)
    assert confidence(2, other=(1, 0.09, 0)) < 0.72
    assert confidence(1.67, 1.1) < 0.72


@pytest.mark.parametrize("name", MOUNTS)
@pytest.mark.parametrize("correlation_time", [0, 0.1])
def test_noise_has_the_stated_variance_and_correlation(name, correlation_time):
    car = (2, 0.3, 1)
    found = watch(camera(name, correlation_time=correlation_time), 4000, target=car)
    sigmas = [[math.sqrt(scaled_variance(lab()[name].variance, d.confidence))] for d in found]
    unit = errors(name, found, car) / sigmas
    assert unit.mean(axis=0) == pytest.approx(0, abs=0.12)
    assert unit.var(axis=0) == pytest.approx(1, abs=0.12)
    assert np.mean(unit[3:] * unit[:-3]) == pytest.approx(math.exp(-1) if correlation_time else 0, abs=0.07)


@pytest.mark.parametrize("name", MOUNTS)
@pytest.mark.parametrize("car", [(1.5, 0.3, 0.6), (2.5, -0.8, -2), (1.5, 1.2, 0)])
def test_a_rendered_car_lies_in_its_projected_box_and_nearly_fills_it(name, car):
    cars = [("target", Pose.planar(*car), SIZE)]
    (view,) = cars_in_view(optical(name), LENS, cars)
    for render in (render_colour, render_inverse_depth):
        changed = np.atleast_3d(render(optical(name), LENS, cars) != render(optical(name), LENS, [])).any(
            axis=2
        )
        left, top, width, height = cv2.boundingRect(changed.astype(np.uint8))
        inset = np.subtract((left, top, left + width, top + height), view.box) * (1, 1, -1, -1)
        assert inset.min() > -3
        assert inset.max() < 0.2 * (view.box[3] - view.box[1])


def test_a_snapshot_shows_the_latest_scene():
    rsu = camera("rsu")
    (found,) = watch(rsu, target=(2, 0, 0))
    left, top, right, bottom = map(round, found.box)
    image = decode(rsu.snapshot())
    assert np.ptp(image[top:bottom, left:right], axis=2).mean() > 50  # paint, on a grey floor
    assert np.ptp(image[bottom + 20 :], axis=2).max() < 20


@pytest.mark.parametrize("name", MOUNTS)
def test_through_the_sdk_a_true_box_places_the_car_without_bias(name):
    def true_boxes(image):
        return [
            (view.box, 0.9) for view in cars_in_view(optical(name), LENS, [("", Pose.planar(*car), SIZE)])
        ]

    misses = []
    with contextlib.closing(RenderedCamera(name, lab(), MOUNTS[name], 0, true_boxes)) as rendered:
        for step in range(30):
            car = (1.3 + step / 20, 0.5 * math.cos(step), 2.4 * step)
            (miss,) = errors(name, watch(rendered, target=car), car)
            misses.append(miss)
    assert math.hypot(*np.mean(misses, axis=0)) < 0.015
    assert np.std(misses, axis=0).max() < math.sqrt(0.0012)


@pytest.mark.parametrize(("shape", "too_far"), [("shell", 0.036), ("chassis", 0.073)])
def test_both_kinds_of_camera_see_a_shape_alike(shape, too_far):
    def true_boxes(image):
        return [(cars_in_view(optical("rsu"), LENS, [("", Pose.planar(*car), SIZE)])[0].box, 0.9)]

    devices = lab()
    devices["rsu"] = replace(devices["rsu"], variance=1e-12)
    devices["target"] = replace(devices["target"], virtual=Virtual(shape=shape))
    geometric, misses = open_virtual_camera("rsu", devices, MOUNTS["rsu"], 0, Path()), []
    with contextlib.closing(RenderedCamera("rsu", devices, MOUNTS["rsu"], 0, true_boxes)) as rendered:
        for step in range(24):
            car = (2, 0, step * math.tau / 24)
            misses.append(
                [errors("rsu", watch(each, target=car), car)[0, 0] for each in (geometric, rendered)]
            )
    assert np.mean(misses, axis=0) == pytest.approx(too_far, abs=0.015)
    assert np.corrcoef(np.transpose(misses))[0, 1] > 0.4


def test_rendered_mode_runs_the_inventorys_detector_and_repeats(tmp_path):
    write_onnx(tmp_path / "cars.onnx", [[160], [104], [20], [16], [0.9]])
    detector, runs = Detector(driver="onnx", weights="cars.onnx"), []
    for _ in range(2):
        with contextlib.closing(
            camera("vehicle", 0, tmp_path, mode="rendered", detector=detector)
        ) as rendered:
            runs.append(watch(rendered, 3, target=(2, 0, 0)))
    assert runs[0] == runs[1]
    assert [found.point[2] for found in runs[0]] == pytest.approx([1.92] * 3, abs=0.06)


def test_rendered_mode_without_weights_says_how_to_make_them(tmp_path):
    with pytest.raises(LabError, match=r"calibration\.detector"):
        camera("rsu", 0, tmp_path, mode="rendered")
