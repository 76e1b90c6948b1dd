import math

import pytest
from msgspec.structs import replace

from calibration.common.least_squares import separation
from calibration.common.saving import encode_yaml
from calibration.extrinsics import main
from experiments.analysis.summary import summarize
from experiments.storage.recorded_run import Run
from testbed.errors import InputError, LabError
from testbed.lab.calibration_files import read_camera_pose
from testbed.lab.opening import open_lab
from testbed.schema.inventory import VirtualCamera
from tests.calibration.labs import INVENTORY, record
from tests.support import command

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


def write_lab(path, calibrated):
    """The shipped lab, with cameras that are not where it believes. Returns where they are."""
    inventory = open_lab(INVENTORY).inventory
    devices, truths = dict(inventory.devices), {}
    for name, device in inventory.devices.items():
        if camera := device.camera:
            truths[name] = bumped(camera.pose or camera.mount)
            truth = VirtualCamera(latency=LATENCY, stamp_delay=STAMP_DELAY, true_pose=truths[name])
            camera = replace(camera, calibration=f"calibrations/{name}-pose.yaml" if calibrated else None)
            devices[name] = replace(device, camera=camera, virtual=replace(device.virtual, camera=truth))
    path.write_bytes(encode_yaml(replace(inventory, devices=devices)))
    return truths


@pytest.mark.slow
def test_one_drive_finds_every_camera_and_restores_the_bound(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    inventory = tmp_path / "inventory.yaml"

    def coverage(out):
        run = Run(record(tmp_path / out, "degrade_gps", inventory=inventory))
        return summarize(run)["service"]["within_requested"]["position"]

    truths = write_lab(inventory, calibrated=False)
    assert coverage("before") < 0.95
    main(fast=True)
    printed = capsys.readouterr().out
    for name, truth in truths.items():
        result = read_camera_pose(tmp_path / "calibrations" / f"{name}-pose.yaml")
        distance, angle = separation(result.pose, truth.optical())
        assert distance < 0.015 and angle < math.radians(0.4)
        assert distance < 4 * math.hypot(*result.uncertainty.position)
        assert (result.latency, result.time_offset) == pytest.approx((LATENCY, STAMP_DELAY), abs=0.010)
        assert f"calibration: calibrations/{name}-pose.yaml" in printed
    write_lab(inventory, calibrated=True)
    assert coverage("after") >= 0.95


def test_laps_at_one_speed_are_refused_and_nothing_is_written(tmp_path, capsys):
    run = record(tmp_path / "laps", "degrade_gps", "timeline=[]", "duration=20")
    with pytest.raises(LabError, match="not calibrated: rsu1"):
        main([run], device=["rsu1"], out=tmp_path / "out")
    assert "latency undetermined" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="sightings of rsu1, vehicle1, vehicle2"):
        main([run], device=["rsu9"])


@pytest.mark.parametrize("arguments", [["calibration.extrinsics"], ["calibration.detector", "collect"]])
def test_a_lab_without_cameras_is_refused_before_it_drives(tmp_path, arguments):
    car = "{role: target, rigid_body: car, drive: {driver: kmc, port: /dev/ttyKMC}}"
    (tmp_path / "inventory.yaml").write_text(f"devices: {{car: {car}}}")
    done = command(*arguments, "--fast", cwd=tmp_path)
    assert done.returncode == 2 and "no device with a `camera`" in done.stderr
    assert not (tmp_path / "runs").exists()
