"""The tables that a problem is stated with: its candidates, and the values that an output should match."""

import csv
import logging
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.parsing import decode, match_name, read_bytes
from mfbo_ray.problem.variables import Categorical, Variable
from mfbo_ray.tables.cells import Choices, Numbers, is_blank, is_number
from mfbo_ray.tables.columns import Titles
from mfbo_ray.tables.io import read_file
from mfbo_ray.tables.text_formats import RawTable

logger = logging.getLogger(__name__)

_WHOLE, _CODE = re.compile(r"\s*[+-]?\d+\s*"), re.compile(r"\s*0\d")
_TOTALS = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)
_WEIGHTS = ("weight", "weights")


def read_candidates(
    path: Path, names: Collection[str], variables: Mapping[str, Variable]
) -> dict[str, list[Any]]:
    """A table's columns by title. It must have `names`, of which those in `variables` have a known kind."""
    choices = {name: v.choices for name, v in variables.items() if isinstance(v, Categorical)}
    titles = Titles(names, [str(choice) for own in choices.values() for choice in own])
    table = read_file(path, titles)
    while table.rows and any(_TOTALS.fullmatch(str(cell)) for cell in table.rows[-1][1]):
        logger.warning("Row %d of %s holds totals, and is no candidate.", table.rows[-1][0], path.name)
        table = replace(table, rows=table.rows[:-1])
    positions = titles.find(table.header)
    titles.require(
        [name for name in names if name not in variables or variables[name].size > 1], table.header, positions
    )
    named = {position: name for name, position in positions.items()}
    numbers = Numbers([cells for _, cells in table.rows], [p for p, n in named.items() if n not in choices])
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
            columns[name] = [cell.strip() or None if isinstance(cell, str) else cell for cell in cells]
    columns.pop("", None)  # As the index that pandas writes.
    return columns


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
    table = _numeric_table(path, [output, *titles.values()])
    positions = {}
    for key, title in titles.items():
        with located(key):
            if (found := match_name(title, table.header)) is None:
                raise unknown("column", title, table.header)
            positions[key] = table.header.index(found)
    left = [p for p in range(len(table.header)) if any(not is_blank(row[p]) for _, row in table.rows)]
    left = [p for p in left if p not in positions.values() and table.header[p].strip()]
    for key, names in (("weights", _WEIGHTS), ("column", [output])):
        for position in [p for p in left if key not in positions and _is_titled(table.header[p], names)][:1]:
            if key == "column" or (left[1:] and output not in _WEIGHTS):
                positions[key] = left.pop(left.index(position))
    if "column" not in positions:
        if not 1 <= len(left) <= 2 - ("at" in positions):
            raise InputError(
                f"it is unclear which of the columns {table.header} holds the values. Name it with column, "
                f"and that of the abscissae with at."
            )
        positions["column"] = left.pop()
    if len(left) == 1:
        positions.setdefault("at", left[0])
    numbers = Numbers([cells for _, cells in table.rows], positions.values())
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


def _is_titled(title: str, names: Collection[str]) -> bool:
    """Whether a column has one of the names. In a single letter the case counts, as t is no T."""
    name = match_name(title, names)
    return name is not None and (len(name) > 1 or name in title)


def _numeric_table(path: Path, names: list[str]) -> RawTable:
    """A table of numbers whose titles are not known, and may be lacking.

    In text, the last row shows the delimiter, and the header is the first line with as many cells.
    """
    raw = read_bytes(path) if path.is_file() else b"PK"
    text = (
        ""
        if raw.startswith((b"PK", b"\xd0\xcf", b"PAR1", b"\x1f\x8b", b"%PDF"))
        else decode(raw, path, names)
    )
    lines = [
        (number, line.strip(" ")) for number, line in enumerate(text.split("\n"), start=1) if line.strip()
    ]
    if not lines or lines[0][1].startswith(("[", "{")):
        table = read_file(path, Titles(names))
        headless = bool(table.header) and all(map(is_number, table.header))
        return _untitled([(1, table.header), *table.rows]) if headless else table
    last = next((line for _, line in reversed(lines) if not line.startswith("#")), "")
    delimiter = next((mark for mark in ";\t|, " if mark in last), ";")
    rows = [(n, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) for n, line in lines]
    data = [row for row in rows if not row[1][0].startswith("#")]
    start = next((number for number, cells in data if is_number(cells[0]) or is_number(cells[-1])), None)
    if start is None:
        raise InputError("it holds no numbers. It needs a column of values, and may have one of abscissae.")
    above = [line.lstrip("# ") for number, line in lines if number < start]
    headers = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in above]
    data = [row for row in data if row[0] >= start]
    width = len(data[0][1])
    header = next((cells for cells in headers if len(cells) == width), None)
    if header is None and delimiter == "," and above and not lines[len(above) - 1][1].startswith("#"):
        raise InputError(
            f"row {start} has {width} cells, but the line above it has {len(headers[-1])}. Give each column "
            f"a title, and write decimals with a point."
        )
    for number, cells in data:
        if len(cells) != width and any(cell.strip() for cell in cells[width:] or ["short"]):
            raise InputError(f"row {number} has {len(cells)} cells, but row {start} has {width}. Correct it.")
    return RawTable.of([title.strip() for title in header], data) if header else _untitled(data)


def _untitled(rows: list[Any]) -> RawTable:
    return RawTable.of([f"column {number + 1}" for number in range(len(rows[0][1]))], rows)
