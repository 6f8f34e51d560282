"""Picking the wanted cells from the rows of one table of a log."""

import re
from collections import deque
from collections.abc import Sequence

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.parsing import EITHER_MARK, NUMBER, parse_boolean, parse_number
from mfbo_ray.text_tables.alignment import Unsure, is_laid_out, overlapped
from mfbo_ray.text_tables.header import Header
from mfbo_ray.text_tables.lines import SPACE, Line, has_decimal_comma, is_value, plain_numbers, shape, split

_RECENT, _MOST_SHAPES = 4, 4096
_NUMBER = re.compile(NUMBER)
_RUN_TOGETHER = re.compile(r"\*\*|^[^.]*\.\d{3,}[-+\deE]*\.\d+$")
_CLOSING_WORDS = re.compile(r"\s+(?:#.*|[^\d]+)$")


class NoNumber(Unsure):
    """Raised for the right cell, if it holds something else than a number."""

    def __init__(self, cell: str) -> None:
        super().__init__(f"it holds {cell[:80]!r}, which is not a number")
        self.cell = cell


class Picker:
    """A picker of the cells in `columns`: by title under a `header`, or by number as in the first row."""

    def __init__(self, columns: Sequence[str | int], header: Header | None) -> None:
        self._columns, self._header = columns, header
        #: The latest rows.
        self.rows: deque[str] = deque(maxlen=_RECENT)
        self.delimiter = SPACE
        self._first: Line | None = None
        self._decimal_commas = False
        # What spares most rows a close look: where the cells are in any full row of so many cells, and in
        # a row that differs from an earlier one only in its digits.
        self._full: tuple[int, list[int]] = 0, []
        self._shapes: dict[str, list[slice]] = {}

    def has_columns(self, row: Line) -> bool:
        return all(isinstance(column, str) or column <= len(row) for column in self._columns)

    def finds_values(self, row: Line) -> bool:
        try:
            return all(row.kinds[place] for place in self._places(row))
        except Unsure:
            return False

    def quickly(self, text: str) -> list[str] | None:
        """The cells of a row that is just like an earlier one, or else None."""
        cells = self._of_full_row(text) if self._full[0] and text[-1] == "\n" else None
        if cells is None and self._shapes and (spans := self._shapes.get(shape(text))):
            cells = [text[span] for span in spans]
        if cells is not None:
            self.rows.append(text)
        return cells

    def _of_full_row(self, text: str) -> list[str] | None:
        count, places = self._full
        cells = plain_numbers(text) if self.delimiter == SPACE else split(text, self.delimiter)
        if not cells or len(cells) != count or not is_value(cells[0]):
            return None
        cells = [cells[place] for place in places]
        return cells if self.delimiter == SPACE or all(map(_NUMBER.fullmatch, cells)) else None

    def pick(self, row: Line, text: str) -> list[str]:
        """The cells of a row, whose line is `text`. It raises `Unsure` if one may be the wrong one."""
        last = Line(self.rows[-1], self.delimiter) if self.rows else None
        try:
            places = self._places(row)
        except Unsure:
            shorter = Line(_CLOSING_WORDS.sub("", row.text), row.delimiter)
            if last is None or shorter.kinds != last.kinds or row.delimiter != SPACE:
                raise
            row, places = shorter, self._places(shorter)
        if last is not None:
            self._check_label(row, last)
            self._check_whole(row, places, last, ended=text.endswith("\n"))
        if row.delimiter != self.delimiter:
            self._full = 0, []
        self._first, self.delimiter = self._first or row, row.delimiter
        self.rows.append(text)
        cells = [self._number(row.texts[place], row) for place in places]
        if "," not in text or row.delimiter == ",":
            self._remember(row, text, places)
        return cells

    def _places(self, row: Line) -> list[int]:
        places = {}
        if self._header:
            try:
                titles = self._header.titles
            except InputError as error:
                raise Unsure(f"{str(error).partition('. Remove')[0]}. Give the column's number") from None
            places = dict(zip(titles, self._header.place(list(titles.values()), row), strict=True))
        found = [places[c] if isinstance(c, str) else self._numbered(c - 1, row) for c in self._columns]
        if None in found:
            raise Unsure("the row is blank there")
        return [place for place in found if place is not None]

    def _numbered(self, place: int, row: Line) -> int:
        first = self._first or row
        if place >= len(row):
            raise Unsure(f"the row has only {len(row)} cells")
        if (
            self._first is None
            and row.delimiter == SPACE
            and any(map(_RUN_TOGETHER.search, row.texts[:place]))
        ):
            raise Unsure("fields before it have run together")
        if len(row) == len(first):
            return place
        if row.delimiter == SPACE and is_laid_out(first.cells, row.cells):
            cells = enumerate(row.cells[: place + 1])
            if all(list(overlapped(cell, first.cells)) == [position] for position, cell in cells):
                return place
        raise Unsure(f"the row has {len(row)} cells, and the first one {len(first)}")

    def _check_label(self, row: Line, last: Line) -> None:
        """Refuse a line with a new label and no count, where the rows have had one label and a count."""
        if row.kinds[0] or last.kinds[0] or row.texts[0] == last.texts[0]:
            return
        repeated = len(self.rows) > 1 and Line(self.rows[-2], self.delimiter).texts[0] == last.texts[0]
        counts = [line.first_value.isdigit() for line in (last, row)]
        if (repeated or last.texts[0].endswith(":")) and counts == [True, False]:
            raise Unsure("the line may be a remark, and no row")

    def _check_whole(self, row: Line, places: list[int], last: Line, ended: bool) -> None:
        """Refuse a cell that is cut short, or has run into its neighbour."""
        if not ended and len(row) - 1 in places:
            earlier = {_decimals(Line(text, self.delimiter).texts[-1]) for text in self.rows}
            if len(earlier) == 1 and _decimals(row.texts[-1]) < min(earlier):
                raise Unsure("the file ends within the number")
        if len(row) < len(last) and row.delimiter == last.delimiter == SPACE:
            for cell in (row.cells[place] for place in places):
                above = [last.cells[position] for position in overlapped(cell, last.cells)]
                if len(above) > 1 or (above and cell is row.cells[-1] and cell.end < above[0].end):
                    raise Unsure(f"{cell.text!r} is cut short, or has run into its neighbour")

    def _number(self, cell: str, row: Line) -> str:
        """A cell with a point for its decimal comma."""
        if row.delimiter != "," and "," in row.text:
            sure = (has_decimal_comma(text) and not EITHER_MARK.fullmatch(text) for text in row.texts)
            self._decimal_commas = self._decimal_commas or row.delimiter == ";" or any(sure)
        if has_decimal_comma(cell) and (self._decimal_commas or not EITHER_MARK.fullmatch(cell)):
            return cell.replace(",", ".")
        if parse_number(cell) is None and parse_boolean(cell) is None:
            raise NoNumber(cell)
        return cell

    def _remember(self, row: Line, text: str, places: list[int]) -> None:
        if row.kinds[0] and self._full != (len(row), places):
            is_full = self._header.is_filled_by(row) if self._header else len(row) == len(self._first or row)
            self._full = (len(row), places) if is_full else self._full
        if row.delimiter == SPACE and text.endswith("\n") and len(self._shapes) < _MOST_SHAPES:
            cells = [row.cells[place] for place in places]
            if '"' not in text:
                self._shapes[shape(text)] = [slice(cell.start, cell.end) for cell in cells]


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])
