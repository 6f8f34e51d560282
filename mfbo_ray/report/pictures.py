"""Plots as pictures for a page, and the parts of a page that plot the runs alone."""

import base64
import io
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from mfbo_ray.report import output_plots, parallel_plot, style
from mfbo_ray.report.match_plot import plot_match
from mfbo_ray.report.run_plots import plot_progress, plot_timeline
from mfbo_ray.report.snapshot import Snapshot
from mfbo_ray.report.templating import Parts, render
from mfbo_ray.report.timeline import Timeline

# The browser sets the text, so that it has the glyphs of every script. A fixed salt makes the same plot the
# same picture.
_DRAWING = {"svg.fonttype": "none", "font.size": 10, "svg.hashsalt": "mfbo-ray"}
_PIXELS, _LINKS = 96, 600  # To an inch; and the most marks in one picture that open their trials.


@dataclass(frozen=True)
class Picture:
    """A plot as a data URI of `width` by `height` pixels, or the reason that there is none.

    `links` is JSON: for each mark of a trial, its left and right ends and its height in pixels, and the id.
    """

    source: str = ""
    width: int = 0
    height: int = 0
    links: str = "[]"
    lack: str = ""

    @classmethod
    def of(cls, plot: Callable[..., Figure], *arguments: Any) -> "Picture":
        image = io.BytesIO()
        try:
            with matplotlib.style.context(["default", _DRAWING]), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
                figure = plot(*arguments)
                figure.savefig(image, format="svg", dpi=160, metadata={"Date": None})
        except (ValueError, ArithmeticError) as error:  # Too few results, or numbers that no axis can hold.
            return cls(lack=str(error))
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        width, height = (_PIXELS * figure.get_size_inches()).round().astype(int).tolist()
        return cls(source, width, height, _links(figure, width, height))


def _links(figure: Figure, width: int, height: int) -> str:
    """The marks that are in view. Where they crowd, one stands for its neighbours."""
    rows = [np.empty((0, 4))]
    for panel in figure.axes:
        to_figure, box = panel.transData + figure.transFigure.inverted(), panel.get_position()
        for own in style.links(panel):
            (left, up), (right, _) = (to_figure.transform(own[:, [end, 2]]).T for end in (0, 1))
            seen = (right >= box.x0) & (left <= box.x1) & (box.y0 <= up) & (up <= box.y1)
            rows.append(np.column_stack([left * width, right * width, (1 - up) * height, own[:, 3]])[seen])
    marks, cell = np.vstack(rows).round().astype(int), 2
    while len(marks) > _LINKS:
        marks, cell = marks[np.unique(marks[:, [0, 2]] // cell, axis=0, return_index=True)[1]], 2 * cell
    return json.dumps(marks.tolist(), separators=(",", ":"))


def run_parts(snapshot: Snapshot) -> Parts:
    """The parts whose plots need no model."""
    result, timed, workers = snapshot.result, snapshot.timed, snapshot.settings.get("workers")
    timeline = Timeline.of(timed, workers)
    pictures = {
        "cost": Picture.of(plot_progress, timed, "cost"),
        "time": Picture.of(plot_progress, timed, "time"),
        "timeline": Picture.of(plot_timeline, timed, workers),
        "parallel": Picture.of(parallel_plot.plot_parallel_coordinates, result),
        "constraints": Picture.of(output_plots.plot_constraints, result),
        "front": Picture.of(output_plots.plot_front, result),
    }
    return render(
        snapshot,
        *("matches", "runs"),
        timeline=timeline,
        pictures=pictures,
        matches={name: Picture.of(plot_match, result, name) for name in result.problem.matches},
        most={
            "limits": output_plots.LIMITS,
            "objectives": output_plots.OBJECTIVES,
            "variables": parallel_plot.VARIABLES,
        },
    )
