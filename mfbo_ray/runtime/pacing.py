"""How many trials to propose ahead of the workers, so that a freed worker need not wait for a proposal."""

import math
from collections import deque
from statistics import fmean

_LATENCIES = 16  # The latest proposals, whose mean time is taken as that of the next.
_FEWEST, _MOST = 32, 2**16  # The latest results, over which their rate is measured.
_NEGLIGIBLE = 0.005  # A share of the workers' time that is not worth a queue.
_RESULTS_PER_QUEUED = 8


class Pacing:
    """The measured rate of results and time of a proposal, and the length of queue that follows from them.

    `results` is the number of trials that the campaign has already run with success.
    """

    def __init__(self, now: float, results: int) -> None:
        self._results = results
        #: When the latest results came in, after the moment from which they were awaited.
        self._times = deque([now], _MOST)
        self._latencies: deque[float] = deque(maxlen=_LATENCIES)

    def ended(self, now: float, succeeded: bool) -> None:
        self._times.append(now)
        self._results += succeeded

    def proposed(self, seconds: float) -> None:
        self._latencies.append(seconds)

    def rate(self, now: float, pending: int) -> float:
        """Results a second, over two turnovers of the pending trials, so that bursts even out."""
        count = min(max(2 * pending, _FEWEST), len(self._times) - 1)
        span = now - self._times[-1 - count]
        return count / span if span > 0 else 0

    def ahead(self, now: float, workers: int, pending: int) -> int:
        """The most trials to keep queued. It is refilled when half is gone, and the rest covers that time.

        A queued trial is chosen without the results that come in before it starts. So there is no queue where
        it would gain little, and it stays small beside the results that are known.
        """
        if workers < 2 or not self._latencies:
            return 0
        freed = self.rate(now, pending) * fmean(self._latencies)  # Workers, during one proposal.
        if freed < _NEGLIGIBLE * workers:
            return 0
        # The next proposal may have to wait for one under way, and trials end at random moments.
        reserve = int(2 * freed + 2 * math.sqrt(freed))
        return min(2 * reserve, self._results // _RESULTS_PER_QUEUED)
