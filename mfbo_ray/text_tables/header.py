"""A table's header: the titles that it may be read as, and the cell of a row that each of them heads."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from functools import cached_property

from mfbo_ray.text_tables.alignment import Alignment, Unsure, is_laid_out, overlapped
from mfbo_ray.text_tables.lines import DELIMITERS, SPACE, Cell, Line, is_comment, is_value, split, uncommented
from mfbo_ray.text_tables.titles import Titles, without_unit

#: What stands before the titles in Tecplot's files, and in some comments.
LEAD_IN = re.compile(r"\s*(?:variables\s*=|(?:columns|fields)\s*[:=])", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"|[^\s,()"]+')
_PHRASE = re.compile(r"[^\s|]+(?: [^\s|]+)*")
_WORD = re.compile(r"(?:[^\s|(\[]|\([^()]*\)|\[[^][]*\]|[(\[])+(?: *(?:\([^()]*\)|\[[^][]*\])(?!\S))?")
_GROUP = re.compile(r"(?<!\S)\([^()]* [^()]*\)")
_MOST_WORDS = 6  # In a name that is looked for among words that single spaces part.

#: A reading of a header, and how many cells of a row come before that of its first title.
Fit = tuple[list[Cell], int]


class Header:
    """A line of titles.

    Where spaces part them, a space may as well lie within a title. So a header has several readings, and each
    row shows which one holds: by its number of cells, and in a table of fixed width by where they stand.
    """

    def __init__(self, text: str, titles: Titles, delimiter: str | None = None) -> None:
        self.text, self._titles = text.rstrip("\n"), titles
        bare = uncommented(self.text)
        if lead_in := LEAD_IN.match(bare):
            bare = " " * lead_in.end() + bare[lead_in.end() :]
        self._words: list[Cell] = []
        self._widest = 0  # The most cells that a row has had. One with fewer has a blank.
        marks = [mark for mark in DELIMITERS if mark in bare.strip() and delimiter in (None, mark)]
        self._delimited = {mark: _delimited(bare, mark) for mark in marks}
        spaced = self._spaced(bare)
        most = max(map(self._count, [*self._delimited.values(), *spaced]))
        self._delimited = {mark: own for mark, own in self._delimited.items() if self._count(own) == most}
        if self._delimited.keys() & {",", ";"}:
            spaced, self._words = [], []
        #: Each way to read the line as titles, those with the longest titles first.
        self.readings = [*self._delimited.values(), *spaced]
        #: The first of the readings that show most names. One long title is seldom meant.
        self.best = max(self.readings, key=lambda titles: (self._count(titles), len(titles) > 1))

    @cached_property
    def titles(self) -> dict[str, Cell]:
        """The title of each known column that the header has. Two for one name raise `InputError`."""
        positions = self._titles.find([title.text for title in self.best])
        return {name: self.best[position] for name, position in positions.items()}

    def fitting(self, row: Line) -> list[Fit]:
        """The readings that have a title for each cell of a row, but for a label at its start."""
        readings = self.readings
        if row.delimiter in self._delimited and not is_comment(self.text):
            readings = [self._delimited[row.delimiter]]
        fits = [(titles, 0) for titles in readings if _counts_match(titles, row.texts)]
        if row.delimiter == SPACE and row.texts and not row.kinds[0]:
            is_untitled = self._words and row.cells[0].end <= self._words[0].start
            if is_untitled or row.texts[0].endswith(":"):
                fits += [(titles, 1) for titles in readings if _counts_match(titles, row.texts[1:])]
        return fits

    def place(self, titles: Sequence[Cell], row: Line) -> list[int | None]:
        """The position of the row's cell under each title, or None for a blank. It may raise `Unsure`."""
        fits = self.fitting(row)
        fixed = self._words and row.texts and row.delimiter == SPACE and "\t" not in self.text + row.text
        if not (fixed and is_laid_out(self._words, row.cells)):
            return [_counted(title, fits, row) for title in titles]
        self._widest = max(self._widest, len(row))
        alignment = Alignment(self._words, row.cells)
        is_doubted = alignment.is_sure or alignment.is_suspect or len(row) < self._widest
        if fits and not is_doubted and not any(alignment.divides(titles) for titles, _ in fits):
            return [_counted(title, fits, row) for title in titles]
        return self._placed(titles, row, fits, alignment)

    def _placed(
        self, titles: Sequence[Cell], row: Line, fits: list[Fit], alignment: Alignment
    ) -> list[int | None]:
        """The cells of titles where counting may mislead, as a blank and an untitled cell cancel out."""
        unshifted = [fit for fit in fits if fit[1] or not alignment.is_indexed]
        likely = [
            fit for fit in fits if _bears_out(row.cells[fit[1] :], fit[0]) and not alignment.divides(fit[0])
        ]
        if not (alignment.is_close or (alignment.is_loose and not likely)):
            fits = [fit for fit in likely if fit in unshifted and len(row) == self._widest]
            return [_counted(title, fits, row) for title in titles]
        agreed = [fit for fit in unshifted if alignment.agrees(*fit)]
        if alignment.is_sure:
            fits = [fit for fit in fits if alignment.strays and not alignment.joins(fit[0])]
        places: list[int | None] = []
        for title in titles:
            if _positions(title, agreed):
                places.append(_counted(title, agreed, row))
                continue
            places.append(alignment.under(title))
            if _positions(title, fits) - {places[-1]}:
                raise Unsure(f"counting gives {title.text!r} another cell than the one under it")
        return places

    def is_filled_by(self, row: Line) -> bool:
        """Whether each title has a cell of the row and each cell a title, so that counting is enough."""
        with contextlib.suppress(Unsure):
            return any(self.place(titles, row) == list(range(len(titles))) for titles, _ in self.fitting(row))
        return False

    def _count(self, titles: Sequence[Cell]) -> int:
        return self._titles.count(title.text for title in titles)

    def _spaced(self, bare: str) -> list[list[Cell]]:
        """The readings in which white space parts the titles."""
        if '"' in bare:
            return [_cells(_QUOTED, bare)]
        self._words = _cells(_WORD, bare)
        readings = [_cells(_PHRASE, bare), self._with_names_joined(self._words, bare)]
        if _GROUP.search(bare):  # The components of a vector.
            readings.append(_cells(_WORD, _GROUP.sub(lambda group: f" {group[0][1:-1]} ", bare)))
        return readings

    def _with_names_joined(self, words: list[Cell], bare: str) -> list[Cell]:
        """The words, with those that spell a known name together as one title."""
        alone = {None, *(self._titles.name(word.text) for word in words)}
        titles, first = [], 0
        while first < len(words):
            runs = [bare[words[first].start : last.end] for last in words[first : first + _MOST_WORDS]]
            count = 1
            for length, run in enumerate([] if is_value(runs[0]) else runs[1:], start=2):
                if "  " not in run and self._titles.name(run) not in alone:
                    count = length
            titles.append(Cell(runs[count - 1], words[first].start, words[first + count - 1].end))
            first += count
        return titles


def _cells(pattern: re.Pattern[str], text: str) -> list[Cell]:
    return [Cell(found[0].strip('"'), *found.span()) for found in pattern.finditer(text)]


def _delimited(text: str, delimiter: str) -> list[Cell]:
    titles, end = [], 0
    for title in split(text, delimiter):
        start = max(text.find(title, end), end)
        end = start + max(len(title), 1)  # A blank one takes up its delimiter.
        titles.append(Cell(title, start, end))
    return titles


def _counts_match(titles: Sequence[Cell], cells: Sequence[str]) -> bool:
    """Whether there are as many cells as titles, but for a delimiter at the end of either line."""
    if len(cells) == len(titles) + 1:
        return not cells[-1]
    return len(cells) == len(titles) or (len(cells) == len(titles) - 1 and not titles[-1].text)


def _bears_out(cells: Sequence[Cell], titles: Sequence[Cell]) -> bool:
    """Whether titles that a single space parts, in a padded header, each have their cell under them."""
    return all(
        left.overlaps(left_cell) and right.overlaps(right_cell)
        for (left, left_cell), (right, right_cell) in itertools.pairwise(zip(titles, cells, strict=False))
        if right.start - left.end == 1
    )


def _positions(title: Cell, fits: Sequence[Fit]) -> set[int]:
    """The cells that counting gives a title, in those of the readings that have it."""
    return {
        position + shift
        for titles, shift in fits
        for position in overlapped(title, titles)
        if titles[position].start == title.start
        and without_unit(titles[position].text) == without_unit(title.text)
    }


def _counted(title: Cell, fits: Sequence[Fit], row: Line) -> int:
    positions = _positions(title, fits)
    if len(positions) != 1:
        raise Unsure(f"the row's {len(row)} cells do not match the header's titles")
    return positions.pop()
