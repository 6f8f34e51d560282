"""What stating a problem as it is gains: two meshes, stock sizes, matches, and long lists of candidates."""

import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import how_many, in_parallel, print_table, uneven
from mfbo_ray import Categorical, Fidelity, Match, Optimizer, Problem, Real, Result, load_problem
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings

_FILTER = Path(__file__).parent.parent / "examples/filter/filter.toml"
_BRACKET, _LIGHTEST = _FILTER.parent.parent / "bracket/bracket.toml", 0.5703
_LEVELS = [Fidelity("cheap", 0.1), Fidelity("target", 1)]


def _campaign(problem: Problem, budget: float, seed: int) -> Result:
    """On two workers. Proposals take no time, so that it repeats exactly."""
    return simulate(problem, Settings(budget=budget, workers=2, seed=seed), uneven(seed), None, timer=float)


def _bracket_excess(run: tuple[int, float, int]) -> float:
    meshes, budget, seed = run
    problem = load_problem(_BRACKET)
    best = _campaign(replace(problem, fidelities=problem.fidelities[-meshes:]), budget, seed).best
    return 100 * (best.value / _LIGHTEST - 1) if best and best.value else math.inf


def bracket(first: int = 20, seeds: int = 20) -> None:
    """How much heavier than the lightest the answer of examples/bracket is, in percent, on CalculiX."""

    def row(label: str, meshes: int, budget: float) -> list[Any]:
        runs = [(meshes, budget, seed) for seed in range(first, first + seeds)]
        excess = np.sort(in_parallel(_bracket_excess, runs))
        return [label, budget, *map(float, [np.median(excess), excess[3 * seeds // 4 - 1], excess[-1]])]

    print_table(
        ["Meshes", "Budget", "Median", "Three in four within", "Worst"],
        (row(*each) for each in [("both", 2, 8), ("fine only", 1, 8), ("both", 2, 14)]),
    )


def filter_errors(designs: list[dict[str, Any]]) -> np.ndarray:
    """Each filter's RMS error by the closed form of its step response, or infinity if it overshoots."""
    r1, r2, c1, c2 = np.array([list(x.values()) for x in designs]).T[..., None] * [
        [[1]],
        [[1]],
        [[1e-9]],
        [[1e-9]],
    ]
    t = np.linspace(0, 3e-3, 1501)
    a, b = r1 * r2 * c1 * c2, (r1 + r2) * c2
    p, q = ((sign * np.sqrt(b * b - 4 * a + 1e-30j) - b) / (2 * a) for sign in (1, -1))
    late = (t - 0.5e-6).clip(0)  # The pulse takes a microsecond to rise.
    response = 1 + ((q * np.exp(p * late) - p * np.exp(q * late)) / (p - q)).real
    s = 2000 * np.pi / np.sqrt(2) * t
    errors = np.sqrt(np.mean((response - 1 + np.exp(-s) * (np.cos(s) + np.sin(s))) ** 2, 1))
    return np.where(response.max(1) > 1.05, np.inf, errors)


def _filter_answer(run: tuple[bool, int]) -> dict[str, Any] | None:
    ordered, seed = run
    problem = load_problem(_FILTER)
    if not ordered:
        problem = replace(problem, variables={n: Categorical(v.values) for n, v in problem.variables.items()})
    best = _campaign(problem, 14, seed).best
    return best and best.x


def stock(seeds: int = 20) -> None:
    """The rank of the answer among all designs of examples/filter, on ngspice."""
    errors, rows = filter_errors(list(load_problem(_FILTER).space.designs())), []
    for label, ordered in (("`values`", True), ("`choices`", False)):
        answers = in_parallel(_filter_answer, [(ordered, seed) for seed in range(seeds)])
        ranks = [
            np.sum(errors < filter_errors([x])[0] * (1 - 1e-9)) + 1 if x else len(errors) for x in answers
        ]
        rows.append([label, float(np.median(ranks)), how_many(np.array(ranks) <= 10), max(ranks)])
    print_table(["Sizes as", "Median rank", "Among the ten best", "Worst rank"], rows)


def _oscillator(x: dict[str, float], cheap: bool, t: np.ndarray) -> np.ndarray:
    damping, frequency = x["damping"] * (1 + 0.15 * cheap), x["frequency"] * (1 - 0.03 * cheap)
    return (
        x["size"] * (1 + 0.08 * cheap) * np.exp(-6 * damping * t) * np.cos(6 * frequency * t) + 0.03 * cheap
    )


def _reaction(x: dict[str, float], cheap: bool, t: np.ndarray) -> np.ndarray:
    k1, k2 = x["k1"], x["k2"]
    curve = x["feed"] * k1 / (k2 - k1) * (np.exp(-10 * k1 * t) - np.exp(-10 * k2 * t)) + x["drift"] * t
    return 0.9 * curve + 0.05 * x["feed"] * np.sin(10 * t) if cheap else curve


#: Each model, its variables, and the values with which it makes the data.
_CURVES: dict[str, tuple[Any, dict[str, Real], list[float]]] = {
    "Damped oscillator": (
        _oscillator,
        {"size": Real(0.5, 2), "damping": Real(0.1, 1), "frequency": Real(1, 4)},
        [1.3, 0.35, 2.7],
    ),
    "Two reactions in series": (
        _reaction,
        {
            "k1": Real(0.5, 5, log=True),
            "k2": Real(0.05, 0.45, log=True),
            "feed": Real(0.5, 3),
            "drift": Real(-0.5, 0.5),
        },
        [1.7, 0.21, 1.9, 0.12],
    ),
}


def _fit(run: tuple[str, int, bool, int]) -> tuple[float, float]:
    """The RMS error at the end, and the processor's seconds for each trial."""
    name, points, matched, seed = run
    model, variables, truth = _CURVES[name]
    curve = partial(model, t=np.linspace(0, 1, points))
    data = curve(dict(zip(variables, truth, strict=True)), False)

    def evaluate(x: dict[str, float], fidelity: str) -> Any:
        own = curve(x, fidelity == "cheap")
        return own if matched else math.sqrt(np.mean((own - data) ** 2))

    start = time.process_time()
    problem = Problem(variables, _LEVELS, evaluate, objectives={"y": Match(data) if matched else "min"})
    result = _campaign(problem, 20, seed)
    assert result.best and result.best.value is not None
    return result.best.value, (time.process_time() - start) / len(result.trials)


def calibration(seeds: int = 6) -> None:
    """A match against the same RMS error stated as one number, at a budget of 20."""
    rows = []
    for name in _CURVES:
        for points in (10, 1000):
            plain, matched = (
                np.median(in_parallel(_fit, [(name, points, kind, seed) for seed in range(seeds)]), 0)
                for kind in (False, True)
            )
            rows.append([name, points, plain[0], matched[0], plain[0] / matched[0], matched[1]])
    print_table(["Model", "Points", "One number", "Match", "Ratio", "Seconds a trial"], rows)


def catalogue(rows: int = 100_000, columns: int = 20, budget: float = 40) -> None:
    """The time of a proposal among many candidates, refits included."""
    table = {
        f"f{axis}": column for axis, column in enumerate(np.random.default_rng(0).random((columns, rows)))
    }

    def bowl(x: dict[str, Any], fidelity: str) -> Any:
        return sum((x[name] - 0.3) ** 2 / (1 + axis) for axis, name in enumerate(table)) + 0.1 * x["f0"] * (
            fidelity == "cheap"
        )

    start, seconds = time.process_time(), []
    optimizer = Optimizer(Problem(list(table), _LEVELS, candidates=table), budget)  # type: ignore[arg-type]
    setup, start = time.process_time() - start, time.process_time()
    while trials := optimizer.ask():
        seconds += [time.process_time() - start] * (trials[0].origin != "design")
        optimizer.tell(trials[0].id, bowl(trials[0].x, trials[0].fidelity))
        start = time.process_time()
    best = optimizer.result().best
    assert best is not None
    rank = int(np.sum(bowl(table, "target") < bowl(best.x, "target") - 1e-12)) + 1
    figures = [setup, len(seconds), float(np.median(seconds)), float(np.mean(seconds)), max(seconds), rank]
    print_table(
        ["Setup, s", "Proposals", "Median, s", "Mean, s", "Longest, s", "Rank of the answer"], [figures]
    )


TABLES = [bracket, stock, calibration, catalogue]
