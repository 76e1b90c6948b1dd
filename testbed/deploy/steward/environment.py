"""What an agent runs in: its variables, and where it finds the host's own packages.

Deploy, boot and doctor all take it from here, so that none counts on a package which another cannot see.
"""

import json
import os
import re
import site
import sys
from collections.abc import Collection
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

SHELL_PATIENCE = 10
IMPORT_PATIENCE = 120  # torch, from a cold SD card

TRY_IMPORT = """\
import importlib, json, site, sys
from importlib import metadata
package, module, *folders = sys.argv[1:]
sys.path[:] = filter(None, sys.path)
for folder in folders:
    site.addsitedir(folder)
try:
    installed = metadata.distribution(package)
except metadata.PackageNotFoundError:
    installed = None
files = [file.parts for file in installed and installed.files or () if file.suffix in (".py", ".so")]
tops = {parts[0].partition(".")[0] for parts in files} - {"", "test", "tests"}
names = [module] if module else sorted(top for top in tops if top.isidentifier()) if installed else [package]
loaded = [importlib.import_module(name) for name in names]
version = getattr(loaded[0], "__version__", None) if module else None
cuda = None
if module == "torch":
    cuda = bool(hasattr(loaded[0], "cuda") and loaded[0].cuda.is_available())
elif module == "onnxruntime":
    cuda = "CUDAExecutionProvider" in loaded[0].get_available_providers()
print("\\n" + json.dumps({"version": str(version or (installed.version if installed else "")), "cuda": cuda}))
"""


def expand(typed: dict[str, str]) -> dict[str, str]:
    """The inventory's variables with `~` and `$NAME` filled in, and the login's library path for a boot."""
    variables = {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}
    for name, text in typed.items():
        text = re.sub(r"(?:^|(?<=:))~(?=/|:|$)", "${HOME}", text)
        text = re.sub(r"\$(?:(\$)|(\w+)|\{(\w+)\})", lambda m: m[1] or os.environ.get(m[2] or m[3], ""), text)
        variables[name] = ":".join(_entries(text)) if name.endswith("PATH") else text
    return variables


def agent_variables(variables: dict[str, str] | None, first: str = "") -> dict[str, str]:
    """All of an agent's variables. Without any of its own, it takes the PYTHONPATH of whoever starts it."""
    search = (os.environ if variables is None else variables).get("PYTHONPATH", "")
    return {
        "OPENBLAS_NUM_THREADS": "1",
        **os.environ,
        **(variables or {}),
        "PYTHONPATH": ":".join(_entries(f"{first}:{search}")),
        "PYTHONUNBUFFERED": "1",
    }


def own_packages(modules: Collection[str], variables: dict[str, str], sought: Collection[str]) -> Any:
    """The folders with this Python's packages, and the version of each of `modules` there ("" if unknown).

    A build from source is often on a PYTHONPATH that only an interactive shell sets. That is asked for if
    one of `sought` is nowhere else.
    """
    login = [entry for entry in _entries(os.environ.get("PYTHONPATH", "")) if entry.startswith("/")]
    wants_user = site.ENABLE_USER_SITE and not variables.get("PYTHONNOUSERSITE")
    user = [site.getusersitepackages()]
    folders = [*login, *(user if wants_user else []), *site.getsitepackages()]
    search = [*_entries(variables.get("PYTHONPATH", "")), *folders]
    search += [entry for entry in sys.path if entry not in user]  # where .pth files lead
    if absent := [name for name in sought if not _has(name, search)]:
        more = [entry for entry in _interactive_path() if any(_has(name, [entry]) for name in absent)]
        folders, search = folders + more, search + more
    return folders, {name: _version(name, search) for name in modules if _has(name, search)}


def site_file(folders: list[str]) -> str:
    """A .pth file by which a venv sees these folders after its own."""
    return "".join(f"import site; site.addsitedir({folder!a})\n" for folder in folders)


def try_import(python: str, package: str, module: str, variables: dict[str, str], folders: list[str]) -> Any:
    """Import it in a process of its own, which a bad build may crash: its version and CUDA, or the error."""
    import signal
    import subprocess
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        quiet = {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false", "YOLO_CONFIG_DIR": scratch}
        try:
            done = subprocess.run(
                [python, "-B", "-c", TRY_IMPORT, package, module, *folders],
                cwd=scratch,
                env=agent_variables(variables) | quiet,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=IMPORT_PATIENCE,
            )
        except subprocess.TimeoutExpired:
            return {"error": f"it takes over {IMPORT_PATIENCE} s"}
    if done.returncode < 0:
        return {"error": f"Python crashes: {signal.strsignal(-done.returncode)}"}
    if not done.returncode:
        for line in reversed(done.stdout.splitlines()):
            if line.startswith(b'{"version"'):
                return json.loads(line)
    return {"error": done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300] or "Python exits"}


def _entries(path: str) -> list[str]:
    return [entry for entry in path.split(":") if entry]


def _has(name: str, search: list[str]) -> bool:
    """A mere folder of that name does not count. An editable install may have a finder, and no folder."""
    spec = PathFinder.find_spec(name, search)
    if spec is None and len(search) > 1 and PathFinder.find_spec(name) is None:
        spec = find_spec(name)
    return spec is not None and spec.origin is not None


def _version(name: str, search: list[str]) -> str:
    from importlib import metadata

    for entry in search:
        found = next(iter(metadata.distributions(name=name, path=[entry])), None)
        if found or _has(name, [entry]):
            return found.version if found else ""
    return ""


def _interactive_path() -> list[str]:
    import subprocess
    import tempfile

    with tempfile.TemporaryFile() as said:  # not a pipe, which a daemon from ~/.bashrc would keep open
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(
                [os.environ.get("SHELL", "sh"), "-i", "-c", "echo; env"],
                cwd=Path.home(),
                stdin=subprocess.DEVNULL,
                stdout=said,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
                timeout=SHELL_PATIENCE,
            )
        said.seek(0)
        found = re.findall(r"^PYTHONPATH=(.*)$", os.fsdecode(said.read()), re.MULTILINE)
    return [entry for path in found[-1:] for entry in _entries(path) if entry.startswith("/")]
