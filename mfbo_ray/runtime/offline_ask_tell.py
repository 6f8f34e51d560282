"""A campaign that is run by hand, or by another scheduler: trials out and results in, with no Ray.

Each call restores the optimizer from the journal, and appends to it.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfbo_ray.config.data_sources import name_of, read_data, read_raw_table
from mfbo_ray.optimizer.strategy import parse_strategy, strategy_table
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.derived import Formulas
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, best_events, end_event, trial_event, trial_from
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.problem_schema import from_known_fields
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables.ask_tell_sheets import Answer, ResultSheet
from mfbo_ray.tables.columns import COST, SECONDS, Columns


@dataclass
class TellSummary:
    """What `tell` did with the rows of a table.

    The trials that a table has ended, those that it has added as data, and those that it only repeats.
    """

    told: list[Trial] = field(default_factory=list)
    added: list[Trial] = field(default_factory=list)
    known: list[Trial] = field(default_factory=list)


def ask(directory: Path, problem: Problem, settings: Settings, count: int, data: Any = None) -> list[Trial]:
    """At most `count` new trials, of the campaign in `directory` or of a new one there."""
    optimizer = _optimizer(problem, settings)
    rows = (
        []
        if data is None
        else read_data(data, problem, settings.tracking_uri, fidelity=settings.data_fidelity)
    )
    with folder.claimed_briefly(directory, problem):
        earlier = folder.existing(directory)
        settings = folder.with_store(replace(settings, strategy=strategy_table(optimizer.strategy)), earlier)
        if earlier:
            folder.warn_of_changes(earlier, problem, settings.accept_changes)
        folder.begin(directory, problem, settings, rows, idle=True)
        with _restored(directory, optimizer) as changed:
            changed += optimizer.ask(count)
    return changed


def tell(directory: Path, table: Any) -> TellSummary:
    """Record the results in `table`: all of them, or if any row is unclear, none."""
    campaign, summary = Campaign.open(directory), TellSummary()
    columns = Columns(campaign.problem)
    with located(name_of(table)):
        raw_table = read_raw_table(table, columns)  # Before the folder is held, as a pipe may take its time.
    with folder.claimed_briefly(directory):
        campaign.refresh()
        settings = from_known_fields(Settings, campaign.settings)
        try:
            optimizer = _optimizer(campaign.problem, settings)
        except InputError:  # A part that only the user's program has. No proposal is made here.
            optimizer = _optimizer(campaign.problem, replace(settings, strategy={}))
        with _restored(directory, optimizer) as changed, located(name_of(table)):
            for number, answer in ResultSheet(raw_table, columns, campaign.trials).read():
                with located(f"row {number}"):
                    _record_answer(optimizer, answer, campaign, summary)
            changed += [*summary.told, *summary.added]
    return summary


def _optimizer(problem: Problem, settings: Settings) -> ResumableOptimizer:
    with located("strategy"):
        strategy = parse_strategy(settings.strategy)
    return ResumableOptimizer(problem, strategy, settings)


@contextlib.contextmanager
def _restored(directory: Path, optimizer: ResumableOptimizer) -> Iterator[list[Trial]]:
    """Replay the journal into the optimizer, and afterwards journal the trials that are put in the list."""
    with JournalWriter(directory) as journal:
        optimizer.replay(trial_from(entry) for entry in journal.events if entry["event"] == "trial")
        changed: list[Trial] = []
        yield changed
        if changed or journal.events[-1]["event"] != "end":
            result = optimizer.result()
            end = end_event(
                result.stop_reason or folder.WAITING, None if optimizer.pending else result.estimate
            )
            journal.append([*map(trial_event, changed), *best_events(result), end])


def _record_answer(
    optimizer: ResumableOptimizer, answer: Answer, campaign: Campaign, summary: TellSummary
) -> None:
    run = answer.run
    if answer.trial is None:
        new = Trial(id=len(optimizer.trials), x=run.x, fidelity=run.fidelity)
        summary.added.append(optimizer.finish_from_row(new, run))
        return
    trial = optimizer.trials[answer.trial]
    if trial.status in ("done", "failed") or (answer.cancelled and trial.status == "cancelled"):
        _check_repeat(trial, answer, optimizer.problem.formulas)
        summary.known.append(trial)
    elif answer.cancelled:
        summary.told.append(optimizer.cancel(trial.id))
    else:
        if optimizer.problem.target.cost is None and run.error is None and run.cost is run.seconds is None:
            raise InputError(f"this problem's costs are learned, so a result needs {SECONDS} or {COST}.")
        now = time.time()
        started = campaign.asked[trial.id] if run.seconds is None else now - run.seconds
        summary.told.append(optimizer.finish_from_row(replace(trial, started=started, finished=now), run))


def _digits(value: Any) -> list[str]:
    return [f"{number:.9g}" for number in np.ravel(value).tolist()]


def _check_repeat(trial: Trial, answer: Answer, formulas: Formulas) -> None:
    """Refuse a row that contradicts a trial that has ended.

    A sheet that is filled in over days is told several times, and what it has said must stand.
    """
    run = answer.run
    status = "cancelled" if answer.cancelled else "done" if run.error is None else "failed"
    # Either may have a reduced number in place of its list.
    outputs = [n for n in formulas.required(trial.outputs) if n in formulas.required(run.outputs)]
    changed = [n for n in outputs if _digits(run.outputs.get(n, 0)) != _digits(trial.outputs.get(n, 0))]
    if status != trial.status or (changed and status == "done"):
        was = (
            ", ".join(f"{n} = {trial.outputs.get(n)!s:.80}" for n in changed)
            if status == trial.status
            else trial.status
        )
        raise InputError(
            f"trial {trial.id} has already ended ({was}), and the journal is never rewritten. Remove the "
            f"row. To correct a result, export the campaign, edit that, and start a new one with --data."
        )
