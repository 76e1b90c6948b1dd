"""Writes down what a release promises, for `test_promises.py` to hold every later version to.

Run it once for each release, with that release's own Python, and never edit what it wrote:

    RELEASE/.venv/bin/python tests/promises/pin.py RELEASE tests/promises/release_N
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

PACKAGES = ("smc", "testbed", "devices", "experiments", "calibration")
WHOLE_MODULES = ("smc.messages", "smc.models", "smc.ranges")
COMMANDS = [
    *(f"testbed {verb}" for verb in ("init", "check", "estop")),
    *(f"experiments.{name}" for name in ("run", "report", "replay", "sweep", "mrclam", "logs")),
    "experiments.paper_figures",
    *(f"calibration.{name}" for name in ("board", "car", "intrinsics", "extrinsics", "mount", "noise")),
    *(f"calibration.detector {verb}" for verb in ("collect", "train")),
    "devices.probe",
    *(f"fabric {verb}" for verb in ("deploy", "rollback", "start", "stop", "status", "logs", "doctor")),
]
LOCKSTEP_RUNS = ("degrade_gps --seed 3", "paper_simulation --seed 1 --set duration=8")


def parameters(function):
    """Each parameter as a call sees it: `name`, `*name` if by keyword only, and `=` behind if optional."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with the built-in constructor
        return []
    return [
        "*" * (one.kind is one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty)
        for one in found
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]


def outline(name, value):
    """The name, and for a class its public members, each with its parameters if it is called."""
    ours = str(getattr(value, "__module__", "")).split(".")[0] in PACKAGES
    called = ours and (inspect.isfunction(value) or inspect.isclass(value))
    yield name, parameters(value) if called else None
    if ours and inspect.isclass(value):
        for member in sorted(vars(value)):
            if not member.startswith("_"):
                yield from outline(f"{name}.{member}", getattr(value, member))


def help_text(command, folder):
    done = subprocess.run(
        [sys.executable, "-m", *command.split(), "--help"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def flags(text):
    """Each flag that a help text defines, and whether it takes a value."""
    defined = re.findall(r"^  (?:-\w, )?(--[\w-]+)(?: / (--[\w-]+))?([ =]\S)?", text, re.M)
    return {flag: bool(value) for *names, value in defined for flag in names if flag}


def lockstep_summary(run, out):
    command = [sys.executable, "-m", "experiments.run", *run.split(), "--fast", "--out", str(out)]
    subprocess.run(command, cwd=out.parent, check=True, capture_output=True)
    return json.loads((out / "summary.json").read_text())


def pin(release, out):
    files = sorted(file for package in PACKAGES for file in (release / package).rglob("*.py"))
    dotted = [".".join(file.relative_to(release).with_suffix("").parts) for file in files]
    modules = [name.removesuffix(".__init__") for name in dotted if not name.endswith(".__main__")]
    names = dict(outline("smc.service:Service", import_module("smc.service").Service))
    for module in map(import_module, modules):
        public = getattr(module, "__all__", [])
        if module.__name__ in WHOLE_MODULES:
            text = Path(module.__file__).read_text()
            defined = " ".join(map("".join, re.findall(r"^(?:def|class) (\w+)|^(\w[\w, ]*)[:=]", text, re.M)))
            public = re.findall(r"\b[A-Za-z]\w*", defined)
        for name in public:
            names |= outline(f"{module.__name__}:{name}", getattr(module, name))
    examples = {
        f"{page.stem}-{number}": code
        for page in (release / "README.md", *sorted((release / "docs").glob("*.md")))
        for number, code in enumerate(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S), 1)
    }
    with tempfile.TemporaryDirectory() as scratch:
        summaries = {run: lockstep_summary(run, Path(scratch, str(n))) for n, run in enumerate(LOCKSTEP_RUNS)}
    pinned = {
        "modules": modules,
        "names": names,
        "flags": {command: flags(help_text(command, release)) for command in COMMANDS},
        "examples": examples,
        "summaries": summaries,
    }
    out.mkdir(exist_ok=True)
    for kind, content in pinned.items():
        rows = [f"{json.dumps(key)}: {json.dumps(content[key])}" for key in content if kind != "modules"]
        text = "{\n" + ",\n".join(rows) + "\n}" if rows else json.dumps(content, indent=0)
        (out / f"{kind}.json").write_text(text + "\n")


if __name__ == "__main__":
    pin(*(Path(argument).resolve() for argument in sys.argv[1:]))
