"""Candidates: a table whose rows are the only designs that may run."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.parsing import squeezed
from mfbo_ray.problem.space import DECIMALS, Design, Space
from mfbo_ray.problem.trial import is_missing, scalar
from mfbo_ray.problem.validation import check_column
from mfbo_ray.problem.variables import Array, Categorical, Integer, Real, Variable, is_number

_APART = 1e-8  # In unit coordinates: what tells rows with equal features apart. No model can see it.


@dataclass(frozen=True)
class Candidates:
    """A table of designs, as a list of plain values for each column. An empty cell is None."""

    columns: Mapping[str, list[Any]] = field(repr=False)
    #: The number of each row in the file that it came from, if any.
    row_numbers: Sequence[int] = field(default=(), repr=False, compare=False)

    @classmethod
    def of(cls, table: Any) -> "Candidates":
        """Take a DataFrame, a list of dicts, or a dict of columns."""
        if isinstance(table, cls):
            return table
        if isinstance(table, Sequence) and table and all(isinstance(row, Mapping) for row in table):
            names = dict.fromkeys(name for row in table for name in row)
            table = {name: [row.get(name) for row in table] for name in names}
        if fields := getattr(getattr(table, "dtype", None), "names", None):
            table = {name: table[name] for name in fields}
        if not callable(getattr(table, "items", None)) or not len(table):
            hint = " For a file, give pandas.read_csv(path)." * isinstance(table, str | os.PathLike)
            raise InputError(f"expected a DataFrame or a list of dicts, with rows, not {table!r:.80}.{hint}")
        columns: dict[str, list[Any]] = {}
        for name, cells in table.items():
            check_column("column", name)
            if name in columns:
                raise InputError(f"two columns are headed {name!r}. Remove or rename one.")
            if isinstance(cells, str | Mapping) or not hasattr(cells, "__len__"):
                raise InputError(f"column {name!r} must be a list with a value for each row: {cells!r:.80}.")
            columns[name] = _plain(cells.tolist() if hasattr(cells, "tolist") else list(cells))
        if len(lengths := set(map(len, columns.values()))) > 1 or lengths == {0}:
            raise InputError("its columns must be equally long, with one row or more.")
        return cls(columns)

    def number(self, row: int) -> int:
        """The number by which a user finds a row."""
        return self.row_numbers[row] if self.row_numbers else row + 1

    def variables(self, names: Sequence[str]) -> dict[str, Variable]:
        """A variable for each of these columns: the range of its numbers, or else its values as choices."""
        variables: dict[str, Variable] = {}
        for name in names:
            if not isinstance(name, str) or name not in self.columns:
                raise unknown("column in variables:", name, self.columns)
            cells = self.columns[name]
            kinds = set(map(type, cells))
            if kinds <= {int, float}:
                variables[name] = (Real if float in kinds else Integer)(min(cells), max(cells))
            elif kinds & {int, float}:
                row = next(row for row, cell in enumerate(cells) if not is_number(cell))
                fault = "is blank" if cells[row] is None else f"holds {cells[row]!r:.80} among its numbers"
                raise InputError(
                    f"row {self.number(row)}: column {name!r} {fault}. Give it a number, or remove the row."
                )
            else:
                variables[name] = Categorical(self._choices(name))
        return variables

    def _choices(self, name: str) -> list[Any]:
        """A column's values. Two spellings of one would let a row slip past a rule, and Co is not CO."""
        cells = self.columns[name]
        choices = list(dict.fromkeys(cells))
        words = [choice for choice in choices if isinstance(choice, str)]
        first: dict[str, str] = {}
        for word in words:
            if (other := first.setdefault(squeezed(word.removesuffix(".")), word)) != word:
                raise InputError(
                    f"column {name!r} holds {other!r} in row {self.number(cells.index(other))} and "
                    f"{word!r} in row {self.number(cells.index(word))}. Spell them alike, or if they differ, "
                    f"define the variable with both among its choices."
                )
        return choices


def _plain(cells: list[Any]) -> list[Any]:
    kinds = set(map(type, cells))
    if kinds <= {int, str, bool} or (kinds == {float} and math.isfinite(sum(cells))):
        return cells
    values = (None if is_missing(value) else value for value in map(scalar, cells))
    return [
        v if isinstance(v, int | None) or (isinstance(v, float) and math.isfinite(v)) else str(v)
        for v in values
    ]


class CandidateSpace(Space):
    """A space whose designs are the rows of a table. Rows that are alike in every column count as one."""

    def __init__(self, variables: Mapping[str, Variable], candidates: Candidates) -> None:
        super().__init__(variables)
        for name in self.free:
            if name not in candidates.columns:
                raise InputError(f"{unknown('column', name, candidates.columns)} Each variable needs one.")
        if not self.dimension:
            raise InputError("no variable differs between its rows. Name columns that do in variables.")
        self.labels = [name for name in candidates.columns if name not in variables]
        self._number = candidates.number
        self._columns = self._cleaned(candidates.columns)
        units = np.column_stack([self._encoded(name) for name in self.free])
        #: The table's rows by the coordinates of their variables, and then by their labels.
        self._alike: dict[bytes, dict[tuple[Any, ...], int]] = {}
        labels = zip(*(self._columns[name] for name in self.labels), [None] * len(units), strict=True)
        for row, (unit, label) in enumerate(zip(units.round(DECIMALS) + 0, labels, strict=True)):
            group = self._alike.setdefault(unit.tobytes(), {})
            if group.setdefault(label[:-1], row) == row and len(group) > 1:
                units[row, 0] += math.copysign(_APART * (len(group) - 1), 0.5 - units[row, 0])
        self._units = units
        self._kept = sorted(row for group in self._alike.values() for row in group.values())
        self.rows = units if len(self._kept) == len(units) else units[self._kept]
        self.size = len(self._kept)

    def clean(self, x: object) -> Design:
        """As the table has it, with all its columns. A design that it lacks is kept as it is given."""
        design = super().clean(x)
        assert isinstance(x, Mapping)
        design |= {name: scalar(x[name]) for name in self.labels if name in x}
        if len(rows := self._matches(design)) > 1:
            name = next(n for n in self.labels if self._columns[n][rows[0]] != self._columns[n][rows[1]])
            raise InputError(
                f"the rows {self._number(rows[0])} and {self._number(rows[1])} of candidates both have these "
                f"values. Give {name!r} too."
            )
        return self._design(rows[0]) if rows else dict.fromkeys(self.labels) | design

    def holds(self, x: Design) -> bool:
        return bool(self._matches(x)) and super().holds(x)

    def encode(self, x: Design) -> Array:
        return self._units[rows[0]].copy() if (rows := self._matches(x)) else super().encode(x)

    def decode(self, unit: Array) -> Design:
        """The nearest row."""
        row = self._by_unit.get(unit.tobytes())
        return self._design(int(np.square(self._units - unit).sum(1).argmin()) if row is None else row)

    def designs(self) -> Iterator[Design]:
        return map(self._design, self._kept)

    @cached_property
    def _by_unit(self) -> dict[bytes, int]:
        return {self._units[row].tobytes(): row for row in self._kept}

    def _design(self, row: int) -> Design:
        return {name: cells[row] for name, cells in self._columns.items()}

    def _matches(self, x: Design) -> list[int]:
        """The rows with the design's values, in all the columns that it has."""
        group = self._alike.get((super().encode(x).round(DECIMALS) + 0).tobytes(), {})
        if (labels := tuple(x.get(name, ...) for name in self.labels)) in group:
            return [group[labels]]
        return [
            row
            for own, row in group.items()
            if all(a is ... or a == b for a, b in zip(labels, own, strict=True))
        ]

    def _cleaned(self, given: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
        """The columns, checked as `clean` checks a design. Each distinct value is looked at once."""
        count = len(given[next(iter(self.free))])
        columns: dict[str, list[Any]] = {name: [] for name in self.variables}
        for name in [*(n for n in self.variables if n not in self.conditions), *self.conditions]:
            variable = self.variables[name]
            cells = given.get(name) or [variable.decode(0)] * count
            if name in self.conditions:
                named = [n for n in self.conditions[name].names if n in columns]
                designs = ({n: columns[n][row] for n in named} for row in range(count))
                pairs = zip(cells, designs, strict=True)
                cells = [cell if self.is_active(name, x) else variable.default for cell, x in pairs]
            plain = isinstance(variable, Real) and not variable.step and set(map(type, cells)) <= {int, float}
            cleaned = {}
            for cell in (min(cells), max(cells)) if plain else dict.fromkeys(cells):
                try:
                    cleaned[cell] = variable.clean(cell)
                except InputError:
                    where = f"row {self._number(cells.index(cell))}: column {name!r}"
                    if cell is None:
                        raise InputError(f"{where} is blank. Give it a value, or remove the row.") from None
                    with located(where):
                        raise
            columns[name] = list(map(float if plain else cleaned.__getitem__, cells))
        return columns | {name: given[name] for name in self.labels}

    def _encoded(self, name: str) -> Array:
        variable, cells = self.free[name], self._columns[name]
        if not isinstance(variable, Categorical):
            return variable.units(np.array(cells, dtype=float))
        positions = {choice: variable.encode(choice) for choice in variable.choices}
        return np.array(list(map(positions.__getitem__, cells)))
