"""Finding an output in a program's log or table, which is streamed whatever its size."""

import csv
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from mfbo_ray.problem.errors import InputError, unknown, whole
from mfbo_ray.problem.parsing import encoding_of, match_name, parse_boolean, parse_number
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.process import STDOUT

REDUCTIONS = ("last", "first", "min", "max", "absmax", "sum", "mean", "all")
_CHUNK, _OVERLAP = 2**22, 2**16  # A match may span lines, up to the overlap.
_LONGEST_LIST = 2_000_000
_REST_OF_NUMBER = re.compile(r"[eEdD][+-]?\d+|(?<=[eEdD])[+-]?\d+|(?<=\d)[+-]\d{3}(?![\d.])")
_TOUCHING = re.compile(r"(?<=\d)(?=[+-]\d*\.\d)")  # Fortran's fields of fixed width leave a sign no space.


@dataclass(frozen=True)
class Pattern:
    """Where to find an output in `file`: in the first group of each match of `regex`, or in a `column`.

    A column is a title or a number from 1, and two of them give pairs. With `after` and `until`, only the
    lines between such marks count. The `last` so many values, or all, become one by `reduce`.
    """

    regex: str | None = None
    file: str = STDOUT
    column: str | int | Sequence[str | int] | None = None
    after: str | None = None
    until: str | None = None
    reduce: str = "last"
    last: int | None = None

    def __post_init__(self) -> None:
        if (self.regex is None) == (self.column is None):
            cause = "regex is missing. Add it" if self.regex is None else "it has regex and column. Keep one"
            raise InputError(f"{cause}, as in regex = 'CD = (\\S+)', or for a table, column = 'CD'.")
        for key in ("file", "after", "until"):
            if not isinstance(text := getattr(self, key), str | None) or text == "":
                raise InputError(f"{key} must be text that is not empty, not {text!r}.")
        if self.reduce not in REDUCTIONS:
            raise unknown("reduce", self.reduce, REDUCTIONS)
        if self.last is not None:
            object.__setattr__(self, "last", whole("last", self.last, least=1))
        for column in self._columns:
            _ = isinstance(column, str) or whole("column", column, least=1)
        if (
            self.column is not None
            and len(self._columns) != 1
            and (len(self._columns), self.reduce) != (2, "all")
        ):
            raise InputError("column takes one column, or with reduce = 'all', two that give pairs.")
        try:
            groups = self.regex is None or re.compile(self.regex).groups
        except (re.error, TypeError) as error:
            raise InputError(f"{self.regex!r} is no regular expression: {error}. Correct it.") from None
        if not groups:
            raise InputError(f"{self.regex!r} has no group. Put the number in brackets, as in 'CD = (\\S+)'.")

    def matches(self, folder: Path) -> bool:
        return (folder / self.file).is_file() and next(self._found(folder), None) is not None

    def read(self, folder: Path) -> Any:
        if not (folder / self.file).is_file():
            hint = ". `file` is one name, with no wildcard or placeholder" * bool({*"*?{"} & {*self.file})
            raise BadAnswer(f"the program wrote no {self.file}{hint}")
        found: Iterable[Sequence[str]] = self._found(folder)
        if self.last or self.reduce == "last":
            found = deque(found, 1 if self.reduce == "last" else self.last)
        values = map(self._number, found)
        if (first := next(values, None)) is None:
            raise BadAnswer(f"nothing in {self.file} matches {self}")
        if self.reduce in ("first", "last"):
            return first
        kept, total, count = [first], abs(first) if self.reduce == "absmax" else first, 1
        for count, value in enumerate(values, start=2):
            if self.reduce == "all":
                kept.append(value)
                if count > _LONGEST_LIST:
                    raise BadAnswer(f"{self} finds over {_LONGEST_LIST:,} values. Reduce them, or set last")
            elif self.reduce in ("sum", "mean") or math.isnan(value):  # Python's min would pass over NaN.
                total += value
            else:
                total = (min if self.reduce == "min" else max)(
                    total, abs(value) if self.reduce == "absmax" else value
                )
        return kept if self.reduce == "all" else total / count if self.reduce == "mean" else total

    def summary(self, folder: Path) -> str:
        """What it finds in a trial's folder, for a user who checks it."""
        count, ends = 0, list[Sequence[str]]()
        for count, texts in enumerate(self._found(folder) if (folder / self.file).is_file() else (), start=1):
            ends[min(count - 1, 1) :] = [texts]
        shown = " to ".join(repr(" ".join(texts)[:40]) for texts in ends)
        found = f"{count:,} match{'es' * (count != 1)} in {self.file}" + f": {shown}" * bool(count)
        if count and self.until and not self._holds(folder, self.until):
            found += f". No line holds until = {self.until!r}, so the file is read to its end"
        return found

    def __str__(self) -> str:
        marks = "".join(f" {key} {text!r}" for key in ("after", "until") if (text := getattr(self, key)))
        return (repr(self.regex) if self.regex else f"the column {self.column!r}") + marks

    @property
    def _columns(self) -> Sequence[Any]:
        listed = isinstance(self.column, list | tuple)
        return self.column if listed else [self.column] * (self.column is not None)  # type: ignore[return-value]

    def _number(self, texts: Sequence[str]) -> Any:
        if len(texts) > 1:
            return [self._number([text]) for text in texts]
        if (number := parse_number(texts[0])) is None and (number := parse_boolean(texts[0])) is None:
            raise BadAnswer(f"{self} found {texts[0][:80]!r} in {self.file}, which is not a number")
        return number

    def _opened(self, folder: Path) -> TextIO:
        with (folder / self.file).open("rb") as raw:
            encoding = encoding_of(raw.read(64))
        return (folder / self.file).open(encoding=encoding, errors="replace")

    def _holds(self, folder: Path, mark: str) -> bool:
        with self._opened(folder) as file:
            return any(map(_mark(mark).search, iter(lambda: file.readline(_CHUNK), "")))

    def _found(self, folder: Path) -> Iterator[Sequence[str]]:
        """The text of each value, or of each pair."""
        with self._opened(folder) as file:
            if self.regex is None:
                yield from _cells((line for block in self._blocks(file) for line in block), self._columns)
            elif self.after or self.until:
                for block in self._blocks(file):
                    yield from _matches(self.regex, _joined(block))
            else:
                yield from _matches(self.regex, iter(lambda: file.read(_CHUNK) + file.readline(_CHUNK), ""))

    def _blocks(self, file: TextIO) -> Iterator[Iterator[str]]:
        """The lines of each part of the file that follows a line with `after`, up to one with `until`."""
        lines = iter(lambda: file.readline(_CHUNK), "")
        begins, ends = (_mark(text) for text in (self.after, self.until))
        last = [""]

        def block() -> Iterator[str]:
            for last[0] in lines:
                if ends.search(last[0]):
                    return
                yield last[0]
            last[0] = ""

        if self.after is None:
            yield block()
        while self.after and (begins.search(last[0]) or any(map(begins.search, lines))):
            yield block()


def _mark(text: str | None) -> re.Pattern[str]:
    """What finds a text as it is written, or as a regular expression if it is one. None is never found."""
    if text is None:
        return re.compile("(?!)")
    try:
        return re.compile(f"{text}|{re.escape(text)}")
    except re.error:
        return re.compile(re.escape(text))


def _joined(lines: Iterator[str]) -> Iterator[str]:
    """The lines in chunks."""
    chunk, size = list[str](), 0
    for line in lines:
        chunk.append(line)
        if (size := size + len(line)) >= _CHUNK:
            yield "".join(chunk)
            chunk, size = [], 0
    yield "".join(chunk)


def _matches(regex: str, chunks: Iterable[str]) -> Iterator[Sequence[str]]:
    pattern, text, start = re.compile(regex, re.MULTILINE), "", 0
    for chunk in chunks:
        text += chunk
        resume = max(len(text) - _OVERLAP, start)
        for match in pattern.finditer(text, start):
            if match[1] is not None:
                # A pattern for plain decimals would take 1.0 from 1.0D-03.
                rest = _REST_OF_NUMBER.match(text, match.end(1))
                yield [
                    match[1] + rest[0] if rest and parse_number(match[1] + rest[0]) is not None else match[1]
                ]
            resume = max(resume, match.end())
        # One character stays before the next search, so that ^ keeps its meaning.
        start = min(resume, 1)
        text = text[resume - start :]


def _cells(lines: Iterable[str], columns: Sequence[str | int]) -> Iterator[Sequence[str]]:
    """The cells of these columns in a table's rows, which are the lines with a number under a header.

    The header is a line that has the titles, also as a comment. It may come again, as after a restart.
    """
    titles = [column for column in columns if isinstance(column, str)]
    places: list[int] = [] if titles else [int(column) - 1 for column in columns]
    for line in lines:
        text = line.strip()
        cells = _split(text.lstrip("#%! \t"))
        if text[:1] not in "#%!" and any(parse_number(cell) is not None for cell in cells[:3]):
            # A row that is too short was cut off, or is a remark.
            if places and len(cells) > max(places):
                yield [cells[place] for place in places]
        elif titles and None not in (found := {title: match_name(title, cells) for title in titles}).values():
            places = [cells.index(found[c] or "") if isinstance(c, str) else int(c) - 1 for c in columns]


def _split(line: str) -> list[str]:
    delimiter = next((mark for mark in ";|,\t" if mark in line), " ")
    if '"' in line:
        cells = next(csv.reader([line.strip("|")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = _TOUCHING.sub(" ", line).split() if delimiter == " " else line.strip("|").split(delimiter)
    return [cell.strip().replace(",", ".") if delimiter == ";" else cell.strip() for cell in cells]
