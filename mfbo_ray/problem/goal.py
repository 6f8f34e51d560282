"""The setting `goal`: a value of the objective that is good enough."""

from collections.abc import Mapping

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, finite, unknown

#: A value of the objective, or a value for each of some objectives.
Goal = float | Mapping[str, float]


def clean_goal(goal: object) -> Goal:
    if isinstance(goal, Mapping) and goal:
        return {str(name): finite(f"goal of {name!r}", value) for name, value in goal.items()}
    return finite("goal", goal)


def goal_by_name(problem: Problem, goal: object) -> dict[str, float]:
    """The goal of each objective that has one."""
    goal = clean_goal(goal)
    if not isinstance(goal, Mapping):
        if len(problem.objectives) > 1:
            example = dict.fromkeys(problem.objectives, goal)
            raise InputError(f"the problem has several objectives, so goal must name them, as in {example}.")
        return {problem.objective: goal}
    for name in goal:
        if name not in problem.objectives:
            raise unknown("objective in goal:", name, problem.objectives)
    return dict(goal)


def reaches(problem: Problem, numbers: Mapping[str, float], goal: Mapping[str, float]) -> bool:
    return all(problem.sign(name) * (numbers[name] - value) <= 0 for name, value in goal.items())
