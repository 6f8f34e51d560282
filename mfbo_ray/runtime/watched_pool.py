"""A pool that lets no result of an edited solver through."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.pool import Lost, Pool, PoolEvents
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.solver.watch import Watch

_REASON = "the solver has changed"
_PAUSE, _SHARE = 1.0, 0.01  # The least seconds between idle looks, and the most of the time that they take.


class WatchedPool:
    """A `Pool` that looks at the solver's files before it starts a trial or reports one, and now and then.

    After a change it starts none, and reports those that the change may have reached as lost.
    """

    def __init__(self, pool: Pool, watch: Watch) -> None:
        self._pool = pool
        self._watch = watch
        self._due = 0.0

    def halt(self) -> str | None:
        """The stop reason, once there has been a change."""
        return "changed" if self._watch.has_changed else None

    def now(self) -> float:
        return self._pool.now()

    def take_over(self, trials: Sequence[int]) -> set[int]:
        return self._pool.take_over(trials)

    def exchange(self, start: Sequence[Trial], timeout: float) -> PoolEvents:
        if start:
            self._look()
        withheld = [Lost(trial.id, _REASON) for trial in start if self._watch.has_changed]
        events = self._pool.exchange([], 0) if withheld else self._pool.exchange(start, timeout)
        if events.reports or self.now() >= self._due:
            self._look()
        if not self._watch.has_changed:
            return events
        return replace(events, reports=[*map(self._sifted, events.reports), *withheld])

    def resize(self, workers: int) -> None:
        self._pool.resize(workers)

    def abandon(self, ids: Collection[int]) -> None:
        self._pool.abandon(ids)

    def cancel(self) -> None:
        self._pool.cancel()

    def _look(self) -> None:
        began = self.now()
        self._watch.look()
        self._due = began + max(_PAUSE, (self.now() - began) / _SHARE)

    def _sifted(self, report: Outcome | Lost) -> Outcome | Lost:
        is_spoilt = isinstance(report, Outcome) and self._watch.spoils(report)
        return Lost(report.trial, _REASON) if is_spoilt else report
