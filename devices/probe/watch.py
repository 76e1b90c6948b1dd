"""Runs a probe: polls its feeds, prints what they read, and saves a camera's frame."""

import json
import math
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from devices.probe.feeds import Feed
from devices.probe.rig import Rig, read_site
from devices.vision import annotate
from testbed.errors import InputError, LabError

STATUS_PERIOD = 1.0


def probe(options: Namespace) -> None:
    """Do what the command line says."""
    site = read_site(options.inventory, options.backend)
    device = site.devices.get(options.name)
    if site.backend != "hardware":
        _say(
            f"The backend is {site.backend}, so these readings are virtual; --backend hardware reads the lab."
        )
    elif device is not None and device.host is not None:
        _say(f"This opens the ports of the machine that it runs on, which should be {device.host}.")
    with Rig(site) as rig:
        if options.name == "optitrack":
            rig.open_optitrack()
        else:
            rig.open_device(options.name, options.only, options.detect)
        with suppress(KeyboardInterrupt):
            _watch(rig, options.frames or math.inf, options.seconds or math.inf, options.json)
        now = rig.wait()
        working = [feed for feed in rig.feeds if feed.count and not feed.failed(now)]
        if not options.json:
            _show(working)
        _save_frame(rig, options.out or Path(f"{options.name}.png"))
        if failed := [feed.problem() for feed in rig.feeds if feed not in working]:
            raise LabError("\n".join(dict.fromkeys(failed)))


def _watch(rig: Rig, frames: float, seconds: float, as_json: bool) -> None:
    """Until time is up, or a feed has failed and the others have shown that they work."""
    started = shown = now = rig.wait()
    while now - started < seconds:
        for feed in rig.feeds:
            first = feed.count
            for number, reading in enumerate(feed.poll(now), first):
                if as_json and number < frames:
                    print(json.dumps(feed.as_json(reading)), flush=True)
        if any(feed.is_starting() for feed in rig.feeds):
            started = now
        alive = [feed for feed in rig.feeds if not feed.failed(now)]
        wanted = frames if alive == rig.feeds else 1
        if all(feed.count >= wanted for feed in alive):
            return
        if now - shown >= STATUS_PERIOD and not as_json:
            shown = now
            _show([feed for feed in alive if feed.count])
        now = rig.wait()


def _show(feeds: list[Feed]) -> None:
    for feed in feeds:
        print(feed.status(), flush=True)


def _save_frame(rig: Rig, path: Path) -> None:
    if rig.camera is not None and (snapshot := rig.camera.snapshot()):
        try:
            path.write_bytes(annotate(snapshot, rig.feeds[-1].latest))
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror}): give another --out.") from None
        _say(f"Saved the camera's last frame as {path}.")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
