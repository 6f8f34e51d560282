"""Reading a table's cells by the names of their columns, as numbers, lists and values of variables."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

from mfbo_ray.problem.errors import InputError, positive, whole
from mfbo_ray.problem.variables import Categorical, Integer, Variable, has_place
from mfbo_ray.tables.cells import Choices, Numbers, is_blank, is_list, read_list
from mfbo_ray.tables.columns import ERROR, STATUS, Columns
from mfbo_ray.tables.rounding import unrounded
from mfbo_ray.tables.text_formats import RawTable

Cells = Sequence[Any]
_FARTHEST = 1e6  # In widths of a variable's range. Further out, a model's arithmetic loses its digits.


class Misplaced(InputError):
    """A row's design has no place in the problem."""

    def __init__(self, fault: str, fix: str = "Correct it") -> None:
        super().__init__(f"{fault}. {fix}, or remove the row.")
        self.fault = fault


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
        self._numbers = Numbers([cells for _, cells in raw_table.rows], self._numeric, raw_table.decimals)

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
        """The value of a variable or a knob. A number may lie beyond its bounds, or between its steps."""
        cell = cells[self.positions[name]]
        if isinstance(variable, Categorical):
            found = self._choices[name].matches(cell)
            if len(found) > 1:
                raise InputError(
                    f"column {name!r} holds {cell!r}, which may be {' or '.join(map(repr, found))}. Spell it "
                    f"as one of them, or rename one choice."
                )
            if found:
                return found[0]
            if not variable.numeric:
                raise Misplaced(
                    f"{name} = {cell!r:.80} is not among its choices",
                    "Correct it, add the choice and rule it out in known",
                )
        number = self.number(cells, name)
        if number is None or math.isnan(number):
            raise Misplaced(f"{name} has no value", "Fill it in")
        if isinstance(variable, Integer) and math.isfinite(number):
            number = whole(f"variable {name!r}: its value", number)
        elif math.isfinite(number) and (
            isinstance(variable, Categorical) or variable.step or self.problem.candidates
        ):
            number = unrounded(variable, number)
        with contextlib.suppress(InputError):
            return variable.clean(number)
        if not has_place(variable, number) or not abs(variable.locate(number)) < _FARTHEST:  # type: ignore[union-attr]
            raise Misplaced(
                f"{name} = {number:.15g} has no place on the scale of {name}", "Correct it, widen the bounds"
            )
        return number if isinstance(variable, Integer) else float(number)

    def _number(self, cell: Any, position: int, or_list: bool = False) -> Any:
        try:
            return read_list(cell) if or_list and is_list(cell) else self._numbers.read(cell, position)
        except InputError as error:
            raise InputError(f"column {self._raw_table.header[position].strip()!r} {error}") from None

    def _quote(self, cells: Cells, position: int) -> str:
        return f"{self._raw_table.header[position].strip()} is {str(cells[position]).strip()[:80]!r}"
