"""How a campaign's answer improved, against what it spent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfbo_ray.problem import pareto
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import unknown
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ADDED, ENDED, Trial
from mfbo_ray.problem.variables import Array

#: What a curve may be drawn against.
AXES = ("cost", "target-runs", "time")
_VOLUMES = 200  # The most points of a curve at which the hypervolume is worked out.


@dataclass(frozen=True)
class Curve:
    """A convergence curve, with a point after each of `trials`.

    `used` is how much of the axis has been used, and `best` the best value so far, or NaN before any.
    """

    trials: list[Trial]
    used: Array
    best: Array

    def at(self, used: ArrayLike) -> Array:
        """The best value by each point of the axis."""
        indices = np.searchsorted(self.used, np.asarray(used) * (1 + 1e-9), side="right")
        return np.append(math.nan, self.best)[indices]


def goal(problem: Problem) -> tuple[str, float]:
    """The name of what a curve follows, and the factor that turns it into something to minimize."""
    if len(problem.objectives) > 1:
        return "hypervolume", -1.0
    return problem.objective, problem.sign(problem.objective)


def best_so_far(result: Result, against: str = "cost", reference: Mapping[str, float] | None = None) -> Curve:
    """The convergence curve of a result, over the trials that have ended, in that order.

    Time is in seconds from the start of the first trial. With several objectives the value is the
    hypervolume, up to `reference` or else the result's own. Under uncertainty no run is the best, so there is
    only the model's estimate, at the end.
    Under noise it follows the observed values, and ends at that of `result.best`.
    """
    if against not in AXES:
        raise unknown("axis", against, AXES)
    problem, trials = result.problem, _ended(result)
    if against == "time":
        start = min((trial.started for trial in trials if trial.started is not None), default=0)
        trials.sort(key=lambda trial: trial.finished or start)
        used = np.array([(trial.finished or start) - start for trial in trials], dtype=float)
    elif against == "cost":
        used = np.cumsum([float(trial.charge) for trial in trials]).round(9)
    else:
        used = np.cumsum(
            [t.origin != ADDED and t.fidelity == problem.target.name for t in trials], dtype=float
        )
    values = np.full(len(trials), math.nan)
    verified = {trial.id for trial in result.verified}
    rows = [row for row, trial in enumerate(trials) if trial.id in verified]
    if problem.uncertain:
        values[-1:] = result.estimate.value if result.estimate and result.estimate.feasible else math.nan
    elif len(problem.objectives) == 1:
        values[rows] = [trials[row].value for row in rows]
    elif rows and (reference := reference or result.reference):
        kept: list[Trial] = []
        for block in np.array_split(rows, min(len(rows), _VOLUMES)):
            kept = pareto.non_dominated(problem, [*kept, *(trials[row] for row in block)])
            values[block[-1]] = pareto.hypervolume(problem, kept, reference)
    sign = goal(problem)[1]
    best = sign * np.fmin.accumulate(sign * values)
    if result.predictions is not None and result.best is None:
        best[-1:] = math.nan
    elif result.predictions and result.best and len(problem.objectives) == 1:
        best[-1] = result.best.value
    elif result.predictions and reference:
        best[-1] = result.hypervolume_up_to(reference)
    return Curve(trials, used, best)


def _ended(result: Result) -> list[Trial]:
    """The trials that have ended, in the journal's order, or failing that by their times.

    Earlier data has no times, and comes first.
    """
    trials = [trial for trial in result.trials if trial.status in ENDED]
    return result.in_order_of_ending(sorted(trials, key=lambda trial: trial.finished or 0))
