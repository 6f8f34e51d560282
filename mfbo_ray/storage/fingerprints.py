"""Fingerprints of the solver's own files, which show whether results were made with the files of today."""

import hashlib
import os
import sys
import time
from array import array
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import family
from mfbo_ray.problem.result import Change
from mfbo_ray.problem.trial import ADDED
from mfbo_ray.simulators.base import Simulator
from mfbo_ray.storage.journal import JOURNAL, Event
from mfbo_ray.storage.trial_index import put

#: For one fidelity: by the key that names a file (`command`, `templates` or `files`), each file's SHA-256.
Digests = dict[str, dict[str, str]]
#: The `Digests` of each fidelity, by its `family`.
Fingerprints = dict[str, Digests]

_CLUTTER = ("__pycache__", ".git", ".DS_Store", "*.swp", "*~")
_RECORDS = ("journal.*", "mlflow.db*", "report.html", "trials", "artifacts", ".*")
_SETTLED = 2.0  # Seconds after a write, within which another may leave a file's times as they are.


def fingerprints(problem: Problem, directory: Path) -> Fingerprints:
    """The fingerprints of the files that the simulator names, for the campaign in `directory`.

    The program or file that defines the campaign is left out, as its budget and settings may be edited.
    So are the campaign's records, and programs that lie outside the user's folder.
    """
    simulator, directory = problem.evaluate, directory.resolve()
    if not isinstance(simulator, Simulator) or not all(home.is_dir() for home in simulator.folders()):
        return {}
    source = problem.loaded_from or ""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    definitions = {Path(name).resolve() for name in (script, source, source.rpartition(":")[0]) if name}
    shared = any(home.is_relative_to(directory) for home in simulator.folders())

    def counts(path: Path) -> bool:
        real = Path(os.path.realpath(path))
        if real.is_relative_to(directory) and real != directory:
            top = Path(real.relative_to(directory).parts[0])
            if not shared or any(map(top.match, _RECORDS)):
                return False
        elsewhere = not any(map(real.is_relative_to, simulator.folders()))
        return real not in definitions and not (elsewhere and os.access(real, os.X_OK))

    found: Fingerprints = {}
    for level, fidelity in {family(f.name): f.name for f in problem.fidelities}.items():
        found[level] = {
            key: {
                str(name / file.relative_to(path)): _digest(file)
                for name, path in paths.items()
                for file in _files(path)
                if counts(file)
            }
            for key, paths in simulator.named_files(problem, fidelity).items()
        }
    return found


def _files(path: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The file, or those under the folder, less campaigns and what editors and interpreters leave."""
    if path.is_file():
        yield path
    elif path.is_dir() and path.resolve() not in above and not (above and (path / JOURNAL).exists()):
        for entry in sorted(path.glob("*")):
            if not any(map(entry.match, _CLUTTER)):
                yield from _files(entry, above | {path.resolve()})


def _digest(file: Path) -> str:
    """The SHA-256 of a file. A large one is read once, however many fidelities name it."""
    try:
        stat = file.stat()
        fresh = time.time() - stat.st_ctime < _SETTLED
        return (_read_digest.__wrapped__ if fresh else _read_digest)(file, stat.st_size, stat.st_ctime_ns)
    except OSError:
        return "unreadable"


@lru_cache(maxsize=2**16)
def _read_digest(file: Path, *version: int) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _differing(old: Digests, new: Digests) -> set[str]:
    names = set()
    for key in old.keys() & new.keys():
        before, after = old[key], new[key]
        # A file that appears under a command's argument is one that the solver writes.
        compared = before.keys() & after.keys() if key == "command" else before.keys() | after.keys()
        names |= {name for name in compared if before.get(name) != after.get(name)}
    return names


class FileHistory:
    """The fingerprints with which each trial of a campaign ran, as its journal tells them."""

    def __init__(self) -> None:
        self.latest: Fingerprints = {}
        #: Whether the user has ever accepted a change.
        self.any_accepted = False
        self._versions: list[Fingerprints] = []
        #: For each trial, the index of its version. One from before the first counts as the first's.
        self._started = array("i")
        #: For each trial that ran and is done, the index in `_levels` of its fidelity's family, and else −1.
        self._results = array("i")
        self._levels: dict[str, int] = {}

    def record_files(self, files: Fingerprints, accepted: bool) -> None:
        self.latest = files
        self._versions.append(files)
        if accepted:
            self.any_accepted = True
            self._started = array("i", [len(self._versions) - 1]) * len(self._started)

    def record_trial(self, entry: Event, new: bool) -> None:
        """Take in the line of a trial, which may be `new`."""
        number, status, level = entry["id"], entry["status"], -1
        if new or status == "running":
            put(self._started, number, len(self._versions) - 1 if self._versions else 0)
        if status == "done" and entry.get("origin", ADDED) != ADDED:
            level = self._levels.setdefault(family(entry["fidelity"]), len(self._levels))
        put(self._results, number, level)

    def changes(self, now: Fingerprints | None = None) -> tuple[Change, ...]:
        """The files that differ from those that results were made with: `now`, or else as last recorded."""
        now = now or self.latest
        groups: dict[tuple[int, str], list[int]] = {}
        levels = list(self._levels)
        for number, index in enumerate(self._results) if any(v != now for v in self._versions) else ():
            if index >= 0:
                groups.setdefault((self._started[number], levels[index]), []).append(number)
        earlier: dict[str, list[int]] = {}
        for (version, level), numbers in groups.items():
            for name in _differing(self._versions[version].get(level, {}), now.get(level, {})):
                earlier.setdefault(name, []).extend(numbers)
        files: dict[tuple[int, ...], list[str]] = {}
        for name in sorted(earlier):
            files.setdefault(tuple(sorted(earlier[name])), []).append(name)
        return tuple(Change(tuple(names), trials) for trials, names in files.items())
