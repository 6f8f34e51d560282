"""Steering requests to a running campaign: files in its folder, which any machine that sees it can write.

A request counts once its id is in the journal. Its file belongs to the process that waits for that.
"""

import contextlib
import json
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

_FOLDER = ".requests"


@dataclass(frozen=True)
class Request:
    """A steering command with its arguments, as JSON values. Ids sort in the order of their making."""

    command: str
    arguments: dict[str, Any]
    id: str = field(default_factory=lambda: f"{time.time_ns():020d}-{uuid.uuid4().hex[:12]}")


def post(directory: Path, request: Request) -> None:
    """Leave the request for the coordinator, unless it is there already."""
    if not (path := _path(directory, request.id, "json")).exists():
        _write(path, json.dumps(asdict(request)))


def refusal(directory: Path, request: Request) -> str | None:
    """Why the coordinator has refused the request, if it has."""
    with contextlib.suppress(FileNotFoundError):
        return _path(directory, request.id, "refused").read_text()
    return None


def withdraw(directory: Path, request: Request) -> None:
    for kind in ("json", "refused"):
        with contextlib.suppress(OSError):
            _path(directory, request.id, kind).unlink()


def clear(directory: Path) -> None:
    """Drop all requests, so that one whose sender has died does not take effect days later."""
    shutil.rmtree(directory / _FOLDER, ignore_errors=True)


class Inbox:
    """The coordinator's side, which gives each request once. `settled` are the ids in the journal."""

    def __init__(self, directory: Path, settled: Iterable[str]) -> None:
        self._directory = directory
        self._settled = set(settled)

    def take(self) -> Iterator[Request]:
        try:
            names = sorted(path.name for path in (self._directory / _FOLDER).iterdir())
        except OSError:
            return
        for name in (name.removesuffix(".json") for name in names if name.endswith(".json")):
            if name in self._settled or f"{name}.refused" in names:
                continue
            try:
                request = Request(**json.loads(_path(self._directory, name, "json").read_text()))
            except (OSError, ValueError, TypeError):  # It was withdrawn, or is no request.
                continue
            self._settled.add(name)
            yield request

    def refuse(self, request: Request, reason: str) -> None:
        with contextlib.suppress(OSError):
            _write(_path(self._directory, request.id, "refused"), reason)


def _path(directory: Path, name: str, kind: str) -> Path:
    return directory / _FOLDER / f"{name}.{kind}"


def _write(path: Path, text: str) -> None:
    """Write a file so that no reader sees a part of it."""
    with contextlib.suppress(FileNotFoundError):  # The folder was cleared meanwhile. The sender tries again.
        path.parent.mkdir(exist_ok=True)
        (draft := path.with_suffix(f"{path.suffix}.draft")).write_text(text)
        draft.replace(path)
