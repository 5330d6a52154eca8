"""Serve the live page. Browsers ask for the latest state, so a slow one only sees less of it."""

import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.topics import topic
from orchestrator.link.broker import LOOPBACK
from orchestrator.report.page import ASSETS, plotly_script
from orchestrator.watch.board import Board
from plant_models.errors import RunError

_OWN_ASSETS = Path(__file__).with_name("assets")
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:"


class _Server(ThreadingHTTPServer):
    def __init__(self, port: int, state: Callable[[], bytes]) -> None:
        self.routes: dict[str, tuple[str, Callable[[], bytes]]] = {
            "/": ("text/html", (_OWN_ASSETS / "watch.html").read_bytes),
            "/watch.js": ("text/javascript", (_OWN_ASSETS / "watch.js").read_bytes),
            "/plots.js": ("text/javascript", (ASSETS / "plots.js").read_bytes),
            "/page.css": ("text/css", (ASSETS / "page.css").read_bytes),
            "/plotly.js": ("text/javascript", plotly_script().read_bytes),
            "/state.json": ("application/json", state),
        }
        super().__init__((LOOPBACK, port), _Handler)

    def handle_error(self, *_: object) -> None:
        """A browser that leaves in mid-answer is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        # Another site could point its own name at loopback, and so read the page.
        if self.headers.get("Host", "").partition(":")[0] not in (LOOPBACK, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif (route := self.server.routes.get(self.path.partition("?")[0])) is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            body = route[1]()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{route[0]}; charset=utf-8")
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
    connection = Connection(
        broker, [topic("summary"), topic("status"), topic("alarms")], board.receive
    )
    try:
        server = _Server(port, lambda: board.snapshot(connection.trouble))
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
