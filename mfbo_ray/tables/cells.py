"""One cell of a table: a number in any country's spelling, a choice, or text that must stay text."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.parsing import EITHER_MARK, NOT_FINITE, Names, parse_json, parse_number
from mfbo_ray.problem.statuses import BLANKS, status_of
from mfbo_ray.problem.trial import is_missing

# Fortran's overflowed field, a spreadsheet's errors, and NaN or infinity from the C library of Windows.
_FAULT = re.compile(
    rf"\*{{2,}}|#(div/0!|value!|num!|ref!|name\?|null!|spill!|calc!|error!)|{NOT_FINITE}",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_WHOLE = re.compile(r"[+-]?\d{16,40}")  # More digits than a float holds.
# A spreadsheet runs a cell that begins so as a formula, and readers drop leading spaces.
_UNSAFE = re.compile(r"'*[=+\-@\s]")


def guard(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would not take it for text."""
    return f"'{text}" if _UNSAFE.match(text) and (text[0].isspace() or parse_number(text) is None) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _UNSAFE.match(text) else text


def is_blank(cell: Any) -> bool:
    return cell.strip().lower() in BLANKS if isinstance(cell, str) else is_missing(cell)


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return _spelled(_normalize(cell)) is not None
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)


def loose_number(cell: Any) -> float | None:
    """The number in a cell by itself, where a lone point or comma is the decimal mark."""
    spelled = _spelled(_normalize(str(cell)))
    return spelled[0] if spelled else None


def is_list(cell: Any) -> bool:
    return cell.lstrip().startswith("[") if isinstance(cell, str) else hasattr(cell, "__len__")


def read_list(cell: Any) -> list[Any]:
    """The numbers or the pairs in a cell: a list or an array, JSON, or as NumPy prints one."""
    try:
        given = cell
        if isinstance(cell, str):
            text = _normalize(cell)
            text = text if "," in text else re.sub(r"(?<=[^\[\s])\s+(?=[^\]\s])", ",", text)
            text = re.sub(r"\.(?=[,\]\se])", ".0", text)
            given = parse_json(text.replace("nan", "NaN").replace("inf", "Infinity"))
        array = np.asarray(given, dtype=float)
        if array.size and (array.ndim == 1 or array.shape[1:] == (2,)):
            return array.tolist()
    except (ValueError, TypeError, OverflowError):
        pass
    if isinstance(cell, str) and not cell.rstrip().endswith("]"):
        raise InputError(
            f"holds a list that breaks off after {len(cell):,} characters. Give it whole, and in CSV in "
            f"quotes. A spreadsheet cuts a cell at 32,767 characters, so longer lists need JSON lines."
        )
    raise InputError(
        f"holds {str(cell).strip()[:80]!r}, which is no list of numbers. Write it like [0.5, 1.25], or as "
        f"pairs like [[0, 0.5], [1, 1.25]]."
    )


def _normalize(text: str) -> str:
    if not text.isascii():  # Full-width digits and special spaces. A superscript is no digit.
        wide = (unicodedata.decomposition(letter).startswith(("<wide>", "<noBreak>")) for letter in text)
        text = "".join(unicodedata.normalize("NFKC", c) if w else c for c, w in zip(text, wide, strict=True))
        text = text.replace("\N{THIN SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    return text.strip()


def _spelled(text: str) -> tuple[float, str, str] | None:
    """The number, its decimal mark and its thousands separator. A lone mark counts as the decimal one."""
    if (number := parse_number(text)) is not None:
        return int(text) if _WHOLE.fullmatch(text) else number, "." * ("." in text), ""
    if "," in text and (number := parse_number(text.replace(",", "."))) is not None:
        return number, ",", ""
    if match := _GROUPED.fullmatch(text):
        implied = {".": ",", ",": "."}.get(match[2], "")
        return float(f"{match[1].replace(match[2], '')}.{match[4] or 0}"), match[3] or implied, match[2]
    return None


def _marks(cells: Iterable[Any]) -> tuple[set[str], set[str]]:
    """The decimal marks and the thousands separators of those cells that leave no doubt."""
    texts = (_normalize(cell) for cell in cells if isinstance(cell, str))
    found = {read[1:] for text in texts if not EITHER_MARK.fullmatch(text) and (read := _spelled(text))}
    return {decimal for decimal, _ in found} - {""}, {thousands for _, thousands in found}


class Numbers:
    """A reader of a table's numbers. Only the other cells can settle whether 1,250 is 1250 or 1.25."""

    def __init__(self, rows: Sequence[Sequence[Any]], positions: Iterable[int], decimals: str = ".") -> None:
        self._rows, self._suggested = rows, set(decimals)
        self._positions = list(positions)
        self._known: dict[int, tuple[set[str], set[str]]] = {}

    def read(self, cell: Any, position: int) -> float | None:
        """The number in a cell of the column at `position`: None for a blank, and NaN for a failure."""
        if isinstance(cell, str):
            text = _normalize(cell)
            if either := EITHER_MARK.fullmatch(text):
                return self._settle(text, either[1], position)
            if spelled := _spelled(text):
                return spelled[0]
            if _FAULT.fullmatch(text) or status_of(text) == "failed":
                return math.nan
        elif is_number(cell):
            return (
                int(cell) if isinstance(cell, numbers.Integral) and abs(int(cell)) < 1e300 else _float(cell)
            )
        if is_blank(cell):
            return None
        raise InputError(
            f"holds {str(cell).strip()[:80]!r}, which is not a number. Write it like -1234.5, without a unit."
        )

    def _settle(self, text: str, mark: str, position: int) -> float:
        decimals, separators = self._column(position)
        decimals = decimals or self._decimals or self._suggested
        as_decimal, as_whole = float(text.replace(",", ".")), float(text.replace(mark, ""))
        if decimals == {mark}:
            return as_decimal
        if mark in separators and mark not in decimals:
            return as_whole
        raise InputError(
            f"holds {text!r}, which may be {as_whole:.0f} or {as_decimal:g}, and the other cells do not show "
            f"which. Write {as_whole:.0f} or {text}0."
        )

    def _column(self, position: int) -> tuple[set[str], set[str]]:
        if position not in self._known:
            self._known[position] = _marks(row[position] for row in self._rows)
        return self._known[position]

    @cached_property
    def _decimals(self) -> set[str]:
        return {mark for position in self._positions for mark in self._column(position)[0]}


def _float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf


class Choices:
    """A matcher from cells to a variable's choices.

    It allows for what a spreadsheet does, which turns '0012' into 12, and true into TRUE.
    """

    def __init__(self, choices: Iterable[Any]) -> None:
        self._choices = list(choices)
        self._by_text: dict[str, list[Any]] = {}
        self._by_number: dict[float, list[Any]] = {}
        for choice in self._choices:
            self._by_text.setdefault("" if choice is None else str(choice), []).append(choice)
            if spelled := _spelled(str(int(choice) if isinstance(choice, bool) else choice)):
                self._by_number.setdefault(spelled[0], []).append(choice)
        self._names = Names(self._by_text)

    def matches(self, cell: Any) -> list[Any]:
        if not isinstance(cell, str | Mapping | Sequence) and cell in self._choices:
            return [self._choices[self._choices.index(cell)]]
        text = "" if cell is None else str(cell)
        if names := self._names.matches(text):
            return [choice for name in names for choice in self._by_text[name]]
        if spelled := _spelled(_normalize(text)):
            return self._by_number.get(spelled[0], [])
        return [None] if None in self._choices and is_blank(cell) else []
