"""Rules that choose the fidelity for a design that has been chosen (the review's Algorithms 3 and 5)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mfbo_ray.acquisition.analytic import scheduled_beta
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.errors import boolean, positive
from mfbo_ray.proposal.fidelity_screening import proven_share
from mfbo_ray.proposal.parts import FidelityRule
from mfbo_ray.surrogates.base import Posterior, at_level
from mfbo_ray.surrogates.core.cholesky import cholesky

_WINDOW = 10  # Choices between two changes of BOCA's threshold.


@dataclass(frozen=True)
class TargetOnly(FidelityRule):
    """Every run is at the target."""

    multi_fidelity: ClassVar[bool] = False

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        return belief.target


@dataclass(frozen=True)
class AllLevels(FidelityRule):
    """Every design runs at every fidelity (Algorithm 3)."""

    cumulative: ClassVar[bool] = True

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        return belief.target


def variance_removed(posterior: Posterior, points: Tensor) -> Tensor:
    """How much a run at each of `points` would lower the variance at the last of them."""
    covariance = posterior.across_levels().covariance(points, points)
    variance = covariance.diagonal().clamp_min(0)
    removed = covariance[-1].square() / (variance + posterior.noise(points))
    return removed.clamp(max=variance[-1])


@dataclass(frozen=True)
class VarianceRule(FidelityRule):
    """The level that removes most of the target's variance at x for its cost (Eq. 57, on variances).

    A constrained output counts as far as it is unsure to keep its limit, and a level only as often
    as it is expected to give a result.

    Args:
        sceptical: Whether a cheap level must prove its correlation with the target before it gets more than
            a sixth of the budget, and can be put on probation. The default is False; `auto` takes True.
        explore: Whether cheap levels also run at designs of their own, to find what the model may have
            missed. The default is False; `auto` takes True.
    """

    variance_per_cost: ClassVar[bool] = True
    sceptical: bool = False
    explore: bool = False

    def __post_init__(self) -> None:
        boolean("explore", self.explore)
        boolean("sceptical", self.sceptical)

    @property
    def screens_levels(self) -> bool:
        return self.sceptical

    def allowance(self, belief: Belief, level: int, results: int) -> float:
        return proven_share(belief, level, results) if self.sceptical else math.inf

    def exploring_runs(self, belief: Belief, level: int, ratio: float) -> float:
        """r² √ratio / 3, for a correlation r. The root is that of multi-fidelity Monte Carlo's allocation."""
        if not self.explore or belief.others or (0, level) in belief.missing_outputs:
            return 0
        return float(belief.objective.correlations()[level]) ** 2 * math.sqrt(ratio) / 3

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        gains = _gains(belief, torch.cat([at_level(x, level) for level in costs]), variance_removed)
        return _best(costs, gains / torch.tensor(list(costs.values())))


@dataclass(frozen=True)
class Nested(FidelityRule):
    """Meliani et al. 2019: the design runs at every level up to one, so that the data stay nested.

    That level has the most variance removed by all those runs, over the square of their cost.
    """

    cumulative: ClassVar[bool] = True
    patience: ClassVar[float] = 3

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        gains = _gains(belief, torch.cat([at_level(x, level) for level in costs]), removed_in_turn)
        return _best(costs, gains / torch.tensor(list(costs.values())).cumsum(0).square())


def removed_in_turn(posterior: Posterior, points: Tensor) -> Tensor:
    """How much runs at the first one, two, … of `points` would lower the variance at the last of them."""
    covariance = posterior.across_levels().covariance(points, points)
    lower = cholesky(covariance + posterior.noise(points).diag())
    shifts = torch.linalg.solve_triangular(lower, covariance[:, -1:], upper=False)[:, 0]
    return shifts.square().cumsum(0)


@dataclass(frozen=True, kw_only=True)
class Boca(FidelityRule):
    """BOCA (Kandasamy et al. 2017): the cheapest level that is uncertain at x, and unlike the target.

    With ξ = √(1 − r²) for a level of correlation r, its deviation must pass c ξ (cost / target's cost)^q,
    where q = 1 / (d + 3), and ξ must pass the largest ξ over √β. c starts at `threshold`. As in the paper,
    it halves after a spell of over 75% target runs and doubles after one under 25%; a spell is ten runs.
    Any objective may ask for the cheap run, and so may a limit that is in doubt.

    Args:
        threshold: The first value of c, a factor without units. A higher one gives fewer cheap runs. The
            default is 1.
    """

    patience: ClassVar[float] = 3

    threshold: float = 1.0

    def __post_init__(self) -> None:
        positive("threshold", self.threshold)

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        chosen, scale = belief.situation.chosen, 1.0
        for end in range(_WINDOW, len(chosen) + 1, _WINDOW):
            share = chosen[end - _WINDOW : end].count(belief.target) / _WINDOW
            scale = min(max(scale * (0.5 if share > 0.75 else 2 if share < 0.25 else 1), 0.01), 20)
        weights = belief.output_weights(belief.views(x))
        for level in sorted(set(costs) - {belief.target}, key=costs.__getitem__):
            price = (costs[level] / costs[belief.target]) ** (1 / (x.shape[1] + 3))
            for place, (view, weight) in enumerate(weights):
                gaps = (1 - view.posterior.correlations().square()).clamp_min(0).sqrt()
                deviation = (weight * view.posterior.moments(at_level(x, level))[1]).sqrt()
                unsure = deviation > self.threshold * scale * gaps[level] * price
                distinct = gaps[level] >= gaps.max() / math.sqrt(scheduled_beta(belief))
                if unsure and distinct and (place, level) not in belief.missing_outputs:
                    return level
        return belief.target


def _gains(belief: Belief, points: Tensor, removed: Callable[[Posterior, Tensor], Tensor]) -> Tensor:
    """For one design at each open level: the variance removed in all outputs, as shares of the target's."""
    gains = points.new_zeros(len(points))
    for place, (view, weight) in enumerate(belief.output_weights(belief.views(points[-1:, :-1]))):
        own = removed(view.posterior, points) * belief.observes(place, points)
        gains = gains + weight * own / own[-1].clamp_min(1e-300)
    if belief.success is not None:
        gains = gains * ((1 + belief.success.posterior.mean(points)) / 2).clamp(1e-6, 1).square()
    return gains


def _best(costs: dict[int, float], merits: Tensor) -> int:
    """Of equals, the highest level."""
    by_level = dict(zip(costs, merits.tolist(), strict=True))
    return max(reversed(by_level), key=by_level.__getitem__)
