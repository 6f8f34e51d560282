"""Campaigns under uncertainty, each checked by Monte Carlo on the true function."""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.harness import how_many, in_parallel, print_table, uneven
from mfbo_problems.uncertain import cantilever, two_wells
from mfbo_ray import Estimate, Optimizer, Problem, Strategy
from mfbo_ray.problem.uncertainty import Tolerance

_PROBLEMS = {"two-wells": two_wells, "cantilever": cantilever}
_WORKERS = 4
_LEVELS = {"both": Strategy(), "target": Strategy(surrogate="gp")}


def monte_carlo(problem: Problem, design: Mapping[str, float], count: int = 4_000_000) -> Any:
    """The target's outputs at plain random draws of the uncertain inputs."""
    rng, x = np.random.default_rng(0), dict(design)
    for name, source in problem.uncertain.items():
        spread = source.deviation if isinstance(source, Tolerance) else source
        x[name] = x.get(name, 0) + spread.rvs(count, random_state=rng)
    assert problem.evaluate is not None
    return problem.evaluate(x, problem.target.name)


def _estimate(run: tuple[str, str, int]) -> Estimate:
    name, levels, seed = run
    problem = _PROBLEMS[name]()
    optimizer = Optimizer(problem, problem.budget, seed=seed, strategy=_LEVELS[levels])
    duration, now, running = uneven(seed), 0.0, []
    while True:
        for trial in optimizer.ask(_WORKERS - len(running)):
            heapq.heappush(running, (now + duration(trial), trial.id, trial))
        if not running:
            break
        now, number, trial = heapq.heappop(running)
        optimizer.tell(number, problem.evaluate(trial.x, trial.fidelity))
    estimate = optimizer.result().estimate
    assert estimate is not None
    return estimate


def _robust_value(design: Mapping[str, float], count: int = 4_000_000) -> float:
    values = monte_carlo(two_wells(), design, count)
    return float(values.mean() + values.std()) / 2


def _wells(groups: Mapping[str, list[Estimate]]) -> None:
    least = scipy.optimize.minimize(
        lambda z: _robust_value({"a": z[0], "b": z[1]}, 100_000), (0.7, 0.65), method="Nelder-Mead"
    )
    optimum, rows = _robust_value(dict(zip("ab", least.x, strict=True))), []
    for levels, estimates in groups.items():
        true = np.array([_robust_value(each.x) for each in estimates])
        excess = 100 * (true / optimum - 1)
        held = [each.low <= value <= each.high for each, value in zip(estimates, true, strict=True)]
        rows.append(
            [levels, f"{np.median(excess):.2f}", f"{excess.max():.2f}", how_many(excess < 1), how_many(held)]
        )
    print_table(["Fidelities", "Median excess, %", "Worst, %", "Within 1%", "Intervals that hold"], rows)


def _beams(groups: Mapping[str, list[Estimate]]) -> None:
    problem, rows = cantilever(), []
    for levels, estimates in groups.items():
        areas, failures, held = [], [], []
        for estimate in estimates:
            outputs = monte_carlo(problem, estimate.x)
            areas.append(outputs["area"])
            for name, figure in estimate.constraints.items():
                failures.append(np.mean(outputs[name] > problem.constraints[name].max))
                held.append(figure.low <= 1 - failures[-1] <= figure.high)
        rows.append(
            [levels, f"{np.median(areas):.3f}", f"{max(areas):.3f}", 1e3 * max(failures), how_many(held)]
        )
    print_table(["Fidelities", "Median area", "Worst", "Most failures in 1,000", "Intervals that hold"], rows)


def uncertainty(seeds: int = 10) -> None:
    """Answers under uncertainty, with four workers."""
    for name, table in [("two-wells", _wells), ("cantilever", _beams)]:
        table({key: in_parallel(_estimate, [(name, key, seed) for seed in range(seeds)]) for key in _LEVELS})
