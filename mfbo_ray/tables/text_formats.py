"""A table as it was saved: a header and rows, from delimited text, JSON lines or Python's objects."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.fidelities import knob_column
from mfbo_ray.problem.input_limits import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, check_count
from mfbo_ray.problem.parsing import match_name, parse_json
from mfbo_ray.problem.trial import is_missing, scalar
from mfbo_ray.tables.cells import is_number, unguard
from mfbo_ray.tables.columns import ERROR, STDERR
from mfbo_ray.text_tables.alignment import Unsure
from mfbo_ray.text_tables.delimited import find_header
from mfbo_ray.text_tables.header import Header
from mfbo_ray.text_tables.lines import SPACE, Line, is_comment, reader
from mfbo_ray.text_tables.titles import Titles

#: The header lies within this many rows from the top.
HEADER_WITHIN = 100
#: What follows the title of a column that takes the rest of the lists in the one before it.
CONTINUED = " (continued)"
_NESTED = {"x": "", "outputs": "", "fidelity": knob_column(""), "stderr": STDERR}

#: Cells, with the number by which a user would find their row.
Row = tuple[int, Sequence[Any]]


@dataclass(frozen=True)
class RawTable:
    """A table's header and rows, before any cell is parsed.

    Every row is as long as the header, and none is empty.
    """

    header: list[str]
    rows: list[Row]
    #: The decimal marks that the format suggests, for a table whose numbers show none.
    decimals: str = "."

    @classmethod
    def of(cls, header: Sequence[Any], lines: Iterable[Row]) -> "RawTable":
        check_shape(0, len(header))
        rows: list[Any] = []
        for number, cells in lines:
            if any(map(_filled, cells)):
                rows.append((number, [*cells[: len(header)], *[None] * (len(header) - len(cells))]))
                check_shape(len(rows), len(header))
        names = titles(header)
        for place in reversed(range(1, len(names))):
            if names[place] == names[place - 1].removesuffix(CONTINUED) + CONTINUED:
                del names[place]
                for _, own in rows:
                    if _filled(rest := own.pop(place)):
                        own[place - 1] = f"{own[place - 1]}{rest}"
        return cls(names, rows)


def check_shape(rows: int, columns: int) -> None:
    check_count("rows", rows, MOST_ROWS, "Keep the most useful ones.")
    check_count("columns", columns, MOST_COLUMNS, "Remove those that are not needed.")
    check_count("cells", rows * columns, MOST_CELLS, "Remove the rows and columns that are not needed.")


def titles(cells: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def from_text(text: str, columns: Titles) -> RawTable:
    """Read a table from text, which is JSON or else delimited."""
    if text.count("\n") > MOST_ROWS + HEADER_WITHIN and '"' not in text:  # Only quoted cells span lines.
        check_shape(text.rstrip().count("\n") - HEADER_WITHIN, 0)
    start = "".join(line for line in text[: 2**16].split("\n") if not _is_remark(line))
    if re.match(r'\s*(\[\s*)*\{\s*["}]', start):
        return from_records(_json_records(text), columns)
    return _from_delimited(text, columns)


def _is_remark(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(("//", "#", "```"))


def _json_records(text: str) -> Iterator[tuple[int, Any]]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), start=1) if not _is_remark(line)]
    check_shape(len(lines) if lines[0][1].rstrip().endswith("}") else 0, 0)
    if lines[0][1].lstrip().startswith("[") or lines[0][1].strip() == "{":
        whole = _json("\n".join("" if _is_remark(line) else line for line in text.split("\n")), 0)
        yield from enumerate(whole if isinstance(whole, list) else [whole], start=1)
        return
    for number, line in lines:
        with located(f"row {number}"):
            record = _json(line.rstrip().removesuffix(","), number)
        yield number, record


def _json(text: str, row: int) -> Any:
    try:
        return parse_json(text)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        where = f"column {error.colno}" if row else f"line {error.lineno}, column {error.colno}"
        raise InputError(f"this is not valid JSON at {where}: {error.msg}. Correct it.") from None
    except ValueError:
        raise InputError("a number has thousands of digits. Correct it.") from None


def from_records(records: Iterable[tuple[int, Any]], columns: Titles) -> RawTable:
    """Make a table from dicts by column name. Variables may lie under `x`, and outputs under `outputs`."""
    flat: list[tuple[int, dict[str, Any]]] = []
    header: dict[str, None] = {}
    spellings: dict[str, str] = {}  # The first title of each known column.
    for number, record in records:
        if not isinstance(record, Mapping):
            raise InputError(f"row {number} must be an object with the columns' names, not {record!r:.80}.")
        cells = {str(name): value for name, value in record.items()}
        for key, prefix in _NESTED.items():
            if isinstance(record.get(key), Mapping):
                cells = {n: v for n, v in cells.items() if v is not record[key]}
                renamed = columns.labels if key == "x" else {}
                cells = {f"{prefix}{renamed.get(n, n)}": value for n, value in record[key].items()} | cells
        if not cells.keys() <= header.keys():
            cells = _respelled(cells, spellings, columns)
        header |= dict.fromkeys(cells)
        flat.append((number, cells))
        check_shape(len(flat), len(header))
    return RawTable.of(
        list(header), ((number, [_plain(cells.get(n)) for n in header]) for number, cells in flat)
    )


def _respelled(cells: dict[str, Any], spellings: dict[str, str], columns: Titles) -> dict[str, Any]:
    """A record with each known column under the title that it first had, as Mass for a later mass."""
    respelled: dict[str, Any] = {}
    for title, cell in cells.items():
        first = spellings.setdefault(columns.name(title) or title, title)
        is_free = first not in cells and first not in respelled
        respelled[first if is_free and match_name(title, [first]) else title] = cell
    return respelled


def _plain(cell: Any) -> Any:
    """A cell as Python's own value. What NumPy or pandas marks as missing is blank, but NaN stays NaN."""
    value = scalar(cell)
    return None if is_missing(value) and not isinstance(cell, float | np.floating) else value


def from_frame(frame: Any) -> RawTable:
    check_shape(*frame.shape)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    rows = (map(scalar, row) for row in frame.astype(object).itertuples(index=False, name=None))
    cells = ([None if is_missing(cell) else cell for cell in row] for row in rows)
    header = [_last_level(name) if isinstance(name, tuple) else name for name in frame.columns]
    return RawTable.of(header, enumerate(cells, start=1))


def _last_level(name: tuple[Any, ...]) -> Any:
    """Of a title in several levels, the last that is filled. Optuna has ("value", "") and ("params", "x")."""
    return next((level for level in reversed(name) if level != ""), "")


def _from_delimited(text: str, columns: Titles) -> RawTable:
    """Read text whose cells a delimiter parts, or white space."""
    top = text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    limit = csv.field_size_limit(2**31 - 1)  # An exported error may be long.
    try:
        start, delimiter, header = find_header(top, columns)
        header = list(map(unguard, header))
        body = text.split("\n", start)[-1]
        if delimiter == SPACE:
            return RawTable.of(header, _spaced(body.split("\n"), start, columns))
        rows = reader(io.StringIO(body), delimiter)
        whole: list[str] = next(rows, [])
        if len(whole) > len(header):  # A title in quotes may span lines.
            header = list(map(unguard, whole))
        table = RawTable.of(header, _checked(rows, start, header, delimiter, columns))
        return replace(table, decimals=".,") if delimiter == ";" else table
    finally:
        csv.field_size_limit(limit)


def _spaced(lines: list[str], start: int, columns: Titles) -> Iterator[Row]:
    """Yield the rows below the first line, each with its cells under their titles. A cell may be blank."""
    header = Header(lines[0], columns, SPACE)
    width, full = len(header.best), False
    for number, text in enumerate(lines[1:], start=start + 2):
        if full and len(cells := text.split()) == width and '"' not in text and not is_comment(text):
            yield number, list(map(unguard, cells))
            continue
        row = Line(text, SPACE)
        if row.is_comment or not any(map(str.isalnum, text)):
            continue
        try:
            places = header.place(header.best, row)
        except Unsure as reason:
            if any(row.kinds):
                raise InputError(
                    f"row {number}: {reason}. Part the cells by commas or tabs."
                    f"\n{header.text:.400}\n{text:.400}"
                ) from None
            yield number, row.texts  # Units, or a remark.
            continue
        full = places == list(range(width)) and len(row) == width
        yield number, [None if place is None else unguard(row.texts[place]) for place in places]


def _checked(rows: Any, start: int, header: list[str], delimiter: str, columns: Titles) -> Iterator[Row]:
    """Yield each row with the number of its first line.

    A row whose cells have slipped, or whose open quote takes in other rows, is refused.
    """
    width, last, longer, exact = len(header), rows.line_num, None, False
    spare, short, numeric = not columns.count(header[-1:]), None, False
    for cells in rows:
        number, spans, last = start + last + 1, rows.line_num - last > 1, rows.line_num
        if len(cells) != width and cells and cells[0].startswith(("# ", "```")):
            continue
        # Half a number may slip into a last column that nothing reads, and leave only an empty cell over.
        if spare and delimiter == "," and len(cells) > width and cells[width - 1].strip().isdigit():
            longer = longer or (number, len(cells))
        exact |= len(cells) == width
        slipped = (number, len(cells)) if any(map(_filled, cells[width:])) else exact and longer
        if slipped:
            raise InputError(
                f"row {slipped[0]} has {slipped[1]} cells, but the header has {width}. "
                f"Quote cells that hold {delimiter!r}, and write decimals with a point."
            )
        for title, cell in zip(header, cells, strict=False) if spans else ():
            inner = [line.split(delimiter) for line in cell.split("\n")[1:]]
            if title != ERROR and any(len(p) >= width - 1 and sum(map(is_number, p)) > 1 for p in inner):
                raise InputError(
                    f"row {number}: column {title!r} opens a quote that takes in the rows below it. "
                    f"Close or remove the quote."
                )
        numeric = numeric or (spare and len(cells) == width > 0 and is_number(cells[-1]))
        if spare and 1 < len(cells) < width and is_number(cells[-1]):
            short = short or (number, len(cells))
        yield number, list(map(unguard, cells))
    if short and numeric:  # A number of the last column may then stand in for one that is read.
        raise InputError(
            f"row {short[0]} has {short[1]} cells, but the header has {width}, so a number may have slipped. "
            f"Write a {delimiter!r} for each blank cell."
        )
