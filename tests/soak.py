"""Steer a campaign, and kill its workers, coordinator and driver at random. Then compare all records of it.

python tests/soak.py --trials 2000 --kills 50
"""

import argparse
import contextlib
import os
import random
import subprocess
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import psutil
from support import (
    CLI,
    actor,
    alive,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    events,
    solver_campaign,
    solver_record,
    until,
)

from mfbo_ray import load

TITLES = {"worker": "_simulate", "coordinator": "Coordinator"}

COMMANDS = ["enqueue", "discard", "correct", "set", "tell"]


class Steerer:
    """Sends each kind of command in turn, without waiting for it. Every seventh is killed on its way."""

    def __init__(self, home, workers, rng):
        self.home, self.workers, self.rng = home, workers, rng
        self.sent, self.revised = [], set()

    def send(self):
        rng, command = self.rng, COMMANDS[len(self.sent) % len(COMMANDS)]
        x, number = {"a": rng.random(), "b": rng.random()}, None
        if command in ("discard", "correct"):
            # A cheap run of the first design, which no model proposes again.
            done = (t for t in events(self.home / "run", "trial") if t["status"] == "done")
            free = {t["id"] for t in done if (t["origin"], t["fidelity"]) == ("design", "low")} - self.revised
            command, number = (command, min(free)) if free else ("enqueue", None)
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
        args = [*CLI, command, self.home / "run", *words, "--no-sync"]
        process = subprocess.Popen(list(map(str, args)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        self.sent.append((command, x, number, process))
        # The kill that follows then meets the request before, in or after its handling.
        until(lambda: process.poll() is not None or any((self.home / "run").glob(".requests/*.json")))
        if len(self.sent) % 7 == 0:
            process.kill()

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


def soak(home, address, store, trials, kills, workers=6, seconds=0.3, seed=0):
    """Kills fall at random counts of the solver's starts, and a random moment after. Returns the figures."""
    rng, directory, began = random.Random(seed), home / "run", time.monotonic()
    victims = (["worker", "coordinator", "driver", "worker", "worker"] * kills)[:kills]
    rng.shuffle(victims)
    plan = list(zip(sorted(rng.sample(range(2, int(0.8 * trials)), kills)), victims, strict=True))
    file = solver_campaign(
        home, seconds, f'budget = {trials}\nmax_trials = {trials}\nretries = 9\nkeep = "failed"'
    )
    args = [
        *CLI,
        "run",
        file,
        "--dir",
        directory,
        "--workers",
        workers,
        "--address",
        address,
        "--tracking-uri",
        store,
    ]
    finished, steerer = False, Steerer(home, workers, rng)
    while not finished:
        with (home / "log").open("a") as log, background(args, stdout=log, stderr=log) as driver:
            seen = len(solver_record(home, "start"))
            while plan:
                count, victim = plan.pop(0)
                enough = max(count, seen + 1)
                until(lambda: len(solver_record(home, "start")) >= enough, 300)  # noqa: B023
                steerer.send()
                time.sleep(rng.uniform(0, seconds))
                until(lambda: _kill(victim, driver))  # noqa: B023
                seen = len(solver_record(home, "start"))
                if victim == "driver":
                    break
            else:
                steerer.wait()
                assert driver.wait() == 0, (home / "log").read_text()[-3000:]
                finished = True
    result = load(directory)
    steerer.check(result)
    told = {t["id"]: t["value"] for t in events(directory, "trial") if "value" in t and "revised" not in t}
    ran = [replace(trial, value=told[trial.id]) for trial in result.trials if trial.origin != "data"]
    assert len(ran) == trials and all(t.status == "done" or t.id in steerer.revised for t in ran)
    repeats = assert_agrees_with_solver(home, replace(result, trials=ran))
    _, runs = assert_mirrored(store, result)
    assert all(
        run.data.metrics["value"] == t.value
        for run, t in zip(runs, result.trials, strict=True)
        if t.status == "done"
    )
    starts = solver_record(home, "start")
    assert not any(alive(e["pid"]) and "solver.py" in str(psutil.Process(e["pid"]).cmdline()) for e in starts)
    return {
        "trials in the journal, MLflow and the solver's record": trials,
        "kills": dict(Counter(victims)),
        "steering commands": dict(Counter(command for command, *_ in steerer.sent)),
        "attempts cut short": len(starts) - trials - repeats,
        "attempts killed between the solver's last line and its exit being read": repeats,
        "seconds": round(time.monotonic() - began),
    }


def _kill(victim, driver):
    process = psutil.Process(driver.pid) if victim == "driver" else actor(TITLES[victim])
    with contextlib.suppress(psutil.NoSuchProcess):
        return process and (process.kill() or True)


if __name__ == "__main__":
    from mfbo_ray.runtime.ray_backend import cluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--kills", type=int, default=50)
    options = parser.parse_args()
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), cluster.embedded(num_cpus=6):
        address = cluster.ray.get_runtime_context().gcs_address
        figures = soak(
            Path(scratch), address, f"sqlite:///{scratch}/mlflow.db", options.trials, options.kills
        )
    for name, figure in figures.items():
        print(f"{name}: {figure}")
