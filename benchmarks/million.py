"""A campaign of a million results: the time and memory of `mfbo-ray resume`, and the time of tell + ask.

The results are of hartmann6, a fifth of them at the target. They are imported data, with one line each in the
journal, or trials that ran, with two.
"""

import contextlib
import multiprocessing
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import print_table
from mfbo_ray import Trial, load_problem
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, end_event, trial_event
from mfbo_ray.storage.journal import JOURNAL, Event
from mfbo_ray.storage.settings import Settings

_PROBLEM = load_problem("hartmann6")
_SETTINGS = Settings(budget=1e9, workers=2)
_PENDING, _SMALL, _BLOCK = 32, 2000, 10_000
#: Our processes, each by a word in its command line.
_PROCESSES = {"Driver": "resume", "Coordinator": "Coordinator", "MLflow's": "sync_process"}


def _value(trial: Trial) -> float:
    assert _PROBLEM.evaluate is not None
    return _PROBLEM.evaluate(trial.x, trial.fidelity)


def _events(numbers: range, ran: bool) -> Iterator[Event]:
    rng = np.random.default_rng(numbers.start)
    for number, (*unit, seconds) in zip(numbers, rng.random((len(numbers), 7)).tolist(), strict=True):
        fidelity = _PROBLEM.fidelities[-1 if number % 5 == 0 else 0]
        trial = Trial(id=number, x=dict(zip(_PROBLEM.variables, unit, strict=True)), fidelity=fidelity.name)
        end: dict[str, Any] = {
            "status": "done",
            "value": (value := _value(trial)),
            "outputs": {"value": value},
        }
        if ran:
            yield trial_event(trial := replace(trial, cost=fidelity.cost or 0, origin="search"))
            end |= {
                "seconds": seconds,
                "node": "node",
                "started": time.time() - seconds,
                "finished": time.time(),
            }
        yield trial_event(replace(trial, **end))


def build(home: Path, count: int, ran: bool) -> Path:
    """Make the folder of an interrupted campaign with `count` results."""
    home.mkdir()
    with folder.begin(home, _PROBLEM, _SETTINGS, []).writer() as journal:
        for start in range(0, count, _BLOCK):
            journal.append(_events(range(start, min(start + _BLOCK, count)), ran))
        journal.append([end_event("interrupted")])
    return home


def _resume(home: Path, watch: float) -> list[float]:
    """Seconds to the first new trial's line, and those of the processor that driver and coordinator took.

    Then each process's peak memory in GB, up to `watch` seconds later.
    """
    used = dict.fromkeys(_PROCESSES, 0.0)
    peaks, first, began = dict.fromkeys(_PROCESSES, 0.0), np.inf, time.monotonic()
    with (home / JOURNAL).open("rb") as journal, (home / "log").open("w") as log:
        journal.seek(0, 2)
        driver = psutil.Popen([sys.executable, "-m", "mfbo_ray", "resume", home], stdout=log, stderr=log)
        family, new = {driver}, b""
        try:
            while (now := time.monotonic() - began) < first + watch:
                if driver.poll() is not None:
                    raise RuntimeError((home / "log").read_text())
                if first == np.inf and b'"event":"trial"' in (new := new + journal.read()):
                    first = now
                family.update(driver.children(recursive=True))
                for process in family:
                    with contextlib.suppress(psutil.Error, OSError):
                        for name, word in _PROCESSES.items():
                            if word in " ".join(process.cmdline()):
                                peaks[name] = max(peaks[name], _peak(process.pid))
                                used[name] = (
                                    used[name]
                                    if now > first
                                    else max(used[name], sum(process.cpu_times()[:2]))
                                )
                time.sleep(0.5)
        finally:
            for process in [driver, *family]:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(family, 10)
    return [first, used["Driver"] + used["Coordinator"], *peaks.values()]


def _peak(pid: int) -> float:
    """The most memory that a process has held, in GB, as Linux counts it."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmHWM"))


def _cycle_seconds(home: Path, cycles: int) -> float:
    """The mean processor seconds of tell + ask, with refits, after the first proposals."""
    optimizer = ResumableOptimizer(_PROBLEM, None, _SETTINGS)
    optimizer.restore(Campaign.open(home))
    pending, began = deque(optimizer.ask(_PENDING)), time.process_time()
    for _ in range(cycles):
        optimizer.tell((trial := pending.popleft()).id, _value(trial))
        pending += optimizer.ask()
    return (time.process_time() - began) / cycles


def million(results: int = 1_000_000, cycles: int = 200, watch: float = 20) -> None:
    """Resuming a million results, and tell + ask with them against that with 2,000."""

    def rows() -> Iterator[list[Any]]:
        for name, ran in (("Imported", False), ("Run", True)):
            with (
                tempfile.TemporaryDirectory() as scratch,
                multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool,
            ):
                homes = [
                    build(Path(scratch, str(i)), count, ran) for i, count in enumerate((_SMALL, results))
                ]
                small, large = (1e3 * pool.apply(_cycle_seconds, (home, cycles)) for home in homes)
                yield [f"{name}: {results:,}", *_resume(homes[1], watch), small, large, large / small]

    memory = [f"{name} peak, GB" for name in _PROCESSES]
    print_table(
        [
            "Results",
            "Resume, s",
            "Its processor time, s",
            *memory,
            f"Tell + ask at {_SMALL:,}, ms",
            "With all, ms",
            "Ratio",
        ],
        rows(),
    )
