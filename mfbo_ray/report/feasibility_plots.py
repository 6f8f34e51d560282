"""Plots of where the models expect the limits to hold: a contour of two variables, and slices along each."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.output_models import OutputModels
from mfbo_ray.analysis.relevance import BINDING
from mfbo_ray.analysis.sensitivity import importance_of
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.formatting import bounds
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.report import style
from mfbo_ray.report.style import plain
from mfbo_ray.report.sweeps import SLICES, Sweep, active_among, anchor, designs_along, slice_panels

_GRID, _BANDS, _RUNS = 48, 10, 1000  # Points along an axis, bands of colour, and the most runs of one kind.
_LINES = [style.BAD, "#7b1fa2", "#e69f00", "#5d4037", "#cc79a7", "#009e73", "#555555", "#56b4e9"]
_REACH = 2.5  # A slice shows margins up to this many of a limit's median one.


def plot_contour(source: Result | Fitted, variables: Sequence[str] | None = None) -> Figure:
    """Plot the model of the objective over two variables, with the feasible region and the runs.

    The other variables stay as they are in the best design. The runs are drawn whatever their other values.

    Args:
        source: A `Result`, or a `Fitted` model of one, whose output is then the one that is drawn.
        variables: The names of the two variables. The default is the two that matter most.
    """
    models = _models(source)
    output = models.first.objective if isinstance(source, Fitted) else None
    return draw_contour(models, variables or _foremost(models)[:2], output)


def draw_contour(models: OutputModels, names: Sequence[str], output: str | None = None) -> Figure:
    """`plot_contour` for these variables. The default `output` is the first objective."""
    problem, (centre, _, called) = models.result.problem, anchor(models.first)
    if isinstance(names, str) or len(set(names)) != 2 or len(names) != 2:
        raise InputError(f"a contour needs two different variables that are active, not {names!r}.")
    output = output or (problem.objective if problem.objective in models.roles else models.first.objective)
    across, up = (Sweep.of(problem.space, name, centre, _GRID) for name in names)
    units, kept = designs_along(problem.space, centre, up, across)
    (x, columns), (y, rows) = _cells(across), _cells(up)

    def grid(values: Array) -> Array:
        return np.where(kept, values, np.nan).reshape(len(up.values), -1)[np.ix_(rows, columns)]

    figure, (panel,) = style.panels(1, size=(7.6, 5.4))
    across.label(panel.xaxis)
    up.label(panel.yaxis)
    values = grid(models.median(output, units))
    if not np.isfinite(values).any():
        raise InputError(f"{output} has no value anywhere over these two variables. Choose others.")
    levels, shades = _levels(values), colormaps["YlGnBu" if problem.sign(output) < 0 else "YlGnBu_r"]
    ends = (0.02, 0.72) if problem.sign(output) < 0 else (0.28, 0.98)
    colours = shades(np.linspace(*ends, len(levels) + 1))
    bands = panel.contourf(x, y, values, levels, colors=colours, extend="both")
    bar = figure.colorbar(bands, ticks=levels, format="%.12g", label=style.quantity(problem, output))
    bar.ax.tick_params(labelsize=9)
    entries: dict[str, Any] = {}
    margins = [grid(models.slack(name, units)) for name in models.limits]
    for (name, line), margin in zip(_limit_lines(models).items(), margins, strict=True):
        if (margin < 0).any() and (margin > 0).any():
            colour, width = line.get_color(), line.get_linewidth()
            panel.contour(x, y, margin, [0], colors=[colour], linewidths=width, linestyles="solid")
            entries[name] = line
    margins = [margin / _typical(margin) for margin in margins]
    margins += [grid(np.where(problem.allowed(units), np.inf, -1))] * bool(problem.rules)
    if margins and ((least := np.min(margins, 0).clip(-1e6, 1e6)) < 0).any():
        panel.contourf(x, y, least, [-2e6, 0], colors=[(1, 1, 1, 0.6)], hatches=["//"]).set(
            edgecolor=style.FAINT, linewidth=0
        )
        entries["infeasible"] = Patch(facecolor="white", edgecolor=style.FAINT, hatch="////")
    entries |= _runs(panel, models.result, across, up)
    entries[called] = style.star(panel, across.own, up.own)
    panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    panel.grid(visible=False)
    _note_omitted(panel, models)
    style.legend(figure, entries.items(), 3)
    return figure


def plot_limit_slices(source: Result | Fitted, variables: Sequence[str] | None = None) -> Figure:
    """Plot the margin of every limit along each variable from the best design, with the binding ones marked.

    Each limit has a scale of its own, so only the side of the line and the shape of a curve count.

    Args:
        source: The `Result` of a problem with constraints, or a `Fitted` model of one.
        variables: The names of the variables that get a panel. The default is the eight that matter most.
    """
    models = _models(source)
    return draw_limit_slices(models, variables or _foremost(models)[:SLICES])


def draw_limit_slices(models: OutputModels, names: Sequence[str]) -> Figure:
    """`plot_limit_slices` for these variables."""
    space, (centre, _, called) = models.result.problem.space, anchor(models.first)
    if not models.limits:
        raise InputError("this needs a limit whose output has three results.")
    sweeps = [Sweep.of(space, name, centre) for name in names]
    margins = [
        np.array([np.where(kept, models.slack(name, units), np.nan) for name in models.limits])
        for units, kept in (designs_along(space, centre, sweep) for sweep in sweeps)
    ]
    scales = np.array(list(map(_typical, np.hstack(margins))))[:, None]
    (figure, axes, columns), lines = slice_panels(len(names)), _limit_lines(models)
    entries: dict[str, Any] = dict(lines)
    for index, (panel, sweep, own) in enumerate(zip(axes, sweeps, margins, strict=True)):
        sweep.label(panel.xaxis)
        for line, margin in zip(lines.values(), own / scales, strict=True):
            looks = {"color": line.get_color(), "lw": line.get_linewidth(), "marker": "o" * sweep.discrete}
            shown = margin.clip(-_REACH, _REACH) if sweep.discrete else margin
            panel.plot(sweep.positions, shown, ls="-" if sweep.variable.ordered else "", **looks)  # type: ignore[arg-type]
        x, cells = _cells(sweep)
        feasible, band = own.min(0)[cells] >= 0, {"color": style.COLOURS[2], "alpha": 0.12, "lw": 0}
        panel.fill_between(x, 0, 1.06 * _REACH, feasible, **band)  # type: ignore[arg-type]
        entries["all are kept"] = Patch(**band)  # type: ignore[arg-type]
        panel.axhline(0, color=style.INK, linewidth=0.8)
        entries[called] = panel.axvline(sweep.own, color=style.INK, linewidth=1, linestyle=":")
        panel.set_ylim(-1.06 * _REACH, 1.06 * _REACH)
        panel.set_yticks([-_REACH / 2, 0, _REACH / 2], ["broken", "at the limit", "kept"])
        panel.tick_params(labelleft=not index % columns, left=False)
        panel.grid(visible=False, axis="y")
    _note_omitted(axes[0], models)
    style.legend(figure, entries.items(), min(columns + 1, 4))
    return figure


def _models(source: Result | Fitted) -> OutputModels:
    return OutputModels.beside(source if isinstance(source, Fitted) else Fitted(source))


def _foremost(models: OutputModels) -> list[str]:
    return active_among(models.first.space, anchor(models.first)[0], list(importance_of(models.first)))


def _limit_lines(models: OutputModels) -> dict[str, Line2D]:
    """The look of each limit's line, by its label. That of a binding one is thick."""
    lines: dict[str, Line2D] = {}
    for name, colour in zip(models.limits, itertools.cycle(_LINES)):
        limit, binding = models.result.problem.constraints[name], models.roles[name] == BINDING
        label = f"{plain(name, 24)} {bounds(limit).partition(' with ')[0]}{' (binding)' * binding}"
        lines[label + " " * len(lines) * (label in lines)] = Line2D(
            [], [], color=colour, lw=1 + 1.4 * binding
        )
    return lines


def _note_omitted(panel: Axes, models: OutputModels) -> None:
    if omitted := len(models.result.problem.constraints) - len(models.limits):
        panel.set_title(f"limits without a model here: {omitted}", loc="left", size=8, color=style.GREY)


def _typical(margins: Array) -> float:
    """The median size of a limit's margins."""
    sizes = np.abs(margins[np.isfinite(margins) & (margins != 0)])
    return float(np.median(sizes)) if sizes.size else 1.0


def _cells(sweep: Sweep) -> tuple[Array, Any]:
    """The points of an axis, and the index of the value at each. A discrete value spans a cell."""
    if not sweep.discrete:
        return sweep.positions, np.arange(len(sweep.values))
    at = np.log(sweep.positions) if sweep.log else sweep.positions
    edges = np.convolve(np.r_[2 * at[0] - at[1], at, 2 * at[-1] - at[-2]], [0.5, 0.5], "valid")
    points = np.column_stack([edges[:-1], edges[1:] - 1e-4 * np.diff(edges)]).ravel()
    return np.exp(points) if sweep.log else points, np.arange(len(at)).repeat(2)


def _levels(values: Array) -> Array:
    """Round levels that make bands of about equal area, so that no outlier takes the scale."""
    levels = np.unique(np.nanquantile(values, np.linspace(0.02, 0.94, _BANDS)))
    levels = levels[np.append(True, np.diff(levels) > 1e-9 * np.abs(levels[1:]))]
    if len(levels) < 2:
        return float(f"{levels[0]:.6g}") + (abs(levels[0]) or 1) * np.array([-0.01, 0.01])
    gaps = np.minimum(np.append(np.inf, np.diff(levels)), np.append(np.diff(levels), np.inf))
    digits = -np.floor(np.log10(gaps / 2)).astype(int)
    return np.unique([round(float(level), int(own)) for level, own in zip(levels, digits, strict=True)]) + 0.0


def _runs(panel: Axes, result: Result, across: Sweep, up: Sweep) -> dict[str, Any]:
    """Draw the latest runs of each kind, and return the legend's entries."""
    problem, entries = result.problem, {}
    looks = {
        "cheap run": (style.GREY, False, "."),
        "failed": (style.BAD, True, "x"),
        "infeasible run": (style.INK, True, "o"),
        "run of the target": (style.INK, False, "o"),
    }
    kinds: dict[str, list[Trial]] = {kind: [] for kind in looks}
    for trial in result.trials:
        if trial.status == "failed":
            kinds["failed"].append(trial)
        elif trial.status == "done" and trial.fidelity != problem.target.name:
            kinds["cheap run"].append(trial)
        elif trial.status == "done":
            kinds["run of the target" if problem.feasible(trial.numbers) else "infeasible run"].append(trial)
    for kind, trials in kinds.items():
        if shown := trials[-_RUNS:]:
            x, y = ([sweep.position(trial.x[sweep.name]) for trial in shown] for sweep in (across, up))
            label = kind + f" (latest {_RUNS:,})" * (len(trials) > _RUNS)
            entries[label] = style.dots(panel, x, y, *looks[kind])
            style.link(panel, shown, x, y)
    return entries
