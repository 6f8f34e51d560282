"""The tables of `ask` and `tell`: trials to run by hand, and what came of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.fidelities import knob_columns, label
from mfbo_ray.problem.trial import ENDED, Trial, is_missing
from mfbo_ray.problem.trial_table import label_titles, titled
from mfbo_ray.problem.variables import Real, Variable
from mfbo_ray.tables.cell_reader import Cells, Misplaced
from mfbo_ray.tables.columns import ERROR, ID, SECONDS, STATUS, Columns
from mfbo_ray.tables.rounding import is_rounded, label_miss
from mfbo_ray.tables.row_kinds import NoResult
from mfbo_ray.tables.row_parser import Row, RowParser, warn_of_failures, warn_of_misfits
from mfbo_ray.tables.text_formats import RawTable


@dataclass(frozen=True)
class Answer:
    """What a row says of a trial. Without a `trial`, it is a run that was not asked for.

    An `outdated` one repeats a result that has since been corrected or discarded.
    """

    trial: int | None
    run: Row
    cancelled: bool = False
    outdated: bool = False


def questions(problem: Problem, trials: Sequence[Trial]) -> tuple[list[str], list[list[Any]]]:
    """The table that `ask` gives: its header, and a row for each trial with empty cells for the results."""
    formulas, inputs = problem.formulas, [*problem.space.variables, *label_titles(problem).values()]
    levels = list(knob_columns(problem.target.name)) or ["fidelity"]
    blanks = [*formulas.simulated, *[SECONDS] * (problem.target.cost is None), ERROR]
    header, rows = [ID, *inputs, *levels, *formulas.exact, *blanks], []
    for trial in trials:
        cells = {n: v for n, v in formulas.of_inputs(trial.x, trial.fidelity).items() if not is_missing(v)}
        cells |= {"fidelity": trial.fidelity, **knob_columns(trial.fidelity), **titled(problem, trial.x)}
        rows.append(list(map((cells | {ID: trial.id}).get, header)))
    return header, rows


class ResultSheet:
    """A reader of the table that `tell` is given. A row finds its trial by `trial.id`, or else its design.

    `replaced` are results that have since been corrected or discarded, which a row may still hold. A table
    that was `piped` cannot be told again once it is complete.
    """

    def __init__(
        self,
        raw_table: RawTable,
        columns: Columns,
        trials: Mapping[int, Trial],
        replaced: Sequence[Trial] = (),
        piped: bool = False,
    ) -> None:
        self._rows = rows = RowParser(raw_table, columns)
        self._trials = trials
        self._open = {number: trial for number, trial in trials.items() if trial.status == "running"}
        self._columns, self._problem = columns, columns.problem
        self._told: dict[tuple[Any, ...], list[Trial]] = {}
        for trial in (trial for trial in [*trials.values(), *replaced] if trial.status in ENDED):
            self._told.setdefault(self._key(trial.outputs), []).append(trial)
        self._piped = piped
        #: The ids of the trials that rows have stood for, and what is lacking in rows that hold a part.
        self._met: set[int] = set()
        self._unfinished: list[str] = []
        rows.require([] if ID in rows.positions else columns.inputs)
        if not ({STATUS, ERROR} & {*rows.positions} or rows.statuses):
            rows.require_an_output()

    def read(self) -> list[tuple[int, Answer]]:
        answers = list(self._rows.each(self._answer))
        if self._unfinished and (self._piped or not answers):
            raise InputError(f"{self._unfinished[0]}. Tell its whole result at once, or that it has failed.")
        self._refuse_corrections(answers)
        warn_of_misfits(self._problem, [(n, answer.run) for n, answer in answers if answer.trial is None])
        ended = {trial.id for trial in self._trials.values() if trial.status == "failed"}
        warn_of_failures((number, answer.run) for number, answer in answers if answer.trial not in ended)
        return answers

    def _answer(self, cells: Cells) -> Answer:
        rows = self._rows
        if (number := rows.trial(cells)) is not None:
            trial = self._asked(number, cells)
        elif rows.lacks_input(cells) or (found := self._by_design(cells)) is None:
            return Answer(None, rows.result(cells))
        else:
            trial = found
        status, words = rows.status(cells)
        (outputs, failure), error = self._result(cells), rows.error(cells)
        lacking = rows.lacks_output(trial.fidelity, outputs)
        if status == "discarded" and self._trials[trial.id].status != status:
            raise InputError(f"a table cannot discard trial {trial.id}. Use: mfbo-ray discard DIR {trial.id}")
        if status in ("cancelled", "discarded"):
            error, outputs = None, {}
        elif failure or (lacking and error):
            error, outputs = error or failure, {}
        elif lacking or (status == "running" and not rows.is_filled(cells, STATUS)):
            if status != "running" and (not {STATUS, ERROR} & {*rows.positions} or rows.has_unread(cells)):
                rows.require_an_output()
            reason = f"trial {trial.id} has no {lacking} yet" if lacking else f"trial {trial.id}'s {words}"
            if not rows.lacks_every_output(outputs) and trial.status == "running":
                self._unfinished.append(reason)
            raise NoResult(reason)
        elif error and status != "done":
            raise InputError(
                f"trial {trial.id} has both results and a {ERROR}. Empty the one or the other. "
                f"Remarks may go in a column of your own."
            )
        else:
            error = None
        run = rows.run(cells, trial.x, trial.fidelity, outputs, error)
        self._open.pop(trial.id, None)
        self._met.add(trial.id)
        return Answer(trial.id, run, status == "cancelled")

    def _refuse_corrections(self, answers: list[tuple[int, Answer]]) -> None:
        """In a sheet that was told before, refuse a row without an id whose result has been changed since."""
        added = [(number, answer.run) for number, answer in answers if answer.trial is None]
        retold = any(self._trials[number].status in ENDED for number in self._met)
        if not added or not retold or self._problem.noisy:
            return
        key = self._problem.space.key
        unmet = (t for t in self._trials.values() if t.status == "done" and t.id not in self._met)
        results = {(key(trial.x), label(trial.fidelity)): trial.id for trial in unmet}
        for number, run in added:
            if (old := results.get((key(run.x), label(run.fidelity)))) is not None:
                raise InputError(
                    f"row {number}: trial {old} has this design, and another result. To change that, use: "
                    f"mfbo-ray correct DIR {old} NAME=VALUE. If the row is a further run, tell it by itself."
                )

    def _result(self, cells: Cells) -> tuple[dict[str, Any], str | None]:
        """The row's outputs, or else why its run failed. In a result that is told, NaN is a failure too."""
        outputs, failure = self._rows.outcome(cells)
        faults = [name for name in self._problem.formulas.simulated if is_missing(outputs.get(name, 0))]
        return ({}, f"it gave no value for {faults[0]!r}") if faults else (outputs, failure)

    def _asked(self, number: int, cells: Cells) -> Trial:
        if number not in self._trials:
            raise InputError(
                f"there is no trial {number}. For a run that was not asked for, leave {ID} empty."
            )
        trial = self._trials[number]
        if difference := self._difference(trial, cells):
            raise InputError(
                f"trial {number} was asked with {difference}. Check its {ID}. If it was run otherwise, "
                f"empty the {ID} to add the row as data, and tell the trial with {STATUS} = cancelled."
            )
        return trial

    def _by_design(self, cells: Cells) -> Trial | None:
        """A trial of this design that has ended with this very result, or else one that waits."""
        outputs, _ = self._result(cells)
        told = [trial for trial in self._told.get(self._key(outputs), []) if trial.id not in self._met]
        trials = [*told, *self._open.values()]
        if self._problem.candidates:
            x = self._rows.design(cells)
            trials = [trial for trial in trials if trial.x == x]
        return next((trial for trial in trials if not self._difference(trial, cells)), None)

    def _key(self, outputs: Mapping[str, Any]) -> tuple[Any, ...]:
        values = map(outputs.get, self._problem.formulas.simulated)
        return tuple(str(value) if isinstance(value, list) else value for value in values)

    def _difference(self, trial: Trial, cells: Cells) -> str | None:
        rows, knobs = self._rows, self._columns.knobs
        for name, variable in {**self._problem.space.variables, **knobs}.items():
            asked = trial.fidelity[name] if name in knobs else trial.x[name]
            counts = rows.is_filled(cells, name) and self._problem.space.is_active(name, trial.x)
            if counts and not self._agrees(cells, name, variable, asked):
                return f"{name} = {asked!r}, not {cells[rows.positions[name]]!r:.80}"
        for name, cell in rows.labels(cells).items():
            if label_miss(trial.x.get(name, cell), cell) == math.inf:
                return f"{name} = {trial.x[name]!r:.80}, not {cell!r:.80}"
        if (
            not knobs
            and rows.is_filled(cells, "fidelity")
            and (told := rows.fidelity(cells)) != trial.fidelity
        ):
            return f"the fidelity {label(trial.fidelity)!r}, not {told!r}"
        return None

    def _agrees(self, cells: Cells, name: str, variable: Variable, asked: Any) -> bool:
        if not isinstance(variable, Real) or variable.step:
            try:
                return self._rows.value(cells, name, variable) == asked
            except Misplaced:
                return False
        told = self._rows.number(cells, name)
        return told is not None and is_rounded(variable, asked, told)
