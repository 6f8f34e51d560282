"""Two early scores for several objectives: Euclidean expected improvement, and the S-metric."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from mfbo_ray.acquisition.base import Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.box_moments import box_moments
from mfbo_ray.acquisition.multi_objective import MultiObjective, in_blocks, open_boxes
from mfbo_ray.surrogates.base import PosteriorView


@dataclass(frozen=True)
class EuclideanImprovement(MultiObjective):
    """The probability of adding to the front, times how far such results lie from it on average.

    The method is Keane's (2006). The distance is that to the nearest point of the front, in model units, so
    that no objective's unit outweighs another's. Only results below the reference point count.
    """

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        front, (lower, upper) = belief.front, open_boxes(belief)
        assert front is not None

        def gain(mean: Tensor, variance: Tensor) -> Tensor:
            log_mass, shifts, _ = box_moments(lower, upper, mean, variance)
            centroid = mean + variance.sqrt() * (log_mass.softmax(1)[..., None] * shifts).sum(1)
            nearest = (centroid[:, None] - front).square().sum(2).amin(1)
            return log_mass.logsumexp(1) + (nearest + 1e-20).log() / 2

        return lambda views: in_blocks(gain, belief, views, lower.numel())


@dataclass(frozen=True)
class SMetric(MultiObjective):
    """The hypervolume that a lower confidence bound would add: SMS-EGO (Ponweiser et al. 2008).

    A bound that the front dominates, or comes within ε of dominating, gets the penalty of Wagner et al. 2010
    instead. ε is the front's extent over the number of points that it may yet have. Volumes are in model
    units.
    """

    @property
    def logarithmic(self) -> bool:
        return False

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        front, (lower, upper) = belief.front, open_boxes(belief)
        assert front is not None
        count = front.shape[1]
        width = -norm.ppf(0.5 * 0.5 ** (1 / count))
        epsilon = (front.amax(0) - front.amin(0)) / (
            len(front) + (1 - 0.5**count) * belief.situation.runs_left
        )

        def gain(mean: Tensor, variance: Tensor) -> Tensor:
            bound = (mean - width * variance.sqrt())[:, None]
            volume = (upper - bound.maximum(lower)).clamp_min(0).prod(2).sum(1)
            dominated = (front - epsilon <= bound).all(2)
            penalties = (1 + (bound - front).clamp_min(0)).prod(2) - 1
            return torch.where(dominated.any(1), -(penalties * dominated).amax(1), volume)

        def score(views: Sequence[PosteriorView]) -> Tensor:
            return in_blocks(gain, belief, views, lower.numel())

        return score
