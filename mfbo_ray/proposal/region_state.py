"""The state that the engine keeps for one region between proposals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import compress
from typing import Any

import numpy as np

from mfbo_ray.acquisition.belief import CampaignProgress
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.initial_design import SobolDesign
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.proposal.pace import Pace
from mfbo_ray.proposal.parts import Parts
from mfbo_ray.proposal.region import Region
from mfbo_ray.proposal.retention import thinned
from mfbo_ray.surrogates.base import tensor

#: The model holds at most this many pending trials: the newest of the target and of the rest, in turn.
MOST_PENDING = 256
_CHUNK = 4096


class RegionState:
    """One region with its initial design, its dataset and models, and the notes that its parts keep.

    `earlier` holds the campaign's results so far, thinned, which saves a new region from reading them all.
    """

    def __init__(
        self,
        region: Region,
        history: TrialHistory,
        parts: Parts,
        seed: Sequence[int],
        background: Executor | None,
        earlier: Dataset | None = None,
    ) -> None:
        self.region = region
        self.history = history
        self.parts = parts
        self.design = SobolDesign(history, seed, region.place)
        self._background = background
        self._set_aside: frozenset[int] = frozenset()
        self.models = self._new_models()
        self.pace = Pace()
        self.memory: dict[Any, Any] = {}
        self._read = 0
        self._counted = 0
        self._counts = np.zeros(len(history.levels), dtype=int)
        if earlier is not None:
            self._learn(earlier.trials)
            self._read = earlier.total

    def counts(self, enough: Sequence[int] | None = None) -> list[int]:
        """How many trials it has had at each level. It may stop counting once each level has `enough`."""
        history = self.history
        while (enough is None or (self._counts < enough).any()) and self._counted < len(history.trials):
            chunk = slice(self._counted, self._counted + _CHUNK)
            new, points = history.trials[chunk], history.points[chunk]
            seen = self.region.sees_each(new, points) & [trial.status != "discarded" for trial in new]
            self._counts += np.bincount(points[seen, -1].clip(0).astype(int), minlength=len(self._counts))
            self._counted += len(new)
        return self._counts.tolist()

    def dataset(self) -> Dataset:
        """The finished trials that its models learn from, brought up to date."""
        if new := self.history.finished[self._read :]:
            self._learn(new)
            self._read += len(new)
        return self.models.dataset

    def lacking(self, sizes: list[int]) -> list[int]:
        """How many more runs each level needs to complete an initial design of these `sizes`.

        Failed runs do not count towards it. Imported ones are all made up for. Of the campaign's own, as many
        are as the design is large, once their level has shown that it can give a result.
        """
        needed = [
            size + imported + bool(usable) * min(own, size)
            for size, (usable, own, imported) in zip(sizes, self.dataset().tally, strict=True)
        ]
        return [max(need - count, 0) for need, count in zip(needed, self.counts(needed), strict=True)]

    @property
    def ready(self) -> bool:
        """Whether there is enough for a model."""
        return self.history.problem.space.dimension > 0 and self.dataset().sufficient

    def pending(self) -> Array:
        """The points (n, d + 1) of the running trials that its models take into account."""
        rows = self._modelled(list(self.history.pending.values()))[1]
        at_target = rows[::-1, -1] == self.history.target
        ages = np.where(at_target, at_target.cumsum(), (~at_target).cumsum())[::-1]
        return rows[np.sort(np.argsort(ages, kind="stable")[:MOST_PENDING])]

    def progress(self) -> CampaignProgress:
        """Where the campaign stands for this region, as yet without candidates."""
        dataset, history = self.dataset(), self.history
        finished, pending = tensor(dataset.points.compress(dataset.usable, 0)), tensor(self.pending())
        return CampaignProgress(
            finished[:0, :-1], finished, pending, history.chosen, history.runs_left, self.memory
        )

    def set_aside(self, levels: frozenset[int]) -> None:
        """Take the trials of these levels out of its models."""
        if levels != self._set_aside:
            trials = self.models.dataset.trials
            self._set_aside, self.models = levels, self._new_models()
            self._learn(trials)

    def _new_models(self) -> ModelManager:
        surrogate, empty = self.region.model(self.parts.surrogate), Dataset.none(self.history.problem)
        return ModelManager(surrogate, empty, self._background, self.region.transforms_outputs)

    def _learn(self, trials: Sequence[Trial]) -> None:
        self.models.dataset = thinned(self.models.dataset.plus(*self._modelled(trials)))

    def _modelled(self, trials: Sequence[Trial]) -> tuple[list[Trial], Array]:
        """Those of the trials that its models take into account, and their points."""
        if not self.parts.surrogate.multi_fidelity:
            trials = [trial for trial in trials if trial.fidelity == self.history.problem.target.name]
        points = self.history.points[[trial.id for trial in trials]]
        seen = self.region.sees_each(trials, points) & ~np.isin(points[:, -1], list(self._set_aside))
        return list(compress(trials, seen)), points[seen]
