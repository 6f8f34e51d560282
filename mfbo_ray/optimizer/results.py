"""A trial's states: the first, and those that its run's measurements and answer lead to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mfbo_ray.problem.answers import completed, read_answer_of
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, positive, unknown
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import (
    ENDED,
    GRADIENT,
    BadAnswer,
    Trial,
    by_name,
    is_missing,
    scalar,
    split_errors,
)
from mfbo_ray.proposal.history import TrialHistory

#: Standard errors: that of the first objective, or a dict of them by output.
Errors = float | Mapping[str, float] | None


def new_trial(history: TrialHistory, x: Design, level: int, origin: str) -> Trial:
    """The history's next trial, at the cost that it reserves. It is not recorded."""
    name, cost = history.problem.fidelities[level].name, float(min(history.reserve(x, level), history.left))
    return Trial(id=len(history.trials), x=dict(x), fidelity=name, cost=cost, origin=origin)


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


def discarded(trial: Trial) -> Trial:
    """The trial as discarded. It keeps its outputs, so that `corrected` can bring it back."""
    if trial.status == "cancelled":  # It has cost nothing.
        trial = replace(trial, cost=0.0)
    return replace(trial, status="discarded", value=None)


def corrected(problem: Problem, trial: Trial, outputs: Any) -> Trial:
    """A trial that has ended, with these outputs in place of its own. Those that are not named stay."""
    if trial.status not in ENDED:
        raise InputError(f"trial {trial.id} is {trial.status}, so it has no result to correct. Use tell.")
    formulas = problem.formulas
    given = by_name(outputs, formulas.simulated)
    # A reduced number stands for its list where the trial has not kept that.
    reduced = [n for n in formulas.reducing if not all(s in trial.outputs for s in formulas.sources(n))]
    own = [name for name in trial.outputs if name not in formulas.formulas or name in reduced]
    names = list(dict.fromkeys([*formulas.simulated, *own, *reduced]))
    for name in given:
        if name in formulas.formulas and name not in reduced:
            sources = " or ".join(formulas.sources(name)) or "its formula"
            raise InputError(f"{name} is derived, and so follows from the run. Correct {sources} instead.")
        if name not in (*names, *(f"stderr.{each}" for each in names), "stderr", GRADIENT):
            raise unknown("output", name, names)
    if not given:
        raise InputError(f"no output is given for trial {trial.id}. Name at least one.")
    answer = {name: trial.outputs[name] for name in own}
    answer |= {f"stderr.{name}": error for name, error in trial.stderr.items()}
    if gradient := {name: slopes for name, slopes in trial.gradient.items() if name not in given}:
        answer[GRADIENT] = gradient  # That of a wrong value is not to be trusted either.
    blank = replace(trial, value=None, outputs={}, error=None, stderr={}, gaps={}, gradient={})
    new = with_answer(problem, blank, answer | given)
    if new.status == "failed" and not any(is_missing(scalar(value)) for value in given.values()):
        raise InputError(
            f"trial {trial.id} would have no result: {new.error}. Give every output that it lacks."
        )
    return new
