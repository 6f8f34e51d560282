"""What the lines between a log's rows are, and whether the rows after them belong to the same table."""

import itertools
import math
import re
from collections.abc import Sequence

from mfbo_ray.problem.parsing import NUMBER, parse_number
from mfbo_ray.problem.statuses import BLANKS, status_of
from mfbo_ray.text_tables.alignment import is_laid_out
from mfbo_ray.text_tables.header import Header
from mfbo_ray.text_tables.lines import SPACE, Line, is_value, uncommented
from mfbo_ray.text_tables.titles import Titles

_WARNING = re.compile(r"\W*([a-z]+\W+)?(warning\b|caution\b|(error|note|info) *[]:])", re.IGNORECASE)
_SENTENCE = re.compile(
    r"^\W*\w{3,}ing |\b(the|from|to|of|is|are|was|in|at|on|for|after|not|\w{5,}ed)\b| = |: |[:.!]\s*$",
    re.IGNORECASE,
)
_PADDED = re.compile(r'\S(?: {2,}|[\t|;]|,\S|" )')
_VARYING = re.compile(rf'(?<!\w){NUMBER}|=\s*"[^"]*"|\s+')
_TOTAL = re.compile(r"(grand |sub ?)?totals?|sum|(sum|total) of all\b.*")
_SUMMARY = re.compile(r"\b((sub)?totals?|sum)\b|^(mean|average|avg)$")
_EXTREME = re.compile(r"(min|max)(imum)?")
_NO_NAMES = Titles([])


def is_warning(line: Line) -> bool:
    return _WARNING.match(line.text) is not None


def is_padded(line: Line) -> bool:
    """Whether more than single spaces part the line's words, as in no sentence."""
    return _PADDED.search(uncommented(line.text).strip()) is not None


def is_prose(line: Line) -> bool:
    return is_warning(line) or (not is_padded(line) and _SENTENCE.search(line.text) is not None)


def may_head(line: Line, row: Line) -> bool:
    """Whether a line may be the header of a row."""
    if 2 * sum(line.kinds) >= len(line) or is_prose(line):
        return False
    return bool(Header(line.text, _NO_NAMES).fitting(row))


def wording(text: str) -> str:
    """A heading without what differs between its repeats, such as the time or a zone's name."""
    return _VARYING.sub("", text)


def is_row(line: Line, last: Line | None) -> bool:
    """Whether a line is meant as a row, be it damaged or of another table. `last` is the latest row."""
    kinds = line.kinds
    if line.is_comment or not any(kinds):
        return False
    if last is not None and _has_label(last) and not kinds[0]:
        if not _has_label(line):
            return False
        if line.texts[0] == last.texts[0]:
            return kinds[:2] == last.kinds[:2]
    if last is not None and kinds == last.kinds:
        return True
    if line.texts[0].startswith("**") and not any(parse_number(text) is not None for text in line.texts):
        # A banner, unless it is as wide as a row whose fields have all overflowed.
        return all(kinds) and last is not None and (len(line) > 1 or len(line.text) == len(last.text))
    if kinds[0]:
        return all(kinds[:2]) or 2 * sum(kinds) > len(kinds) or _is_delimited_like(line, last)
    if last is not None and last.kinds[0]:  # A word begins totals or a remark. One letter is a row's mark.
        return len(line.texts[0]) <= 1 and (kinds[1:] == last.kinds or _is_delimited_like(line, last))
    return 2 * sum(kinds) >= len(kinds) or _is_delimited_like(line, last)


def is_failed_row(line: Line, rows: Sequence[Line]) -> bool:
    """Whether a line with words in place of numbers is a row: the next step, or one that says `failed`."""
    last = rows[-1]
    if line.is_comment or line.kinds[:1] != last.kinds[:1]:
        return False
    if line.kinds[0] and math.isclose(strides(line, rows) or 0, 1, rel_tol=1e-3):
        return True
    if len(line) != len(last) or len(line) == 1:
        return False
    instead = [text for text, was_value in zip(line.texts[1:], last.kinds[1:], strict=True) if was_value]
    words = [text for text in instead if not is_value(text)]
    return bool(words) and all(map(says_failed, words))


def says_failed(word: str) -> bool:
    return word.lower() in BLANKS or status_of(word) == "failed"


def is_total(row: Line) -> bool:
    """Whether a row's label surely names a sum. `Total pressure` does not."""
    return _TOTAL.fullmatch(_label(row)) is not None


def may_sum_up(row: Line, last: Line, is_apart: bool) -> bool:
    """Whether a row may be made of those above it. `max` may name a load case, unless it `is_apart`."""
    label = _label(row)
    if _SUMMARY.search(_label(last)) or label == _label(last):
        return False
    return bool(_SUMMARY.search(label) or (is_apart and _EXTREME.fullmatch(label)))


def _label(row: Line) -> str:
    words = itertools.takewhile(lambda text: not is_value(text), row.texts)
    return " ".join(re.findall(r"[a-z]+", " ".join(words).lower()))


def _has_label(line: Line) -> bool:
    """Whether a line begins with a word and a colon."""
    return not line.kinds[0] and ":" in "".join(line.texts[:2])


def _is_delimited_like(line: Line, last: Line | None) -> bool:
    return last is not None and line.delimiter == last.delimiter != SPACE and len(line) == len(last)


def looks_alike(row: Line, rows: Sequence[Line]) -> bool:
    """Whether a row has words, whole numbers and fractions in the columns in which earlier rows do."""
    earlier = [_forms(other) for other in rows if len(other) == len(row)]
    return bool(earlier) and all(form in seen for form, *seen in zip(_forms(row), *earlier, strict=True))


def is_in_line(row: Line, last: Line) -> bool:
    """Whether a row has the fields of the last, but for some that are blank in one of them."""
    ends, last_ends = ({cell.end for cell in line.cells} for line in (row, last))
    return (
        is_laid_out(last.cells, row.cells)
        and min(len(ends), len(last_ends)) > 1
        and (ends < last_ends or last_ends < ends)
    )


def _forms(row: Line) -> list[tuple[bool, bool]]:
    return [(kind, text.lstrip("+-").isdigit()) for kind, text in zip(row.kinds, row.texts, strict=True)]


def strides(row: Line, rows: Sequence[Line]) -> float | None:
    """How far a row moves on the first number of `rows`, such as the iteration, in their longest step.

    It is negative if the row goes back, and None if those numbers have no order.
    """
    counts = []
    for line in [*rows, row]:
        count = parse_number(line.first_value.replace(",", "."))
        if count is None:
            return None
        counts.append(count)
    *steps, step = (later - earlier for earlier, later in itertools.pairwise(counts))
    if min(steps, default=0) < 0 < max(steps, default=0):
        return None
    if step == 0:
        return 1 if 0 in steps else -1
    return step / (max(steps, key=abs, default=abs(step)) or 1)
