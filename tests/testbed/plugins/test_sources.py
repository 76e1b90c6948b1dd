"""What counts as a plug-in's source, and how it is run."""

import hashlib
import signal
import sys

import pytest

from testbed.lab.process_startup import _leave
from testbed.plugins import Context, PluginError, shelf
from testbed.plugins.kinds import Kind
from testbed.plugins.pinning import pin
from testbed.plugins.plugin import Plugin
from testbed.schema.plugins import PluginUse
from tests.plugin_labs import PluginLab

KIND = Kind("selector", {}, ())
TREE = {
    "ideas/main.py": """
        from __future__ import annotations
        import dataclasses, pathlib
        import tools.deep.counter
        from . import beside
        from shared import HALF
        FILES = ["data/gain.txt"]

        @dataclasses.dataclass
        class Setting:
            gain: float

        def count():
            from tools import again
            setting = Setting(float((pathlib.Path(__file__).parent / FILES[0]).read_text()))
            return setting.gain * HALF * beside.TWO * next(tools.deep.counter.turn) + next(again.turn)
    """,
    "ideas/beside.py": "TWO = 2",
    "ideas/data/gain.txt": "10",
    "ideas/tools/__init__.py": "",
    "ideas/tools/again.py": "from .deep.counter import turn",
    "ideas/tools/deep/counter.py": "import itertools\nturn = itertools.count(1)",
    "shared.py": "HALF = 0.5",
}


@pytest.fixture
def lab(tmp_path):
    lab = PluginLab(tmp_path)
    for name, text in TREE.items():
        lab.write(name, text)
    return lab


def pinned(lab, name="ideas/main.py:count", **options):
    return pin(KIND, name, options, lab.folder, lab.folder)


def test_each_instance_has_its_own_copy_of_every_module(lab):
    first, second = (Plugin(KIND, pinned(lab)).code for _ in range(2))
    assert [first(), first(), second()] == [12, 34, 12]
    assert not {"tools", "shared", "main"} & sys.modules.keys()


@pytest.mark.parametrize("name", TREE)
def test_the_hash_covers_what_it_imports_and_reads(lab, name):
    before = pinned(lab)
    lab.write("ideas/unrelated.py", "x = 1")
    assert pinned(lab) == before
    with (lab.folder / name).open("a") as file:
        file.write("\n\n")
    assert pinned(lab).sha256 != before.sha256


def test_a_lone_file_has_its_usual_hash_and_runs_as_it_was_pinned(lab):
    use = pinned(lab.write("one.py", "def f(): return 1"), "one.py:f")
    assert use.sha256 == hashlib.sha256(b"def f(): return 1").hexdigest()
    later = pinned(lab.write("one.py", "def f(): return 2"), "one.py:f")
    assert [Plugin(KIND, one).code() for one in (use, later)] == [1, 2]


def test_a_shipped_copy_is_the_same_source(lab):
    use = pinned(lab)
    shelf.admit_sent(use.file, shelf.with_hash(use.file, use.sha256))
    (lab.folder / "ideas/data/gain.txt").unlink()
    assert Plugin(KIND, use).code() == 12


@pytest.mark.parametrize("name", ["selectors", "smc", "my-filter v1.2"])
def test_a_file_may_have_any_name(lab, name):
    lab.write(
        f"{name}.py",
        "import numpy, selectors, smc\ndef f(): return numpy.pi, selectors.EVENT_READ, smc.select",
    )
    assert Plugin(KIND, pinned(lab, f"{name}.py:f")).code()[:2] == (pytest.approx(3.1416, abs=1e-4), 1)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("", "gone.py:f", "cannot read .*gone.py: No such file"),
        ("def mine(): pass", "m.py:Mine", "m.py defines no `Mine`; did you mean m.py:mine?"),
        ("def mine(): pass", "m.py", "write m.py:NAME; it defines mine"),
        ("from os import getcwd", "m.py:getcwd", "defines no `getcwd`"),
        ("\ndef f(:", "m.py:f", "m.py:1: SyntaxError"),
        ("f = 3", "m.py:f", "must be a class or a function, not 3"),
        ("f = 1\nimport not_installed", "m.py:f", "m.py:f failed at m.py:2: ModuleNotFoundError.*`packages`"),
        ("f = 1\nraise SystemExit", "m.py:f", "failed at m.py:2: SystemExit$"),
        ("FILES = ['../x']\nf = 1", "m.py:f", "m.py:1: FILES lists"),
        ("FILES = ['x.npy']\nf = 1", "m.py:f", "cannot read .*x.npy"),
        ("FILES = 'x.npy'\nf = 1", "m.py:f", "m.py:1: FILES lists"),
        ("FILES = sorted(['x.npy'])\nf = 1", "m.py:f", "m.py:1: FILES lists"),
        ("FILES = []\nFILES += ['x.npy']\nf = 1", "m.py:f", "m.py:2: FILES lists"),
        ("FILES = []\nFILES.append('x.npy')\nf = 1", "m.py:f", "m.py:2: FILES lists"),
        ("class f:\n FILES = ['x.npy']", "m.py:f", "m.py:2: FILES lists"),
        ("import runpy\nf = runpy.run_path('shared.py')", "m.py:f", "m.py:2: a file that is run by its path"),
        ("import importlib\nf = importlib.import_module('SHARED'.lower())", "m.py:f", "`import shared`"),
        (
            "import argparse\nf = argparse.ArgumentParser().parse_args(['-x'])",
            "m.py:f",
            "m.py:2: SystemExit: 2",
        ),
        ("", "nobody", "unknown selector 'nobody'"),
    ],
)
def test_a_mistake_is_explained(lab, text, name, message):
    with pytest.raises(PluginError, match=message):
        Plugin(KIND, pinned(lab.write("m.py", text), name))


@pytest.mark.parametrize(
    "text",
    [
        "import importlib.util\ndef f(): return importlib.util and importlib.import_module('hh').K",
        "from importlib import import_module\ndef f(): return import_module('.hh', __package__).K",
        "def f(): return __import__('hh').K",
        "import importlib\nFILES: list[str] = ['hh.py']\ndef f(): return importlib.import_module(2 * 'h').K",
    ],
)
def test_a_module_that_is_imported_by_name_runs_as_it_was_pinned(lab, text):
    uses = [pinned(lab.write("m.py", text).write("hh.py", f"K = {k}"), "m.py:f") for k in (1, 2)]
    assert [Plugin(KIND, use).code() for use in uses] == [1, 2]


def test_a_module_of_the_labs_on_the_path_is_refused_unless_it_is_in_a_venv(lab, monkeypatch):
    for folder, name in (("lib", "lab_stray"), ("env/lib/site-packages", "lab_library")):
        monkeypatch.syspath_prepend(lab.write(f"{folder}/{name}.py", "def g(): return 1").folder / folder)
    lab.write("ideas/m.py", "from lab_library import g\nimport lab_stray\nf = g")
    with pytest.raises(PluginError, match=r"m.py:2: .*lib/lab_stray.py is the lab's.*`import lib.lab_stray`"):
        Plugin(KIND, pinned(lab, "ideas/m.py:f"))
    lab.write("ideas/m.py", "import lib.lab_stray\nf = lib.lab_stray.g")
    assert Plugin(KIND, pinned(lab, "ideas/m.py:f")).code() == 1


def test_a_helpers_files_are_held_to_the_same_form_and_a_packages_are_not(lab, monkeypatch):
    lab.write("lab_lists.py", "FILES = list('ab')\ndef f(): return 1").write(
        "m.py", "import lab_lists\nf = 1"
    )
    with pytest.raises(PluginError, match=r"lab_lists\.py:1: FILES lists"):
        Plugin(KIND, pinned(lab, "m.py:f"))
    monkeypatch.syspath_prepend(lab.install("[smc_testbed.selectors]\nlists = lab_lists:f").folder)
    assert Plugin(KIND, pinned(lab, "lists")).code() == 1


def test_a_signal_that_arrives_in_a_plug_in_is_not_its_failure(lab):
    code = "import signal\ndef f(): signal.raise_signal(signal.SIGUSR1)"
    plugin = Plugin(KIND, pinned(lab.write("m.py", code), "m.py:f"))
    before = signal.signal(signal.SIGUSR1, _leave)
    with pytest.raises(SystemExit, match="0"):
        plugin.run(plugin.code)
    signal.signal(signal.SIGUSR1, before)


def test_a_file_as_windows_saves_it_runs_or_is_explained(lab):
    text = "# σ\r\ndef f(): return 1\r\n"
    (lab.folder / "m.py").write_bytes(text.encode("utf-8-sig"))
    assert Plugin(KIND, pinned(lab, "m.py:f")).code() == 1
    (lab.folder / "m.py").write_bytes(text.encode("utf-16"))
    with pytest.raises(PluginError, match="save it as UTF-8"):
        pinned(lab, "m.py:f")


def test_a_plan_cannot_make_a_process_run_what_it_was_not_handed(lab):
    code = f"open({str(lab.folder / 'ran')!r}, 'w').close()\nfrom os import getcwd\ndef f(): pass"
    file, digest = (
        lab.write("stranger.py", code).folder / "stranger.py",
        hashlib.sha256(code.encode()).hexdigest(),
    )
    for use in (
        PluginUse(f"{file}:f", {}, digest, str(file)),
        PluginUse(f"{file}:f"),
        PluginUse("os:getcwd"),
    ):
        with pytest.raises(PluginError, match=r"not been deployed|unknown"):
            Plugin(KIND, use)
    shelf.admit("stranger.py", shelf.lab_sources(lab.folder)["stranger.py"])
    for name, sha256 in (("getcwd", digest), ("f", ""), ("f", "0" * 64)):
        with pytest.raises(PluginError, match=r"defines no|out of date"):
            Plugin(KIND, PluginUse(f"stranger.py:{name}", {}, sha256, "stranger.py"))
    assert not (lab.folder / "ran").exists()


def test_a_deploy_takes_what_could_be_a_plug_in_and_nothing_else(lab):
    for name in ("fabfile.py", ".hidden/a.py", "env/a.py", "runs/a.py", "smc/a.py", "a/b/c/deep.py"):
        lab.write(name, "def f(): pass")
    lab.write("env/pyvenv.cfg", "").write("broken.py", "def (").write("script.py", "print(1)")
    lab.write("study.py", "from experiments import run_experiment\ndef f(): pass")
    lab.write("both.py", "def f(): pass\nif __name__ == '__main__':\n import experiments")
    assert set(shelf.lab_sources(lab.folder)) == {"both.py", "shared.py", "ideas/main.py", "ideas/beside.py"}


def test_an_installed_package_is_hashed_whole_and_loaded_afresh(lab, monkeypatch):
    lab.install("[smc_testbed.selectors]\nturns = lab_package.api:turn").write("lab_package/__init__.py", "")
    lab.write("lab_package/api.py", "from lab_helper import count\ndef turn(): return next(count)")
    lab.write("lab_helper.py", "import itertools\ncount = itertools.count()")
    monkeypatch.syspath_prepend(lab.folder)
    use = pinned(lab, "turns")
    assert use.package == "my-lab 0.1" and "lab_package" not in sys.modules
    first, second = (Plugin(KIND, use).code for _ in range(2))
    assert [first(), first(), second()] == [0, 1, 0]
    lab.write("lab_helper.py", "count = iter([7])")
    with pytest.raises(PluginError, match="turns is out of date"):
        Plugin(KIND, use)
    assert Plugin(KIND, pinned(lab, "turns")).code() == 7


def test_a_module_that_the_users_program_imported_stays_theirs(lab, monkeypatch):
    lab.install("[smc_testbed.selectors]\nset = lab_tuned:f").write(
        "lab_tuned.py", "K = 1\ndef f(): return K"
    )
    monkeypatch.syspath_prepend(lab.folder)
    __import__("lab_tuned").K = 2
    assert Plugin(KIND, pinned(lab, "set")).code() == 2


def test_a_context_records_numbers_and_seeds_each_instance_apart():
    context = Context("selector", "target", seed=3)
    context.record(a=1, b=[[True, float("nan")], context.random.integers(5, 6, 1)], c=None)
    assert [one.values for one in context.take() + context.take()] == [{"a": 1, "b.0.0": 1, "b.1.0": 5}]
    with pytest.raises(TypeError, match="text is a str"):
        context.record(text="1")
    others = [("selector", "target", None, 4), ("selector", "other", None, 3), ("model", "target", None, 3)]
    assert len({context.seed, *(Context(*one).seed for one in others)}) == 4
