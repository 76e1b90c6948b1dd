"""Commands in a Python that lacks what Windows lacks. This is no run on Windows."""

import subprocess
import sys

import pytest

from testbed.lab.lock import locked
from tests.support import ROOT, command

# Loaded by every Python that a command starts. The standard library and pyserial have their own ways on
# Windows, so they load first.
SITECUSTOMIZE = """
import asyncio, getpass, multiprocessing.connection, os, pathlib, select, shutil, signal, socket, subprocess
import sys, tarfile, tempfile, time, uuid, warnings
import serial

sys.modules.update(dict.fromkeys("fcntl grp pty pwd resource syslog termios tty".split()))
for module, names in {
    os: "fork forkpty getuid geteuid getgid getpgid killpg setsid nice sched_getaffinity sysconf confstr "
        "statvfs getloadavg mkfifo pread pwrite fchmod chown sync wait O_NONBLOCK O_DIRECTORY O_NOFOLLOW",
    signal: "SIGHUP SIGALRM SIGUSR1 SIGUSR2 SIGPIPE SIGQUIT SIGCHLD alarm setitimer pthread_sigmask",
    socket: "AF_UNIX SO_REUSEPORT MSG_DONTWAIT",
    select: "poll epoll",
    time: "clock_gettime tzset",
}.items():
    for name in names.split():
        if hasattr(module, name):
            delattr(module, name)

OURS = tuple(os.path.join(ROOT, name, "") for name in "smc testbed devices experiments calibration".split())
warnings.filterwarnings("error", category=EncodingWarning, module="smc|testbed|devices|experiments|__main__")

def refuse(what):
    os.write(2, f"not on Windows: {what}\\n".encode())
    os._exit(70)

def audit(event, arguments):
    if event in ("open", "os.kill", "os.symlink"):
        frame = sys._getframe(1)
        while frame.f_back and "pathlib" in frame.f_code.co_filename:
            frame = frame.f_back
        if frame.f_code.co_filename.startswith(OURS):
            if event != "open" or str(arguments[0]).startswith(("/proc/", "/sys/")):
                refuse((event, arguments))

sys.addaudithook(audit)
start = subprocess.Popen.__init__

def start_plainly(self, *arguments, **options):
    if options.get("pass_fds") or options.get("preexec_fn"):
        refuse(options)
    start(self, *arguments, **options)

subprocess.Popen.__init__ = start_plainly
"""


@pytest.fixture
def windows(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(f"ROOT = {str(ROOT)!r}\n{SITECUSTOMIZE}")
    env = {
        "PYTHONPATH": str(tmp_path / "site"),
        "PYTHONWARNDEFAULTENCODING": "1",
        "PYTHONIOENCODING": "ascii",
    }

    def run(line, *more, status=0):
        done = command(*line.split(), *more, cwd=tmp_path, env=env)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr and "sitecustomize" not in done.stderr, done.stderr
        return done

    return run


@pytest.mark.slow
def test_lockstep_runs_reports_replays_and_sweeps(windows, tmp_path):
    timeline = "timeline=[{at: 0, phase: σ, position: {noise: 0.11}, service: request}]"
    short = ("--set", "duration=1", "--set", timeline)
    windows("testbed init")
    windows("testbed check")
    windows("experiments.run degrade_gps --fast --out run", *short)
    windows("experiments.replay run --selector all --out replay")
    windows("experiments.report run replay")
    windows("experiments.sweep degrade_gps --vary level=1,2 --seeds 1 --out sweep", *short)
    assert len(list(tmp_path.glob("sweep/runs/*/summary.json"))) == 2
    assert "σ" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("line", ["experiments.run degrade_gps", "devices.probe optitrack"])
def test_what_needs_a_live_lab_says_to_use_wsl(windows, line):
    assert "use WSL" in windows(line, status=1).stderr


@pytest.mark.parametrize(
    ("code", "found"),
    [
        ("open(__file__)", "EncodingWarning"),
        ("os.kill(os.getpid(), 0)", "not on Windows"),
        ("os.fork", "fork"),
    ],
)
def test_the_stand_in_notices(windows, tmp_path, code, found):
    (tmp_path / "slip.py").write_text(
        f"import os\nexec(compile({code!r}, {str(ROOT / 'smc/slip.py')!r}, 'exec'))"
    )
    with pytest.raises(AssertionError, match=found):
        windows("slip")


def test_fab_says_to_use_wsl():
    code = (
        "import sys, fabric.main; sys.modules['fcntl'] = sys.modules['pwd'] = None; fabric.main.program.run()"
    )
    done = subprocess.run([sys.executable, "-c", code, "deploy"], cwd=ROOT, capture_output=True, text=True)
    assert done.stderr.startswith("error: `fab` needs Linux or macOS; on Windows, use WSL.")


def test_a_lock_without_fcntl_keeps_others_out_and_dies_with_its_holder(tmp_path, monkeypatch):
    code = "import sys, pathlib; sys.modules['fcntl'] = None; from testbed.lab.lock import locked\n"
    code += "with locked(pathlib.Path(sys.argv[1])) as free: print(free, flush=True); input()"
    path, pipes = tmp_path / "lock", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        assert holder.stdout.readline() == b"True\n"
        monkeypatch.setitem(sys.modules, "fcntl", None)
        with locked(path) as free:
            assert not free
        holder.kill()
    with locked(path) as free:
        assert free
