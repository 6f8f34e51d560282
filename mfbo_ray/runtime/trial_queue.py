"""The trials that wait for a worker or a licence, and the bundles in which short ones leave."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from mfbo_ray.problem.fidelities import Fidelity, family, label
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.trial import ENQUEUED, FIRST, Trial

#: Seconds after which a worker begins no further trial of its bundle, and hands the rest back.
CUTOFF = 0.5
# The seconds that a bundle is meant to last: enough to pay for a task, and too few to hold anything up.
_SHORTEST, _LONGEST = 0.01, 0.2
_HANDLING = 0.0005  # Seconds that a worker spends on a trial's folder and outcome.
_RECENT = 16  # About so many of a fidelity's latest runs make its forecast. With fewer, none is bundled.


class TrialQueue:
    """The trials that a pool has not yet given to a worker: the user's own first, and then the oldest.

    A bundle is a list of trials of one fidelity, which one worker runs in turn. `fidelities` are by family.
    One that is not among them needs no licence, and may be bundled.
    """

    def __init__(self, fidelities: Mapping[str, Fidelity]) -> None:
        self._fidelities = fidelities
        self._trials: list[Trial] = []
        self._ids: set[int] = set()
        #: By the label of a fidelity or a setting, the number of its runs and their recent mean time.
        self._runs: Counter[str] = Counter()
        self._seconds: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._trials)

    def __contains__(self, number: int) -> bool:
        return number in self._ids

    def add(self, trials: Iterable[Trial]) -> None:
        for trial in trials:
            bisect.insort(self._trials, trial, key=lambda t: (t.origin not in (ENQUEUED, FIRST), t.id))
            self._ids.add(trial.id)

    def remove(self, ids: Collection[int]) -> None:
        self._ids.difference_update(ids)
        self._trials = [trial for trial in self._trials if trial.id in self._ids]

    def clear(self) -> list[Trial]:
        """Empty the queue, and return what it held."""
        trials, self._trials, self._ids = self._trials, [], set()
        return trials

    def learn(self, trial: Trial, seconds: float) -> None:
        self._runs[name := label(trial.fidelity)] += 1
        before = self._seconds.get(name, 0)
        self._seconds[name] = before + (seconds - before) / min(self._runs[name], _RECENT)

    def take(self, room: int, busy: int, licences: Licences, *, bundled: bool = True) -> list[list[Trial]]:
        """A bundle for each of up to `room` free workers, beside the `busy` ones.

        Each bundle takes the licences of one run. No trial overtakes another for a licence that both need.
        """
        trials, bundles, awaited, index = self._trials, list[list[Trial]](), set[str](), 0
        share = math.ceil(len(trials) / max(room + busy, 1))
        while len(bundles) < room and index < len(trials):
            first = trials[index]
            if fidelity := self._fidelities.get(family(first.fidelity)):
                awaited |= licences.lacking(fidelity)
                if not awaited.isdisjoint(fidelity.needs):
                    index += 1
                    continue
                licences.take(fidelity)
            size = self._size(first, share) if bundled and not (fidelity and _runs_alone(fidelity)) else 1
            alike = (i for i in range(index, len(trials)) if trials[i].fidelity == first.fidelity)
            places = list(itertools.islice(alike, size))
            bundles.append([trials.pop(place - gone) for gone, place in enumerate(places)])
        self._ids.difference_update(trial.id for bundle in bundles for trial in bundle)
        return bundles

    def _size(self, trial: Trial, share: int) -> int:
        """A worker's `share` of the queue, as far as that makes a bundle neither too short nor too long."""
        if self._runs[name := label(trial.fidelity)] < _RECENT:
            return 1
        seconds = self._seconds[name] + _HANDLING
        return max(int(min(max(share, _SHORTEST / seconds), _LONGEST / seconds)), 1)


def _runs_alone(fidelity: Fidelity) -> bool:
    """Whether each run needs a job or a process of its own, or a folder to begin with."""
    return bool(fidelity.submit or fidelity.gpus or fidelity.checkpoints or fidelity.start_from)
