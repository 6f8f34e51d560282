"""A campaign's trials as an index into its journal, so that a million of them take little memory."""

from array import array
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import fields
from functools import lru_cache
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial
from mfbo_ray.storage.journal import Event, JournalReader
from mfbo_ray.storage.problem_edits import migrated

#: The names of a trial's fields, in order.
TRIAL_FIELDS = dict.fromkeys(field.name for field in fields(Trial))
_NO_TABLES: Event = dict.fromkeys(["outputs", "stderr", "gaps", "gradient"], {})  # noqa: RUF024


def trial_from(entry: Event) -> Trial:
    """The trial of a line, without the fields that a later release adds."""
    return Trial(**{name: entry[name] for name in TRIAL_FIELDS if name in entry})


@lru_cache(maxsize=64)
def _template(names: tuple[str, ...]) -> dict[str, Any]:
    """A dict with these keys, whose copies share them as the instances of a class do (PEP 412)."""
    kind = type("Row", (), {})
    for _ in range(32):  # Python leaves room for further keys, but less with each instance.
        row = kind()
        for name in names:
            setattr(row, name, None)
    return vars(row)


def _compact(table: dict[str, Any]) -> dict[str, Any]:
    """An equal dict in half the memory."""
    (row := _template(tuple(table)).copy()).update(table)
    return row


def put(column: "array[Any]", number: int, value: float) -> None:
    """Set a trial's cell in a column by id. The cells of trials that a damaged journal has lost are −1."""
    if number < len(column):
        column[number] = value
        return
    if number > len(column):
        column.extend([-1] * (number - len(column)))
    column.append(value)


class TrialIndex(Mapping[int, Trial]):
    """The latest state of each trial, by id. A trial is read from its line when it is first asked for.

    So whatever runs often, or before a session's first trial, must not go through all of them.
    """

    def __init__(self, reader: JournalReader) -> None:
        self._reader = reader
        #: Where the line of each state begins, with a corrected or discarded result in place of the first.
        self._offsets = array("q")
        #: For each trial, the position in `_offsets` of its latest state.
        self._latest = array("q")
        self._count = 0
        self._kept: dict[int, Trial] = {}
        #: Each edited problem, with the offset before which trials are brought in line with it.
        self._edits: list[tuple[int, Problem]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        return (number for number, position in enumerate(self._latest) if position >= 0)

    def __contains__(self, number: Any) -> bool:
        return number in range(len(self._latest)) and self._latest[int(number)] >= 0

    def __getitem__(self, number: int) -> Trial:
        if number not in self._kept:
            if number not in self:
                raise KeyError(number)
            (self._kept[number],) = self.read([int(number)])
        return self._kept[number]

    def values(self) -> ValuesView[Trial]:
        return _Trials(self)

    def all(self) -> list[Trial]:
        """Every trial in the order of their ids. Those that are not yet kept are read in one pass."""
        if len(self._kept) < self._count:
            self._kept.update((t.id, t) for t in self.read([n for n in self if n not in self._kept]))
        return list(map(self._kept.__getitem__, self))

    def read(self, numbers: Iterable[int]) -> Iterator[Trial]:
        """The trials with these ids, read anew and not kept."""
        for offset, entry in self._reader.reread(self._offsets[self._latest[n]] for n in numbers):
            yield self._as_edited(offset, trial_from(entry))

    def states(self, whole_from: int = 0) -> Iterator[Trial]:
        """The trials' states in order. Before the position `whole_from`, only each trial's latest.

        They share their designs and empty dicts, so they are for an optimizer, and not for the user.
        """
        latest = sorted(position for position in self._latest if 0 <= position < whole_from)
        positions = array("q", latest) + array("q", range(whole_from, len(self._offsets)))
        del latest
        designs: dict[int, Any] = {}
        for offset, entry in self._reader.reread(map(self._offsets.__getitem__, positions)):
            x = designs.pop(entry["id"], None)
            entry["x"] = x if x == entry["x"] else _compact(entry["x"])
            if "outputs" in entry:
                entry["outputs"] = _compact(entry["outputs"])
            if entry["status"] == "running":
                designs[entry["id"]] = entry["x"]
            yield self._as_edited(offset, trial_from(_NO_TABLES | entry))

    @property
    def state_count(self) -> int:
        return len(self._offsets)

    def add(self, number: int, offset: int, new: bool) -> None:
        """Note the line of a trial's next state, or of a `new` trial's first."""
        self._count += new
        put(self._latest, number, len(self._offsets))
        self._offsets.append(offset)
        self._kept.pop(number, None)

    def revise(self, number: int, offset: int) -> None:
        """Note a line that takes the place of a trial's latest."""
        self._offsets[self._latest[number]] = offset
        self._kept.pop(number, None)

    def edit(self, problem: Problem) -> None:
        """Have the trials so far follow an edited problem."""
        if self._count:
            self._edits.append((self._reader.offset, problem))
            self._kept.clear()

    def _as_edited(self, offset: int, trial: Trial) -> Trial:
        for end, problem in self._edits:
            if offset < end:
                trial = migrated(problem, trial)
        return trial


class _Trials(ValuesView[Trial]):
    _mapping: TrialIndex

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._mapping.all())
