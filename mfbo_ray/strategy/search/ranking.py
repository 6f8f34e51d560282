"""The order of target trials by which a search judges its progress."""

import math

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.queued import takes_design
from mfbo_ray.problem.trial import Trial

#: Total violation of the limits, then the objective to minimize.
Rank = tuple[float, float]


WORST: Rank = (math.inf, math.inf)


def rank_of(problem: Problem, trial: Trial) -> Rank:
    """The rank of a target trial that has ended. One that failed, or cannot be the answer, ranks last."""
    if trial.value is None or not takes_design(problem, trial) or not problem.space.holds(trial.x):
        return WORST
    excess = sum(limit.excess(trial.numbers[name]) for name, limit in problem.constraints.items())
    return excess, problem.sign(problem.objective) * trial.value
