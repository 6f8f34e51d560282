"""One line of a table in text: its delimiter, its cells, and where each of them stands."""

import csv
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

from mfbo_ray.problem.parsing import NOT_FINITE, NUMBER

DELIMITERS = ",;\t|"
#: The delimiter of cells that any amount of white space parts.
SPACE = " "
#: What gives text a colour in a terminal.
COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
_COMMENT = re.compile(r"\s*(?:[#%!]+|//)")
# Fortran's fields of fixed width leave no space before a sign, or before the asterisks of an overflow.
# The brackets around a vector belong to no cell. Those around one number may be a minus, and stay.
_CELL = re.compile(
    rf'"[^"]*"(?!\S)|(?:{NUMBER}|{NOT_FINITE})(?=[\s*|]|[)\]]+(?!\w)|[+-]\d*\.\d|$)'
    rf"|(?<!\S)\({NUMBER}\)(?!\S)|\*{{2,}}|[^\s()\[\]|][^\s|]*"
)
_VECTOR = re.compile(rf"[(\[]\s*{NUMBER}(?:\s*,\s*{NUMBER})+\s*[)\]]")
_VALUE = re.compile(rf"[+\-\N{{MINUS SIGN}}]?[.,]?\d|(?:{NOT_FINITE}|\*{{2,}}|\({NUMBER}\))$")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?")
_SEVERAL_NUMBERS = re.compile(
    r"(?<![^\s|(])[+-]?[\d.][-+\d.,eEdD]*\)* +\(*[+-]?[\d.][-+\d.,eEdD]*(?![^\s|)])"
)
_ZEROS = str.maketrans("123456789", "0" * 9)
_ONLY_NUMBERS = re.compile(r"\s*+[+-]?\.?\d(?:[\d.\s]++|[eEdD][+-]?|(?<=\s)[+-](?=\.?\d))*+")


class Cell(NamedTuple):
    """A cell or a title, and the characters of its line that it takes up."""

    text: str
    start: int
    end: int

    def overlaps(self, other: "Cell") -> bool:
        return self.start < other.end and other.start < self.end


class Line:
    """A line in cells. Unless the `delimiter` is given, the line itself shows it."""

    def __init__(self, text: str, delimiter: str | None = None) -> None:
        self.text = text.rstrip("\n")
        self.is_comment = is_comment(text)
        bare = uncommented(self.text)
        if "(" in bare or "[" in bare:
            bare = _VECTOR.sub(lambda vector: vector[0].replace(",", " "), bare)
        self._bare = bare
        self.delimiter = delimiter or _delimiter_of(bare)
        if self.delimiter == SPACE:
            self.texts = [cell.strip('"') for cell in _CELL.findall(bare)]
        else:
            self.texts = split(bare, self.delimiter)

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def cells(self) -> list[Cell]:
        """Where the cells stand, in a line that white space parts."""
        return [Cell(cell[0].strip('"'), *cell.span()) for cell in _CELL.finditer(self._bare)]

    @cached_property
    def kinds(self) -> list[bool]:
        """For each cell, whether it is a value."""
        return list(map(is_value, self.texts))

    @property
    def first_value(self) -> str:
        """The first cell that is a value, which often counts the rows. It is empty if there is none."""
        return next(filter(is_value, self.texts), "")


def is_value(text: str) -> bool:
    """Whether a cell is no word: a number, a date or a time, or what a number that went wrong becomes."""
    return _VALUE.match(text) is not None


def has_decimal_comma(text: str) -> bool:
    return _DECIMAL_COMMA.fullmatch(text) is not None


def shape(text: str) -> str:
    """A line without what tells its digits apart."""
    return text.translate(_ZEROS)


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def uncommented(text: str) -> str:
    """The line with spaces for the mark that begins a comment, so that its words stay where they are."""
    mark = _COMMENT.match(text)
    return " " * mark.end() + text[mark.end() :] if mark else text


def reader(lines: Iterable[str], delimiter: str) -> Any:
    """The rows of delimited text, whose cells may be in quotes."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split(text: str, delimiter: str) -> list[str]:
    """The cells of one delimited line. Bars around it, as a drawn table has, part nothing."""
    if delimiter == "|":
        text = text.strip().removeprefix("|").removesuffix("|")
    cells = text.split(delimiter)
    if '"' in text and len(text) < csv.field_size_limit():
        cells = next(reader([text], delimiter), [])
    return [cell.strip() for cell in cells]


def plain_numbers(text: str) -> list[str] | None:
    """The cells of a line of nothing but numbers and white space, or None. It is faster than a `Line`."""
    return text.split() if _ONLY_NUMBERS.fullmatch(text) else None


def _delimiter_of(text: str) -> str:
    if ";" in text:
        return ";"
    for mark in "|\t":
        if mark in text.strip():  # It may only part groups of columns.
            return SPACE if _SEVERAL_NUMBERS.search(text) else mark
    if "," not in text:
        return SPACE
    words = text.split()
    is_numbers = len(words) > 1 and all(map(is_value, words[1:]))
    if is_numbers and all(has_decimal_comma(word) for word in words if "," in word):
        return SPACE
    return ","
