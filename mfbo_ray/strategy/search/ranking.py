"""The order of target trials by which a search judges its progress."""

import math

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial

#: Total violation of the limits, then the objective to minimize.
Rank = tuple[float, float]


WORST: Rank = (math.inf, math.inf)


def rank_of(problem: Problem, trial: Trial) -> Rank:
    """The rank of a target trial that has ended. A failed one ranks last."""
    if trial.value is None:
        return WORST
    excess = sum(limit.excess(trial.numbers[name]) for name, limit in problem.constraints.items())
    return excess, problem.sign(problem.objective) * trial.value
