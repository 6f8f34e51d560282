"""Which rows of a table are runs, and how each says that it has ended."""

import logging
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

from mfbo_ray.problem.errors import InputError, listed, unknown
from mfbo_ray.problem.parsing import Names
from mfbo_ray.problem.statuses import Reader, Status, column_reader, status_of, verdict_of
from mfbo_ray.tables.cell_reader import CellReader, Cells
from mfbo_ray.tables.cells import is_blank, is_number
from mfbo_ray.tables.columns import ID, STATUS, Columns
from mfbo_ray.tables.text_formats import RawTable

logger = logging.getLogger(__name__)

T = TypeVar("T")
_SUMMARY = re.compile(
    r"(?:(grand |sub-?)?totals?|sum|summe|gesamt|somme|suma|mean|average|avg|mittelwert|moyenne|median|count"
    r"|std ?(dev)?|stdev|standard deviation|(?P<extreme>min|max)(imum)?)[.:]?",
    re.IGNORECASE,
)
# The start of a number or a list, as in "12 kg", but not of a unit such as "[kg]" or "1/s".
_VALUE = re.compile(r"[\s\[]*[-+−]?[.,]?\d(?!/)")
_OF_MLFLOW = re.compile(r"(params|metrics|tags)\..+|Source Type")


class NoResult(Exception):
    """Raised for a row that holds no result, so that it is left out."""


class RowSorter(CellReader):
    """A reader that tells a table's runs from its totals, remarks, units and repeated headers."""

    def __init__(self, raw_table: RawTable, columns: Columns) -> None:
        super().__init__(raw_table, columns)
        #: The readers of the user's own status columns, by position.
        self.statuses: dict[int, Reader] = {}
        for position in sorted(set(columns.further(raw_table.header)) - set(self.positions.values())):
            column = (cells[position] for _, cells in raw_table.rows)
            if read := column_reader(raw_table.header[position], column):
                self.statuses[position] = read
        self._outputs_at = [self.positions[name] for name in columns.outputs if name in self.positions]
        self._first_code: str | None = None
        #: Where a row of units may stand, which is below the latest header, and the first such row.
        self._units_index = 0
        self._units: Cells = ()

    def each(self, read: Callable[[Cells], T]) -> Iterator[tuple[int, T]]:
        """Yield each row's number, with what `read` makes of it. Those left out are reported at the end."""
        left_out: list[str] = []
        for index, (number, cells) in enumerate(self._raw_table.rows):
            try:
                self._leave_out_headings(cells, index)
                self._leave_out_summary(cells, index)
                if self.lacks_input(cells):
                    self._leave_out_remark(cells)
                yield number, read(cells)
            except NoResult as reason:
                left_out.append(f"row {number} ({reason})")
            except InputError as error:
                raise InputError(f"row {number}: {error}") from None
        if left_out:
            count = f"{len(left_out)} of the table's {len(self._raw_table.rows)} rows"
            logger.warning("Left out %s, which hold no result: %s.", count, listed(left_out))

    def lacks_input(self, cells: Cells) -> str | None:
        return next((name for name in self._columns.inputs if not self.is_filled(cells, name)), None)

    def has_output(self, cells: Cells) -> bool:
        """Whether the cell of any output holds what may be a value."""
        return any(_may_be_value(cells[position]) for position in self._outputs_at)

    def has_unread(self, cells: Cells) -> bool:
        """Whether a column that nothing reads holds what may be a value."""
        read = {*self.positions.values(), *self.statuses}
        return any(_may_be_value(cell) for position, cell in enumerate(cells) if position not in read)

    def status(self, cells: Cells) -> tuple[Status | None, str]:
        """The row's status, and the words that give it.

        `trial.status` decides. Where it is blank the user's own columns do, and the worst of them holds.
        """
        if self.is_filled(cells, STATUS):
            if (status := status_of(cell := str(cells[self.positions[STATUS]]))) is None:
                raise unknown(STATUS, cell, ["done", "failed", "running", "cancelled"])
            return status, status
        if not self.statuses:
            return None, ""
        header = self._raw_table.header
        verdict = verdict_of((header[p], cells[p], read) for p, read in self.statuses.items())
        if verdict.status == "nothing" or (
            verdict.status in ("code", "unknown") and not self.has_output(cells)
        ):
            return None, ""
        if verdict.status == "code":
            self._first_code = self._first_code or verdict.words
            if verdict.words == self._first_code:
                return None, ""
            doubt = f"{verdict.words}, and above, {self._first_code}. Programs differ on which is a success"
        elif verdict.status == "unknown":
            doubt = f"{verdict.words}, which is not known to mean success or failure"
        else:
            return verdict.status, verdict.words
        raise InputError(
            f"{doubt}. Write done or failed there, or rename the column if it means something else."
        )

    def _leave_out_headings(self, cells: Cells, index: int) -> None:
        """Raise `NoResult` if a row without numbers repeats the header, or gives units."""
        if any(is_number(cells[position]) for position in self._numeric):
            return
        if self._columns.count(map(str, cells)) > len(self.positions) / 2:
            if index:
                self._check_repeat(cells, self._raw_table.header, "title")
            self._units_index = index + 1
            raise NoResult("it repeats the header")
        named = any(self._is_choice(cells, name) for name in self._choices)
        texts = any(not is_blank(cells[position]) for position in self._numeric)
        if index == self._units_index and texts and not named and not self.has_output(cells):
            self._units = self._units or cells
            self._check_repeat(cells, self._units, "unit")
            raise NoResult("it holds no number, and is taken for units, which are not converted")

    def _check_repeat(self, cells: Cells, above: Cells, kind: str) -> None:
        """Refuse tables that were joined though their columns have another order, or other units."""
        for position in self.positions.values():
            new, old = (str(row[position] or "").lstrip("# \ufeff") for row in (cells, above))
            if not Names([old]).matches(new):
                raise InputError(
                    f"column {position + 1} has the {kind} {new!r:.80} here, and {old!r:.80} above. Give the "
                    f"rows below it the same columns and units as those above."
                )

    def _leave_out_summary(self, cells: Cells, index: int) -> None:
        """Raise `NoResult` for a row of totals, means or the like, whose numbers no run has given."""
        if (label := self._summary_label(cells)) is None:
            return
        position, word = label
        is_whole = not self.lacks_input(cells) or self._names_trial(cells)
        if is_whole and position not in self.positions.values():
            if 2 * sum(self._labelled) > len(self._labelled):  # They are the user's words for the runs.
                return
            if word["extreme"] or not all(self._labelled[index:]):
                raise InputError(
                    f"it begins with {word[0]!r}, so it may be a run, or sum up other rows. Give it another "
                    f"name, or remove it."
                )
        raise NoResult("it sums up other rows")

    def _leave_out_remark(self, cells: Cells) -> None:
        """Raise `NoResult` if a row that lacks a part of its design is a note, or a parent run of MLflow."""
        if self._names_trial(cells):
            return
        if self.is_filled(cells, ID):
            raise NoResult(f"it has text for a {ID}, and no whole design")
        if not self.has_output(cells):
            raise NoResult(f"{self.lacks_input(cells)} has no value")
        if self._is_from_mlflow and not any(self.is_filled(cells, name) for name in self.problem.variables):
            raise NoResult("it is a run of MLflow without a design, such as a parent")

    def _summary_label(self, cells: Cells) -> tuple[int, re.Match[str]] | None:
        """The position of the row's first cell and the word in it, if that is one such as Total."""
        position = next((p for p, cell in enumerate(cells) if cell is not None and str(cell).strip()), 0)
        if not isinstance(cell := cells[position], str) or not (word := _SUMMARY.fullmatch(cell.strip())):
            return None
        own = [name for name in self._choices if self._is_choice(cells, name)]
        if position in map(self.positions.get, [*own, *self._columns.labels.values()]):
            return None
        return position, word

    @cached_property
    def _labelled(self) -> list[bool]:
        return [self._summary_label(cells) is not None for _, cells in self._raw_table.rows]

    @cached_property
    def _is_from_mlflow(self) -> bool:
        return any(map(_OF_MLFLOW.fullmatch, self._raw_table.header))

    def _names_trial(self, cells: Cells) -> bool:
        return self.is_filled(cells, ID) and any(map(str.isdigit, str(cells[self.positions[ID]])))

    def _is_choice(self, cells: Cells, name: str) -> bool:
        return name in self.positions and bool(self._choices[name].matches(cells[self.positions[name]]))


def _may_be_value(cell: Any) -> bool:
    return bool(_VALUE.match(cell)) if isinstance(cell, str) else not is_blank(cell)
