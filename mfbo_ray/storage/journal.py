"""The journal: append-only JSON lines, each with a checksum, synced before anything acts on them."""

import contextlib
import copy
import json
import logging
import os
import re
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any

from pydantic_core import from_json

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.storage.locks import check_leases, hold

logger = logging.getLogger(__name__)

FORMAT = 2
#: The features that this release can read, of those that a line may list in `requires`.
FEATURES: frozenset[str] = frozenset(
    {"candidates", "derived", "joint", "match", "params", "ratings", "steering"}
)
JOURNAL = "journal.jsonl"

Event = dict[str, Any]

_END, _END_SIZE = b',"crc":"%08x"}\n', 19
_LINE_WITH_CRC = re.compile(rb'(\{.*),"crc":"([0-9a-f]{8})"\}')
_FORMAT = re.compile(rb'"format":\s*(\d+)')
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)
_SESSION = re.compile(rb'\s*\{\s*"event":\s*"session"')


def event(kind: str, **fields: Any) -> Event:
    return {"event": kind, "time": time.time(), **fields}


def _encode_line(entry: Event) -> bytes:
    body = _ENCODER.encode(entry).encode()[:-1]
    return body + _END % zlib.crc32(body)


def _decode_line(line: bytes) -> Event | None:
    body = line[:-_END_SIZE]
    if not line.endswith(_END % zlib.crc32(body)):  # Broken, or else saved by an editor.
        match = _LINE_WITH_CRC.fullmatch(line.removeprefix(b"\xef\xbb\xbf").strip())
        if not match or zlib.crc32(body := match[1]) != int(match[2], 16):
            return None
    try:
        return from_json(body + b"}")  # Three times as fast as json, and lines share their short strings.
    except ValueError:  # Only json reads the lone surrogates that an undecodable file name leaves.
        return json.loads(body + b"}")


def _is_cut_short(line: bytes) -> bool:
    """Whether a broken line lacks its end, or has the zeros that a crash leaves for blocks not yet stored."""
    return b"\0" in line or not (line.endswith(b"\n") or _LINE_WITH_CRC.fullmatch(line.strip()))


class JournalReader:
    """A reader of the journal that gives each event once, also while the journal grows.

    A last line that was never written in full is passed over, as nothing has acted on it.
    Any other broken line is damage: it is refused, unless we only `salvage` what is intact.
    A session of a later format, and a line that requires an unknown feature, are always refused.
    """

    def __init__(self, directory: Path, *, salvage: bool = False) -> None:
        self.path = directory / JOURNAL
        #: The bytes up to the end of the last intact line.
        self.offset = 0
        #: Where the line of the latest event begins.
        self.start = 0
        self._last = b""
        self._lines = 0
        self._salvage = salvage

    def read(self) -> Iterator[Event]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            while line := file.readline():
                if not self.offset or _SESSION.match(line):
                    self._check_format(line)  # Before the checksum, which a later format may change.
                entry = _decode_line(line)
                if entry and "requires" in entry and (lacking := sorted(set(entry["requires"]) - FEATURES)):
                    raise CampaignError(
                        f"line {self._lines + 1} of {self.path} requires {', '.join(lacking)}, which this "
                        f"release cannot read. Upgrade mfbo-ray."
                    )
                if entry is None and line.strip():
                    last = not line.endswith(b"\n") or not file.read(4096).strip(b"\0 \r\n")
                    if last and _is_cut_short(line):
                        return
                    self._damaged(last)
                    file.seek(self.offset + len(line))
                self.start, self.offset, self._last = self.offset, self.offset + len(line), line
                self._lines += line.endswith(b"\n")
                if entry is not None:
                    yield entry

    def reread(self, offsets: Iterable[int]) -> Iterator[tuple[int, Event]]:
        """The events whose lines began at these offsets, each with its offset."""
        try:
            with self.path.open("rb") as file:
                for offset in offsets:
                    file.seek(offset)
                    if (entry := _decode_line(file.readline())) is None:
                        raise CampaignError(f"{self.path} was replaced or damaged while in use. Try again.")
                    yield offset, entry
        except OSError as error:
            raise CampaignError(f"cannot read {self.path}: {error.strerror}.") from None

    def is_current(self) -> bool:
        """Whether the journal still holds the line that was read last, so that reading can go on from it."""
        with contextlib.suppress(OSError), self.path.open("rb") as file:
            file.seek(self.start)
            return file.read(len(self._last)) == self._last
        return False

    def _check_format(self, line: bytes) -> None:
        if (found := _FORMAT.search(line)) and int(found[1]) > FORMAT:
            raise CampaignError(
                f"{self.path} has format {int(found[1])}, and this release reads up to {FORMAT}. "
                f"Upgrade mfbo-ray."
            )

    def _damaged(self, last: bool) -> None:
        where = f"line {self._lines + 1} of {self.path} is damaged"
        if not self._salvage or not self.offset:
            rescue = f", or start a new campaign from its intact results with --data {self.path.parent}"
            if last:
                rescue = ", or delete that line, which is the last, to go on without what it recorded"
            raise CampaignError(
                f"{where}: it does not match its checksum. Nothing was changed. Restore the file from a "
                f"backup{rescue if self.offset else ''}."
            )
        logger.warning("%s, and is left out.", where.capitalize())


class JournalWriter:
    """The journal's one writer. It first checks the journal, from where the reader `after` has got to."""

    def __init__(self, directory: Path, after: JournalReader | None = None) -> None:
        self.path = directory / JOURNAL
        self._directory = directory.resolve()
        with contextlib.ExitStack() as undo, self._explained():
            # A killed campaign's coordinator lingers until Ray notices that its owner is gone.
            undo.enter_context(hold(directory, "journal", timeout=60))
            self._file = undo.enter_context(self.path.open("ab", buffering=0))
            reader = copy.copy(after) if after and after.is_current() else JournalReader(directory)
            for _ in reader.read():
                pass
            self._size = reader.offset
            check_leases(directory)
            self._drop_torn_end()
            with contextlib.suppress(OSError):  # Not every file system syncs folders, and Windows opens none.
                undo.callback(os.close, folder := os.open(directory, os.O_RDONLY))
                os.fsync(folder)
            self._close = undo.pop_all()

    def append(self, events: Iterable[Event]) -> None:
        """Append the events. All of them are on disk when this returns, or else none is."""
        if data := b"".join(map(_encode_line, events)):
            check_leases(self._directory)
            self._write(data)

    def _write(self, data: bytes) -> None:
        with self._explained():
            try:
                rest = memoryview(data)
                while rest:
                    rest = rest[self._file.write(rest) :]
                os.fsync(self._file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    self._file.truncate(self._size)
                raise
        self._size += len(data)

    def _drop_torn_end(self) -> None:
        with self.path.open("rb") as file:
            file.seek(max(self._size - 1, 0))
            last, torn = file.read(1 if self._size else 0), file.read()
        if torn:
            with self.path.with_suffix(".torn").open("ab") as kept:
                kept.write(torn + b"\n")
            self._file.truncate(self._size)
        if last not in (b"", b"\n"):
            self._write(b"\n")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CampaignError(
                f"cannot write {self.path}: {error.strerror or error}. What it holds is intact. "
                f"Free some space or mend the disk, then resume."
            ) from None

    def __enter__(self) -> "JournalWriter":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._close.close()
