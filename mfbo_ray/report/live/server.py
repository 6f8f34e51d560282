"""The live page's HTTP server. It listens on loopback, and answers only requests that name this machine."""

import contextlib
import gzip
import json
import re
import socketserver
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from mfbo_ray.problem.errors import InputError
from mfbo_ray.report.live.feed import Feed

_HOST, _USUAL_PORT = "127.0.0.1", 8350
# Another site's page can reach loopback through a name of its own. A tunnel may change the port.
_OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LARGE = 100_000  # Bytes from which an answer is compressed, for the sake of tunnels.


class LiveServer(socketserver.ThreadingTCPServer):
    """A server of one campaign's page."""

    allow_reuse_address = daemon_threads = True
    feed: Feed

    @property
    def port(self) -> int:
        return self.server_address[1]

    @property
    def url(self) -> str:
        return f"http://{_HOST}:{self.port}/"


@contextlib.contextmanager
def serving(directory: Path, port: int | None) -> Iterator[LiveServer]:
    """Yield a server that is ready for `serve_forever`. The default port is the usual one, or a free one."""
    with _bound(port) as server, contextlib.closing(Feed(directory)) as server.feed:
        yield server


def _bound(port: int | None) -> LiveServer:
    for wanted in [port] if port else [_USUAL_PORT, 0]:
        with contextlib.suppress(OSError):
            return LiveServer((_HOST, wanted), _Handler)
    raise InputError(f"port {port} is in use, or not yours to use. Choose another, or leave --port out.")


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 120

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # The reader has gone.
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not _OWN_HOST.fullmatch(",".join(self.headers.get_all("Host", []))):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"Open this page as {self.server.url}\n")
        elif path == "/":
            self._send(HTTPStatus.OK, "text/html", self.server.feed.page())
        elif path == "/updates":
            asked = dict(parse_qsl(query))
            trial = re.fullmatch(r"\d{1,9}", asked.get("trial", ""))
            pair = re.fullmatch(r"(\d{1,9}),(\d{1,9})", asked.get("pair", ""))
            updates = self.server.feed.updates(
                asked.get("since", "")[:40],
                int(trial[0]) if trial else None,
                (int(pair[1]), int(pair[2])) if pair else None,
            )
            self._send(HTTPStatus.OK, "application/json", json.dumps(updates, separators=(",", ":")))
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", f"The page is at {self.server.url}\n")

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body, headers = text.encode(errors="replace"), _HEADERS | {"Content-Type": f"{kind}; charset=utf-8"}
        if len(body) > _LARGE and "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass
