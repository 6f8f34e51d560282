"""Test functions with cheap versions, as the literature defines them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfbo_ray import Fidelity, Problem, Real

Formula = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class _Formulas:
    """A simulator made of one formula for each fidelity, each of the variables in their order."""

    names: tuple[str, ...]
    levels: Mapping[str, Formula]

    def __call__(self, x: Mapping[str, float], fidelity: str) -> float:
        return float(self.levels[fidelity](np.array([x[name] for name in self.names], dtype=float)))


def _problem(
    name: str,
    description: str,
    bounds: Mapping[str, tuple[float, float]],
    formulas: list[Formula],
    budget: float,
    direction: str = "min",
    cheap: float = 0.1,
) -> Problem:
    costs = {"low": cheap, "high": 1.0} if len(formulas) == 2 else {"low": 0.01, "medium": 0.1, "high": 1.0}
    return Problem(
        variables={variable: Real(*pair) for variable, pair in bounds.items()},
        fidelities=[Fidelity(level, cost) for level, cost in costs.items()],
        evaluate=_Formulas(tuple(bounds), dict(zip(costs, formulas, strict=True))),
        objectives={"value": direction},
        name=name,
        description=description,
        budget=budget,
    )


def _cube(dimension: int, low: float = 0, high: float = 1) -> dict[str, tuple[float, float]]:
    return {f"x{axis + 1}": (low, high) for axis in range(dimension)}


def _forrester(x: np.ndarray) -> float:
    return (6 * x[0] - 2) ** 2 * math.sin(12 * x[0] - 4)


def _forrester_low(x: np.ndarray) -> float:
    return 0.5 * _forrester(x) + 10 * (x[0] - 0.5) - 5


forrester = _problem(
    "forrester", "Forrester's curve; the cheap level misleads", _cube(1), [_forrester_low, _forrester], 10
)


def _wave(x: np.ndarray) -> float:
    return math.sin(8 * math.pi * x[0])


def _wave_squared(x: np.ndarray) -> float:
    return (x[0] - math.sqrt(2)) * _wave(x) ** 2


perdikaris = _problem(
    "perdikaris", "The target is the square of the cheap wave, tapered", _cube(1), [_wave, _wave_squared], 15
)


def _levy(x: np.ndarray) -> float:
    a, b = x
    return (
        math.sin(3 * math.pi * a) ** 2
        + (a - 1) ** 2 * (1 + math.sin(3 * math.pi * b) ** 2)
        + (b - 1) ** 2 * (1 + math.sin(2 * math.pi * b) ** 2)
    )


def _levy_low(x: np.ndarray) -> float:
    high = _levy(x)
    return math.exp(0.1 * math.sqrt(high)) + 0.1 * math.sqrt(1 + high**2)


levy2 = _problem(
    "levy2",
    "Levy's rippled bowl; the cheap level is nonlinear in it",
    _cube(2, -10, 10),
    [_levy_low, _levy],
    20,
)


@dataclass(frozen=True)
class _Wells:
    """−(offset + Σ depth_i exp(−Σ_j widths_ij (x_j − centres_ij)²)) / scale: Hartmann's family."""

    depths: tuple[float, ...]
    widths: tuple[tuple[float, ...], ...]
    centres: tuple[tuple[int, ...], ...]
    offset: float = 0
    scale: float = 1
    decay: Callable[[np.ndarray], np.ndarray] = np.exp

    def __call__(self, x: np.ndarray) -> float:
        exponents = (np.array(self.widths) * (x - 1e-4 * np.array(self.centres)) ** 2).sum(1)
        return -(self.offset + np.array(self.depths) @ self.decay(-exponents)) / self.scale


_WIDTHS_6 = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
_CENTRES_6 = (
    (1312, 1696, 5569, 124, 8283, 5886),
    (2329, 4135, 8307, 3736, 1004, 9991),
    (2348, 1451, 3522, 2883, 3047, 6650),
    (4047, 8828, 8732, 5743, 1091, 381),
)
_hartmann6_low, _hartmann6 = (
    _Wells((1, 1.2, 3, last), _WIDTHS_6, _CENTRES_6, 2.58, 1.94) for last in (0, 3.2)
)

hartmann6 = _problem(
    "hartmann6",
    "Hartmann's four wells; the cheap level lacks one",
    _cube(6),
    [_hartmann6_low, _hartmann6],
    30,
)


def _nearly_exp(z: np.ndarray) -> np.ndarray:
    return math.exp(-4) * ((13 + z) / 9) ** 9


hartmann6_park = _problem(
    "hartmann6-park",
    "Hartmann's four wells; the cheap level favours the second best",
    _cube(6),
    [
        _Wells((0.5, 0.5, 2, 4), _WIDTHS_6, _CENTRES_6, decay=_nearly_exp),
        _Wells((1, 1.2, 3, 3.2), _WIDTHS_6, _CENTRES_6),
    ],
    49,
)


def _rastrigin(x: np.ndarray, error: float = 0) -> float:
    z = x - 0.1
    z[-2:] = np.array([[math.cos(0.2), -math.sin(0.2)], [math.sin(0.2), math.cos(0.2)]]) @ z[-2:]
    return (z**2 + 1 - np.cos(10 * math.pi * z) + error * np.cos(math.pi / 2 * (10 * z + 0.5)) ** 2).sum()


rastrigin5 = _problem(
    "rastrigin5",
    "Rastrigin's many wells of nearly one depth; the cheap level ripples",
    _cube(5, -0.1, 0.2),
    [partial(_rastrigin, error=0.5), _rastrigin],
    48.6,
    cheap=1 / 16,
)


def _rosenbrock(x: np.ndarray) -> float:
    z = 10 * x - 5
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2).sum() / 4e5


hartmann6_useless = _problem(
    "hartmann6-useless", "hartmann6 with an unrelated cheap level", _cube(6), [_rosenbrock, _hartmann6], 30
)

_WIDTHS_3 = ((3, 10, 30), (0.1, 10, 35), (3, 10, 30), (0.1, 10, 35))
_CENTRES_3 = ((3689, 1170, 2673), (4699, 4387, 7470), (1091, 8732, 5547), (381, 5743, 8828))

hartmann3 = _problem(
    "hartmann3",
    "Hartmann's wells on three levels, whose depths differ",
    _cube(3),
    [
        _Wells((1 + 0.01 * k, 1.2 - 0.01 * k, 3 - 0.1 * k, 3.2 + 0.1 * k), _WIDTHS_3, _CENTRES_3)
        for k in (2, 1, 0)
    ],
    10,
)


def _currin(x: np.ndarray) -> float:
    a, b = x
    decay = 1 - math.exp(-0.5 / b) if b > 1e-300 else 1
    return decay * (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)


def _currin_low(x: np.ndarray) -> float:
    corners = [np.array([x[0] + a, max(0, x[1] + b)]) for a in (-0.05, 0.05) for b in (-0.05, 0.05)]
    return sum(map(_currin, corners)) / 4


currin = _problem(
    "currin", "Currin's exponential; the cheap level is blurred", _cube(2), [_currin_low, _currin], 10, "max"
)


@dataclass(frozen=True)
class _Borehole:
    factor: float
    constant: float

    def __call__(self, x: np.ndarray) -> float:
        rw, r, tu, hu, tl, hl, length, kw = x
        log = math.log(r / rw)
        return (
            self.factor
            * tu
            * (hu - hl)
            / (log * (self.constant + 2 * length * tu / (log * rw**2 * kw) + tu / tl))
        )


borehole = _problem(
    "borehole",
    "Water flow through a borehole, in m³ a year",
    {
        "rw": (0.05, 0.15),
        "r": (100, 50_000),
        "Tu": (63_070, 115_600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12_045),
    },
    [_Borehole(5, 1.5), _Borehole(2 * math.pi, 1)],
    12,
    "max",
)
