"""Following a table through a solver's log, line by line: where it begins, pauses and ends."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from mfbo_ray.text_tables import remarks
from mfbo_ray.text_tables.alignment import Unsure
from mfbo_ray.text_tables.header import LEAD_IN, Header
from mfbo_ray.text_tables.lines import COLOUR, SPACE, Line, has_decimal_comma, plain_numbers, shape
from mfbo_ray.text_tables.picker import NoNumber, Picker
from mfbo_ray.text_tables.titles import Titles, units_in

_RULE = re.compile(r"[^\w*]*|[\s_]*")
_UNITS = re.compile(r"(?:[\s#,;|-]*+[(\[][^][()]*[)\]])+[\s,;|-]*")
_NOT_ROWS = re.compile(r"\b(F|DATAPACKING|ZONETYPE) *= *(BLOCK|FE)")  # Tecplot's other layouts.
_MOST_NOTES, _MOST_SETTINGS, _MOST_REMARKS, _HEADER_LINES = 30, 50, 1000, 3
_ELSEWHERE = "Set after and until to mark the table"
_SUMS_UP = "the row may sum up the others. Set until to leave it out, or read it with a regex"
_line = lru_cache(maxsize=64)(Line)


@dataclass(frozen=True)
class Doubt:
    """What stands in for a value that cannot be told for sure. It matters only if that value is used."""

    reason: str
    #: The cell, if all that is wrong with it is that it is no number.
    word: str | None = None


Found = Sequence[str] | Doubt


class LogTable:
    """A reader of the cells in some `columns` of a log's table, each given by title or by number from 1.

    Totals are left out. If `only_last` is used, though, the total may be the very row that is meant.
    """

    def __init__(self, columns: Sequence[str | int], only_last: bool = False) -> None:
        self._columns, self._only_last = columns, only_last
        names = [column for column in columns if isinstance(column, str)]
        self._titles = Titles(names)
        # A quick test that every line with the first title passes.
        letters = re.search("[A-Za-z0-9]+|$", names[0] if names else "")
        self._mention = re.compile(r"[\s_]*".join(letters[0] if letters else ""), re.IGNORECASE)
        self._header: Header | None = None
        self._units: dict[
            str, list[str]
        ] = {}  # As first seen, by name, or by the header that they are below.
        self._begin()

    def _begin(self) -> None:
        self._picker = Picker(self._columns, self._header)
        self._notes: deque[str] = deque(maxlen=_MOST_NOTES)  # The lines of text since the last row.
        self._heading: set[str] = set()  # The wording of those above the first row.
        self._harmless: set[str] = set()  # The shapes of remarks after which the table has gone on.
        self._unread: Line | None = None  # The first row that could not be read.
        self._paused = True  # Whether anything has come since the last row.
        self._outside = False  # Whether the rows at hand are of another table.
        self._doubt: Doubt | None = None  # What those rows give, if that is not sure.
        self._width = -1  # The number of cells in the last row that was looked at closely.

    def read(self, lines: Iterable[str], opening: str = "") -> Iterator[Found]:
        """The cells of each row in one block of lines. `opening` is the line above, which may be a header."""
        self._begin()
        if opening:
            self._note(opening)
        lines = iter(lines)
        if not self._titles.needed:
            yield from self._past_settings(lines)
        for text in lines:
            if not self._paused and not self._outside:
                if cells := self._picker.quickly(text):
                    yield cells
                    continue
                if shape(text) in self._harmless:
                    continue
            if found := self._take(text):
                yield found

    def _past_settings(self, lines: Iterator[str]) -> Iterator[Found]:
        """Read up to the first row of numbers. Lines such as `cells 200` are a table only if none follows."""
        held: list[Found] = []
        labels: set[str] = set()
        for text in lines:
            row = _line(text)
            if remarks.is_row(row, None) and self._picker.has_columns(row):
                if row.kinds[0] and held:
                    notes = self._notes
                    self._begin()
                    self._notes, held = notes, []
                headed = self._notes and remarks.may_head(_line(self._notes[-1]), row)
                if headed or row.kinds[0] or 2 * sum(row.kinds) > len(row) or row.texts[0] in labels:
                    yield from filter(None, [*held, self._take(text)])
                    return
                labels.add(row.texts[0])
            held += filter(None, [self._take(text)])
            if len(held) > _MOST_SETTINGS:
                break
        yield from held

    def _take(self, text: str) -> Found | None:
        text = COLOUR.sub("", text)
        if _RULE.fullmatch(text):
            self._paused = True
            return None
        if self._titles.needed and self._header is None and not self._notes:
            if self._mention.search(text) or LEAD_IN.match(text):
                self._note(text)
            return None
        rows = self._picker.rows
        if self._outside and not self._paused and len(plain_numbers(text) or ()) == self._width:
            return self._doubt
        if text[:3] in ("0  ", "1  ") and rows and rows[-1].startswith("  "):
            text = " " + text[1:]  # Fortran's code for a new line or page.
        row = self._split(text)
        if not text.endswith("\n") and self._is_cut_short(row):
            return self._doubted("the file ends within the row", row)
        if not self._is_row(row):
            self._note(text)
            return None
        sums_up = rows and not row.kinds[0] and remarks.may_sum_up(row, _line(rows[-1]), self._paused)
        try:
            if self._paused or (self._outside and len(row) != self._width):
                self._resume(row)
            self._width = len(row)
            if self._outside:
                return self._doubt
            if sums_up and self._picker.rows:
                if remarks.is_total(row) and not self._only_last:
                    self._paused = True
                    return None
                return self._doubted(_SUMS_UP, row)
            return self._picker.pick(row, text)
        except NoNumber as reason:
            return replace(self._doubted(str(reason), row), word=reason.cell)
        except Unsure as reason:
            self._unread = self._unread or row
            return self._doubted(str(reason), row)

    def _note(self, text: str) -> None:
        self._paused = True
        if self._notes and text.lstrip().startswith('"') and LEAD_IN.match(self._notes[-1]):
            text = self._notes.pop().rstrip("\\ \n") + " " + text  # A title on each line.
        self._notes.append(text)

    def _split(self, text: str) -> Line:
        """A line in cells. A header tells whether a comma parts them, or decimals."""
        if self._notes and has_decimal_comma(text.strip()) and self._titles.needed:
            header = self._header_among([_line(note) for note in self._notes])[0] or self._header
        else:
            header = self._header
        row = _line(text)
        if header and "," in text and row.delimiter in (",", SPACE):
            if "," in header.text and len(_line(text, ",")) == len(header.best):
                return _line(text, ",")
            if len(header.best) == 1 and has_decimal_comma(text.strip()):
                return _line(text, SPACE)
        return row

    def _is_row(self, line: Line) -> bool:
        rows = self._recent()
        if remarks.is_row(line, rows[-1] if rows else None):
            return self._header is None or line.text != self._header.text
        if rows:
            return remarks.is_failed_row(line, rows)
        if line.is_comment or not any(line.kinds):
            return False
        header = self._header_among([_line(self._notes[-1])])[0] if self._notes else None
        if header is None or not header.fitting(line):
            return False
        return line.delimiter != SPACE or self._spells_a_column(header)

    def _recent(self) -> list[Line]:
        """The latest rows, or else one that could not be read, which still shows what they are like."""
        rows = [_line(text, self._picker.delimiter) for text in self._picker.rows]
        return rows or ([self._unread] if self._unread else [])

    def _is_cut_short(self, line: Line) -> bool:
        """Whether a file's last line is the beginning of a row."""
        rows = [] if self._outside else self._recent()
        if not rows or len(line) >= len(rows[-1]):
            return False
        return rows[-1].text.startswith(line.text) or self._is_row(line) or line.texts[1:] in (["-"], ["+"])

    def _resume(self, row: Line) -> None:
        """Decide whether the rows after a pause are the table's, another's, or in doubt."""
        notes, rows = [_line(text) for text in self._notes], self._recent()
        was_outside, self._outside = self._outside, False
        self._doubt = self._doubt if was_outside else None
        self._notes.clear()
        self._paused = False
        header, below = self._header_among(notes)
        if header and self._is_header_of(row, header, below):
            self._adopt(header, below, row)
        elif rows:
            self._go_on(row, notes, rows, was_outside)
            if not self._outside and len(self._harmless) < _MOST_REMARKS:
                self._harmless.update(shape(note.text + "\n") for note in notes if remarks.is_prose(note))
        elif not self._titles.needed:
            self._heading = {remarks.wording(note.text) for note in notes[-_HEADER_LINES:]}
            self._paused = not self._picker.has_columns(row)
            self._outside, self._doubt = self._paused, None
        elif self._header is None or any(remarks.may_head(note, row) for note in notes):
            self._leave(None)
            if header and not row.kinds[0]:
                self._notes.extend(note.text for note in [*notes, row])
                self._paused = True
        elif was_outside:
            self._outside = True
        if any(_NOT_ROWS.search(note.text) for note in notes):
            self._leave(self._doubted("the Tecplot zone is no ordered one with a point on each line", row))

    def _header_among(self, notes: Sequence[Line]) -> tuple[Header | None, Sequence[Line]]:
        """The last line that has all the titles, and the lines below it.

        A sentence may mention them too, so it counts only if nothing else can be the header.
        """
        found: tuple[Header | None, Sequence[Line]] = None, []
        for position, note in enumerate(notes if self._titles.needed else ()):
            if self._mention.search(note.text) and (note.is_comment or 2 * sum(note.kinds) < len(note)):
                same = self._header and note.text == self._header.text
                header = self._header if self._header and same else Header(note.text, self._titles)
                if self._titles.count(title.text for title in header.best) < self._titles.needed:
                    continue
                is_last = len(notes) - position <= (2 if note.delimiter == "," else 1)  # Units may follow.
                is_only_one = found[0] is None and is_last and not self._picker.rows
                is_known = LEAD_IN.match(note.text) or self._begins_alike(header)
                if is_only_one or is_known or not remarks.is_prose(note):
                    found = header, notes[position + 1 :]
        return found

    def _begins_alike(self, header: Header) -> bool:
        return self._header is not None and header.best[0].text == self._header.best[0].text

    def _is_header_of(self, row: Line, header: Header, below: Sequence[Line]) -> bool:
        """Whether a line with the titles heads the row, and not only mentions them."""
        if LEAD_IN.match(header.text):
            return True
        padded = remarks.is_padded(_line(header.text))
        for distance, note in enumerate(below, start=1):
            is_apart = distance >= _HEADER_LINES or (remarks.is_padded(note) and not padded)
            if is_apart and remarks.may_head(note, row):
                return False
        if self._begins_alike(header) or Picker(self._columns, header).finds_values(row):
            return True
        is_near = len(below) < _HEADER_LINES and not self._picker.rows
        return is_near and (row.kinds[0] or self._spells_a_column(header))

    def _spells_a_column(self, header: Header) -> bool:
        """Whether a title is just as the user wrote it. An echoed command seldom has that."""
        return any(title.text in self._columns for title in header.best)

    def _adopt(self, header: Header, below: Sequence[Line], row: Line) -> None:
        if self._header and self._picker.rows and not self._begins_alike(header):
            self._leave(
                self._doubted(f"a second table, {header.text.strip()!r}, has it too. {_ELSEWHERE}", row)
            )
            return
        if self._changes_units(header, below):
            self._leave(
                self._doubted(f"a second table, {header.text.strip()!r}, has other units. {_ELSEWHERE}", row)
            )
            return
        self._heading = {remarks.wording(note.text) for note in below}
        if header is not self._header:
            self._unread = None
            self._header, self._picker = header, Picker(self._columns, header)

    def _changes_units(self, header: Header, below: Sequence[Line]) -> bool:
        """Whether the wanted titles, or a line of units below them, differ from those of the first table."""
        units = {
            name: units_in(title.text) for title in header.best if (name := self._titles.name(title.text))
        }
        if below and _UNITS.fullmatch(below[0].text):
            units[remarks.wording(header.text) + "\n"] = units_in(below[0].text)
        return any(self._units.setdefault(name, own) != own for name, own in units.items())

    def _go_on(self, row: Line, notes: Sequence[Line], rows: Sequence[Line], was_outside: bool) -> None:
        """Decide on rows that follow a pause without the header, by what was said and how they go on."""
        strides, alike = remarks.strides(row, rows), remarks.looks_alike(row, rows)
        follows = strides is not None and 0 < strides <= 2
        news = [note for note in notes if remarks.wording(note.text) not in self._heading]
        headers = [note for note in news if remarks.may_head(note, row) or self._is_sibling(note)]
        in_line = remarks.is_in_line(row, rows[-1])
        fits = in_line or len(row) in map(len, rows)
        if headers or was_outside:
            if notes and not news and not self._titles.needed:
                return
            if not notes and self._doubt:  # Rows in doubt stay so.
                self._leave(self._doubt)
                return
            unsure = follows and alike and not any(map(self._is_sibling, headers))
        else:
            repeated = notes and remarks.wording(notes[-1].text) in self._heading
            warned = notes and all(map(remarks.is_warning, notes)) and (strides is None or strides > 0)
            if warned or (fits and repeated) or (follows and (in_line or not notes)):
                return
            if alike and (follows or strides is None or not notes):
                return
            if notes and notes[-1].text.rstrip().endswith(" =") and not (alike or follows):
                self._leave(None)  # The numbers complete that remark.
                return
            damaged = "*" in row.text or len(row.text) == len(rows[-1].text)
            unsure = (
                fits
                or follows
                or damaged
                or (row.texts[0] == rows[-1].texts[0] and self._picker.has_columns(row))
            )
        if unsure or (not self._titles.needed and self._picker.has_columns(row)):
            after = f"after {(headers or notes)[-1].text.strip()[:80]!r}" if notes else "after a gap"
            self._leave(self._doubted(f"the rows {after} may be of another table. {_ELSEWHERE}", row))
        else:
            self._leave(None)

    def _is_sibling(self, note: Line) -> bool:
        """Whether a line begins as the header does, as that of another table of the same nodes or steps."""
        if self._header is None or remarks.is_prose(note) or any(note.kinds):
            return False
        return note.texts[:1] == _line(self._header.text).texts[:1]

    def _leave(self, doubt: Doubt | None) -> None:
        self._outside, self._doubt = True, doubt

    def _doubted(self, reason: str, row: Line) -> Doubt:
        above = [("header", self._header.text)] if self._header else []
        above = above or [("before", text) for text in list(self._picker.rows)[-1:]]
        shown = "".join(f"\n{name:>8}: {text.rstrip()[:400]}" for name, text in [*above, ("row", row.text)])
        return Doubt(reason + shown)
