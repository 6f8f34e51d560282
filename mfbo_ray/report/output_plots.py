"""Plots of the target's outputs against each other: limits, and the Pareto front."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfbo_ray.analysis.relevance import target_results
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.report import style

#: The most that are drawn.
LIMITS, OBJECTIVES = 12, 5


def plot_constraints(result: Result) -> Figure:
    """Plot the first objective against each constrained output, for the target's results.

    Of many constraints, it shows the twelve that are broken most often.

    Args:
        result: The result of a problem with constraints.
    """
    problem, trials = result.problem, at_target(result)
    if not problem.constraints:
        raise InputError("the problem has no constraints.")
    limits = sorted(
        problem.constraints.items(), key=lambda c: sum(c[1].allows(t.numbers[c[0]]) for t in trials)
    )
    limits, answer = limits[:LIMITS], result.best or result.nearest
    figure, axes = style.panels(len(limits), 3, _size(len(limits)))
    entries: dict[str, Any] = {}
    for panel, (name, limit) in zip(axes, limits, strict=True):
        bounds = [bound for bound in (limit.min, limit.max) if bound is not None]
        entries |= _scatter(
            panel, result, trials, name, problem.objective, [answer] if answer else [], bounds
        )
        for bound in bounds:
            entries["limit"] = panel.axvline(bound, color=style.BAD, linewidth=1)
        panel.autoscale_view()
        left, right = panel.get_xlim()
        for low, high in ((left, limit.min), (limit.max, right)):
            if low is not None and high is not None:
                panel.axvspan(low, high, color=style.BAD, alpha=0.06, linewidth=0)
        panel.set_xlim(left, right)
        if answer and len(problem.objectives) == 1:
            mark = style.star(panel, answer.numbers[name], answer.numbers[problem.objective])
            entries["best" if result.best else "nearest to feasible"] = mark
    style.legend(figure, entries.items())
    return figure


def plot_front(result: Result) -> Figure:
    """Plot the Pareto front among the target's results, for each pair of the first five objectives.

    Args:
        result: The result of a problem with two objectives or more.
    """
    problem, trials, front = result.problem, at_target(result), result.pareto
    if len(problem.objectives) < 2:
        raise InputError("a Pareto front needs two objectives or more.")
    pairs = list(itertools.combinations(list(problem.objectives)[:OBJECTIVES], 2))
    figure, axes = style.panels(len(pairs), 3, _size(len(pairs)))
    entries: dict[str, Any] = {}
    for panel, (across, up) in zip(axes, pairs, strict=True):
        entries |= _scatter(panel, result, trials, across, up, front)
        if front:
            x, y = _column(front, across), _column(front, up)
            if len(pairs) == 1:
                panel.step(x, y, where="post", color=style.COLOURS[5], linewidth=1)
            entries["Pareto front"] = style.dots(panel, x, y, style.COLOURS[5], marker="D")
    style.legend(figure, entries.items())
    return figure


def _size(count: int) -> tuple[float, float]:
    return {1: (6.4, 4.0), 2: (5.4, 3.7)}.get(count, (3.7, 3.2))


def at_target(result: Result) -> list[Trial]:
    """`target_results`, or an error that says why there are none."""
    if trials := target_results(result):
        return trials
    if any(t.status == "done" and t.fidelity == result.problem.target.name for t in result.trials):
        raise InputError("no run of the target has given the output of every limit yet.")
    raise InputError("no run of the target has finished yet.")


def _column(trials: Sequence[Trial], output: str) -> list[float]:
    return [trial.numbers[output] for trial in trials]


def _scatter(
    panel: Axes,
    result: Result,
    trials: list[Trial],
    across: str,
    up: str,
    answers: Sequence[Trial],
    bounds: Sequence[float] = (),
) -> dict[str, Any]:
    """Draw the trials by two outputs, and return the legend's entries.

    `answers`, and the `bounds` of the output `across`, stay in view.
    """
    problem, entries = result.problem, {}
    feasible = [problem.feasible(trial.numbers) for trial in trials]
    for kept, label in ((False, "breaks a limit"), (True, "feasible" if problem.constraints else "results")):
        if own := [trial for trial, verdict in zip(trials, feasible, strict=True) if verdict == kept]:
            colour = style.COLOURS[0] if kept else style.FAINT
            entries[label] = style.dots(panel, _column(own, across), _column(own, up), colour, not kept)
    style.link(panel, trials, _column(trials, across), _column(trials, up))
    style.frame(panel, "x", _column(trials, across), [*_column(answers, across), *bounds])
    style.frame(panel, "y", _column(trials, up), _column(answers, up))
    for name, set_label in ((across, panel.set_xlabel), (up, panel.set_ylabel)):
        direction = problem.objectives.get(name)
        set_label(style.quantity(problem, name, 30) + f" ({direction})" * isinstance(direction, str))
    return entries
