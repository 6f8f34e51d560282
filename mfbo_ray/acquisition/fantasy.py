"""Fantasies: how the posterior would change with one more run, for the scores that look ahead.

A run at (x, level) returns y. With z = (y − E y) / sd y, a standard normal, the target's mean at any design
then moves by z times that design's *shift*, cov(f, y) / sd y, and its variance falls by the shift's square.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.sampling import MIN_VARIANCE
from mfbo_ray.surrogates.base import Posterior, PosteriorView, at_level, levels_of

_BLOCK = 64
_DISTINCT = 0.5  # The share of its variance that a run must keep, to add to others.


def posterior_mean_shift(view: PosteriorView, level: int) -> Tensor:
    """For each design of a view at the target, its shift by a run of the same design at `level`."""
    posterior, points = view.posterior, view.points
    if level == int(levels_of(points)[0]):
        variance = view.moments()[1]
        return variance / (variance + posterior.noise(points)).sqrt()
    shifts = []
    for block in points.split(_BLOCK):
        both = torch.cat([at_level(block[:, :-1], level), block])
        joint, count = posterior.across_levels().covariance(both, both), len(block)
        spread = joint.diagonal()[:count].clamp_min(MIN_VARIANCE) + posterior.noise(both[:count])
        shifts.append(joint.diagonal(count) / spread.sqrt())
    return torch.cat(shifts)


def resolved_share(belief: Belief, views: Sequence[PosteriorView], level: int, first: int = 0) -> Tensor:
    """The share of the target's variance at each design that a run there removes.

    It is a mean over the outputs, by their weights. Those before `first` count as unresolved.
    """
    weights, total = belief.output_weights(views), 0 * views[0].moments()[1]
    for place, (view, weight) in enumerate(weights):
        if place >= first and (place, level) not in belief.missing_outputs:
            total = total + weight * posterior_mean_shift(view, level).square() / view.moments()[1]
    return (total / sum(weight for _, weight in weights)).clamp(1e-30, 1)


def distinct_runs(belief: Belief, points: Tensor, count: int) -> list[int]:
    """The rows of up to `count` runs, each of which keeps half its variance given those chosen before it.

    The `points` are tried in their order. Only the first objective is looked at.
    """
    posterior = belief.objective.across_levels()
    covariance = (posterior.covariance(points, points) + posterior.noise(points).diag()).numpy()
    before = covariance.diagonal().clip(MIN_VARIANCE)
    left, shifts, rows = before.copy(), np.empty((count, len(points))), list[int]()
    for row in range(len(points)):
        if (done := len(rows)) < count and left[row] > _DISTINCT * before[row]:
            shifts[done] = (covariance[row] - shifts[:done, row] @ shifts[:done]) / np.sqrt(left[row])
            left -= shifts[done] ** 2
            rows.append(row)
    return rows


@dataclass(frozen=True)
class FantasyUpdate:
    """The target's moments, and their shift by each of m runs, at r reference designs and the run's own.

    All are (m, r + 1), with the run's own design last. `cross` is the covariance with that one.
    """

    mean: Tensor
    variance: Tensor
    cross: Tensor
    shift: Tensor


class ReferenceSet:
    """The posterior of one output at fixed target `points`, which stand in for the whole space."""

    def __init__(self, posterior: Posterior, points: Tensor) -> None:
        self.posterior = posterior
        self.points = points
        self.mean = posterior.mean(points)
        self.covariance = posterior.covariance(points, points)
        self.variance = self.covariance.diagonal().clamp_min(MIN_VARIANCE)

    def fantasize(self, view: PosteriorView, level: int) -> FantasyUpdate:
        """The update by runs at `level`, at the designs of a view of this output."""
        mean, variance = view.moments()
        cross = torch.cat([self.posterior.covariance(view.points, self.points), variance[:, None]], 1)
        if level == int(levels_of(view.points)[0]):
            shift = cross / (variance + self.posterior.noise(view.points)).sqrt()[:, None]
        else:
            runs, linked = at_level(view.points[:, :-1], level), self.posterior.across_levels()
            spread = (linked.moments(runs)[1] + linked.noise(runs)).sqrt()[:, None]
            shift = torch.cat(
                [linked.covariance(runs, self.points) / spread, posterior_mean_shift(view, level)[:, None]], 1
            )
        variances = _beside(self.variance, variance)
        # Rounding, or a model's approximations, must not let a run resolve more than there is.
        most = variances.sqrt()
        return FantasyUpdate(_beside(self.mean, mean), variances, cross, shift.clamp(-most, most))


def _beside(shared: Tensor, own: Tensor) -> Tensor:
    return torch.cat([shared.expand(len(own), -1), own[:, None]], 1)
