"""A lab's ROS 2 side, an ordinary node that imports nothing of ours: `stand_in.py f1tenth|kaist|other LOG`.

It is as awkward as those stacks. The car holds its last command for ever, and no two of its clocks agree with
the machine's. What it hears goes to LOG as lines of JSON. Lines on standard input are names of topics to
silence, or to bring back; it ends when that closes.
"""

import json
import math
import os
import queue
import random
import sys
import threading
import time
from collections import deque

import rclpy
from ackermann_msgs.msg import AckermannDriveStamped
from geometry_msgs.msg import (
    Accel,
    PoseStamped,
    PoseWithCovarianceStamped,
    TransformStamped,
    Twist,
    Vector3Stamped,
)
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.qos import qos_profile_sensor_data as BEST_EFFORT
from sensor_msgs.msg import Imu, Range
from tf2_msgs.msg import TFMessage

WHEELBASE, LAG = 0.17, 0.08
CAR_CLOCK, MOCAP_CLOCK, CAMERA_CLOCK = -86400.0, 3.2, -0.4
SIGMA = 0.03
ANCHOR = (0.0, 2.0, 0.5)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def stamped(kind, clock, frame="world"):
    message = kind()
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(int((time.time() + clock) * 1e9), 10**9)
    message.header.frame_id = frame
    return message


def place(position, rotation, x, y, yaw):
    position.x, position.y, rotation.z, rotation.w = x, y, math.sin(yaw / 2), math.cos(yaw / 2)


class Lab(Node):
    """A car on the roundabout, a camera that sees it late, and a range beacon."""

    def __init__(self, log):
        super().__init__(type(self).__name__.lower())
        self.log, self.random, self.silenced, self.out = log, random.Random(0), set(), {}
        self.x, self.y, self.yaw, self.speed = 2.692, 0.0, math.pi / 2, 0.0
        self.wanted, self.steering, self.commanded = 0.0, 0.0, False
        self.ticks, self.time, self.seen = 0, time.monotonic(), deque()
        self.create_subscription(Odometry, "/target/estimate", self.hear_estimate, 10)
        self.create_subscription(Vector3Stamped, "/target/certified", self.hear_bound, 10)
        self.create_timer(0.02, self.tick)

    def note(self, kind, *values):
        self.log.put(json.dumps([kind, time.monotonic(), *values]))

    def advertise(self, topic, kind, qos):
        self.out[topic] = self.create_publisher(kind, topic, qos)

    def publish(self, topic, message, qos=BEST_EFFORT):
        if topic not in self.out:
            self.advertise(topic, type(message), qos)
        if topic not in self.silenced:
            self.out[topic].publish(message)

    def obey(self, speed, steering):
        self.wanted, self.steering, self.commanded = speed, steering, True
        self.note("command", speed, steering)

    def hear_estimate(self, message):
        position, stamp = message.pose.pose.position, message.header.stamp
        age = time.time() - stamp.sec - stamp.nanosec / 1e9
        error = math.dist((position.x, position.y), (self.x, self.y))
        self.note(
            "estimate", error, age, message.header.frame_id, message.pose.covariance[[0, 7, 35]].tolist()
        )

    def hear_bound(self, message):
        self.note("certified", message.vector.x, message.vector.y, message.vector.z)

    def tick(self):
        now = time.monotonic()
        dt, self.time, self.ticks = now - self.time, now, self.ticks + 1
        self.speed += (self.wanted - self.speed) * -math.expm1(-dt / LAG)
        turn = self.speed * math.tan(self.steering) / WHEELBASE * dt
        self.x += self.speed * math.cos(self.yaw + turn / 2) * dt
        self.y += self.speed * math.sin(self.yaw + turn / 2) * dt
        self.yaw = math.remainder(self.yaw + turn, math.tau)
        self.report()
        if self.ticks % 2:
            self.provide()

    def provide(self):
        seen = stamped(PoseWithCovarianceStamped, CAMERA_CLOCK)
        x, y = (self.random.gauss(one, SIGMA) for one in (self.x, self.y))
        place(seen.pose.pose.position, seen.pose.pose.orientation, x, y, 0.0)
        seen.pose.covariance[0] = seen.pose.covariance[7] = SIGMA**2
        self.seen.append(seen)
        if len(self.seen) > 1:  # 40 ms after its stamp
            self.publish("/camera/target", self.seen.popleft())
        echo = stamped(Range, 0.0, "beacon")
        echo.min_range, echo.max_range = 0.1, 10.0
        true = math.dist(ANCHOR, (self.x, self.y, 0.0))
        echo.range = self.random.gauss(true, SIGMA) if self.ticks % 10 != 1 else math.inf
        self.publish("/uwb/range", echo)


class F1tenth(Lab):
    """With vrpn_mocap. /odom waits for a command and reads 0 at a crawl; the IMU has no stamp or frame."""

    def __init__(self, log):
        super().__init__(log)
        self.advertise("/odom", Odometry, 10)
        self.create_subscription(
            AckermannDriveStamped, "/drive", lambda m: self.obey(m.drive.speed, m.drive.steering_angle), 10
        )

    def report(self):
        pose, imu = stamped(PoseStamped, MOCAP_CLOCK), Imu()
        place(pose.pose.position, pose.pose.orientation, self.x, self.y, self.yaw)
        self.publish("/vrpn_mocap/target/pose", pose)
        yaw = self.random.gauss(self.yaw - 0.7, 0.01)
        imu.orientation.z, imu.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
        self.publish("/sensors/imu/raw", imu, 10)
        if self.commanded:
            odometry = stamped(Odometry, CAR_CLOCK, "odom")
            odometry.twist.twist.linear.x = self.random.gauss(self.speed, 0.01) if self.speed > 0.05 else 0.0
            self.publish("/odom", odometry)


class Kaist(Lab):
    """Best effort at 25 Hz, no speed, no quaternion, and everything of the car's centre."""

    def __init__(self, log):
        super().__init__(log)
        self.create_subscription(Accel, "/CAV_01_accel", self.hear, BEST_EFFORT)

    def hear(self, message):
        centre, rate = message.linear.x, message.angular.z
        speed = math.sqrt(max(centre**2 - (rate * WHEELBASE / 2) ** 2, 0.0))
        self.obey(speed, math.atan(rate * WHEELBASE / speed) if speed else 0.0)

    def report(self):
        pose = stamped(PoseStamped, MOCAP_CLOCK)
        position, angles = pose.pose.position, pose.pose.orientation
        position.x = self.x + WHEELBASE / 2 * math.cos(self.yaw)
        position.y = self.y + WHEELBASE / 2 * math.sin(self.yaw)
        angles.x, angles.z, angles.w = 1.57, self.yaw, 1.0
        if self.ticks % 2:
            self.publish("/CAV_01", pose)


class Other(Lab):
    """A car on /cmd_vel that is placed through /tf, two on `Odometry`, and topics that cannot work."""

    def __init__(self, log):
        super().__init__(log)
        self.create_subscription(
            Twist, "/cmd_vel", lambda m: self.note("command", m.linear.x, m.angular.z), 10
        )
        self.create_subscription(Twist, "/latched_cmd", print, LATCHED)
        self.publish("/tf_static", self.link("chassis", "target", 0.1, 0.0, 0.0), LATCHED)

    def link(self, parent, child, *pose):
        link = stamped(TransformStamped, MOCAP_CLOCK, parent)
        link.child_frame_id = child
        place(link.transform.translation, link.transform.rotation, *pose)
        return TFMessage(transforms=[link])

    def report(self):
        self.publish("/tf", self.link("odom", "chassis", 1.0, 0.0, 0.0), 100)
        if self.ticks % 10 == 0:
            self.publish("/tf", self.link("map", "odom", 2.0, 0.5, math.pi / 2))
        for name, y, every in ("target", 1.0, 1), ("second", -1.0, 2):
            if self.ticks % every == 0:
                odometry = stamped(Odometry, every * CAR_CLOCK, "map")
                place(odometry.pose.pose.position, odometry.pose.pose.orientation, 0.5, y, 0.3)
                self.publish(f"/{name}/odom", odometry, 10)


def take_orders(lab):
    for line in sys.stdin:
        lab.silenced ^= {line.strip()}
    os._exit(0)


def keep_log(lines):
    """In a thread, since a busy disk would otherwise hold up the poses for longer than the guard allows."""
    with open(sys.argv[2], "a") as file:  # noqa: PTH123
        while True:
            print(lines.get(), file=file, flush=True)


if __name__ == "__main__":
    rclpy.init()
    node = {"f1tenth": F1tenth, "kaist": Kaist, "other": Other}[sys.argv[1]](queue.SimpleQueue())
    threading.Thread(target=keep_log, args=[node.log], daemon=True).start()
    threading.Thread(target=take_orders, args=[node], daemon=True).start()
    node.note("up")
    rclpy.spin(node)
