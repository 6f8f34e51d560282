"""The gradients that trials report: as arrays, and checked against the values.

Between two neighbouring results, the trapezoid rule on their gradients predicts how much the value rises.
It misses often, since the function may be rough or the results far apart. So a miss proves nothing, and a
gradient counts as contradicted only if too many pairs miss *in the same way* for chance:

- One factor on the whole gradient, or on one variable's derivative, would put them right. That is a wrong
  sign or a wrong unit.
- The gradients at both ends agree, so the function is straight there, and yet the value does something else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import bdtrc

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.penalties import losses_of, penalty_cells
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array, Categorical

_RESULTS = 64  # Of a level's first results, and of its last: those that are checked.
_LEAST, _NAMED = 5, 3  # The fewest pairs in a test, and the most variables in a message.
_ALARM = 1e-6  # The p-value of an alarm. It is small, since every new result is another try.
_NEAR = 0.3  # Two numbers roughly agree if they differ by less than this share.
_SHARES = np.array([_NEAR, 0.1, 0.02])
_MILD = (0.02, 5)
# A miss below this share of the spread of the first few values may come from the solver's tolerance.
_NOISE, _FIRST = 1e-3, 12


@dataclass(frozen=True)
class Contradiction:
    """The finding that one level's gradients of one output do not fit its values, and a sentence on it."""

    output: str
    level: int
    message: str = field(compare=False)


def unit_gradients(problem: Problem, trials: Sequence[Trial]) -> Array:
    """The derivatives (trials, outputs, axes) by the unit coordinates, or NaN where a trial gave none.

    Objectives are negated where needed, so that lower is better.
    """
    space = problem.space
    gradients = np.full((len(trials), len(problem.outputs), space.dimension), np.nan)
    for row, trial in enumerate(trials):
        for output, name in enumerate(problem.outputs):
            if given := trial.gradient.get(name):
                gradients[row, output] = [
                    problem.sign(name) * given[key] * variable.slope(trial.x[key])
                    if key in given and not isinstance(variable, Categorical)
                    else np.nan
                    for key, variable in space.free.items()
                ]
    return gradients


def contradictions(problem: Problem, trials: Sequence[Trial]) -> list[str]:
    """A sentence for each output and fidelity whose gradients contradict its values, with the likely fix."""
    done = [trial for trial in trials if trial.status == "done"]
    if not any(trial.gradient for trial in done):
        return []
    points = np.array([np.append(problem.space.encode(t.x), problem.level(t.fidelity)) for t in done])
    losses = losses_of(problem, done)
    losses[penalty_cells(problem, points[:, -1], losses).any(1)] = np.nan
    errors = np.array([[trial.stderr.get(name, 0.0) for name in problem.outputs] for trial in done])
    found = find_contradictions(problem, points, losses, errors, unit_gradients(problem, done))
    return [each.message for each in found]


def find_contradictions(
    problem: Problem, points: Array, losses: Array, errors: Array, gradients: Array
) -> list[Contradiction]:
    """`contradictions` for `losses` (results, outputs), their standard errors and their `unit_gradients`."""
    found, names = [], list(problem.space.free)
    for output, name in enumerate(problem.outputs):
        given = np.isfinite(gradients[:, output]) & np.isfinite(losses[:, output, None])
        for level in np.unique(points[given.any(1), -1].clip(-1)).astype(int).tolist():
            if level < 0:  # These settings of a range came with the user's data, and differ among themselves.
                continue
            fidelity, own = problem.fidelities[level], given & (points[:, -1:] == level)
            axes = 2 * own.sum(0) > own.sum(0).max()
            rows = np.flatnonzero(own[:, axes].all(1))
            if len(rows) <= _LEAST:
                continue
            rows = np.union1d(rows[:_RESULTS], rows[-_RESULTS:])
            units = points[rows, :-1] * ~np.isin(names, fidelity.ignores)
            slopes = np.where(axes, gradients[rows, output], np.nan)
            pairs = _Pairs.of(
                units, losses[rows, output], errors[rows, output], slopes, problem.space.ordered
            )
            if fault := _fault(pairs, names, problem.noisy):
                where = f" at the fidelity {label(fidelity.name)!r}" * (len(problem.fidelities) > 1)
                message = (
                    f"The gradient of {name!r}{where} contradicts its values, so the model leaves it out."
                )
                found.append(Contradiction(name, level, f"{message} {fault}"))
    return found


@dataclass(frozen=True)
class _Pairs:
    """Pairs of neighbouring results, the closest first. Each field has a row for each pair."""

    #: (pairs, axes): each derivative's part of the rise by the trapezoid rule, or 0 if it is not given.
    terms: Array
    #: How much more the value rises than those parts add up to.
    misses: Array
    #: The change in each variable without a derivative, and in its square.
    others: Array
    #: Whether the miss is more than noise, and whether it is also more than the two gradients' difference.
    real: NDArray[np.bool_]
    wide: NDArray[np.bool_]
    #: Whether the gradients at both ends agree.
    straight: NDArray[np.bool_]

    @classmethod
    def of(
        cls, units: Array, values: Array, errors: Array, gradients: Array, ordered: NDArray[np.bool_]
    ) -> Self:
        """Pair each result with the nearest earlier one of its categories, unless noise hides the step."""
        gaps, unlike = cdist(units, units), cdist(units * ~ordered, units * ~ordered) > 0
        gaps[(gaps == 0) | unlike | np.tri(len(units), dtype=bool)] = np.inf
        lengths = gaps.min(0)
        b = np.argsort(lengths, kind="stable")[: np.isfinite(lengths).sum()]
        a = gaps.argmin(0)[b]
        steps, rises, absent = units[b] - units[a], values[b] - values[a], np.isnan(gradients).all(0)
        start, end = np.nan_to_num(gradients[a]), np.nan_to_num(gradients[b])
        terms, bends = (start + end) / 2 * steps, np.abs(((end - start) / 2 * steps).sum(1))
        misses = rises - terms.sum(1)
        # Values that were printed with few digits differ by no less than their rounding.
        rounding = min(np.diff(np.unique(values)), default=np.inf)
        noise = (
            3 * np.hypot(errors[a], errors[b])
            + rounding
            + _NOISE * np.ptp(np.quantile(values[:_FIRST], [0.25, 0.75]))
        )
        rows = (
            terms,
            misses,
            np.hstack([steps, units[b] ** 2 - units[a] ** 2])[:, np.tile(absent & steps.any(0), 2)],
            np.abs(misses) > noise,
            np.abs(misses) > noise + bends,
            np.abs(end - start).sum(1) <= _NEAR * np.abs(end + start).sum(1) / 2,
        )
        return cls(*(each[np.abs(rises) + np.abs(terms).sum(1) > 2 * noise] for each in rows))

    def closest(self) -> Iterator[Self]:
        """Ever fewer of the closest pairs, since on a rough function only those tell anything."""
        count = len(self.misses)
        while count >= _LEAST:
            yield type(self)(*(each[:count] for each in vars(self).values()))
            count = count * 2 // 3


def _fault(pairs: _Pairs, names: list[str], noisy: bool) -> str | None:
    """What seems to be wrong with the gradients, in words, or None."""
    subjects = ["It", *(f"Its derivative by {name!r}" for name in names)]
    tests = [(_chances(near, *each), each[0]) for near in pairs.closest() for each in _corrections(near)]
    chances, factors = min(tests, key=lambda test: test[0].min(), default=(np.ones(1), np.ones(1)))
    if len(wrong := np.flatnonzero(chances < _ALARM)):
        # Any one derivative can make up for the whole, where the steps have all been in one direction.
        wrong = wrong[:1] if wrong[0] == 0 else wrong[chances[wrong].argsort()[:_NAMED]]
        faults = [f"{subjects[column]} seems to {_wrong_by(factors[column])}." for column in wrong]
        return f"{' '.join(faults)} Give it for the output as it is returned, in the variables' own units."
    for near in () if noisy or pairs.others.size else pairs.closest():
        hits = near.straight & near.wide & (np.abs(near.misses) > _NEAR * np.linalg.norm(near.terms, axis=1))
        if bdtrc(hits.sum() - 1, len(hits), _NEAR) < _ALARM:
            return (
                "Compare it with finite differences, and check that each derivative has its variable's name."
            )
    return None


def _corrections(pairs: _Pairs) -> Iterator[tuple[Array, Array]]:
    """Factors that would correct the whole gradient and each derivative, and those that each pair asks for.

    First each is taken to be the only wrong one, and its factor is a median. Then all derivatives get
    factors at once, by least squares, with a parabola in each variable that has none. There each pair is
    held against the fit without it.
    """
    whole, misses = pairs.terms.sum(1, keepdims=True), pairs.misses[:, None]
    columns = np.hstack([whole, pairs.terms])
    divisors = np.where(columns == 0, np.nan, columns)
    if not pairs.others.size:
        asked = 1 + misses / divisors
        yield np.ma.median(np.ma.masked_invalid(asked), 0).filled(1), asked
    sizes = np.abs(misses + whole) + np.median(np.abs(misses + whole)) + 1e-300  # No wild value may dominate.
    for free in (np.arange(columns.shape[1]) == 0, np.arange(columns.shape[1]) > 0):
        design = np.hstack([columns * free, pairs.others]) / sizes
        norms = np.abs(design).max(0)
        if len(design) >= np.count_nonzero(norms) + _LEAST:
            inverse = (
                np.linalg.pinv(design / norms.clip(1e-300))
                / norms.clip(1e-300)[:, None]
                * (norms > 0)[:, None]
            )
            excess, leverage = inverse @ (misses / sizes), (design * inverse.T).sum(1, keepdims=True)
            residuals = (misses - sizes * design @ excess) / (1 - leverage).clip(1e-9)
            factors = 1 + excess[: len(free), 0]
            yield factors, factors + residuals / divisors


def _chances(pairs: _Pairs, factors: Array, asked: Array) -> Array:
    """For each of the `factors`, the binomial p-value that so many pairs ask for nearly that one.

    A pair is taken to come within a given share of it with a chance of that share.
    """
    # Curvature alone makes the trapezoid rule miss by such factors, but only within the two gradients' span.
    counts = np.where((factors > _MILD[0]) & (factors < _MILD[1]), pairs.wide[:, None], pairs.real[:, None])
    gaps, scale = np.abs(asked - factors), np.minimum(np.abs(factors), np.abs(factors - 1))
    hits = ((gaps < _SHARES[:, None, None] * scale) & counts).sum(1)
    # One pair has gone into the choice of the factor.
    return bdtrc(hits - 2, (np.isfinite(asked).sum(0) - 1).clip(0), _SHARES[:, None]).min(0)


def _wrong_by(factor: float) -> str:
    """In words, the fault that this factor would correct."""
    ratio = float(f"{max(abs(factor), 1 / abs(factor)):.2g}")
    size = f"be about {ratio:g} times too {'small' if abs(factor) > 1 else 'large'}"
    if factor > 0:
        return size
    return "have the wrong sign" + f", and to {size}" * (ratio > 1 + _NEAR)
