"""The HTTP server behind `watch` and `ui`. It listens on loopback, and answers only those with its secret.

The secret comes in the link's query, or as a bearer token. A page's further requests have a cookie instead.
"""

import contextlib
import hmac
import re
import secrets
import socketserver
from collections.abc import Iterable
from functools import cached_property
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl

from mfbo_ray.problem.errors import InputError

HOST = "127.0.0.1"
# Another site's page can reach loopback through a name of its own. A tunnel may change the port.
_OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_REFUSAL = "Open the whole link that mfbo-ray printed. It has a token, which is new at each start.\n"
_CONNECTIONS = Path("/proc/net/tcp")


class GuardedServer(socketserver.ThreadingTCPServer):
    """A server with a secret of its own. Its handler is a `GuardedHandler`."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64  # A browser asks for many files at once.

    @classmethod
    def bound(cls, handler: type["GuardedHandler"], port: int | None, usual: int) -> Self:
        """A server on `port`. Without that, it takes the `usual` one, or a free one."""
        for wanted in [port] if port else [usual, 0]:
            with contextlib.suppress(OSError):
                return cls((HOST, wanted), handler)
        raise InputError(f"port {port} is in use, or not yours to use. Choose another, or leave --port out.")

    def server_activate(self) -> None:
        self.secret = secrets.token_hex(24)
        super().server_activate()

    @property
    def port(self) -> int:
        return self.server_address[1]

    @property
    def url(self) -> str:
        """The link to the front page, with the secret."""
        return f"http://{HOST}:{self.port}/?token={self.secret}"


class GuardedHandler(BaseHTTPRequestHandler):
    """A handler whose `do_` methods are reached only with the server's secret."""

    server: GuardedServer
    timeout = 120
    _gives_cookie = False

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # The reader has gone.
            super().handle()

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        if not (admitted := self._admit()):
            self.send_text(HTTPStatus.FORBIDDEN, _REFUSAL)
        return admitted

    def send_text(self, status: HTTPStatus, text: str) -> None:
        self.send_head(status, [("Content-Type", "text/plain; charset=utf-8")])
        self.wfile.write(text.encode())

    def send_head(self, status: int, headers: Iterable[tuple[str, str]]) -> None:
        self.send_response_only(status)
        for name, value in [*headers, *_HEADERS.items()]:
            self.send_header(name, value)
        if self._gives_cookie:
            self.send_header("Set-Cookie", f"{self._cookie}; Path=/; HttpOnly; SameSite=Strict")
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        pass

    def _admit(self) -> bool:
        host = ",".join(self.headers.get_all("Host", []))
        # A browser sends the cookie also for a page from another port, which may be another user's.
        if not _OWN_HOST.fullmatch(host) or self.headers.get("Origin") not in (None, f"http://{host}"):
            return False
        query = dict(parse_qsl(self.path.partition("?")[2]))
        self._gives_cookie = _equal(query.get("token", ""), self.server.secret)
        if self._gives_cookie or _equal(
            self.headers.get("Authorization", ""), f"Bearer {self.server.secret}"
        ):
            return True
        return any(
            _equal(cookie.strip(), self._cookie) for cookie in self.headers.get("Cookie", "").split(";")
        )

    @cached_property
    def _cookie(self) -> str:
        """The cookie for this port, as the browser sees it, and for the user who has connected.

        A browser shows its cookies to every port of a host. So they must be of no use to another user.
        """
        port = self.headers["Host"].rpartition(":")[2]
        proof = hmac.new(self.server.secret.encode(), self._user().encode(), "sha256").hexdigest()
        return f"mfbo-ray-{port}={proof}"

    def _user(self) -> str:
        """The id of the user whose process has made this connection. Only Linux tells it."""
        ends = f":{self.client_address[1]:04X}", f":{self.server.port:04X}"
        with contextlib.suppress(FileNotFoundError), _CONNECTIONS.open() as table:
            for _, local, remote, state, _, _, _, user, *_ in map(str.split, table):
                if (local[-5:], remote[-5:]) == ends and state == "01":  # Established.
                    return user
        return ""


def _equal(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(), secret.encode())
