"""Regret in large campaigns: with thousands of cheap results, and on a fast farm against a slow one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.cases import case
from benchmarks.harness import group_of, in_parallel, print_table
from mfbo_ray import Optimizer

_AMOUNTS = 1000, 10_000, 100_000
_TARGET_RUNS = 12


def _after_cheap_results(job: tuple[str, int, int]) -> float:
    name, amount, seed = job
    known, rng = case(name, seed), np.random.default_rng(seed)
    problem = known.problem
    assert problem.evaluate is not None
    cheap, target = problem.fidelities
    # The cheap level costs too much to run again, so that only the given results can help.
    optimizer = Optimizer(
        replace(problem, fidelities=[replace(cheap, cost=1), target]), _TARGET_RUNS, seed=seed
    )
    for x in map(problem.space.decode, rng.random((amount, problem.space.dimension))):
        optimizer.add(x, cheap.name, problem.evaluate(x, cheap.name))
    while trials := optimizer.ask():
        optimizer.tell(trials[0].id, problem.evaluate(trials[0].x, trials[0].fidelity))
    best = optimizer.result().best
    assert best is not None
    return known.regret(best.x)


def cheap_results(problem: list[str] | None = None, seeds: int = 10) -> None:
    """Regret after twelve more runs, given ever more cheap results at random designs."""

    def rows() -> Iterator[list[Any]]:
        for name in problem or ["hartmann6", "rugged6", "prior-0.99-3+cheap-noise"]:
            jobs = [(name, amount, seed) for amount in _AMOUNTS for seed in range(seeds)]
            regrets = np.reshape(in_parallel(_after_cheap_results, jobs), (-1, seeds))
            yield [name, *map(float, np.median(regrets, axis=1))]

    print_table(["Problem", *(f"{amount:,}" for amount in _AMOUNTS)], rows())


def pace(problem: list[str] | None = None, seeds: int = 10, budget: float = 150, workers: int = 32) -> None:
    """Regret at equal cost, where a target run takes an hour and where it takes ten milliseconds."""

    def rows() -> Iterator[list[Any]]:
        for name in problem or ["hartmann6", "hartmann6-park", "wells"]:
            scale = budget / (case(name, 0).problem.budget or budget)
            row: list[Any] = [name]
            for seconds in (3600, 0.01):
                group = group_of(name, seeds, workers=workers, scale=scale, seconds=seconds)
                for share in (1 / 3, 1):
                    row.append(float(np.median([each.regret_at(share * budget) for each in group])))
                row.append(sum(each.regret <= 10 * case(name, s).floor for s, each in enumerate(group)))
            yield row

    columns = "a third of the budget", "all", "solved"
    print_table(["Problem", *(f"{farm}, {each}" for farm in ("Slow", "Fast") for each in columns)], rows())


TABLES = [cheap_results, pace]
