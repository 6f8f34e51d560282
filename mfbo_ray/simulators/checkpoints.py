"""Reading the answer of a run that went on from a checkpoint, as if it had run in one go.

A solver that goes on may add to its history, repeat the part since its checkpoint, repeat all of it, or begin
a new file. Where the answer depends on which it did, and that cannot be told, the trial starts anew.
"""

import contextlib
import json
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.answer_files import LOGS, is_own_file
from mfbo_ray.simulators.base import Run, StartAnew
from mfbo_ray.simulators.output_parsing import RESULT, read_answer
from mfbo_ray.simulators.patterns import Pattern
from mfbo_ray.simulators.process import STDOUT

#: For each output of a table: its first row's step, and the number of rows at each restart.
_RESTARTS = ".restarts.json"
_COUNTS_REPEATS = ("sum", "mean", "all")
_END = 2**16  # Bytes of a file's end that are looked at.


def check_patterns(patterns: Mapping[str, Pattern]) -> None:
    """Refuse an output that needs each value of a history once, where nothing tells a repeated one."""
    for name, pattern in patterns.items():
        if pattern.regex and pattern.reduce in _COUNTS_REPEATS and not pattern.last:
            raise InputError(
                f"outputs.{name} has reduce = {pattern.reduce!r}, and with checkpoints nothing tells "
                f"whether a solver that goes on prints a value a second time. Give the number of values in "
                f"last, or read a column of a table that begins with the step, or leave checkpoints out."
            )


class EarlierOutput:
    """What earlier attempts have left for the `patterns` to find. Make it before the program starts."""

    def __init__(self, folder: Path, patterns: Mapping[str, Pattern]) -> None:
        self._folder, self._patterns = folder, patterns
        for name in {*LOGS, *(pattern.file for pattern in patterns.values() if pattern.column)}:
            if is_own_file(folder, name):
                _drop_unfinished_line(folder / name)
        counts = {name: pattern.count(folder) for name, pattern in patterns.items()}
        self._counts = {name: count for name, count in counts.items() if count}
        self._ends = {name: _end(folder / patterns[name].file) for name in self._counts}
        self._restarts: dict[str, list[Any]] = {}
        with contextlib.suppress(FileNotFoundError, ValueError):
            self._restarts = json.loads((folder / _RESTARTS).read_bytes())
        for name, count in self._counts.items():
            if patterns[name].column:
                with contextlib.suppress(BadAnswer):
                    first = replace(patterns[name], column=1, reduce="first", last=None).read(folder)
                    self._restarts.setdefault(name, [first]).append(count)
        if self._restarts:
            (folder / _RESTARTS).write_text(json.dumps(self._restarts))

    def answer(self, run: Run, unwritten: Collection[str]) -> Any:
        """Read the answer, now that the program has ended and has left some files `unwritten`."""
        if not self._patterns and STDOUT in unwritten and not (self._folder / RESULT).exists():
            raise StartAnew("it went on from a checkpoint, and printed nothing")
        try:
            return read_answer(self._folder, self._for_one_run(), run.cheap, run.outputs)
        except BadAnswer as reason:  # It may be the restart's fault, and not the design's.
            raise StartAnew(f"it went on from a checkpoint, and then {reason}") from None

    def _for_one_run(self) -> dict[str, Pattern]:
        """The patterns that find what a run in one go would have given."""
        patterns = dict(self._patterns)
        added = {name: self._added(name) for name in patterns}
        for name in self._counts:
            file = patterns[name].file
            has_news = any(added[other] for other, pattern in self._patterns.items() if pattern.file == file)
            is_rewritten = _end(self._folder / file) == self._ends[name]
            if not has_news and not is_rewritten:
                raise BadAnswer(f"it wrote no value to {file}")
            if not self._is_unaffected(name, added[name]):
                patterns[name] = self._without_repeats(name)
        return patterns

    def _added(self, name: str) -> int:
        """How many values this attempt has certainly written."""
        count = self._patterns[name].count(self._folder)
        return count - self._counts[name] if name in self._counts and self._is_appended(name) else count

    def _is_appended(self, name: str) -> bool:
        size, end = self._ends[name]
        return _end(self._folder / self._patterns[name].file, size) == (size, end)

    def _is_unaffected(self, name: str, added: int) -> bool:
        """Whether the output is the same, whatever part of its history the solver has repeated."""
        pattern = self._patterns[name]
        if pattern.reduce == "last":
            return True
        if pattern.last:
            return added >= pattern.last
        return pattern.reduce not in _COUNTS_REPEATS and self._is_appended(name)

    def _without_repeats(self, name: str) -> Pattern:
        """A pattern for a copy of the table in which each step has only its latest row."""
        pattern = self._patterns[name]
        unknown = BadAnswer(f"{pattern.file} may lack or repeat values of {name}")
        if name not in self._restarts:
            raise unknown
        first, *restarts = self._restarts[name]
        whole = replace(pattern, reduce="all", last=None)
        steps, values = replace(whole, column=1).read(self._folder), whole.read(self._folder)
        if steps[0] != first or len(steps) != len(values):
            raise unknown
        kept: list[int] = []
        for row, step in enumerate(steps):
            # Elsewhere than at a restart, a first column that does not rise shows that it is no step.
            if kept and step <= steps[kept[-1]] and row not in restarts:
                raise unknown
            while kept and step <= steps[kept[-1]]:
                kept.pop()
            kept.append(row)
        if len(kept) == len(steps):
            return pattern
        rows = [values[row] if isinstance(values[row], list) else [values[row]] for row in kept]
        copy = f".history-{list(self._patterns).index(name)}.csv"
        (self._folder / copy).write_text("".join(" ".join(map(repr, row)) + "\n" for row in rows))
        column = [1, 2] if len(rows[0]) == 2 else 1
        return Pattern(file=copy, column=column, reduce=pattern.reduce, last=pattern.last)


def _end(path: Path, size: int | None = None) -> tuple[int, bytes]:
    """A file's size and its last bytes, or those of its first `size` bytes."""
    if not path.is_file():
        return 0, b""
    size = path.stat().st_size if size is None else size
    with path.open("rb") as file:
        file.seek(max(size - _END, 0))
        return size, file.read(min(size, _END))


def _drop_unfinished_line(path: Path) -> None:
    """Remove the line that a kill has cut, which would run into the first that is added."""
    size, end = _end(path)
    unfinished = end.replace(b"\r", b"\n").rpartition(b"\n")[2]
    if unfinished.strip(b"\0") and len(unfinished) < _END:
        os.truncate(path, size - len(unfinished.removeprefix(b"\0")))
