"""From a simulator's answer to a finished trial: its derived values, gaps to matches, and gradient."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.derived import Undefined
from mfbo_ray.problem.errors import unknown
from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.trial import GRADIENT, Trial, by_name, read_outputs
from mfbo_ray.problem.variables import is_number

_LONGEST = 1000  # A trial keeps no longer list that is only reduced. A mesh's would swell the journal.


def read_answer_of(problem: Problem, answer: object, fidelity: Name) -> dict[str, Any]:
    """`read_outputs` for a run of the problem."""
    formulas, cheap = problem.formulas, fidelity != problem.target.name
    required = (
        formulas.required(by_name(answer, formulas.simulated)) if formulas.reducing else formulas.simulated
    )
    own = itertools.chain(
        formulas.simulated, problem.space.variables, problem.space.labels, formulas.params(fidelity)
    )
    return read_outputs(answer, required, cheap, problem.objectives, formulas.lists, own)


def completed(
    problem: Problem, trial: Trial, outputs: Mapping[str, Any], gradient: Mapping[str, Any] | None = None
) -> Trial:
    """The trial as done with these outputs, or as failed if an objective or a limit has no value at them."""
    formulas, gaps = problem.formulas, dict[str, float]()
    try:
        derived = formulas.values(trial.x, trial.fidelity, outputs, problem.outputs)
    except Undefined as reason:
        return replace(trial, status="failed", error=str(reason))
    for name in formulas.formulas if trial.fidelity == problem.target.name else ():
        if name not in derived:
            lacking = ", ".join(repr(source) for source in formulas.sources(name) if source not in outputs)
            cause = (
                f"{lacking} is no variable, and no output of that run" if lacking else "it is undefined there"
            )
            problem.warn_once(name, f"Trial {trial.id} has no value for derived {name!r}: {cause}.")
    curves = {source for name in problem.matches for source in formulas.sources(name)}
    fields = {n for n, value in outputs.items() if isinstance(value, list) and len(value) > _LONGEST} - curves
    outputs = {n: value for n, value in outputs.items() if n not in formulas.formulas and n not in fields}
    for name, value in derived.items():
        if name in problem.matches or not isinstance(value, str | list | None):
            outputs[name] = value if isinstance(value, list) else float(value)
        elif name in problem.quantities:
            return replace(trial, status="failed", error=f"{name} is a list. Reduce it, as max({name}) does")
    for name in problem.exact_limits:  # The rule that keeps it allows for rounding.
        bound = float(np.clip(outputs[name], *problem.constraints[name].bounds))
        if bound != outputs[name] and trial.fidelity == problem.target.name and problem.allows(trial.x):
            outputs[name] = bound
    for name, match in problem.matches.items():
        try:
            gaps |= {name: math.hypot(*match.residuals(outputs[name]))} if name in outputs else {}
        except ValueError as reason:
            return replace(trial, status="failed", error=f"the output {name!r} {reason}")
    trial = replace(trial, status="done", outputs=outputs, gaps=gaps)
    value = trial.numbers.get(problem.objective)
    return replace(trial, value=value, gradient=_checked(problem, trial, gradient or {}))


def _checked(problem: Problem, trial: Trial, gradient: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The parts of a gradient that make sense. Each kind of fault gets one warning, and fails no trial."""
    if gradient and not any(isinstance(part, Mapping) for part in gradient.values()):
        bare = gradient.keys() <= problem.space.variables.keys()
        gradient = {problem.formulas.simulated[0]: gradient} if bare else gradient
    kept: dict[str, dict[str, Any]] = {}
    for output, slopes in gradient.items():
        for name, slope in slopes.items() if isinstance(slopes, Mapping) else [(None, None)]:
            if (fault := _fault(problem, trial, output, name, slope)) is None:
                kept.setdefault(output, {})[str(name)] = slope
            else:
                problem.warn_once(fault, f"A part of trial {trial.id}'s gradient is left out: {fault}")
    return kept


def _fault(problem: Problem, trial: Trial, output: str, name: str | None, slope: Any) -> str | None:
    variables = problem.space.variables
    if output == f"{GRADIENT}s" and name is None:
        return f"its key must be {GRADIENT!r}, not {output!r}."
    if output not in trial.outputs:
        return str(unknown("output", output, trial.outputs))
    if name is None:
        return f"that of {output!r} must be a dict by variable, such as {{{next(iter(variables))!r}: -3.1}}."
    if name not in variables:
        return str(unknown("variable", name, variables))
    if not variables[name].numeric:
        return f"{name!r} is no number, so nothing has a slope in it."
    if isinstance(value := trial.outputs[output], list):
        fits = isinstance(slope, list) and np.shape(slope) == (len(value),)
        return None if fits else f"that of the list {output!r} must have a finite number for each of its own."
    return None if is_number(slope) else f"that of {output!r} by {name!r} is not a finite number."
