"""Problems with the faults of real solvers: a development set, and a held-out one that sets no threshold.

Each development family draws a new problem for each seed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.optimize
from scipy.stats import qmc

from benchmarks.case import Case, Draw
from mfbo_ray import Fidelity, Limit, Problem, Real

#: From unit coordinates to the objective, or to the objective and the limited outputs.
Formula = Callable[[np.ndarray], float | Sequence[float]]


def _case(
    dimension: int,
    budget: float,
    levels: Sequence[tuple[float, Formula]],
    limits: Sequence[Limit] = (),
    optimum: float | None = None,
    scale: float | None = None,
) -> Case:
    """`levels` pairs costs with formulas. `scale` stands in for the objective's deviation in the floor."""
    names = ["value", *(f"c{number}" for number in range(len(limits)))]
    formulas = {f"level{n}": formula for n, (_, formula) in enumerate(levels)}

    def evaluate(x: Mapping[str, float], fidelity: str) -> dict[str, float]:
        return dict(
            zip(names, np.atleast_1d(formulas[fidelity](np.array(list(x.values())))).tolist(), strict=True)
        )

    def target(unit: np.ndarray) -> np.ndarray:
        return np.atleast_1d(levels[-1][1](unit))

    grid = qmc.Sobol(dimension, rng=0).random(1024)
    table = np.array(list(map(target, grid)))
    if optimum is None:
        optimum = _optimum(target, grid, table, limits)
    problem = Problem(
        {f"x{axis}": Real(0, 1) for axis in range(dimension)},
        [Fidelity(name, cost) for name, (cost, _) in zip(formulas, levels, strict=True)],
        evaluate,
        constraints=dict(zip(names[1:], limits, strict=True)),
        budget=budget,
    )
    return Case(problem, optimum, 1e-4 * (scale or table[:, 0].std()), lambda x, f: evaluate(x, f)["value"])


def _optimum(
    target: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, table: np.ndarray, limits: Sequence[Limit]
) -> float:
    """By SLSQP from the grid's 24 best points that nearly keep the limits."""
    low, high = np.reshape([limit.bounds for limit in limits], (-1, 2)).T.clip(-1e9, 1e9)

    def slack(outputs: np.ndarray) -> np.ndarray:
        return np.concatenate([outputs[1:] - low, high - outputs[1:], [1]])

    excess = np.array([-slack(row).min() for row in table]).clip(0)
    near = np.flatnonzero(excess <= np.quantile(excess, 0.2))
    keep = {"type": "ineq", "fun": lambda unit: slack(target(unit)).clip(max=1e3)}
    ends = (
        target(
            scipy.optimize.minimize(
                lambda u: target(u)[0],
                start,
                method="SLSQP",
                bounds=[(0, 1)] * len(start),
                constraints=keep,
                tol=1e-10,
            ).x
        )
        for start in grid[near[table[near, 0].argsort()[:24]]]
    )
    return min(float(end[0]) for end in ends if slack(end).min() > -1e-7)


def _draws(dimension: int, seed: int, count: int, length: float = 0.3) -> list[Draw]:
    rng = np.random.default_rng([seed, 11])
    return [Draw(dimension, rng, length) for _ in range(count)]


def _limited(seed: int, outputs: Callable[[float, float], Sequence[float]], limit: Limit) -> Case:
    """Four variables. The limited output is made of a draw that is 0 at its median."""
    f, g, error_f, error_g = _draws(4, seed, 4)
    sample = g(qmc.Sobol(4, rng=0).random(256))
    middle, spread = np.median(sample), sample.std()

    def level(error: float) -> Formula:
        return lambda u: outputs(f(u) + error * error_f(u), (g(u) + error * error_g(u) - middle) / spread)

    return _case(4, 24, [(0.1, level(0.15)), (1, level(0))], [limit], scale=1)


def _wells(seed: int) -> Case:
    """Five wells of nearly one depth, which the cheap level puts in the opposite order."""
    rng = np.random.default_rng([seed, 12])
    centres = 0.1 + 0.8 * qmc.Sobol(4, rng=rng).random(8)[:5]

    def level(depths: np.ndarray) -> Formula:
        return lambda u: -np.linalg.norm(depths * np.exp(-12 * ((u - centres) ** 2).sum(1)), 4)

    return _case(4, 40, [(0.1, level(np.linspace(1.2, 0.8, 5))), (1, level(np.linspace(0.85, 1, 5)))])


def _valley(seed: int) -> Case:
    """Rosenbrock's curved valley, moved a little at the cheap level."""
    shift = np.random.default_rng([seed, 13]).normal(0, 0.02, 3)

    def level(offset: np.ndarray | float) -> Formula:
        return lambda u: scipy.optimize.rosen(4 * (u + offset) - 2)

    return _case(3, 25, [(0.1, level(shift)), (1, level(0))], optimum=0, scale=100)


def _shifted(seed: int) -> Case:
    (f,) = _draws(4, seed, 1, 0.2)
    return _case(4, 20, [(0.1, lambda u: f(u + 0.05)), (1, f)])


def _local(seed: int) -> Case:
    """The cheap level is right on one half of the space, and unrelated on the other."""
    f, other = _draws(4, seed, 2)
    return _case(
        4, 20, [(0.1, lambda u: f(u) + (other(u) - f(u)) / (1 + math.exp(-12 * (u[0] - 0.5)))), (1, f)]
    )


def _sources(seed: int) -> Case:
    f, first, second = _draws(4, seed, 3, 0.2)
    return _case(
        4, 20, [(0.03, lambda u: f(u) + 0.6 * first(u)), (0.1, lambda u: 2 * f(u) + 0.5 * second(u)), (1, f)]
    )


def _priced(seed: int, cost: float) -> Case:
    """A rugged function, whose cheap level has a smooth error."""
    (f,), (_, error) = _draws(4, seed, 1, 0.12), _draws(4, seed, 2, 0.5)
    return _case(4, 20, [(cost, lambda u: f(u) + 0.3 * error(u)), (1, f)])


def _rugged(seed: int) -> Case:
    """Six variables, and more hills than a thousand results can show. The cheap level's error is small."""
    (f,), (_, error) = _draws(6, seed, 1, 0.12), _draws(6, seed, 2, 0.5)
    case = _case(6, 20, [(0.001, lambda u: f(u) + 0.1 * error(u)), (1, f)])
    grid = qmc.Sobol(6, rng=0).random(2**17)
    values = np.concatenate([f(block) for block in np.split(grid, 32)])
    return replace(case, optimum=_optimum(lambda u: np.atleast_1d(f(u)), grid, values[:, None], ()))


#: For campaigns with thousands of results.
LARGE = {"rugged6": _rugged}
DEVELOPMENT: dict[str, Callable[[int], Case]] = {
    "narrow": lambda seed: _limited(seed, lambda f, g: (f, g), Limit(min=-0.02, max=0.02)),
    "pole": lambda seed: _limited(seed, lambda f, g: (f + 1 / (0.6 - g), g), Limit(max=0)),
    "decades": lambda seed: _limited(seed, lambda f, g: (f, math.exp(-3 * g)), Limit(min=20)),
    "wells": _wells,
    "valley": _valley,
    "shifted": _shifted,
    "local": _local,
    "sources": _sources,
    "ratio-2": lambda seed: _priced(seed, 0.5),
    "ratio-1000": lambda seed: _priced(seed, 0.001),
}


def _published(
    formula: Formula, bounds: Sequence[tuple[float, float]], budget: float, optimum: float, limits: int = 0
) -> Callable[[int], Case]:
    """A published function with outputs up to 0. The cheap level moves its inputs by 2% of their ranges."""
    low, high = np.array(bounds).T

    def build(seed: int) -> Case:
        shift = 0.02 * np.random.default_rng([seed, 14]).choice([-1, 1], len(bounds))
        levels = [
            (0.1, lambda u: formula(low + (high - low) * (0.02 + 0.96 * u + shift))),
            (1, lambda u: formula(low + (high - low) * u)),
        ]
        return _case(
            len(bounds), budget, levels, [Limit(max=0)] * limits, optimum, optimum if limits else None
        )

    return build


def _spring(x: np.ndarray) -> list[float]:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    sag, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return [(turns + 2) * coil * wire**2, 1 - sag, shear - 1, 1 - surge]


def _welded_beam(x: np.ndarray) -> list[float]:
    weld, length, height, width = x
    radius = math.hypot(length, weld + height) / 2
    direct = 6000 / (math.sqrt(2) * weld * length)
    polar = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    twist = 6000 * (14 + length / 2) * radius / polar
    shear = math.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * math.sqrt(30 / 48))
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return [cost, shear - 13600, 504000 / (width * height**2) - 30000, weld - width, 6000 - buckling]


def _shekel(x: np.ndarray) -> float:
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7] * 2])
    return -float((1 / (((x - centres) ** 2).sum(1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4]))).sum())


def _michalewicz(x: np.ndarray) -> float:
    return -float(np.sin(x) @ np.sin(np.arange(1, len(x) + 1) * x**2 / math.pi) ** 20)


HELD_OUT = {
    "spring": _published(_spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 30, 0.0126652, 3),
    "welded-beam": _published(_welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 30, 1.724852, 4),
    "shekel5": _published(_shekel, [(0, 10)] * 4, 40, -10.1532),
    "michalewicz5": _published(_michalewicz, [(0, math.pi)] * 5, 40, -4.687658),
    "styblinski-tang4": _published(
        lambda x: (x**4 - 16 * x**2 + 5 * x).sum() / 2, [(-5, 5)] * 4, 30, -156.66466
    ),
}
