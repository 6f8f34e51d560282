"""Repeated runs of the target, which show whether its results are noisy."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import ADDED, Trial

#: The origins of trials that test whether results are noisy, and of those that confirm a noisy answer.
REPEAT, CONFIRMATION = "repeat", "confirmation"
_ROUNDING = 1e-3  # Of an output's spread among designs: two runs that differ by less agree.


@dataclass(frozen=True)
class Repeats:
    """The outputs that repeated runs have shown to be `noisy`, and those shown to be `exact`."""

    noisy: frozenset[str]
    exact: frozenset[str]

    @classmethod
    def of(cls, problem: Problem, trials: Iterable[Trial]) -> "Repeats":
        """Earlier data count only until the campaign has a repeat of its own, as tables round designs."""
        designs = runs_by_design(problem, trials)
        own = [[run for run in runs if run.origin != ADDED] for runs in designs]
        repeated = [runs for runs in own if len(runs) > 1] or [runs for runs in designs if len(runs) > 1]
        noisy, exact = set(), set()
        for name in problem.quantities if repeated else ():
            values = readings([runs[0] for runs in designs], name)
            samples = [sample for runs in repeated if len(sample := readings(runs, name)) > 1]
            if not samples:
                continue
            spread = np.median(np.abs(values - np.median(values))) if len(values) else 0
            # An output with few possible values, such as a count, may well agree once by chance.
            needed = 1 if len(np.unique(values)) == len(values) else 2
            if any(np.ptp(sample) > _ROUNDING * spread for sample in samples):
                noisy.add(name)
            elif sum(len(sample) - 1 for sample in samples) >= needed:
                exact.add(name)
        return cls(frozenset(noisy), frozenset(exact))


def runs_by_design(problem: Problem, trials: Iterable[Trial]) -> list[list[Trial]]:
    """The finished target trials among these, with those of one design together."""
    done = [trial for trial in trials if trial.status == "done" and trial.fidelity == problem.target.name]
    designs = defaultdict(list)
    for trial, key in zip(done, problem.space.keys([trial.x for trial in done]), strict=True):
        designs[key].append(trial)
    return list(designs.values())


def readings(trials: Sequence[Trial], name: str) -> np.ndarray:
    """The values of an output in those of the trials that have it."""
    values = (trial.numbers.get(name) for trial in trials)
    return np.array([value for value in values if value is not None], dtype=float)


def latest_confirmations(trials: Iterable[Trial]) -> list[Trial]:
    """Of trials from the newest back, those that confirm the answer and that no other trial has followed."""
    standing = (trial for trial in trials if trial.status not in ("cancelled", "discarded"))
    return list(takewhile(lambda trial: trial.origin == CONFIRMATION, standing))
