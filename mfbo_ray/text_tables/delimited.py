"""Finding the header and the delimiter of a file that holds one table, below whatever stands above it."""

import itertools
import re
import statistics
from collections.abc import Iterable, Sequence

from mfbo_ray.problem.input_limits import MOST_COLUMNS, check_count
from mfbo_ray.text_tables.header import Header
from mfbo_ray.text_tables.lines import DELIMITERS, SPACE, Line, is_comment, is_value, plain_numbers, reader
from mfbo_ray.text_tables.titles import Titles

# ANSYS Workbench heads the columns P1, P2 and so on, and names them in a comment: P1 - span [m],P2 - ...
_LEGEND = re.compile(r"\b(P\d+) - (.+?)(?=[\s,;\"]+P\d+ - |[\s,;\"]*$)")
_HINT = re.compile(r'"?sep=')  # Excel's note of the delimiter.
_MANY = 20
_WORD = re.compile(r"\S [^\W\d]")


def header_among(rows: Iterable[Sequence[str]], titles: Titles) -> tuple[int, int]:
    """Find the header: the first row that names all needed columns, or else the most.

    Return its position, and how many columns it names.
    """
    best = 0, 0
    for position, cells in enumerate(rows):
        count = min(titles.count(filter(None, cells)), titles.needed)
        best = (position, count) if count > best[1] else best
        if count == titles.needed:
            break
    return best


def header_above_numbers(rows: Sequence[Sequence[str]], titles: Titles) -> int:
    """Find a header whose names may be any: the row above the numbers with most names, or else most titles.

    If there is none, the position is that of the first numbers.
    """
    first = _first_numbers(rows)
    above: list[int] = []
    for position in reversed(range(first)):
        if _filled(rows[position]):
            above.insert(0, position)
        elif above:
            break
    # A remark has other words than the table has columns. Excel pads it with blanks.
    fitting = [
        p for p in above if _filled(rows[p]) <= len(rows[first]) and _filled(rows[first]) <= len(rows[p])
    ]
    plain = [p for p in above[-1:] if not is_comment(rows[p][0])]
    return max(fitting or plain, key=lambda p: (titles.count(rows[p]), _filled(rows[p])), default=first)


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _values(cells: Sequence[str]) -> list[bool]:
    """For each cell that is filled, whether it is a value and no text such as `3 May`."""
    return [is_value(cell.strip()) and not _WORD.search(cell) for cell in cells if cell.strip()]


def _first_numbers(rows: Sequence[Sequence[str]]) -> int:
    """The position of the first row of numbers. A line such as `Rate:,100`, or a date, may stand above."""
    values = [[] if cells and is_comment(cells[0]) else _values(cells) for cells in rows]
    numeric = [position for position, row in enumerate(values) if row and (row[0] or 2 * sum(row) > len(row))]
    numeric = numeric or [position for position, row in enumerate(values) if any(row)] or [0]
    for position, following in itertools.pairwise(numeric):
        titled = any(
            len(row) >= len(values[following]) and not any(row) for row in values[position:following]
        )
        if not titled or len(values[position]) >= len(values[following]):
            return position
    return numeric[-1]


def find_header(lines: Sequence[str], titles: Titles) -> tuple[int, str, list[str]]:
    """The header's position among a file's first lines, the delimiter, and the titles.

    They are those that show most names. Where no name shows, or none need to, the rows of numbers decide. A
    table without a header gives its first row.
    """
    legend: dict[str, str] = {}
    lines = [line[: 2**20] for line in lines]
    for position, line in enumerate(lines):
        names = _LEGEND.findall(line[: 2**16]) if is_comment(line.lstrip('"')) else []
        legend |= {key: f"{key} - {name}" for key, name in names}
        if names or _HINT.match(line):
            lines[position] = ""

    def read(line: str, delimiter: str) -> list[str]:
        return [legend.get(title.strip(), title) for title in _titles(line, delimiter, titles)]

    if not titles.optional:
        worded = [start for start, line in enumerate(lines) if not plain_numbers(line)]
        ways = [(start, mark) for start in worded for mark in _delimiters(lines[start])]
        way, count = header_among((read(lines[start], mark) for start, mark in ways), titles)
        if count:
            start, delimiter = ways[way]
            if len(header := read(lines[start], delimiter)) > 1:
                return start, delimiter, header
    delimiter = _delimiter_of_rows(lines)
    rows = [_cells(line, delimiter) for line in lines]
    for position, line in enumerate(lines[: _first_numbers(rows)]):
        mark = ["#"] if is_comment(line) else []
        header = read(line, delimiter)
        rows[position] = [" ".join([*mark, *header[:1]]), *header[1:]] if header else []
    start = header_above_numbers(rows, titles)
    return start, delimiter, read(lines[start], delimiter) if start < _first_numbers(rows) else rows[start]


def _delimiters(line: str) -> list[str]:
    """The delimiters that a header may have, its commonest first. Where one abounds, spaces are none."""
    marks = sorted((mark for mark in DELIMITERS if mark in line), key=line.count, reverse=True)
    return marks if marks and marks[0] != "\t" and line.count(marks[0]) > _MANY else [*marks, SPACE]


def _delimiter_of_rows(lines: Sequence[str]) -> str:
    """The delimiter that most rows of numbers have. One that no row shows parts nothing."""
    rows = [row for row in map(Line, lines) if any(row.kinds) and not row.is_comment]
    marks = [row.delimiter if len(row) > 1 else ";" for row in reversed(rows)]
    return statistics.mode(marks) if marks else _delimiters(lines[0])[0]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACE:
        return [line] if is_comment(line) else Line(line, SPACE).texts
    return next(reader([line], delimiter), [])


def _titles(line: str, delimiter: str, titles: Titles) -> list[str]:
    """A line read as a header. It may be a comment, as NumPy writes it."""
    if delimiter == SPACE:
        is_long = len(line.split(maxsplit=MOST_COLUMNS)) > MOST_COLUMNS  # A remark, and no table.
        return [] if is_long else [title.text for title in Header(line, titles, SPACE).best]
    cells = _cells(line, delimiter)
    check_count("columns", len(cells), MOST_COLUMNS, "Remove those that are not needed.")
    if cells and is_comment(cells[0]) and not titles.name(cells[0]):
        cells[0] = cells[0].lstrip("# ")
    return cells
