"""What reaches a user as a sentence: errors, instead of a traceback, and warnings."""

import sys


class LabError(Exception):
    """A run, check or device failed. The message says what and how to fix it; commands exit with 1."""

    exit_status = 1


class InputError(LabError):
    """A file, flag or value cannot be used. The message names the place and the fix; commands exit with 2."""

    exit_status = 2


def say(text: str) -> None:
    """Tell the user about progress or a warning; standard output is kept for results."""
    print(text, file=sys.stderr, flush=True)


def require_unix(what: str) -> None:
    """Refuse on Windows, before anything that it lacks is imported."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise LabError(
            f"{what} needs Linux or macOS; on Windows, use WSL. Runs with --fast, reports, replays and "
            "lockstep sweeps work without it."
        ) from None
