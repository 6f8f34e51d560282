"""Trust-region model management, after Alexandrov et al. 1998 (the review's section 2.3).

Each step minimizes a corrected cheap model within a box around the best target result, and the box follows
the ratio of the actual gain to the predicted one. The corrected model is the surrogate's mean at the target:
the cheap results, scaled, plus a discrepancy (March and Willcox 2012). It passes through the target's value
at the centre, and has its slope there if the simulator gives gradients.

Predictions are not journaled, so a resumed campaign finds its centre again, but starts from the first length.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mfbo_ray.acquisition.analytic import PosteriorMean
from mfbo_ray.acquisition.base import Acquisition
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, positive
from mfbo_ray.problem.trial import Trial
from mfbo_ray.proposal.region import Regions
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.search import Search
from mfbo_ray.proposal.selector import AcquisitionSelector, Selection, Selector
from mfbo_ray.strategy.search.ranking import Rank, rank_of
from mfbo_ray.strategy.search.turbo import TrustRegion, TrustRegions, Turbo
from mfbo_ray.surrogates.base import Surrogate, at_level, tensor


@dataclass(frozen=True, kw_only=True)
class ModelManagement(Search):
    """One trust region, sized by how well a corrected cheap model predicts each step's gain.

    A length is the side of a cube with the box's volume, as a share of the variables' ranges.

    Args:
        length: A new region's length. The default is 0.4.
        min_length: The length below which the search starts afresh. The default is 2⁻¹⁰.
        max_length: The length beyond which the region does not grow. The default is 1.6.
        shrink: The ratio of actual to predicted gain below which the region halves. The default is 0.25.
        grow: The ratio above which it doubles, if the step went to its edge. The default is 0.75.
    """

    in_trust_regions: ClassVar[bool] = True
    length: float = 0.4
    min_length: float = 2**-10
    max_length: float = 1.6
    shrink: float = 0.25
    grow: float = 0.75

    def __post_init__(self) -> None:
        self._lengths()
        if positive("shrink", self.shrink, or_zero=True) > positive("grow", self.grow):
            raise InputError(f"shrink ({self.shrink:g}) is above grow ({self.grow:g}). Swap them.")

    def check(self, problem: Problem, surrogate: Surrogate) -> None:
        if len(problem.objectives) > 1 or problem.noisy:
            raise InputError("it compares exact gains in one objective. Use the search 'turbo'.")

    def default_acquisition(self) -> Acquisition:
        return PosteriorMean()

    def start(self, problem: Problem) -> Regions:
        return TrustRegions(self._lengths(), problem, lambda *given: ManagedRegion(self, *given))

    def selector(self, state: RegionState, count: int, rng: np.random.Generator) -> Selector:
        return _PredictingSelector(state, count, rng)

    def _lengths(self) -> Turbo:
        return Turbo(length=self.length, min_length=self.min_length, max_length=self.max_length)


@dataclass(frozen=True)
class Step:
    """A proposed step: the best rank and the length at that time, and the loss that the model predicted."""

    start: Rank
    length: float
    predicted: float
    on_edge: bool


class ManagedRegion(TrustRegion):
    """A trust region that the ratio test resizes."""

    def __init__(self, search: ModelManagement, options: Turbo, problem: Problem, number: int) -> None:
        super().__init__(options, problem, number)
        self._search = search
        #: By design, the steps that have been proposed and not yet judged.
        self.steps: dict[tuple[Any, ...], Step] = {}

    def record(self, trial: Trial) -> None:
        if trial.origin == self.last:
            self.length = 0
        if trial.status not in ("done", "failed"):
            return
        rank, step = rank_of(self.problem, trial), self.steps.pop(self.problem.space.key(trial.x), None)
        if rank < self.best:
            self.best, self.centre = rank, self.problem.space.encode(trial.x)
        if step is None or step.length != self.length:  # It says nothing of the present box.
            return
        if step.start[0] or rank[0]:  # Outside the limits, a step has either come nearer or not.
            ratio = float(rank < step.start)
        else:
            expected = step.start[1] - step.predicted
            ratio = (step.start[1] - rank[1]) / expected if expected > 0 else 0
        if ratio < self._search.shrink:
            self.length /= 2
        elif ratio > self._search.grow and step.on_edge:
            self.length = min(2 * self.length, self.options.max_length)


class _PredictingSelector(AcquisitionSelector):
    """Selects as its base does, and leaves the model's prediction with the region."""

    def select(self, levels: list[int]) -> Selection | None:
        selection, region, model = super().select(levels), self.state.region, self.settled.objective
        if selection and isinstance(region, ManagedRegion) and region.centre is not None:
            mean = model.mean(at_level(tensor(selection.unit[None]), self.settled.target))
            box, space = region.box(model.lengthscales().numpy(), None), region.problem.space
            edges = np.isclose([box.low, box.high], selection.unit) & (box.low > 0, box.high < 1)
            predicted = float(model.warp.invert(mean, self.settled.target))
            step = Step(region.best, region.length, predicted, bool((edges & space.ordered).any()))
            region.steps[space.key(selection.x)] = step
        return selection
