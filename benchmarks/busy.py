"""Trials a second, and how busy the workers stay, on real Ray and on the simulated clock."""

import tempfile
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from benchmarks import overhead
from benchmarks.harness import print_table, uneven
from mfbo_ray import Strategy, Trial, load_problem, optimize
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings
from mfbo_ray.strategy import VarianceRule

_PROBLEM = load_problem("hartmann6")


def busy_share(trials: Sequence[Trial], workers: int, begin: float, end: float) -> float:
    spans = np.array([(trial.started, trial.finished) for trial in trials if trial.finished is not None])
    return float(np.diff(spans.clip(begin, end)).sum() / (workers * (end - begin)))


def _row(trials: Sequence[Trial], workers: int, begin: float) -> list[Any]:
    """From `begin` until the last trial starts, after which workers have nothing to do."""
    end = max(trial.started or 0 for trial in trials)
    inside = [trial for trial in trials if begin <= (trial.started or 0) <= end]
    cheap = np.mean([trial.fidelity == "low" for trial in inside])
    share = busy_share(trials, workers, begin, end)
    return [
        f"{workers:,}",
        f"{share:.1%}",
        f"{end - begin:.0f} s",
        len(inside) / (end - begin),
        f"{cheap:.0%}",
    ]


_HEADER = ["Workers", "Busy", "Measured over", "Trials a second", "Cheap trials"]


def _first_round(trials: Sequence[Trial], workers: int) -> float:
    """When start-up ends: the first trial of each worker has its result."""
    return max(trial.finished or 0 for trial in trials[:workers])


def rate(workers: int, count: int, budget: float) -> None:
    """Trials that return at once, with costs of 0.001 and 1, the journal, and MLflow on SQLite."""
    low, high = _PROBLEM.fidelities
    problem = replace(_PROBLEM, fidelities=[replace(low, cost=0.001), high])
    assert problem.evaluate is not None
    plain = overhead.plain_rate(problem.evaluate, dict.fromkeys(problem.variables, 0.5), workers, count)
    with tempfile.TemporaryDirectory() as directory:
        trials = optimize(
            problem,
            budget,
            workers=workers,
            max_trials=count,
            directory=directory,
            child_runs="important",
            progress=False,
        ).trials
    starts, end = sorted(trial.started or 0 for trial in trials), max(t.finished or 0 for t in trials)
    cheap = np.mean([trial.fidelity == "low" for trial in trials])
    spans = {"The first trial": 0, "The coordinator's first trial": workers, "Half of the trials": count // 2}
    rates = {name: (len(trials) - first) / (end - starts[first]) for name, first in spans.items()}
    print_table(
        ["Counted from", "Cheap trials", "Trials a second", "Plain Ray's tasks a second", "Ratio"],
        [[name, f"{cheap:.0%}", own, plain, own / plain] for name, own in rates.items()],
    )


@dataclass(frozen=True)
class _FixedMix(VarianceRule):
    """Does the rule's work, then makes a fixed share of runs `cheap`. The more, the harder the load."""

    cheap: float = 0.9

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        super().choose(belief, x, costs)
        return min(costs) if zlib.crc32(x.numpy().tobytes()) < self.cheap * 2**32 else belief.target


def real(workers: int, seconds: float, seeds: int, shares: Sequence[float]) -> None:
    """Runs of 1 s and 10 s, with MLflow on SQLite. Each of `shares` of the model's trials is cheap."""
    formula = _PROBLEM.evaluate
    assert formula is not None

    def sleep(x: dict[str, float], fidelity: str) -> float:
        time.sleep(1 if fidelity == "low" else 10)
        return formula(x, fidelity)

    def row(seed: int, share: float) -> list[Any]:
        with tempfile.TemporaryDirectory() as directory:
            trials = optimize(
                replace(_PROBLEM, evaluate=sleep),
                workers * seconds / 10,
                workers=workers,
                seed=seed,
                strategy=Strategy(fidelity=_FixedMix(cheap=share)),
                directory=directory,
                wait="never",
                progress=False,
            ).trials
        return [seed, *_row(trials, workers, _first_round(trials, workers))]

    print_table(["Seed", *_HEADER], (row(seed, share) for share in shares for seed in range(seeds)))


def simulated(farms: Sequence[int], seconds: float, mostly_cheap: bool, tasks: int) -> None:
    """Runs of 10 s and 100 s, each times a log-normal factor with σ = 0.1. Start-up is the first 30 s.

    The clock is charged with the dispatch loop's processor time, its waits for a real journal, and what Ray
    costs here, as measured on so many `tasks`.
    """
    latency, cost = overhead.measure(tasks)
    print_table(
        ["Latency each way", "Handing out a batch of trials", "Each trial in it", "Ray's time for a task"],
        [[f"{1000 * each:.2f} ms" for each in (latency, cost.exchange, cost.trial, cost.task)]],
    )

    def row(workers: int) -> list[Any]:
        settings = Settings(budget=workers * (seconds + 50) / 100, workers=workers, wait="never")
        strategy, waited = Strategy(fidelity=_FixedMix() if mostly_cheap else "auto"), 0.0

        def write(trials: Sequence[Trial]) -> None:
            nonlocal waited
            began = time.perf_counter() - time.thread_time()
            journal.append(map(trial_event, trials))
            waited += time.perf_counter() - time.thread_time() - began

        with tempfile.TemporaryDirectory() as directory, JournalWriter(Path(directory)) as journal:
            result = simulate(
                _PROBLEM,
                settings,
                uneven(0, 0.1),
                strategy,
                timer=lambda: time.thread_time() + waited,
                latency=latency,
                overhead=cost,
                write=write,
            )
        return _row(result.trials, workers, 30)

    print_table(_HEADER, map(row, farms))
