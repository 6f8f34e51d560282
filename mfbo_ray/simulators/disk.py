"""Signs that a full disk, a quota or a limit on file sizes has cut what a solver wrote.

Many solvers do not check their writes, and end with exit code 0 all the same.
"""

import errno
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.simulators.base import Stopped
from mfbo_ray.simulators.process import Exit, Process

_FULL = (errno.ENOSPC, errno.EDQUOT)
_PROBE = os.urandom(2**16)  # Zeros would take no room on a file system that compresses.
_BLOCK = 4096
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0  # Seconds between probes.


class DiskFull(OSError, CampaignError):
    """The disk or the quota of a trial's folder is full, so no trial can give a result."""


def check_room(folder: Path) -> None:
    """Raise `DiskFull` if nothing more can be written beside a trial's folder. Only writing shows a quota."""
    try:
        with tempfile.TemporaryFile(dir=folder.parent, prefix=".probe") as probe:
            probe.write(_PROBE)
    except OSError as error:
        if error.errno in _FULL:
            raise DiskFull(error.errno, error.strerror, str(folder)) from None


def wait_with_room(process: Process, folder: Path) -> Exit:
    """Wait for the program, but only while it has room to write."""
    pause = _FIRST_PAUSE
    while process.running(after=pause):
        check_room(folder)
        pause = min(1.1 * pause, _LONGEST_PAUSE)
    check_room(folder)
    return process.wait()


def complaint(text: str) -> str | None:
    """The system's words for a full disk, if the text has them."""
    return next((words for words in map(os.strerror, _FULL) if words in text), None)


def check_whole(files: Iterable[Path], errors: str) -> None:
    """Raise `Stopped` if the disk was full for a while, though it has room again.

    That shows in the program's `errors`, or in a text that breaks off in mid-line just where a block ends.
    """
    if words := complaint(errors):
        raise Stopped(f"the program could not write all of its output: {words}")
    for path in filter(Path.is_file, files):
        size = path.stat().st_size
        if size and size % _BLOCK == 0 and _ends_in_mid_line(path):
            raise Stopped(f"{path.name} breaks off after {size:,} bytes, as it does when the disk is full")


def _ends_in_mid_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return not file.read().rstrip(b"\0").endswith((b"\n", b"\r", b"}"))
