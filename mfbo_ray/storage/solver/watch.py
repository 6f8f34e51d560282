"""Noticing that a solver is edited while its trials run, and which attempts the edit may have reached."""

import copy
import math
import time

from mfbo_ray.problem.errors import InputError
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.fingerprints import COPIED, Fingerprints, differing
from mfbo_ray.storage.solver.digests import stamp
from mfbo_ray.storage.solver.snapshot import Solver

_SAVING = 0.1  # Seconds that an editor gets to finish writing a file.
_COPYING = 2.0  # Seconds after its start in which an attempt may still copy its files.


class Watch:
    """A watch on the files of a `solver`. Once it has seen a change, that stays, even if it is undone."""

    def __init__(self, solver: Solver) -> None:
        self._solver = copy.copy(solver)
        self._original = _digests(solver)
        self._edited = math.inf
        self._looked = time.time()
        self.has_changed = False
        #: Whether a file has changed that running trials may yet read, and not one of which they have a copy.
        self.reaches_running = False

    def look(self) -> None:
        """Look at the files' times, and if any is new, at what they hold."""
        began = time.time()
        touched = [path for path, known in self._solver.stamps.items() if stamp(path) != known]
        if touched and not self.reaches_running:
            # The file server's clock may be off, but the edit came after the last look.
            times = [now[2] / 1e9 if (now := stamp(path)) else 0 for path in touched]
            edited = min(max(min(times), self._looked), began)
            kinds = self._changed_kinds()
            if kinds:
                time.sleep(_SAVING)
                kinds = self._changed_kinds()
            if kinds:
                self.has_changed, self._edited = True, min(self._edited, edited)
                self.reaches_running = not kinds <= {*COPIED}
        self._looked = began

    def spoils(self, outcome: Outcome) -> bool:
        """Whether an attempt may have read a changed file."""
        if not self.has_changed or outcome.started is None:
            return self.has_changed
        seconds = outcome.seconds or 0
        return outcome.started + (seconds if self.reaches_running else min(seconds, _COPYING)) > self._edited

    def _changed_kinds(self) -> set[str]:
        try:
            self._solver.refresh()
        except InputError:  # One of `files` is gone.
            return {"files"}
        kinds, now = set(), _digests(self._solver)
        for level, old in self._original.items():
            new = now.get(level, {})
            for kind, digests in old.items():
                if digests.keys() - new.get(kind, {}).keys() or differing({kind: digests}, new):
                    kinds.add(kind)
        return kinds


def _digests(solver: Solver) -> Fingerprints:
    return solver.fingerprints | {"": {"uses": solver.watched_only}}
