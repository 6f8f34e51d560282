"""A pool that starts no trial with an edited solver, and marks those that the edit may have reached."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from mfbo_ray.problem.fidelities import family
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.pool import Lost, Pool, PoolEvents
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.solver.watch import Watch

_REASON = "the solver has changed"
_PAUSE, _SHARE = 0.1, 0.01  # The least seconds between idle looks, and the most of the time that they take.


class WatchedPool:
    """A `Pool` that looks at the solver's files before it starts a trial or reports one, and now and then.

    After a change it reports new trials as lost, and so the batch jobs in `directory` that have not begun.
    Running trials finish.
    """

    def __init__(self, pool: Pool, watch: Watch, directory: Path) -> None:
        self._pool = pool
        self._watch = watch
        self._directory = directory
        self._due = 0.0
        #: The levels of the trials in the pool, by id. That of an adopted one is not known.
        self._held: dict[int, str] = {}
        #: The change that has been dealt with.
        self._known: set[str] = set()

    def halt(self) -> str | None:
        """The stop reason, once there has been a change."""
        return "changed" if self._watch.changed else None

    def now(self) -> float:
        return self._pool.now()

    def take_over(self, trials: Sequence[int]) -> set[int]:
        adopted = self._pool.take_over(trials)
        self._held |= dict.fromkeys(adopted, "")
        return adopted

    def exchange(self, start: Sequence[Trial], timeout: float) -> PoolEvents:
        if start:
            self._look()
        lost = self._meet_change()
        if self._watch.changed:
            lost, start = [*lost, *(Lost(trial.id, _REASON) for trial in start)], []
        self._held |= {trial.id: family(trial.fidelity) for trial in start}
        events = self._pool.exchange(start, 0 if lost else timeout)
        if events.reports or self.now() >= self._due:
            self._look()
        reports = list(map(self._checked, events.reports))
        return replace(events, reports=[*reports, *lost, *self._meet_change()])

    def resize(self, workers: int) -> None:
        self._pool.resize(workers)

    def abandon(self, ids: Collection[int]) -> None:
        self._pool.abandon(ids)
        for number in ids:
            self._held.pop(number, None)

    def cancel(self) -> None:
        self._pool.cancel()

    def _look(self) -> None:
        began = self.now()
        self._watch.look()
        self._due = began + max(_PAUSE, (self.now() - began) / _SHARE)

    def _meet_change(self) -> list[Lost]:
        """Deal with a new change. What runs is marked now, as its result may come in a later session."""
        watch = self._watch
        if watch.changed == self._known:
            return []
        self._known = set(watch.changed)
        jobs = {job.trial.id: job.location() for job in JobFolder.all_in(self._directory) if job.wanted}
        waiting = [number for number in self._held if number in jobs and not jobs[number]]
        self.abandon(waiting)
        # When an attempt on Ray began is known only with its outcome. Until then it counts as begun long ago.
        starts = {number: location.started for number, location in jobs.items() if location}
        watch.note_overlap(n for n, level in self._held.items() if watch.reaches(level, starts.get(n, 0)))
        return [Lost(number, _REASON) for number in waiting]

    def _checked(self, report: Outcome | Lost) -> Outcome | Lost:
        level = self._held.pop(report.trial, "")
        if isinstance(report, Lost):
            return report
        if report.error is None:
            self._watch.proven.add(level)
        if not self._watch.reaches(level, report.started, report.seconds or 0):
            return report
        self._watch.note_overlap([report.trial])
        # A failure may be the edit's, and would be held against the design.
        return report if report.error is None else Lost(report.trial, _REASON)
