"""The fingerprints with which each trial ran, which show whether it was made with the solver of today."""

import itertools
from array import array
from collections.abc import Mapping, Sequence

from mfbo_ray.problem.fidelities import family
from mfbo_ray.problem.result import Change
from mfbo_ray.problem.trial import ADDED
from mfbo_ray.storage.journal import Event
from mfbo_ray.storage.solver.digests import WRITTEN, differ, spelled, ways_of
from mfbo_ray.storage.trial_index import put

#: For one fidelity: by the kind of part (docs/records.md lists them), each part's digest.
Digests = dict[str, dict[str, str]]
#: The `Digests` of each fidelity, by its `family`.
Fingerprints = dict[str, Digests]

#: The kinds of part that are copied into a trial's folder as it starts.
COPIED = ("files", "templates")
#: The kinds of which a new or missing part is a change. Any other comes or goes only with one that shows.
_COMPLETE = (*COPIED, "settings")


def differing(old: Digests, new: Digests) -> set[str]:
    """The names of the parts that have changed."""
    names = set()
    for kind in old.keys() & new.keys():
        before, after = old[kind], new[kind]
        names |= {name for name in before.keys() & after.keys() if differ(before[name], after[name])}
        if kind in _COMPLETE:
            names |= before.keys() ^ after.keys()
    return names


def _completed(old: Digests, new: Digests) -> Digests:
    """Earlier digests, with what later ones add: parts that were unknown, and other hashes of the same."""
    completed = new | old
    for kind in old.keys() & new.keys():
        before = completed[kind] = dict(old[kind])
        for name, digest in new[kind].items():
            if name not in before:
                before |= {} if kind in _COMPLETE else {name: digest}
            elif before[name] != digest and not differ(before[name], digest):
                before[name] = spelled(ways_of(before[name]) | ways_of(digest))
    return completed


class FileHistory:
    """The fingerprints with which each trial of a campaign ran, as its journal tells them."""

    def __init__(self) -> None:
        self.latest: Fingerprints = {}
        #: Whether the user has ever accepted a change.
        self.any_accepted = False
        #: The names of the files that the solver writes itself.
        self.written: set[str] = set()
        #: The names of the parts whose change has stopped a session.
        self.edited_in_sessions: set[str] = set()
        #: For each trial that may have run with either version of some parts, their names.
        self.overlaps: dict[int, set[str]] = {}
        self._versions: list[Fingerprints] = []
        #: For each trial, the index of its version. One from before the first counts as the first's.
        self._started = array("i")
        #: For each trial that is done, the index in `_levels` of its fidelity's family, and else −1.
        self._results = array("i")
        #: For each trial, whether it was added as data.
        self._is_data = array("b")
        #: The ids of the data that the same solver made in another campaign. They count as results.
        self.imported: set[int] = set()
        self._levels: dict[str, int] = {}

    def record_files(
        self, files: Fingerprints, accepted: bool, imported: Sequence[int] | None = None
    ) -> None:
        """Take in a `files` line. `imported` has the start and the end of a range of ids."""
        self.imported.update(range(*imported) if imported else ())
        for level, digests in files.items():
            if level in self.latest and "uses" not in digests:  # An earlier release did not mark them.
                self.written |= digests.get("command", {}).keys() - self.latest[level].get("command", {})
        if marked := [digests["uses"] for digests in files.values() if "uses" in digests]:
            self.written = {name for uses in marked for name, digest in uses.items() if digest == WRITTEN}
        self.latest = files
        self._versions = [
            {level: _completed(old.get(level, {}), files.get(level, {})) for level in old | files}
            for old in self._versions
        ]
        self._versions.append(files)
        if accepted:
            self.any_accepted, self.overlaps = True, {}
            self._started = array("i", [len(self._versions) - 1]) * len(self._started)

    def record_overlap(self, names: Sequence[str], trials: Sequence[int]) -> None:
        """Take in that parts were edited in mid-session, and that `trials` may have read them."""
        self.edited_in_sessions.update(names)
        for number in trials:
            self.overlaps.setdefault(number, set()).update(names)

    def record_trial(self, entry: Event, new: bool) -> None:
        """Take in the line of a trial, which may be `new`."""
        number, status, level = entry["id"], entry["status"], -1
        if new or status == "running":
            put(self._started, number, len(self._versions) - 1 if self._versions else 0)
            self.overlaps.pop(number, None)
        if new:
            put(self._is_data, number, entry.get("origin", ADDED) == ADDED)
        if status == "done":
            level = self._levels.setdefault(family(entry["fidelity"]), len(self._levels))
        put(self._results, number, level)

    def is_uniform(self, now: Fingerprints | None = None) -> bool:
        """Whether there has only ever been one version, so that no trial needs to be looked at."""
        return not self.overlaps and all(version == (now or self.latest) for version in self._versions)

    def changes(self, now: Fingerprints | None = None, begun: Mapping[int, str] = {}) -> tuple[Change, ...]:
        """The parts that differ from those that results were made with: `now`, or else as last recorded.

        `begun` has the levels of further trials that count, by id.
        """
        now = now or self.latest
        if self.is_uniform(now):
            return ()
        earlier: dict[str, set[int]] = {}
        for number, names in self.overlaps.items():
            for name in names if self._results[number] >= 0 or number in begun else ():
                earlier.setdefault(name, set()).add(number)
        for (version, level), numbers in self._groups(begun).items():
            for name in differing(self._versions[version].get(level, {}), now.get(level, {})):
                earlier.setdefault(name, set()).update(numbers)
        files: dict[tuple[int, ...], list[str]] = {}
        for name in sorted(earlier):
            files.setdefault(tuple(sorted(earlier[name])), []).append(name)
        return tuple(Change(tuple(names), trials) for trials, names in files.items())

    def used(self) -> dict[str, list[Digests]]:
        """For each level that has results, the versions of its solver that made them, if any is known."""
        used: dict[str, list[Digests]] = {}
        for version, level in sorted(self._groups({})):
            used.setdefault(level, []).append(
                self._versions[version].get(level, {}) if self._versions else {}
            )
        return used

    def _groups(self, begun: Mapping[int, str]) -> dict[tuple[int, str], list[int]]:
        """The ids of the results and of the trials `begun`, by their version and level."""
        levels = list(self._levels)
        results = (
            (number, levels[index])
            for number, index in enumerate(self._results)
            if index >= 0 and (not self._is_data[number] or number in self.imported)
        )
        groups: dict[tuple[int, str], list[int]] = {}
        for number, level in itertools.chain(results, begun.items()):
            groups.setdefault((self._started[number], level), []).append(number)
        return groups
