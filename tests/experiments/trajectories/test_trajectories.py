import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from experiments.trajectories import Trajectory, compare, interpolate, read_trajectory, write_tum
from testbed.errors import InputError
from testbed.files import read_table
from tests.support import ROOT

MOTIVE = """\
Format Version,1.25,Take Name,lap,Take Notes,wet, slow,Rotation Type,Quaternion,Length Units,Millimeters

,Type,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body
,Name,car,car,car,car,car,car,car,van,van,van
,ID,1,1,1,1,1,1,1,2,2,2
,Parent,,,,,,,,,,
,,Rotation,Rotation,Rotation,Rotation,Position,Position,Position,Position,Position,Position
Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,X,Y,Z
0,0.00,0,0.6,0,0.8,1000,50,2000,1,2,3
1,0.01,,,,,,,,1,2,3
2,0.02,0,0.6,0,0.8,1020,50,2000,1,2,3
3,0.03,0,0.6,0,0.8,1030,50,2000,1,2,3
"""  # noqa: E501
UNLABELLED = re.sub(r"(?m)^,(Type|Name|ID)|^,Parent.*\n", lambda label: "," * bool(label[1]), MOTIVE)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return read_trajectory(tmp_path / "a.csv", **options)

    return read


def wander(seed, count=50):
    random = np.random.default_rng(seed)
    quaternions = Rotation.from_rotvec(random.normal(size=(count, 3))).as_quat()
    quaternions *= random.choice([-1, 1], (count, 1))
    return Trajectory(1.7e9 + np.arange(count) / 8, random.normal(size=(count, 3)), quaternions, "a.txt")


@pytest.mark.parametrize(
    "text",
    [
        "# lap\n1700000000 1 2 0 0 0 0.6 0.8\n1700000000.5 3 4 0 0 0 0.6 0.8",
        "1700000000.5, 3, 4, 0, 0, 0, 0.6, 0.8\n1700000000, 1, 2, 0, 0, 0, 0.6, 0.8",
        "1700000000 1 2 0 0 0 .6 .8\n1700000000 1 2 0 0 0 .6 .8\n"
        "1700000000.5 3 4 0 0 0 .6 .8\n1700000001 5 6 0",
        "QW;QX;QY;QZ;Y;X;Time\n0,8;0;0;0,6;2;1;1700000000\n;;;;;;\n0,8;0;0;0,6;4;3;1700000000,5",
        "t_ms,x (mm),y (mm),yaw_deg\n1700000000000,1000,2000,73.7398\n1700000000500,3000,4000,73.7398",
        "%time,field.pose.position.x,field.pose.position.y,yaw\n17e17,1,2,1.287\n17000000005e8,3,4,1.287",
        "sec,nanosec,x,y,heading\n1700000000,0,1,2,1.287\n1700000000,500000000,3,4,1.287",
        "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
        "17e17,1,2,0,.8,0,0,.6\n17000000005e8,3,4,0,.8,0,0,.6",
    ],
)
def test_every_form_gives_the_same_poses_whatever_the_motive_options(read, text):
    trajectory = read(text, body="car", up_axis="y")
    np.testing.assert_allclose(trajectory.times - 1.7e9, [0, 0.5], atol=1e-6)
    np.testing.assert_allclose(trajectory.positions, [[1, 2, 0], [3, 4, 0]])
    np.testing.assert_allclose(trajectory.quaternions, [[0, 0, 0.6, 0.8]] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2,3\n1,1,2,3", "4 columns and no header"),
        ("x,y\n1,2", "no column named `time`"),
        ("t,x,y,qx,qy,qz\n0,1,2,0,0,0", "no column named `qw`"),
        ("t,x,y\n0,1,2\n,1,2", "a.csv:3: has a position but no time"),
        ("t,x,y\n" + "".join(f"1.7E+09,{x},0\n" for x in range(9)), "a.csv:3: .* rounded the stamps"),
        ("0 0 0 0 1 1.5 2.5 0.1", "a.csv:1: the quaternion has length"),
        (MOTIVE, r"several rigid bodies \(car, van\); choose one with --body"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text", [MOTIVE, MOTIVE.replace(",", ";").replace(".", ","), MOTIVE.upper(), UNLABELLED]
)
def test_a_motive_body_comes_out_z_up_in_metres_with_its_losses(read, text):
    car = read(text, body="car")
    np.testing.assert_allclose(car.positions[0], [1, -2, 0.05])
    np.testing.assert_allclose(car.quaternions[0], [0, 0, 0.6, 0.8])
    assert interpolate(car, [0, 0.005, 0.01, 0.015, 0.02, 0.025])[1].tolist() == [1, 0, 0, 0, 1, 1]
    np.testing.assert_allclose(read(text, body="2", up_axis="z").positions, [[0.001, 0.002, 0.003]] * 4)


def test_a_body_named_like_a_column_is_not_taken_for_the_header(read):
    assert len(read(MOTIVE.replace("car", "x_wing"), body="x_wing").times) == 3


def test_an_unknown_body_lists_the_known_ones(read):
    with pytest.raises(InputError, match="no rigid body `bus`; it has car, van"):
        read(MOTIVE, body="bus")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("motive_csv/tricycle_circle_euler_yxz_m.csv", 3728),
        ("hand_eye/body_in_world.csv", 7088),
        ("hand_eye/camera_in_board.csv", 1533),
    ],
)
def test_real_files_give_a_pose_for_each_stamp(data, name, count):
    trajectory = read_trajectory(data / name)
    assert trajectory.quaternions.shape == (count, 4)
    assert (np.diff(trajectory.times) > 0).all()


@pytest.mark.parametrize(
    ("name", "marker", "lost"), [("diffdrive_euler_yxz_m", 9, 5), ("quat_m_grvc", 10, 1)]
)
def test_motives_own_markers_stand_still_in_the_frame_that_we_read(data, name, marker, lost):
    path = data / "motive_csv" / f"{name}.csv"
    body, rows = read_trajectory(path), read_table(path).values
    x, y, z = rows[np.isin(rows[:, 1], body.times), marker : marker + 3].T
    offsets = Rotation.from_quat(body.quaternions).inv().apply(np.column_stack([x, -z, y]) - body.positions)
    assert np.ptp(offsets, axis=0).max() < 1e-5
    assert len(body.lost) == lost


def test_an_export_with_no_body_says_so(data):
    with pytest.raises(InputError, match=r"no_bodies_mm\.csv: .* no rigid body"):
        read_trajectory(data / "motive_csv" / "no_bodies_mm.csv")


def test_errors_agree_with_evo(data):
    folder = data / "trajectories"
    results = json.loads((folder / "evo_ape.json").read_text())["results"]
    assert {evo["align"] for evo in results} == {"none", "se3"}
    for evo in results:
        truth, estimate = (read_trajectory(folder / evo[role]) for role in ("reference", "estimate"))
        ours = compare(truth, estimate, evo["align"])
        for figure in ("pairs", "rmse", "mean", "max"):
            assert getattr(ours, figure) == pytest.approx(evo[figure], rel=0.03)


def test_a_tum_file_comes_back_here_and_in_evo(tmp_path):
    evo = pytest.importorskip("evo.tools.file_interface")
    written = wander(0)
    write_tum(tmp_path / "a.tum", written)
    ours, theirs = read_trajectory(tmp_path / "a.tum"), evo.read_tum_trajectory_file(tmp_path / "a.tum")
    assert ours.times.tolist() == theirs.timestamps.tolist() == written.times.tolist()
    np.testing.assert_allclose([ours.positions, theirs.positions_xyz], [written.positions] * 2, atol=1e-9)
    np.testing.assert_allclose(ours.quaternions, written.quaternions, atol=1e-8)
    np.testing.assert_allclose(np.roll(theirs.orientations_quat_wxyz, -1, 1), written.quaternions, atol=1e-8)


def test_the_kept_tum_file_opens():
    assert read_trajectory(ROOT / "tests/formats/trajectory.tum").positions.tolist() == [
        [1, 2, 0],
        [1.5, 2, 0],
    ]


def test_truth_is_never_invented_outside_its_range_or_across_a_gap():
    times = np.array([0, 1, 2, 3, 10, 11.0])
    line = Trajectory(times, np.outer(times, [1, 2, 0]))
    poses, valid = interpolate(line, [-0.1, 0, 2.5, 3, 3.1, 9.9, 10, 11, 11.1])
    assert valid.tolist() == [0, 1, 1, 1, 0, 0, 1, 1, 0]
    np.testing.assert_array_equal(poses.positions[:, 1], np.where(valid, 2 * poses.times, np.nan))
    assert interpolate(line, [5], max_gap=7)[0].positions.tolist() == [[5, 10, 0]]


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_rotations_are_interpolated_the_short_way_as_scipy_does(seed):
    known = wander(seed)
    times = known.times[:-1] + 0.04
    ours = Rotation.from_quat(interpolate(known, times)[0].quaternions)
    assert (
        ours.inv() * Slerp(known.times, Rotation.from_quat(known.quaternions))(times)
    ).magnitude().max() < 1e-7


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([(1, 1, 1), (1, 1, 0), (1, 0, 0)]))
def test_alignment_undoes_a_rigid_motion_even_of_a_flat_or_straight_path(seed, extent):
    truth = Trajectory(wander(seed).times, wander(seed).positions * extent)
    moved = Trajectory(
        truth.times, Rotation.from_quat(wander(seed).quaternions[0]).apply(truth.positions) + 5
    )
    assert compare(truth, moved).rmse > 5
    assert compare(truth, moved, "se3").max < 1e-7


def test_trajectories_that_do_not_overlap_give_both_names_and_ranges():
    estimate = Trajectory(np.array([0, 2.0]), np.zeros((2, 3)), name="b.txt")
    with pytest.raises(
        InputError, match=r"a\.txt runs from 1700000000\.000 to .* b\.txt runs from 0\.000 to 2\.000"
    ):
        compare(wander(0), estimate)
