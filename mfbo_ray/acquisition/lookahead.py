"""The improvement expected over several runs: two-step (Eq. 53), multi-step (Eq. 52) and rollout.

The runs after the first are at the target, among the reference designs and the first run's own. The score
is the total, less what those later runs would gain without the first. That constant changes no order,
and leaves a gain that a probability or a cost can weigh. The horizon never passes the end of the budget.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.discretized import DiscretizedAcquisition, LogValue
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.acquisition.fantasy import FantasyUpdate, ReferenceSet
from mfbo_ray.acquisition.sampling import MIN_VARIANCE, gauss_hermite, quasi_normals
from mfbo_ray.problem.errors import InputError
from mfbo_ray.surrogates.base import PosteriorView

#: For one run: the values of its standardized result, and their weights.
Outcomes = tuple[Tensor, Tensor]
_LARGEST_TREE = 4096


def expected_improvement(mean: Tensor, variance: Tensor, best: Tensor | float) -> Tensor:
    deviation = variance.clamp_min(MIN_VARIANCE).sqrt()
    z = (best - mean) / deviation
    return deviation * (z * torch.special.ndtr(z) + (-0.5 * z * z).exp() / math.sqrt(2 * math.pi))


def joint_covariance(reference: ReferenceSet, fantasy: FantasyUpdate) -> Tensor:
    """(m, r + 1, r + 1): of the target at the reference designs and at each run's own."""
    top = torch.cat([reference.covariance.expand(len(fantasy.mean), -1, -1), fantasy.cross[:, :-1, None]], 2)
    return torch.cat([top, fantasy.cross[:, None, :]], 1)


def horizon(steps: int, belief: Belief) -> int:
    return int(max(min(steps, belief.situation.runs_left), 1))


def log_advantage(advantage: Tensor, fantasy: FantasyUpdate, best: float) -> Tensor:
    """Where all scenarios underflow or cancel, a little of the run's own EI keeps the order."""
    own = log_expected_improvement(fantasy.mean[:, -1], fantasy.shift[:, -1].square() + 1e-30, best)
    return torch.where(advantage > 1e-12, advantage.clamp_min(1e-12).log(), -1e30).logaddexp(own - 12)


@dataclass(frozen=True)
class _ScenarioTree:
    """The target at k designs in w scenarios for each of m first runs: (m, w, k), and `best` (m, w, 1).

    A scenario's covariance is the present one, less the outer square of each of `shifts`.
    """

    covariance: Tensor
    noise: Tensor
    mean: Tensor
    variance: Tensor
    best: Tensor
    shifts: tuple[Tensor, ...] = ()

    def after(self, shift: Tensor, places: Tensor | None, z: Tensor) -> "_ScenarioTree":
        """Each scenario split by b runs, with `shift` (m, w, b, k) at `places` (m, w, b), and by results z.

        Runs without places are cheap, and cannot be the best.
        """
        mean = self.mean[:, :, None, None] + z[..., None] * shift[:, :, :, None]
        best = self.best[:, :, None, None].expand(*mean.shape[:-1], 1)
        if places is not None:
            best = best.minimum(mean.gather(4, places[..., None, None].expand_as(best)))

        def spread(values: Tensor) -> Tensor:
            return values[:, :, :, None].expand_as(mean).flatten(1, 3)

        return replace(
            self,
            mean=mean.flatten(1, 3),
            variance=spread(self.variance[:, :, None] - shift.square()),
            best=best.flatten(1, 3),
            shifts=(*(spread(earlier[:, :, None]) for earlier in self.shifts), spread(shift)),
        )

    def value(self, outcomes: Sequence[Outcomes], branches: int) -> Tensor:
        """(m, w): the most that one run, and one more for each of `outcomes`, can be expected to gain."""
        gains = expected_improvement(self.mean, self.variance, self.best)
        if not outcomes:
            return gains.amax(2)
        gains, places = gains.topk(min(branches, gains.shape[2]), 2)
        column = self.covariance[torch.arange(len(places))[:, None, None], places]
        for earlier in self.shifts:
            column = column - earlier.gather(2, places)[..., None] * earlier[:, :, None]
        shift = (
            column
            / (self.variance.gather(2, places).clamp_min(100 * MIN_VARIANCE) + self.noise).sqrt()[..., None]
        )
        z, weights = outcomes[0]
        later = self.after(shift, places, z).value(outcomes[1:], branches)
        return (gains + later.view(*gains.shape, -1) @ weights).amax(2)


@dataclass(frozen=True, kw_only=True)
class _LookAhead(DiscretizedAcquisition):
    max_candidates: ClassVar[int | None] = 64

    points: int = 32

    @abstractmethod
    def tree(self, belief: Belief, rng: np.random.Generator) -> tuple[list[Outcomes], int]:
        """The outcomes of every run but the last, and how many designs are tried for each later run."""

    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue:
        outcomes, branches = self.tree(belief, rng)
        best, noise = belief.incumbent, reference.posterior.noise(reference.points[:1])
        assert best is not None

        def later(covariance: Tensor, mean: Tensor, shift: Tensor, counts: bool) -> Tensor:
            (z, weights), runs = outcomes[0], len(mean)
            variance = covariance.diagonal(dim1=1, dim2=2)[:, None]
            now = _ScenarioTree(covariance, noise, mean[:, None], variance, mean.new_full((runs, 1, 1), best))
            own = torch.full((runs, 1, 1), mean.shape[1] - 1) if counts else None
            return now.after(shift[:, None, None], own, z).value(outcomes[1:], branches) @ weights

        without = 0.0
        if outcomes:
            without = float(
                later(reference.covariance[None], reference.mean[None], 0 * reference.mean[None], False)
            )

        def log_value(fantasy: FantasyUpdate, view: PosteriorView, level: int) -> Tensor:
            counts = level == belief.target
            total = counts * expected_improvement(fantasy.mean[:, -1], fantasy.variance[:, -1], best)
            if outcomes:
                total = total + later(
                    joint_covariance(reference, fantasy), fantasy.mean, fantasy.shift, counts
                )
            return log_advantage(total - without, fantasy, best)

        return log_value


@dataclass(frozen=True, kw_only=True)
class TwoStep(_LookAhead):
    """The improvement expected of this run and the best one after it (Wu and Frazier 2019).

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 32.
        outcomes: The number of quadrature nodes over each run's result. The default is 12.
    """

    outcomes: int = 12

    def tree(self, belief: Belief, rng: np.random.Generator) -> tuple[list[Outcomes], int]:
        return [gauss_hermite(self.outcomes)] * (horizon(2, belief) - 1), 1


@dataclass(frozen=True, kw_only=True)
class MultiStep(_LookAhead):
    """The improvement expected over several runs, on the scenario tree of Jiang et al. 2020.

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 32.
        steps: The number of runs that are looked at, this one included. The default is 3.
        outcomes: The number of quadrature nodes over each run's result. The default is 5.
        branches: The number of designs, those of highest EI in a scenario, among which each later run is
            chosen. The default is 3.
    """

    steps: int = 3
    outcomes: int = 5
    branches: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if math.log(self.outcomes * self.branches) * (self.steps - 1) > math.log(_LARGEST_TREE):
            raise InputError(
                f"a tree of {self.steps} steps has more than {_LARGEST_TREE} scenarios. Lower steps, "
                f"outcomes or branches, or use the acquisition 'rollout'."
            )

    def tree(self, belief: Belief, rng: np.random.Generator) -> tuple[list[Outcomes], int]:
        return [gauss_hermite(self.outcomes)] * (horizon(self.steps, belief) - 1), self.branches


@dataclass(frozen=True, kw_only=True)
class Rollout(_LookAhead):
    """The improvement expected over several runs, of which the later ones follow EI (Lam et al. 2016).

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 32.
        steps: The number of runs that are looked at, this one included. The default is 4.
        samples: The number of quasi-random scenarios (Lee et al. 2020). The default is 32.
    """

    steps: int = 4
    samples: int = 32

    def tree(self, belief: Belief, rng: np.random.Generator) -> tuple[list[Outcomes], int]:
        first, *later = quasi_normals(self.samples, self.steps, rng).T
        # The scenarios part at the first result. From there, each has its own single result.
        outcomes = [(first, torch.full_like(first, 1 / len(first)))]
        outcomes += [(z[:, None, None], z.new_ones(1)) for z in later]
        return outcomes[: horizon(self.steps, belief) - 1], 1
