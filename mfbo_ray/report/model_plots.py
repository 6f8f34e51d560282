"""Plots that need a model. Each takes a `Result`, or a `Fitted` so that several share one fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.sensitivity import importance, importance_of
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.formatting import bounds
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.report import style
from mfbo_ray.report.style import plain
from mfbo_ray.report.sweeps import SLICES, Sweep, active_among, anchor, designs_along, slice_panels

#: The most that are drawn.
BARS = 15
_PAIRS, _PANELS = 1000, 9
_FAR = 5  # A limit this many heights of a panel away would flatten the slices, and is left off the scale.


def plot_importance(source: Result | Fitted | Mapping[str, float]) -> Figure:
    """Plot the variables' total Sobol indices as bars, up to the fifteen largest.

    Args:
        source: A `Result`, a `Fitted` model of one, or what `importance` returns.
    """
    if not isinstance(source, Mapping):
        source = importance_of(source) if isinstance(source, Fitted) else importance(source)
    shares = source
    names = list(shares)[:BARS]
    figure, (panel,) = style.panels(1, size=(6.4, 0.8 + 0.28 * len(names)))
    bars = panel.barh(range(len(names)), [shares[name] for name in names], 0.65, color=style.COLOURS[0])
    panel.bar_label(bars, [style.percent(shares[name]) for name in names], padding=3, fontsize=9)
    panel.set_yticks(range(len(names)), [plain(name, 28) for name in names])
    panel.set(xlim=(0, 1.12 * max(*shares.values(), 0.01)), ylim=(len(names) - 0.4, -0.6))
    panel.set_xlabel("share of the variance that it has a part in")
    panel.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    panel.grid(visible=False, axis="y")
    return figure


def plot_slices(source: Result | Fitted, variables: Sequence[str] | None = None) -> Figure:
    """Plot the model's median and 95% interval at the target, along each variable from the best design.

    The slices of a limited output show its limit. Variables that an equality ties to the moving one make up
    the difference.

    Args:
        source: A `Result`, or a `Fitted` model of one.
        variables: The names of the variables that get a panel. The default is the eight that matter most
            of those that are active in that design.
    """
    fitted = _fitted(source)
    return draw_slices(fitted, variables or list(importance_of(fitted)), choose=not variables)


def draw_slices(fitted: Fitted, names: Sequence[str], choose: bool) -> Figure:
    """`plot_slices` for these variables, or with `choose`, for the first of them that are active."""
    space, (centre, value, called) = fitted.space, anchor(fitted)
    active = active_among(space, centre, list(space.free))
    names = active_among(space, centre, names)[:SLICES] if choose else names
    figure, axes, columns = slice_panels(len(names))
    entries: dict[str, Any] = {}
    medians = [value]
    for index, (panel, name) in enumerate(zip(axes, names, strict=True)):
        sweep = Sweep.of(space, name, centre)
        x, (units, kept) = sweep.positions, designs_along(space, centre, sweep)
        sweep.label(panel.xaxis)
        (low, median, high), blue = np.where(kept, fitted.interval(units), np.nan), style.COLOURS[0]
        medians += median.tolist()
        if name not in active:
            panel.set_title("inactive in this design", size=8, color=style.GREY)
        if sweep.discrete:
            panel.vlines(x, low, high, color=blue, alpha=0.2, linewidth=8)
            panel.plot(x, median, "o", color=blue, markersize=5)
            panel.set_xmargin(0.12)
        else:
            entries["95% interval"] = panel.fill_between(x, low, high, color=blue, alpha=0.2, linewidth=0)
            (entries["model"],) = panel.plot(x, median, color=blue)
        entries[called] = style.star(panel, sweep.own, value)
        if index:
            panel.sharey(axes[0])
        if index % columns:
            panel.tick_params(labelleft=False)
        else:
            panel.set_ylabel(style.quantity(fitted.result.problem, fitted.objective, 26))
    axes[0].autoscale_view(scalex=False)
    # The median or its interval may run wild far from the results.
    (least, most), (bottom, top) = style.extent(medians), axes[0].get_ylim()
    seen = style.extent(fitted.sign * fitted.data.values.numpy())
    reach = max(most - least, (seen[1] - seen[0]) / 4) or np.inf
    axes[0].set_ylim(max(bottom, min(least, value) - reach), min(top, max(most, value) + reach))
    if limit := fitted.result.problem.constraints.get(fitted.objective):
        entries |= _draw_limit(axes, limit)
    style.legend(figure, entries.items())
    return figure


def _draw_limit(axes: Sequence[Axes], limit: Limit) -> dict[str, Any]:
    """Draw a limit across panels that share their vertical axis, and return the legend's entry."""
    low, high = axes[0].get_ylim()
    ends, reach = [end for end in (limit.min, limit.max) if end is not None], _FAR * (high - low)
    near = [end for end in ends if low - reach <= end <= high + reach]
    margin = 0.06 * np.ptp([low, high, *near])
    low, high = min([low, *(end - margin for end in near)]), max([high, *(end + margin for end in near)])
    for panel in axes:
        lines = [panel.axhline(end, color=style.BAD, linewidth=1) for end in ends]
        for bottom, top in ((low, limit.bounds[0]), (limit.bounds[1], high)):
            if bottom < top:
                panel.axhspan(bottom, top, color=style.BAD, alpha=0.06, linewidth=0)
        panel.set_ylim(low, high)
    return {f"limit: {bounds(limit)}{'' if near else ' (off the scale)'}": lines[0]}


def plot_cross_validation(source: Result | Fitted) -> Figure:
    """Plot each result against what the model predicts without it, with the 95% interval, by fidelity.

    Args:
        source: A `Result`, or a `Fitted` model of one.
    """
    fitted = _fitted(source)
    values, groups = fitted.sign * fitted.data.values.numpy(), fitted.groups(fitted.data).numpy()
    known, colours = ~np.isnan(fitted.held_out[1]), style.fidelity_colours(fitted.result.problem)
    shown = [group for group in np.unique(groups)[::-1] if (known & (groups == group)).sum() > 1][:_PANELS]
    if not shown:
        raise InputError("cross-validation needs two results of one fidelity. Run more.")
    figure, axes = style.panels(len(shown), 3, _square(len(shown)))
    entries = {}
    for panel, group in zip(axes, shown, strict=True):
        rows, name = known & (groups == group), fitted.names[group]
        observed, (low, median, high) = values[rows], fitted.held_out[:, rows]
        missed = (observed < low) | (observed > high)
        style.dots(panel, observed[~missed], median[~missed], colours[name])
        if missed.any():
            entries["outside its 95% interval"] = style.dots(
                panel, observed[missed], median[missed], style.BAD
            )
        # The view is set first, as a wide interval would dwarf the results.
        panel.update_datalim(np.column_stack([observed, observed]))
        panel.autoscale_view()
        style.frame(panel, "x", observed)
        middle = np.median(observed)
        style.frame(panel, "y", np.where(abs(median - middle) > abs(observed - middle), median, observed))
        panel.set_autoscale_on(False)
        panel.vlines(observed, low, high, colours[name], alpha=0.3, linewidth=1, rasterized=rows.sum() > 400)
        entries["a perfect prediction"] = _diagonal(panel, observed)
        panel.set(
            xlabel=f"{style.quantity(fitted.result.problem, fitted.objective, 26)}, as run",
            ylabel="predicted without that run",
        )
        panel.set_title(plain(name, 30), fontsize=11)
    style.legend(figure, entries.items())
    return figure


def plot_fidelities(source: Result | Fitted) -> Figure:
    """Plot each cheap fidelity's value against the target's, at the designs that the target has run.

    Where the cheap one has not run that design, a model of its results alone stands in, as a hollow mark.

    Args:
        source: A `Result`, or a `Fitted` model of one.
    """
    fitted = _fitted(source)
    problem, name = fitted.result.problem, fitted.objective
    results: dict[str, list[Trial]] = {kind: [] for kind in fitted.names}
    for trial in fitted.result.trials:
        if trial.status == "done" and name in trial.numbers:
            results[problem.group(trial.fidelity)].append(trial)
    *cheap, target = fitted.names
    cheap = [kind for kind in cheap if results[kind]][-_PANELS:]
    if not cheap or not results[target]:
        raise InputError("this needs results of both a cheap fidelity and the target.")
    figure, axes = style.panels(len(cheap), 3, _square(len(cheap)))
    entries, targets = {}, results[target]
    values = np.array([trial.numbers[name] for trial in targets])
    for panel, kind in zip(axes, cheap, strict=True):
        level, colour = fitted.names.index(kind), style.fidelity_colours(problem)[kind]
        ignored = problem.fidelities[level].ignores
        run = {fitted.space.key(trial.x, ignored): trial.numbers[name] for trial in results[kind]}
        cheap_values = np.array(
            [run.get(fitted.space.key(trial.x, ignored)) for trial in targets], dtype=float
        )
        paired = ~np.isnan(cheap_values)
        rows = np.flatnonzero(~paired)[:: -(-len(targets) // _PAIRS)]
        if len(rows):
            cheap_values[rows] = fitted.alone(
                level, np.array([fitted.space.locate(targets[row].x) for row in rows])
            )
        for shown, hollow, label in (
            (~paired & ~np.isnan(cheap_values), True, "cheap value interpolated from its own results"),
            (paired, False, "both were run"),
        ):
            if shown.any():
                style.dots(panel, cheap_values[shown], values[shown], colour, hollow)
                entries[label] = style.dots(panel, [], [], style.GREY, hollow)
        drawn = ~np.isnan(cheap_values)
        if unsettled := (~drawn[rows]).sum():
            panel.set_title(f"{unsettled} too far from its runs to show", size=8, color=style.GREY)
        style.link(panel, targets, cheap_values, values)
        style.frame(panel, "x", cheap_values[drawn])
        style.frame(panel, "y", values[drawn])
        panel.set(
            xlabel=f"{style.quantity(problem, name, 18)} at {plain(kind, 18)}",
            ylabel=f"{style.quantity(problem, name, 18)} at {plain(target, 18)}",
        )
    style.legend(figure, entries.items())
    return figure


def _fitted(source: Result | Fitted) -> Fitted:
    return source if isinstance(source, Fitted) else Fitted(source)


def _square(count: int) -> tuple[float, float]:
    return (5.2, 3.9) if count < 3 else (3.7, 3.4)


def _diagonal(panel: Axes, values: Array) -> Any:
    return panel.axline((values[0], values[0]), slope=1, color=style.GREY, linewidth=0.8, linestyle="--")
