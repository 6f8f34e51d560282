"""Turning a run's measurements and answer into the next state of its trial."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import positive, unknown
from mfbo_ray.problem.trial import BadAnswer, Trial, by_name, is_missing, read_outputs, scalar, split_errors

#: Standard errors: that of the first objective, or a dict of them by output.
Errors = float | Mapping[str, float] | None


def with_cost(problem: Problem, trial: Trial, cost: float | None, seconds: float | None) -> Trial:
    """The trial with its duration, and with `cost`, or where costs are learned, its core-seconds."""
    fidelity = problem.fidelities[max(problem.level(trial.fidelity), 0)]
    if seconds is not None:
        trial = replace(trial, seconds=positive("seconds", seconds, or_zero=True))
        if cost is None and fidelity.cost is None:
            cost = seconds * fidelity.cores
    return trial if cost is None else replace(trial, cost=positive("cost", cost, or_zero=True))


def with_answer(problem: Problem, trial: Trial, answer: Any, stderr: Errors = None) -> Trial:
    """The trial as done, with the outputs in `answer`, or as failed if those are unusable."""
    names, cheap = problem.outputs, trial.fidelity != problem.target.name
    try:
        read = read_outputs(answer, names, cheap, problem.objectives)
    except BadAnswer as reason:
        return with_error(trial, reason)
    gradient = by_name(answer, names).get("gradient")
    trial = replace(trial, gradient=dict(gradient) if isinstance(gradient, Mapping) else {})
    outputs, reported = split_errors({name: float(value) for name, value in read.items()}, names)
    given = {name: scalar(error) for name, error in by_name(stderr, names).items()}
    stderr = {name: error for name, error in given.items() if not is_missing(error)}
    for name in stderr:
        if name not in outputs:
            raise unknown("output in stderr:", name, outputs)
    errors = {name: positive(f"stderr of {name!r}", e, or_zero=True) for name, e in stderr.items()}
    value = outputs.get(problem.objective)
    return replace(trial, status="done", value=value, outputs=outputs, stderr=reported | errors)


def with_error(trial: Trial, error: object) -> Trial:
    """The trial as failed."""
    return replace(trial, status="failed", error=str(error))
