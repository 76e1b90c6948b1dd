"""The hub's end of a conversation with a steward, on this machine or over SSH."""

import io
import json
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from testbed.deploy.steward.seals import CHUNK
from testbed.deploy.steward.session import MARK, Steward
from testbed.errors import LabError

PATIENCE = 30.0
UPLOAD_PATIENCE = 900.0  # a Pi unpacks wheels onto an SD card
SLOW = {"inspect", "commit", "try_import", "try_ros"}  # these may read a whole venv from one
LOOKING = {"state", "describe", "inspect", "read_log"}

# In the order in which they import each other.
MODULES = "seals environment ros store history supervision service facts claims boot session".split()  # noqa: SIM905

# Any Python can run this far, so one that is too old says so. The steward's modules follow on standard input.
BOOTSTRAP = """\
import sys
sys.path[:] = [entry for entry in sys.path if entry]
if sys.version_info < (3, 10):
    sys.exit("its Python is %d.%d and agents need 3.10 or newer. Install one and name it as `ssh.python`. "
             "A Jetson needs JetPack 6: see docs/deploy.md." % sys.version_info[:2])
import json, types
sources = sys.stdin.buffer.readline().decode()
for name, source in json.loads(sources):
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, name, "exec"), vars(module))
module.serve(sources, *sys.argv[1:])
"""

Files = Mapping[str, Path | bytes]


class Pipe(Protocol):
    """A running command's input, and its output with its errors. A socket or an SSH channel."""

    def sendall(self, data: bytes, /) -> None: ...
    def recv(self, size: int, /) -> bytes: ...
    def settimeout(self, seconds: float, /) -> None: ...
    def close(self) -> None: ...


def steward_command(python: str, root: str, name: str) -> list[str]:
    """What starts the steward of one process."""
    return [python, "-c", BOOTSTRAP, root, name]


@contextmanager
def run_here(command: list[str]) -> Iterator[Pipe]:
    """Run a command out of reach of Ctrl-C, and on leaving let it finish what it is doing."""
    ours, theirs = socket.socketpair()
    with theirs:
        ends = theirs.fileno()
        child = subprocess.Popen(command, stdin=ends, stdout=ends, stderr=ends, start_new_session=True)
    try:
        yield ours
    finally:
        ours.close()
        with suppress(subprocess.TimeoutExpired):
            child.wait(PATIENCE)


@cache
def _steward_source() -> bytes:
    folder = Path(__file__).parent / "steward"
    modules = [
        (f"testbed.deploy.steward.{name}", (folder / f"{name}.py").read_text(encoding="utf-8"))
        for name in MODULES
    ]
    return json.dumps(modules).encode() + b"\n"


def size(content: Path | bytes) -> int:
    """In bytes."""
    return len(content) if isinstance(content, bytes) else content.stat().st_size


class Link:
    """Calls the operations of `steward.session`."""

    def __init__(self, pipe: Pipe, where: str, python: str = sys.executable) -> None:
        self._pipe, self._where, self._python = pipe, where, python
        self._unsent, self._unread = _steward_source(), b""
        self._answered = False
        self._failure: LabError | None = None

    def call(self, operation: str, files: Files | None = None, **arguments: Any) -> Any:
        """Have the steward do something, sending `files` along, and give its result."""
        if self._failure:
            raise self._failure
        if files is not None:
            arguments["sizes"] = {name: size(content) for name, content in files.items()}
        request, self._unsent = self._unsent + json.dumps([operation, arguments]).encode() + b"\n", b""
        try:
            self._send([request, *(files or {}).values()])
            reply = self._read(UPLOAD_PATIENCE if files or operation in SLOW else PATIENCE)
        except (TimeoutError, EOFError) as error:
            self._failure = LabError(self._explain(error, uploading=files is not None))
            self._pipe.close()
            raise self._failure from None
        return _result(reply)

    def _send(self, contents: list[Path | bytes]) -> None:
        self._pipe.settimeout(PATIENCE)
        for content in contents:
            for chunk in _chunks(content):
                try:
                    self._pipe.sendall(chunk)
                except TimeoutError:
                    raise
                except (OSError, EOFError):
                    return  # reading tells why it went

    def _read(self, patience: float) -> dict[str, Any]:
        self._pipe.settimeout(patience)
        while True:
            reply, ended, rest = self._unread.partition(MARK.encode())[2].partition(b"\n")
            if ended:
                self._unread, self._answered = rest, True
                return dict(json.loads(reply))
            try:
                chunk = self._pipe.recv(CHUNK)
            except ConnectionError:
                chunk = b""
            if not chunk:
                raise EOFError
            self._unread += chunk

    def _explain(self, error: Exception, uploading: bool) -> str:
        last_words = self._unread.decode(errors="replace").strip()[-1500:]
        if isinstance(error, EOFError) and last_words and MARK not in last_words:
            if not self._answered and last_words.endswith(("not found", "No such file or directory")):
                return f"{self._where} has no {self._python}. Install Python, or name it as `ssh.python`."
            return f"on {self._where}: {last_words}"
        what = "fell silent" if isinstance(error, TimeoutError) else "was cut"
        during = " during an upload" if uploading else ""
        return f"the connection to {self._where} {what}{during}. Check its power and network, and try again."


class LocalLink:
    """As `Link`, for a process on the hub. Only a change needs a steward that could outlive this command."""

    def __init__(self, root: Path, name: str, stack: ExitStack) -> None:
        self._here, self._stack = Steward(root, name, io.BytesIO()), stack
        self._command = steward_command(sys.executable, str(root), name)
        self._apart: Link | None = None

    def call(self, operation: str, files: Files | None = None, **arguments: Any) -> Any:
        """Have the steward do something, sending `files` along, and give its result."""
        if operation in LOOKING:
            return _result(self._here.answer(operation, arguments))
        self._apart = self._apart or Link(self._stack.enter_context(run_here(self._command)), "this machine")
        return self._apart.call(operation, files, **arguments)


def _result(reply: dict[str, Any]) -> Any:
    if "error" in reply:
        raise LabError(reply["error"])
    return reply["result"]


def _chunks(content: Path | bytes) -> Iterator[bytes]:
    if isinstance(content, bytes):
        yield content
        return
    with content.open("rb") as file:
        while chunk := file.read(CHUNK):
            yield chunk
