"""A controller that steers by state feedback, and slows for bends.

python -m experiments.run degrade_gps --fast --set controller=examples/careful.py:Careful
"""

import math

from smc.models import wrap


class Careful:
    """An error dies away over about `settling` metres, and `grip` limits the sideways acceleration."""

    def __init__(self, device, context, settling=0.4, grip=1.0):
        self.wheelbase, self.context = device.wheelbase, context
        self.settling, self.grip = settling, grip

    def steer(self, state, course):
        x, y, heading, _ = state
        offset, misalignment = course.offset(x, y), wrap(heading - course.direction())
        self.context.record(offset=offset)
        correction = offset / self.settling**2 + 2 * math.sin(misalignment) / self.settling
        return math.atan(self.wheelbase * (course.curvature(0.1 * course.speed) - correction))

    def speed(self, state, course):
        sharpest = max(abs(course.curvature(ahead)) for ahead in (0.0, 0.25, 0.5))
        return math.sqrt(self.grip / sharpest) if sharpest else course.limit
