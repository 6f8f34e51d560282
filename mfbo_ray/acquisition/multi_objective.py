"""Acquisition functions for several objectives, each with a model of its own (the review's section 7.4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, FeasibilityWeighted, Score, log_mean
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement, log_improvement_below
from mfbo_ray.acquisition.sampling import quasi_normals
from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import PosteriorView, at_level, tensor

_AUGMENT = 0.05
_SAMPLES = 32
_EARLY = 32  # The first results, which cover the space, show how much an objective varies.
_MOST_OBJECTIVES = 4  # Beyond, ParEGO stands in for EHVI, whose boxes multiply with each objective.
_CELLS = 2**21  # Designs times boxes, at once.


class MultiObjective(FeasibilityWeighted):
    """The base of scores for several objectives."""

    multi_objective: ClassVar[bool] = True

    @property
    def logarithmic(self) -> bool:
        return True

    def sample_value(
        self, belief: Belief, score: Score, x: Tensor, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Each trust region improves a front of its own, so among the feasible ones chance decides."""
        return super().sample_value(belief, score, x, rng)[0], rng.random()


def reference_point(belief: Belief) -> Tensor:
    """The point up to which hypervolume is gained, in model units: the user's, or else an inferred one.

    That lies beyond the front by a tenth of its extent, and at least by a standard deviation of the objective
    over the first results. The front may be a small part of the true one, and a reference that followed it
    closely would give no credit for the rest.
    """
    front = belief.front
    assert front is not None
    points = at_level(belief.situation.finished[:_EARLY, :-1], belief.target)
    spread = torch.stack([posterior.mean(points).std(correction=0) for posterior in belief.objectives])
    worst = front.amax(0)
    inferred = worst + (0.1 * (worst - front.amin(0))).maximum(spread).clamp_min(1 / len(front) ** 2)
    return (
        inferred if belief.reference is None else belief.reference.where(~belief.reference.isnan(), inferred)
    )


def non_dominated_boxes(front: Array, reference: Array) -> tuple[Array, Array]:
    """Lower and upper corners of disjoint boxes that fill what is below `reference` and not dominated."""
    lower, upper = np.full((1, len(reference)), -np.inf), reference[None].copy()
    for point in front[np.argsort(front[:, 0])]:
        hit = (point < upper).all(1)
        lows, highs, low, high = [lower[~hit]], [upper[~hit]], lower[hit], upper[hit]
        for axis, cut in enumerate(point):
            # The slab below the point on this axis stays open. The rest is cut on the next.
            slab = low[:, axis] < cut
            lows.append(low[slab])
            highs.append(np.where(np.arange(len(point)) == axis, cut, high[slab]))
            low[:, axis] = np.maximum(low[:, axis], cut)
        lower, upper = np.concatenate(lows), np.concatenate(highs)
    return lower, upper


def open_boxes(belief: Belief) -> tuple[Tensor, Tensor]:
    """`non_dominated_boxes` for the belief's front and reference point."""
    assert belief.front is not None
    lower, upper = non_dominated_boxes(belief.front.numpy(), reference_point(belief).numpy())
    return tensor(lower), tensor(upper)


def in_blocks(
    gain: Callable[[Tensor, Tensor], Tensor], belief: Belief, views: Sequence[PosteriorView], cells: int
) -> Tensor:
    """`gain` of the objectives' means and variances (m, k), in blocks that fit the memory."""
    moments = zip(*(view.moments() for view in belief.objective_views(views)), strict=True)
    means, variances = (torch.stack(each, 1).split(max(_CELLS // cells, 1)) for each in moments)
    return torch.cat(list(map(gain, means, variances)))


@dataclass(frozen=True)
class HypervolumeImprovement(MultiObjective):
    """The expected gain in hypervolume (Emmerich et al. 2006), in closed form.

    A result y gains Π (u − max(y, l))₊ in a box from l to u, and each factor's expectation is the difference
    of two EIs. Volumes are in the objectives' own units: a learned warp is taken as linear within a box.
    """

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        lower, upper = open_boxes(belief)
        axes, stretch = [], tensor(0.0)
        for axis, posterior in enumerate(belief.objectives):
            low, high = lower[:, axis], upper[:, axis]
            edges, places = torch.stack([low.where(low.isfinite(), high), high]).unique(return_inverse=True)
            axes.append((edges, places, low.isfinite()))
            start = low.where(low.isfinite(), high - 0.1).clamp_max(high - 1e-6)
            own = posterior.warp.invert(torch.stack([start, high]), belief.target).diff(dim=0)[0]
            stretch = stretch + (own.clamp_min(1e-300) / (high - start)).log()
        stretch = stretch - stretch.max()

        def gain(means: Tensor, variances: Tensor) -> Tensor:
            logs = stretch
            for (edges, places, closed), mean, variance in zip(axes, means.T, variances.T, strict=True):
                below = log_improvement_below(edges, mean[:, None], variance[:, None])
                low, high = below[:, places[0]], below[:, places[1]]
                logs = logs + high + (-torch.expm1((low - high).clamp_max(-1e-12))).log() * closed
            return logs.logsumexp(1)

        return lambda views: in_blocks(gain, belief, views, len(lower))


@dataclass(frozen=True)
class ParEGO(MultiObjective):
    """EI on an augmented Chebyshev sum with new random weights for each proposal (Knowles 2006).

    The sum is taken of the objectives' models, as by Daulton et al. 2020, so a new weight needs no fit and
    every fidelity is used. Objectives are scaled from their best predictions to the reference point.
    """

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        return self.given(belief, tensor(rng.dirichlet(np.ones(len(belief.objectives)))), rng)

    def given(self, belief: Belief, weights: Tensor, rng: np.random.Generator) -> Score:
        assert belief.front is not None
        reference = reference_point(belief)
        # Scaled from the front's own best, a narrow front would never be widened.
        points = belief.likely_feasible(at_level(belief.situation.designs, belief.target))
        means = torch.stack([posterior.mean(points) for posterior in belief.objectives], 1)
        extent = (reference - torch.cat([belief.front, means]).amin(0)).clamp_min(1e-3)
        ideal, scales = reference - 1.05 * extent, weights.clamp_min(1e-3) / extent
        known = (belief.front - ideal) * scales
        best = (known.amax(1) + _AUGMENT * known.sum(1)).min()
        draws = quasi_normals(_SAMPLES, len(weights) - 1, rng)

        def score(views: Sequence[PosteriorView]) -> Tensor:
            moments = [view.moments() for view in belief.objective_views(views)]
            mean = (torch.stack([mean for mean, _ in moments], 1) - ideal) * scales
            deviation = torch.stack([variance for _, variance in moments], 1).sqrt() * scales
            drawn = mean[:, 1:] + deviation[:, 1:] * draws[:, None, :]
            # Given the others, the sum is linear in the first objective on each side of their maximum.
            # So its improvement is exactly a mixture of two EIs.
            top, room = drawn.amax(2), best - _AUGMENT * drawn.sum(2)
            even = room / (1 + _AUGMENT)
            bars = torch.stack([top.minimum(even), even]), (room - top) / _AUGMENT
            first = mean[:, 0], deviation[:, 0].square()
            low, high = log_improvement_below(bars[0], *first)
            kinked = high + (1 + _AUGMENT - (low - high).exp()).log()
            flat = log_improvement_below(bars[1], *first) + np.log(_AUGMENT)
            return log_mean(torch.where(top < even, kinked, flat), 0)

        return score


def improvement_for(objectives: int) -> Acquisition:
    """The expected improvement that suits so many objectives."""
    if objectives == 1:
        return ExpectedImprovement()
    return HypervolumeImprovement() if objectives <= _MOST_OBJECTIVES else ParEGO()
