"""The regression that predicts the core-seconds or seconds of a run from its design."""

import math

import numpy as np

from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array

_RIDGE = 0.1
_PRIOR_RUNS, _PRIOR_SCATTER = 2, 0.2  # The scatter of the logarithm, as if seen in so many runs.
_CAUTION = 1.65  # Standard deviations: one run in twenty takes more than the cautious forecast.


class CostRegressor:
    """Bayesian linear regression of the logarithm on each ordered axis, its square, and each category."""

    def __init__(self, space: Space) -> None:
        self._space = space
        size = len(self._features(np.zeros(space.dimension)))
        self._covariance = np.diag([1e4, *[1 / _RIDGE] * (size - 1)])
        self._weights = np.zeros(size)
        self._surprise = _PRIOR_RUNS * _PRIOR_SCATTER**2
        self._sum = self._squares = 0.0
        self.count = 0

    def add(self, unit: Array, amount: float) -> None:
        """Recursive least squares."""
        features, log = self._features(unit), math.log(max(amount, 1e-6))
        direction = self._covariance @ features
        variance, error = float(1 + features @ direction), float(log - features @ self._weights)
        self._weights += direction * error / variance
        self._covariance -= np.outer(direction, direction) / variance
        self._surprise += error**2 / variance
        self._sum, self._squares, self.count = self._sum + log, self._squares + log**2, self.count + 1

    def typical(self, unit: Array | None = None) -> float:
        """The median for the design, or for a design not yet chosen."""
        return math.exp(self._log(unit)[0])

    def cautious(self, unit: Array | None = None) -> float:
        mean, deviation = self._log(unit)
        return math.exp(mean + _CAUTION * deviation)

    def _log(self, unit: Array | None) -> tuple[float, float]:
        runs = self.count - 1 + _PRIOR_RUNS
        mean = self._sum / self.count
        spread = math.sqrt((self._squares - mean * self._sum + _PRIOR_RUNS * _PRIOR_SCATTER**2) / runs)
        if unit is None:
            return mean, spread
        features = self._features(unit)
        deviation = math.sqrt(self._surprise / runs * (1 + features @ self._covariance @ features))
        # Until the design explains something, it only adds uncertainty.
        return (float(features @ self._weights), deviation) if deviation < spread else (mean, spread)

    def _features(self, unit: Array) -> Array:
        centred = unit[self._space.ordered] - 0.5
        counts = self._space.categories
        chosen = [np.arange(n) == int(u * n) for u, n in zip(unit, counts, strict=True) if n]
        return np.concatenate([[1], centred, centred**2, *chosen])
