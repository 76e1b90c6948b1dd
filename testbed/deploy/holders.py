"""Says who else holds a device, and decides whether a command may go on all the same."""

from datetime import datetime

from msgspec import Struct

from testbed.errors import LabError


class Holder(Struct, frozen=True):
    """Another hub's claim, as `steward.claims.Claims.holder` tells of it."""

    who: str
    since: float
    doing: str | None  # a run, a sweep or a command; None while the device is idle
    lapsed: bool  # its hub has vanished

    def __str__(self) -> str:
        since = datetime.fromtimestamp(self.since).astimezone().isoformat(" ", "seconds")
        if self.doing:
            return f"in use by {self.who} for {self.doing} since {since}"
        return f"held by {self.who} since {since}"

    def refusal(self, take_over: bool = False) -> LabError | None:
        """Why this hub must leave the device alone, with the way out."""
        if self.doing:
            return LabError(f"it is {self}. Wait for that to end.")
        if self.lapsed or take_over:
            return None
        return LabError(f"it is idle, but {self}. Have them run `fab stop`, or use `fab deploy --take-over`.")
