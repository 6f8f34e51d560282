"""Plots that need a model. Each takes a `Result`, or a `Fitted` so that several share one fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.relevance import slack
from mfbo_ray.analysis.sensitivity import importance, importance_of
from mfbo_ray.problem.errors import InputError, unknown
from mfbo_ray.problem.formatting import bounds
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array, Categorical, Integer, Ordinal
from mfbo_ray.report import style
from mfbo_ray.report.style import plain

#: The most that are drawn.
SLICES, BARS = 8, 15
_STEPS, _CHOICES, _PAIRS, _PANELS = 80, 20, 1000, 9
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
    panel.bar_label(bars, [percent(shares[name]) for name in names], padding=3, fontsize=9)
    panel.set_yticks(range(len(names)), [plain(name, 28) for name in names])
    panel.set(xlim=(0, 1.12 * max(*shares.values(), 0.01)), ylim=(len(names) - 0.4, -0.6))
    panel.set_xlabel("share of the variance that it has a part in")
    panel.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    panel.grid(visible=False, axis="y")
    return figure


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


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
    space, (centre, value, called) = fitted.space, _anchor(fitted)
    active = dict(zip(space.free, space.active(centre[None])[0], strict=True))
    names = [name for name in names if active[name]][:SLICES] if choose else names
    columns = 3 if len(names) in (5, 6) else min(len(names), 4)
    figure, axes = style.panels(len(names), columns, (min(11 / columns, 5.5), 2.8 if columns > 2 else 3.4))
    entries: dict[str, Any] = {}
    for index, (panel, name) in enumerate(zip(axes, names, strict=True)):
        if name not in space.free:
            raise unknown("variable", name, space.free)
        variable, axis = space.free[name], list(space.free).index(name)
        own = variable.decode(float(centre[axis]))
        if isinstance(variable, Categorical) and not variable.numeric:
            choices = list(variable.choices[:_CHOICES])
            choices[-1] = choices[-1] if own in choices else own
            x, own = list(range(len(choices))), choices.index(own)
            texts = [plain(choice, 14) for choice in choices]
            panel.set_xticks(x, texts, rotation=90 if len("".join(texts)) > 26 else 0)
        else:
            x = choices = sorted({own, *map(variable.decode, np.linspace(0, 1, _STEPS).tolist())})
            if isinstance(variable, Ordinal) and variable.size <= _STEPS:
                x = choices = list(variable.choices)
            if getattr(variable, "log", False):
                panel.set_xscale("log")
                panel.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0.9, 0.3)))
            elif isinstance(variable, Integer):
                panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        units = np.tile(centre, (len(choices), 1))
        units[:, axis] = list(map(variable.encode, choices))
        units, kept = _on_equalities(space, units, name)
        (low, median, high), blue = np.where(kept, fitted.interval(units), np.nan), style.COLOURS[0]
        if not active[name]:
            panel.set_title("inactive in this design", size=8, color=style.GREY)
        if len(x) <= _CHOICES:
            panel.vlines(x, low, high, color=blue, alpha=0.2, linewidth=8)
            panel.plot(x, median, "o", color=blue, markersize=5)
            panel.set_xmargin(0.12)
        else:
            entries["95% interval"] = panel.fill_between(x, low, high, color=blue, alpha=0.2, linewidth=0)
            (entries["model"],) = panel.plot(x, median, color=blue)
        entries[called] = style.star(panel, own, value)
        panel.set_xlabel(plain(name, 30))
        if index:
            panel.sharey(axes[0])
        if index % columns:
            panel.tick_params(labelleft=False)
        else:
            panel.set_ylabel(style.quantity(fitted.result.problem, fitted.objective, 26))
    axes[0].autoscale_view(scalex=False)
    if limit := fitted.result.problem.constraints.get(fitted.objective):
        entries |= _draw_limit(axes, limit)
    style.legend(figure, entries.items())
    return figure


def _on_equalities(space: Space, units: Array, fixed: str) -> tuple[Array, Array]:
    """The rows, moved onto the equalities by variables other than `fixed`, and which of them have arrived."""
    units, kept = space.with_defaults(units), np.ones(len(units))
    if tied := space.equalities:
        axes = [list(space.free).index(name) if name in space.free else 0 for name in tied.names]
        movable = tied.real & space.active(units)[:, axes] & (np.array(tied.names) != fixed)
        values = tied.project(np.column_stack([space.column(name, units) for name in tied.names]), movable)
        for column in np.flatnonzero(tied.real):
            units[:, axes[column]] = list(map(space.free[tied.names[column]].encode, values[:, column]))
        kept = (abs(values @ tied.matrix.T - tied.totals) <= 1e-6 * tied.sizes).all(1)
    return units, kept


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


def _anchor(fitted: Fitted) -> tuple[Array, float, str]:
    """The point that slices pass through, the output there, and what to call it.

    On a front, it is the design that is best in an objective, or that comes nearest to a limit.
    """
    result, space, name = fitted.result, fitted.space, fitted.objective
    limit = None if name in result.problem.objectives else result.problem.constraints.get(name)
    if result.problem.uncertain and result.estimate:
        middle = space.decode(np.full(space.dimension, 0.5))
        centre = space.encode(middle | result.estimate.x)
        return centre, float(fitted.interval(centre[None])[1, 0]), "estimated best design"
    if trials := result.pareto or ([result.nearest] if result.nearest else []):
        goal = name if name in result.problem.outputs else result.problem.objective
        sign = result.problem.sign(goal)
        best = min(trials, key=lambda t: slack(limit, t.numbers[name]) if limit else sign * t.numbers[goal])
        return space.encode(best.x), best.numbers[name], "best run" if result.best else "nearest to feasible"
    problem = result.problem
    if name not in problem.objectives and problem.is_composite(problem.objective):
        done, sign = [t for t in result.trials if t.status == "done"], problem.sign(problem.objective)
        centre = space.encode(min(done, key=lambda t: np.inf if t.value is None else sign * t.value).x)
    else:
        leading = fitted if name in problem.objectives else Fitted(result, fitted.model)
        units = leading.data.points[:, :-1].numpy()
        centre = units[(leading.sign * leading.interval(units)[1]).argmin()]
    return centre, float(fitted.interval(centre[None])[1, 0]), "most promising design so far"
