"""Hands an inventory's `ros:` down to whatever uses it, since each process gets only its own entry."""

from collections.abc import Iterator

from msgspec.structs import asdict, replace

from testbed.lab.plugin_files import Problem
from testbed.schema.inventory import Device, Inventory, OptiTrack, Placement, Ros
from testbed.schema.ros import domain_of, parts_of, topics_of


def with_ros(inventory: Inventory) -> Inventory:
    """The same lab, in which `ros` is whole on the pose source and each device that has a use for it."""
    optitrack, devices = inventory.optitrack, dict(inventory.devices)
    if parts_of(optitrack):
        bodies = [str(one.rigid_body) for one in devices.values() if one.rigid_body is not None]
        ros = _over(inventory.ros, optitrack.ros)
        optitrack = replace(optitrack, ros=ros, options={"bodies": bodies} | optitrack.options)
    centred = bool(parts_of(optitrack)) and optitrack.ros is not None and optitrack.ros.profile == "kaist"
    for name, device in devices.items():
        if centred and device.rigid_body is not None and device.rear_axle == Placement():
            device = replace(device, rear_axle=Placement((-device.wheelbase / 2, 0.0, 0.0)))
        if parts_of(device) or device.ros is not None:
            device = replace(device, ros=_over(inventory.ros, device.ros))
        devices[name] = device
    return replace(inventory, optitrack=optitrack, devices=devices)


def _over(lab: Ros | None, own: Ros | None) -> Ros:
    given = {key: value for key, value in asdict(own or Ros()).items() if value is not None}
    return replace(lab or Ros(), **given)


def _set_apart(device: Device) -> bool:
    """Whether a variable of its own, such as ROS_LOCALHOST_ONLY, may keep its topics from other cars."""
    return any(variable.startswith("ROS_") for variable in device.environment)


def ros_problems(inventory: Inventory) -> Iterator[Problem]:
    """What is wrong with the `ros2` drivers' options. It needs no ROS."""
    inventory = with_ros(inventory)
    owners: dict[str, Device | OptiTrack] = {"": inventory.optitrack, **inventory.devices}
    commanded: dict[tuple[int | None, str], str] = {}
    for name, owner in owners.items():
        for part in parts_of(owner):
            place = (part,) if isinstance(owner, OptiTrack) else ("devices", name, part)
            try:
                topics = topics_of(owner, part)
            except ValueError as error:
                yield place, str(error)
                continue
            if getattr(getattr(owner, part, None), "port", ""):
                yield (*place, "port"), "`ros2` has topics and no port; remove this"
            if (car := parts_of(owner)[part].get("vehicle")) and car not in inventory.devices:
                yield (
                    (*place, "options", "vehicle"),
                    f"there is no such car; name one of {', '.join(inventory.devices)}",
                )
            if part == "drive" and isinstance(owner, Device) and not _set_apart(owner):
                topic, domain = topics[0].name, domain_of(owner.ros or Ros())
                if (other := commanded.setdefault((domain, topic), name)) != name:
                    yield place, f"{other} obeys {topic} too; give each car its own `topic` or `ros.domain`"
