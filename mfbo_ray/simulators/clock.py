"""The clock for time limits and durations. It stands still while this process is suspended.

A thread wakes ten times a second. If it wakes far too late, the process was stopped, frozen or asleep, and
that gap is left out. The watchdog imports this module too, so it needs only the standard library.
"""

import os
import sys
import threading
import time

_BEAT = 0.1
_LATE = 0.25  # So much of a gap between two beats may be a mere delay.


def _wakings() -> int:
    """How often this thread has gone to sleep and woken."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)).ru_nvcsw


class _Heart:
    def __init__(self) -> None:
        self.process = os.getpid()
        #: The monotonic time of the last beat, and the seconds that were left out until then.
        self.last = time.monotonic(), 0.0
        threading.Thread(target=self._beat, name="clock", daemon=True).start()

    def _beat(self) -> None:
        wakings = 0
        while True:
            time.sleep(_BEAT)
            before, left_out = self.last
            beat, earlier_wakings, wakings = time.monotonic(), wakings, _wakings()
            # Compiled code that holds the interpreter's lock delays the beat too. But then this thread wakes
            # once in each switch interval to ask for the lock, or on a busy machine a little less often.
            awake = 2 * (wakings - earlier_wakings) * sys.getswitchinterval()
            self.last = beat, left_out + max(beat - before - _LATE - awake, 0)


_heart: _Heart | None = None
_starting = threading.RLock()


def now() -> float:
    """Seconds since some moment. Only differences within one process have a meaning."""
    global _heart
    if _heart is None or _heart.process != os.getpid():
        with _starting:
            if _heart is None or _heart.process != os.getpid():
                _heart = _Heart()
    while True:
        beat, left_out = _heart.last
        moment = time.monotonic()
        if moment - beat <= _LATE:
            return moment - left_out
        time.sleep(0.001)  # The next beat tells what the gap was.


class Stopwatch:
    """The seconds for which something has run since this was made."""

    def __init__(self) -> None:
        self._began = now()

    @property
    def seconds(self) -> float:
        return now() - self._began

    def set(self, seconds: float) -> None:
        """Go on from this reading, which a better witness has taken."""
        self._began = now() - seconds
