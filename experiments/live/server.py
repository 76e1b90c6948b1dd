"""The live page's HTTP server: its files, a stream of frames, and the stop."""

import logging
import secrets
import socketserver
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import msgspec

from experiments.live.picture import Picture
from testbed.lab import estop

FRAME_PERIOD = 0.1
MAX_STREAMS = 4  # a browser opens six connections to a host at most, and the stop must always find one free
FILES = {
    "/": ("index.html", "text/html"),
    "/live.css": ("live.css", "text/css"),
    "/live.js": ("live.js", "text/javascript"),
    "/drawing.js": ("drawing.js", "text/javascript"),
}
POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"


class Server(socketserver.ThreadingTCPServer):
    """Listens on a free port of 127.0.0.1. Whoever touches `picture` holds `lock`."""

    daemon_threads = True

    def __init__(self, picture: Picture, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.picture, self.folder, self.lock = picture, folder, threading.Lock()
        self.token = secrets.token_urlsafe(16)
        self.streams = threading.Semaphore(MAX_STREAMS)
        self.closing = threading.Event()

    @property
    def url(self) -> str:
        """The page's address. The token is in the fragment, which a browser never sends by itself."""
        return f"http://127.0.0.1:{self.server_address[1]}/#{self.token}"

    def say_goodbye(self) -> None:
        """Give each open page a moment to get its last frame."""
        self.closing.set()
        for _ in range(MAX_STREAMS):
            self.streams.acquire(timeout=0.3)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 5.0

    def handle(self) -> None:
        with suppress(ConnectionError):  # the tab was closed
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """The terminal belongs to the run."""

    def parse_request(self) -> bool:
        """Refuse other hosts' names, by which a web site could have a browser read this server."""
        if not super().parse_request():
            return False
        if self.headers.get("Host", "").partition(":")[0] in ("127.0.0.1", "localhost"):
            return True
        self._answer(HTTPStatus.FORBIDDEN, b"Open this page as 127.0.0.1 or localhost.")
        return False

    def do_GET(self) -> None:
        if self.path in FILES:
            name, kind = FILES[self.path]
            self._answer(HTTPStatus.OK, (Path(__file__).parent / "page" / name).read_bytes(), kind)
        elif self.path != "/frames":
            self._answer(HTTPStatus.NOT_FOUND, b"There is no such page.")
        elif not self.server.streams.acquire(blocking=False):
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE, b"Too many pages are open.")
        else:
            try:
                self._stream()
            finally:
                self.server.streams.release()

    def do_POST(self) -> None:
        if self.path != "/stop":
            self._answer(HTTPStatus.NOT_FOUND, b"There is no such page.")
        elif not secrets.compare_digest(self.headers.get("X-Token", "").encode(), self.server.token.encode()):
            self._answer(HTTPStatus.FORBIDDEN, b"The token is wrong; open the address that the run printed.")
        else:
            self._stop()

    def _stop(self) -> None:
        try:
            answers = [
                one for one in estop.latch_and_tell(self.server.folder, "the live view") if one.reached
            ]
        except OSError as error:
            logging.warning("the emergency stop could not be latched: %s", error)
            self._answer(HTTPStatus.INTERNAL_SERVER_ERROR, f"The stop was not latched: {error}.".encode())
            return
        if silent := [car for answer in answers for car, why in answer.cars.items() if why]:
            self._answer(HTTPStatus.BAD_GATEWAY, f"{', '.join(silent)} did not confirm the stop.".encode())
        elif answers:
            self._answer(HTTPStatus.OK, b"Every car was told to stop.")
        else:
            self._answer(HTTPStatus.BAD_GATEWAY, b"The lab's bus did not answer.")

    def _stream(self) -> None:
        server, steps, closed = self.server, 0, False
        self._answer(HTTPStatus.OK, b"", "text/event-stream")
        self._event(b"layout", server.picture.layout())
        while not closed:
            closed = server.closing.wait(FRAME_PERIOD)
            with server.lock:
                frame = server.picture.frame(time.monotonic(), steps)
            steps = frame["steps"]
            self._event(b"frame", frame | {"closed": closed})

    def _event(self, name: bytes, content: object) -> None:
        self.wfile.write(b"event: %b\ndata: %b\n\n" % (name, msgspec.json.encode(content)))

    def _answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Security-Policy", POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
