"""What the cameras' guards dropped or corrected in a run, and what the user should be told of it."""

from devices.readings import Sightings
from devices.vision.frame_faults import FEWEST, LATE, NO_DEPTH, RESTAMPED
from experiments.analysis.camera_errors import Offers, bump, misplacement, shape_unknown
from experiments.storage.recorded_run import Run

NOTEWORTHY = 0.05  # the share of boxes without depth from which it is more than a count


def fault_counts(run: Run, name: str) -> dict[str, int]:
    """A camera's figures for the summary."""
    frames = run.messages(Sightings, name)
    return {
        "boxes_without_depth": sum(frame.without_depth for frame in frames),
        "late_frames": sum(frame.late for frame in frames),
        "restamped_frames": sum(frame.restamped for frame in frames),
    }


def camera_warnings(run: Run, offers: dict[str, Offers]) -> list[str]:
    """A sentence for each camera's faults, and for each that has not measured a car's shape."""
    warnings = []
    for name in run.plan.cameras:
        frames = run.messages(Sightings, name)
        dropped, late, restamped = fault_counts(run, name).values()
        boxes = dropped + sum(len(frame.detections) for frame in frames)
        for count, total, advice in (
            (late, f"{len(frames)} frames", LATE),
            (restamped, f"{len(frames)} frames", RESTAMPED),
            (dropped if dropped > NOTEWORTHY * boxes else 0, f"{boxes} boxes", NO_DEPTH),
        ):
            if count >= FEWEST:
                warnings.append(f"{name}, in {count} of {total}: {advice}")
        if name in offers and (cars := shape_unknown(run, name, offers[name])):
            warnings.append(_unmeasured(run, name, offers[name], cars))
    return warnings


def _unmeasured(run: Run, name: str, offers: Offers, cars: list[str]) -> str:
    shift = None if bump(run, name, offers) else misplacement(run, name, offers)
    effect = "" if shift is None else f", which may be why it misplaces cars by {100 * shift:.1f} cm"
    return (
        f"{name}'s camera has not measured the shape of {', '.join(cars)}{effect}. Run `python -m "
        f"calibration.extrinsics --car {cars[0]}`, and name the result as `camera.calibration`."
    )
