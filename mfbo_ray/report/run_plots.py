"""Plots of how a campaign went: its progress, and its workers."""

from itertools import compress

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.variables import Array
from mfbo_ray.report import style
from mfbo_ray.report.style import plain
from mfbo_ray.report.timeline import Span, Timeline, time_unit
from mfbo_ray.storage.convergence import best_so_far, goal

_UNTIMED = "no trial has its times recorded yet"
_BINS = 240
_WITHOUT_RESULT = {"failed": style.BAD, "discarded": style.FAINT}
_TICK, _TICK_ROWS = 0.03, 4  # A row of ticks takes this share of the panel's height.


def plot_progress(result: Result, against: str = "cost") -> Figure:
    """Plot the best value so far among the results, or with several objectives the hypervolume.

    The gap of a match is on a log scale.

    Args:
        result: The campaign's result.
        against: The horizontal axis: "cost", the default, "time" or "target-runs".
    """
    problem, curve = result.problem, best_so_far(result, against)
    if not curve.trials:
        raise InputError("no trial has ended yet.")
    if against == "time" and not curve.used[-1]:
        raise InputError(f"{_UNTIMED}.")
    unit, length = time_unit(curve.used[-1]) if against == "time" else ("", 1)
    used, colours = curve.used / length, style.fidelity_colours(problem)
    target, name = problem.group(problem.target.name), goal(problem)[0]
    figure, (panel,) = style.panels(1, size=(5.4, 3.6))
    kinds = np.array([problem.group(trial.fidelity) for trial in curve.trials])
    statuses = np.array([trial.status for trial in curve.trials])
    done = statuses == "done"
    entries = []
    if problem.uncertain and result.estimate:
        guess = result.estimate
        panel.axhspan(guess.low, guess.high, color=style.INK, alpha=0.1, linewidth=0)
        entries.append(("estimate at the end", panel.axhline(guess.value, color=style.INK)))
    elif not np.isnan(curve.best[-1]):
        changes = np.append(np.flatnonzero(curve.best[1:] != curve.best[:-1]) + 1, [0, len(used) - 1])
        rows = np.unique(changes[~np.isnan(curve.best[changes])])
        (line,) = panel.step(used[rows], curve.best[rows], where="post", color=style.INK, zorder=3)
        entries.append(("best so far" if name in problem.objectives else name, line))
    results = (kinds == target) & done & (len(problem.objectives) == 1)
    values = np.array([trial.value for trial in curve.trials], dtype=float)
    verified = {trial.id for trial in result.verified}
    kept = np.array([bool(problem.uncertain) or trial.id in verified for trial in curve.trials])
    for shown, hollow, label in (
        (results & kept, False, plain(target, 20)),
        (results & ~kept, True, "infeasible"),
    ):
        if shown.any():
            entries.append((label, style.dots(panel, used[shown], values[shown], colours[target], hollow)))
    style.link(panel, list(compress(curve.trials, results)), used[results], values[results])
    if name in problem.matches and results.any() and (values[results] > 0).all():
        panel.set_yscale("log")
    else:
        style.frame(panel, "y", values[results], curve.best[-1:])
    # Other runs have no place on the target's scale, so they are ticks along the foot.
    ticks = [(plain(k, 20), colours[k], (kinds == k) & done) for k in colours if k != target]
    ticks += [(status, colour, statuses == status) for status, colour in _WITHOUT_RESULT.items()]
    ticks = [tick for tick in ticks if tick[2].any()]
    for row, (label, colour, shown) in enumerate(ticks):
        positions = np.unique((used[shown] / (used[-1] or 1) * _BINS).round()) * used[-1] / _BINS
        heights = np.full(len(positions), _TICK * (row % _TICK_ROWS + 0.6))
        (marks,) = panel.plot(
            positions, heights, "|", color=colour, ms=5, transform=panel.get_xaxis_transform()
        )
        entries.append((label, marks))
    cost = "cost" if problem.target.cost else "cost (core-seconds)"
    panel.set_xlabel({"cost": cost, "time": f"time ({unit})", "target-runs": "runs of the target"}[against])
    panel.set(ylabel=style.quantity(problem, name), xlim=(-0.02 * (used[-1] or 1), 1.02 * (used[-1] or 1)))
    scale = panel.yaxis.get_transform()
    low, high = scale.transform(np.array(panel.get_ylim()))
    low -= (high - low) * _TICK * min(len(ticks), _TICK_ROWS)
    panel.set_ylim(*scale.inverted().transform(np.array([low, high])))
    style.legend(figure, entries, 3 if len(entries) > 4 else 4)
    return figure


def plot_timeline(result: Result, workers: int | None = None) -> Figure:
    """Plot a bar for each trial over time, by fidelity, above the share of the workers that was busy.

    Args:
        result: The campaign's result. Trials without recorded times are left out.
        workers: The number of workers. The default, and the least, is the most trials that ran at once.
    """
    problem, timeline = result.problem, Timeline.of(result, workers)
    if not timeline.seconds:
        raise InputError(f"{_UNTIMED}.")
    unit, length = time_unit(timeline.seconds)
    height = float(np.clip(0.22 * timeline.workers, 0.8, 3.6))
    figure, (lanes, share) = style.panels(2, size=(11, (height + 2.3) / 2))
    lanes.get_gridspec().set_height_ratios([height, 1.2])  # type: ignore[union-attr]
    colours = style.fidelity_colours(problem)
    looks = {(name, False): colour for name, colour in colours.items()}
    looks |= {(status, True): colour for status, colour in _WITHOUT_RESULT.items()}
    kinds: dict[tuple[str, bool], list[Span]] = {kind: [] for kind in looks}
    for span in timeline.spans:
        status, lost = span.trial.status, span.trial.status in _WITHOUT_RESULT
        kinds[status if lost else problem.group(span.trial.fidelity), lost].append(span)
    many, half = len(timeline.spans) > 600, 0.4 if timeline.workers <= 64 else 0.5
    edges, below, entries = np.linspace(0, timeline.seconds, _BINS + 1), np.zeros(_BINS + 1), []
    for kind, spans in kinds.items():
        if not spans:
            continue
        colour = looks[kind]
        start, end, lane = np.array([(span.start, span.end, span.lane + 1) for span in spans]).T
        x, y = np.array([start, start, end, end]) / length, lane + half * np.array([[-1], [1], [1], [-1]])
        bars = PolyCollection(np.stack([x.T, y.T], -1), rasterized=many)  # type: ignore[arg-type]
        # A white edge parts the bars, but would swallow a short one.
        rims = np.where(end - start > timeline.seconds / 250, "white", colour)
        alphas = np.array([0.45 if span.trial.status == "running" else 1.0 for span in spans])
        bars.set(facecolor=colour, alpha=alphas, linewidth=0 if many else 0.5)
        bars.set_edgecolor("none" if many else list(rims))
        lanes.add_collection(bars)
        style.link(lanes, [span.trial for span in spans], start / length, lane, end / length)
        busy = np.diff(_seconds_before(edges, start) - _seconds_before(edges, end)) / edges[1]
        above = below + 100 * np.append(busy, busy[-1]) / timeline.workers
        share.fill_between(
            edges / length, below, above, step="post", color=colour, linewidth=0, rasterized=True
        )
        below = above
        entries.append((plain(kind[0], 24), Patch(color=colour)))
    if any(span.trial.status == "running" for span in timeline.spans):
        entries.append(("pale: still running", Patch(color=style.GREY, alpha=0.35)))
    limits = 0, timeline.seconds / length
    lanes.set(xlim=limits, ylim=(timeline.workers + 0.6, 0.4), ylabel="worker", xticklabels=[])
    lanes.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    lanes.grid(visible=False, axis="y")
    share.set(xlim=limits, ylim=(0, 100), ylabel="busy (%)", xlabel=f"time ({unit})")
    style.legend(figure, entries, 6)
    return figure


def _seconds_before(moments: Array, times: Array) -> Array:
    """For each moment, Σ max(moment − time, 0)."""
    times = np.sort(times)
    count = np.searchsorted(times, moments)
    return count * moments - np.append(0, times.cumsum())[count]
