"""The guarded port of `ui`. MLflow's server has no secret, so it listens only in a private folder."""

import contextlib
import http.client
import shutil
import socket
from email.message import Message
from http import HTTPStatus

from mfbo_ray.tracking.guarded_server import GuardedHandler, GuardedServer

#: Headers that are for one connection, or for the guard.
_NOT_PASSED = {"connection", "keep-alive", "transfer-encoding", "upgrade", "cookie", "authorization"}


class UiProxy(GuardedServer):
    """A server that passes each request on to the Unix socket at the path `inner`."""

    inner: str


class Forwarder(GuardedHandler):
    server: UiProxy

    def do_GET(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not length.isdecimal() or "Transfer-Encoding" in self.headers:
            self.send_text(HTTPStatus.LENGTH_REQUIRED, "The request must state its length.\n")
            return
        body = self.rfile.read(int(length))
        with contextlib.closing(http.client.HTTPConnection("localhost")) as link:
            link.sock = socket.socket(socket.AF_UNIX)
            try:
                link.sock.connect(self.server.inner)
                link.request(self.command, self.path, body, dict(_passed(self.headers)))
                response = link.getresponse()
            except (OSError, http.client.HTTPException):
                self.send_text(HTTPStatus.BAD_GATEWAY, "MLflow does not answer yet.\n")
                return
            self.send_head(response.status, _passed(response.headers))
            shutil.copyfileobj(response, self.wfile)

    do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET


def _passed(headers: Message) -> list[tuple[str, str]]:
    return [(name, value) for name, value in headers.items() if name.lower() not in _NOT_PASSED]
