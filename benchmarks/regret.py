"""Tables of regret. Every figure is a median over seeds."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cases import CORRELATIONS, STANDARD, case
from benchmarks.harness import (
    Curve,
    group_of,
    how_many,
    in_parallel,
    median_regret,
    print_table,
)
from benchmarks.peer_runs import recorded
from benchmarks.plot import plot_convergence
from mfbo_ray import Optimizer, Strategy
from mfbo_ray.proposal import model_manager

TARGET_ONLY = {"surrogate": "gp"}


def _duration(group: Sequence[Curve]) -> float:
    return float(np.median([each.times[-1] for each in group]))


def standard(seeds: int = 20, plot: Path | None = None) -> None:
    """The five standard problems with one worker and eight, against the best peer and the target alone."""
    groups = {
        name: {
            "1 worker": group_of(name, seeds, enough=None),
            "8 workers": group_of(name, seeds, workers=8, enough=None),
            "target only, 1 worker": group_of(name, seeds, strategy=TARGET_ONLY, enough=None),
        }
        for name in STANDARD
    }
    peers = {name: min(map(np.median, recorded(name).values())) for name in STANDARD}
    rows: list[list[Any]] = []
    for name, group in groups.items():
        one, eight, alone = map(median_regret, group.values())
        faster = _duration(group["8 workers"]) / _duration(group["1 worker"])
        rows.append([name, peers[name], alone, one, eight, faster])
    print_table(["Problem", "Best peer", "Target only", "1 worker", "8 workers", "Time, 8 ÷ 1"], rows)

    useless = groups["hartmann6-useless"]
    pairs = {
        1: (useless["1 worker"], useless["target only, 1 worker"]),
        8: (useless["8 workers"], group_of("hartmann6-useless", seeds, workers=8, strategy=TARGET_ONLY)),
    }
    regrets = {workers: list(map(median_regret, pair)) for workers, pair in pairs.items()}
    print_table(
        ["Workers", "Useless cheap model", "Target only", "Ratio"],
        ([w, a, b, a / b] for w, (a, b) in regrets.items()),
    )
    if plot:
        plot_convergence(groups, peers, plot)


def fresh(seeds: int = 20) -> None:
    """A new draw from a GP prior for each seed, with cheap levels of several correlations."""
    alone = [median_regret(group_of("prior-0.0", seeds, workers=w, strategy=TARGET_ONLY)) for w in (1, 8)]
    rows = (
        [r, *(median_regret(group_of(f"prior-{r}", seeds, workers=w)) for w in (1, 8))] for r in CORRELATIONS
    )
    print_table(["Correlation", "1 worker", "8 workers"], [*rows, ["target only", *alone]])


def hardships(seeds: int = 20) -> None:
    """The draws of correlation 0.9 with a heavy tail, with penalties of 1e10, and with noise."""
    strategies = [{}, {"surrogate": {"name": "ar1", "warp": False}}, TARGET_ONLY]
    rows = (
        [hardship, *(median_regret(group_of(f"prior-0.9+{hardship}", seeds, strategy=s)) for s in strategies)]
        for hardship in ("tail", "penalty", "noise")
    )
    print_table(["Hardship", "`auto`", "Without the warp", "Target only"], rows)


def barrier(seeds: int = 20, problem: str = "hartmann6", scale: float = 5) -> None:
    """Simulated seconds for 32 workers to reach a regret, with and without synchronous batches."""
    groups = [
        group_of(problem, seeds, workers=32, scale=scale, settings={"synchronous": s}, enough=1e-3)
        for s in (False, True)
    ]

    def rows() -> Iterator[list[Any]]:
        for regret in (0.3, 0.1, 0.01, 0.001):
            free, batched = (float(np.median([each.time_to(regret) for each in group])) for group in groups)
            yield [regret, free, batched, batched / free]

    print_table(["Regret", "Asynchronous, s", "Synchronous, s", "Ratio"], rows())


def _regret_or_time(name: str, group: Sequence[Curve]) -> float | str:
    seconds = np.median([each.time_to(case(name, seed).floor) for seed, each in enumerate(group)])
    return f"floor, at {seconds:,.0f} s" if math.isfinite(seconds) else median_regret(group)


def strategies(seeds: int = 20, problem: str = "prior-0.9") -> None:
    """`ei`, `thompson` and `turbo`, with the budget multiplied as the farm grows."""
    choices = [
        {"acquisition": "ei"},
        {"acquisition": "thompson"},
        {"acquisition": "thompson", "search": "turbo"},
    ]

    def rows() -> Iterator[list[Any]]:
        for workers, scale in ((1, 1), (8, 1.5), (32, 4), (256, 24)):
            groups = [
                group_of(problem, seeds, workers=workers, scale=scale, strategy=choice) for choice in choices
            ]
            yield [workers, f"{scale:g}×", *(_regret_or_time(problem, group) for group in groups)]

    print_table(["Workers", "Budget", "`ei`", "`thompson`", "`thompson` with `turbo`"], rows())


def _bounded_run(job: tuple[int, int]) -> tuple[float, float, float]:
    seed, active = job
    known, rng = case("hartmann6", seed), np.random.default_rng(seed)
    # A restart would leave the best design unrefined until the end of a budget that never comes.
    problem = known.problem
    optimizer = Optimizer(problem, 1e6, seed=seed, strategy=Strategy(search="global"))
    for row, unit in enumerate(rng.random((3000, 6))):
        x, fidelity = problem.space.decode(unit), "low" if row % 5 else "high"
        optimizer.add(x, fidelity, known.truth(x, fidelity))
    regrets = []
    with patch.object(model_manager, "MAX_OBSERVATIONS", active):
        for _ in range(24):
            for trial in optimizer.ask(4):
                optimizer.tell(trial.id, known.truth(trial.x, trial.fidelity))
            regrets.append(known.regret(optimizer.result().best.x))  # type: ignore[union-attr]
    return regrets[3], regrets[11], regrets[23]


def bounded(seeds: int = 20) -> None:
    """The bounded model and the exact one on hartmann6, from 3,000 random results."""
    sizes = {"bounded": model_manager.MAX_OBSERVATIONS, "exact": 10**9}

    def row(name: str) -> list[Any]:
        regrets = np.array(in_parallel(_bounded_run, [(seed, sizes[name]) for seed in range(seeds)]))
        return [name, *map(float, np.median(regrets, axis=0)), how_many(regrets[:, -1] < 0.01)]

    print_table(["Model", "After 16 trials", "After 48", "After 96", "In the best well"], map(row, sizes))


TABLES = [standard, fresh, hardships, barrier, strategies, bounded]
