"""The plot of a calibration: the best curve against the data, above its residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfbo_ray.problem.errors import InputError, unknown
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.report import style
from mfbo_ray.report.style import plain

_FIRST = 8  # How many of the first runs are drawn.
_MANY = 150  # Beyond so many values, their marks shrink.


def plot_match(result: Result, objective: str | None = None) -> Figure:
    """Plot the best run's curve against the values that it should match, above its residuals.

    The first runs and the best cheap run are drawn faintly. Values of weight 0 are hollow, on a grey band.

    Args:
        result: The result of a problem with a `Match`.
        objective: The name of the match. The default is the first.
    """
    problem = result.problem
    if not problem.matches:
        raise InputError("the problem has no objective that is a Match.")
    name = objective or next(iter(problem.matches))
    if name not in problem.matches:
        raise unknown("match", name, problem.matches)
    match, colours = problem.matches[name], style.fidelity_colours(problem)
    at = np.array(match.at or range(1, len(match.values) + 1), dtype=float)
    (called, best), *cheap = _leaders(result, name).items()
    figure, (curves, gaps) = style.panels(2, size=(11, 2.9))
    curves.get_gridspec().set_height_ratios([2.6, 1])  # type: ignore[union-attr]
    gaps.sharex(curves)
    if _is_geometric(at):
        curves.set_xscale("log")
    entries, colour = _draw_data(curves, gaps, match, at), colours[problem.group(best.fidelity)]
    (line,) = curves.plot(*_path(match, at, best.outputs[name]).T, color=colour, linewidth=2, zorder=4)
    entries[_caption(called, best, name)] = line
    matched = match.curve(best.outputs[name], stored=True)
    _draw_residuals(gaps, match, at, matched - match.values, colour)
    band = gaps.axhspan(-best.gaps[name], best.gaps[name], color=colour, alpha=0.12, linewidth=0)
    # The view is set first, as a wild first run, or a value that does not count, would flatten the rest.
    counted = match.scales > 0
    _frame(curves, np.append(np.array(match.values)[counted], matched[counted]))
    curves.set_autoscalex_on(False)
    ends = curves.xaxis.get_transform().transform(np.array([at.min(), at.max()]))
    ends += np.array([-0.015, 0.015]) * (np.ptp(ends) or 1)
    curves.set_xlim(*curves.xaxis.get_transform().inverted().transform(ends))
    for called, trial in cheap:
        path, colour = _path(match, at, trial.outputs[name]), colours[problem.group(trial.fidelity)]
        (line,) = curves.plot(*path.T, "--", color=colour, linewidth=1.3, alpha=0.85)
        entries[_caption(called, trial, name)] = line
    if first := [trial for trial in result.trials if name in trial.gaps and trial is not best][:_FIRST]:
        paths = [_path(match, at, trial.outputs[name]) for trial in first]
        lines = LineCollection(paths, colors=style.FAINT, linewidths=0.8, alpha=0.4, zorder=1)
        entries["first runs"] = curves.add_collection(lines, autolim=False)
    curves.set_ylabel(plain(name, 40))
    curves.tick_params(labelbottom=False)
    gaps.set(ylabel="run − data", xlabel="abscissa" if match.at else "place in the list")
    if not match.at:
        gaps.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
    style.legend(figure, [*entries.items(), ("± RMS gap", band)], 3)
    return figure


def _leaders(result: Result, name: str) -> dict[str, Trial]:
    """The run that is the answer, then the best cheap one, by what they are called. One may be lacking."""
    target = result.problem.target.name
    answers = result.pareto if len(result.problem.objectives) > 1 else [result.best]
    groups = {
        "best run" if result.best else "nearest to feasible": answers if result.best else [result.nearest],
        "best cheap run": [t for t in result.trials if name in t.gaps and t.fidelity != target],
    }
    leaders = {
        called: min(given, key=lambda trial: trial.gaps[name])
        for called, trials in groups.items()
        if (given := [trial for trial in trials if trial])
    }
    if not leaders:
        raise InputError(f"no run has given {name!r} yet.")
    return leaders


def _caption(called: str, trial: Trial, name: str) -> str:
    return f"{called}: trial {trial.id} at {plain(label(trial.fidelity), 18)}, RMS gap {trial.gaps[name]:.3g}"


def _draw_data(curves: Axes, gaps: Axes, match: Match, at: Array) -> dict[str, Any]:
    """Draw the values, and return the legend's entries. A 0 of weight 0 is a blank, and has no mark."""
    values, counted, many = np.array(match.values), match.scales > 0, len(at) > _MANY
    weighted = np.ptp(match.scales[counted]) > 0
    area = (7 if many else 26) * (np.clip(match.scales / match.scales.max(), 0.2, 1) if weighted else counted)
    marks = curves.scatter(
        at[counted], values[counted], area[counted], style.INK, linewidths=0, alpha=0.45 if many else 0.85
    )
    marks.set(zorder=3 if many else 5, rasterized=len(at) > 2000)
    entries: dict[str, Any] = {"data" + ", larger with more weight" * bool(weighted): marks}
    if counted.all():
        return entries
    shown = ~counted & (values != 0)
    hollow = style.dots(curves, at[shown], values[shown], style.GREY, hollow=True)
    hollow.set_markersize(2.8 if many else 5)
    places = np.unique(at)
    edges = np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])
    spans = edges[np.diff(~np.isin(places, at[counted]), prepend=False, append=False)].reshape(-1, 2)
    bands = [
        panel.broken_barh(
            [(start, end - start) for start, end in spans],
            (0, 1),
            transform=panel.get_xaxis_transform(),
            color=style.GREY,
            alpha=0.1,
            linewidth=0,
        )
        for panel in (curves, gaps)
    ]
    return entries | {"weight 0: not matched": (bands[0], hollow)}


def _draw_residuals(panel: Axes, match: Match, at: Array, residuals: Array, colour: str) -> None:
    at, residuals = at[match.scales > 0], residuals[match.scales > 0]
    style.dots(panel, at, residuals, colour).set_markersize(2.5 if len(at) > _MANY else 4.5)
    if len(at) <= _MANY:
        panel.vlines(at, 0, residuals, colour, linewidth=0.8, alpha=0.5)
    panel.axhline(0, color=style.GREY, linewidth=0.8)
    _frame(panel, np.append(residuals, -residuals))


def _frame(panel: Axes, values: Array) -> None:
    margin = 0.1 * (np.ptp(values) or abs(values[0]) or 1)
    panel.set_ylim(values.min() - margin, values.max() + margin)


def _is_geometric(at: Array) -> bool:
    """Whether the abscissae span decades and are spread evenly in their logarithm, as frequencies are."""
    low, high = at.min(), at.max()
    return bool(low > 0 and high >= 100 * low and np.median(at) < np.sqrt(low * high) * (high / low) ** 0.15)


def _path(match: Match, at: Array, output: Any) -> Array:
    """The points (n, 2) of a run's line. Pairs keep their own abscissae.

    A loop keeps its order, and the line breaks where a second sweep begins. Scattered values are sorted.
    """
    given = np.asarray(output, dtype=float)
    points = given if given.ndim == 2 else np.column_stack([at, match.curve(output)])
    steps = np.diff(points[:, 0])
    if given.ndim == 1 and np.count_nonzero(np.diff(np.sign(steps))) > len(steps) / 3:
        return points[np.argsort(points[:, 0], kind="stable")]
    returns = (np.sign(steps) != np.sign(np.sign(steps).sum())) & (abs(steps) > np.ptp(at) / 2)
    return np.insert(points, np.flatnonzero(returns) + 1, np.nan, axis=0)
