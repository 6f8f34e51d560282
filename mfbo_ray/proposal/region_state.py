"""The state that the engine keeps for one region between proposals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from mfbo_ray.acquisition.belief import CampaignProgress
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.initial_design import SobolDesign
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.proposal.parts import Parts
from mfbo_ray.proposal.region import Region
from mfbo_ray.surrogates.base import tensor

#: The model holds at most this many pending trials: the newest of the target and of the rest, in turn.
MOST_PENDING = 256


class RegionState:
    """One region with its initial design, its dataset and models, and the notes that its parts keep."""

    def __init__(
        self,
        region: Region,
        history: TrialHistory,
        parts: Parts,
        seed: Sequence[int],
        background: Executor | None,
    ) -> None:
        self.region = region
        self.history = history
        self.parts = parts
        self.design = SobolDesign(history, seed, region.place)
        self.models = ModelManager(
            region.model(parts.surrogate),
            Dataset.none(history.problem),
            background,
            region.transforms_outputs,
        )
        self.memory: dict[Any, Any] = {}
        self._read = 0
        self._counted = 0
        self._counts = [0] * len(history.levels)

    def counts(self) -> list[int]:
        """How many trials it has had at each level."""
        for trial in self.history.trials[self._counted :]:
            if trial.status != "discarded" and self.region.sees(trial):
                self._counts[max(self.history.problem.level(trial.fidelity), 0)] += 1
        self._counted = len(self.history.trials)
        return self._counts

    def dataset(self) -> Dataset:
        """The finished trials that its models learn from, brought up to date."""
        new = [trial for trial in self.history.finished[self._read :] if self._is_modelled(trial)]
        self._read = len(self.history.finished)
        self.models.dataset = self.models.dataset.plus(new, [self.history.points[t.id] for t in new])
        return self.models.dataset

    def lacking(self, sizes: list[int]) -> list[int]:
        """How many more runs each level needs to complete an initial design of these `sizes`.

        Failed runs do not count towards it. Imported ones are all made up for. Of the campaign's own, as many
        are as the design is large, once their level has shown that it can give a result.
        """
        counts, dataset = self.counts(), self.dataset()
        failed, levels = ~dataset.usable, dataset.points[:, -1].clip(0).astype(int)
        own, imported = (
            np.bincount(levels[failed & (dataset.imported == kind)], minlength=len(sizes))
            for kind in (False, True)
        )
        works = np.bincount(levels[~failed], minlength=len(sizes)) > 0
        return np.maximum(sizes + imported + works * np.minimum(own, sizes) - counts, 0).tolist()

    @property
    def ready(self) -> bool:
        """Whether there is enough for a model."""
        return self.history.problem.space.dimension > 0 and self.dataset().sufficient

    def pending(self) -> Array:
        """The points (n, d + 1) of the running trials that its models take into account."""
        points = [self.history.points[t.id] for t in self.history.pending.values() if self._is_modelled(t)]
        rows = np.reshape(points, (-1, self.history.problem.space.dimension + 1))
        at_target = rows[::-1, -1] == self.history.target
        ages = np.where(at_target, at_target.cumsum(), (~at_target).cumsum())[::-1]
        return rows[np.sort(np.argsort(ages, kind="stable")[:MOST_PENDING])]

    def progress(self) -> CampaignProgress:
        """Where the campaign stands for this region, as yet without candidates."""
        dataset, history = self.dataset(), self.history
        finished, pending = tensor(dataset.points[dataset.usable]), tensor(self.pending())
        return CampaignProgress(
            finished[:0, :-1], finished, pending, history.chosen, history.runs_left, self.memory
        )

    def _is_modelled(self, trial: Trial) -> bool:
        cheap = trial.fidelity != self.history.problem.target.name
        return self.region.sees(trial) and (self.parts.surrogate.multi_fidelity or not cheap)
