"""Requests to stop a campaign: signals, and a file that any machine that sees its folder can write."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_FILE, _NOW = ".stop", b"!"
_SAME_REQUEST = 0.1  # Seconds. A terminal and a wrapper such as make may both pass on one Ctrl-C.


def request_stop(directory: Path, count: int = 1) -> int:
    """Ask the campaign to stop, and return the number of requests so far.

    The first lets running trials finish, and the second ends them at once. Two in one call cancel batch jobs.
    """
    with (directory / _FILE).open("ab") as file:
        file.write((_NOW if count > 1 else b".") * count)
        return file.tell()


class StopRequests:
    """A count of the requests to stop a campaign, from signals, the callback and the file in its folder."""

    def __init__(self, directory: Path) -> None:
        self._file = directory / _FILE
        self._signals = 0
        self._last = -_SAME_REQUEST

    @property
    def count(self) -> int:
        try:
            return self._signals + self._file.stat().st_size
        except OSError:
            return self._signals

    @property
    def now(self) -> bool:
        """Whether `stop --now` was given. Signals never count for it, as a scheduler may send several."""
        try:
            return _NOW in self._file.read_bytes()
        except OSError:
            return False

    def ask_once(self) -> None:
        """Stop when the running trials finish. However often this is called, it never hurries them."""
        self._signals += not self.count

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Count Ctrl-C and SIGTERM too, and afterwards give them back to their handlers."""
        self._file.unlink(missing_ok=True)
        with contextlib.ExitStack() as undo:
            undo.callback(self._file.unlink, missing_ok=True)
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    previous = signal.signal(number, self._on_signal)
                    undo.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
            yield

    def _on_signal(self, *_: object) -> None:
        if time.monotonic() > self._last + _SAME_REQUEST:
            self._signals += 1
            self._last = time.monotonic()
