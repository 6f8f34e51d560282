"""Which cell stands under a title, in a table of fixed width."""

import bisect
import itertools
import math
from collections.abc import Sequence

from mfbo_ray.text_tables.lines import Cell, is_value


class Unsure(Exception):
    """Raised with the reason for which a row's cell cannot be told."""


def is_laid_out(above: Sequence[Cell], below: Sequence[Cell]) -> bool:
    """Whether two lines are padded into columns, and not only joined by the same gap throughout."""
    gaps = _gaps(above) | _gaps(below)
    joined = len(gaps) == 1 and below[0].start == 0
    return max(_gaps(above), default=0) > 1 and not joined


def _gaps(cells: Sequence[Cell]) -> set[int]:
    return {right.start - left.end for left, right in itertools.pairwise(cells)}


def overlapped(cell: Cell, others: Sequence[Cell]) -> range:
    """The positions of those of `others` that share a column of characters with the cell."""
    first = bisect.bisect_right(others, cell.start, key=lambda other: other.end)
    return range(first, bisect.bisect_left(others, cell.end, key=lambda other: other.start))


class Alignment:
    """How a row's cells stand under the words of a header.

    A cell is placed if it stands under a title of its own. The others are strays, but for a leading label.
    """

    def __init__(self, words: Sequence[Cell], cells: Sequence[Cell]) -> None:
        self._words, self._cells = words, cells
        #: Whether the row begins with a word that has no title.
        self.labelled = not is_value(cells[0].text) and cells[0].end <= words[0].start
        self._placed: list[int] = []
        self.strays: list[int] = []
        taken = -1
        for position in range(self.labelled, len(cells)):
            over = overlapped(cells[position], words)
            one_title = over and max(_gaps(words[over.start : over.stop]), default=1) == 1
            (self._placed if one_title and over.start > taken else self.strays).append(position)
            taken = over[-1] if over else taken

    @property
    def is_close(self) -> bool:
        """Whether the row follows its header so closely that this is no chance."""
        return len(self._placed) > 1 and len(self.strays) <= 1

    @property
    def is_loose(self) -> bool:
        """Whether it would be close, but for short cells that stand just beside a title with no other."""
        far = [stray for stray in self.strays if not self._has_free_title(stray)]
        return len(self._placed) > len(self.strays) and len(far) <= 1

    @property
    def is_indexed(self) -> bool:
        """Whether a cell without a title seems to come first, as two begin before the second title."""
        cells, (first, second, *_) = self._cells, self._words
        is_padded = max(_gaps(cells), default=0) > 1
        return (
            is_padded
            and cells[0].end <= first.start
            and (cells[1].end <= second.start or cells[1].overlaps(first))
        )

    @property
    def is_sure(self) -> bool:
        """Whether header and row are of one format: a label has no title, or most cells are flush."""
        ends = {word.end for word in self._words} & {cell.end for cell in self._cells}
        starts = {word.start for word in self._words} & {
            c.start + c.text.startswith("-") for c in self._cells
        }
        return self.labelled or max(len(ends), len(starts)) > max(len(self._cells) / 2, 1)

    @property
    def is_suspect(self) -> bool:
        """Whether they may be of one format, in which a cell has no title or a title no cell.

        Many a header is only spaced by eye, and says nothing of where the cells stand.
        """
        cells = self._cells
        cuts_a_word = any(word.start < cell.end < word.end for cell in cells for word in self._over(cell))
        if cells[0].start == 0 or cuts_a_word:
            return False
        widths = [right.end - left.end for left, right in itertools.pairwise(cells)] or [1]
        has_two_words = any(len(self._over(cells[position])) > 1 for position in self._placed)
        return self.is_indexed or has_two_words or max(widths) >= 1.5 * min(widths)

    def _over(self, cell: Cell) -> Sequence[Cell]:
        over = overlapped(cell, self._words)
        return self._words[over.start : over.stop]

    def agrees(self, titles: Sequence[Cell], shift: int) -> bool:
        """Whether each placed cell stands under the title that counting gives it, from cell `shift` on."""
        return all(p >= shift and self._cells[p].overlaps(titles[p - shift]) for p in self._placed)

    def divides(self, titles: Sequence[Cell]) -> bool:
        """Whether one of the titles is two, as its words have a cell each."""
        heads = [overlapped(self._cells[position], titles) for position in self._placed]
        return any(left and left == right for left, right in itertools.pairwise(heads))

    def joins(self, titles: Sequence[Cell]) -> bool:
        """Whether two of the titles are one, as they have one cell together."""
        return any(len(overlapped(self._cells[position], titles)) > 1 for position in self._placed)

    def under(self, title: Cell) -> int | None:
        """The position of the cell under a title, or None if the row is blank there."""
        found = overlapped(title, self._cells)
        if not found and not any(self._is_beside(title, self._cells[stray]) for stray in self.strays):
            return None
        if len(found) != 1 or found[0] not in self._placed:
            raise Unsure(f"no one cell stands under {title.text!r}")
        cell = self._cells[found[0]]
        if not all(word.overlaps(title) for word in self._over(cell)):
            raise Unsure(f"the cell under {title.text!r} stands under another word too")
        if cell.start != title.start and cell.end != title.end:
            for stray in self.strays:
                if abs(stray - found[0]) == 1 and self._nearest(self._cells[stray]).overlaps(title):
                    raise Unsure(f"{title.text!r} may be the title of two cells")
        return found[0]

    def _has_free_title(self, position: int) -> bool:
        """Whether a cell is under no word, and one lies in the room between its neighbours."""
        cells = self._cells
        low = cells[position - 1].end if position else 0
        high = cells[position + 1].start if position + 1 < len(cells) else math.inf
        is_free = any(low <= word.start and word.end <= high for word in self._words)
        return is_free and not overlapped(cells[position], self._words)

    def _is_beside(self, title: Cell, cell: Cell) -> bool:
        """Whether no placed cell lies between a title and a cell."""
        low, high = sorted([title.start, cell.start])
        return not any(low < self._cells[position].start < high for position in self._placed)

    def _nearest(self, cell: Cell) -> Cell:
        return min(self._words, key=lambda word: max(word.start - cell.end, cell.start - word.end))
