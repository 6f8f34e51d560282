"""The bases of the scores that value what a run would reveal about other designs."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np
from torch import Tensor

from mfbo_ray.acquisition.base import FeasibilityWeighted, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.fantasy import FantasyUpdate, ReferenceSet
from mfbo_ray.acquisition.reference_points import reference_points
from mfbo_ray.aliases import former_names
from mfbo_ray.problem.errors import whole
from mfbo_ray.surrogates.base import PosteriorView

#: From the fantasy update of m runs, the view of their designs and their level, to their log values.
LogValue = Callable[[FantasyUpdate, PosteriorView, int], Tensor]


@dataclass(frozen=True, kw_only=True)
class InformationAcquisition(FeasibilityWeighted):
    """The base of logarithmic scores that can value a run at any level. Its options are all counts."""

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, whole(option.name, getattr(self, option.name), least=1))

    @property
    def logarithmic(self) -> bool:
        return True

    @property
    def fidelity_aware(self) -> bool:
        return True


@former_names(worth="log_value")
@dataclass(frozen=True, kw_only=True)
class DiscretizedAcquisition(InformationAcquisition):
    """The base of scores on a discretized space: `points` reference designs, and the run's own."""

    max_candidates: ClassVar[int | None] = 128

    points: int = 48

    @abstractmethod
    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue: ...

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        reference = ReferenceSet(belief.objective, reference_points(belief, self.points, rng))
        log_value = self.log_value(reference, belief, rng)

        def score(views: Sequence[PosteriorView], level: int = belief.target) -> Tensor:
            return log_value(reference.fantasize(views[0], level), views[0], level)

        return score
