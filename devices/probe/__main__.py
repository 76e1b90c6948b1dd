"""The probe's command line. It uses argparse because it also runs on devices, which have no typer."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from testbed.errors import LabError, require_unix

EXAMPLES = """examples:
  python -m devices.probe optitrack --backend hardware
  python -m devices.probe optitrack --frames 120 --json
  python -m devices.probe rsu1 --seconds 5 --out rsu1.png"""
UNATTENDED_SECONDS = 3.0


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not kind(text) > 0:
            raise argparse.ArgumentTypeError(f"{text} is not above 0")
        return kind(text)

    return number


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m devices.probe",
        description="Show live readings and their rate, until Ctrl-C, or say what to check if none come.\n"
        "A drive board is told to stop, and never to move.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("name", metavar="optitrack|DEVICE", help="what to read")
    add(
        "--inventory",
        type=Path,
        metavar="FILE",
        help="default: ./inventory.yaml; on a device, its agent.json",
    )
    add("--backend", choices=["virtual", "bench", "hardware"], help="in place of the inventory's")
    add("--frames", type=_positive(int), metavar="N", help="end after N readings of each part")
    add("--seconds", type=_positive(float), metavar="S", help="end after S seconds (default: 3 if piped)")
    add("--json", action="store_true", help="print every reading as a line of JSON")
    add("--only", choices=["drive", "imu", "camera", "sensor"], help="read one part of the device")
    add("--no-detect", dest="detect", action="store_false", help="run a real camera without its detector")
    add(
        "--out", type=Path, metavar="FILE", help="where a camera's annotated frame goes (default: DEVICE.png)"
    )
    options = parser.parse_args()
    if not (options.frames or options.seconds or sys.stdout.isatty()):
        options.seconds = UNATTENDED_SECONDS
    return options


def main() -> None:
    """Run the probe, turning a failure into one message and an exit status."""
    options = _parse()
    try:
        require_unix("The probe")
        from devices.probe.watch import probe

        probe(options)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except LabError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
