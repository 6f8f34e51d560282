"""How much a campaign's answer has improved lately, and how much would count as a gain."""

import bisect
from collections.abc import Mapping

import numpy as np

from mfbo_ray.problem import pareto
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial

_SHARE = 1e-3  # Of the best value, or of the hypervolume: less is no gain.
# A best value near 0, or with a large offset, gives no scale. So a gain lies between these shares of the
# range of the first target values.
_LEAST, _MOST, _FIRST = 1e-4, 1e-2, 10


class Gains:
    """A campaign's answer against its cost, built from its trials in the order in which they ended."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.spent = 0.0
        #: The target trials that improved the answer, and the cost up to the end of each.
        self.steps: list[Trial] = []
        self._costs: list[float] = []
        self._front: list[Trial] = []
        self._first: list[float] = []

    def add(self, trial: Trial, verified: bool) -> None:
        """Take in the next trial. A `verified` one has finished at the target and keeps every limit."""
        problem = self._problem
        self.spent += float(trial.charge)
        if trial.value is not None and trial.fidelity == problem.target.name and len(self._first) < _FIRST:
            self._first.append(trial.value)
        if not verified:
            return
        if len(problem.objectives) > 1:
            self._front = pareto.non_dominated(problem, [*self._front, trial])
            better = any(member is trial for member in self._front)
        else:
            better = not self.steps or self._loss(trial) < self._loss(self.steps[-1])
        if better:
            self.steps.append(trial)
            self._costs.append(self.spent)

    def tolerance(self, reference: Mapping[str, float] | None = None) -> float:
        """The least gain that counts, in the objective or, with a `reference`, in hypervolume."""
        least = _SHARE * abs(self._level(len(self.steps), reference))
        if reference:
            return least
        # The lower half of the values, since solvers give nonsense far from the optimum.
        losses = self._problem.sign(self._problem.objective) * np.array(self._first)
        spread = 2 * float(np.median(losses) - losses.min())
        return float(np.clip(least, _LEAST * spread, _MOST * spread)) if spread else least

    def over(self, cost: float, reference: Mapping[str, float] | None = None) -> float | None:
        """What the last trials, which together cost `cost`, have gained. None if no answer preceded them."""
        count = bisect.bisect_right(self._costs, self.spent - cost + 1e-9 * self.spent)
        return self._level(count, reference) - self._level(len(self.steps), reference) if count else None

    def _level(self, count: int, reference: Mapping[str, float] | None) -> float:
        """The answer after so many steps, as something to minimize."""
        if reference:
            return -pareto.hypervolume(self._problem, self.steps[:count], reference)
        return self._loss(self.steps[count - 1])

    def _loss(self, trial: Trial) -> float:
        return self._problem.sign(self._problem.objective) * trial.numbers[self._problem.objective]
