"""When a campaign's trials ran, on one clock that stands still between its sessions."""

import heapq
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.storage.event_times import EventTimes


def without_pauses(result: Result, times: EventTimes, running: Mapping[int, float]) -> Result:
    """The result with the pauses between sessions taken out of its trials' times.

    `running` has the start of each running trial, on the journal's clock. Those trials reach to now.
    """
    sessions: defaultdict[int, list[Trial]] = defaultdict(list)
    for trial in result.trials:
        number = times.period_of[trial.id]
        if trial.id in running and trial.status == "running" and number == len(times.periods) - 1:
            started, now = running[trial.id] + times.skew, time.time() + times.skew
            sessions[number].append(replace(trial, started=started, finished=max(now, started)))
        elif trial.started is not None and trial.finished is not None:
            sessions[number].append(trial)
    moved: dict[int, Trial] = {}
    end = None
    for _, trials in sorted(sessions.items()):
        shift = 0 if end is None else end - min(trial.started or 0 for trial in trials)
        for t in trials:
            started, finished = (t.started or 0) + shift, (t.finished or 0) + shift
            moved[t.id] = replace(t, started=started, finished=finished) if shift else t
        end = shift + max(trial.finished or 0 for trial in trials)
    return replace(result, trials=[moved.get(trial.id, trial) for trial in result.trials])


@dataclass(frozen=True)
class Span:
    """A trial on a lane, in seconds from the start of the first."""

    trial: Trial
    lane: int
    start: float
    end: float


@dataclass(frozen=True)
class Timeline:
    """A campaign's trials laid out over time on lanes, which stand for workers.

    Ray does not tie a trial to one worker, so each takes the first lane that was free at its start.
    """

    spans: list[Span]
    lanes: int
    workers: int
    seconds: float

    @classmethod
    def of(cls, result: Result, workers: int | None = None) -> "Timeline":
        """Lay out the trials of a result. `workers` defaults to the most trials that ran at once."""
        timed = sorted(
            (t.started, t.finished, t.id, t)
            for t in result.trials
            if t.started is not None and t.finished is not None
        )
        spans, lanes = [], 0
        free: list[int] = []
        busy: list[tuple[float, int]] = []
        for start, end, _, trial in timed:
            while busy and busy[0][0] <= start + 1e-6:
                heapq.heappush(free, heapq.heappop(busy)[1])
            lane = heapq.heappop(free) if free else lanes
            lanes = max(lanes, lane + 1)
            heapq.heappush(busy, (end, lane))
            spans.append(Span(trial, lane, start - timed[0][0], end - timed[0][0]))
        return cls(spans, lanes, max(workers or 0, lanes), max((span.end for span in spans), default=0))

    @property
    def utilization(self) -> float | None:
        """The share of the workers' time that trials took."""
        busy = sum(span.end - span.start for span in self.spans)
        return busy / (self.workers * self.seconds) if self.seconds else None

    @property
    def mean_seconds(self) -> float:
        """The mean duration of a trial."""
        return sum(span.end - span.start for span in self.spans) / max(len(self.spans), 1)


def time_unit(seconds: float) -> tuple[str, float]:
    """The name of the unit that suits times up to `seconds`, and its length in seconds."""
    units = [("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0)]
    return next((unit for unit in units if seconds >= 3 * unit[1]), ("seconds", 1.0))
