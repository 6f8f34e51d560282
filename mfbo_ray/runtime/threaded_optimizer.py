"""Proposing in a thread of its own, so that a slow acquisition holds up neither results nor a stop."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from mfbo_ray.problem.trial import Trial
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer

# Seconds between looks for new trials to hand over, and between calls to the caller while there are none.
_TICK, _QUIET = 0.05, 0.25
_STALE = 3.0  # Seconds after which a batch ends early, if results have come in since it began.


class ThreadedOptimizer(ResumableOptimizer):
    """An optimizer that proposes in another thread.

    Trials that end meanwhile are returned at once, and recorded afterwards.
    """

    _held: list[Trial] | None = None

    def ask_interruptibly(self, count: int, while_proposing: Callable[[list[Trial]], bool]) -> list[Trial]:
        held: list[Trial] = []
        ready: list[Trial] = []
        lock, over, job, began = threading.Lock(), threading.Event(), Future[None](), time.monotonic()

        def propose() -> None:
            try:
                with one_thread():
                    for trial in self.propose(count):
                        with lock:
                            if over.is_set():
                                break
                            ready.append(self.record(trial))
                        if held and time.monotonic() > began + _STALE:
                            break
                job.set_result(None)
            except BaseException as error:  # It is raised again in the caller's thread.
                job.set_exception(error)

        self._held = held
        threading.Thread(target=propose, name="propose", daemon=True).start()
        called = began
        try:
            while not wait([job], _TICK).done:
                with lock:
                    so_far, ready[:] = list(ready), []
                if so_far or time.monotonic() > called + _QUIET:
                    if not while_proposing(so_far):
                        break
                    called = time.monotonic()
            else:
                job.result()
        finally:
            with lock:
                over.set()
                self._held = None
                for trial in held:
                    self.record(trial)
        return ready

    def record(self, trial: Trial) -> Trial:
        if self._held is None or trial.status == "running":
            return super().record(trial)
        self._held.append(trial)
        return trial
