"""Campaigns under uncertainty, each checked by Monte Carlo on the true function."""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.harness import in_parallel, print_table, uneven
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


def _wells(estimates: Mapping[tuple[str, int], Estimate]) -> None:
    evaluate, rows = two_wells().evaluate, []
    for label, function in [
        ("nominal optimum", lambda x: evaluate(x | {"drift": 0}, "high")),
        ("robust optimum", lambda x: _robust_value(x, 100_000)),
    ]:
        ends = [
            scipy.optimize.minimize(
                lambda z, f=function: f({"a": z[0], "b": z[1]}), start, method="Nelder-Mead"
            )
            for start in [(0.25, 0.3), (0.7, 0.65)]
        ]
        a, b = min(ends, key=lambda end: end.fun).x
        rows.append([label, "", f"{a:.3f}, {b:.3f}", "", f"{_robust_value({'a': a, 'b': b}):.4f}"])
    for (levels, seed), e in estimates.items():
        figure = f"{e.value:.4f} ({e.low:.4f} to {e.high:.4f})"
        rows.append([levels, seed, f"{e.x['a']:.3f}, {e.x['b']:.3f}", figure, f"{_robust_value(e.x):.4f}"])
    print_table(["Levels", "Seed", "a, b", "Estimate", "Monte Carlo"], rows)


def _beams(estimates: Mapping[tuple[str, int], Estimate]) -> None:
    problem, rows = cantilever(), []
    for (levels, seed), estimate in estimates.items():
        outputs = monte_carlo(problem, estimate.x)
        rows.append([levels, seed, f"{outputs['area']:.3f}"])
        for name, figure in estimate.constraints.items():
            value, low, high = (1000 * (1 - chance) for chance in (figure.value, figure.high, figure.low))
            true = 1000 * np.mean(outputs[name] > problem.constraints[name].max)
            rows[-1] += [f"{value:.2f} ({low:.2f} to {high:.2f})", f"{true:.2f}"]
    print_table(["Levels", "Seed", "Area", "Stress", "Monte Carlo", "Deflection", "Monte Carlo"], rows)


def uncertainty(seeds: int = 5) -> None:
    """Answers under uncertainty, with four workers. Failure probabilities are per thousand."""
    runs = [(levels, seed) for levels in _LEVELS for seed in range(seeds)]
    for name, table in [("two-wells", _wells), ("cantilever", _beams)]:
        table(dict(zip(runs, in_parallel(_estimate, [(name, *run) for run in runs]), strict=True)))
