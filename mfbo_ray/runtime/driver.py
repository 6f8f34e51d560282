"""The function `optimize`, which checks its arguments and then runs a session on Ray.

Torch and Ray take seconds to import, so all that can be said without them comes first. With the default
strategy, this process never imports torch.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mfbo_ray.config.data_origin import checked_origin
from mfbo_ray.config.data_sources import read_new_data
from mfbo_ray.optimizer.strategy import Strategy, parse_strategy, strategy_table
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, boolean, located
from mfbo_ray.problem.goal import Goal
from mfbo_ray.problem.licences import check_licences
from mfbo_ray.problem.notebooks import without_widget_notes
from mfbo_ray.problem.result import FINAL, Result
from mfbo_ray.runtime import finished
from mfbo_ray.runtime.callbacks import Callback, Watcher
from mfbo_ray.runtime.first_trials import FirstTrials
from mfbo_ray.runtime.progress import Progress
from mfbo_ray.runtime.ray_backend.address import check_address, is_embedded
from mfbo_ray.simulators.base import check_simulator, warn_of_doubts
from mfbo_ray.storage import changes, folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.tables.row_parser import Row

if TYPE_CHECKING:
    from mfbo_ray.runtime.ray_backend.session import Session

logger = logging.getLogger(__name__)


def optimize(
    problem: Problem,
    budget: float | None = None,
    *,
    workers: int | None = None,
    seed: int = 0,
    directory: str | os.PathLike[str] | None = None,
    strategy: Strategy | None = None,
    data: Any = None,
    data_fidelity: Any = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    experiment: str | None = None,
    child_runs: Literal["all", "important"] = "all",
    max_trials: int | None = None,
    max_seconds: float | None = None,
    goal: Goal | None = None,
    patience: float | None = None,
    first: Sequence[Mapping[str, Any]] | None = None,
    wait: Literal["auto", "never"] = "auto",
    synchronous: bool = False,
    grace: float = Settings.grace,
    retries: int = Settings.retries,
    keep: Literal["all", "failed", "none"] = "all",
    available: Mapping[str, float] | None = None,
    accept_changes: bool = False,
    callback: Callback | None = None,
    progress: bool = True,
) -> Result:
    """Run a campaign on Ray, tracked in MLflow, or resume the one in `directory`.

    Args:
        problem: What is optimized. It must have a simulator in `evaluate`.
        budget: What may be spent, in the units of the fidelities' costs, or core-seconds if they have none.
            Defaults to the problem's.
        workers: Trials at once. Defaults to what the cores, or the cluster's resources, can hold.
        seed: The seed of the initial design and of every random choice. Defaults to 0.
        directory: The campaign's folder. Defaults to a new one under runs/.
        strategy: The parts to propose with. By default all are "auto".
        data: Earlier results: a file (CSV, TSV, xlsx, JSON lines), a DataFrame, a list of dicts, or another
            campaign's folder or MLflow run. By default there are none.
        data_fidelity: The fidelity of all of `data`, if it has no column for that. By default it must have
            one, unless the problem has a single fidelity.
        address: A Ray cluster of which this machine is a node: "auto" or HOST:PORT. Defaults to the Ray that
            this program has started, or the cluster of its `ray job submit`, or else a private one on
            loopback.
        tracking_uri: An MLflow store. Defaults to that of the campaign's last session, or
            MLFLOW_TRACKING_URI, or else to SQLite in the folder.
        experiment: The name of the MLflow experiment. Defaults to that of the campaign's last session, or the
            one in MLflow's environment variables, or else to the problem's name.
        child_runs: Which trials get an MLflow run of their own: "all", the default, or "important", those at
            the target, those that failed and the best. With "important", the end waits at most ten seconds
            for MLflow. Every trial is in the table and the curves of the campaign's run either way.
        max_trials: The most trials to run in all. By default only the budget limits them.
        max_seconds: Start no trial that cannot be expected to end in this many seconds, and then stop. By
            default there is no limit.
        goal: A value of the objective, or a dict of them by objective, that is good enough. The campaign ends
            once the best trial reaches it. By default there is none.
        patience: The campaign ends once trials of this much cost have gained next to nothing, and the model
            expects no more. By default it goes on to the end of the budget.
        first: Designs to run before any other, such as today's. Each runs once, at the target unless it has
            the key "fidelity". By default there are none.
        wait: Under "auto", the default, a worker may wait for pending results rather than spend one of the
            last target runs without them. Under "never", or with `max_seconds`, it does not.
        synchronous: Start a batch only when the last one has ended. It is slower, and meant for comparisons.
            Defaults to False.
        grace: Seconds that running trials get after Ctrl-C, SIGTERM or `mfbo-ray stop`. Defaults to 60.
        retries: How often a trial is tried again when its worker or node dies. Defaults to 2.
        keep: Which trials keep their folders: "all", the default, "failed" or "none".
        available: How much the whole campaign has of the fidelities' `resources`, as in {"licence": 2}. By
            default they are limited only by what a cluster's nodes declare.
        accept_changes: Say that the results in `directory`, or in a campaign given as `data`, still hold,
            though another version of the solver made them. By default they are refused.
        callback: Called in this process with each trial that ends. To stop the campaign as Ctrl-C would,
            return True. If it raises, the campaign stops so too, and then the error reaches you. By default
            there is none.
        progress: Print a line on standard error as the campaign advances, and now and then while it does not.
            Defaults to True.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {problem!r}. For a name or a file, use load_problem."
        )
    settings = Settings(
        budget=problem.budget if budget is None else budget,  # type: ignore[arg-type]
        workers=workers,
        seed=seed,
        goal=goal,
        patience=patience,
        first=() if first is None else first,
        wait=wait,
        synchronous=synchronous,
        max_trials=max_trials,
        max_seconds=max_seconds,
        grace=grace,
        retries=retries,
        keep=keep,
        available=available,
        address=address,
        tracking_uri=tracking_uri,
        experiment=experiment,
        child_runs=child_runs,
        accept_changes=accept_changes,
        data_fidelity=data_fidelity,
    )
    boolean("progress", progress)
    watcher = Progress(None) if progress else None
    return run_campaign(problem, strategy, settings, directory, data, watcher, callback)


def run_campaign(
    problem: Problem,
    strategy: Strategy | None,
    settings: Settings,
    directory: str | os.PathLike[str] | None,
    data: Any = None,
    watcher: Watcher | None = None,
    callback: Callback | None = None,
    earlier: Campaign | None = None,
) -> Result:
    """Run one session of a campaign, with its `Settings` already made.

    Without a `strategy`, that of the settings is used. Whatever is wrong with the arguments is refused before
    a folder or a process exists. `earlier` is the folder's campaign, if the caller has read it.
    """
    check_simulator(problem, local=is_embedded(settings.address))
    check_licences(problem.fidelities, settings.available or {}, local=is_embedded(settings.address))
    warn_of_doubts(problem)
    earlier = folder.existing(Path(directory), earlier) if directory is not None else None
    rows = read_new_data(data, problem, settings, earlier)
    settings, reason = folder.as_steered(folder.with_store(settings, earlier), earlier), None
    solver = folder.solver_of(problem, None if directory is None else Path(directory), earlier)
    settings = checked_origin(data, rows, problem, solver, settings, earlier)
    if strategy is not None:
        strategy, settings = _checked(problem, strategy, settings)
    if earlier:
        folder.check_problem(earlier, problem)
        if changes.changes_of(earlier, solver):  # Without waiting for Ray.
            with folder.claimed(earlier.directory):
                earlier.catch_up()
                changes.require_decision(earlier, solver, settings.accept_changes)
        if reason := finished.reason_to_stop(earlier, problem, settings):
            logger.warning("%s", finished.advice(earlier, reason, settings))
            if result := finished.reopen(earlier, reason, problem, solver, settings, rows, watcher):
                return result
    folder.new_first_designs(earlier, problem, settings)
    if strategy is None:
        strategy, settings = _checked(problem, None, settings)
    session = _session(problem, solver, strategy, settings, rows, watcher, callback)
    if watcher:
        watcher.starting(problem.name)
    if directory is None:
        with folder.fresh_directory(problem.name) as path:
            return session.run(path)
    states = earlier.trials.state_count if earlier else 0
    result = session.run(Path(directory).resolve(), earlier)
    if earlier and not reason and result.stop_reason in FINAL and earlier.trials.state_count == states:
        logger.warning("%s", finished.advice(earlier, result.stop_reason, settings))
    return result


def _checked(problem: Problem, strategy: Strategy | None, settings: Settings) -> tuple[Strategy, Settings]:
    """The strategy, refused if it does not suit the problem, and the settings with it spelled out."""
    with without_widget_notes():
        if strategy is None:
            with located("strategy"):
                strategy = parse_strategy(settings.strategy)
        if FirstTrials.serves(problem, strategy):
            FirstTrials(problem, strategy, settings)
        else:
            from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer

            ResumableOptimizer(problem, strategy, settings)
    return strategy, replace(settings, strategy=strategy_table(strategy))


def _session(
    problem: Problem,
    solver: Solver,
    strategy: Strategy,
    settings: Settings,
    rows: list[Row],
    watcher: Watcher | None,
    callback: Callback | None,
) -> "Session":
    with without_widget_notes():
        check_address(settings.address)  # First, since a Ray Client cannot even import the actors.
        from mfbo_ray.runtime.ray_backend.session import Session
    return Session(problem, solver, strategy, settings, rows, watcher, callback)
