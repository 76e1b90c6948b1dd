"""Keeps a lab's files, such as a selectors.py, from hiding Python's modules and libraries from our code.

Python looks first in the folder that `python -m` is run in, or that holds the script. The user's own imports
still do. This is imported before all else, and so uses only what Python has loaded by then.
"""
# ruff: noqa: PTH118, PTH206

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

OURS = ("smc", "testbed", "devices", "experiments", "calibration")
SHARED_FOLDERS = frozenset({"site-packages", "dist-packages"})


def python_command(module: str) -> list[str]:
    """As `python -m module`, which would take a lab's devices.py before this could step in."""
    run = "import testbed, runpy, sys; runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
    return [sys.executable, "-c", run, module]


class _LibrariesFirst:
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        stem, is_pythons = os.path.join(self._folder, name), name in sys.stdlib_module_names
        files = [f"{stem}.py", os.path.join(stem, "__init__.py")] if is_pythons else [f"{stem}.py"]
        if path is not None or not any(map(os.path.isfile, files)) or self._is_meant(name):
            return None
        spec = PathFinder.find_spec(name, [one for one in sys.path if os.path.realpath(one) != self._folder])
        return spec if spec and spec.origin else None

    def _is_meant(self, name: str) -> bool:
        """Whether the user's code asks for it, or something that was given its name, as by an entry point."""
        frame = sys._getframe(2)
        while frame.f_back and frame.f_code.co_filename.startswith("<frozen importlib._bootstrap"):
            frame = frame.f_back
        scope, known = frame.f_globals, {*sys.stdlib_module_names, *OURS}
        asker = str(scope.get("__package__") or scope.get("__name__")).partition(".")[0]
        if asker in known:
            return asker in ("importlib", "runpy") and name not in known
        file = os.path.realpath(scope.get("__file__") or os.path.join(self._folder, "typed"))
        return file.startswith(self._folder + os.sep) and SHARED_FOLDERS.isdisjoint(file.split(os.sep))


if sys.path and PathFinder in sys.meta_path and not getattr(sys.flags, "safe_path", sys.flags.isolated):
    try:  # noqa: SIM105
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _LibrariesFirst(os.path.realpath(sys.path[0])))
    except OSError:  # the current folder has been deleted
        pass
