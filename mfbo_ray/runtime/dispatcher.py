"""The dispatch loop: a new trial for each worker by the time it is free. It is the same on any pool."""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.problem.trial import ADDED, ENDED, Trial
from mfbo_ray.runtime.pacing import Pacing
from mfbo_ray.runtime.pool import Lost, Pool, PoolEvents
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.settings import Settings

logger = logging.getLogger(__name__)

#: With this many designs failed and none done, nothing more starts unless a running trial succeeds.
EARLY_FAILURES = 10
# A program that asks for another try gets this many for each of `retries`, after pauses that double.
_BUSY_TRIES, _LONGEST_PAUSE = 5, 60.0
_LARGEST_ASK = 128  # Unless the queue is longer. The first workers would wait too long for the last proposal.


class Dispatcher:
    """The loop that asks the optimizer for trials, starts them on a pool, and records their results.

    `write` makes trials' new states durable. `stops` counts the requests to stop so far. `elapsed` is the
    seconds of `max_seconds` that are already used, and `tick` the longest wait for the pool, in seconds.
    `steer` carries out the user's waiting requests on the optimizer, and says whether there were any.
    `halted` gives a stop reason once no trial may start or run again. Those that run may finish.
    """

    def __init__(
        self,
        optimizer: ResumableOptimizer,
        pool: Pool,
        settings: Settings,
        write: Callable[[Sequence[Trial]], None],
        stops: Callable[[], int] = lambda: 0,
        elapsed: float = 0,
        tick: float = 0.2,
        steer: Callable[[], bool] = lambda: False,
        halted: Callable[[], str | None] = lambda: None,
    ) -> None:
        self._optimizer = optimizer
        self._pool = pool
        self._settings = settings
        self._write = write
        self._stops = stops
        self._tick = tick
        self._steer = steer
        self._halted = halted
        self._workers = settings.workers
        self._deadline = pool.now() - elapsed + (settings.max_seconds or math.inf)
        self._drained_by = math.inf
        self._losses: Counter[tuple[int, bool]] = Counter()
        #: The trials to run again, each with the time from which it may.
        self._retries: list[tuple[float, Trial]] = []
        self._interrupted: deque[int] = deque()
        self._fatal: str | None = None
        #: Whether anything has happened since the loop last looked.
        self._changed = False
        results = sum(trial.status == "done" and trial.origin != ADDED for trial in optimizer.trials)
        self._any_succeeded = results > 0
        self._pacing = Pacing(pool.now(), results)
        self._failed: set[tuple[object, ...]] = set()

    def run(self) -> str:
        """Dispatch trials until the campaign is over, and return its stop reason."""
        self._take_over()
        self._follow_workers()
        room, should_ask = 0, True
        events = self._pool.exchange([], 0)
        while True:
            self._handle_events(events)
            if self._fatal:
                self._cancel()
                raise CampaignError(self._fatal)
            if self._take_requests():
                events = self._pool.exchange([], 0)
                continue
            # An optimizer that has declined will decline again, until something changes.
            should_ask, room = should_ask or self._changed or events.room > room, events.room
            self._changed = False
            halt = self._halt()
            if halt and (self._stops() > 1 or self._pool.now() >= min(self._drained_by, self._deadline)):
                self._cancel()
                return halt
            now, held = self._pool.now(), len(self._retries)
            start = [trial for due, trial in self._retries if due <= now]
            self._retries = [(due, trial) for due, trial in self._retries if due > now]
            if self._stops() or self._halted():  # Nothing is lost by leaving these to the next session.
                self._write([self._optimizer.cancel(trial.id) for _, trial in self._retries])
                self._retries.clear()
            free, wanted = self._demand(events, held)
            if should_ask and wanted > 0 and not halt:
                new = self._next_trials(wanted, events.queued)
                start, should_ask = start + new, len(new) == wanted
            if not self._optimizer.pending and (reason := halt or self._optimizer.stop_reason):
                self._pool.exchange([], 0)
                return reason
            left = (
                min(self._deadline, self._drained_by, *(due for due, _ in self._retries)) - self._pool.now()
            )
            more = self._changed or (should_ask and not halt and free > wanted)
            events = self._pool.exchange(start, 0 if more else max(min(self._tick, left), 0))

    def _take_over(self) -> None:
        """What an earlier coordinator left running is adopted, or else run again before anything new."""
        optimizer = self._optimizer
        open_trials = [trial.id for trial in optimizer.trials if trial.status in ("running", "cancelled")]
        held = self._pool.take_over(open_trials)
        changed = [optimizer.cancel(n) for n in open_trials if n in optimizer.pending and n not in held]
        changed += [optimizer.restart(n) for n in sorted(held) if n not in optimizer.pending]
        self._write(changed)
        self._interrupted.extend(n for n in open_trials if n not in held)

    def _take_requests(self) -> bool:
        """Carry out steering requests, and stop the trials that they have ended."""
        running = set(self._optimizer.pending)
        if not self._steer():
            return False
        if ended := running - self._optimizer.pending.keys():
            self._pool.abandon(ended)
            self._retries = [(due, trial) for due, trial in self._retries if trial.id not in ended]
        self._follow_workers()
        self._changed = True
        return True

    def _follow_workers(self) -> None:
        if (workers := self._optimizer.settings.workers) and workers != self._workers:
            self._pool.resize(workers)
            self._workers = workers

    def _halt(self) -> str | None:
        """The reason that nothing new may start, or None."""
        if self._stops():
            self._drained_by = min(self._drained_by, self._pool.now() + self._settings.grace)
            return self._halted() or "interrupted"
        if self._halted():
            return self._halted()
        if self._pool.now() >= self._deadline:
            return "max_seconds"
        return "failures" if not self._any_succeeded and len(self._failed) >= EARLY_FAILURES else None

    def _demand(self, events: PoolEvents, held: int) -> tuple[int, int]:
        """How many new trials the pool has use for, and how many of them to ask for at once.

        `held` trials are about to run again, and keep their places.
        """
        pending, free = len(self._optimizer.pending), events.room - events.queued - held
        if self._settings.synchronous:
            return (0, 0) if pending else (free, free)
        workers = min(pending + free, self._workers or pending + free)
        ahead = self._pacing.ahead(self._pool.now(), workers, pending)
        free = free + ahead if 2 * (free + ahead) >= ahead else 0  # A large batch costs less for each trial.
        return free, min(free, max(_LARGEST_ASK, ahead))

    def _next_trials(self, count: int, queued: int) -> list[Trial]:
        began = self._pool.now()
        rate = self._pacing.rate(began, len(self._optimizer.pending))
        self._optimizer.limit_time(self._deadline - began - (queued / rate if rate else 0))
        trials: list[Trial] = []
        while self._interrupted and len(trials) < count:
            if self._optimizer.can_restart(number := self._interrupted.popleft()):
                trials.append(self._optimizer.restart(number))
        self._write(trials)
        known = len(self._optimizer.trials)
        new = self._optimizer.ask_interruptibly(count - len(trials), self._while_proposing)
        self._write(new)
        if len(self._optimizer.trials) > known:
            self._pacing.proposed(self._pool.now() - began)
        return trials + new

    def _while_proposing(self, trials: list[Trial]) -> bool:
        """During a slow proposal: start what is ready, record what has ended, and say whether to go on."""
        self._write(trials)
        self._handle_events(self._pool.exchange(trials, 0))
        self._changed |= bool(trials)
        return not self._fatal and self._halt() in (None, "failures")

    def _handle_events(self, events: PoolEvents) -> None:
        for note in events.notes:
            logger.warning("%s", note)
        self._record(events.reports)
        self._changed |= bool(events.reports)
        self._fatal = self._fatal or events.fatal

    def _record(self, reports: Sequence[Outcome | Lost]) -> None:
        ended, now = [], self._pool.now()
        for report in reports:
            if self._optimizer.trials[report.trial].status in ENDED:
                continue  # An earlier coordinator recorded it, and died before it could say so.
            lost = isinstance(report, Lost) or report.signalled
            if lost and (self._stops() or self._halted() or report.trial not in self._optimizer.pending):
                ended.append(self._optimizer.cancel(report.trial))
            elif outcome := self._after_retries(report):
                ended.append(trial := self._optimizer.finish(outcome))
                self._pacing.ended(now, trial.status == "done")
                self._any_succeeded |= trial.status == "done"
                if not self._any_succeeded:
                    self._failed.add(tuple(trial.x.values()))
        self._write(ended)

    def _after_retries(self, report: Outcome | Lost) -> Outcome | None:
        """The outcome to record, or None if the trial is to be tried again."""
        if isinstance(report, Lost):
            report = Outcome(trial=report.trial, error=report.reason, signalled=True)
        if not report.signalled:
            return report
        self._losses[report.trial, report.busy] += 1
        attempts = self._losses[report.trial, report.busy]
        if attempts > self._settings.retries * (_BUSY_TRIES if report.busy else 1):
            # So often is no accident: the design itself crashes its worker, or exhausts the memory.
            return replace(report, error=f"lost on each of {attempts} attempts: {report.error}")
        cause = str(report.error).partition("\n")[0]
        pause = report.busy * min(2.0 ** min(attempts - 1, 30), _LONGEST_PAUSE)
        fate = f"runs again in {pause:g} s" if pause else "was lost, and runs again"
        logger.warning("Trial %d %s at no charge: %s", report.trial, fate, cause)
        self._retries.append((self._pool.now() + pause, self._optimizer.pending[report.trial]))
        return None

    def _cancel(self) -> None:
        self._pool.cancel()
        self._record(self._pool.exchange([], 0).reports)
        self._write([self._optimizer.cancel(number) for number in list(self._optimizer.pending)])
        self._pool.exchange([], 0)
