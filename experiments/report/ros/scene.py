"""What a viewer draws of the lab: the arena, paths, cars and camera cones, and the boxes of each step."""

from collections.abc import Iterator, Mapping, Sequence

from devices.virtual.camera import d435_lens
from experiments.report.ros.messages import CUBE, LINE_LIST, LINE_STRIP, TEXT, WORLD, Message, marker
from experiments.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY
from testbed.geometry import Pose
from testbed.schema.inventory import CarSize
from testbed.schema.plan import Plan

CONE = 0.6  # metres of a camera's view that are drawn
MOST_PATH_POINTS = 1000
DELETE = 2  # a marker's action
_LINE = (0.01, 0.0, 0.0)
_CORNERS = ((1, 1), (1, -1), (-1, -1), (-1, 1))


def body_frame(name: str) -> str:
    """The middle of a car's rear axle, as ground truth has it."""
    return f"{name}/base_link"


def cameras(plan: Plan, names: Mapping[str, str]) -> Iterator[tuple[str, str, Pose]]:
    """Each camera's parent frame, its optical frame, and where that is in the parent."""
    for name, optical in plan.cameras.items():
        parent = WORLD if plan.devices[name].role == "rsu" else body_frame(names[name])
        yield parent, f"{names[name]}/camera_optical", optical


def scene(plan: Plan, names: Mapping[str, str], tracked: Sequence[str]) -> Iterator[Message]:
    """All that keeps its place in some frame."""
    (west, east), (south, north) = plan.arena.x, plan.arena.y
    edge = [(west, south, 0), (east, south, 0), (east, north, 0), (west, north, 0), (west, south, 0)]
    yield marker("arena", LINE_STRIP, _LINE, GREY, points=edge)
    for name, car in plan.cars.items():
        if len(car.path) > 1:
            kept = [
                *car.path[: -1 : -(-len(car.path) // MOST_PATH_POINTS)],
                car.path[-1],
                *car.path[: car.closed],
            ]
            yield marker(f"{names[name]}/path", LINE_STRIP, _LINE, GREY, points=[(x, y, 0) for x, y in kept])
    for name in tracked:
        size = plan.devices[name].size if name in plan.devices else CarSize()
        frame, colour = body_frame(names[name]), BLUE if name in plan.targets else SKY
        box, middle = (size.length, size.width, size.height), size.length / 2 - size.overhang
        at = (middle, 0.0, size.height / 2)
        yield marker(f"{names[name]}/car", CUBE, box, colour, frame=frame, opacity=0.6, at=at)
        above, letters = (middle, 0.0, 2 * size.height), (0, 0, 0.7 * size.height)
        yield marker(f"{names[name]}/name", TEXT, letters, colour, frame=frame, at=above, text=name)
    for name, (parent, frame, _) in zip(plan.cameras, cameras(plan, names), strict=True):
        if (camera := plan.devices[name].camera) and (parent == WORLD or name in tracked):
            lens = d435_lens(camera)
            rim = [(CONE * x * lens.cx / lens.fx, CONE * y * lens.cy / lens.fy, CONE) for x, y in _CORNERS]
            edges = [
                end for index, corner in enumerate(rim) for end in ((0, 0, 0), corner, corner, rim[index - 1])
            ]
            yield marker(f"{names[name]}/view", LINE_LIST, _LINE, ORANGE, frame=frame, points=edges)


def boxes(
    name: str, state: Sequence[float], certified: Sequence[float], requested: Sequence[float] | None
) -> list[Message]:
    """The certified box as a tile and the requested one as an outline, both around the estimate."""
    at, tile = (state[0], state[1], 0.0), (2 * certified[0], 2 * certified[1], 0.005)
    shapes = [marker(f"{name}/certified", CUBE, tile, GREEN, opacity=0.6, at=at)]
    if requested is None:
        return [*shapes, marker(f"{name}/requested", LINE_STRIP, _LINE, PURPLE, action=DELETE)]
    outline = [(x * requested[0], y * requested[1], 0.0) for x, y in (*_CORNERS, _CORNERS[0])]
    return [*shapes, marker(f"{name}/requested", LINE_STRIP, _LINE, PURPLE, at=at, points=outline)]
