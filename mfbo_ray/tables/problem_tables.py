"""The tables that a problem is stated with: its candidates, and the values that an output should match."""

import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfbo_ray.problem.candidates import Candidates
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.variables import Categorical, Variable
from mfbo_ray.tables.cells import Choices, Numbers, is_blank, is_number, loose_number
from mfbo_ray.tables.io import read_file
from mfbo_ray.tables.text_formats import RawTable
from mfbo_ray.text_tables.lines import is_value
from mfbo_ray.text_tables.titles import Titles, without_unit

_WHOLE, _CODE = re.compile(r"\s*[+-]?\d+\s*"), re.compile(r"\s*0\d")
_TOTALS = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)
_WEIGHTS, _TIMES = ("weight", "weights"), ("time", "t")


def read_candidates(path: Path, names: Collection[str], variables: Mapping[str, Variable]) -> Candidates:
    """A table's rows. It must have the columns `names`, of which those in `variables` have a known kind."""
    choices = {name: v.choices for name, v in variables.items() if isinstance(v, Categorical)}
    titles = Titles(names, [str(choice) for own in choices.values() for choice in own])
    table = read_file(path, titles)
    positions = titles.find(table.header)
    titles.require(
        [name for name in names if name not in variables or variables[name].size > 1], table.header, positions
    )
    named = {position: name for name, position in positions.items()}
    numeric = [position for position, name in named.items() if name not in choices]
    table = _data_rows(table, numeric, named)
    numbers = Numbers([cells for _, cells in table.rows], numeric, table.decimals)
    columns: dict[str, list[Any]] = {}
    for position, title in enumerate(table.header):
        name, cells = named.get(position, title.strip()), [row[position] for _, row in table.rows]
        if name in columns:
            raise InputError(f"two columns are headed {name!r}. Remove or rename one.")
        filled = [cell for cell in cells if not is_blank(cell)]
        if name in choices:
            matcher = Choices(choices[name])
            found = {cell: matcher.matches(cell) for cell in set(cells)}
            columns[name] = [found[cell][0] if len(found[cell]) == 1 else cell for cell in cells]
        elif name in variables or (position in named and any(map(is_number, filled))) or _are_numbers(filled):
            whole = all(isinstance(cell, int) or _WHOLE.fullmatch(str(cell)) for cell in filled)
            values = _numbers(table, numbers, position)
            columns[name] = [int(value) if whole and value is not None else value for value in values]
        elif name:
            columns[name] = _texts(cells)
    columns.pop("", None)  # As the index that pandas writes.
    return replace(Candidates.of(columns), row_numbers=[number for number, _ in table.rows])


def _data_rows(table: RawTable, numeric: Collection[int], variables: Collection[int]) -> RawTable:
    """The table without repeats of its header, units below that, and totals at its end.

    The columns `numeric` may hold numbers, and in `variables` a word such as "mean" may be a choice.
    """
    rows = [row for row in table.rows if row[1] != table.header or not any(table.header)]
    numeric = [position for position in numeric if any(is_number(cells[position]) for _, cells in rows)]
    while numeric and rows and _are_units(rows[0][1], numeric, variables):
        del rows[0]
    while rows and _are_totals(rows[-1][1], numeric, variables):
        del rows[-1]
    return replace(table, rows=rows)


def _are_units(cells: Sequence[Any], numeric: Collection[int], variables: Collection[int]) -> bool:
    """Whether a row has no number, and no choice either."""
    has_choice = any(not is_blank(without_unit(str(cells[p] or ""))) for p in variables if p not in numeric)
    return not has_choice and not any(is_value(str(cells[position]).strip()) for position in numeric)


def _are_totals(cells: Sequence[Any], numeric: Collection[int], variables: Collection[int]) -> bool:
    for position, cell in enumerate(cells):
        if _TOTALS.fullmatch(str(cell)):
            may_be_choice = position in variables and position not in numeric and "total" not in cell.lower()
            if not may_be_choice or any(is_blank(cells[other]) for other in numeric):
                return True
    return False


def _texts(cells: list[Any]) -> list[Any]:
    """The cells without spaces around them. An accent may be stored in two ways, of which the first holds."""
    first: dict[str, str] = {}
    texts = {
        cell: first.setdefault(unicodedata.normalize("NFC", cell.strip()), cell.strip()) or None
        for cell in dict.fromkeys(cell for cell in cells if isinstance(cell, str))
    }
    return [texts[cell] if isinstance(cell, str) else cell for cell in cells]


def _are_numbers(cells: list[Any]) -> bool:
    """Whether the cells are all numbers, and no codes such as 0012."""
    return all(is_number(cell) and not _CODE.match(str(cell)) for cell in cells)


def _numbers(table: RawTable, numbers: Numbers, position: int) -> list[Any]:
    values = []
    for number, cells in table.rows:
        try:
            values.append(numbers.read(cells[position], position))
        except InputError as error:
            raise InputError(f"row {number}: column {table.header[position].strip()!r} {error}") from None
    return values


def read_match(path: Path, output: str, titles: Mapping[str, str]) -> Match:
    """The match in a table. `titles` may name its `column` of values, and those of `at` and `weights`.

    A blank value gets the weight 0.
    """
    known = Titles([output, *titles.values(), *_WEIGHTS, *_TIMES], optional=True)
    table = _table_of_numbers(read_file(path, known))
    positions = _curve_positions(table, output, titles)
    numbers = Numbers([cells for _, cells in table.rows], positions.values(), table.decimals)
    columns = {key: _numbers(table, numbers, position) for key, position in positions.items()}
    given = [value is not None and math.isfinite(value) for value in columns["column"]]
    for key in columns.keys() - {"column"}:
        for (number, _), value in zip(table.rows, columns[key], strict=True):
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"row {number}: column {table.header[positions[key]]!r} has no number. Add one."
                )
    if not all(given):
        columns["column"] = [value if ok else 0 for value, ok in zip(columns["column"], given, strict=True)]
        columns["weights"] = [
            float(w) * ok for w, ok in zip(columns.get("weights", given), given, strict=True)
        ]
    return Match(columns["column"], columns.get("weights"), columns.get("at"))


def _table_of_numbers(table: RawTable) -> RawTable:
    """The table with only its rows of numbers, the first of which may have been taken for the header."""
    header, rows = table.header, table.rows
    if any(map(is_number, header)) and all(is_number(title) or is_blank(title) for title in header[:2]):
        header, rows = [""] * len(header), [(rows[0][0] - 1 if rows else 1, header), *rows]
    rows = [(number, cells) for number, cells in rows if not str(cells[0]).startswith("# ")]
    table = _data_rows(replace(table, header=header, rows=rows), range(len(header)), ())
    if not any(is_number(cell) for _, cells in table.rows for cell in cells):
        raise InputError("it holds no numbers. It needs a column of values, and may have one of abscissae.")
    return replace(table, header=[title.strip() or f"column {p + 1}" for p, title in enumerate(header)])


def _curve_positions(table: RawTable, output: str, titles: Mapping[str, str]) -> dict[str, int]:
    """Where the `column` of values stands, and any for `at` and `weights`."""
    header, positions = table.header, {}
    for key, title in titles.items():
        with located(key):
            if (found := Titles([title]).find(header).get(title)) is None:
                raise unknown("column", title, header)
            positions[key] = found
    columns = {p: [cells[p] for _, cells in table.rows] for p in range(len(header))}
    left = [p for p, cells in columns.items() if p not in positions.values() and _has_values(cells)]
    if (
        0 in left
        and header[0] == "column 1"
        and header[-1] != f"column {len(header)}"
        and _is_index(columns[0])
    ):
        left.remove(0)
    for key, names in (("column", [output]), ("weights", _WEIGHTS)):
        named = Titles(names, optional=True).find([header[p] for p in left])
        if key not in positions and named and (key == "column" or len(left) > 1 or "column" in positions):
            positions[key] = left.pop(min(named.values()))
    if "column" not in positions:
        unused = [title for p, title in enumerate(header) if p not in left and p not in positions.values()]
        is_clear = 1 <= len(left) <= 2 - ("at" in positions) and not Titles([output], optional=True).count(
            unused
        )
        if not is_clear or _may_be_abscissae(header[left[-1]], [columns[p] for p in left]):
            raise InputError(
                f"it is unclear which of the columns {header} holds the values. Name it with column, "
                f"and that of the abscissae with at."
            )
        positions["column"] = left.pop()
    if len(left) == 1:
        positions.setdefault("at", left[0])
    return positions


def _has_values(cells: Sequence[Any]) -> bool:
    """Whether a column is no column of remarks. Misspelt numbers are refused later, not passed over."""
    return any(is_value(str(cell).strip()) for cell in cells if not is_blank(cell))


def _is_index(cells: Sequence[Any]) -> bool:
    """Whether the cells only count the rows, as pandas and R write them."""
    return any(all(str(cell) == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _may_be_abscissae(title: str, columns: Sequence[Sequence[Any]]) -> bool:
    """Whether the last of these columns is headed as times are, or rises while the first has no order."""
    numbers = [[number for number in map(loose_number, cells) if number is not None] for cells in columns]
    first, last = numbers[0], numbers[-1]
    rises = all(earlier < later for earlier, later in itertools.pairwise(last))
    in_order = first in (sorted(first), sorted(first, reverse=True))
    return Titles(_TIMES, optional=True).count([title]) > 0 or (rises and not in_order)
