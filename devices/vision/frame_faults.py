"""Says so when a camera's frames keep coming late, wrongly stamped or without depth on the cars."""

from collections import deque

from devices.readings import Sightings
from devices.vision.stamps import MAX_AGE

SPAN = 3.0  # seconds of frames that are judged together
FEWEST = 3  # a fault in fewer is only counted, in the recording
NO_DEPTH_SHARE = 0.25

LATE = (
    f"frames reach the host over {MAX_AGE:g} s after their exposure, too late to be of use: check the "
    "camera's USB 3 link and the host's load, or lower its `fps`."
)
RESTAMPED = (
    "the camera's time stamps are wrong, so frames are timed by their arrival: keep the host's clock from "
    "being stepped, and update the camera's firmware."
)
NO_DEPTH = (
    "cars that the detector finds have no depth, and are dropped: keep them over 0.3 m away, "
    "and cover black or glossy parts with matt tape."
)


class FrameFaults:
    """The faults of the last few seconds' frames."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Sightings]] = deque()

    def note(self, sightings: Sightings, now: float) -> str | None:
        """Take a frame, and give the problem. It holds no figures, since each change of it is logged."""
        self._recent.append((now, sightings))
        while self._recent[0][0] < now - SPAN:
            self._recent.popleft()
        frames = [frame for _, frame in self._recent]
        dropped, kept = sum(f.without_depth for f in frames), sum(len(f.detections) for f in frames)
        counts = {
            LATE: sum(frame.late for frame in frames),
            RESTAMPED: sum(frame.restamped for frame in frames),
            NO_DEPTH: dropped if dropped > NO_DEPTH_SHARE * (dropped + kept) else 0,
        }
        return " ".join(text for text, count in counts.items() if count >= FEWEST) or None
