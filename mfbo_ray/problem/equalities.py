"""Linear equalities among variables, such as the parts of a mixture summing to 1."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.variables import Array, Variable

#: Of the size of an equality's terms: the most that rounding between values and unit coordinates explains.
TOLERANCE = 1e-11
_NEWTON_STEPS, _HAIR = 40, 1e-9
_BITS = 46  # Values are multiples of a power of two so many bits below their bounds, so sums do not round.


class Equalities:
    """The equalities A v = b on the values v of the variables in `names`.

    Each of `forms` has the coefficients by name, and under "" a constant, which together sum to 0. The
    methods take rows of values (n, names), with a mask of those that may move.
    """

    def __init__(self, forms: Sequence[Mapping[str, float]], variables: Mapping[str, Variable]) -> None:
        self.names = [name for name in variables if any(form.get(name) for form in forms)]
        own: list[Any] = [variables[name] for name in self.names]
        self.low, self.high = np.array([(v.low, v.high) for v in own], dtype=float).T
        #: Which of the variables are continuous.
        self.real = np.array([v.size == np.inf for v in own])
        self._linear = np.array([not v.log for v in own])
        self.matrix = np.array([[form.get(name, 0) for name in self.names] for form in forms], dtype=float)
        self.totals = -np.array([form.get("", 0) for form in forms], dtype=float)
        largest = np.maximum(abs(self.low), abs(self.high))
        #: For each equality, the most that its terms can add up to.
        self.sizes = abs(self.matrix) @ largest
        self._widths = np.where(self.real, self.high - self.low, 1)
        fine = [largest[i] if not v.log else abs(v.low) for i, v in enumerate(own)]
        self._grid = 2.0 ** (np.ceil(np.log2(np.maximum(fine, 1e-290))) - _BITS)

    def implied_bounds(self) -> tuple[Array, Array]:
        """The bounds, narrowed to what each equality leaves within the bounds of its other variables."""
        low, high = self.low, self.high
        for row, total in [*zip(self.matrix, self.totals, strict=True)] * 2:
            least, most = np.minimum(row * low, row * high), np.maximum(row * low, row * high)
            left = total - np.array([most.sum() - most, least.sum() - least])
            ends = np.sort(np.divide(left, row, out=np.array([low, high]), where=row != 0), axis=0)
            low, high = ends.clip(low, high)
        return low, high

    def project(self, values: Array, movable: NDArray[np.bool_]) -> Array:
        """The nearest rows within the bounds that keep the equalities. A row that has none comes near.

        Distances count in each variable's range. It is Newton's method on the dual, with exact line searches.
        """
        matrix, totals = self.matrix * self._widths / self.sizes[:, None], self.totals / self.sizes
        # An optimizer may end a hair off a bound. Such a value goes onto it, and the others make up for that.
        solved = (abs(values / self._widths @ matrix.T - totals) < _HAIR).all(1, keepdims=True)
        for end in (self.low, self.high):
            held = solved & movable & self._linear & (abs(values - end) < _HAIR * self._widths)
            values, movable = np.where(held, end, values), movable & ~held
        free = values / self._widths
        low, high = (np.where(movable, end / self._widths, free) for end in (self.low, self.high))
        rows = np.arange(len(values))
        for _ in range(_NEWTON_STEPS):
            residual = free[rows].clip(low[rows], high[rows]) @ matrix.T - totals
            unmet = abs(residual).max(1) > TOLERANCE / 1000
            if not len(rows := rows[unmet]):
                break
            at, lower, upper = free[rows], low[rows], high[rows]
            curvature = (matrix * ((lower < at) & (at < upper))[:, None]) @ matrix.T + 1e-9 * np.eye(
                len(matrix)
            )
            direction = np.linalg.solve(curvature, residual[unmet, :, None])[..., 0]
            slope = direction @ matrix
            step = _line_search(at, slope, lower, upper, (residual[unmet] * direction).sum(1))
            free[rows] = at - step[:, None] * slope
            rows = rows[step > 0]
        moved, near = free * self._widths, TOLERANCE / 100 * (self.high - self.low)
        moved = np.where(
            moved < self.low + near, self.low, np.where(moved > self.high - near, self.high, moved)
        )
        return np.where(movable, moved, values)

    def polish(self, values: Array, movable: NDArray[np.bool_]) -> Array:
        """One row (names) that keeps the equalities but for rounding, made to keep them to the last digit."""
        if (abs(self.matrix @ values - self.totals) > 100 * TOLERANCE * self.sizes).any():
            return values
        inside = movable & (self.low < values) & (values < self.high)
        values = np.where(inside, np.rint(values / self._grid) * self._grid, values)
        pivots: list[int] = []
        for column in np.flatnonzero(inside)[np.argsort(-self._grid[inside], kind="stable")].tolist():
            if len(pivots) < len(self.matrix) and np.linalg.matrix_rank(
                self.matrix[:, [*pivots, column]]
            ) > len(pivots):
                pivots.append(column)
        if pivots:
            values[pivots] += np.linalg.lstsq(self.matrix[:, pivots], self.totals - self.matrix @ values)[0]
        return values.clip(self.low, self.high)


def _line_search(at: Array, slope: Array, low: Array, high: Array, start: Array) -> Array:
    """For each row, the step t at which the dual stops rising, or 0 if it never does.

    Its derivative falls from `start`, by slope² for each coordinate of `at` − t slope within its bounds.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.nan_to_num(np.stack([(at - low) / slope, (at - high) / slope]), posinf=0, neginf=0).clip(0)
    knots = np.hstack([ends.min(0), ends.max(0)])
    order = np.argsort(knots, axis=1, kind="stable")
    knots = np.take_along_axis(knots, order, 1)
    rates = np.take_along_axis(np.hstack([slope**2, -(slope**2)]), order, 1).cumsum(1)[:, :-1]
    falls = rates * np.diff(knots)
    after = start[:, None] - falls.cumsum(1)
    reached = (after <= TOLERANCE * start[:, None]) & (falls > 0)
    pick = np.arange(len(at)), reached.argmax(1)
    return np.where(reached.any(1), knots[pick] + (after + falls)[pick] / np.maximum(rates[pick], 1e-300), 0)
