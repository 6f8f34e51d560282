"""Real signals to the real processes of a campaign that the command line runs."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
from support import (
    CLI,
    actor,
    alive,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    cli,
    events,
    solver_campaign,
    solver_record,
    until,
)

from mfbo_ray import load
from mfbo_ray.cli import app


class Scene:
    """A campaign of two workers, whose solvers can be made to wait."""

    def __init__(self, home, address, store):
        self.home, self.directory, self.store = home, home / "run", store
        self.file = solver_campaign(
            home, top=f'budget = 6\nworkers = 2\nwait = "never"\ntracking_uri = "{store}"'
        )
        self.address = ["--address", address]

    @contextlib.contextmanager
    def held(self, *flags, embedded=False):
        """Started, with two results in and two trials waiting in their solvers."""
        args = [
            *CLI,
            "run",
            self.file,
            "--dir",
            self.directory,
            "--json",
            *([] if embedded else self.address),
            *flags,
        ]
        with background(args, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as self.driver:
            until(lambda: len(solver_record(self.home, "end")) >= 2 or self.driver.poll() is not None)
            assert self.driver.poll() is None, self.driver.communicate()
            (self.home / "hold").touch()
            until(lambda: len(self.waiting("child")) == 2 == len(self.waiting()))
            yield self.driver

    def waiting(self, what="start"):
        return [entry for entry in solver_record(self.home, what) if alive(entry["pid"])]

    def release(self):
        (self.home / "hold").unlink()

    def outcome(self):
        out, self.said = self.driver.communicate()
        assert self.driver.returncode == 0 and "Traceback" not in self.said, self.said
        return json.loads(out)

    def starts(self, trial):
        return sum(entry["trial"] == trial for entry in solver_record(self.home, "start"))

    def resume(self):
        """In this process, which has imported torch and Ray already."""
        assert not app(["resume", str(self.directory), *self.address], standalone_mode=False)

    def assert_complete(self):
        result = load(self.directory)
        assert result.stop_reason == "budget" and result.spent > 5
        assert assert_agrees_with_solver(self.home, result) == 0
        assert_mirrored(self.store, result)
        assert not self.waiting(None)


@pytest.fixture
def scene(tmp_path, shared_ray, store):
    return Scene(tmp_path, shared_ray, store)


def mirror_of(driver):
    return next(
        p for p in psutil.Process(driver.pid).children() if "mfbo_ray.tracking.sync_process" in p.cmdline()
    )


@pytest.mark.slow
def test_a_campaign_outlives_its_coordinator_workers_keeper_solvers_and_mirror(scene):
    with scene.held() as driver:
        trials = [entry["trial"] for entry in scene.waiting()]
        actor("Coordinator").kill()
        until(lambda: len(events(scene.directory, "coordinator")) == 2)
        mirror_of(driver).kill()
        assert cli("status", scene.directory, "--json").stdout.count('"running": true') == 1
        assert [scene.starts(trial) for trial in trials] == [1, 1]  # Taken over, not repeated.

        def lose(end):
            before = {entry["pid"] for entry in scene.waiting(None)}
            end()
            until(lambda: len(scene.waiting(None)) == 4 and {e["pid"] for e in scene.waiting(None)} - before)
            return len(before - {entry["pid"] for entry in scene.waiting(None)})

        assert lose(actor("_simulate").kill) == 2
        assert lose(lambda: os.kill(scene.waiting()[0]["pid"], signal.SIGKILL)) == 2
        assert lose(actor("TaskOwner").kill) == 4
        assert sorted(entry["trial"] for entry in scene.waiting()) == sorted(trials)
        scene.release()
        assert scene.outcome()["trials"]["failed"] == 0
    assert "runs again at no charge" in scene.said
    scene.assert_complete()


@pytest.mark.slow
def test_results_that_arrive_while_the_coordinator_is_down_survive_the_death_of_everything(scene):
    with scene.held(embedded=True) as driver:
        trials, everything = (
            [entry["trial"] for entry in scene.waiting()],
            psutil.Process(driver.pid).children(True),
        )
        next(p for p in everything if " ".join(p.cmdline()).startswith("ray::Coordinator")).suspend()
        scene.release()
        until(lambda: len(list(scene.directory.glob("trials/*/.outcome.json"))) == 2)
        for process in [psutil.Process(driver.pid), *everything]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    with (scene.directory / "journal.jsonl").open("a") as journal:
        journal.write('{"event":"trial","time":17')
    said = cli("status", scene.directory).stdout
    assert "killed before it could finish" in said and "unfinished trials, whose cost counts" in said
    scene.resume()
    assert [scene.starts(trial) for trial in trials] == [1, 1]
    scene.assert_complete()


@pytest.mark.slow
def test_nothing_stays_on_a_shared_cluster_when_the_driver_is_killed(scene):
    with scene.held() as driver:
        trials = [entry["trial"] for entry in scene.waiting()]
        second = cli("resume", scene.directory)
        assert second.returncode == 1 and "another process is running this campaign" in second.stderr
        left = [actor("Coordinator"), actor("TaskOwner"), actor("_simulate"), mirror_of(driver)]
        driver.kill()
        until(lambda: not scene.waiting(None) and not any(alive(process.pid) for process in left))
    scene.release()
    scene.resume()
    assert [scene.starts(trial) for trial in trials] == [2, 2]
    scene.assert_complete()


@pytest.mark.slow
def test_the_first_ctrl_c_drains(scene):
    with scene.held(embedded=True) as driver:
        before, everything = len(load(scene.directory).trials), psutil.Process(driver.pid).children(True)
        os.killpg(driver.pid, signal.SIGINT)
        until(lambda: "Stopping" in driver.stderr.readline())
        scene.release()
        outcome = scene.outcome()
    assert (outcome["stop_reason"], outcome["trials"]["done"]) == ("interrupted", before)
    assert sum(outcome["trials"].values()) == before and not any(alive(process.pid) for process in everything)


@pytest.mark.slow
def test_the_second_request_stops_at_once_and_the_campaign_resumes(scene):
    with scene.held("--grace", 600) as driver:
        driver.terminate()
        until(lambda: "Stopping" in driver.stderr.readline())
        assert len(scene.waiting()) == 2
        assert cli("stop", scene.directory).returncode == 0
        outcome = scene.outcome()
    assert (outcome["stop_reason"], outcome["trials"]["cancelled"]) == ("interrupted", 2)
    until(lambda: not scene.waiting(None))
    stopped = load(scene.directory)
    assert stopped.spent == pytest.approx(
        sum(trial.cost for trial in stopped.trials if trial.status == "done")
    )
    scene.release()
    scene.resume()
    scene.assert_complete()


@pytest.mark.slow
def test_the_grace_time_ends_a_drain(scene):
    with scene.held("--grace", 0.5):
        cli("stop", scene.directory)
        assert scene.outcome()["trials"]["cancelled"] == 2
    assert_mirrored(scene.store, load(scene.directory))


EMBEDDED = """
import asyncio, faulthandler, json, os, psutil, random, ray, signal, sys
from mfbo_ray import Fidelity, Problem, Real, optimize

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    return dict(os.environ), handlers, random.getstate(), faulthandler.is_enabled()

def survey(x, fidelity, driver=os.getpid()):
    family = [psutil.Process(driver), *psutil.Process(driver).children(recursive=True)]
    seen = {"addresses": [], "programs": [], "pids": [p.pid for p in family[1:]]}
    seen["cpus"] = ray.cluster_resources()["CPU"]
    for process in family:
        try:
            links = process.net_connections("inet")
            seen["addresses"] += [end.ip for link in links for end in (link.laddr, link.raddr) if end]
            seen["programs"].append(" ".join(process.cmdline()[:3]))
            if "mfbo_ray.tracking.sync_process" in process.cmdline():
                seen["telemetry_off"] = process.environ()["MLFLOW_DISABLE_TELEMETRY"]
        except psutil.Error:
            pass
    json.dump(seen, open("seen.json", "w"))
    return x["a"]

before = state()
problem = Problem({"a": Real(0, 1)}, [Fidelity("only", 1, resources={"licence": 1})], survey)

async def cell():  # A notebook runs its cells in an event loop.
    return optimize(problem, 3, available={"licence": 1}, directory="a?b%20 c", progress=False)

result = asyncio.new_event_loop().run_until_complete(cell())
assert result.best and not ray.is_initialized()
assert not [p for p in psutil.Process().children(recursive=True) if p.status() != psutil.STATUS_ZOMBIE]
assert state() == before
assert "mlflow" not in sys.modules
assert os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") == "1"
"""


def test_the_embedded_ray_keeps_to_loopback_and_its_allotment_and_is_gone_afterwards(tmp_path):
    """Even if Ray was imported first, with a LAN address allowed, under a long TMPDIR."""
    temp = tmp_path / ("long" * 30)
    temp.mkdir()
    env = {
        name: value
        for name, value in os.environ.items()
        if name not in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK")
    }
    env |= {"TMPDIR": str(temp), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", "SLURM_CPUS_PER_TASK": "1"}
    done = subprocess.run(
        [sys.executable, "-c", EMBEDDED], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", ""), done.stderr
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert len(seen["addresses"]) > 10 and set(seen["addresses"]) <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert not [
        program for program in seen["programs"] if "dashboard.py" in program or "UsageStats" in program
    ]
    assert (seen["cpus"], seen["telemetry_off"]) == (1, "true") and not any(map(alive, seen["pids"]))
    assert {path.name for path in tmp_path.iterdir()} == {temp.name, "seen.json", "a?b%20 c"}
    assert len(list((tmp_path / "a?b%20 c").glob("artifacts/*/*/trials.csv"))) == 1
