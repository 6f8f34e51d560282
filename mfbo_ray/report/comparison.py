"""A comparison of strategies as a plot and as a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfbo_ray.problem.errors import InputError, finite
from mfbo_ray.problem.formatting import aligned, printable
from mfbo_ray.report.style import COLOURS, legend, panels, plain, quantity
from mfbo_ray.storage.comparison import Comparison
from mfbo_ray.storage.convergence import goal
from mfbo_ray.tables.io import write_table
from mfbo_ray.tables.saving import Written

_AXES = {"cost": "cost", "target-runs": "runs of the target", "time": "simulated time (s)"}
_DASHES = ["-", "--", ":", "-."]
_OUTPUTS = ("compare.png", "summary.csv", "runs.csv")


def plot_comparison(
    comparison: Comparison, against: str | Sequence[str] = "cost", optimum: float | None = None
) -> Figure:
    """Plot each strategy's median best value, between its quartiles over the seeds.

    Args:
        comparison: What `compare` returned.
        against: The horizontal axis, or a list with one for each panel: "cost", the default, "target-runs",
            or "time" in simulated seconds.
        optimum: The best possible value, in the objective's units, or with several objectives the
            hypervolume. With it, the plot shows the distance from that on a log scale. By default it shows
            the values themselves.
    """
    problem, names = comparison.problem, [against] if isinstance(against, str) else against
    objective, sign = quantity(problem, goal(problem)[0]), goal(problem)[1]
    figure, axes = panels(len(names), 3, (7, 4.4) if len(names) == 1 else (5.2, 4.2))
    lines = {}
    for panel, name in zip(axes, names, strict=True):
        for index, label in enumerate(comparison):
            steps = np.unique(np.concatenate([curve.used for curve in comparison.curves(label, name)]))
            bands = comparison.quartiles(label, steps, name)
            if optimum is not None:
                bands = sign * (bands - finite("optimum", optimum))
                # A log scale has no place for a campaign that has reached the optimum.
                bands = np.maximum(bands, np.min(bands[bands > 0], initial=1))
            colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index // len(COLOURS) % len(_DASHES)]
            (lines[label],) = panel.step(steps, bands[1], dashes, where="post", color=colour, linewidth=1.8)
            panel.plot(steps[-1:], bands[1, -1:], "o", color=colour, markersize=4)
            panel.fill_between(steps, bands[0], bands[2], step="post", color=colour, alpha=0.15, linewidth=0)
        log = optimum is not None or goal(problem)[0] in problem.matches
        panel.set(xlabel=_AXES[name], xlim=(0, None), yscale="log" if log else "linear")
        if name == "target-runs":
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_ylabel(
        f"best {objective}" if optimum is None else f"distance of {objective} from the optimum"
    )
    seeds = len({run.seed for run in comparison.runs})
    figure.suptitle(f"{plain(problem.name)}: median and quartiles of {seeds} seed{'s' * (seeds > 1)}")
    longest = max(len(plain(label, 70)) for label in lines)
    columns = max(int(figure.get_figwidth() * 13 / (longest + 8)), 1)
    legend(figure, [(plain(label, 70), line) for label, line in lines.items()], columns)
    return figure


def comparison_table(comparison: Comparison) -> str:
    """Format a comparison's summary as text, a row for each strategy. Figures are medians over the seeds.

    Args:
        comparison: What `compare` returned.
    """

    def cell(value: float | None, digits: int = 6) -> str:
        return "-" if value is None else f"{value:.{digits}g}"

    objective, sign = goal(comparison.problem)
    best = f"best {objective} ({'min' if sign > 0 else 'max'})"
    rows = [["strategy", "seeds", best, "quartiles", "spent", "target runs", "failures", "CPU s/proposal"]]
    for row in comparison.summary():
        quartiles = f"{cell(row['best_q1'])} to {cell(row['best_q3'])}"
        counts = [cell(row[name]) for name in ("spent", "target_runs", "failures")]
        seconds = cell(row["proposal_seconds"], 2)
        rows.append([row["strategy"], str(row["seeds"]), cell(row["best"]), quartiles, *counts, seconds])
    return printable("\n".join(aligned(rows)))


def check_outputs(directory: Path) -> None:
    """Refuse a folder in which `write_comparison` would replace a file that may hold the user's work."""
    written = Written(directory)
    files = [directory / name for name in _OUTPUTS if (directory / name).exists()]
    if len(files) == len(_OUTPUTS) and not written.path.exists():  # Of a release that noted no checksums.
        return
    for file in files:
        if not file.is_file() or not written.is_unedited(file):
            raise InputError(
                f"{file} exists, and may hold work of yours. Move it away, and give the same command again: "
                f"no campaign runs twice."
            )


def write_comparison(
    comparison: Comparison, against: str | Sequence[str] = "cost", optimum: float | None = None
) -> list[Path]:
    """Write the plot, the summary and each campaign's figures in the comparison's folder."""
    check_outputs(comparison.directory)
    written = Written(comparison.directory)
    picture, summary, runs = (comparison.directory / name for name in _OUTPUTS)
    with written.saving(picture, "", force=True) as draft:
        plot_comparison(comparison, against, optimum).savefig(draft, dpi=130)
    each = [
        {"strategy": run.label, "seed": run.seed, **run.figures(comparison.reference)}
        for run in comparison.runs
    ]
    for path, rows in ((summary, comparison.summary()), (runs, each)):
        header = list(dict.fromkeys(name for row in rows for name in row))
        with written.saving(path, "", force=True) as draft:
            write_table(header, [list(map(row.get, header)) for row in rows], draft)
    return [picture, summary, runs]
