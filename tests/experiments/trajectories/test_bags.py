import math
import shutil

import numpy as np
import pytest
from pytest import approx
from rosbags import rosbag2
from rosbags.convert.converter import convert
from rosbags.typesys import Stores, get_typestore

from experiments.report.ros.messages import STORE, geometry, header, new, pose, transforms
from experiments.trajectories import read_trajectory
from experiments.trajectories.bags import read_topic
from testbed.errors import InputError
from testbed.geometry import Pose
from tests.experiments.report.made import plan, write

SECOND = 10**9
VICON = """std_msgs/Header header
float32 x_trans\nfloat32 y_trans\nfloat32 z_trans\nfloat32 x_rot\nfloat32 y_rot\nfloat32 z_rot\nfloat32 w
string segment_name\nstring subject_name\nint32 frame_number\nstring translation_type
"""


def readings(t):
    """One of each usual message at second `t`, of a car that drives along x facing y."""
    stamp, place = header(t * SECOND), Pose.planar(t, 2, math.pi / 2)
    odometry = new("nav_msgs/Odometry", header=stamp)
    odometry.pose.pose, odometry.twist.twist.linear.x, odometry.twist.twist.angular.z = pose(place), t, -0.5
    yield "/odom", odometry
    yield "/cmd_vel", odometry.twist.twist
    yield "/pose", new("geometry_msgs/PoseStamped", header=stamp, pose=pose(place))
    yield "/unstamped", new("geometry_msgs/PoseStamped", pose=pose(place))
    yield "/amcl", new("geometry_msgs/PoseWithCovarianceStamped", header=stamp, pose=odometry.pose)
    yield "/vicon", transforms(t * SECOND, [("map", "car", place)]).transforms[0]
    yield "/kaist", pose(Pose(place.position, (1.57, 0, math.pi / 2, 1)))
    yield "/flat", new("geometry_msgs/Pose2D", x=t, y=2, theta=math.pi / 2)
    yield "/point", geometry("Point", place.position)
    yield "/range", new("sensor_msgs/Range", header=stamp, range=[2, math.inf, 11][t - 1], max_range=10)
    fix = new("sensor_msgs/NavSatFix", header=stamp, latitude=60 + (t - 1) / 1000, longitude=(t - 1) / 1000)
    fix.status.status = -(t == 3)
    yield "/fix", fix
    yield "/tf", transforms(t * SECOND, [("odom", "base", Pose.planar(1, -t, 0))])
    yield "/tf", transforms(t * SECOND - 10**8, [("map", "odom", Pose.planar(0, 0, math.pi / 2))])
    yield "/tf", transforms(t * SECOND + 10**8, [("map", "odom", Pose.planar(0, 0, math.pi / 2))])
    yield "/tf_static", transforms(0, [("base", "nose", Pose.planar(1, 0, 0))])


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    """The same readings in each kind of bag, recorded half a second after their stamps."""
    folder = tmp_path_factory.mktemp("bags")
    for name, storage in (("mcap", rosbag2.StoragePlugin.MCAP), ("db3", rosbag2.StoragePlugin.SQLITE3)):
        with rosbag2.Writer(folder / name, version=8, storage_plugin=storage) as bag:
            topics = {}
            for t in (1, 2, 3):
                for topic, message in readings(t):
                    kind = message.__msgtype__
                    topics[topic] = topics.get(topic) or bag.add_connection(topic, kind, typestore=STORE)
                    bag.write(topics[topic], t * SECOND + SECOND // 2, STORE.serialize_cdr(message, kind))
            bag.add_connection("/silent", "geometry_msgs/msg/PoseStamped", typestore=STORE)
    noetic = get_typestore(Stores.ROS1_NOETIC)
    convert([folder / "mcap"], folder / "one.bag", None, None, None, "file", None, noetic, (), (), (), ())
    shutil.copytree(folder / "db3", folder / "killed", ignore=shutil.ignore_patterns("*.yaml"))
    return folder


@pytest.mark.parametrize(
    "name", ["mcap", "mcap/mcap.mcap", "db3/metadata.yaml", "db3/db3.db3", "killed", "one.bag"]
)
def test_each_kind_of_bag_is_read(bags, name):
    track = read_trajectory(bags / name, topic="odom")
    assert track.times.tolist() == [1, 2, 3] and track.positions.tolist() == [[t, 2, 0] for t in (1, 2, 3)]


@pytest.mark.parametrize(
    ("topic", "late"),
    [
        ("/pose", 0),
        ("/amcl", 0),
        ("/vicon", 0),
        ("/tf:nose", 0),
        ("/unstamped", 0.5),
        ("/kaist", 0.5),
        ("/flat", 0.5),
    ],
)
def test_each_kind_of_pose_is_read(bags, topic, late):
    track = read_trajectory(bags / "mcap", topic=topic)
    assert track.times == approx(np.array([1, 2, 3]) + late)
    assert track.positions == approx(np.array([[t, 2, 0] for t in (1, 2, 3)]))
    assert track.quaternions == approx(np.tile([0, 0, 0.5**0.5, 0.5**0.5], (3, 1)))


def test_points_and_gps_fixes_are_positions_in_metres(bags):
    assert read_trajectory(bags / "mcap", topic="/point").quaternions is None
    track = read_trajectory(bags / "mcap", topic="/fix")  # a degree at 60° is 55.80 km east and 111.41 north
    assert track.positions == approx(np.array([[0, 0, 0], [55.80, 111.41, 0]]), abs=0.01)
    assert track.lost.tolist() == [3]


def test_odometry_and_ranges_come_as_the_tables_that_a_log_would_hold(bags):
    for topic in ("/odom", "/cmd_vel"):
        table = read_topic(bags / "one.bag", topic, "odometry")
        assert [table.column(table.require(name))[2] for name in ("speed", "turn_rate")] == [3, -0.5]
    ranges = read_topic(bags / "db3", None, "ranges").values
    assert ranges == approx(np.array([[1, 2], [2, np.nan], [3, np.nan]]), nan_ok=True)


@pytest.mark.parametrize(
    ("topic", "words"),
    [
        ("/nope", r"(?s)has no topic `/nope`.*/odom  nav_msgs/msg/Odometry  \(3 messages\)"),
        (None, "several topics have poses; name one of /odom, /pose"),
        ("/range", "(?s)Range, which gives no poses.*/pose"),
        ("/silent", "has no messages"),
        ("/tf", r"give /tf:FRAME. Its frames are nose \(in base\)"),
        ("/odom:base", "holds no transforms"),
    ],
)
def test_a_wrong_topic_gets_a_list_of_what_is_there(bags, topic, words):
    with pytest.raises(InputError, match=words):
        read_trajectory(bags / "mcap", topic=topic)


@pytest.mark.parametrize("name", ["mcap/mcap.mcap", "db3/db3.db3", "one.bag"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5])
def test_a_bag_that_is_cut_short_gets_one_message(bags, tmp_path, name, share):
    data, cut = (bags / name).read_bytes(), tmp_path / (bags / name).name
    cut.write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError, match="damaged"):
        read_trajectory(cut, topic="/odom")


@pytest.mark.parametrize(
    ("bag", "topic", "count", "length", "last"),
    [
        ("husky", None, 3952, 358.797, (-15.793, -19.673)),
        ("jackal", None, 3060, 84.182, (-9.127, 21.713)),
        ("ekf_testdata_fast_lap", "/autodrive/f1tenth_1/ips", 485, 120.90, None),
    ],
)
def test_other_people_s_bags_give_their_known_answers(data, bag, topic, count, length, last):
    positions = read_trajectory(data / "ros_bags" / bag, topic=topic).positions
    assert len(positions) == count
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).sum() == approx(length, abs=0.005)
    assert last is None or positions[-1, :2] == approx(last, abs=1e-3)


def test_a_real_bag_s_speeds_are_given_as_they_are(data):
    speeds = read_topic(data / "ros_bags/ekf_testdata_fast_lap", None, "odometry").values[:, 1]
    assert len(speeds) == 4660 and speeds.max() == approx(96.4, abs=0.05)


def test_a_type_that_the_bag_lacks_is_named_and_then_read_from_its_msg_file(data, tmp_path):
    bag, definition = data / "ros_bags/vicon_custom_type", tmp_path / "Position.msg"
    with pytest.raises(InputError, match=r"vicon_receiver/msg/Position, which .* Position\.msg with --msg"):
        read_trajectory(bag)
    definition.write_text(VICON)
    table = read_topic(bag, None, "poses", [definition])
    assert len(table.values) == 7396 and np.ptp(table.values[:, 0]) == approx(25.07, abs=0.02)
    assert np.nanmax(np.abs(read_trajectory(bag, definitions=[definition]).positions)) < 10


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        ([0, 1, 2, 3], [0, 1, 2, 3]),
        ([0, 501, 0, 503], [500, 501, 502, 503]),  # from a node that had not heard the simulator's clock
        ([0, 0, 0, 0], [1_700_000_000 + t for t in range(4)]),
    ],
)
def test_a_topic_keeps_one_clock_though_a_stamp_is_zero(tmp_path, stamps, times):
    with rosbag2.Writer(tmp_path / "bag", version=8) as bag:
        kinds = {"/pose": "geometry_msgs/msg/PoseStamped", "/tf": "tf2_msgs/msg/TFMessage"}
        topics = [bag.add_connection(topic, kind, typestore=STORE) for topic, kind in kinds.items()]
        for t, stamp in enumerate(stamps):
            place = Pose.planar(t, 0, 0)
            stamped = new("geometry_msgs/PoseStamped", header=header(stamp * SECOND), pose=pose(place))
            link = transforms(stamp * SECOND, [("map", "car", place)])
            for topic, message in zip(topics, (stamped, link), strict=True):
                bag.write(topic, (1_700_000_000 + t) * SECOND, STORE.serialize_cdr(message, topic.msgtype))
    for topic in kinds:
        track = read_trajectory(tmp_path / "bag", topic=topic)
        assert track.times.tolist() == times and track.positions[:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "litter"), [("lap.bag", "notes"), ("lap", "metadata.yaml"), ("mac", "._a.db3")]
)
def test_a_folder_is_read_whatever_its_name_and_litter(bags, tmp_path, name, litter):
    shutil.copytree(bags / ("killed" if name == "mac" else "db3"), tmp_path / name)
    (tmp_path / name / litter).write_bytes(b"")
    assert read_trajectory(tmp_path / name, topic="odom").times.tolist() == [1, 2, 3]


@pytest.mark.parametrize(("mode", "file"), [("FILE", "lap.db3.zstd"), ("MESSAGE", "lap.db3")])
def test_a_compressed_bag_may_be_named_by_its_file(tmp_path, mode, file):
    writer = rosbag2.Writer(tmp_path / "lap", version=8)
    writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer as bag:
        topic = bag.add_connection("/point", "geometry_msgs/msg/Point", typestore=STORE)
        bag.write(topic, SECOND, STORE.serialize_cdr(geometry("Point", (1, 2, 3)), topic.msgtype))
    assert read_trajectory(tmp_path / "lap" / file).positions.tolist() == [[1, 2, 3]]


def test_a_run_of_ours_is_not_called_a_damaged_bag(tmp_path):
    with pytest.raises(InputError, match=r"is a run's recording.*--ros-bag"):
        read_trajectory(write(tmp_path / "run", [], plan()))
