"""Signals during a run. With real hosts Ctrl-C also latches, or a loop would start the cars again."""

import shlex
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

from testbed.cli import say
from testbed.lab import latch
from testbed.lab.opening import Lab
from testbed.plugins.plugin import running

CTRL_C = "Ctrl-C"
_SIGNALS = {signal.SIGINT: CTRL_C, signal.SIGTERM: "SIGTERM"}
if hasattr(signal, "SIGHUP"):  # Windows has none
    _SIGNALS[signal.SIGHUP] = "SIGHUP"


@contextmanager
def signals(lab: Lab) -> Iterator[list[str]]:
    """A list that gains the name of each signal that would otherwise have ended the process."""
    heard: list[str] = []

    def hear(number: int, frame: FrameType | None) -> None:
        heard.append(_SIGNALS[signal.Signals(number)])
        if len(heard) > 1 and (plugin := running(frame)):  # in lockstep, one that hangs holds up everything
            heard.insert(0, f"{heard[0]}, in {plugin}")
            raise TimeoutError("it was interrupted")

    with ExitStack() as restore:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if _SIGNALS[number] != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                restore.callback(signal.signal, number, signal.signal(number, hear))
        try:
            yield heard
        finally:
            if CTRL_C in heard:
                stay_stopped(lab)


@contextmanager
def latching(lab: Lab) -> Iterator[None]:
    """Around all that a command does with a lab, since Ctrl-C may as well come between two runs."""
    try:
        yield
    except KeyboardInterrupt:
        stay_stopped(lab)
        raise


def stay_stopped(lab: Lab) -> None:
    """Engage the latch for a Ctrl-C, unless the lab is virtual or latched already."""
    if lab.backend == "virtual" or latch.engaged(lab.folder):
        return
    try:
        latch.set_latch(lab.folder, latch.signature(CTRL_C))
    except OSError as error:
        say(f"warning: the emergency stop could not be latched ({error}), so the next run will start.")
    else:
        say(f"Ctrl-C has engaged the emergency stop. When it is safe: {how_to_release(lab)}")


def how_to_release(lab: Lab) -> str:
    """The command that allows runs again, as typed from here."""
    here = lab.folder in latch.labs_around(Path.cwd(), or_latched=True)
    return "testbed estop --release" + ("" if here else f" --inventory {shlex.quote(str(lab.folder))}")
