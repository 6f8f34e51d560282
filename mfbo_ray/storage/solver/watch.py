"""Noticing that a solver is edited while its trials run, and which attempts the edit may have reached."""

import copy
import hashlib
import math
import time
from collections.abc import Iterable
from pathlib import Path

from mfbo_ray.problem.errors import InputError
from mfbo_ray.storage.journal import Event, event
from mfbo_ray.storage.solver.digests import Stamp, stamp, ways_of
from mfbo_ray.storage.solver.history import COPIED, FileHistory, Fingerprints, differing
from mfbo_ray.storage.solver.included import is_script
from mfbo_ray.storage.solver.snapshot import Solver

_SAVING = 0.1  # Seconds that an editor gets to finish writing a file.
_COPYING = 2.0  # Seconds after its start in which an attempt may still copy its files.


class Watch:
    """A watch on the files of a `solver`, for the campaign with this `history`.

    Once it has seen a change, that stays, even if it is undone.
    """

    def __init__(self, solver: Solver, history: FileHistory) -> None:
        self._solver = copy.copy(solver)
        self._solver.note_written(history.written)
        self._original, self._stamps = _digests(solver), solver.stamps
        self._edited_before = set(history.edited_in_sessions)
        self._looked, self._edited = solver.taken, math.inf
        #: The names of the parts that have changed, and each of them after its level and kind.
        self.changed: set[str] = set()
        self._changes: set[tuple[str, str, str]] = set()
        #: The levels of which a trial has ended. The caller adds them.
        self.proven: set[str] = set()
        self._events: list[Event] = []

    def look(self) -> None:
        """Look at the files' times, and if any is new, at what they hold."""
        began = time.time()
        touched = [path for path, known in self._solver.stamps.items() if stamp(path) != known]
        if touched and self._differences():
            time.sleep(_SAVING)
            found = self._differences()
            if own := {name for *_, name in found if self._is_output(name)}:
                self._solver.note_written(own)
                self._events.append(event("written", names=sorted(own)))
            if found := {change for change in found - self._changes if change[2] not in own}:
                self._changes |= found
                self.changed = {name for *_, name in self._changes}
                self._events.append(event("overlap", names=sorted(self.changed), trials=[]))
                # The file server's clock may be off, but the edit came after the last look.
                times = [now[2] / 1e9 if (now := stamp(path)) else 0 for path in touched]
                self._edited = min(self._edited, max(min(times), self._looked), began)
        self._looked = began

    def reaches(self, level: str, started: float | None, seconds: float = math.inf) -> bool:
        """Whether an attempt may have read a changed file. An empty `level` stands for any."""
        kinds = {kind for each, kind, _ in self._changes if each == level or not (each and level)}
        if not kinds or started is None:
            return bool(kinds)
        return started + (min(seconds, _COPYING) if kinds <= {*COPIED} else seconds) > self._edited

    def note_overlap(self, trials: Iterable[int]) -> None:
        """Have the journal say that these trials may have run with either version."""
        if numbers := sorted(trials):
            self._events.append(event("overlap", names=sorted(self.changed), trials=numbers))

    def events(self) -> list[Event]:
        """The lines that the journal has yet to get, before those of any trial."""
        events, self._events = self._events, []
        return events

    def _differences(self) -> set[tuple[str, str, str]]:
        """The level, kind and name of each part that differs from the session's own, or is gone."""
        try:
            self._solver.refresh()
        except InputError:  # One of `files` matches nothing.
            return {("", "files", "files")}
        found, now = set(), _digests(self._solver)
        for level, old in self._original.items():
            new = now.get(level, {})
            for kind, digests in old.items():
                names = (digests.keys() - new.get(kind, {}).keys()) | differing({kind: digests}, new)
                names -= set() if kind in COPIED else self._solver.written
                found |= {(level, kind, name) for name in names}
        return found

    def _is_output(self, name: str) -> bool:
        """Whether it is the solver that has changed a file, which it then does in its first trials.

        That is so of a data file that has only grown, or that has stopped an earlier session too.
        """
        file = self._solver.read_in_place.get(name)
        if file is None or is_script(file) or name in self.changed:
            return False
        recorded = {
            level: digests[name]
            for level, kinds in self._original.items()
            for digests in kinds.values()
            if name in digests
        }
        if not recorded or self.proven & recorded.keys():
            return False
        return name in self._edited_before or _has_grown(file, self._stamps.get(file), min(recorded.values()))


def _digests(solver: Solver) -> Fingerprints:
    return solver.fingerprints | {"": {"uses": solver.watched_only}}


def _has_grown(file: Path, before: Stamp, digest: str) -> bool:
    """Whether a file still begins with all that it held."""
    try:
        with file.open("rb") as stream:
            start = stream.read(before[0] if before else 0)
    except OSError:
        return False
    return hashlib.sha256(start).hexdigest() == ways_of(digest).get("bytes")
