"""Calls to `BatchJobs` that do not wait, as a scheduler may take minutes to answer."""

import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from mfbo_ray.runtime.batch.jobs import BatchJobs, JobEvents

_TICK = 0.5  # Seconds between looks at the jobs' folders.


class BackgroundJobs:
    """A thread that makes the calls to `BatchJobs` in their order, and between them keeps it up to date."""

    def __init__(self, jobs: BatchJobs) -> None:
        self._jobs = jobs
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._events: queue.SimpleQueue[JobEvents] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="batch jobs", daemon=True)
        self._thread.start()

    def call(self, method: Callable[..., None], *args: Any) -> None:
        self._calls.put(partial(method, self._jobs, *args))

    def events(self) -> list[JobEvents]:
        return [self._events.get() for _ in range(self._events.qsize())]

    def close(self) -> None:
        """Wait for the calls so far. The jobs go on."""
        self._calls.put(None)
        self._thread.join()

    def _run(self) -> None:
        try:
            while self._make_calls():
                self._events.put(self._jobs.update())
            self._jobs.cancel_withdrawn()
        except Exception as error:  # Else the trials would wait for ever.
            self._events.put(JobEvents(fatal=f"the batch jobs cannot be followed: {error!r}. They go on."))

    def _make_calls(self) -> bool:
        """Make the calls that come within a tick. False once it is closed."""
        try:
            while action := self._calls.get(timeout=_TICK):
                action()
                if self._calls.empty():
                    return True
        except queue.Empty:
            return True
        return False
