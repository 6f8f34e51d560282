"""What all plots share. Nothing here touches pyplot, or Matplotlib's global settings."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.formatting import printable
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array

#: Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6a00", "#555555"]
INK, GREY, FAINT, BAD = "#1f2933", "#616e7c", "#9aa5b1", "#c62828"
# Left off the scale are values after a gap of so many ranges of the others, if they are under this share,
_GAP, _GAP_SHARE = 20, 0.4
# and values that lie so many ranges beyond all but this share at each end.
_FENCE, _FENCE_SHARE = 3, 0.1


def plain(text: object, most: int = 40) -> str:
    """Users' text for a label: on one line, not too long, and never read as a formula."""
    line = re.sub(r"\s+", " ", printable(str(text)))
    line = line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"
    return line.replace("$", r"\$")


def quantity(problem: Problem, name: str, most: int = 40) -> str:
    """The label of an output's number, which for a match is its gap."""
    return "RMS gap of " * (name in problem.matches) + plain(name, most)


def panels(count: int, columns: int = 1, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of `size` inches each."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(FAINT)
        panel.tick_params(which="both", color=FAINT, labelcolor=INK, labelsize=9)
        panel.grid(color="#e9edf1", linewidth=0.8)
        panel.set_axisbelow(True)
    return figure, axes


def legend(figure: Figure, entries: Collection[tuple[str, Any]], columns: int = 4) -> None:
    """Add a legend below the panels. Labels are set afterwards, as Matplotlib hides any that begin with _."""
    if entries:
        labels, handles = zip(*entries, strict=True)
        made = figure.legend(
            handles, ["-"] * len(labels), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
        for text, label in zip(made.get_texts(), labels, strict=True):
            text.set_text(label)


def dots(
    panel: Axes, x: ArrayLike, y: ArrayLike, colour: str, hollow: bool = False, marker: str = "o"
) -> Any:
    """Draw a scatter. A large one is fainter, and is kept as pixels so that a page stays small."""
    many = np.size(x) > 400
    return panel.plot(
        x,
        y,
        marker,
        color=colour,
        markerfacecolor="none" if hollow else colour,
        markeredgewidth=0.9 if hollow else 0,
        markersize=2.8 if many else 5.5,
        alpha=0.45 if many else 0.8,
        rasterized=many,
    )[0]


def star(panel: Axes, x: float, y: float) -> Any:
    (mark,) = panel.plot(
        x, y, "*", color=INK, markersize=14, markeredgecolor="white", zorder=5, clip_on=False
    )
    return mark


def link(panel: Axes, trials: Sequence[Trial], x: ArrayLike, y: ArrayLike, until: ArrayLike = ()) -> None:
    """Note where trials are drawn, so that a click there on a page opens one. A bar reaches `until`."""
    ends = until if np.size(until) else x
    links(panel).append(np.column_stack(np.broadcast_arrays(x, ends, y, [t.id for t in trials])))


def links(panel: Axes) -> list[Array]:
    """What `link` has noted, in rows of the left end, the right end, the height and the trial's id."""
    return vars(panel).setdefault("trial_links", [])


def extent(values: ArrayLike) -> tuple[float, float]:
    """The least and the greatest of the values without their outliers, such as a penalty of 1e10."""
    kept = np.unique(np.asarray(values, dtype=float))
    kept = kept[np.isfinite(kept)]
    for _ in ("top", "bottom") * 2:  # An outlier at one end hides those at the other.
        cuts = np.arange(max(int(np.ceil(len(kept) * (1 - _GAP_SHARE))), 3), len(kept))
        gaps = cuts[(kept[cuts] - kept[cuts - 1]) / _GAP > kept[cuts - 1] - kept[:1]]
        kept = -kept[: gaps[0] if len(gaps) else None][::-1]
    if len(kept) > 5:
        ends = int(np.ceil(len(kept) * _FENCE_SHARE))
        low, high = kept[ends], kept[-1 - ends]
        kept = kept[abs(kept - (low / 2 + high / 2)) / (_FENCE + 0.5) <= high - low]
    return (float(kept[0]), float(kept[-1])) if len(kept) else (0.0, 1.0)


def frame(panel: Axes, axis: str, values: ArrayLike, shown: ArrayLike = ()) -> None:
    """Set an axis's limits so that outliers among `values` do not flatten the rest. `shown` stays in view."""
    values, kept = np.asarray(values, dtype=float), np.append(extent(values), shown)
    low, high = np.nanmin(kept), np.nanmax(kept)
    if hidden := ((values < low) | (values > high)).sum():
        panel.set(**{f"{axis}lim": (low - 0.08 * (high - low), high + 0.08 * (high - low))})
        note, side = (
            (f"{hidden} off the horizontal scale", "right")
            if axis == "x"
            else (f"{hidden} off the scale", "left")
        )
        panel.set_title(note, loc=side, size=8, color=GREY)  # type: ignore[arg-type]


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def fidelity_colours(problem: Problem) -> dict[str, str]:
    """A colour for each group of fidelities.

    The target is blue in every plot. Vermilion is left out, as it is too near the red of failures.
    """
    *cheap, target = problem.groups
    return {**dict(zip(cheap, itertools.cycle(COLOURS[1:5] + COLOURS[6:]))), target: COLOURS[0]}
