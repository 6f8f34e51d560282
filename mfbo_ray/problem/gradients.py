"""The gradients that trials report: as arrays, and checked against the values.

Between two neighbouring results, the trapezoid rule on their gradients predicts how much the value rises.
It misses often, since the function may be rough or the results far apart. So a miss proves nothing, and a
gradient counts as contradicted only if too many pairs miss *in the same way* for chance:

- One factor on the whole gradient, or on one variable's derivative, would put them right. That is a wrong
  sign or a wrong unit.
- A derivative is always zero, and a slope in that variable would put them right.
- The gradient changes little from one end to the other, and yet the value does something else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import bdtrc

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.penalties import losses_of, penalty_cells
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array

_RESULTS = 64  # Of a level's first results, and of its last: those that are checked.
_LEAST, _NAMED = 5, 3  # The fewest pairs in a test, and the most variables in a message.
_ALARM = 1e-6  # The p-value of an alarm. It is small, since every new result is another try.
_ZERO_ALARM = 1e-3  # That for derivatives which are always zero, and so suspect already.
_NEAR = 0.3  # Two numbers roughly agree if they differ by less than this share.
_SHARES = np.array([_NEAR, 0.1, 0.02])
_MILD, _TINY = (0.02, 5), 1e-13
_SLIGHT = 0.1  # A factor this near 1 is no fault.
_CLIFF = 20  # If a slope is so many times the usual, cliffs may lie between any two results.
_GROSS = 0.16  # How often unrelated, normally distributed slopes would make a miss look gross: 2 atan(¼) / π.
# A miss below this share of the spread of the first few values may come from the solver's tolerance.
_NOISE, _FIRST = 1e-3, 12


@dataclass(frozen=True)
class Contradiction:
    """The finding that one level's gradients of one output do not fit its values, and a sentence on it."""

    output: str
    level: int
    proven: bool = True
    message: str = field(default="", compare=False)


def unit_gradients(problem: Problem, trials: Sequence[Trial]) -> Array:
    """The derivatives (trials, quantities, axes) by the unit coordinates, or NaN where a trial gave none.

    Objectives are negated where needed, so that lower is better.
    """
    space = problem.space
    gradients = np.full((len(trials), len(problem.quantities), space.dimension), np.nan)
    for row, trial in enumerate(trials):
        for output, name in enumerate(problem.quantities):
            if (given := trial.gradient.get(name)) and not problem.is_list(name):
                gradients[row, output] = [
                    problem.sign(name) * given[key] * variable.slope(trial.x[key])  # type: ignore[union-attr]
                    if key in given and variable.numeric
                    else np.nan
                    for key, variable in space.free.items()
                ]
    return gradients


def contradictions(problem: Problem, trials: Sequence[Trial]) -> list[str]:
    """A sentence for each output and fidelity whose gradients contradict its values, with the likely fix."""
    done = [trial for trial in trials if trial.status == "done"]
    if not any(trial.gradient for trial in done):
        return []
    points = np.array([np.append(problem.space.locate(t.x), problem.level(t.fidelity)) for t in done])
    losses = losses_of(problem, done)
    losses[penalty_cells(problem, points[:, -1], losses, done).any(1)] = np.nan
    errors = np.array([[trial.stderr.get(name, 0.0) for name in problem.quantities] for trial in done])
    found = find_contradictions(problem, points, losses, errors, unit_gradients(problem, done), ever=True)
    return [each.message for each in found if each.proven]


def find_contradictions(
    problem: Problem, points: Array, losses: Array, errors: Array, gradients: Array, ever: bool = False
) -> list[Contradiction]:
    """The contradictions among `losses` (results, quantities), given their errors and `unit_gradients`.

    A level is checked each time that its results have grown by a tenth. Only the latest check is made, or
    with `ever`, all of them. The levels of a simulator tend to share their faults. So where one is
    contradicted, any other whose values do not confirm its gradients is listed too, as not `proven`.
    """
    found, names = [], list(problem.space.free)
    for output, name in enumerate(problem.quantities):
        given = np.isfinite(gradients[:, output]) & np.isfinite(losses[:, output, None])
        own = []
        # Negative levels are settings of a range that came with the user's data. Each has but a few results.
        for level in np.unique(points[given.any(1) & (points[:, -1] >= 0), -1]).astype(int).tolist():
            fidelity, here = problem.fidelities[level], given & (points[:, -1:] == level)
            axes = 2 * here.sum(0) > here.sum(0).max()
            units = points[:, :-1] * ~np.isin(names, fidelity.ignores)
            columns = (
                units,
                losses[:, output],
                errors[:, output],
                np.where(axes, gradients[:, output], np.nan),
            )
            checks = [
                _Pairs.of(problem.space.ordered, *(column[rows] for column in columns))
                for rows in _checked_rows(np.flatnonzero(here[:, axes].all(1)))[: None if ever else 1]
            ]
            if fault := next(filter(None, (_fault(pairs, names, problem.noisy) for pairs in checks)), None):
                where = f" at the fidelity {label(fidelity.name)!r}" * (len(problem.fidelities) > 1)
                message = f"The gradient of {name!r}{where} contradicts its values, and is left out. {fault}"
                own.append(Contradiction(name, level, message=message))
            elif not (checks and checks[0].confirm()):
                own.append(Contradiction(name, level, proven=False))
        found += own if any(each.proven for each in own) else []
    return found


def _checked_rows(rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """Which of a level's rows each of its checks looks at, the latest check first."""
    checks, count = [], _LEAST + 1
    while count <= len(rows):
        checks.append(np.union1d(rows[:count][:_RESULTS], rows[:count][-_RESULTS:]))
        count += max(count // 10, 1)
    return checks[::-1]


@dataclass(frozen=True)
class _Pairs:
    """Pairs of neighbouring results, the closest first. Each field has a row for each pair."""

    #: (pairs, axes): the step from one result to the other, its middle, and the mean of the two gradients.
    steps: Array
    middles: Array
    slopes: Array
    #: How much more the value rises than the trapezoid rule says.
    misses: Array
    #: Whether the miss is more than noise; than the two gradients' span; and far more than their change.
    real: NDArray[np.bool_]
    wide: NDArray[np.bool_]
    gross: NDArray[np.bool_]

    @classmethod
    def of(cls, ordered: NDArray[np.bool_], *columns: Array) -> Self:
        """Pair each result with the nearest earlier one of its categories, unless noise hides the step.

        The `columns` are the results' units, values, standard errors and gradients.
        """
        units, values, errors, gradients = columns
        gaps, unlike = cdist(units, units), cdist(units * ~ordered, units * ~ordered) > 0
        gaps[(gaps == 0) | unlike | np.tri(len(units), dtype=bool)] = np.inf
        lengths = gaps.min(0)
        b = np.argsort(lengths, kind="stable")[: np.isfinite(lengths).sum()]
        a = gaps.argmin(0)[b]
        steps, rises, slopes = units[b] - units[a], values[b] - values[a], (gradients[a] + gradients[b]) / 2
        terms, changes = np.nan_to_num([slopes * steps, (gradients[b] - gradients[a]) * steps])
        misses = rises - terms.sum(1)
        # Values that were printed with few digits differ by no less than their rounding.
        rounding = min(np.diff(np.unique(values)), default=np.inf)
        spread = np.ptp(np.quantile(values[:_FIRST], [0.25, 0.75]))
        noise = 3 * np.hypot(errors[a], errors[b]) + rounding + _NOISE * spread
        excess, steepness = np.abs(misses) - noise, np.nanmax(np.abs(gradients), 1)
        gross = excess > np.maximum(2 * np.abs(changes).sum(1), _NEAR * np.linalg.norm(terms, axis=1))
        gross &= steepness.max() <= _CLIFF * np.median(steepness[:_FIRST])
        wide = excess > np.abs(changes.sum(1)) / 2
        rows = steps, (units[a] + units[b]) / 2, slopes, misses, excess > 0, wide, gross
        return cls(*(each[np.abs(rises) + np.abs(terms).sum(1) > 2 * noise] for each in rows))

    @property
    def terms(self) -> Array:
        """(pairs, axes): each derivative's part of the rise, or 0 if it is not given."""
        return np.nan_to_num(self.slopes) * self.steps

    @property
    def absent(self) -> NDArray[np.bool_]:
        """The axes that vary, and have no derivative."""
        return np.isnan(self.slopes[0]) & self.steps.any(0)

    def closest(self) -> Iterator[Self]:
        """Ever fewer of the closest pairs, since on a rough function only those tell anything."""
        count = len(self.misses)
        while count >= _LEAST:
            yield type(self)(*(each[:count] for each in vars(self).values()))
            count = count * 2 // 3

    def confirm(self) -> bool:
        """Whether the gradients predict the rises of three in four of the closest pairs."""
        return any(
            np.mean(np.abs(near.misses) < _NEAR * np.linalg.norm(near.terms, axis=1)) >= 0.75
            for near in self.closest()
        )

    def regressions(self, columns: Array, axes: NDArray[np.bool_]) -> Iterator[tuple[Array, Array]]:
        """Least-squares fits of the misses: the weights of `columns`, and each pair's leave-one-out residual.

        The slopes along `axes` are fitted too: as linear in their own variable, and then in all variables.
        """
        steps, rises = self.steps[:, axes], np.abs(self.misses + self.terms.sum(1))
        sizes = (rises + np.median(rises))[:, None].clip(1e-300)  # No wild value may outweigh the rest.
        products = (steps[:, None] * self.middles[..., None]).reshape(len(steps), -1)
        for bends in [steps * self.middles[:, axes], products][: 1 + int(axes.any())]:
            design = np.hstack([columns, steps, bends]) / sizes
            if len(design) >= design.any(0).sum() + _LEAST:
                design /= (scales := np.where(design.any(0), np.abs(design).max(0), 1))
                inverse = np.linalg.pinv(design)
                weights, leverage = inverse @ (self.misses / sizes[:, 0]), (design * inverse.T).sum(1)
                residuals = (self.misses - sizes * design @ weights) / (1 - leverage).clip(_TINY)
                yield (weights / scales)[: columns.shape[1]], residuals


@np.errstate(all="ignore")  # A ratio that is not finite counts for nothing.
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
    flat = (pairs.slopes == 0).all(0) & pairs.steps.any(0)
    for near in pairs.closest():
        if near.absent.any():
            continue
        moved = near.steps[:, flat].any(1)
        for _, residuals in near.regressions(near.steps[:, :0], flat) if moved.any() else ():
            if _chance(np.abs(residuals / near.misses)[moved, None], near.real[moved, None])[0] < _ZERO_ALARM:
                zeros = listed([repr(names[axis]) for axis in np.flatnonzero(flat)], _NAMED)
                return f"It is always 0 for {zeros}. Leave out a derivative that is not computed."
        if not noisy and bdtrc(near.gross.sum() - 1, len(near.gross), _GROSS) < _ALARM:
            return (
                "Compare it with finite differences, and check that each derivative has its variable's name."
            )
    return None


def _corrections(pairs: _Pairs) -> Iterator[tuple[Array, Array]]:
    """Factors that would correct the whole gradient and each derivative, and those that each pair asks for.

    First each is taken to be the only wrong one, and its factor is a median. Then the factors are fitted by
    least squares, with the slopes that are not given: that of the whole, and then all derivatives' at once.
    """
    columns = np.column_stack([pairs.terms.sum(1), pairs.terms])
    divisors, whole = np.where(columns == 0, np.nan, columns), np.arange(columns.shape[1]) == 0
    if not pairs.absent.any():
        asked = 1 + pairs.misses[:, None] / divisors
        yield np.ma.median(np.ma.masked_invalid(asked), 0).filled(1), asked
    for free in (whole, ~whole):
        for weights, residuals in pairs.regressions(columns * free, pairs.absent):
            yield 1 + weights, 1 + weights + residuals[:, None] / divisors


def _chances(pairs: _Pairs, factors: Array, asked: Array) -> Array:
    """For each of the `factors`, the p-value that so many pairs ask for nearly that one."""
    # Curvature alone makes the trapezoid rule miss by such factors, but only within the two gradients' span.
    counts = np.where((factors > _MILD[0]) & (factors < _MILD[1]), pairs.wide[:, None], pairs.real[:, None])
    scales = np.minimum(np.abs(factors), np.abs(factors - 1))
    return _chance(
        np.abs(asked - factors) / scales, counts & (scales > _TINY) & (np.abs(factors - 1) > _SLIGHT)
    )


def _chance(shares: Array, counts: NDArray[np.bool_]) -> Array:
    """For each column, the binomial p-value that so many rows that count are out by so small a share.

    A row is taken to come within a given share with a chance of that share. One has gone into the fit.
    """
    hits = ((shares < _SHARES[:, None, None]) & counts).sum(1)
    return bdtrc(hits - 2, (np.isfinite(shares).sum(0) - 1).clip(0), _SHARES[:, None]).min(0)


def _wrong_by(factor: float) -> str:
    """In words, the fault that this factor would correct."""
    ratio = float(f"{max(abs(factor), 1 / abs(factor)):.2g}")
    size = f"be about {ratio:g} times too {'small' if abs(factor) > 1 else 'large'}"
    if factor > 0:
        return size
    return "have the wrong sign" + f", and to {size}" * (ratio > 1 + _NEAR)
