"""The trials that follow from a table of results, as `mfbo-ray tell` reads it."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mfbo_ray.optimizer.results import with_cost
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.derived import Formulas
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.trial import ENDED, Trial
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.earlier_data import with_row
from mfbo_ray.storage.problem_schema import has_known_function
from mfbo_ray.tables.ask_tell_sheets import Answer, ResultSheet
from mfbo_ray.tables.columns import COST, SECONDS, Columns
from mfbo_ray.tables.row_parser import Row
from mfbo_ray.tables.text_formats import RawTable

#: A row's number, what it says, and when its trial was asked for.
Told = tuple[int, Answer, float | None]


@dataclass
class TellSummary:
    """The trials that a table has ended, those that it has added as data, and those that it only repeats."""

    told: list[Trial] = field(default_factory=list)
    added: list[Trial] = field(default_factory=list)
    known: list[Trial] = field(default_factory=list)

    def ids(self) -> dict[str, list[int]]:
        return {kind: [trial.id for trial in trials] for kind, trials in vars(self).items()}


def read_answers(raw_table: RawTable, campaign: Campaign, piped: bool) -> list[Any]:
    """What the table's rows say of the campaign's trials, as JSON values for `answers_from`."""
    sheet = ResultSheet(raw_table, Columns(campaign.problem), campaign.trials, campaign.replaced, piped)
    answers = sheet.read()
    unasked = [number for number, answer in answers if answer.trial is None]
    if unasked and has_known_function(campaign.problem_schema):
        raise InputError(
            f"row {unasked[0]} is of no trial that was asked for, and tell cannot check it against a known "
            f"constraint that is a function. Give such rows to ask or run, with --data."
        )
    former: dict[int | None, list[Trial]] = {}
    for state in campaign.replaced:
        if state.status != "discarded":
            former.setdefault(state.id, []).append(state)
    rows, formulas = [], campaign.problem.formulas
    for number, answer in answers:
        outdated = any(not _contradiction(state, answer, formulas) for state in former.get(answer.trial, []))
        asked = None if answer.trial is None else campaign.asked[answer.trial]
        rows.append([number, asdict(replace(answer, outdated=outdated)), asked])
    return rows


def answers_from(rows: list[Any]) -> list[Told]:
    return [(number, Answer(**{**table, "run": Row(**table["run"])}), asked) for number, table, asked in rows]


def outcome_of(problem: Problem, trials: Sequence[Trial], answers: list[Told], since: int) -> TellSummary:
    """The trials' next states, or an error if any row is unclear.

    The answers were read when there were `since` trials. A row that has been added since is not added again.
    """
    summary, changed, later = TellSummary(), dict[int, Trial](), list(trials[since:])
    for number, answer, asked in answers:
        with located(f"row {number}"):
            run = answer.run
            if answer.trial is None:
                new = Trial(id=len(trials) + len(summary.added), x=run.x, fidelity=run.fidelity)
                new = _finished(problem, new, run)
                if same := next((trial for trial in later if replace(new, id=trial.id) == trial), None):
                    later.remove(same)
                (summary.known if same else summary.added).append(same or new)
                continue
            trial = changed.get(answer.trial, trials[answer.trial])
            if trial.status in ENDED or (answer.cancelled and trial.status == "cancelled"):
                if not answer.outdated and (was := _contradiction(trial, answer, problem.formulas)):
                    raise InputError(
                        f"trial {trial.id} has already ended ({was}), and the row says otherwise. Remove the "
                        f"row. To change that result, use: mfbo-ray correct DIR {trial.id} NAME=VALUE"
                    )
                summary.known.append(trial)
                continue
            if answer.cancelled:
                changed[trial.id] = replace(trial, status="cancelled")
            elif problem.target.cost is None and run.error is None and run.cost is run.seconds is None:
                raise InputError(f"this problem's costs are learned, so a result needs {SECONDS} or {COST}.")
            else:
                now = time.time()
                started = asked if run.seconds is None else now - run.seconds
                changed[trial.id] = _finished(problem, replace(trial, started=started, finished=now), run)
            summary.told.append(changed[trial.id])
    return summary


def _finished(problem: Problem, trial: Trial, run: Row) -> Trial:
    return with_row(problem, with_cost(problem, trial, run.cost, run.seconds), run)


def _digits(value: Any) -> list[str]:
    return [f"{number:.9g}" for number in np.ravel(value).tolist()]


def _contradiction(trial: Trial, answer: Answer, formulas: Formulas) -> str | None:
    """What a row contradicts of a trial that has ended.

    A sheet that is filled in over days is told several times, and what it has said must stand.
    """
    run = answer.run
    status = "cancelled" if answer.cancelled else "done" if run.error is None else "failed"
    # Either may have a reduced number in place of its list.
    outputs = [n for n in formulas.required(trial.outputs) if n in formulas.required(run.outputs)]
    changed = [n for n in outputs if _digits(run.outputs.get(n, 0)) != _digits(trial.outputs.get(n, 0))]
    if trial.status == "discarded" and not (changed and run.outputs):
        return None
    if status != trial.status:
        return trial.status
    if changed and status == "done":
        return ", ".join(f"{n} = {trial.outputs.get(n)!s:.80}" for n in changed)
    return None
