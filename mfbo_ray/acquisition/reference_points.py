"""Choosing reference designs, where the optimum may lie, among the campaign's candidates."""

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.surrogates.base import at_level

_SEARCHED = 384  # Functions are drawn on at most this many candidates.


def top_ei_points(belief: Belief, count: int, rng: np.random.Generator) -> Tensor:
    """The target's points at up to `count` candidates, by falling constrained EI after the incumbent's own.

    Beyond the first half they are a random sample, so that remote regions count too.
    """
    assert belief.incumbent is not None and belief.incumbent_x is not None
    designs = belief.situation.designs
    views = belief.views(designs)
    scores = log_expected_improvement(*views[0].moments(), belief.incumbent) + belief.log_feasibility(views)
    ranked = designs[top_and_random(scores.numpy(), count - 1, rng)]
    ranked = ranked[(ranked != belief.incumbent_x).any(1)]
    return at_level(torch.cat([belief.incumbent_x, ranked]), belief.target)


def top_and_random(scores: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The places of at most `count` scores, best first: half the highest, and half any others."""
    order = np.argsort(-scores, kind="stable")
    if len(order) <= count:
        return order
    rest = rng.choice(np.arange(count // 2, len(order)), count - count // 2, replace=False)
    return order[np.concatenate([np.arange(count // 2), np.sort(rest)])]


def sampled_minima(belief: Belief, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Points that seem feasible, and for each of `count` drawn functions its least value and where it is."""
    points = top_ei_points(belief, _SEARCHED, rng)
    points = torch.cat([points[:1], belief.likely_feasible(points[1:])])
    least, places = belief.objective.paths(count, rng)(points).min(1)
    return points, least, places


def reference_points(belief: Belief, count: int, rng: np.random.Generator) -> Tensor:
    """Up to `count` points: the incumbent's, the lowest mean's, minimizers of draws, then by EI."""
    points, _, places = sampled_minima(belief, count, rng)
    rows = [0, int(belief.objective.mean(points).argmin()), *places.tolist(), *range(len(points))]
    return points[list(dict.fromkeys(rows))[:count]]
