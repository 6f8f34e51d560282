"""How long a trial takes from its end in the journal to MLflow, while the journal grows at a steady rate."""

import contextlib
import csv
import itertools
import os
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import psutil
import typer

from benchmarks.harness import print_table
from mfbo_ray import Trial, load_problem
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import end_event, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tracking.launcher import SyncProcess

_TICK = 0.1
_HEADER = [
    "Trials a second",
    "Longest delay of a row",
    "of a step",
    "Processor ms a trial",
    "Child runs a second",
    "Wait at the end",
]


def _trials(target_every: int) -> Iterator[Trial]:
    problem, rng = load_problem("hartmann6"), np.random.default_rng(0)
    for number in range(sys.maxsize):
        x, level = problem.space.decode(rng.random(6)), problem.fidelities[-(number % target_every == 1)]
        value, now = rng.normal(), time.time()
        result = {"status": "done", "value": value, "outputs": {"value": value}, "cost": level.cost}
        times = {"seconds": 0.001, "started": now, "finished": now}
        yield Trial(id=number, x=x, fidelity=level.name, origin="search", **result, **times)


class _Observer:
    """When each trial was first seen in a campaign's own store, which is read without MLflow."""

    def __init__(self, home: Path) -> None:
        self.rows: dict[int, float] = {}
        self.steps: dict[int, float] = {}
        self._home, self._point = home, 0
        self._read: dict[str, int] = {}

    def ask(self, query: str) -> list[Any]:
        with contextlib.closing(sqlite3.connect(self._home / "mlflow.db", timeout=60)) as database:
            return database.execute(query).fetchall()

    def look(self) -> None:
        for part in (part for path in self._home.glob("artifacts/*/*/trials") for part in os.scandir(path)):
            if part.name[0] != "." and self._read.get(part.name) != (written := part.stat().st_mtime_ns):
                self._read[part.name], now = written, time.monotonic()
                for row in csv.DictReader(Path(part).read_text().splitlines()):
                    if row["trial.status"] == "done":
                        self.rows.setdefault(int(row["trial.id"]), now)
        points = self.ask(f"SELECT rowid, key, value FROM metrics WHERE rowid > {self._point} ORDER BY rowid")
        for self._point, name, value in points:
            if name == "trial.id":
                self.steps.setdefault(int(value), time.monotonic())


def _row(home: Path, rate: int, seconds: float, before: int, target_every: int, child_runs: str) -> list[Any]:
    settings = Settings(budget=1e9, child_runs=child_runs)
    campaign, trials = folder.begin(home, load_problem("hartmann6"), settings, []), _trials(target_every)
    observer, ended = _Observer(home), dict[int, float]()
    with contextlib.closing(SyncProcess(campaign, None)) as mirror, JournalWriter(home) as journal:

        def wait_for(count: int) -> None:
            while min(len(observer.rows), len(observer.steps)) < count:
                mirror.keep_alive()
                time.sleep(_TICK)
                if mirror.left is not None:
                    observer.look()

        journal.append(map(trial_event, itertools.islice(trials, before)))
        wait_for(before)  # The store is open, and level.
        (process,) = [each for each in psutil.Process().children() if "sync_process" in each.cmdline()[-1]]
        runs = observer.ask("SELECT count(*) FROM runs")[0][0]
        began, used = time.monotonic(), sum(process.cpu_times()[:2])
        while (elapsed := time.monotonic() - began) < seconds:
            new = list(itertools.islice(trials, int(rate * elapsed) - len(ended)))
            asked = [replace(trial, status="running", value=None, outputs={}) for trial in new]
            journal.append(map(trial_event, asked + new))
            ended |= dict.fromkeys((trial.id for trial in new), time.monotonic())
            observer.look()
            time.sleep(_TICK)
        used = sum(process.cpu_times()[:2]) - used
        runs = observer.ask("SELECT count(*) FROM runs")[0][0] - runs
        wait_for(before + len(ended))
        journal.append([end_event("interrupted")])
        began = time.monotonic()
        mirror.finish(lambda _: child_runs == "important")  # Every child run would take hours.
        wait = time.monotonic() - began if child_runs == "important" else "-"
    delays = [max(seen[n] - at for n, at in ended.items()) for seen in (observer.rows, observer.steps)]
    return [f"{rate:,}", *delays, 1000 * used / len(ended), runs / seconds, wait]


def mlflow_lag(
    rate: Annotated[list[int] | None, typer.Option(help="Trials a second. Default: 10, 100, 400.")] = None,
    seconds: float = 30,
    before: Annotated[int, typer.Option(min=1, help="Trials that the store has already.")] = 1,
    target_every: Annotated[int, typer.Option(help="One in so many trials is at the target.")] = 100,
    child_runs: str = "important",
) -> None:
    """Seconds from a trial's end in the journal to its row and its step in a SQLite store."""
    with tempfile.TemporaryDirectory() as scratch:
        rows = (
            _row(Path(tempfile.mkdtemp(dir=scratch)), each, seconds, before, target_every, child_runs)
            for each in rate or [10, 100, 400]
        )
        print_table(_HEADER, rows)
