"""Path following: a controller steers, and the follower holds it to the car's limits and keeps the speed."""

from devices.control.controllers import Controller
from devices.control.follower import Follower
from devices.control.track import Course, Track

__all__ = ["Controller", "Course", "Follower", "Track"]
