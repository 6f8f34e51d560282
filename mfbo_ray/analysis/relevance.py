"""Which outputs of a campaign matter most: its binding limits, then its objectives, then its other limits."""

import math

import numpy as np

from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.penalties import losses_of
from mfbo_ray.problem.result import Result

BINDING, OBJECTIVE, NOT_BINDING = "binding limit", "objective", "limit, not binding"
_NEAR = 0.25  # In standard deviations of an output among the target's results.


def slack(limit: Limit, value: float) -> float:
    """How far a value lies within the limit. It is negative outside."""
    return min(value - limit.bounds[0], limit.bounds[1] - value)


def roles_of(result: Result) -> dict[str, str]:
    """The role of each output, in order of relevance.

    A limit is binding if a target run that no feasible run beats breaks it, or comes near it. If nothing is
    feasible, and under uncertainty, that is any target run. Until the target has run, every limit may bind.
    Limits are in the order of their slack at the answer, or at the run that is nearest to feasible.
    """
    problem, front = result.problem, result.pareto
    trials = [
        trial
        for trial in result.trials
        if trial.status == "done" and trial.fidelity == problem.target.name
        if trial.id not in result.set_aside
    ]
    count = len(problem.objectives)
    losses, beaten = losses_of(problem, trials)[:, :count], np.zeros(len(trials), dtype=bool)
    for own in losses_of(problem, front)[:, :count]:
        beaten |= (own <= losses).all(1) & (own < losses).any(1)
    answers = front or ([result.nearest] if result.nearest else trials)
    roles, margins = dict.fromkeys(problem.objectives, OBJECTIVE), {}
    for name in problem.outputs[count:]:
        limit, values = problem.constraints[name], [trial.numbers[name] for trial in trials]
        spread = float(np.std(values or [0]))
        least = min((slack(limit, values[row]) for row in np.flatnonzero(~beaten)), default=-math.inf)
        roles[name] = BINDING if least < _NEAR * spread else NOT_BINDING
        margins[name] = min((slack(limit, t.numbers[name]) for t in answers), default=0) / (spread or 1)
    order = [BINDING, OBJECTIVE, NOT_BINDING]
    return dict(sorted(roles.items(), key=lambda each: (order.index(each[1]), margins.get(each[0], 0))))


def foremost(roles: dict[str, str], most: int) -> list[str]:
    """The first `most` of the outputs, in their order, but with half of the places kept for objectives."""
    kept = [name for name, role in roles.items() if role == OBJECTIVE][: most // 2]
    kept = list(dict.fromkeys([*kept, *roles]))[:most]
    return [name for name in roles if name in kept]
