"""Where the modules of earlier releases are now. Each still imports from its old path, as the same module.

The project's own code uses the new paths, so that the type checker and the import contract can follow it.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

MOVED = {
    "calibration.board_extrinsics": "calibration.procedures.pose_from_board",
    "calibration.board_pose": "calibration.solvers.board_pose",
    "calibration.camera_noise": "calibration.solvers.camera_noise",
    "calibration.capture": "calibration.procedures.capture",
    "calibration.drive_extrinsics": "calibration.procedures.pose_from_drive",
    "calibration.drive_fit": "calibration.solvers.drive_fit",
    "calibration.examples": "calibration.detection.examples",
    "calibration.fitting": "calibration.common.least_squares",
    "calibration.hand_eye": "calibration.solvers.hand_eye",
    "calibration.labels": "calibration.detection.labels",
    "calibration.lens": "calibration.solvers.lens",
    "calibration.options": "calibration.common.options",
    "calibration.patterns": "calibration.boards.patterns",
    "calibration.pictures": "calibration.solvers.residual_plots",
    "calibration.recordings": "calibration.common.run_truth",
    "calibration.results": "calibration.common.saving",
    "calibration.tracks": "calibration.common.tracks",
    "calibration.training": "calibration.detection.training",
    "calibration.vehicle_noise": "calibration.solvers.vehicle_noise",
    "calibration.views": "calibration.boards.views",
    "experiments.api": "experiments.running.api",
    "experiments.cameras": "experiments.analysis.camera_errors",
    "experiments.data": "experiments.storage.recorded_run",
    "experiments.director": "experiments.running.director",
    "experiments.folder": "experiments.storage.run_folder",
    "experiments.incidents": "experiments.analysis.incidents",
    "experiments.launcher": "experiments.running.lab_connection",
    "experiments.lockstep": "experiments.running.lockstep_host",
    "experiments.metrics": "experiments.analysis.summary",
    "experiments.mrclam_data": "experiments.logs.mrclam_protocol",
    "experiments.mrclam_run": "experiments.logs.mrclam_recording",
    "experiments.path_files": "experiments.planning.path_files",
    "experiments.paths": "experiments.planning.paths",
    "experiments.planning": "experiments.planning.fit_to_lab",
    "experiments.realtime": "experiments.running.realtime_host",
    "experiments.runner": "experiments.running.carry_out",
    "experiments.scenario": "experiments.planning.scenario",
    "experiments.snapshots": "experiments.running.still_images",
    "experiments.steps": "experiments.analysis.steps",
    "experiments.surroundings": "experiments.running.lockstep_world",
    "experiments.terminal": "experiments.running.terminal",
    "testbed.bus": "testbed.bus.peer",
    "testbed.calibrations": "testbed.lab.calibration_files",
    "testbed.clock": "testbed.bus.clock",
    "testbed.configuration": "testbed.lab.process_startup",
    "testbed.estop": "testbed.lab.estop",
    "testbed.inventory": "testbed.schema.inventory",
    "testbed.keys": "testbed.bus.keys",
    "testbed.lab": "testbed.lab.opening",
    "testbed.lock": "testbed.lab.lock",
    "testbed.messages": "testbed.bus.messages",
    "testbed.plan": "testbed.schema.plan",
    "testbed.processes": "testbed.lab.process_table",
    "testbed.recording": "testbed.recording.mcap_file",
    "testbed.records": "testbed.recording.record_kinds",
    "testbed.release": "testbed.lab.release",
    "testbed.routes": "testbed.bus.routes",
    "testbed.snapshot": "testbed.recording.snapshot",
    "testbed.spool": "testbed.recording.spool",
    "testbed.timeline": "testbed.schema.events",
}


class _OldPaths:
    """The last finder that `import` asks, so a file that exists always wins."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def forward(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a folder that took a module's name. It loads that module only when asked."""

    def attribute(name: str) -> Any:
        if name == "__all__":
            return [name for name in vars(import_module(MOVED[package])) if not name.startswith("_")]
        if name.startswith("__") or find_spec(f"{package}.{name}") is not None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(MOVED[package]), name)

    return attribute


sys.meta_path.append(_OldPaths())
