"""Making sure that the files from which an answer is read were written by this attempt."""

import os
from collections.abc import Iterable
from pathlib import Path

from mfbo_ray.simulators.output_parsing import tail
from mfbo_ray.simulators.process import STDERR, STDOUT

LOGS = (STDOUT, STDERR)
_BACKDATED = 10 * 10**9  # Nanoseconds. Some file systems keep times only to the second.
_LONGEST_REPORT = 2**16


def is_own_file(folder: Path, name: str) -> bool:
    """Whether the folder has such a file, and not only a link to one elsewhere."""
    return (folder / name).is_file() and (folder / name).resolve().is_relative_to(folder.resolve())


class AnswerFiles:
    """The logs and the files of these `names`, as they are before the program starts."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        self._folder = folder
        self._log_sizes = {name: self._size(name) for name in LOGS}
        self._times = {}
        for name in {*names, *LOGS}:
            if is_own_file(folder, name):
                path = folder / name
                status = path.stat()
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns - _BACKDATED))
                self._times[name] = path.stat().st_mtime_ns

    def unwritten(self) -> list[str]:
        """The names of those that were there before, and that the program has left as they were."""
        left = {name: time for name, time in self._times.items() if (self._folder / name).is_file()}
        return [name for name, time in left.items() if (self._folder / name).stat().st_mtime_ns == time]

    def printed(self, log: str) -> str:
        """The end of what the program has added to a log."""
        added = self._size(log) - self._log_sizes[log]
        return tail(self._folder / log, min(added, _LONGEST_REPORT)) if added > 0 else ""

    def _size(self, name: str) -> int:
        return (self._folder / name).stat().st_size if (self._folder / name).is_file() else 0
