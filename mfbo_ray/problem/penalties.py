"""Recognizing penalty values: numbers such as 1e10 by which a simulator says that it has failed.

A penalty lies past a gap that dwarfs the range of all other values of its output and fidelity. But so does
the top of a narrow peak. So the value must also look made up: see `_look_made_up`.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array

#: How to have every value modelled, for messages.
REMEDY = "If such values are real, set detect_penalties to false."
_GAP = 1e4  # In ranges of the real values.
_LEAST = 999  # The smallest number in use as a penalty.
_ROUND = 2e-3  # How near to a number of one digit a penalty is, with a violation added or as a row of nines.


def penalty_cells(problem: Problem, levels: Array, losses: Array) -> NDArray[np.bool_]:
    """Which of `losses` (trials, outputs) are penalties. Objectives are negated so that lower is better."""
    cells = np.zeros(losses.shape, dtype=bool)
    if not problem.detect_penalties:
        return cells
    scales = 1 if problem.range else len(problem.fidelities)
    for level, (output, name) in itertools.product(range(scales), enumerate(problem.quantities)):
        column, cheap = losses[:, output], level < scales - 1
        own = column[~np.isnan(column) & (levels.clip(0, scales - 1) == level)]
        for side in _poor_sides(problem, name, cheap):
            if len(found := side * _penalties(np.sort(side * own), cheap)):
                cells[:, output] |= np.isin(column, found)  # A level with few results learns from the others.
    return cells


def set_aside(problem: Problem, trials: Sequence[Trial]) -> dict[int, str]:
    """For each of the trials that holds a penalty value, by its id, the reason in words."""
    done = [trial for trial in trials if trial.status == "done"]
    levels = np.array([problem.level(trial.fidelity) for trial in done])
    return reasons_of(problem, done, penalty_cells(problem, levels, losses_of(problem, done)))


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


def _poor_sides(problem: Problem, name: str, cheap: bool) -> set[float]:
    """Where a penalty may lie in an output's column: 1 for above the real values, −1 for below."""
    if name in problem.formulas.formulas and problem.is_composite(name):
        return set()  # A formula makes nothing up.
    sides = set() if name in problem.outputs else {1.0, -1.0}
    if name in problem.objectives:
        sides = {1.0, -1.0} if cheap else {1.0}  # A cheap model may have the opposite sign.
    if limit := problem.constraints.get(name):
        ends = [(-1, limit.min), (1, limit.max)]
        sides |= {side * problem.sign(name) for side, end in ends if end is not None}
    return sides


def _penalties(ordered: Array, cheap: bool) -> Array:
    """The penalties at the top of the sorted values."""
    with np.errstate(over="ignore"):
        span = ordered[:-1] - ordered[:1]
        gaps = np.flatnonzero((span > 0) & (np.diff(ordered) > _GAP * span))
    for gap in gaps:
        real, beyond = ordered[: gap + 1], ordered[gap + 1 :]
        if (made_up := _look_made_up(beyond, real, cheap)).any():
            return beyond[made_up]
    return ordered[:0]


def _look_made_up(beyond: Array, real: Array, cheap: bool) -> NDArray[np.bool_]:
    """Which of the values `beyond` a gap are large and round, such as 9999 or 1e10, or above 1e30.

    At the target, whose poor side is certain, one that is repeated exactly counts too.
    """
    size = np.abs(beyond)
    digits = size / 10 ** np.floor(np.log10(size.clip(1e-300)))
    made_up = (size >= 1e30) | ((size >= _LEAST) & (np.abs(digits / digits.round().clip(1) - 1) < _ROUND))
    if not cheap:
        _, places, counts = np.unique(beyond, return_inverse=True, return_counts=True)
        made_up |= (counts[places] > 1) & (size >= _LEAST)
    return made_up & (size / 10 > np.abs(real).max())
