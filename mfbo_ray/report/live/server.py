"""The live page's HTTP server."""

import contextlib
import gzip
import json
import re
from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl

from mfbo_ray.report.live.feed import Feed
from mfbo_ray.tracking.guarded_server import GuardedHandler, GuardedServer

_USUAL_PORT = 8350
_LARGE = 100_000  # Bytes from which an answer is compressed, for the sake of tunnels.


class LiveServer(GuardedServer):
    """A server of one campaign's page."""

    feed: Feed


@contextlib.contextmanager
def serving(directory: Path, port: int | None) -> Iterator[LiveServer]:
    """Yield a server that is ready for `serve_forever`. The default port is the usual one, or a free one."""
    with (
        LiveServer.bound(_Handler, port, _USUAL_PORT) as server,
        contextlib.closing(Feed(directory)) as server.feed,
    ):
        yield server


class _Handler(GuardedHandler):
    server: LiveServer

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if path == "/":
            self._send("text/html", self.server.feed.page())
        elif path == "/updates":
            asked = dict(parse_qsl(query))
            trial = re.fullmatch(r"\d{1,9}", asked.get("trial", ""))
            pair = re.fullmatch(r"(\d{1,9}),(\d{1,9})", asked.get("pair", ""))
            updates = self.server.feed.updates(
                asked.get("since", "")[:40],
                int(trial[0]) if trial else None,
                (int(pair[1]), int(pair[2])) if pair else None,
            )
            self._send("application/json", json.dumps(updates, separators=(",", ":")))
        else:
            self.send_text(HTTPStatus.NOT_FOUND, "The page is at /\n")

    def _send(self, kind: str, text: str) -> None:
        body = text.encode(errors="replace")
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Cache-Control": "no-store"}
        if len(body) > _LARGE and "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
        self.send_head(HTTPStatus.OK, [*headers.items(), ("Content-Length", str(len(body)))])
        self.wfile.write(body)
