"""A lab of one car and one camera, and a short scenario for it, so that real-time tests stay brief."""

import subprocess
import sys
from contextlib import contextmanager

INVENTORY = """
hub: {address: 127.0.0.1, port: PORT}
devices:
  target:
    role: target
    host: 127.0.0.1
    rigid_body: target
    drive: {driver: kmc, port: /dev/ttyKMC}
    imu: {driver: bno08x-rvc, port: /dev/ttyAMA1}
  'CAMERA':
    role: rsu
    host: 127.0.0.1
    camera: {pose: {position: [1.7, 1.9, 1.0], yaw: -1.75, pitch: 0.55}}
    cost: 2.0
"""
SCENARIO = """
duration: 1.5
timeline:
  - {at: 0, phase: 'PHASE', position: {noise: 0.11}, service: request}
"""
AWKWARD = "=<img src=x onerror=alert(1)> $_^&%"


def write_lab(folder, camera="rsu1", phase="helped", events=(), port=5600):
    """Write `inventory.yaml` and `short.yaml`."""
    inventory = INVENTORY.replace("CAMERA", camera).replace("PORT", str(port))
    (folder / "inventory.yaml").write_text(inventory)
    (folder / "short.yaml").write_text(
        SCENARIO.replace("PHASE", phase) + "".join(f"  - {e}\n" for e in events)
    )


@contextmanager
def started(module, *arguments, cwd, env=None):
    """A command in the background, which does not outlive the test."""
    with subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=cwd,
        env=env,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def await_line(process, words):
    """The next line on standard error that holds these words."""
    said = []
    for line in process.stderr:
        if words in line:
            return line.strip()
        said.append(line)
    raise AssertionError(f"it ended without saying {words!r}:\n{''.join(said)}")
