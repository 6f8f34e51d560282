"""What the rows of a table say about runs of a problem."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.derived import Undefined
from mfbo_ray.problem.errors import InputError, listed, unknown, whole
from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.parsing import Names, parse_boolean, parse_json, plain
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import GRADIENT
from mfbo_ray.problem.trial_table import gradient_title
from mfbo_ray.tables.cell_reader import Cells, Misplaced
from mfbo_ray.tables.cells import is_blank, is_list, is_number
from mfbo_ray.tables.columns import COST, ERROR, ID, SECONDS, STATUS, STDERR, Columns
from mfbo_ray.tables.rounding import CandidateFinder, balanced
from mfbo_ray.tables.row_kinds import NoResult, RowSorter
from mfbo_ray.tables.text_formats import RawTable

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Row:
    """One run that was read from a table.

    It holds the arguments of `Optimizer.add`, or with an `error` and no outputs, a run that failed.
    """

    x: Design
    fidelity: Name
    outputs: dict[str, Any]
    cost: float | None
    seconds: float | None
    stderr: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    gradient: dict[str, dict[str, Any]] = field(default_factory=dict)


def warn_of_failures(rows: Iterable[tuple[int, Row]]) -> None:
    """Warn of the failed runs among numbered rows, each with the start of its reason."""
    failed = [f"row {number} ({row.error.splitlines()[0]:.100})" for number, row in rows if row.error]
    if failed:
        logger.warning("Failed runs have no value, and are kept as failures: %s.", listed(failed))


def warn_of_misfits(problem: Problem, rows: Sequence[tuple[int, Row]]) -> None:
    """Warn of the results among numbered rows that lack an output, or lie outside the design space."""
    results = [(number, row) for number, row in rows if row.error is None]
    for name in problem.formulas.simulated:
        without = ((number, row) for number, row in results if name not in row.outputs)
        if lacking := [f"row {n}" for n, row in without if name in problem.formulas.required(row.outputs)]:
            logger.warning(
                "Runs without %s are kept for their other outputs, and cannot be the answer: %s.",
                *(name, listed(lacking)),
            )
    if outside := [f"row {number}" for number, row in results if not problem.space.holds(row.x)]:
        logger.warning(
            "Runs that %s inform the model, and cannot be the answer: %s.",
            "are not among the candidates" if problem.candidates else "lie outside the bounds or steps",
            listed(outside),
        )


def is_finite(value: Any) -> bool:
    """Whether a number is finite, or all those of a list."""
    return bool(np.isfinite(value).all()) if isinstance(value, list) else math.isfinite(value)


class RowParser(RowSorter):
    """A parser of a `RawTable`'s rows into runs of a problem.

    Each method reads one part of a row. What is unclear is refused with its row and column.
    """

    def __init__(self, raw_table: RawTable, columns: Columns) -> None:
        super().__init__(raw_table, columns)
        self._simulated = self.problem.formulas.simulated
        self._further = self._further_outputs() if {ID, STATUS} <= set(self.positions) else {}
        self._gradients = self._gradient_columns()

    def require_an_output(self) -> None:
        if not {*self._simulated, *self.problem.formulas.reducing} & set(self.positions):
            self.require(self._simulated)

    def result(self, cells: Cells) -> Row:
        """Parse a row as a run that has ended. A result is refused if its design has no place."""
        status, _ = self.status(cells)
        if status in ("running", "cancelled", "discarded"):
            raise NoResult(f"its trial is {status}")
        outputs, error = self.outcome(cells)
        if error is None and status != "done":
            error = self.error(cells)
        if error is None and (name := self.lacks_every_output(outputs)):
            raise NoResult(f"{name} has no value")
        try:
            if name := self.lacks_input(cells):
                raise Misplaced(f"{name} has no value", "Fill it in")
            fidelity, x = self.fidelity(cells), self.design(cells)
        except Misplaced as misplaced:
            if error is None:
                raise
            raise NoResult(f"it failed, and {misplaced.fault}") from None
        if error is not None:
            return self.run(cells, x, fidelity, {}, error)
        if self.lacks_output(fidelity, outputs):
            self._check_objectives(outputs)
        return self.run(cells, x, fidelity, outputs, None)

    def run(self, cells: Cells, x: Design, fidelity: Name, outputs: dict[str, Any], error: str | None) -> Row:
        """The run of a row whose design and outcome are known. It has failed if a formula is undefined.

        A list of the wrong length says nothing against the design, so it is refused.
        """
        problem, outputs = self.problem, {name: value for name, value in outputs.items() if is_finite(value)}
        run = Row(x, fidelity, {}, self.amount(cells, COST), self.amount(cells, SECONDS), error=error)
        if not outputs:
            return run
        try:
            derived = (
                problem.formulas.values(x, fidelity, outputs, problem.outputs) if problem.derived else {}
            )
        except Undefined as reason:
            return replace(run, error=str(reason))
        for name, match in problem.matches.items():
            try:
                match.curve(derived.get(name, outputs.get(name, match.values)))
            except ValueError as fault:
                raise InputError(f"the output {name!r} {fault}. If the run failed, write failed.") from None
        return replace(
            run, outputs=outputs, stderr=self.stderr(cells, outputs), gradient=self._gradient(cells)
        )

    def lacks_output(self, fidelity: Name, outputs: dict[str, Any]) -> str | None:
        """An output that the run needs for a whole result. The target needs all, and a cheap run any."""
        if (name := self.lacks_every_output(outputs)) or fidelity != self.problem.target.name:
            return name
        self.require(lacking := self._lacking(outputs))
        return next(iter(lacking), None)

    def lacks_every_output(self, outputs: dict[str, Any]) -> str | None:
        """The first output, if the run has none."""
        lacking = self._lacking(outputs)
        return lacking[0] if lacking == self.problem.formulas.required(outputs) else None

    def _lacking(self, outputs: dict[str, Any]) -> list[str]:
        names = self.problem.formulas.required(outputs)
        return [name for name in names if name not in outputs or not is_finite(outputs[name])]

    def _check_objectives(self, outputs: dict[str, Any]) -> None:
        """A target run may lack a limited output, as one from before that limit does, but no objective."""
        needed = {
            source for name in self.problem.objectives for source in self.problem.formulas.sources(name)
        }
        lacking = [name for name in self._lacking(outputs) if name in needed]
        if lacking and len(lacking) == len(needed):
            raise NoResult(f"{lacking[0]} has no value")
        if lacking:
            raise InputError(
                f"it has a part of its result, but no {lacking[0]}. Fill that in, write failed there, or "
                f"remove the row."
            )

    def trial(self, cells: Cells) -> int | None:
        number = self.number(cells, ID) if self.is_filled(cells, ID) else None
        return None if number is None else whole(f"column {ID!r}", number, least=0)

    def outcome(self, cells: Cells) -> tuple[dict[str, Any], str | None]:
        """The row's outputs, or else why its run failed, if its status or an output's cell says that it did.

        A cell that is blank or NaN does not say so, since the output may never have been computed.
        """
        status, words = self.status(cells)
        if status == "failed":
            return {}, self.error(cells) or words
        outputs = self._outputs(cells)
        for name, value in outputs.items():
            if name in self._simulated and not is_finite(value):
                position = self.positions[name]
                if isinstance(value, list):
                    index = np.argwhere(~np.isfinite(value))[0, 0]
                    return {}, self.error(cells) or f"{name} is not finite at index {index}"
                if math.isinf(value) or not is_number(cells[position]):
                    return {}, self.error(cells) or self._quote(cells, position)
        return outputs, None

    def error(self, cells: Cells) -> str | None:
        return (
            None
            if ERROR not in self.positions or is_blank(cell := cells[self.positions[ERROR]])
            else str(cell)
        )

    def design(self, cells: Cells) -> Design:
        """The row's design. A pinned variable may be blank, and an inactive one may hold anything."""
        space = self.problem.space
        x = {name: v.decode(0) for name, v in space.variables.items() if name not in space.free}
        for name in [*(n for n in space.variables if n not in space.conditions), *space.conditions]:
            if not space.is_active(name, x):
                x[name] = space.variables[name].default
            elif self.is_filled(cells, name):
                x[name] = self.value(cells, name, space.variables[name])
            elif space.variables[name].optional:
                x[name] = space.variables[name].default
            elif name in space.free:
                self.require([name])
                raise Misplaced(f"{name} has no value", "Fill it in")
        x = {name: x[name] for name in space.variables}
        if self.problem.candidates:
            return self._candidates.find(x, self.labels(cells))
        return balanced(space, x) if space.equalities else x

    def labels(self, cells: Cells) -> dict[str, Any]:
        """The row's cells in the further columns of the candidates, by name."""
        titles = self._columns.labels.items()
        return {name: cells[self.positions[title]] for name, title in titles if title in self.positions}

    @cached_property
    def _candidates(self) -> CandidateFinder:
        return CandidateFinder(self.problem.space, self._columns.labels)

    def fidelity(self, cells: Cells) -> Name:
        """The row's fidelity. Where the whole table has one, a row may repeat it, but not differ."""
        knobs, common = self._columns.knobs, self._columns.common
        own = {
            name: self.value(cells, name, knobs[name]) if knobs else self._level(cells)
            for name in knobs or ["fidelity"]
            if self.is_filled(cells, name)
        }
        for name, value in common.items():
            if own.setdefault(name, value) != value:
                raise InputError(
                    f"column {name!r} holds {own[name]!r}, but data_fidelity (--data-fidelity) says "
                    f"{value!r}. Leave that out, or remove the column."
                )
        if self.problem.range:
            return self.problem.range.clean(own)
        return own.get("fidelity", self.problem.target.name)

    def _level(self, cells: Cells) -> str:
        found = self._choices["fidelity"].matches(cell := cells[self.positions["fidelity"]])
        if len(found) != 1:
            raise unknown("fidelity", cell, (level.name for level in self.problem.fidelities))
        return found[0]

    def _outputs(self, cells: Cells) -> dict[str, Any]:
        """The row's outputs that are not blank. NaN stands for a cell that tells of a failure.

        A boolean is 1 or 0 under a limit, and a failure for an objective.
        """
        positions = {name: self.positions[name] for name in self._columns.outputs if name in self.positions}
        further = {name: position for name, position in self._further.items() if is_number(cells[position])}
        read = {name: self._output(cells, name, position) for name, position in (positions | further).items()}
        return {n: v if isinstance(v, list) else float(v) for n, v in read.items() if v is not None}

    def _output(self, cells: Cells, name: str, position: int) -> Any:
        cell, may_be_list = cells[position], name in self.problem.formulas.lists
        if isinstance(cell, str | bool) and (flag := parse_boolean(str(cell))) is not None:
            return math.nan if name in self.problem.objectives else flag
        try:
            return self._number(cell, position, may_be_list)
        except InputError as error:
            hint = " A list goes in brackets, as [0.5, 1.25]." * (may_be_list and not is_list(cell))
            hint += " If the run failed, write failed." * (not is_number(cell))
            raise InputError(f"{error}{hint}") from None

    def _gradient(self, cells: Cells) -> dict[str, Any]:
        """The row's derivatives, from a column for each or one for all. A blank or NaN is one not given."""
        gradient: dict[str, Any] = {}
        for position, (output, name) in self._gradients.items():
            cell = cells[position]
            if name:
                if slopes := self._slopes({name: cell}, position):
                    gradient[output] = gradient.get(output, {}) | slopes
            elif isinstance(cell, Mapping) or str(cell).lstrip().startswith("{"):
                try:
                    nested = parse_json(cell) if isinstance(cell, str) else cell
                except ValueError:
                    raise InputError(
                        f"{self._quote(cells, position)}, which is no JSON. Correct it."
                    ) from None
                gradient |= self._slopes(nested, position)
        return gradient

    def _slopes(self, given: Mapping[str, Any], position: int) -> dict[str, Any]:
        slopes: dict[str, Any] = {}
        for name, cell in given.items():
            if isinstance(cell, Mapping):
                slopes[name] = self._slopes(cell, position)
            elif (slope := self._number(cell, position, or_list=True)) is not None and is_finite(slope):
                slopes[name] = slope if isinstance(slope, list) else float(slope)
        return slopes

    def stderr(self, cells: Cells, outputs: dict[str, Any]) -> dict[str, float]:
        errors = {name: self.amount(cells, STDERR + name) for name in outputs}
        return {name: error for name, error in errors.items() if error is not None}

    def _further_outputs(self) -> dict[str, int]:
        """The positions of the outputs that the problem does not name.

        In an export, all that the simulator gave lies between the fidelity and the trial's own columns.
        """
        header, used = self._raw_table.header, set(self.positions.values())
        for name in (ID, STATUS, ERROR, COST, SECONDS):  # An output has taken the name.
            if f"trial.{name}" in header:
                used.discard(self.positions.get(name, -1))
                self.positions[name] = header.index(f"trial.{name}")
        named = [*self.problem.outputs, *self._simulated]
        first = min((self.positions[name] for name in named if name in self.positions), default=0)
        further = {}
        for position in range(first, self.positions[ID]):
            echoed = header[position].removeprefix("output.")
            if position not in used and header[position].strip():
                further[echoed if echoed in header[:first] else header[position]] = position
        self.positions |= {
            title: p
            for p, title in enumerate(header)
            if title.removeprefix(STDERR) in further.keys() - {title}
        }
        return further

    def _gradient_columns(self) -> dict[int, tuple[str, str]]:
        """By position, each derivative's output and variable. Both are empty for a whole gradient."""
        header, used = self._raw_table.header, {*self.positions.values(), *self._further.values()}
        titles = {p: title.strip().removeprefix("trial.") for p, title in enumerate(header) if p not in used}
        if not (
            titles := {p: title for p, title in titles.items() if plain(title).split(".")[0] == GRADIENT}
        ):
            return {}
        outputs = [*self._columns.outputs, *self.problem.derived, *self._further]
        known = {gradient_title(*p): p for p in itertools.product(outputs, self.problem.space.variables)}
        names = Names(known := known | {GRADIENT: ("", "")})
        found = {position: names.match(title) for position, title in titles.items()}
        if others := [repr(header[position]) for position, title in found.items() if title is None]:
            logger.warning(
                "These columns are not read, as they are no gradient.OUTPUT.VARIABLE of this problem: %s.",
                listed(others, 8),
            )
        return {position: known[title] for position, title in found.items() if title}
