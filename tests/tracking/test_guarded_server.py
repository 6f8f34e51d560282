"""Who gets into the servers of `watch` and `ui`. tests/cluster/test_other_users.py has a real other user."""

import contextlib
import http.client
import queue
import stat
import threading
import webbrowser
from pathlib import Path

import pytest

from mfbo_ray.cli.terminal import present
from mfbo_ray.tracking.guarded_server import GuardedHandler, GuardedServer


class Hello(GuardedHandler):
    def do_GET(self):
        self.send_text(200, "private")

    do_POST = do_GET


@contextlib.contextmanager
def serving():
    with GuardedServer.bound(Hello, None, 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


def ask(server, path="/", method="GET", **headers):
    """Whether the request got in, and the cookie that it was given."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port)) as link:
        link.request(method, path, headers=headers)
        response = link.getresponse()
        assert (response.status, response.read() == b"private") in [(200, True), (403, False)]
        return response.status == 200, response.headers.get("Set-Cookie", "").partition(";")[0]


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_only_a_server_s_own_secret_or_cookie_gets_in(method):
    with serving() as server, serving() as other:
        admitted, cookie = ask(server, f"/?token={server.secret}", method)
        others_cookie = ask(other, f"/?token={other.secret}")[1]
        assert admitted and server.url.endswith(server.secret) and server.secret not in cookie
        assert cookie.partition("=")[0] != others_cookie.partition("=")[0]  # A browser keeps both.
        own = f"http://127.0.0.1:{server.port}"
        assert ask(server, "/", method, Cookie=f"a=b; {others_cookie}; {cookie}", Origin=own)[0]
        assert ask(server, "/", method, Authorization=f"Bearer {server.secret}")[0]
        for path in ("/", "/?token=", "/?token=%C3%A9", f"/?token={other.secret}", "/health"):
            assert ask(server, path, method) == (False, "")
        for headers in (
            {"Cookie": others_cookie},
            {"Cookie": cookie[:-1]},
            {"Authorization": "Bearer é"},
            {"Cookie": cookie, "Origin": f"http://127.0.0.1:{other.port}"},
            {"Authorization": f"Bearer {server.secret}", "Host": "wing.example"},
        ):
            assert ask(server, "/", method, **headers) == (False, "")


def test_the_browser_is_given_a_private_file_and_not_the_secret(tmp_path, monkeypatch, capsys):
    opened, url = queue.SimpleQueue(), "http://127.0.0.1:8350/?token=s3cret#/runs"
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("BROWSER", "true")
    monkeypatch.setattr(webbrowser, "open", opened.put)
    present(url, 8350, browser=True)
    argument = opened.get(timeout=60)
    page = Path(argument.removeprefix("file://"))
    assert "s3cret" not in argument and url in page.read_text() and capsys.readouterr().out == f"{url}\n"
    assert stat.S_IMODE(page.parent.stat().st_mode) == 0o700
