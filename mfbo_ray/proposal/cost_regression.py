"""The regression that predicts the core-seconds or seconds of a run from its design."""

import math

import numpy as np

from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array

_RIDGE = 0.1
_PRIOR_RUNS, _PRIOR_SCATTER = 2, 0.2  # The scatter of the logarithm, as if seen in so many runs.
_CAUTION = 1.65  # Standard deviations: one run in twenty takes more than the cautious forecast.
_BLOCK = 1024  # So many runs with no forecast between them, as in a resume, are learned in one step.


class CostRegressor:
    """Bayesian linear regression of the logarithm on each ordered axis, its square, and each category."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._categories = [(axis, count) for axis, count in enumerate(space.categories) if count]
        size = len(self._features(np.zeros(space.dimension)))
        self._covariance = np.diag([1e4, *[1 / _RIDGE] * (size - 1)])
        self._weights = np.zeros(size)
        self._surprise = _PRIOR_RUNS * _PRIOR_SCATTER**2
        self._sum = self._squares = 0.0
        self.count = 0
        #: The designs and logarithms that the weights have yet to learn from.
        self._new: list[tuple[Array, float]] = []

    def add(self, unit: Array, amount: float) -> None:
        log = math.log(max(amount, 1e-6))
        self._sum, self._squares, self.count = self._sum + log, self._squares + log**2, self.count + 1
        self._new.append((unit, log))
        if len(self._new) == _BLOCK:
            self._learn_block()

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
        self._learn_each()
        features = self._features(unit)
        deviation = math.sqrt(self._surprise / runs * (1 + features @ self._covariance @ features))
        # Until the design explains something, it only adds uncertainty.
        return (float(features @ self._weights), deviation) if deviation < spread else (mean, spread)

    def _learn_each(self) -> None:
        """Recursive least squares."""
        new, self._new = self._new, []
        for unit, log in new:
            direction = self._covariance @ (features := self._features(unit))
            variance, error = float(1 + features @ direction), float(log - features @ self._weights)
            self._weights += direction * error / variance
            self._covariance -= np.outer(direction, direction) / variance
            self._surprise += error**2 / variance

    def _learn_block(self) -> None:
        """What `_learn_each` comes to, by the normal equations."""
        (units, logs), self._new = map(np.array, zip(*self._new, strict=True)), []
        features = self._features(units)
        errors = logs - features @ self._weights
        self._covariance = np.linalg.inv(np.linalg.inv(self._covariance) + features.T @ features)
        step = self._covariance @ (pull := features.T @ errors)
        self._weights += step
        self._surprise += max(float(errors @ errors - pull @ step), 0)

    def _features(self, units: Array) -> Array:
        """The features (·) of a design (d), or (n, ·) of designs (n, d)."""
        centred = units[..., self._space.ordered] - 0.5
        chosen = [np.arange(n) == (units[..., axis, None] * n).astype(int) for axis, n in self._categories]
        return np.concatenate([np.ones((*units.shape[:-1], 1)), centred, centred**2, *chosen], axis=-1)
