"""A problem with its optimum, and random functions to make problems of."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfbo_ray import Problem


@dataclass(frozen=True)
class Case:
    """Regrets below `floor`, 1e-4 of the objective's deviation, count as that. `truth` is free of noise."""

    problem: Problem
    optimum: float
    floor: float
    truth: Callable[[dict[str, float], str], float]

    def regret(self, x: dict[str, float]) -> float:
        sign = self.problem.sign(self.problem.objective)
        return max(sign * (self.truth(x, self.problem.target.name) - self.optimum), self.floor)


class Draw:
    """A function of unit variance from a Matérn 5/2 GP, with lengthscales of about `length` √d."""

    def __init__(self, dimension: int, rng: np.random.Generator, length: float) -> None:
        lengthscales = length * math.sqrt(dimension) * np.exp(0.3 * rng.standard_normal(dimension))
        self._waves = (
            rng.standard_normal((512, dimension)) / np.sqrt(rng.gamma(2.5, 0.4, (512, 1))) / lengthscales
        )
        self._phases, self._weights = rng.uniform(0, 2 * math.pi, 512), rng.standard_normal(512) / 16

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.cos(x @ self._waves.T + self._phases) @ self._weights
