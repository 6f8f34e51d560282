"""What runs cost and how long they take: as declared, or as learned from those that have ended."""

from decimal import Decimal

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial, exact
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.cost_regression import CostRegressor

# Until a level is measured: the target is taken to cost this share of the budget, and each level
# this many times the one before.
_FIRST_SHARE, _STEP = 1 / 20, 10


class CostModel:
    """The cost and duration of a run at each level.

    Each method takes a level, and the unit coordinates of the design if that is chosen already.
    """

    def __init__(self, problem: Problem, budget: float) -> None:
        self._problem = problem
        self._budget = budget
        self._costs = [CostRegressor(problem.space) for _ in problem.fidelities]
        self._seconds = [CostRegressor(problem.space) for _ in problem.fidelities]
        self._declared = all(fidelity.cost is not None for fidelity in problem.fidelities)

    def learn(self, trial: Trial, level: int, unit: Array) -> None:
        cost = None if self._declared else trial.cost
        for regressor, amount in ((self._costs[level], cost), (self._seconds[level], trial.seconds)):
            # A crash says nothing of a whole run's length, but a slow failure does.
            if amount and (trial.status == "done" or (regressor.count and amount > regressor.typical())):
                regressor.add(unit, amount)

    def typical(self, level: int, unit: Array | None = None) -> float:
        declared = self._problem.fidelities[level].cost
        if declared is not None:
            return declared
        return self._costs[level].typical(unit) if self._costs[level].count else self._guess(level)

    def reserve(self, level: int, unit: Array | None = None) -> Decimal:
        """What a run takes from the budget until it ends."""
        fidelity = self._problem.fidelities[level]
        if fidelity.cost is not None or not self._costs[level].count:
            return exact(self.typical(level))
        most = fidelity.timeout * fidelity.cores if fidelity.timeout else float("inf")
        return exact(min(self._costs[level].cautious(unit), most))

    def seconds(self, level: int, unit: Array | None = None) -> float:
        """A cautious forecast of a run's length; 0 until the level is measured."""
        return self._seconds[level].cautious(unit) if self._seconds[level].count else 0

    def _guess(self, level: int) -> float:
        target = len(self._costs) - 1
        cheaper = [self._costs[t].typical() for t in range(level) if self._costs[t].count]
        if level < target:
            return max([self.typical(target) / _STEP ** (target - level), *cheaper])
        return max([self._budget * _FIRST_SHARE, *(min(_STEP * cost, self._budget / 4) for cost in cheaper)])
