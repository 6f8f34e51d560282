"""Wild values: the poles and the nonsense that solvers give far from any useful design.

A Gaussian process that must pass through such values is wrong everywhere. So a result is fitted the more
roughly, the further it is from mattering:

- A limited output gets an error that grows with its violation, since only its side of the limit matters.
- An infeasible run's objective is clipped to Tukey's fences around the objectives of the more nearly feasible
  half of the runs, and gets an error as large as the cut.
- Any value far beyond the range of well-spread runs is compressed, unless it is a good objective.

No run is left out, and each level is measured by itself. With uncertain inputs only the last rule applies,
since a run that breaks a limit may be of a good design, and counts towards that design's statistics.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.variables import Array

_LEAST = 4  # Results that it takes to measure a range.
# A limited output's error is this share of its violation beyond _EXACT. All are in normal scores.
_ROUGHNESS, _EXACT = 0.3, 0.7
_FENCE, _FAR = 1.5, 30  # In interquartile ranges.
_FIRST, _APART = 64, 0.25  # Of so many first runs, the well-spread ones are this far apart on some axis.


def moderated(problem: Problem, points: Array, losses: Array) -> tuple[Array, Array]:
    """The `losses` (runs, outputs) at `points` with the wild ones moderated, and an error to add to each.

    Objectives are negated so that lower is better, and a missing value is NaN.
    """
    values, errors = losses.copy(), np.zeros(losses.shape)
    bounds = np.array([_bounds(problem, name) for name in problem.outputs])
    scales = points[:, -1].clip(0, 0 if problem.range else None)
    for scale in np.unique(scales):
        rows = np.flatnonzero((scales == scale) & ~np.isnan(losses).all(1))
        if len(rows) < _LEAST:
            continue
        own, spread = losses[rows], _well_spread(points[rows[:_FIRST], :-1])
        violation = _violation(own, bounds) if problem.constraints else np.zeros(len(rows))
        for output, column in enumerate(own.T):
            given, objective = ~np.isnan(column), output < len(problem.objectives)
            if given.sum() < _LEAST:
                continue
            sample = column[spread[given[spread]]]
            kept = [end for end in bounds[output] if np.isfinite(end)] + [-np.inf] * objective
            column = _compressed(column[given], sample, kept)
            if problem.uncertain:
                error = np.zeros(len(column))
            elif objective:
                column, error = _clipped(column, violation[given])
            else:
                error = _rough(column, bounds[output])
            values[rows[given], output], errors[rows[given], output] = column, error
    return values, errors


def has_low_tail(values: Array) -> bool:
    """Whether the values reach much further below their median than above it."""
    low, middle, high = np.quantile(values, [0, 0.5, 1]) if len(values) >= _LEAST else (0, 0, 0)
    return bool(middle - low > 2 * (high - middle))


def _bounds(problem: Problem, name: str) -> list[float]:
    limit = problem.constraints.get(name)
    return sorted(problem.sign(name) * end for end in limit.bounds) if limit else [-np.inf, np.inf]


def _well_spread(units: Array) -> NDArray[np.intp]:
    """Rows that are far apart. Runs that gather near an optimum would make any other value look wild."""
    near = np.abs(units[:, None] - units).max(2, initial=0) < _APART
    return np.flatnonzero(~np.tril(near, -1).any(1))


def _violation(losses: Array, bounds: Array) -> Array:
    """Each run's total violation, in which each output's counts in units of its early median."""
    excess = np.nan_to_num(np.abs(losses - losses.clip(*bounds.T)))
    typical = [np.median(column[column > 0]) if column.any() else 1 for column in excess[:_FIRST].T]
    return (excess / typical).sum(1)


def _fences(sample: Array, reach: float) -> tuple[float, float]:
    ordered, quarter = np.sort(sample), len(sample) // 4
    low, high = ordered[quarter], ordered[-1 - quarter]
    return (low - reach * (high - low), high + reach * (high - low)) if high > low else (-np.inf, np.inf)


def _compressed(values: Array, sample: Array, kept: list[float]) -> Array:
    """The values, on a logarithmic scale beyond the `sample`'s far fences. Those lie beyond all of `kept`."""
    if len(sample) <= _LEAST:
        return values
    low, high = _fences(sample, _FAR)
    unit, inside = (high - low) / 2, values.clip(min(low, *kept), max(high, *kept))
    if (inside == values).all():
        return values
    return inside + np.sign(values - inside) * unit * np.log1p(np.abs(values - inside) / unit)


def _clipped(losses: Array, violation: Array) -> tuple[Array, Array]:
    """An objective's values, with those of infeasible runs clipped, and their errors."""
    if not violation.any():
        return losses, np.zeros(len(losses))
    low, high = _fences(losses[violation <= np.quantile(violation, 0.5, method="higher")], _FENCE)
    low = min(low, losses[violation == 0].min(initial=np.inf) - (high - low) / 3)
    clipped = np.where(violation > 0, losses.clip(low, high), losses)
    return clipped, np.minimum(np.abs(losses - clipped), high - low)


def _rough(values: Array, bounds: Array) -> Array:
    """A limited output's errors. In normal scores, they do not depend on how many decades it spans."""
    ordered = np.sort(values)
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    own, limit = (np.interp(each, ordered, scores) for each in (values, values.clip(*bounds)))
    beyond = own - own.clip(limit - _EXACT, limit + _EXACT)
    return np.abs(values - np.interp(own - _ROUGHNESS * beyond, scores, ordered))
