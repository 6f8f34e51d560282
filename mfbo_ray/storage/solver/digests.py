"""The digest of one part of a solver, as the journal spells it.

A part may be hashed in several ways, as in "bytes:3f… code:9a…". It is unchanged if any way agrees, so a
Python file with a new comment is, and so is one whose code another version of Python cannot parse.
"""

import functools
import hashlib
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
#: Stands for the digest of a file that the solver writes itself. No other digest differs from it.
WRITTEN = "written:"
#: A file's size, inode and time of change, or None if it is missing.
Stamp = tuple[int, int, int] | None

_SETTLED = 2.0  # Seconds after a write, within which another may leave a file's times as they are.
_SECRET = re.compile(r"(^|_)(password|passwd|pwd|token|secret|api_?key|credentials?|licen[cs]e)(_|$)", re.I)


def hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def spelled(ways: dict[str, str]) -> str:
    """The digest that has these hashes. A file's plain SHA-256 stands alone."""
    if list(ways) == ["bytes"]:
        return ways["bytes"]
    return " ".join(f"{way}:{value}" for way, value in ways.items())


def ways_of(digest: str) -> dict[str, str]:
    pairs = (word.rpartition(":") for word in digest.split())
    return {way or "bytes": value for way, _, value in pairs}


def differ(old: str, new: str) -> bool:
    """Whether two digests show a change. Those with no way in common show none."""
    if old == new:
        return False
    before, after = ways_of(old), ways_of(new)
    shared = before.keys() & after.keys()
    return bool(shared) and all(before[way] != after[way] for way in shared)


def is_credential(name: str) -> bool:
    """Whether the name is that of a password or a licence, which lets a solver run but decides no result."""
    return bool(_SECRET.search(name))


def stamp(path: Path) -> Stamp:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_size, stat.st_ino, stat.st_ctime_ns


def once_for_each_version(read: Callable[[Path], T]) -> Callable[[Path], T]:
    """Keep what a function makes of a file until the file changes, however many fidelities name it."""

    @functools.lru_cache(maxsize=2**16)
    def kept(file: Path, version: Stamp) -> T:
        return read(file)

    @functools.wraps(read)
    def reader(file: Path) -> T:
        version = stamp(file)
        is_settled = version and time.time() - version[2] / 1e9 > _SETTLED
        return kept(file, version) if is_settled else read(file)

    return reader


@once_for_each_version
def bytes_digest(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return "unreadable"
