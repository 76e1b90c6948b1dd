"""Whether a plan fits in the one message that takes it to the agents."""

import msgspec

from testbed.bus.wire import MAX_MESSAGE
from testbed.errors import InputError
from testbed.schema.plan import Plan

LIMIT = MAX_MESSAGE - 10_000  # the rest is for the run's name and the frame


def plan_size(plan: Plan) -> int:
    """In bytes, on the bus."""
    return _size(plan)


def check_size(plan: Plan) -> None:
    """Refuse a plan that the bus would not carry. Lockstep has no bus, and takes any."""
    if (size := plan_size(plan)) <= LIMIT or plan.ideal_sensors is not None:
        return
    paths, timeline = sum(map(_size, plan.cars.values())), _size(plan.events)
    if paths >= timeline:
        name, car = max(plan.cars.items(), key=lambda item: len(item[1].path))
        points = sum(len(car.path) for car in plan.cars.values())
        room = max(0, points * (LIMIT - size + paths) // paths // 1000 * 1000)
        fix = (
            f"{name}'s `path` has {len(car.path):,} waypoints, and there is room for {room:,} in all paths "
            "together. Thin it out: a waypoint each centimetre is plenty"
        )
    else:
        fix = f"Its `timeline` takes {timeline / 1e6:.1f} MB. Use fewer events, or a shorter `trace`"
    raise InputError(
        f"{plan.name} makes a plan of {size / 1e6:.2f} MB, and the bus's limit is {LIMIT / 1e6:.2f} MB. "
        f"{fix}. Only --fast runs it as it is."
    )


def _size(part: object) -> int:
    return len(msgspec.msgpack.encode(part))
