"""Parallel coordinates: a line for each run, across an axis for each variable and output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import unknown
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array, to_unit
from mfbo_ray.report import style
from mfbo_ray.report.output_plots import at_target
from mfbo_ray.report.style import plain

#: The most that are drawn.
VARIABLES, OUTPUTS, LINES = 10, 5, 400
_CHOICES = 8  # The most choices that are named on an axis.
_BEYOND = 0.06  # How far past an axis's end a value off its scale is drawn.


def plot_parallel_coordinates(result: Result, variables: Sequence[str] | None = None) -> Figure:
    """Plot each run of the target as a line across its variables, limited outputs and objectives.

    Better runs are darker, and infeasible ones grey. Of many runs, it draws the best 100, and a sample.

    Args:
        result: The campaign's result.
        variables: The names of the variables that get an axis. The default is the ten on which the best runs
            agree most.
    """
    problem, trials = result.problem, at_target(result)
    if absent := [name for name in variables or () if name not in problem.space.variables]:
        raise unknown("variable", absent[0], problem.space.variables)
    sign, front = problem.sign(problem.objective), result.pareto
    kept = {trial.id for trial in (trials if problem.uncertain else result.verified)}
    trials.sort(key=lambda trial: (trial.id not in kept, sign * (trial.value or 0)))
    best, rest = trials[: LINES // 4], trials[LINES // 4 :]
    front = front[:: -(-len(front) // len(best)) or 1]
    shown = best + rest[:: -(-len(rest) // (LINES - len(best))) or 1]
    shown = [*front, *(trial for trial in shown if trial not in front)]
    objectives = list(problem.objectives)[:OUTPUTS]
    limited = [name for name in problem.constraints if name not in objectives][: OUTPUTS - len(objectives)]
    inputs = list(variables or _agreed(problem, best[: max(len(shown) // 4, 2)]))
    names = [*inputs, *limited, *objectives]
    figure, (panel,) = style.panels(1, size=(float(np.clip(1.6 * len(names), 6.4, 11)), 4.2))
    columns = [_variable_axis(panel, at, problem, name, shown) for at, name in enumerate(inputs)]
    for name in [*limited, *objectives]:
        columns.append(_output_axis(panel, len(columns), problem, name, shown, len(front)))
    heights, at = np.column_stack(columns).clip(-_BEYOND, 1 + _BEYOND), np.arange(len(names))
    lines = np.stack(np.broadcast_arrays(at, heights), -1)
    feasible, shades = np.array([trial.id in kept for trial in shown]), colormaps["Blues"]
    ranks = np.linspace(0, 1, feasible.sum() + 1)[1:]
    colours = shades(0.22 + 0.73 * ranks ** (1 + len(ranks) / 40))  # However many runs, only a few are dark.
    best_label = "best" if len(objectives) == 1 else "Pareto front"
    drawn = [
        ("infeasible", lines[~feasible], "#c9ced4", 0.8),
        ("feasible: " * bool(problem.constraints) + "darker is better", lines[feasible][::-1], colours, 1),
        (best_label, lines[: len(front)], style.COLOURS[5], 1 + 1.4 / (len(front) or 1)),
    ]
    entries: dict[str, Any] = {}
    for label, own, colour, width in drawn:
        if len(own):
            panel.add_collection(LineCollection(list(own), colors=colour, linewidths=width, zorder=1.5))
            entries[label] = Line2D([], [], color=colour if isinstance(colour, str) else shades(0.7))
    if set(names) & set(problem.constraints):
        entries["beyond a limit"] = Line2D([], [], color=style.BAD, linewidth=4, alpha=0.4)
    for position in at:
        style.link(panel, shown, position, heights[:, position])
    most = 24 if len(names) < 6 else 14
    labels = [style.quantity(problem, name, most) for name in names]
    panel.set_xticks(at, labels, rotation=30 * (len(names) > 8))
    panel.set(xlim=(-0.3, len(names) - 0.5), ylim=(-0.09, 1.09), yticks=[])
    panel.vlines(at, 0, 1, style.INK, linewidth=0.8)
    panel.spines[["left", "bottom"]].set_visible(False)
    panel.tick_params(length=0, labelsize=10)
    panel.grid(visible=False)
    if len(shown) < len(trials):
        panel.set_title(f"{len(shown)} of {len(trials):,} runs", loc="left", size=8, color=style.GREY)
    style.legend(figure, entries.items())
    return figure


def _agreed(problem: Problem, best: Sequence[Trial]) -> list[str]:
    """The variables that spread least among the best runs, in the problem's order."""
    names = list(problem.space.free)
    if len(names) <= VARIABLES:
        return names
    spread = np.std([problem.space.encode(trial.x) for trial in best], axis=0)
    return [names[axis] for axis in sorted(np.argsort(spread, kind="stable")[:VARIABLES])]


def _variable_axis(panel: Axes, at: int, problem: Problem, name: str, trials: Sequence[Trial]) -> Array:
    """Label a variable's axis, and return each trial's height on it."""
    variable: Any = problem.space.variables[name]
    values = [trial.x[name] for trial in trials]
    if variable.numeric and variable.size > 1:
        ticks = {variable.low, variable.decode(0.5), variable.high}
        for value in ticks:
            _tick(panel, at, to_unit(value, variable.low, variable.high, variable.log), f"{value:.4g}")
        return to_unit(np.array(values, dtype=float), variable.low, variable.high, variable.log)
    choices = list(variable.values) if variable.size > 1 else [variable.decode(0)]
    heights = np.linspace(0, 1, len(choices))
    for index in range(0, len(choices), -(-len(choices) // _CHOICES)):
        _tick(panel, at, heights[index], plain(choices[index], 12))
    return np.array([heights[choices.index(value)] if value in choices else -1 for value in values])


def _output_axis(
    panel: Axes, at: int, problem: Problem, name: str, trials: Sequence[Trial], first: int
) -> Array:
    """As `_variable_axis`, for an output. Its limit and the `first` trials stay on the scale."""
    values, limit = np.array([trial.numbers[name] for trial in trials], float), problem.constraints.get(name)
    low, high = style.extent(values)
    near = [end for end in (limit.bounds if limit else ()) if abs(end - (low + high) / 2) <= 3 * (high - low)]
    low, high = min([low, *near, *values[:first]]), max([high, *near, *values[:first]])
    span = high - low or 1
    ticks = {(end - low) / span: end for end in near}
    for share in (0, 0.5, 1)[: 3 if high > low else 1]:
        if all(abs(share - other) > 0.07 for other in ticks):
            ticks[share] = low + share * span
    digits = int(np.clip(3 + np.ceil(np.log10(max(abs(low), abs(high), span) / span)), 4, 10))
    for height, value in ticks.items():
        _tick(panel, at, height, f"{value:.{digits}g}")
    if limit:
        ends = np.clip((np.array(limit.bounds) - low) / span, -_BEYOND, 1 + _BEYOND)
        panel.vlines([at, at], [-_BEYOND, ends[1]], [ends[0], 1 + _BEYOND], style.BAD, lw=6, alpha=0.4)
    return (values - low) / span


def _tick(panel: Axes, at: int, height: float, text: str) -> None:
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    panel.annotate(text, (at, height), (5, 0), textcoords="offset points", va="center", size=8, bbox=backing)
