"""`mfbo-ray watch`: its server, and its page in a real browser."""

import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect
from sampled import sampled
from support import CLI, alive, background, bowl, cli, events, square, tracked, until

from mfbo_ray import Trial, load
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JournalWriter

MARKUP = "</pre><img src=x onerror=alert(1)>"
expect.set_options(timeout=180_000)  # Far above need: it only ends a hang.


@contextlib.contextmanager
def watching(directory, *flags):
    """Yields the command's process, with the page's address as its `url`."""
    args = [*CLI, "watch", directory, "--no-browser", *flags]
    with background(args, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        server.url = server.stdout.readline().strip()
        assert server.url, server.stderr.read()
        yield server


def request(url, path="/", method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc)) as link:
        secret = urlsplit(url).query.removeprefix("token=")
        link.request(method, path, headers={"Authorization": f"Bearer {secret}", **headers})
        response = link.getresponse()
        return response.status, response.read().decode()


def append(directory, *trials):
    with JournalWriter(directory) as journal:
        journal.append(map(trial_event, trials))


def plain_bowl(x, fidelity):
    return {"value": bowl(x, fidelity)}


@pytest.fixture
def page(browser):
    """It must raise no error, open no dialog, and ask no other machine."""
    page, trouble = browser.new_page(viewport={"width": 1280, "height": 800}), []
    for kind in ("pageerror", "dialog"):
        page.on(kind, lambda event: trouble.append(event))
    page.on("request", lambda asked: urlsplit(asked.url).hostname == "127.0.0.1" or trouble.append(asked.url))
    yield page
    page.close()
    assert not trouble


def test_the_server_only_reads_answers_only_this_machine_and_sends_only_what_is_new(tmp_path):
    result = sampled(tmp_path / "run", square(plain_bowl), 2)
    directory = Path(result.directory)

    def files():
        return {path: path.stat().st_mtime_ns for path in [directory, *directory.rglob("*")]}

    with watching(directory) as server:
        url, before, version = server.url, files(), ""

        def news():
            nonlocal version
            update = json.loads(request(url, f"/updates?since={version}&trial=7&pair=9,x")[1])
            version = update["version"]
            return update

        port = urlsplit(url).port
        listening = [link.laddr for link in psutil.Process(server.pid).net_connections() if not link.raddr]
        assert listening == [("127.0.0.1", port)]
        assert f"{result.best.value:.6g}" in request(url, Host="localhost:9")[1]
        for host in ("wing.example", f"localhost.wing.example:{port}", ""):
            assert request(url, Host=host)[0] == request(url, "/updates", Host=host)[0] == 403
        assert request(url, Authorization="")[0] == request(url, "/updates", Authorization="")[0] == 403
        assert request(url, "/journal.jsonl")[0] == 404 and request(url, method="POST")[0] == 501
        assert len(news()["table"]["rows"]) == 2 and news()["table"] is None and files() == before
        taken = cli("watch", directory, "--port", port)
        assert taken.returncode == 2 and f"port {port} is in use" in taken.stderr

        append(directory, trial := replace(result.trials[1], id=2))
        assert [row[0] for row in until(lambda: news()["table"])["rows"]] == [2]
        append(directory, replace(trial, id=3, outputs={"value": 1, "drag": 2}))
        table = until(lambda: news()["table"])
        assert "drag" in table["columns"] and len(table["rows"]) == 4
        shutil.rmtree(directory)
        assert "cannot read" in until(lambda: news()["trouble"])
        sampled(directory, square(plain_bowl), 6)
        assert len(until(lambda: news()["table"])["rows"]) == 6 and not news()["trouble"]

        helpers = psutil.Process(server.pid).children()
        server.send_signal(signal.SIGINT)
        assert server.wait() == 0 and "Traceback" not in server.stderr.read()
        assert len(helpers) > 1 and until(lambda: not any(alive(each.pid) for each in helpers))
    assert "holds no campaign" in cli("watch", tmp_path).stderr


@pytest.mark.slow
def test_the_page_follows_the_journal_and_keeps_the_readers_place(tmp_path, page):
    def evaluate(x, fidelity):
        if x["a"] > 0.8:
            raise RuntimeError(MARKUP)
        return plain_bowl(x, fidelity)

    sampled(tmp_path, square(evaluate, name=MARKUP), 60, stop_reason=None)
    with folder.claimed(tmp_path), watching(tmp_path) as server:
        page.goto(server.url)
        expect(page.locator("#shown")).to_have_text("1–25 of 60")
        page.select_option("#fidelity", "high")
        page.get_by_role("button", name="value", exact=True).click()
        page.locator("#failures summary").click()
        page.evaluate("getSelection().selectAllChildren(document.querySelector('#failures pre'))")
        top = page.locator("#failures").bounding_box()["y"]

        trial = Trial(id=60, x={"a": 0.3, "b": 0.7}, fidelity="high", cost=1, origin="search")
        (log := tmp_path / "trials/00060/stdout.log").parent.mkdir(parents=True)
        log.write_text(f"step 1\n{MARKUP}")
        append(tmp_path, trial)
        expect(page.locator("#running pre")).to_have_text(f"step 1\n{MARKUP}")
        expect(page.locator("#contour img")).to_have_count(1)
        append(tmp_path, replace(trial, status="done", value=-1.0, outputs={"value": -1.0}))
        expect(page.locator(".lead .big")).to_have_text("-1")
        assert page.locator("#table .marked td").first.inner_text() == "60"
        assert page.locator("#table td").first.inner_text() == "60"
        assert page.locator("#shown").inner_text() == "1–25 of 31" and not page.locator("#running").count()
        assert page.locator("#failures").bounding_box()["y"] == pytest.approx(top, abs=2)
        assert (
            page.locator("#failures pre").is_visible() and page.evaluate("String(getSelection())") == MARKUP
        )
        assert page.title() == f"-1 · Running · {MARKUP}" and not page.locator("img[src=x]").count()

        page.locator(".lead button").click()
        log.write_text("converged")
        expect(page.locator("#details pre")).to_have_text("converged")
        server.kill()
        expect(page.locator("#trouble")).to_contain_text("does not answer")
        with watching(tmp_path, "--port", urlsplit(server.url).port) as again:
            expect(page.locator("#trouble")).to_contain_text("Open the new link")
            page.request.get(again.url)  # As in another tab.
            expect(page.locator("#trouble")).to_be_hidden()


# With a taper of 0.11 it hangs, and with one of 0.22 its answer is wrong.
SOLVER = """
import json, time
x = json.load(open("input.json"))
for step in range(10_000 if x["taper"] == 0.11 else 3):
    print("waiting for the licence server" if step > 2 else f"step {step}: residual 1e-{step}", flush=True)
    time.sleep(0.2 if x["fidelity"] == "coarse" else 1)
mass = 0.001 if x["taper"] == 0.22 else 0.0081 * x["webs"] * x["height"] * (1 + x["taper"])
stress = 1.5e6 / (x["webs"] * x["height"] ** 2) * (1 + 0.1 / x["taper"])
stress *= 0.9 if x["fidelity"] == "coarse" else 1
json.dump({"mass": mass, "stress": stress}, open("result.json", "w"))
"""
CAMPAIGN = f"""
command = [{json.dumps(sys.executable)}, "-S", "{{here}}/solve.py"]
budget = 400
workers = 2
[variables]
height = {{ low = 20, high = 120 }}
taper = {{ low = 0.1, high = 1 }}
webs = {{ type = "integer", low = 1, high = 4 }}
[objectives]
mass = "min"
[constraints]
stress = {{ max = 250 }}
[[fidelities]]
name = "coarse"
cost = 0.1
[[fidelities]]
name = "fine"
cost = 1
[[first]]
height = 100
taper = 0.6
webs = 2
"""


@pytest.mark.slow
def test_a_real_campaign_through_a_hung_trial_a_queued_design_and_a_discarded_result(
    tmp_path, page, shared_ray, store
):
    """It leaves screenshots in its folder, or in the one that MFBO_SCREENSHOTS names."""
    (tmp_path / "solve.py").write_text(SOLVER)
    (tmp_path / "beam.toml").write_text(CAMPAIGN)
    run, pictures = tmp_path / "run", Path(os.environ.get("MFBO_SCREENSHOTS", tmp_path))

    def steer(command, *words):
        done = cli(command, run, *words)
        assert done.returncode == 0, done.stderr

    def look(name):
        for device, width, height in (("phone", 390, 844), ("laptop", 1280, 800)):
            page.set_viewport_size({"width": width, "height": height})
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            page.screenshot(path=pictures / f"{name}-{device}.png", full_page=name != "details")

    def trial_with(taper):
        return until(lambda: [trial for trial in load(run).trials if trial.x["taper"] == taper])[0].id

    def parent():
        return tracked(store, run)[0].data

    args = [
        *CLI,
        "run",
        tmp_path / "beam.toml",
        "--dir",
        run,
        "--address",
        shared_ray,
        "--tracking-uri",
        store,
    ]
    with background(args, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as campaign:
        until(lambda: events(run, "trial"))
        with watching(run) as server:
            page.goto(server.url)
            expect(page.locator("#left")).to_contain_text("left")
            expect(page.locator("#baseline")).to_contain_text("your first design (trial 0)")

            steer("enqueue", "height=100", "taper=0.11", "webs=2")
            hung = trial_with(0.11)
            steer("set", "--workers", 1)
            steer("enqueue", "height=100", "taper=0.22", "webs=2")
            expect(page.locator("#queue")).to_contain_text("height = 100, taper = 0.22, webs = 2")
            expect(page.locator(f"#running-{hung}.overdue pre")).to_contain_text("licence server")
            expect(page.locator(".cards")).to_contain_text(f"Trial {hung} may be hung")
            assert f"on {socket.gethostname()}" in page.locator(f"#running-{hung}").inner_text()
            assert all(text in cli("status", run).stdout for text in ("may be hung", "Queued: 1", "to 1."))
            look("hung")
            page.locator(f"#running-{hung} button").click()
            expect(page.locator("#details pre")).to_contain_text("step 0: residual")
            look("details")
            steer(*page.locator(".remedy code").text_content().split()[1::2])
            expect(page.locator("#details h2")).to_have_text(f"Trial {hung} at fine: discarded")
            page.keyboard.press("Escape")

            wrong = trial_with(0.22)
            expect(page.locator(".lead")).to_contain_text(f"Trial {wrong},")
            assert page.locator(".lead .big").inner_text() == "0.001" and not page.locator("#queue").count()
            until(lambda: "Best mass: 0.001" in parent().tags["mlflow.note.content"])
            steer("discard", wrong)
            expect(page.locator(".lead")).not_to_contain_text(f"Trial {wrong},")
            expect(page.locator("#changes tr").first).to_contain_text(f"Discarded trial {wrong}")
            until(lambda: parent().metrics["best"] > 0.001 and parent().tags["best.trial"] != str(wrong))
            page.select_option("#status", "discarded")
            expect(page.locator("#table td:first-child")).to_have_text([str(wrong), str(hung)])

            steer("set", "--workers", 2, "--budget", round(load(run).spent + 6))
            expect(page.locator(".cards")).to_contain_text("The budget is spent")
            assert campaign.wait() == 0
            result = load(run)
            assert page.locator(".lead .big").inner_text() == f"{result.best.value:.6g}"
            expect(page.locator("#contour")).to_contain_text(f"the first {len(result.trials)} trials")
            page.select_option("#across", label="taper")
            page.select_option("#up", label="height")
            expect(page.locator("#contour img:visible")).to_have_attribute(
                "alt", "Contour over taper and height"
            )
            assert not page.locator(".lack").count()
            look("finished")
