"""Trials as one table, and the titles of its columns. A user's own name always keeps its title."""

from collections.abc import Iterator, Sequence
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import knob_columns
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import GRADIENT, Trial

_TRIAL_COLUMNS = ("id", "status", "cost", "seconds", "origin", "node", "started", "finished", "error")

#: A column's title, what goes before that while it is taken, and its cells.
_Column = tuple[str, str, list[Any]]


def named_outputs(problem: Problem) -> list[str]:
    """The outputs that the simulator must give, then those that only other formulas name."""
    formulas = problem.formulas
    return list(
        dict.fromkeys([*formulas.simulated, *(n for f in problem.derived for n in formulas.sources(f))])
    )


def label_titles(problem: Problem) -> dict[str, str]:
    """The title of each further column of the candidates: `candidate.NAME` if an output has its name."""
    labels, titles = problem.space.labels, dict[str, str]()
    if not labels:
        return titles
    taken = {*named_outputs(problem), *problem.derived, *(problem.range.knobs if problem.range else ())}
    for name in labels:
        title = name
        while title in taken or title.startswith("trial.") or name != title in [*labels, *problem.variables]:
            title = f"candidate.{title}"
        taken.add(title)
        titles[name] = title
    return titles


def titled(problem: Problem, x: Design) -> Design:
    """A design under the titles of its columns."""
    titles = label_titles(problem)
    return {titles.get(name, name): value for name, value in x.items()}


def gradient_title(output: str, variable: str) -> str:
    return f"{GRADIENT}.{output}.{variable}"


def slopes_of(trial: Trial) -> dict[str, Any]:
    """A trial's derivatives by the titles of their columns."""
    return {gradient_title(o, name): s for o, slopes in trial.gradient.items() for name, s in slopes.items()}


def table_of(problem: Problem, trials: Sequence[Trial], nested: bool) -> tuple[list[str], list[list[Any]]]:
    """What `Result.table` gives."""
    gaps: list[_Column] = [(f"gap.{n}", "trial.", [t.gaps.get(n) for t in trials]) for n in problem.matches]
    inputs, outputs = list(_inputs(problem, trials)), list(_outputs(problem, trials))
    columns: dict[str, list[Any]] = {}
    for title, prefix, cells in [*inputs, *outputs, *_records(trials, nested), *gaps]:
        while title in columns:  # A simulator may echo a variable among its outputs.
            title = prefix + title
        columns[title] = cells
    # Readers take all between the first output and `trial.id` for outputs, so the gaps go before those.
    names, end = list(columns), len(columns) - len(gaps)
    names = [*names[: len(inputs)], *names[end:], *names[len(inputs) : end]]
    return names, list(map(list, zip(*map(columns.__getitem__, names), strict=True)))


def _inputs(problem: Problem, trials: Sequence[Trial]) -> Iterator[_Column]:
    for name, title in ({name: name for name in problem.space.variables} | label_titles(problem)).items():
        yield title, "candidate.", [trial.x.get(name) for trial in trials]
    yield "fidelity", "trial.", [trial.fidelity for trial in trials]
    for title in knob_columns(problem.target.name):
        yield title, "trial.", [knob_columns(trial.fidelity)[title] for trial in trials]


def _outputs(problem: Problem, trials: Sequence[Trial]) -> Iterator[_Column]:
    given = (name for trial in trials for name in trial.outputs)
    for name in dict.fromkeys([*problem.outputs, *problem.formulas.simulated, *given]):
        yield name, "output.", [trial.outputs.get(name) for trial in trials]


def _records(trials: Sequence[Trial], nested: bool) -> Iterator[_Column]:
    for name in _TRIAL_COLUMNS:
        yield f"trial.{name}", "trial.", [getattr(trial, name) for trial in trials]
    for name in dict.fromkeys(name for trial in trials for name in trial.stderr):
        yield f"trial.stderr.{name}", "trial.", [trial.stderr.get(name) for trial in trials]
    slopes = [{GRADIENT: t.gradient} if nested and t.gradient else slopes_of(t) for t in trials]
    for title in dict.fromkeys(title for own in slopes for title in own):
        yield title, "trial.", [own.get(title) for own in slopes]
