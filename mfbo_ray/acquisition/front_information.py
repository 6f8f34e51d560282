"""Scores for several objectives that value what a run would reveal about the front: PFES and HVKG."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import moocore
import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Score, log_mean
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.box_moments import box_moments
from mfbo_ray.acquisition.fantasy import ReferenceSet
from mfbo_ray.acquisition.multi_objective import (
    MultiObjective,
    in_blocks,
    non_dominated_boxes,
    reference_point,
)
from mfbo_ray.acquisition.sampling import matrix_root, quasi_normals
from mfbo_ray.problem.errors import whole
from mfbo_ray.surrogates.base import PosteriorView, at_level, tensor

_SEARCHED = 1024  # Fronts are sought among at most this many candidates.
_CLEARANCE = 0.01  # In model units: how far a drawn front lies beyond the results at least.


@dataclass(frozen=True, kw_only=True)
class _FrontInformation(MultiObjective):
    """The base of both. Its options are all counts."""

    exploits: ClassVar[bool] = False
    max_candidates: ClassVar[int | None] = 128
    #: The fronts are those of the candidates, and a climb would only find the gaps between them.
    differentiable: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, whole(option.name, getattr(self, option.name), least=1))


def _feasible_points(belief: Belief, rng: np.random.Generator) -> Tensor:
    """The target's points at the incumbent, and at those of some candidates that seem feasible."""
    assert belief.incumbent_x is not None
    designs = belief.situation.designs
    points = at_level(designs[np.sort(rng.permutation(len(designs))[:_SEARCHED])], belief.target)
    return torch.cat([at_level(belief.incumbent_x, belief.target), belief.likely_feasible(points)])


def _thinned(values: Tensor, count: int) -> np.ndarray:
    """The rows of the front of `values` (n, k): at most `count`, spread evenly by the first objective."""
    rows = np.flatnonzero(moocore.is_nondominated(values.numpy()))
    rows = rows[values[rows, 0].argsort().numpy()]
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]


@dataclass(frozen=True, kw_only=True)
class FrontEntropy(_FrontInformation):
    """Pareto-frontier entropy search (Suzuki et al. 2020): how much knowing the front would tell of a result.

    Given the front, a result is normal but truncated to what that front dominates, and its entropy has a
    closed form over boxes.

    Args:
        samples: The number of fronts that are drawn. The default is 8.
        points: The most points of each. The default is 50.
    """

    samples: int = 8
    points: int = 50

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        assert belief.front is not None
        points = _feasible_points(belief, rng)
        draws = torch.stack(
            [posterior.paths(self.samples, rng)(points) for posterior in belief.objectives], 2
        )
        # A front through a finished design would make its neighbours look informative for ever.
        fronts = (torch.cat([draw, belief.front - _CLEARANCE]) for draw in draws)
        return self.given(belief, [front[_thinned(front, self.points)] for front in fronts])

    def given(self, belief: Belief, fronts: Sequence[Tensor]) -> Score:
        """The score for these fronts (n, k)."""
        everywhere = np.full(len(belief.objectives), np.inf)
        boxes = [tuple(map(tensor, non_dominated_boxes(front.numpy(), everywhere))) for front in fronts]

        def log_information(lower: Tensor, upper: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
            # With Q the mass of the boxes that are ruled out, and G half their mean of E z² − 1, the fall in
            # entropy is Q G / (1 − Q) − log(1 − Q).
            log_mass, _, spreads = box_moments(lower, upper, mean, variance)
            log_total, half = log_mass.logsumexp(1), (log_mass.softmax(1) * spreads.sum(2)).sum(1) / 2
            total = log_total.exp().clamp(1e-12, 1 - 1e-6)
            return log_total + (half / (1 - total) - torch.log1p(-total) / total).clamp_min(1e-12).log()

        def gain(mean: Tensor, variance: Tensor) -> Tensor:
            return log_mean(
                torch.stack([log_information(low, high, mean, variance) for low, high in boxes]), 0
            )

        return lambda views: in_blocks(gain, belief, views, max(lower.numel() for lower, _ in boxes))


@dataclass(frozen=True, kw_only=True)
class HypervolumeKnowledgeGradient(_FrontInformation):
    """The expected rise of the hypervolume of the posterior means after one run (Daulton et al. 2023).

    It values a run at any level, also at one that gives only some objectives. Where the paper optimizes a set
    of designs for each fantasy, this takes the front among the reference designs and the run's own.

    Args:
        samples: The number of fantasized results of a run. The default is 16.
        points: The number of reference designs, which stand in for the whole space. The default is 48.
    """

    samples: int = 16
    points: int = 48

    @property
    def fidelity_aware(self) -> bool:
        return True

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        # The front of the means, then those of draws, and then any.
        points = _feasible_points(belief, rng)
        means = torch.stack([posterior.mean(points) for posterior in belief.objectives], 1)
        draws = torch.stack([posterior.paths(4, rng)(points) for posterior in belief.objectives], 2)
        rows = [_thinned(means, self.points // 2 + 1), *(_thinned(d, self.points // 4 + 1) for d in draws)]
        chosen = list(dict.fromkeys([*np.concatenate(rows).tolist(), *range(len(points))]))[: self.points]
        # Any correlation of the draws would pass for a gain or a loss, and outweigh a small true gain.
        normals = quasi_normals(self.samples, len(belief.objectives), rng)
        whitening = matrix_root(normals.T @ normals / len(normals))[1]
        return self.given(belief, points[chosen], normals @ whitening.T)

    def given(self, belief: Belief, points: Tensor, normals: Tensor) -> Score:
        """The score for these reference `points`, and these standardized results (samples, k) of a run."""
        sets = [ReferenceSet(posterior, points) for posterior in belief.objectives]
        normals = torch.cat([0 * normals[:1], normals])  # The first leaves the means as they are.

        def own_units(place: int, values: Tensor) -> Tensor:
            return belief.objectives[place].warp.invert(values.detach(), belief.target)

        volume = moocore.Hypervolume(
            ref=[float(own_units(*each)) for each in enumerate(reference_point(belief))]
        )

        def score(views: Sequence[PosteriorView], level: int = belief.target) -> Tensor:
            columns = []
            for place, (reference, view) in enumerate(zip(sets, belief.objective_views(views), strict=True)):
                update, given = reference.fantasize(view, level), (place, level) not in belief.missing_outputs
                # A mean is not expected to move. Through the bend of the warp it would, so its chord is used.
                low, mean, high = (own_units(place, update.mean + z * update.shift) for z in (-1, 0, 1))
                columns.append(mean[:, None] + given * normals[:, place, None] * (high - low)[:, None] / 2)
            volumes = tensor([list(map(volume, each)) for each in torch.stack(columns, -1).numpy()])
            return (volumes[:, 1:].mean(1) - volumes[:, 0]).clamp_min(1e-300).log()

        return score
