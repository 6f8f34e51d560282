"""`mfbo-ray ui`: MLflow's pages behind the secret, in a real browser."""

import contextlib
import re
import shutil
import signal
import socket
import socketserver
import subprocess
import threading
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect
from sampled import sampled
from support import CLI, alive, background, bowl, cli, square, until

from mfbo_ray.config.data_sources import read_data

PROBLEM = square(lambda x, fidelity: {"value": bowl(x, fidelity)})


@contextlib.contextmanager
def tunnel(port):
    """Yields another port that leads to `port`, as `ssh -L` makes one."""

    def pump(source, sink):
        with contextlib.suppress(OSError):
            while chunk := source.recv(2**16):
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as far:
                threading.Thread(target=pump, args=[self.request, far], daemon=True).start()
                pump(far, self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads, relay.block_on_close = True, False
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield relay.server_address[1]
        relay.shutdown()


@pytest.mark.slow
def test_a_moved_campaign_opens_only_by_its_link_through_a_tunnel_and_beside_watch(
    tmp_path, browser, empty_store
):
    old, home = tmp_path / "old", tmp_path / "a?b c"
    sampled(old, PROBLEM, 3)
    shutil.copy(empty_store, old / "mlflow.db")
    assert cli("sync", old).returncode == 0
    old.rename(home)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        background([*CLI, "ui", home, "--no-browser"], **pipes) as ui,
        background([*CLI, "watch", home, "--no-browser"], **pipes) as watch,
    ):
        link = ui.stdout.readline().strip()
        port, secret = urlsplit(link).port, urlsplit(link).query.removeprefix("token=")
        assert re.fullmatch(r"http://127.0.0.1:\d+/\?token=\w{48}#/experiments/\d+/runs/\w+\?.*", link)
        assert f"port {port} is in use" in cli("ui", home, "--port", port).stderr

        family = [p for p in psutil.process_iter() if p.pid == ui.pid or _runs_in(p, home)]
        links = [each for process in family for each in process.net_connections("all")]
        assert [each.laddr for each in links if each.status == "LISTEN"] == [("127.0.0.1", port)]
        (inner,) = {Path(each.laddr) for each in links if each.family == socket.AF_UNIX and each.laddr}
        assert inner.parent.stat().st_mode & 0o077 == 0
        assert not any(secret in " ".join(process.cmdline()) for process in family)

        context, refused = browser.new_context(), []
        page = context.new_page()
        page.set_default_timeout(180_000)
        assert page.goto(f"http://127.0.0.1:{port}/").status == 403
        page.on("response", lambda response: response.status == 403 and refused.append(response.url))
        with tunnel(port) as near:
            page.goto(link.replace(f":{port}/", f":{near}/"))
            live = context.new_page()
            live.goto(watch.stdout.readline().strip())
            expect(live.locator("#shown")).to_have_text("1–3 of 3", timeout=180_000)
            page.bring_to_front()
            page.get_by_text("Best value").first.wait_for()
            page.get_by_role("tab", name="Artifacts").click()
            page.get_by_text("trials.csv").first.click()
            page.get_by_text("trial.status").first.wait_for()
            context.close()
        assert not refused and not old.exists()
        assert len(read_data(link, PROBLEM)) == 3

        ui.send_signal(signal.SIGINT)
        assert ui.wait() == 0 and "Traceback" not in ui.stderr.read()
        until(lambda: not any(alive(process.pid) for process in family))
        assert not inner.parent.exists()


def _runs_in(process, folder):
    try:
        return process.cwd() == str(folder)
    except psutil.Error:
        return False
