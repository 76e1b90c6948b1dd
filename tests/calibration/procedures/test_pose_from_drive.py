import math
import re

import numpy as np
import pytest
from msgspec.structs import replace

from calibration.common.least_squares import separation
from calibration.common.saving import with_earlier_surfaces
from calibration.extrinsics import main
from calibration.procedures.pose_from_drive import with_first_target
from devices.readings import Scene
from devices.virtual.camera import GeometricCamera
from devices.vision.locate import match
from experiments.analysis.summary import summarize
from experiments.storage.recorded_run import Run
from testbed.errors import InputError, LabError
from testbed.geometry import Pose
from testbed.lab.calibration_files import camera_pose, car_surfaces, read_camera_pose
from testbed.lab.opening import open_lab
from testbed.schema.inventory import Camera, CarSize, VirtualCamera
from tests.calibration.labs import record, write_inventory
from tests.labs import assert_main_job, plan_of, replace_inventory, shipped_lab
from tests.support import ROOT, command

LATENCY, STAMP_DELAY = 0.09, 0.03


def bumped(placement):
    """5 cm and 3° away."""
    x, y, z = placement.position
    return replace(
        placement,
        position=(x + 0.03, y - 0.035, z + 0.02),
        yaw=placement.yaw + 0.049,
        pitch=placement.pitch + 0.02,
    )


def write_lab(path, shape, calibrated):
    """The shipped lab, with cameras that are not where it believes. Returns where they are."""
    truths = {}

    def change(name, device):
        truths[name] = bumped(device.camera.pose or device.camera.mount)
        truth = VirtualCamera(latency=LATENCY, stamp_delay=STAMP_DELAY, true_pose=truths[name])
        camera = replace(device.camera, calibration=f"calibrations/{name}-pose.yaml" if calibrated else None)
        return replace(device, camera=camera, virtual=replace(device.virtual, camera=truth))

    write_inventory(path, shape, change)
    return truths


def mean_offer_error(inventory, name, truth, distance):
    """Over 48 headings of the target, this far along the floor ahead of a camera that has no noise."""
    lab = open_lab(inventory)
    devices, eye = lab.inventory.devices, truth.optical()
    quiet = devices | {name: replace(devices[name], variance=1e-12)}
    camera, believed = GeometricCamera(name, quiet, eye, 0), camera_pose(devices[name], lab.folder)[0]
    surface, errors = car_surfaces(devices[name], lab.folder, devices)["target"], []
    x, y = np.add(eye.position[:2], (distance * math.cos(truth.yaw), distance * math.sin(truth.yaw)))
    for heading in np.arange(48) * math.tau / 48:
        camera.expose(Scene(0, 0, {name: Pose(), "target": Pose.planar(x, y, heading)}))
        found = match(camera.poll(9)[0], believed, (x, y, heading), 0.05, CarSize(), surface=surface)
        errors.append((found.x - x, found.y - y))
    return math.hypot(*np.mean(errors, axis=0))


def calibrate_and_check(folder, shape, seed):
    """Gives each camera's error in place, that in σ on its worst axis, and its offers' at 2 and 3 m."""
    inventory, figures = folder / "inventory.yaml", {}
    truths = write_lab(inventory, shape, calibrated=False)
    main(fast=True, settings=[f"seed={seed}"])
    write_lab(inventory, shape, calibrated=True)
    for name, truth in truths.items():
        result = read_camera_pose(folder / "calibrations" / f"{name}-pose.yaml")
        distance, angle = separation(result.pose, truth.optical())
        sigmas = np.abs(np.subtract(result.position, truth.position) / result.uncertainty.position).max()
        offers = [mean_offer_error(inventory, name, truth, ahead) for ahead in (2, 3)]
        figures[name] = (distance, sigmas, *offers)
        print("figures", shape, seed, name, *np.round(figures[name], 4), round(math.degrees(angle), 2))
        assert angle < math.radians(0.4)
        assert (result.latency, result.time_offset) == pytest.approx((LATENCY, STAMP_DELAY), abs=0.010)
    assert (np.array(list(figures.values())) <= (0.025, 3, 0.020, 0.020)).all(), figures


@pytest.mark.slow
def test_one_drive_finds_every_camera_and_an_open_chassis_and_restores_the_bound(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)

    def summary(out):
        return summarize(Run(record(tmp_path / out, "degrade_gps", inventory=tmp_path / "inventory.yaml")))

    write_lab(tmp_path / "inventory.yaml", "chassis", calibrated=False)
    before = summary("before")
    assert before["service"]["within_requested"]["position"] < 0.95
    assert before["cameras"]["rsu1"]["bumped"]
    calibrate_and_check(tmp_path, "chassis", 0)
    printed = capsys.readouterr().out
    assert "calibration: calibrations/rsu1-pose.yaml" in printed and "mm beyond its box" in printed
    after = summary("after")
    assert_main_job(after)
    assert after["warnings"] == []
    assert all(math.hypot(*camera["bias"].values()) < 0.02 for camera in after["cameras"].values())


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("shape", ["chassis", "shell", "box"])
def test_each_shape_on_ten_seeds(tmp_path, monkeypatch, shape, seed):
    monkeypatch.chdir(tmp_path)
    calibrate_and_check(tmp_path, shape, seed)


def test_an_unmeasured_shape_is_warned_of_and_is_no_bump(tmp_path):
    inventory = write_inventory(tmp_path / "inventory.yaml", "chassis")
    laps = record(tmp_path / "run", "degrade_gps", "timeline=[]", "duration=13", inventory=inventory)
    summary = summarize(Run(laps))
    assert summary["cameras"]["rsu1"]["bias"]["y"] < -0.05
    assert not any(camera["bumped"] for camera in summary["cameras"].values())
    assert "rsu1's camera has not measured the shape of target, which may be why" in summary["warnings"][0]


def test_a_real_car_is_warned_of_until_it_is_measured_at_its_present_size(tmp_path, capsys):
    def warned(**target):
        camera = Camera(calibration=str(ROOT / "tests/formats/camera_pose_v2.yaml"))
        lab = replace_inventory(shipped_lab(rsu1={"camera": camera}, target=target), backend="hardware")
        plan_of("degrade_gps", lab=lab)
        return re.findall(r"warning: (\w+)'s camera has not measured the shape of", capsys.readouterr().err)

    assert warned() == ["vehicle1", "vehicle2"]
    assert warned(size=CarSize(length=0.4)) == ["rsu1", "vehicle1", "vehicle2"]


def test_another_target_can_be_driven_and_earlier_shapes_are_kept(tmp_path):
    lab = shipped_lab()
    second = replace(lab.inventory.devices["target"], rigid_body="second")
    lab = replace_inventory(lab, devices=lab.inventory.devices | {"second": second})
    assert list(plan_of("calibration_drive", lab=with_first_target(lab, "second")).cars) == ["second"]
    with pytest.raises(InputError, match="are target, second"):
        with_first_target(lab, "rsu1")
    earlier = ROOT / "tests/formats/camera_pose_v2.yaml"
    first = read_camera_pose(earlier)
    new = replace(first, surfaces={"second": first.surfaces["target"]})
    assert list(with_earlier_surfaces(new, earlier).surfaces) == ["target", "second"]
    assert with_earlier_surfaces(new, tmp_path / "none.yaml") == new


def test_laps_at_one_speed_are_refused_and_nothing_is_written(tmp_path, capsys):
    run = record(tmp_path / "laps", "degrade_gps", "timeline=[]", "cars={}", "duration=20")
    with pytest.raises(LabError, match="not calibrated: rsu1"):
        main([run], device=["rsu1"], out=tmp_path / "out")
    assert "latency undetermined" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="sightings of rsu1, vehicle1, vehicle2"):
        main([run], device=["rsu9"])


@pytest.mark.parametrize("arguments", [["calibration.extrinsics"], ["calibration.detector", "collect"]])
@pytest.mark.slow
def test_a_lab_without_cameras_is_refused_before_it_drives(tmp_path, arguments):
    car = "{role: target, rigid_body: car, drive: {driver: kmc, port: /dev/ttyKMC}}"
    (tmp_path / "inventory.yaml").write_text(f"devices: {{car: {car}}}")
    done = command(*arguments, "--fast", cwd=tmp_path)
    assert done.returncode == 2 and "no device with a `camera`" in done.stderr
    assert not (tmp_path / "runs").exists()
