"""Serve the live page. Browsers ask for the latest state, so a slow one only sees less of it."""

import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl

from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.topics import topic
from orchestrator.link.broker import LOOPBACK
from orchestrator.report.page import ASSETS, plotly_script
from orchestrator.report.watch.board import Board
from orchestrator.report.watch.messages import MODELS
from plant_models.errors import RunError

_OWN_ASSETS = Path(__file__).with_name("assets")
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:"
_KINDS = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}


class _Server(ThreadingHTTPServer):
    """The page's files, and the board as JSON."""

    def __init__(self, port: int, board: Board, connection: Connection) -> None:
        files = [*_OWN_ASSETS.iterdir(), ASSETS / "plots.js", ASSETS / "page.css"]
        self._files = {f"/{path.name}": path for path in files if path.suffix in _KINDS}
        self._files |= {"/": _OWN_ASSETS / "watch.html", "/plotly.js": plotly_script()}
        self._board, self._connection = board, connection
        super().__init__((LOOPBACK, port), _Handler)

    def content(self, address: str) -> tuple[str, bytes] | None:
        """Its type and its bytes."""
        route, _, query = address.partition("?")
        if route == "/state.json":
            return "application/json", self._board.snapshot(self._connection.trouble)
        if route == "/waveforms.json":
            asked = dict(parse_qsl(query))
            body = self._board.waveforms(asked.get("run", ""), asked.get("capture", ""))
            return "application/json", body
        path = self._files.get(route)
        return (_KINDS[path.suffix], path.read_bytes()) if path else None

    def handle_error(self, *_: object) -> None:
        """A browser that leaves in mid-answer is no news."""


class _Handler(BaseHTTPRequestHandler):
    """Answers one request."""

    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        # Another site could point its own name at loopback, and so read the page.
        if self.headers.get("Host", "").partition(":")[0] not in (LOOPBACK, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif (content := self.server.content(self.path)) is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            kind, body = content
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Content-Security-Policy", _POLICY)
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Four requests a second would flood the terminal."""


async def watch(broker: BrokerAddress, port: int, on_serving: Callable[[str], object]) -> None:
    """Until cancelled, or until the broker refuses us."""
    board = Board()
    topics = [topic(channel) for channel in MODELS]
    connection = Connection(broker, topics, board.receive, takes_retained=True)
    try:
        server = _Server(port, board, connection)
    except OSError as error:
        raise RunError(f"cannot serve on {LOOPBACK}:{port}: {error.strerror}") from error
    with server:
        async with connection.kept_up():
            threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
            try:
                on_serving(f"http://{LOOPBACK}:{server.server_port}/")
                raise await connection.given_up()
            finally:
                server.shutdown()
