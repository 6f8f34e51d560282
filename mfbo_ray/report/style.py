"""What all plots share. Nothing here touches pyplot, or Matplotlib's global settings."""

import itertools
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.formatting import printable

#: Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6a00", "#555555"]
INK, GREY, FAINT, BAD = "#1f2933", "#616e7c", "#9aa5b1", "#c62828"
_OUTLIER_RANGES = 1000  # A value this many ranges beyond the others is left off the scale.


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


def frame(panel: Axes, axis: str, values: ArrayLike, shown: ArrayLike = ()) -> None:
    """Set an axis's limits so that an outlier or two among `values` do not flatten the rest.

    A penalty such as 1e10 is one. `shown` stays in view.
    """
    values = np.asarray(values, dtype=float)
    kept = np.unique(values)
    for _ in ("top", "bottom"):
        for cut in (len(kept) - 2, len(kept) - 1):
            if cut > 2 and kept[cut] - kept[cut - 1] > _OUTLIER_RANGES * (kept[cut - 1] - kept[0]):
                kept = kept[:cut]
                break
        kept = -kept[::-1]
    kept = np.append(kept, shown)
    if len(values) and (hidden := ((values < np.nanmin(kept)) | (values > np.nanmax(kept))).sum()):
        low, high = np.nanmin(kept), np.nanmax(kept)
        panel.set(**{f"{axis}lim": (low - 0.08 * (high - low), high + 0.08 * (high - low))})
        note, side = (
            (f"{hidden} off the horizontal scale", "right")
            if axis == "x"
            else (f"{hidden} off the scale", "left")
        )
        panel.set_title(note, loc=side, size=8, color=GREY)  # type: ignore[arg-type]


def fidelity_colours(problem: Problem) -> dict[str, str]:
    """A colour for each group of fidelities.

    The target is blue in every plot. Vermilion is left out, as it is too near the red of failures.
    """
    *cheap, target = problem.groups
    return {**dict(zip(cheap, itertools.cycle(COLOURS[1:5] + COLOURS[6:]))), target: COLOURS[0]}
