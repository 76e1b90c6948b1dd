"""Each way of installing gives a working lab in an empty folder, on each Python that we support."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for found in (*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")):
        if found:
            return found
    return pytest.skip(f"there is no Python {version} on PATH or in pyenv")


def call(*arguments, cwd):
    done = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return {
        "wheel": next(folder.glob("*.whl")),
        "sdist": next(folder.glob("*.tar.gz")),
        "git": f"git+file://{ROOT}",
    }


@pytest.mark.parametrize("version", ["3.10", "3.11", "3.13"])
def test_the_wheel_the_sdist_and_git(tmp_path, sources, version):
    programs = tmp_path / "venv/bin"
    call(find_python(version), "-m", "venv", programs.parent, cwd=tmp_path)
    for name, source in sources.items():
        (lab := tmp_path / name).mkdir()
        call(programs / "pip", "install", source, cwd=lab)
        run = programs / "python", "-m", "experiments.run", "degrade_gps"
        assert "report.html" in call(*run, "--fast", "--estimator", "robust", cwd=lab)
        call(programs / "testbed", "init", cwd=lab)
        try:
            call(programs / "fab", "deploy", cwd=lab)
            assert "report.html" in call(*run, "--set", "duration=2", cwd=lab)
        finally:
            call(programs / "fab", "stop", cwd=lab)
        call(programs / "pip", "uninstall", "-y", "smc-testbed", cwd=lab)
