"""The `compare` command. Matplotlib, torch and Ray are imported only once the input has been read."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.settings import given
from mfbo_ray.cli.terminal import interruptible, say
from mfbo_ray.config.problem_sources import load_source
from mfbo_ray.config.strategy_specs import read_strategies
from mfbo_ray.problem.errors import finite, located, unknown
from mfbo_ray.problem.formatting import number, printable
from mfbo_ray.storage.comparison import ComparisonRun
from mfbo_ray.storage.convergence import AXES

#: Settings that a strategy may carry for itself.
_OWN_SETTINGS = ("budget", "workers", "max_trials", "wait", "synchronous")


def compare(
    source: opt.Source,
    spellings: Annotated[
        list[str],
        Option(
            "--strategy",
            "-s",
            metavar="STRATEGY",
            help="Repeat for each: auto, [LABEL:]acquisition=ei,fidelity=target, or a TOML file of them.",
        ),
    ],
    budget: Annotated[float | None, Option(help="Of each campaign. Default: the problem's.")] = None,
    seeds: Annotated[int, Option(help="Campaigns for each strategy.")] = 10,
    workers: Annotated[
        int | None, Option(help="Trials at once in each campaign, on a simulated clock. Default: 1.")
    ] = None,
    max_trials: Annotated[int | None, Option(help="The most trials in each campaign.")] = None,
    parallel: Annotated[
        int | None, Option(help="Campaigns at once. Default: what the resources hold.")
    ] = None,
    against: Annotated[
        list[str] | None, Option(help="Repeat for each panel: cost, target-runs or time. Default: cost.")
    ] = None,
    optimum: Annotated[float | None, Option(help="Plot the distance from this, on a log scale.")] = None,
    directory: Annotated[
        Path | None, Option("--dir", help="The comparison's folder. Default: new, in runs/.")
    ] = None,
    address: opt.Address = None,
    tracking_uri: opt.TrackingUri = None,
    experiment: opt.Experiment = None,
    accept_changes: opt.AcceptChanges = False,
    json_output: opt.Json = False,
) -> None:
    """Run several strategies over seeds, and plot them. A comparison in --dir goes on."""
    tables, axes = read_strategies(spellings), against or ["cost"]
    for axis in axes:
        if axis not in AXES:
            raise unknown("axis for --against:", axis, AXES)
    if optimum is not None:
        finite("--optimum", optimum)
    interruptible()
    # A user's module may print as it is imported, and Ray prints its own messages.
    with contextlib.redirect_stdout(sys.stderr):
        problem, arguments = load_source(source)
        from mfbo_ray.optimizer.strategy import parse_strategy
        from mfbo_ray.report.comparison import check_outputs, comparison_table, write_comparison
        from mfbo_ray.runtime.comparison import compare

        if directory:
            check_outputs(directory)
        shared = arguments | given(budget=budget, workers=workers, max_trials=max_trials)
        settings: dict[str, Any] = {
            name: {label: table.pop(name, shared.get(name)) for label, table in tables.items()}
            for name in _OWN_SETTINGS
        }
        strategies = {}
        for label, table in tables.items():
            with located(f"strategy {label!r}"):
                strategies[label] = parse_strategy(table)
        comparison = compare.compare(
            problem,
            strategies,
            seeds=seeds,
            data=arguments.get("data"),
            data_fidelity=arguments.get("data_fidelity"),
            parallel=parallel,
            directory=directory,
            address=address or arguments.get("address"),
            tracking_uri=tracking_uri or arguments.get("tracking_uri"),
            experiment=experiment or arguments.get("experiment"),
            accept_changes=accept_changes,
            callback=_announce,
            draw=lambda finished: write_comparison(finished, axes, optimum),
            **settings,
        )
    if json_output:
        print(json.dumps({"directory": str(comparison.directory), "strategies": comparison.summary()}))
    else:
        print(comparison_table(comparison))
        print(printable(f"Medians over the seeds. The plot: {comparison.directory / 'compare.png'}"))


def _announce(run: ComparisonRun, left: int) -> None:
    best = run.figures()["best"]
    found = "no result" if best is None else f"best {number(best)}"
    say(f"{run.label}, seed {run.seed}: {found}; {left} to go")
