"""What the dispatch loop needs of the workers, real or simulated."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mfbo_ray.problem.trial import Trial
from mfbo_ray.simulators.attempt import Outcome

#: Seconds for which a pool gathers reports while its queue keeps the workers busy. They share one write.
GATHER = 0.05


@dataclass(frozen=True)
class Lost:
    """The report of an attempt that a machine's fault ended. It says nothing of the design."""

    trial: int
    reason: str


@dataclass(frozen=True)
class PoolEvents:
    """A pool's reply: attempts that have ended, how many workers are free, and notes for the user."""

    reports: list[Outcome | Lost]
    room: int
    notes: list[str] = field(default_factory=list)
    #: Why no trial can run any more.
    fatal: str | None = None
    #: How many trials wait for a worker, or for their turn in a bundle.
    queued: int = 0


class Pool(Protocol):
    """The workers that run trials for the dispatch loop, on Ray or on a simulated clock."""

    def now(self) -> float:
        """Seconds on the pool's clock."""

    def take_over(self, trials: Sequence[int]) -> set[int]:
        """Adopt an earlier coordinator's trials. Return the ids of those that will still be reported."""

    def exchange(self, start: Sequence[Trial], timeout: float) -> PoolEvents:
        """Start trials, or queue them until workers are free, then wait up to `timeout` for events.

        A call acknowledges the reports of the one before: until then the pool keeps them.
        """

    def resize(self, workers: int) -> None:
        """Run so many trials at once from now on. If that is fewer, those that run still finish."""

    def abandon(self, ids: Collection[int]) -> None:
        """End these trials' attempts now, and report nothing of them. Unknown ids are ignored."""

    def cancel(self) -> None:
        """End every attempt now, and empty the queue."""
