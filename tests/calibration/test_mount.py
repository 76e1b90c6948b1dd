import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration.common.least_squares import nudge, separation, to_pose
from calibration.common.tracks import shifted, track_of
from calibration.mount import main
from calibration.solvers.hand_eye import solve_mount
from experiments.trajectories import read_trajectory, write_tum
from testbed.errors import InputError, LabError
from testbed.geometry import Pose, from_angles
from testbed.lab.calibration_files import read_camera_pose
from testbed.schema.inventory import Placement

PARK = to_pose((0.078, 0.043, 0.036), Rotation.from_quat((-0.424, 0.366, -0.569, 0.602)))
MOUNT = Placement(position=(0.2, 0.01, 0.14), pitch=0.1).optical()
BOARD = Pose((1.0, 0.5, 0.3), from_angles(0.4, 1.2))


def waved(time, tilt):
    def wave(rate):
        return math.sin(rate * time) * math.cos(0.23 * rate * time)

    return Pose(
        (0.3 * wave(0.7), 0.3 * wave(1.1), tilt * wave(0.9)),
        from_angles(wave(1.3), tilt * wave(1.9), tilt * wave(1.5)),
    )


def streams(tilt, offset=0.0):
    """A body at 100 Hz, and a noisy camera at 15 Hz whose every 25th pose is far off."""
    random = np.random.default_rng(0)
    body = track_of([(time + offset, waved(time, tilt)) for time in np.arange(0, 30, 0.01)])
    noise = random.normal(0, 0.002, (400, 6))
    noise[::25] *= 100
    times = 2 + np.arange(400) / 15
    poses = [nudge(BOARD.inverse() @ waved(t, tilt) @ MOUNT, e) for t, e in zip(times, noise, strict=True)]
    return body, track_of(list(zip(times, poses, strict=True)))


@pytest.mark.parametrize("added", [0, 18])
@pytest.mark.slow
def test_eth_zurichs_recording(data, tmp_path, capsys, added):
    body = tmp_path / "body.txt"
    write_tum(body, shifted(read_trajectory(data / "hand_eye" / "body_in_world.csv"), added))
    main(body, data / "hand_eye" / "camera_in_board.csv", as_json=True, out=tmp_path / "mount.yaml")
    result = json.loads(capsys.readouterr().out)
    distance, angle = separation(Pose(result["translation"], result["quaternion"]), PARK)
    assert distance < 0.015 and angle < math.radians(2)
    assert result["time_offset"] == pytest.approx(0.022 + added, abs=0.010)
    saved = read_camera_pose(tmp_path / "mount.yaml")
    assert saved.position == pytest.approx(result["translation"])
    assert (saved.frame, saved.time_offset) == ("car", 0)


def test_a_known_mount_is_recovered_within_its_stated_uncertainty():
    mount = solve_mount(*streams(tilt=0.5, offset=-1.7e9 + 0.013))
    distance, angle = separation(mount.pose, MOUNT)
    assert distance < 4 * mount.fit.deviations[:3].max() < 0.005
    assert angle < 4 * mount.fit.deviations[3:6].max() < 0.005
    assert mount.clock_offset == pytest.approx(-1.7e9 + 0.013, abs=0.001)


def test_yaw_only_motion_is_refused_with_what_to_do_instead():
    with pytest.raises(LabError, match=r"yaw-only.*all three axes.*calibration\.extrinsics"):
        solve_mount(*streams(tilt=0.003))


def test_streams_that_do_not_belong_together_are_refused():
    body, camera = streams(tilt=0.5)
    with pytest.raises(LabError, match="in metres"):
        solve_mount(body, replace(camera, positions=camera.positions * 1000))
    still = replace(camera, quaternions=np.tile((0.0, 0, 0, 1), (400, 1)))
    with pytest.raises(LabError, match="same motion"):
        solve_mount(body, still)
    with pytest.raises(InputError, match="no rotations"):
        solve_mount(body, replace(camera, quaternions=None))
