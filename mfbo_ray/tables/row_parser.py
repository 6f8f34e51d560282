"""What the rows of a table say about runs of a problem."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mfbo_ray.problem.errors import InputError, listed, positive, unknown, whole
from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.parsing import parse_boolean
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import Status
from mfbo_ray.problem.variables import Categorical, Integer, Variable
from mfbo_ray.tables.cells import Choices, Numbers, is_blank, is_number
from mfbo_ray.tables.columns import COST, ERROR, ID, SECONDS, STATUS, STDERR, Columns
from mfbo_ray.tables.statuses import status_of
from mfbo_ray.tables.text_formats import RawTable

logger = logging.getLogger(__name__)

Cells = Sequence[Any]
T = TypeVar("T")
_WORST_FIRST: tuple[Status, ...] = ("failed", "cancelled", "running", "done")


@dataclass(frozen=True)
class Row:
    """One run that was read from a table.

    It holds the arguments of `Optimizer.add`, or with an `error` and no outputs, a run that failed.
    """

    x: Design
    fidelity: Name
    outputs: dict[str, float]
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


class Unusable(Exception):
    """Raised for a row that can be read but gives this problem nothing, so that it is left out."""


class RowParser:
    """A parser of a `RawTable`'s rows into runs of a problem.

    Each method reads one part of a row. What is unclear is refused with its row and column.
    """

    def __init__(self, raw_table: RawTable, columns: Columns) -> None:
        self.problem = problem = columns.problem
        self._raw_table, self._columns = raw_table, columns
        if not any(title.strip() for title in raw_table.header):
            raise InputError(
                "it is empty. It needs a header with the columns' names, and a row for each run."
            )
        self.positions = columns.find(raw_table.header)
        self._further = self._further_outputs() if {ID, STATUS} <= set(self.positions) else {}
        #: The readers of the user's own status columns, by position.
        self.statuses = columns.find_statuses(raw_table.header)
        self._unknown: dict[str, None] = {}
        variables = problem.space.variables
        self._choices = {n: Choices(v.choices) for n, v in variables.items() if isinstance(v, Categorical)}
        if not problem.range:
            self._choices["fidelity"] = Choices(level.name for level in problem.fidelities)
        words = {*self._choices, "fidelity", STATUS, ERROR}
        self._numeric = [position for name, position in self.positions.items() if name not in words]
        self._numbers = Numbers([cells for _, cells in raw_table.rows], self._numeric)

    def require(self, names: Sequence[str], advice: str = "") -> None:
        self._columns.require(names, self._raw_table.header, self.positions, self._columns.advice(advice))

    def require_an_output(self) -> None:
        if not set(self.problem.outputs) & set(self.positions):
            self.require(self.problem.outputs)

    def each(self, read: Callable[[Cells], T]) -> Iterator[tuple[int, T]]:
        """Yield each row's number, with what `read` makes of it. `Unusable` rows are reported at the end."""
        left_out: list[str] = []
        for index, (number, cells) in enumerate(self._raw_table.rows):
            try:
                if not any(is_number(cells[position]) for position in self._numeric):
                    self._refuse_headings(cells, first=not index)
                yield number, read(cells)
            except Unusable as reason:
                left_out.append(f"row {number} ({reason})")
            except InputError as error:
                raise InputError(f"row {number}: {error}") from None
        if left_out:
            count = f"{len(left_out)} of the table's {len(self._raw_table.rows)} rows"
            logger.warning("Left out %s: %s.", count, listed(left_out))
        if self._unknown:
            logger.warning(
                "A status that is not known is passed over, and its rows count by their outputs alone: %s. "
                "Write done or failed there, or rename the column if it says nothing of that.",
                listed(list(self._unknown), 8),
            )

    def result(self, cells: Cells) -> Row:
        """Parse a row as a run that has ended, with its whole design."""
        status, _ = self.status(cells)
        if status in ("running", "cancelled"):
            raise Unusable(f"its trial is {status}")
        if name := self.lacks_input(cells):  # A row of totals or a remark is no run, whatever else it holds.
            raise Unusable(f"{name} has no value")
        fidelity, x = self.fidelity(cells), self.design(cells)
        outputs, error = self.outcome(cells)
        if not error and (name := self.lacks_output(fidelity, outputs)):
            raise Unusable(f"{name} has no value")
        outputs = {name: value for name, value in outputs.items() if math.isfinite(value)}
        cost, seconds = self.amount(cells, COST), self.amount(cells, SECONDS)
        x = self.problem.space.clean(x)
        return Row(x, fidelity, outputs, cost, seconds, self.stderr(cells, outputs), error)

    def is_filled(self, cells: Cells, name: str) -> bool:
        """Whether the row has a value in this column. A cell like 'none' is blank, unless a choice."""
        if name not in self.positions:
            return False
        cell = cells[self.positions[name]]
        return not is_blank(cell) or bool(name in self._choices and self._choices[name].matches(cell))

    def lacks_input(self, cells: Cells) -> str | None:
        return next((name for name in self._columns.inputs if not self.is_filled(cells, name)), None)

    def is_remark(self, cells: Cells) -> bool:
        """Whether the row is totals or a note: words without digits for a trial's id, and no whole design."""
        title = str(cells[self.positions[ID]]) if self.is_filled(cells, ID) else "0"
        return not any(map(str.isdigit, title)) and self.lacks_input(cells) is not None

    def lacks_output(self, fidelity: Name, outputs: dict[str, float]) -> str | None:
        """An output without which the run has no result. The target needs all, and a cheap run any."""
        names = self.problem.outputs
        lacking = [name for name in names if not math.isfinite(outputs.get(name, math.nan))]
        if fidelity != self.problem.target.name:
            return lacking[0] if lacking == names else None
        if lacking != names:
            self.require(lacking)
        return next(iter(lacking), None)

    def number(self, cells: Cells, name: str) -> float | None:
        return self._number(cells, self.positions.get(name))

    def trial(self, cells: Cells) -> int | None:
        number = self.number(cells, ID) if self.is_filled(cells, ID) else None
        return None if number is None else whole(f"column {ID!r}", number, least=0)

    def status(self, cells: Cells) -> tuple[Status | None, str]:
        """The row's status, and the words that give it.

        `trial.status` decides. Where it is blank the user's own columns do, and the worst of them holds.
        """
        if self.is_filled(cells, STATUS):
            if (status := status_of(cell := str(cells[self.positions[STATUS]]))) is None:
                raise unknown(STATUS, cell, ["done", "failed", "running", "cancelled"])
            return status, status
        said: dict[Status | None, str] = {}
        for position, read in self.statuses.items():
            if not is_blank(cells[position]):
                status, words = read(str(cells[position])), self._quote(cells, position)
                said.setdefault(status, words)
                if status is None:
                    self._unknown[words] = None
        return next(((status, said[status]) for status in _WORST_FIRST if status in said), (None, ""))

    def outcome(self, cells: Cells) -> tuple[dict[str, float], str | None]:
        """The row's outputs, or else why its run failed, if its status or an output's cell says that it did.

        A cell that is blank or NaN does not say so, since the output may never have been computed.
        """
        status, words = self.status(cells)
        if status == "failed":
            return {}, self.error(cells) or words
        outputs = self._outputs(cells)
        for name, value in outputs.items():
            if not math.isfinite(value) and name in self.problem.outputs:
                position = self.positions[name]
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
        """The variables that have a column. A pinned one may be blank."""
        variables = self.problem.space.variables
        return {n: self.value(cells, n, v) for n, v in variables.items() if self.is_filled(cells, n)}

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

    def _outputs(self, cells: Cells) -> dict[str, float]:
        """The row's outputs that are not blank. NaN stands for a cell that tells of a failure.

        A boolean is 1 or 0 under a limit, and a failure for an objective.
        """
        positions = {name: self.positions[name] for name in self.problem.outputs if name in self.positions}
        further = {name: position for name, position in self._further.items() if is_number(cells[position])}
        read = {name: self._output(cells, name, position) for name, position in (positions | further).items()}
        return {name: float(value) for name, value in read.items() if value is not None}

    def _output(self, cells: Cells, name: str, position: int) -> float | None:
        cell = cells[position]
        if isinstance(cell, str | bool) and (flag := parse_boolean(str(cell))) is not None:
            return math.nan if name in self.problem.objectives else flag
        try:
            return self._number(cells, position)
        except InputError as error:
            raise InputError(
                str(error) + " If the run failed, write failed." * (not is_number(cell))
            ) from None

    def _quote(self, cells: Cells, position: int) -> str:
        return f"{self._raw_table.header[position].strip()} is {str(cells[position]).strip()[:80]!r}"

    def stderr(self, cells: Cells, outputs: dict[str, float]) -> dict[str, float]:
        errors = {name: self.amount(cells, STDERR + name) for name in outputs}
        return {name: error for name, error in errors.items() if error is not None}

    def amount(self, cells: Cells, name: str) -> float | None:
        number = self.number(cells, name)
        if number is None or not math.isfinite(number):
            return None
        return positive(f"column {name!r}", number, or_zero=True)

    def value(self, cells: Cells, name: str, variable: Variable) -> Any:
        cell = cells[self.positions[name]]
        if isinstance(variable, Categorical):
            found = self._choices[name].matches(cell)
            if len(found) > 1:
                raise InputError(
                    f"column {name!r} holds {cell!r}, which may be {' or '.join(map(repr, found))}. Spell it "
                    f"as one of them, or rename one choice."
                )
            if not found:
                raise Unusable(f"{name} = {cell!r:.80} is not among its choices")
            return found[0]
        number = self.number(cells, name)
        if number is None or math.isnan(number):
            raise Unusable(f"{name} has no value")
        if not variable.low <= number <= variable.high:
            raise Unusable(f"{name} = {number:.15g} is out of bounds")
        if isinstance(variable, Integer):
            whole(f"variable {name!r}: its value", number)
        try:
            return variable.clean(number)
        except InputError:
            raise Unusable(f"{name} = {number:.15g} is not among its steps") from None

    def _number(self, cells: Cells, position: int | None) -> float | None:
        try:
            return None if position is None else self._numbers.read(cells[position], position)
        except InputError as error:
            raise InputError(f"column {self._raw_table.header[position or 0].strip()!r} {error}") from None

    def _refuse_headings(self, cells: Cells, first: bool) -> None:
        """Raise `Unusable` if a row without numbers repeats the header, or seems to give units."""
        if self._columns.count(map(str, cells)) > len(self.positions) / 2:
            raise Unusable("it repeats the header")
        named = any(
            self.is_filled(cells, n) and c.matches(cells[self.positions[n]]) for n, c in self._choices.items()
        )
        if first and not named and not all(is_blank(cells[position]) for position in self._numeric):
            raise Unusable("it holds no number, and is taken for units, which are not converted")

    def _further_outputs(self) -> dict[str, int]:
        """The positions of the outputs that the problem does not name.

        In an export, all that the simulator gave lies between the fidelity and the trial's own columns.
        """
        header, used = self._raw_table.header, set(self.positions.values())
        for name in (ID, STATUS, ERROR, COST, SECONDS):  # An output has taken the name.
            if f"trial.{name}" in header:
                used.discard(self.positions.get(name, -1))
                self.positions[name] = header.index(f"trial.{name}")
        first = min(
            (self.positions[name] for name in self.problem.outputs if name in self.positions), default=0
        )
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
