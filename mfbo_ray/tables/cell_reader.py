"""Reading a table's cells by the names of their columns, as numbers, lists and values of variables."""

import math
from collections.abc import Sequence
from typing import Any

from mfbo_ray.problem.errors import InputError, positive, whole
from mfbo_ray.problem.variables import Categorical, Integer, Variable
from mfbo_ray.tables.cells import Choices, Numbers, is_blank, is_list, is_number, read_list
from mfbo_ray.tables.columns import ERROR, STATUS, Columns
from mfbo_ray.tables.rounding import unrounded
from mfbo_ray.tables.text_formats import RawTable

Cells = Sequence[Any]


class Unusable(Exception):
    """Raised for a row that can be read but gives this problem nothing, so that it is left out."""


class CellReader:
    """A reader of single cells of a `RawTable`. What is unclear is refused with its column."""

    def __init__(self, raw_table: RawTable, columns: Columns) -> None:
        self.problem = problem = columns.problem
        self._raw_table, self._columns = raw_table, columns
        if not any(title.strip() for title in raw_table.header):
            raise InputError(
                "it is empty. It needs a header with the columns' names, and a row for each run."
            )
        self.positions = columns.find(raw_table.header)
        variables = problem.space.variables
        self._choices = {n: Choices(v.choices) for n, v in variables.items() if isinstance(v, Categorical)}
        if not problem.range:
            self._choices["fidelity"] = Choices(level.name for level in problem.fidelities)
        words = {name for name in self._choices if name not in variables or not variables[name].numeric}
        words |= {"fidelity", STATUS, ERROR, *columns.labels.values()}
        self._numeric = [position for name, position in self.positions.items() if name not in words]
        self._numbers = Numbers([cells for _, cells in raw_table.rows], self._numeric)

    def require(self, names: Sequence[str], advice: str = "") -> None:
        self._columns.require(names, self._raw_table.header, self.positions, self._columns.advice(advice))

    def is_filled(self, cells: Cells, name: str) -> bool:
        """Whether the row has a value in this column. A cell like 'none' is blank, unless a choice."""
        if name not in self.positions:
            return False
        cell = cells[self.positions[name]]
        return not is_blank(cell) or bool(name in self._choices and self._choices[name].matches(cell))

    def number(self, cells: Cells, name: str) -> float | None:
        position = self.positions.get(name)
        return None if position is None else self._number(cells[position], position)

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
            if not found and variable.numeric and is_number(cell):
                found = self._choices[name].matches(unrounded(variable, self.number(cells, name) or 0))
            if not found:
                raise Unusable(f"{name} = {cell!r:.80} is not among its choices")
            return found[0]
        number = self.number(cells, name)
        if number is None or math.isnan(number):
            raise Unusable(f"{name} has no value")
        if not isinstance(variable, Integer) and (variable.step or self.problem.candidates):
            number = unrounded(variable, number)
        if not variable.low <= number <= variable.high:
            raise Unusable(f"{name} = {number:.15g} is out of bounds")
        if isinstance(variable, Integer):
            whole(f"variable {name!r}: its value", number)
        try:
            return variable.clean(number)
        except InputError:
            raise Unusable(f"{name} = {number:.15g} is not among its steps") from None

    def _number(self, cell: Any, position: int, or_list: bool = False) -> Any:
        try:
            return read_list(cell) if or_list and is_list(cell) else self._numbers.read(cell, position)
        except InputError as error:
            raise InputError(f"column {self._raw_table.header[position].strip()!r} {error}") from None

    def _quote(self, cells: Cells, position: int) -> str:
        return f"{self._raw_table.header[position].strip()} is {str(cells[position]).strip()[:80]!r}"
