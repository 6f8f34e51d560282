"""Steer a campaign, and kill its workers, coordinator and driver at random. Then compare all records of it.

python tests/soak.py
"""

import argparse
import contextlib
import os
import random
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
from support import (
    CLI,
    ROOT,
    actor,
    alive,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    cli,
    events,
    solver_record,
    tracked,
    until,
)

from mfbo_ray import load
from mfbo_ray.storage.campaign_state import Campaign

TITLES = {"worker": "_simulate", "coordinator": "Coordinator"}

COMMANDS = ["enqueue", "discard", "correct", "set", "tell"]

CAMPAIGN = """
evaluate = "soak_simulator:simulator"
budget = {budget}
retries = {retries}
keep = "failed"
child_runs = "{child_runs}"
strategy = {{ initial = {{ low = {design}, high = 8 }} }}
variables = {{ a = {{ low = 0, high = 1 }}, b = {{ low = 0, high = 1 }} }}
fidelities = [{{ name = "low", cost = 0.001 }}, {{ name = "high", cost = 1 }}]
"""


class Steerer:
    """Sends each kind of command in turn, without waiting for it. Every seventh is killed on its way."""

    def __init__(self, home, workers, rng):
        self.home, self.workers, self.rng = home, workers, rng
        self.sent, self.revised, self.campaign = [], set(), Campaign(home / "run")

    def results(self):
        if (self.home / "run/journal.jsonl").exists():
            self.campaign.refresh()
        return len(self.campaign.finished)

    def send(self):
        rng, command = self.rng, COMMANDS[len(self.sent) % len(COMMANDS)]
        x, number = {"a": rng.random(), "b": rng.random()}, None
        if command in ("discard", "correct"):
            # A cheap run of the first design, which no model proposes again.
            done = (self.campaign.trials[n] for n in self.campaign.finished if n not in self.revised)
            number = next((t.id for t in done if (t.origin, t.fidelity) == ("design", "low")), None)
            command = "enqueue" if number is None else command
            self.revised.add(number)
        (table := self.home / f"{len(self.sent)}.csv").write_text(
            f"a,b,fidelity,value\n{x['a']},{x['b']},low,0.5"
        )
        words = {
            "enqueue": [f"a={x['a']}", f"b={x['b']}"],
            "discard": [number],
            "correct": [number, "value=0.25"],
            "set": ["--workers", rng.randint(2, self.workers)],
            "tell": [table],
        }[command]
        process = self._post(command, words, x, number)
        if len(self.sent) % 7 == 0:
            process.kill()

    def end_at(self, trials):
        """Set the campaign's end to so many trials, or more if it is too near that. Returns the number."""
        self.results()
        trials = max(trials, int(1.3 * len(self.campaign.trials)) + 50)
        self._post("set", ["--max-trials", trials])
        return trials

    def _post(self, command, words, x=None, number=None):
        """The coordinator stands still while the command starts, or it would run hundreds of trials.

        A kill that follows then meets the request before, in or after its handling.
        """
        args, earlier = [*CLI, command, self.home / "run", *words, "--no-sync"], self._requests()
        with _suspended(actor(TITLES["coordinator"])):
            process = subprocess.Popen(
                list(map(str, args)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )
            until(lambda: process.poll() is not None or self._requests() - earlier)
        self.sent.append((command, x, number, process))
        return process

    def _requests(self):
        return set((self.home / "run").glob(".requests/*.json"))

    def wait(self):
        for *_, process in self.sent:
            assert process.returncode is not None or process.wait() in (0, -9), process.stderr.read()

    def check(self, result):
        """An answered command has taken effect once, and a killed one at most once."""
        lines = Counter(line["request"] for line in events(result.directory, "steer"))
        assert set(lines.values()) <= {1}
        for command, x, number, process in self.sent:
            trial = None if number is None else result.trials[number]
            effects = {
                "enqueue": sum(t.x == x and t.origin == "enqueued" for t in result.trials),
                "tell": sum(t.x == x and t.origin == "data" for t in result.trials),
                "discard": trial and trial.status == "discarded",
                "correct": trial and trial.value == 0.25,
            }.get(command, 1)
            assert effects == 1 or (effects == 0 and process.returncode == -9), (command, x, number)
            assert process.returncode in (0, -9), process.communicate()[1]
            process.stderr.close()
        sets = [process.returncode for command, *_, process in self.sent if command == "set"]
        assert sets.count(0) <= sum("settings" in e for e in events(result.directory, "steer")) <= len(sets)


@contextlib.contextmanager
def _suspended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process and process.suspend()
    try:
        yield
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process and process.resume()


def soak(home, address, store, trials, kills, workers=6, child_runs="all", seed=0):
    """Kills fall at random counts of results, and every other one waits for a bundle. Returns the figures."""
    rng, directory, began = random.Random(seed), home / "run", time.monotonic()
    victims = (["worker", "coordinator", "driver", "worker", "worker"] * kills)[:kills]
    rng.shuffle(victims)
    plan = list(zip(sorted(rng.sample(range(trials // 20, int(0.7 * trials)), kills)), victims, strict=True))
    (case := home / "case").mkdir()
    for name in ("solver.py", "soak_simulator.py"):
        shutil.copy(ROOT / "tests" / name, case)
    sizes = {"budget": 10 * trials, "retries": kills, "design": min(trials // 2, 2000)}
    (file := case / "bowl.toml").write_text(CAMPAIGN.format(child_runs=child_runs, **sizes))
    args = [*CLI, "run", file, "--dir", directory, "--workers", workers, "--address", address]
    finished, steerer, killed, seen = False, Steerer(home, workers, rng), Counter(), 0
    while not finished:
        with (
            (home / "log").open("a") as log,
            background([*args, "--tracking-uri", store], stdout=log, stderr=log) as driver,
        ):

            def reach(results, driver=driver):
                until(lambda: steerer.results() >= results or driver.poll() is not None, 600)
                assert driver.poll() is None, (home / "log").read_text()[-3000:]

            sessions = steerer.campaign.sessions
            until(lambda: (steerer.results(), steerer.campaign.sessions)[1] > sessions)  # noqa: B023
            while plan:
                count, victim = plan.pop(0)
                reach(max(count, seen + 1))
                steerer.send()
                killed[victim] += 1
                if not (trapped := killed[victim] % 2 and _trap(home)):
                    time.sleep(rng.uniform(0, 0.3))
                until(lambda: _kill(victim, driver, trapped))  # noqa: B023
                seen = steerer.results()
                if victim == "driver":
                    break
            else:
                steerer.wait()
                reach(steerer.results() + 1)
                trials = steerer.end_at(trials)
                steerer.wait()
                assert driver.wait() == 0, (home / "log").read_text()[-3000:]
                finished = True
    result = load(directory)
    steerer.check(result)
    told = {t["id"]: t["value"] for t in events(directory, "trial") if "value" in t and "revised" not in t}
    ran = [replace(trial, value=told.get(trial.id)) for trial in result.trials if trial.origin != "data"]
    assert (len(ran), result.stop_reason) == (trials, "max_trials"), Counter(t.status for t in ran)
    assert all(t.status == "done" or t.id in steerer.revised for t in ran)
    repeats = assert_agrees_with_solver(home, replace(result, trials=ran))
    _assert_tracked(store, result, child_runs)
    programs = solver_record(home, "start")
    assert not any(
        alive(e["pid"]) and "solver.py" in str(psutil.Process(e["pid"]).cmdline()) for e in programs
    )
    return {
        "trials in the journal, MLflow and the solver's record": trials,
        "kills": dict(killed),
        "steering commands": dict(Counter(command for command, *_ in steerer.sent)),
        "runs of the external program": len(programs),
        **_check_bundles(home),
        "attempts cut short": len(solver_record(home, "attempt")) - trials - repeats,
        "attempts killed between the solver's last line and the save": repeats,
        "seconds": round(time.monotonic() - began),
    }


def _check_bundles(home):
    """Only the last trial that a task began may have run again. Some bundles must have been cut short so."""
    attempts, tasks = solver_record(home, "attempt"), {}
    for attempt in attempts:
        tasks.setdefault(attempt["task"], []).append(attempt["trial"])
    last = {attempt["trial"]: attempt["task"] for attempt in attempts}
    assert all(last[trial] == task for task, begun in tasks.items() for trial in begun[:-1])
    bundles = {task: begun for task, begun in tasks.items() if begun[1:]}
    hit = sum(last[begun[-1]] != task for task, begun in bundles.items())
    assert hit, f"no kill has hit any of the {len(bundles)} bundles"
    sizes = list(map(len, bundles.values()))
    return {"bundles": len(sizes), "trials in bundles": sum(sizes), "bundles hit by a kill": hit}


def _assert_tracked(store, result, child_runs):
    """The parent run has each trial's latest value at a step of its own, and no trial has two child runs."""
    from mlflow import MlflowClient

    if child_runs == "all":
        parent, children = assert_mirrored(store, result)
    else:  # The end of the campaign has left the rest of them to `sync`.
        assert cli("sync", result.directory).returncode == 0
        parent, children = tracked(store, result.directory)
    runs = {int(run.data.tags["trial.id"]): run for run in children}
    assert len(runs) == len(children) and all(run.info.status != "RUNNING" for run in [parent, *children])
    assert runs.keys() >= {trial.id for trial in result.trials if trial.fidelity == "high"}
    done = {trial.id: trial.value for trial in result.trials if trial.status == "done"}
    assert all(runs[number].data.metrics["value"] == done[number] for number in runs.keys() & done)
    history = partial(MlflowClient(store).get_metric_history, parent.info.run_id)
    steps = history("trial.id")
    assert sorted(point.value for point in steps) == [trial.id for trial in result.trials]
    points = sorted([*history("trial.value.low"), *history("trial.value.high")], key=lambda p: p.timestamp)
    values = {point.step: point.value for point in points}
    assert {point.value: values[point.step] for point in steps if point.value in done} == done


def _trap(home):
    """Have a trial stop in the middle of its bundle. Returns its process id, or None if none does soon."""
    (trap := home / "trap").touch()
    deadline = time.monotonic() + 2
    until(lambda: not trap.exists() or time.monotonic() > deadline)
    with contextlib.suppress(FileNotFoundError):
        return trap.unlink()
    (mark := next(home.glob("trapped.*"))).unlink()
    return int(mark.suffix[1:])


def _kill(victim, driver, trapped):
    pid = {"driver": driver.pid, "worker": trapped and alive(trapped) and trapped}.get(victim)
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid) if pid else actor(TITLES[victim])
        return process and (process.kill() or True)


if __name__ == "__main__":
    from mfbo_ray.runtime.ray_backend import cluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--child-runs", choices=["important", "all"], default="important")
    options = parser.parse_args()
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    print(f"If it fails, the records stay in {(scratch := tempfile.mkdtemp(prefix='soak-'))}.")
    with contextlib.chdir(scratch), cluster.embedded(num_cpus=6):
        address = cluster.ray.get_runtime_context().gcs_address
        figures = soak(Path(scratch), address, f"sqlite:///{scratch}/mlflow.db", **vars(options))
    shutil.rmtree(scratch)
    for name, figure in figures.items():
        print(f"{name}: {figure}")
