"""Taking a table of earlier results into a campaign that may have had it before, whole or in part.

A `data` line of the journal notes which trials a table's rows stood for, and in which of their states. So
when the table comes again, a row that was edited can be told from a trial that was changed by a command.
"""

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from mfbo_ray.problem.answers import completed
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, listed
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.storage.campaign_state import Campaign, steer_event, trial_event
from mfbo_ray.storage.journal import Event, event
from mfbo_ray.storage.problem_edits import migrated
from mfbo_ray.storage.problem_schema import problem_schema
from mfbo_ray.tables.row_parser import Row


class Table(list[Row]):
    """The rows of a table, with the `path` that they came from, and if it is large, its `digest`.

    `fidelity` is the `data_fidelity` with which it was read.
    """

    def __init__(
        self, rows: Iterable[Row], path: Path | None = None, digest: str | None = None, fidelity: Any = None
    ) -> None:
        super().__init__(rows)
        self.path, self.digest, self.fidelity = path, digest, fidelity


@dataclass(frozen=True)
class Intake:
    """What a table does to a campaign: its `new` trials, those that it has `revised`, and its `data` line."""

    new: list[Trial] = field(default_factory=list)
    revised: list[Trial] = field(default_factory=list)
    line: Event | None = None

    @property
    def remark(self) -> str:
        fates = [
            f"trial {t.id} is {'discarded' if t.status == 'discarded' else 'corrected'}" for t in self.revised
        ]
        return f"The data have been edited: {listed(fates)}."

    def events(self) -> Iterator[Event]:
        """The lines to journal. `line` is last, so that the next session completes what a kill cut short."""
        if self.revised:
            yield from (trial_event(trial, revised=True) for trial in self.revised)
            yield steer_event(self.remark)
        yield from map(trial_event, self.new)
        if self.line:
            yield event("data", **self.line)


def intake(problem: Problem, data: Sequence[Row], directory: Path, campaign: Campaign | None) -> Intake:
    """What the rows change in the campaign in `directory`, which may be yet to begin."""
    if not data:
        return Intake()
    table = data if isinstance(data, Table) else Table(data)
    return _Comparison(problem, campaign, _path_from(directory, table.path)).take(table)


def last_reading(campaign: Campaign, data: Path | str) -> Event | None:
    """The `data` line of the table at this path, if the campaign has read it."""
    path = _path_from(campaign.directory, Path(data).resolve())
    return next((line for line in campaign.tables.values() if line["path"] == path), None)


def with_row(problem: Problem, trial: Trial, row: Row) -> Trial:
    """The trial as done or failed, as the row says."""
    if row.error is not None:
        return replace(trial, status="failed", error=row.error)
    return completed(problem, replace(trial, stderr=row.stderr), row.outputs, row.gradient)


class _Run(NamedTuple):
    """What makes two runs the same one."""

    design: tuple[Any, ...]
    status: str
    numbers: tuple[float | None, ...]


@dataclass(frozen=True)
class _Source:
    """A table as it was last given. `states` has, by trial, the position of its row's state among its own."""

    number: int | None = None
    path: str | None = None
    states: dict[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, line: Event) -> "_Source":
        states = {number: 0 for start, stop in line["trials"] for number in range(start, stop)}
        return cls(line["table"], line["path"], states | dict(line["states"]))

    def fields(self) -> Event:
        spans: list[list[int]] = []
        for number in sorted(self.states):
            if spans and spans[-1][1] == number:
                spans[-1][1] += 1
            else:
                spans.append([number, number + 1])
        later = [[number, state] for number, state in sorted(self.states.items()) if state]
        return {"path": self.path, "trials": spans, "states": later}


class _Comparison:
    """The comparison of a table, which lies at `path`, with the campaign's trials."""

    def __init__(self, problem: Problem, campaign: Campaign | None, path: str | None) -> None:
        self._problem, self._campaign, self._path = problem, campaign, path
        self._inputs = [*problem.space.variables, *problem.space.labels]
        self._lines = campaign.tables if campaign else {}
        self._sources = list(map(_Source.of, self._lines.values()))
        #: By trial, its states since it ended. All but the last have been corrected or discarded.
        self._runs: dict[int, list[_Run]] = defaultdict(list)
        self._added: set[int] = set()
        if campaign:
            for trial in self._edited(
                itertools.chain(campaign.replaced, campaign.trials.read(campaign.trials))
            ):
                self._runs[trial.id].append(self._run_of(trial))
                if trial.origin == ADDED:
                    self._added.add(trial.id)
        self._revised: list[Trial] = []
        self._states: dict[int, int] = {}

    def take(self, table: Table) -> Intake:
        trials = [self._trial_of(row) for row in table]
        rows = dict(enumerate(map(self._run_of, trials)))
        source = self._earlier_edition(list(rows.values()))
        old = {number: self._runs[number][state] for number, state in source.states.items()}

        unchanged = _pair_off(rows, old, lambda run: run)
        self._states = {number: source.states[number] for number in unchanged}
        continues = source.number is not None and source.path == self._path
        files = [other for other in self._sources if other.path is not None and other is not source]
        shared = {number for other in files for number in other.states}
        if continues:
            self._follow_details({n: trials[row] for n, row in unchanged.items() if n not in shared})
        self._find_elsewhere(rows, source)
        runs = dict(rows)
        for number, row in _pair_off(rows, old, lambda run: run.design).items():
            self._follow(replace(trials[row], id=number), runs[row], source.states[number])
        if continues:
            self._states |= {number: source.states[number] for number in old}
        wrong = self._moved(old, rows, source)
        if continues and self._path is not None:
            wrong += self._removed([number for number in old if number not in shared], source)
        for trial in self._read(wrong):
            self._revise(replace(trial, status="discarded", value=None))

        new = [replace(trials[row], id=number) for number, row in enumerate(rows, start=len(self._runs))]
        self._states |= {trial.id: 0 for trial in new}
        line = _Source(path=self._path, states=self._states).fields() | {"digest": table.digest}
        if table.fidelity is not None:
            line["fidelity"] = table.fidelity
        noted = (last for last in self._lines.values() if last.get("fidelity") == table.fidelity)
        if any(line.items() <= last.items() for last in noted):
            return Intake(new, self._revised)
        return Intake(new, self._revised, {"table": source.number if continues else len(self._lines), **line})

    def _earlier_edition(self, rows: list[_Run]) -> _Source:
        """The table that this one continues: that at its path, or else one with most of its rows."""
        for source in self._sources:
            if self._path is not None and source.path == self._path:
                return source
        # Those of `tell`, and of releases that noted no tables.
        unnoted = self._added.difference(*(source.states for source in self._sources))
        runs, designs = set(rows), {run.design for run in rows}
        for source in [*reversed(self._sources), _Source(states=dict.fromkeys(sorted(unnoted), 0))]:
            old = [self._runs[number][state] for number, state in source.states.items()]
            if 2 * len(runs.intersection(old)) > min(len(runs), len(old)):
                return source
            # Where nothing else names a table, its designs do, unless they may well be run again.
            shared = designs.intersection(run.design for run in old)
            if source.path is None and not self._problem.noisy and 2 * len(shared) > max(len(rows), len(old)):
                return source
        return _Source()

    def _follow_details(self, trials: dict[int, Trial]) -> None:
        """Correct the trials whose rows differ only in further outputs, errors, costs and the like."""
        untouched = [number for number in trials if self._states[number] == self._latest(number)]
        for trial in self._read(untouched):
            if (edited := replace(trials[trial.id], id=trial.id)) != trial:
                self._revise(edited)

    def _find_elsewhere(self, rows: dict[int, _Run], source: _Source) -> None:
        """Take out the rows that the campaign has from its own runs, from `tell` or from other tables."""
        withdrawn = {
            number
            for other in self._sources
            for number, state in other.states.items()
            if self._runs[number][state].status == "discarded"
        }
        others = {
            (number, state): run
            for number, runs in self._runs.items()
            if number not in source.states and number not in withdrawn
            for state, run in enumerate(runs)
        }
        for number, state in _pair_off(rows, others, lambda run: run):
            if number in self._added:
                self._states[number] = state

    def _follow(self, trial: Trial, run: _Run, state: int) -> None:
        """Bring a trial in line with its row, which stood for that `state` of it and has changed."""
        was, latest = self._runs[trial.id][state], self._latest(trial.id)
        pairs = zip(was.numbers, run.numbers, strict=True)
        only_fuller = was.status == run.status and all(old in (None, new) for old, new in pairs)
        if run == self._runs[trial.id][latest]:
            self._states[trial.id] = latest
        elif only_fuller and state != latest:  # What a command has changed since still holds.
            self._states[trial.id] = state
        else:
            self._revise(trial)

    def _moved(self, gone: dict[int, _Run], new: dict[int, _Run], source: _Source) -> list[int]:
        """Take out of `gone` the trials whose design was corrected, as a result of their own shows."""
        counts = Counter(self._runs[number][state].numbers for number, state in source.states.items())
        distinct = {n: run for n, run in gone.items() if run.status == "done" and counts[run.numbers] == 1}
        moved = _pair_off(dict(new), distinct, lambda run: run.numbers)
        for number in moved:
            del gone[number]
        return [number for number in moved if self._runs[number][-1].status != "discarded"]

    def _removed(self, gone: list[int], source: _Source) -> list[int]:
        """The trials that leave with their rows. One that a command has corrected since stays."""
        untouched = [number for number in gone if source.states[number] == self._latest(number)]
        removed = [number for number in untouched if self._runs[number][-1].status != "discarded"]
        if 2 * len(removed) > len(source.states):
            numbers = " ".join(map(str, removed[:20])) + (" ..." if removed[20:] else "")
            raise InputError(
                f"the data lack {len(removed)} of the {len(source.states)} runs that their file held before. "
                f"If those still count, give the new file another name. If not, discard them first: "
                f"mfbo-ray discard DIR {numbers}"
            )
        return removed

    def _revise(self, trial: Trial) -> None:
        self._revised.append(trial)
        self._states[trial.id] = self._latest(trial.id) + 1

    def _latest(self, number: int) -> int:
        return len(self._runs[number]) - 1

    def _read(self, numbers: list[int]) -> Iterable[Trial]:
        return self._edited(self._campaign.trials.read(numbers)) if self._campaign else []

    def _edited(self, trials: Iterable[Trial]) -> Iterable[Trial]:
        """The trials under this session's problem."""
        if self._campaign and problem_schema(self._problem) != self._campaign.problem_schema:
            return (migrated(self._problem, trial) for trial in trials)
        return trials

    def _trial_of(self, row: Row) -> Trial:
        trial = Trial(id=0, x=row.x, fidelity=row.fidelity, cost=row.cost or 0.0, seconds=row.seconds)
        return with_row(self._problem, trial, row)

    def _run_of(self, trial: Trial) -> _Run:
        design = (str(trial.fidelity), *map(trial.x.get, self._inputs))
        return _Run(design, trial.status, tuple(map(trial.numbers.get, self._problem.quantities)))


def _pair_off(
    rows: dict[int, _Run], trials: dict[Any, _Run], key: Callable[[_Run], Hashable]
) -> dict[Any, int]:
    """Take rows and trials that agree in `key` out of both dicts, in pairs. Return each trial's row."""
    if not rows or not trials:
        return {}
    waiting: dict[Hashable, list[Any]] = defaultdict(list)
    for name, run in reversed(trials.items()):
        waiting[key(run)].append(name)
    pairs = {}
    for row, run in list(rows.items()):
        if names := waiting.get(key(run)):
            pairs[name := names.pop()] = row
            del rows[row], trials[name]
    return pairs


def _path_from(directory: Path, path: Path | None) -> str | None:
    """The path as seen from the campaign's folder, which stays the same when their project is moved."""
    if path is None:
        return None
    try:
        return Path(os.path.relpath(path, directory.resolve())).as_posix()
    except ValueError:  # It lies on another drive of Windows.
        return path.as_posix()
