"""The dispatch loop on a simulated clock: thousands of workers and days of runs, without sleeping.

Simulations take the time that they are said to. The coordinator takes the time that it really does.
"""

import copy
import heapq
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.answers import read_answer_of
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import BadAnswer, Trial
from mfbo_ray.runtime.dispatcher import Dispatcher
from mfbo_ray.runtime.pool import GATHER, Lost, PoolEvents
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.runtime.trial_queue import CUTOFF, TrialQueue
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.settings import Settings


class Clock:
    """A simulated clock. It runs with `timer`, except while paused, and jumps ahead on request."""

    def __init__(self, timer: Callable[[], float], start: float = 0) -> None:
        self.timer = timer
        self._offset = start - timer()

    def now(self) -> float:
        return self.timer() + self._offset

    def advance_to(self, moment: float) -> None:
        self._offset += max(moment - self.now(), 0)

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = self.timer()
        try:
            yield
        finally:
            self._offset -= self.timer() - began


@dataclass(frozen=True)
class Overhead:
    """The seconds that Ray takes, apart from its latency.

    The dispatch loop loses `exchange` for each call to the pool, and `trial` for each trial in it. The pool
    can start only one task in each `task`.
    """

    exchange: float = 0
    trial: float = 0
    task: float = 0


class SimulatedPool:
    """A `Pool` whose trials are computed at once, and reported when a simulated clock reaches their end.

    `run` gives a trial's outcome, with the seconds that it is to take. `latency` is the time from a task's
    dispatch to its start, and again from its end to its report. Trials are queued and bundled as on Ray.
    """

    def __init__(
        self,
        run: Callable[[Trial], Outcome],
        workers: int,
        clock: Clock,
        latency: float,
        overhead: Overhead | None = None,
    ) -> None:
        self._run = run
        self._workers = workers
        self._clock = clock
        self._latency = latency
        self._overhead = overhead or Overhead()
        self._queue = TrialQueue({})
        #: A heap of the tasks: when each is reported, the id of its first trial, and its trials' outcomes.
        self._running: list[tuple[float, int, list[tuple[Trial, Outcome]]]] = []
        self._reports: list[Outcome | Lost] = []
        #: The trials in the pool that have no report yet, and when it can start its next task.
        self._held, self._ready = 0, -math.inf

    def now(self) -> float:
        return self._clock.now()

    def take_over(self, trials: Sequence[int]) -> set[int]:
        return set()

    def exchange(self, start: Sequence[Trial], timeout: float) -> PoolEvents:
        self._clock.advance_to(
            now := self.now() + self._overhead.exchange + self._overhead.trial * len(start)
        )
        with self._clock.paused():
            self._catch_up(now)
            self._queue.add(start)
            self._held += len(start)
            self._fill(now)
            wake, half = now, len(self._queue) // 2
            while not self._reports or len(self._queue) > half:
                limit = now + (min(GATHER, timeout) if self._reports else timeout)
                if not self._running or self._running[0][0] > limit:
                    wake = max(wake, limit) if limit < math.inf else wake
                    break
                self._catch_up(wake := self._running[0][0])
        self._clock.advance_to(wake)
        reports, self._reports, busy = self._reports, [], len(self._running)
        return PoolEvents(reports, max(self._workers - busy, 0), queued=self._held - busy)

    def resize(self, workers: int) -> None:
        self._workers = workers

    def abandon(self, ids: Collection[int]) -> None:
        self._queue.remove(ids)
        tasks = [(end, key, [r for r in runs if r[0].id not in ids]) for end, key, runs in self._running]
        self._running = sorted(task for task in tasks if task[2])
        self._held = len(self._queue) + sum(len(runs) for *_, runs in self._running)

    def cancel(self) -> None:
        self._queue.clear()
        self._running, self._held = [], 0

    def _catch_up(self, now: float) -> None:
        """End the tasks that are due, and give each one's worker its next at that moment."""
        while self._running and self._running[0][0] <= now + 1e-9:
            end, _, runs = heapq.heappop(self._running)
            for trial, outcome in runs:
                self._queue.learn(trial, outcome.seconds or 0)
                self._reports.append(outcome)
            self._held -= len(runs)
            self._fill(end)

    def _fill(self, now: float) -> None:
        busy = len(self._running)
        for bundle in self._queue.take(self._workers - busy, busy, Licences({})):
            self._ready = max(self._ready, now) + self._overhead.task
            begin = end = self._ready + self._latency
            runs = []
            while bundle and end <= begin + CUTOFF:
                runs.append((trial := bundle.pop(0), outcome := replace(self._run(trial), started=end)))
                end += outcome.seconds or 0
            self._queue.add(bundle)
            heapq.heappush(self._running, (end + self._latency, runs[0][0].id, runs))


def _answer(problem: Problem, trial: Trial) -> dict[str, Any]:
    assert problem.evaluate is not None
    try:
        answer = problem.evaluate(dict(trial.x), copy.copy(trial.fidelity))
        return {"outputs": read_answer_of(problem, answer, trial.fidelity)}
    except BadAnswer as reason:
        return {"error": str(reason)}
    except Exception as error:  # As on a real worker.
        return {"error": f"{type(error).__name__}: {error}"}


class _Refit(Future[Any]):
    """A future whose result is computed already, but which is not done until the clock says so."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self.ready = 0.0

    def done(self) -> bool:
        return self._clock.now() + 1e-9 >= self.ready

    def exception(self, timeout: float | None = None) -> BaseException | None:
        self._clock.advance_to(
            self.ready if timeout is None else min(self.ready, self._clock.now() + timeout)
        )
        return super().exception(0)


class _SimulatedExecutor(Executor):
    """An executor that runs one job after another, as if on a second core beside the dispatch loop."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._free = 0.0

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        start, began, refit = max(self._free, self._clock.now()), self._clock.timer(), _Refit(self._clock)
        with self._clock.paused():
            try:
                refit.set_result(fn(*args, **kwargs))
            except Exception as error:
                refit.set_exception(error)
        self._free = refit.ready = start + self._clock.timer() - began
        return refit


def simulate(
    problem: Problem,
    settings: Settings,
    duration: Callable[[Trial], float],
    strategy: Strategy | None = None,
    *,
    timer: Callable[[], float] = time.perf_counter,
    latency: float = 0.004,
    overhead: Overhead | None = None,
    write: Callable[[Sequence[Trial]], None] = lambda _: None,
) -> Result:
    """Run a campaign on the simulated clock. A constant `timer` makes it repeatable."""
    clock = Clock(timer)
    with clock.paused():
        optimizer = ResumableOptimizer(problem, strategy, settings, _SimulatedExecutor(clock))
        optimizer.queue_first()

    def run(trial: Trial) -> Outcome:
        return Outcome(trial=trial.id, seconds=duration(trial), **_answer(problem, trial))

    pool = SimulatedPool(run, settings.workers or 1, clock, latency, overhead)
    reason = Dispatcher(optimizer, pool, settings, write, tick=float("inf")).run()
    return replace(optimizer.result(), stop_reason=reason)
