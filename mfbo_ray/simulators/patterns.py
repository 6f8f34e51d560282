"""Finding an output in a program's log or table, which is streamed whatever its size."""

import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from mfbo_ray.problem.errors import InputError, unknown, whole
from mfbo_ray.problem.parsing import encoding_of, parse_boolean, parse_number
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.process import STDOUT
from mfbo_ray.simulators.regexes import Regex
from mfbo_ray.text_tables.logs import Doubt, Found, LogTable

REDUCTIONS = ("last", "first", "min", "max", "absmax", "sum", "mean", "all")
_CHUNK = 2**20
_LONGEST_LIST = 2_000_000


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
        if Path(self.file).is_absolute() or ".." in Path(self.file).parts:
            raise InputError(
                f"file is {self.file!r}, outside the trial's folder, where it may hold another run's result. "
                f"Have the solver write in its working folder, and give the name there."
            )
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
        return next(self._found(folder), None) is not None

    def count(self, folder: Path) -> int:
        """How many values it finds, with those that are in doubt."""
        return sum(1 for _ in self._found(folder))

    def read(self, folder: Path, words: bool = False) -> Any:
        """The output's value. With `words`, a first or last value may be text, such as a status."""
        if not (folder / self.file).is_file():
            hint = ". `file` is one name, with no wildcard or placeholder" * bool({*"*?{"} & {*self.file})
            raise BadAnswer(f"the program wrote no {self.file}{hint}")
        if not (folder / self.file).resolve().is_relative_to(folder.resolve()):
            raise BadAnswer(
                f"{self.file} is a link out of the trial's folder, and may hold another run's result. Copy it"
            )
        found: Iterable[Found] = self._found(folder)
        if self.last or self.reduce == "last":
            found = deque(found, 1 if self.reduce == "last" else self.last)
        values = map(self._word if words and self.reduce in ("first", "last") else self._number, found)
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
        count, ends = 0, list[Found]()
        for count, texts in enumerate(self._found(folder), start=1):
            ends[min(count - 1, 1) :] = [texts]
        shown = " to ".join(
            "an unclear one" if isinstance(t, Doubt) else repr(" ".join(t)[:40]) for t in ends
        )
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

    def _word(self, texts: Found) -> Any:
        try:
            return self._number(texts)
        except BadAnswer:
            if word := texts.word if isinstance(texts, Doubt) else texts[0]:
                return word
            raise

    def _number(self, texts: Found) -> Any:
        if isinstance(texts, Doubt):
            raise BadAnswer(f"{self} cannot be read in {self.file}: {texts.reason}")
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

    def _found(self, folder: Path) -> Iterator[Found]:
        """The text of each value, or of each pair."""
        if not (folder / self.file).is_file():
            return
        with self._opened(folder) as file:
            if self.regex is None:
                table = LogTable(self._columns, only_last=self.reduce == "last")
                for opening, block in self._blocks(file):
                    yield from table.read(block, opening)
            elif self.after or self.until:
                regex = Regex(self.regex)
                for _, block in self._blocks(file):
                    yield from regex.find(_joined(block))
            else:
                yield from Regex(self.regex).find(iter(lambda: file.read(_CHUNK) + file.readline(_CHUNK), ""))

    def _blocks(self, file: TextIO) -> Iterator[tuple[str, Iterator[str]]]:
        """Each line with `after`, and the lines that follow it up to one with `until`.

        A table also ends where `after` comes again, since the next one begins there.
        """
        lines = iter(lambda: file.readline(_CHUNK), "")
        begins = _mark(self.after)
        marks = [self.until, self.after if self.regex is None else None]
        ends = [_mark(text).search for text in marks if text]
        last = ""

        def block() -> Iterator[str]:
            nonlocal last
            for last in lines:
                for end in ends:
                    if end(last):
                        return
                yield last
            last = ""

        if self.after is None:
            yield "", block() if ends else lines
        while self.after and (
            last := last if begins.search(last) else next(filter(begins.search, lines), "")
        ):
            yield last, block()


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
