"""The report's tables of trials: failures by reason, and spending by fidelity."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.tracking.schema import shorten

_LONGEST_REASON = 240
# An exit code or a signal names a cause. Other numbers tell one case of it from the next.
_NUMBER = re.compile(
    r"(exit code \d+|signal \d+)|(?<![\w.])[-+]?(?:0x[0-9a-f]+|\d+\.?\d*(?:e[-+]?\d+)?)", re.I
)
_LOG = re.compile(r"^End of \S+:$", re.MULTILINE)


@dataclass(frozen=True)
class Failures:
    """Trials that failed alike. Where their messages differ in a number, `reason` has #."""

    reason: str
    trials: list[Trial]
    fidelities: dict[str, int]

    @property
    def cost(self) -> float:
        return float(sum(trial.charge for trial in self.trials))

    @property
    def example(self) -> str:
        return shorten(self.trials[0].error or "")


def reason_of(trial: Trial) -> str:
    """A short reason for a trial's failure: the first line of its error.

    A program's exit code says little, so the last line of its log follows.
    """
    lines = [line.strip() for line in (trial.error or "").splitlines() if line.strip()] or ["no reason given"]
    told = re.search(r"exit code \d+$|by signal \d+", lines[0]) and _LOG.search(trial.error or "")
    reason = f"{lines[0]}: {lines[-1]}" if told else lines[0]
    return reason if len(reason) <= _LONGEST_REASON else f"{reason[:_LONGEST_REASON]}…"


def failures(result: Result) -> list[Failures]:
    """The failed trials, grouped by reason, with the most frequent first."""
    groups: defaultdict[str, list[Trial]] = defaultdict(list)
    for trial in result.trials:
        if trial.status == "failed":
            groups[_NUMBER.sub(lambda match: match[1] or "#", reason_of(trial))].append(trial)
    return [
        Failures(
            reasons.pop() if len(reasons := set(map(reason_of, trials))) == 1 else pattern,
            trials,
            Counter(result.problem.group(trial.fidelity) for trial in trials),
        )
        for pattern, trials in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]


def spending(result: Result) -> list[dict[str, Any]]:
    """For each fidelity, its trials by status, those that were given as data, and what the others cost."""
    groups: dict[str, list[Trial]] = {name: [] for name in result.problem.groups}
    for trial in result.trials:
        groups[result.problem.group(trial.fidelity)].append(trial)
    return [
        {
            "name": name,
            "counts": Counter(ADDED if trial.origin == ADDED else trial.status for trial in trials),
            "cost": float(sum(trial.charge for trial in trials)),
        }
        for name, trials in groups.items()
    ]
