"""Campaigns on the simulated clock, and tables of them."""

import hashlib
import math
import multiprocessing
import os
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks.cases import case
from mfbo_ray import Result, Strategy, Trial
from mfbo_ray.problem.result import is_verified
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings

Item = TypeVar("Item")

#: The environment variable that names a folder for finished runs, so that a table can be interrupted.
CACHE = "BENCHMARK_CACHE"
#: A run takes this many seconds for each unit of its cost, times a log-normal factor.
SECONDS, SCATTER = 100, 0.5


@dataclass(frozen=True)
class Run:
    """`scale` multiplies the problem's budget. `settings` and `strategy` hold further arguments.

    The campaign is cut short at the regret `enough`, or at the floor, past which its regret cannot change.
    With None it runs to its end. Unless it is `timed`, proposals take no time, and it repeats exactly.
    """

    case: str
    seed: int
    workers: int = 1
    scale: float = 1
    strategy: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    enough: float | None = 0
    timed: bool = True
    seconds: float = SECONDS


@dataclass(frozen=True)
class Curve:
    """After each trial, in the order of their ends: the cost so far, the time, and the regret."""

    costs: np.ndarray
    times: np.ndarray
    regrets: np.ndarray

    @property
    def regret(self) -> float:
        return float(self.regrets[-1])

    def regret_at(self, cost: float) -> float:
        return float(self.regrets[self.costs <= cost].min(initial=math.inf))

    def time_to(self, regret: float) -> float:
        reached = np.flatnonzero(self.regrets <= regret)
        return float(self.times[reached[0]]) if len(reached) else math.inf


def uneven(seed: int, scatter: float = SCATTER, seconds: float = SECONDS) -> Callable[[Trial], float]:
    rng = np.random.default_rng([seed, 1])
    return lambda trial: seconds * trial.cost * math.exp(scatter * rng.standard_normal())


class _Enough(Exception):
    pass


def campaign(run: Run) -> Result:
    known, ended = case(run.case, run.seed), []
    problem = known.problem
    assert problem.budget is not None
    settings = Settings(budget=problem.budget * run.scale, workers=run.workers, seed=run.seed, **run.settings)

    def watch(trials: Sequence[Trial]) -> None:
        ended.extend(trials)
        if run.enough is None or problem.noisy:
            return
        if any(is_verified(problem, t) and known.regret(t.x) <= max(run.enough, known.floor) for t in trials):
            raise _Enough

    try:
        # Processor time, so that runs side by side do not charge each other.
        timer = time.thread_time if run.timed else float
        return simulate(
            problem,
            settings,
            uneven(run.seed, seconds=run.seconds),
            Strategy(**run.strategy),
            timer=timer,
            write=watch,
        )
    except _Enough:
        return Result(problem, ended, settings.budget)


def curve(run: Run) -> Curve:
    return curve_of(run, campaign(run))


def curve_of(run: Run, result: Result) -> Curve:
    known = case(run.case, run.seed)
    problem, best, regret, rows, spent = known.problem, math.inf, math.inf, [], 0.0
    for trial in sorted((t for t in result.trials if t.finished is not None), key=lambda t: t.finished or 0):
        if trial.value is not None and is_verified(problem, trial):
            loss = problem.sign(problem.objective) * trial.value
            if loss < best:
                best, regret = loss, known.regret(trial.x)
        spent += trial.cost
        rows.append((spent, trial.finished, regret))
    if result.noisy and result.best:  # The answer is then the model's choice, and not the lowest result.
        rows[-1] = (*rows[-1][:2], known.regret(result.best.x))
    return Curve(*np.array(rows).T)


def in_parallel(function: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """On every core, one thread each."""
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
        return pool.map(partial(_cached, function), items, chunksize=1)


def _cached(function: Callable[[Item], Any], item: Item) -> Any:
    if not os.environ.get(CACHE):
        return function(item)
    file = Path(os.environ[CACHE], hashlib.sha256(repr((function.__name__, item)).encode()).hexdigest()[:24])
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.with_suffix(".new").write_bytes(pickle.dumps(function(item)))
        file.with_suffix(".new").replace(file)
    return pickle.loads(file.read_bytes())


def curves(runs: Iterable[Run]) -> list[Curve]:
    return in_parallel(curve, list(runs))


def group_of(name: str, seeds: int, **options: Any) -> list[Curve]:
    return curves(Run(name, seed, **options) for seed in range(seeds))


def median_regret(group: Sequence[Curve]) -> float:
    return float(np.median([each.regret for each in group]))


def how_many(flags: Sequence[bool] | np.ndarray) -> str:
    """A cell that counts the true ones, as in "3 of 5"."""
    return f"{np.count_nonzero(flags)} of {len(flags)}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, a row as soon as it is there."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
    print()


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value >= 1 or value == 0 else f"{value:.2g}" if value >= 1e-3 else f"{value:.1e}"
