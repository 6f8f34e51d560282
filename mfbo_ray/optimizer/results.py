"""Turning a run's measurements and answer into the next state of its trial."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mfbo_ray.problem.answers import completed, read_answer_of
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import positive, unknown
from mfbo_ray.problem.trial import (
    GRADIENT,
    BadAnswer,
    Trial,
    by_name,
    is_missing,
    scalar,
    split_errors,
)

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
    names = problem.formulas.simulated
    try:
        read = read_answer_of(problem, answer, trial.fidelity)
    except BadAnswer as reason:
        return with_error(trial, reason)
    gradient = read.pop(GRADIENT) if isinstance(read.get(GRADIENT), dict) else None
    outputs, reported = split_errors(
        {n: v if isinstance(v, list) else float(v) for n, v in read.items()}, names
    )
    given = {name: scalar(error) for name, error in by_name(stderr, names).items()}
    stderr = {name: error for name, error in given.items() if not is_missing(error)}
    for name in stderr:
        if name not in outputs:
            raise unknown("output in stderr:", name, outputs)
    errors = {name: positive(f"stderr of {name!r}", e, or_zero=True) for name, e in stderr.items()}
    return completed(problem, replace(trial, stderr=reported | errors), outputs, gradient)


def with_error(trial: Trial, error: object) -> Trial:
    """The trial as failed."""
    return replace(trial, status="failed", error=str(error))
