"""Where the running trials are. A session keeps that in a small file, as the journal learns it only later."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

_FILE = ".running.json"


@dataclass(frozen=True)
class Location:
    """The `node` on which an attempt runs, and when it `started` there, by the journal's clock.

    `folder` is the trial's folder on that node's own disk, if the node cannot see the campaign's.
    """

    node: str
    started: float
    folder: str | None = None


class LocationFile:
    """The file that gives the location of each attempt that has started, by its trial's id."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / _FILE
        self._written: Mapping[int, Location] | None = None

    def write(self, locations: Mapping[int, Location]) -> None:
        """Replace the file if the locations have changed, or remove it if there are none."""
        if locations == self._written:
            return
        with contextlib.suppress(OSError):  # It is only for display, so no campaign stops for it.
            if locations:
                staged = self._path.with_suffix(".new")
                staged.write_text(
                    json.dumps({number: asdict(location) for number, location in locations.items()})
                )
                staged.replace(self._path)
            else:
                self._path.unlink(missing_ok=True)
            self._written = locations

    def read(self) -> dict[int, Location]:
        """The locations as last written. Those of a killed session stay until the next one starts."""
        try:
            return {
                int(n): Location(**location) for n, location in json.loads(self._path.read_bytes()).items()
            }
        except (OSError, ValueError, TypeError):  # There is none, or a crash has left a part of it.
            return {}
