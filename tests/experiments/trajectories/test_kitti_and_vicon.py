import numpy as np
import pytest
from evo.core.trajectory import PosePath3D
from evo.tools.file_interface import write_kitti_poses_file
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial.transform import Rotation

from experiments.trajectories import Trajectory, compare, read_trajectory
from testbed.errors import InputError

TRACKER = """Objects
50
,,Global Angle car:car,,,,,,Global Angle (Quaternion) cone:cone,,,,,,
Frame,Sub Frame,RX,RY,RZ,TX,TY,TZ,RX,RY,RZ,RW,TX,TY,TZ
,,deg,deg,deg,mm,mm,mm,,,,,mm,mm,mm
11,0,0,0,90,1000.5,0,50,0,0,0.6,0.8,7,8,9
12,0,,,,,,,0,0,0.6,0.8,7,8,9
13,0,30,40,0,1200.5,0,50
14,0
"""
DEVICES = "Devices\n1000\n,,Plate - Force,,\nFrame,Sub Frame,Fx,Fy,Fz\n,,N,N,N\n" + "1,0,5,5,5\n" * 600 + "\n"
MARKERS = "\nTrajectories\n100\n,,car:nose,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n1,0,5,6,7\n2,0,6,6,7\n"


def saved(folder, text, *more):
    (folder / "poses.csv").write_text(text)
    return read_trajectory(folder / "poses.csv", *more)


@pytest.mark.parametrize(
    "text",
    [
        TRACKER,
        TRACKER.replace("Frame,Sub", "# by Ann\n# on Monday\nFrame,Sub"),
        DEVICES + TRACKER.replace("Objects", "Segments") + MARKERS,
        TRACKER.replace(",", ";").replace(".", ",").replace("\n50\n", "\n50,00;;;\n"),
        TRACKER.replace(",", "\t").replace("\n", "\r\n\r\n"),
    ],
)
def test_a_vicon_export_gives_metres_seconds_and_its_hidden_frames(tmp_path, text):
    car = saved(tmp_path, text, "car")
    assert car.times == approx([0.2, 0.24]) and car.lost == approx([0.22, 0.26])
    assert car.positions == approx(np.array([[1.0005, 0, 0.05], [1.2005, 0, 0.05]]))
    assert Rotation.from_quat(car.quaternions).as_rotvec(degrees=True) == approx(
        np.array([[0, 0, 90], [30, 40, 0]])
    )
    assert saved(tmp_path, text, "cone:cone").quaternions[1] == approx([0, 0, 0.6, 0.8])


def test_euler_angles_and_single_markers(tmp_path):
    turn = saved(tmp_path, TRACKER.replace("Angle car", "Angle (Euler XYZ) car"), "car").quaternions[1]
    assert Rotation.from_quat(turn).as_euler("XYZ", degrees=True) == approx([30, 40, 0])
    assert saved(tmp_path, MARKERS).positions[1] == approx([0.006, 0.006, 0.007])


@pytest.mark.parametrize(
    ("text", "body", "words"),
    [
        (TRACKER, None, r"several objects \(car:car, cone:cone\); choose one with --body"),
        (TRACKER, "bus", "no object `bus`; it has car:car, cone:cone"),
        (TRACKER.replace("\n50\n", "\n"), "car", "lacks its frame rate"),
        (TRACKER.replace(",,deg,deg,deg,mm,mm,mm,,,,,mm,mm,mm\n", ""), "car", "row of units"),
        (DEVICES + TRACKER.replace("1200.5", "12o0"), "car", r"poses\.csv:614: column `TX`"),
    ],
)
def test_a_doubtful_vicon_export_is_refused(tmp_path, text, body, words):
    with pytest.raises(InputError, match=words):
        saved(tmp_path, text, body)


def kitti(file, count=5, seed=0, shift=0.0):
    """Random poses as evo writes them."""
    random = np.random.default_rng(seed)
    positions, turns = (
        100 * random.normal(size=(count, 3)),
        Rotation.from_quat(random.normal(size=(count, 4))),
    )
    file.parent.mkdir(exist_ok=True)
    write_kitti_poses_file(file, PosePath3D(positions + shift, np.roll(turns.as_quat(), 1, axis=1)))
    return positions, turns


@given(st.integers(1, 20), st.integers(0, 999))
def test_kitti_poses_come_back_as_evo_wrote_them(tmp_path_factory, count, seed):
    file = tmp_path_factory.getbasetemp() / "kitti/00.txt"
    positions, turns = kitti(file, count, seed)
    track = read_trajectory(file)
    assert track.positions == approx(positions) and not track.timed
    assert (Rotation.from_quat(track.quaternions) * turns.inv()).magnitude().max() < 1e-9


def test_poses_without_times_are_paired_row_by_row(tmp_path):
    positions, _ = kitti(tmp_path / "truth/00.txt")
    kitti(tmp_path / "ours.txt", shift=np.array([3, 0, 4]))
    ours = read_trajectory(tmp_path / "ours.txt")
    assert compare(read_trajectory(tmp_path / "truth/00.txt"), ours).rmse == approx(5)
    (tmp_path / "truth/times.txt").write_text("0.0e+00\n1.0e-01\n2.1e-01\n3.1e-01\n4.2e-01\n")
    truth = read_trajectory(tmp_path / "truth/00.txt")
    assert truth.times[2] == 0.21 and (compare(truth, ours).pairs, compare(ours, truth).max) == (5, approx(5))
    with pytest.raises(InputError, match=r"has 4 poses and .* 5\. KITTI"):
        compare(Trajectory(np.arange(4.0), positions[:4]), ours)


def test_a_first_column_is_the_time_and_twelve_other_numbers_are_no_pose(tmp_path):
    assert saved(tmp_path, "7.5 1 0 0 4 0 1 0 5 0 0 1 6\n").times.tolist() == [7.5]
    with pytest.raises(InputError, match=r"poses\.csv:2: .* no KITTI pose"):
        saved(tmp_path, "1 0 0 4 0 1 0 5 0 0 1 6\n1 2 3 4 5 6 7 8 9 10 11 12\n")


def nexus(title, name, columns, units, x):
    """A section of a Nexus export, whose values are all `x`."""
    rows = "".join(f"{frame},0{f',{x}' * len(units.split(','))}\n" for frame in (1, 2, 3))
    return f"{title}\n100\n,,car:{name},,\nFrame,Sub Frame,{columns}\n,,{units}\n{rows}\n"


SIX = "RX,RY,RZ,TX,TY,TZ", "deg,deg,deg,mm,mm,mm"


@pytest.mark.parametrize(
    "text",
    [
        nexus("Joints", "Root_Mast", *SIX, 5) + nexus("Segments", "Mast", *SIX, 20),
        nexus("Model Outputs", "Mass", "X,Y,Z", "mm,mm,mm", 5)
        + nexus("Trajectories", "Mast", "X,Y,Z", "mm,mm,mm", 20),
        nexus(
            "Trajectories", "Mast", "X,Y,Z,X',Y',Z',X'',Y'',Z''", "mm,mm,mm" + ",mm/s" * 3 + ",mm/s²" * 3, 20
        ),
    ],
    ids=["joints", "model outputs", "velocities"],
)
def test_what_nexus_derives_is_not_taken_for_a_pose(tmp_path, text):
    (tmp_path / "trial.csv").write_text(text)
    assert read_trajectory(tmp_path / "trial.csv").positions == approx(np.full((3, 3), 0.02))


def test_frame_numbers_before_kitti_s_poses_are_not_seconds(tmp_path):
    (tmp_path / "04.txt").write_text("".join(f"{n} 1 0 0 0 0 1 0 0 0 0 1 {n}\n" for n in range(3)))
    assert not read_trajectory(tmp_path / "04.txt").timed
    (tmp_path / "times.txt").write_text("0\n0.1\n0.2\n")
    assert read_trajectory(tmp_path / "04.txt").times == approx([0, 0.1, 0.2])
