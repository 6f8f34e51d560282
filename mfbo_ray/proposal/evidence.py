"""The results from which the answer is judged, over the whole space and whatever the search is doing."""

from collections.abc import Callable

from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.surrogates.base import Surrogate


class Evidence:
    """A campaign's finished trials, less those of levels that the surrogate lacks or that are `set_aside`."""

    def __init__(
        self, history: TrialHistory, surrogate: Surrogate, set_aside: Callable[[], frozenset[int]]
    ) -> None:
        self.surrogate = surrogate
        self.set_aside = set_aside
        self._history = history
        self._restart(frozenset())

    def models(self) -> ModelManager:
        """Models of it, apart from the search's, so that looking at them never changes the next trial."""
        history = self._history
        if (levels := self.set_aside()) != self._left_out:
            self._restart(levels)
        new = history.finished[self._read :]
        self._read += len(new)
        if not self.surrogate.multi_fidelity:
            new = [trial for trial in new if history.points[trial.id, -1] == history.target]
        elif levels:
            new = [trial for trial in new if history.points[trial.id, -1] not in levels]
        self._models.dataset = self._models.dataset.plus(new, history.points[[trial.id for trial in new]])
        return self._models

    def dataset(self) -> Dataset:
        return self.models().dataset

    def _restart(self, left_out: frozenset[int]) -> None:
        self._models = ModelManager(self.surrogate, Dataset.none(self._history.problem))
        self._left_out, self._read = left_out, 0
