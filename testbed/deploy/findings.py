"""What `fab doctor` reports."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """One thing that was looked at. Unless it is ok, `text` ends in the fix."""

    level: Literal["ok", "warning", "problem"]
    text: str


def verdict(problem: str | None, fine: str) -> Finding:
    """The problem if there is one."""
    return Finding("problem", problem) if problem else Finding("ok", fine)
