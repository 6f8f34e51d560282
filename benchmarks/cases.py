"""The problems that regret is measured on, each with its optimum."""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.optimize
from scipy.stats import qmc

from benchmarks.case import Case
from benchmarks.development import DEVELOPMENT, HELD_OUT, LARGE
from mfbo_ray import Fidelity, Problem, Real, load_problem
from mfbo_ray.problem.trial import read_outputs

#: Optimum and floor.
STANDARD = {
    "levy2": (0.0, 7.3e-3),
    "hartmann6": (-3.042458, 1.9e-5),
    "hartmann6-useless": (-3.042458, 1.9e-5),
    "currin": (13.798722, 2.6e-4),
    "borehole": (309.57559, 4.6e-3),
}
#: The same, for a real solver and two published problems whose cheap level misleads.
HARD = {"wing": (97_604.0, 9.76), "hartmann6-park": (-3.322368, 3.8e-5), "rastrigin5": (0.0, 1.6e-4)}
CORRELATIONS = (0.99, 0.9, 0.6, 0.0)


@cache
def case(name: str, seed: int) -> Case:
    """A named problem, or `prior-R` for a draw from a GP prior, or `prior-R-D` for one of D variables.

    Any may end in `+` and a hardship.
    """
    name, _, hardship = name.partition("+")
    if name in STANDARD | HARD:
        problem = load_problem(name)
        plain = Case(problem, *(STANDARD | HARD)[name], partial(_objective, problem))
    elif name in DEVELOPMENT | HELD_OUT | LARGE:
        plain = (DEVELOPMENT | HELD_OUT | LARGE)[name](seed)
    elif name == "paciorek":
        plain = _paciorek(seed)
    else:
        _, correlation, dimension, *_ = [*name.split("-"), 3 + seed % 3]
        plain = _prior_draw(float(correlation), int(dimension), seed)
    return _HARDSHIPS[hardship](plain, seed) if hardship else plain


def _objective(problem: Problem, x: dict[str, float], fidelity: str) -> float:
    assert problem.evaluate is not None
    return read_outputs(problem.evaluate(x, fidelity), problem.outputs)[problem.objective]


def _paciorek(seed: int) -> Case:
    """As in Mainini et al. 2022, with noise on both levels."""
    rng = np.random.default_rng([seed, 9])

    def truth(x: dict[str, float], fidelity: str) -> float:
        t = 1 / (x["x1"] * x["x2"])
        return math.sin(t) - 2.25 * math.cos(t) * (fidelity == "low")

    def evaluate(x: dict[str, float], fidelity: str) -> float:
        return truth(x, fidelity) + rng.normal(0, 0.075 if fidelity == "low" else 0.0125)

    variables, levels = {"x1": Real(0.3, 1), "x2": Real(0.3, 1)}, [Fidelity("low", 0.2), Fidelity("high", 1)]
    return Case(Problem(variables, levels, evaluate, noisy=True, budget=30), -1, 7e-5, truth)


def _prior_draw(correlation: float, dimension: int, seed: int) -> Case:
    """A new function for each seed: Matérn 5/2, with a budget of 4 runs a variable.

    The cheap level mixes the target with an independent draw, and has other units.
    """
    rng = np.random.default_rng([seed, 7])
    lengthscales = 0.3 * math.sqrt(dimension) * np.exp(0.4 * rng.standard_normal(dimension))
    waves = rng.standard_normal((2, 512, dimension))
    waves /= np.sqrt(rng.gamma(2.5, 1 / 2.5, (2, 512, 1))) * lengthscales
    phases, weights = rng.uniform(0, 2 * math.pi, (2, 512)), rng.standard_normal((2, 512)) / 16

    def draw(which: int, x: np.ndarray) -> np.ndarray:
        return np.cos(x @ waves[which].T + phases[which]) @ weights[which]

    def evaluate(x: dict[str, float], fidelity: str) -> float:
        unit = np.array(list(x.values()))
        if fidelity == "high":
            return float(draw(0, unit))
        return float(3 + 2 * (correlation * draw(0, unit) + math.sqrt(1 - correlation**2) * draw(1, unit)))

    def value_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
        return float(draw(0, x)), -(np.sin(waves[0] @ x + phases[0]) * weights[0]) @ waves[0]

    grid = qmc.Sobol(dimension, rng=rng).random(4096)
    values = draw(0, grid)
    starts = np.concatenate([grid[values.argsort()[:16]], grid[:32]])
    box = [(0, 1)] * dimension
    optimum = min(
        scipy.optimize.minimize(value_and_slope, start, jac=True, bounds=box).fun for start in starts
    )
    variables = {f"x{axis}": Real(0, 1) for axis in range(dimension)}
    problem = Problem(variables, [Fidelity("low", 0.1), Fidelity("high", 1)], evaluate, budget=4 * dimension)
    return Case(problem, optimum, 1e-4 * values.std(), evaluate)


def _altered(
    plain: Case, change: Callable[[float, dict[str, float], str], float], noisy: bool = False
) -> Case:
    """The optimizer sees changed values. Regret is still that of the plain function."""

    def evaluate(x: dict[str, float], fidelity: str) -> float:
        return change(plain.truth(x, fidelity), x, fidelity)

    return replace(plain, problem=replace(plain.problem, evaluate=evaluate, noisy=noisy))


def _heavy_tail(plain: Case, seed: int) -> Case:
    """The exponential of two deviations: the worst values are thousands of times the typical."""
    return _altered(
        plain, lambda y, x, fidelity: math.exp((1 if fidelity == "low" else 2) * y / (1e4 * plain.floor))
    )


def _penalty(plain: Case, seed: int) -> Case:
    """1e10 wherever the target is in its worst third."""
    space, rng = plain.problem.space, np.random.default_rng(0)
    edge = np.quantile(
        [plain.truth(space.decode(u), "high") for u in rng.random((300, space.dimension))], 2 / 3
    )
    return _altered(plain, lambda y, x, _: 1e10 if plain.truth(x, "high") > edge else y)


def _noise(plain: Case, seed: int) -> Case:
    """A tenth of the objective's deviation."""
    rng = np.random.default_rng([seed, zlib.crc32(b"noise")])
    return _altered(plain, lambda y, *_: y + 1e3 * plain.floor * rng.standard_normal(), noisy=True)


def _cheap_noise(plain: Case, seed: int) -> Case:
    """Twice the objective's deviation, at the cheap level alone: a Monte Carlo run with few samples."""
    rng = np.random.default_rng([seed, zlib.crc32(b"cheap noise")])
    return _altered(
        plain, lambda y, _, f: y + (f == "low") * 4e4 * plain.floor * rng.standard_normal(), noisy=True
    )


_HARDSHIPS = {"tail": _heavy_tail, "penalty": _penalty, "noise": _noise, "cheap-noise": _cheap_noise}
