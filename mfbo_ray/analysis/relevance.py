"""Which outputs of a campaign matter most: its binding limits, then its objectives, then its other limits."""

import math

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.penalties import losses_of
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial

BINDING, OBJECTIVE, NOT_BINDING = "binding limit", "objective", "limit, not binding"
_NEAR = 0.25  # In standard deviations of an output among the target's results.


def slack(limit: Limit, value: float) -> float:
    """How far a value lies within the limit. It is negative outside."""
    return min(value - limit.bounds[0], limit.bounds[1] - value)


def modelled_for(problem: Problem, output: str) -> list[str]:
    """The numbers whose models stand for an output: itself, or a formula's operands, if it has any."""
    return [output] if output in problem.matches else problem.formulas.operands(output)


def remark_on(problem: Problem, output: str) -> str:
    """A sentence on why an output is not modelled as others are. It is empty for one that is."""
    if output in problem.matches:
        return (
            f"The model of {output} here is of its RMS gap alone. The search models the whole curve, so it "
            f"may predict better, and gain more from a cheap fidelity."
        )
    if not problem.is_composite(output):
        return ""
    formula, operands = f"{output} = {problem.derived[output]}", modelled_for(problem, output)
    if not operands:
        return f"{formula} is exact, so it has no model."
    return f"{formula} has no model of its own. It follows from what is modelled: {', '.join(operands)}."


def target_results(result: Result) -> list[Trial]:
    """The trials that are done at the target, but for any that are older than a limit and lack its output."""
    target, outputs = result.problem.target.name, set(result.problem.outputs)
    done = (trial for trial in result.trials if trial.status == "done" and trial.fidelity == target)
    return [trial for trial in done if outputs <= trial.numbers.keys()]


def roles_of(result: Result) -> dict[str, str]:
    """The role of each modelled number, in order of relevance. An operand has the first of its formulas'."""
    modelled: dict[str, str] = {}
    for output, role in output_roles(result).items():
        for name in modelled_for(result.problem, output):
            modelled.setdefault(name, role)
    return modelled


def output_roles(result: Result) -> dict[str, str]:
    """The role of each objective and limited output, in order of relevance.

    A limit is binding if a target run that no feasible run beats breaks it, or comes near it. If nothing is
    feasible, and under uncertainty, that is any target run. Until the target has run, every limit may bind.
    Limits are in the order of their slack at the answer, or at the run that is nearest to feasible.
    """
    problem, front = result.problem, result.pareto
    trials = [trial for trial in target_results(result) if trial.id not in result.set_aside]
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


def leading(problem: Problem) -> str:
    """The first objective, or if that is a formula, the first number that is modelled."""
    return next(name for output in problem.outputs for name in modelled_for(problem, output))


def foremost(roles: dict[str, str], most: int, *needed: str) -> list[str]:
    """The first `most` outputs, in their order, but with the `needed`, and half the places for objectives."""
    kept = [name for name, role in roles.items() if role == OBJECTIVE][: most // 2]
    kept = list(dict.fromkeys([*needed, *kept, *roles]))[:most]
    return [name for name in roles if name in kept]
