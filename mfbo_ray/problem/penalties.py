"""Recognizing penalty values: numbers such as 1e10 or −9999 by which a simulator says that it has failed.

A value that makes its run look good may be one of the `failure_codes`. One that makes it look bad must lie
past a gap that dwarfs the range of all other values of its output and fidelity. But so does the top of a
narrow peak, so it must also look made up: see `_look_made_up`.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.failure_codes import HUGE, LARGE, leading_codes
from mfbo_ray.problem.trial import Trial, is_chosen
from mfbo_ray.problem.variables import Array

#: How to have every value modelled, for messages.
REMEDY = "If such values are real, set detect_penalties to false."
_GAP = 1e4  # In ranges of the real values.
_ROUND = 2e-3  # How near to a number of one digit a penalty is, with a violation added or as a row of nines.
_DWELLING, _RECENT = 2, 1000  # So many of a value's last runs were the model's choice, if it dwells there.
_MOST_REPEATED = 8  # More repeated values than this beyond a gap are steps of the output, and not penalties.


def penalty_cells(
    problem: Problem, levels: Array, losses: Array, trials: Sequence[Trial] = ()
) -> NDArray[np.bool_]:
    """Which of `losses` (trials, outputs) are penalties. Objectives are negated so that lower is better.

    Without the rows' `trials`, each row is taken to be of another design.
    """
    cells = np.zeros(losses.shape, dtype=bool)
    if not problem.detect_penalties:
        return cells
    scales = 1 if problem.range else len(problem.fidelities)
    for output, name in enumerate(problem.quantities):
        if name in problem.formulas.formulas and problem.is_composite(name):
            continue  # A formula makes nothing up.
        column = _Column(problem, output, losses, trials)
        for level in range(scales):
            own = column.values[~np.isnan(column.values) & (levels.clip(0, scales - 1) == level)]
            if found := column.made_up(own, cheap=level < scales - 1):
                # A level with few results learns from the others.
                cells[:, output] |= np.isin(column.values, found)
    return cells


def set_aside(problem: Problem, trials: Sequence[Trial]) -> dict[int, str]:
    """For each of the trials that holds a penalty value, by its id, the reason in words."""
    done = [trial for trial in trials if trial.status == "done"]
    levels = np.array([problem.level(trial.fidelity) for trial in done])
    return reasons_of(problem, done, penalty_cells(problem, levels, losses_of(problem, done), done))


def reasons_of(problem: Problem, trials: Sequence[Trial], cells: NDArray[np.bool_]) -> dict[int, str]:
    """`set_aside`, given the trials' `penalty_cells`."""
    reasons = {}
    for row in np.flatnonzero(cells.any(1)).tolist():
        trial, name = trials[row], problem.quantities[cells[row].argmax()]
        reasons[trial.id] = f"{name} = {trial.numbers[name]:.6g} is taken for a penalty value"
    return reasons


def describe_set_aside(reasons: Mapping[int, str]) -> str:
    """The message on trials that are set aside."""
    trials = listed([f"trial {number}: {reason}" for number, reason in reasons.items()], 5)
    return f"Set aside, and counted as failures by the model: {trials}. {REMEDY}"


def losses_of(problem: Problem, trials: Sequence[Trial]) -> Array:
    """The problem's `quantities` (trials, ·), with objectives signed so that lower is better, or NaN."""
    names = problem.quantities
    values = [
        t.gaps[name] if name in t.gaps else t.outputs.get(name, np.nan) for t in trials for name in names
    ]
    numbers = [np.nan if type(value) is list else value for value in values]
    return np.reshape(numbers, (len(trials), len(names))) * [problem.sign(name) for name in names]


class _Column:
    """One of the problem's `quantities` in all trials, with the sign that the simulator gave it."""

    def __init__(self, problem: Problem, output: int, losses: Array, trials: Sequence[Trial]) -> None:
        self._problem, self._losses, self._trials = problem, losses, trials
        self._name = problem.quantities[output]
        self.values = problem.sign(self._name) * losses[:, output]

    def made_up(self, values: Array, cheap: bool) -> list[float]:
        """The codes and the penalties among the `values` of one level."""
        distinct, counts = np.unique(values, return_counts=True)
        twice = distinct[counts > 1]
        limit = self._problem.constraints.get(self._name)
        expected = [end for end in limit.bounds if np.isfinite(end)] if limit else []
        found: list[float] = []
        for side in () if self._name in self._problem.matches else (-1, 1):
            codes = leading_codes(distinct[::-side], expected, self).tolist()
            found += [code for code in codes if abs(code) >= LARGE or not self._is_poor(code, side)]
        real = distinct[~np.isin(distinct, found)]
        for side in (-1, 1):
            far = _far_values(real[::side], twice[:0] if cheap else twice, self.repeat)
            if len(far) and self._is_poor(far[0], side):
                found += far.tolist()
        return found

    def repeat(self, value: float) -> bool:
        """Whether more than one design has given the value."""
        rows = np.flatnonzero(self.values == value)
        if not self._trials:
            return len(rows) > 1
        return any(self._trials[row].x != self._trials[rows[0]].x for row in rows[1:])

    def dwell_on(self, value: float) -> bool:
        """Whether the search has gone to the value again and again."""
        rows = np.flatnonzero(self.values == value)[-_RECENT:].tolist() if self._trials else []
        return sum(is_chosen(self._trials[row].origin) for row in rows) >= _DWELLING

    def choose(self, value: float) -> bool:
        """Whether the runs with the value, and no others, share one variable's value, such as a choice."""
        own = [self._trials[row].x for row in np.flatnonzero(self.values == value).tolist() if self._trials]
        others = np.flatnonzero((self.values != value) & ~np.isnan(self.values))[-_RECENT:].tolist()
        return any(
            len({x.get(name) for x in own}) == 1
            and all(self._trials[row].x.get(name) != own[0].get(name) for row in others)
            for name in self._problem.variables
        )

    def _is_poor(self, value: float, side: int) -> bool:
        """Whether a value above (`side` 1) or below (−1) the others spoils an objective or breaks a limit.

        It may do so through a formula.
        """
        problem, rows = self._problem, self.values == value
        for name, losses in zip(problem.outputs, self._losses.T, strict=False):
            own, others = losses[rows & ~np.isnan(losses)], losses[~rows & ~np.isnan(losses)]
            if self._name not in (name, *problem.formulas.operands(name)) or not len(own):
                continue
            if name in problem.constraints and not problem.constraints[name].allows(
                problem.sign(name) * own[0]
            ):
                return True
            if name == self._name and name in problem.objectives:
                if side == problem.sign(name):
                    return True
            elif name in problem.objectives and len(others) and own[0] > np.median(others):
                return True
        return False


def _far_values(ordered: Array, twice: Array, repeated: Callable[[float], bool]) -> Array:
    """The values that look made up beyond a wide gap, at the end of the sorted values."""
    with np.errstate(over="ignore"):
        span = np.abs(ordered[:-1] - ordered[:1])
        gaps = np.flatnonzero((span > 0) & (np.abs(np.diff(ordered)) > _GAP * span))
    for gap in gaps:
        real, beyond = ordered[: gap + 1], ordered[gap + 1 :]
        large = beyond[(np.abs(beyond) >= LARGE) & (np.abs(beyond) / 10 > np.abs(real).max())]
        if (made_up := _look_made_up(large, twice, repeated)).any():
            return large[made_up]
    return ordered[:0]


def _look_made_up(large: Array, twice: Array, repeated: Callable[[float], bool]) -> NDArray[np.bool_]:
    """Which of the `large` values are nearly round or above 1e30, or are among `twice` and `repeated`."""
    size = np.abs(large)
    digits = size / 10 ** np.floor(np.log10(size))
    made_up = (size >= HUGE) | (np.abs(digits / digits.round() - 1) < _ROUND)
    for place in np.flatnonzero(np.isin(large, twice))[:_MOST_REPEATED]:
        made_up[place] |= repeated(large[place])
    return made_up
