"""Counting a campaign's trials and what they cost."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ADDED, exact


@dataclass
class Tally:
    """The trials by status and group of fidelities, what they have `spent`, and how many were `launched`."""

    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    spent: Decimal = Decimal(0)
    launched: int = 0

    @classmethod
    def of(cls, result: Result) -> "Tally":
        tally = cls()
        for trial in result.trials:
            tally.add(trial.status, result.problem.group(trial.fidelity), trial.origin, trial.cost)
        return tally

    def add(self, status: str, group: str, origin: str, cost: float, sign: int = 1) -> None:
        """Count a trial in, or with a `sign` of −1, out."""
        self.counts[status, group] += sign
        if origin != ADDED and status != "cancelled":
            self.spent += sign * exact(cost)
            self.launched += sign

    def count(self, status: str) -> int:
        return sum(count for (own, _), count in self.counts.items() if own == status)
