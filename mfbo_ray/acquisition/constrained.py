"""Limits on outputs, beyond the probability of feasibility (the review's section 7.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from mfbo_ray.acquisition.base import Acquisition, Score, log_mean
from mfbo_ray.acquisition.belief import Belief, OutcomeConstraint
from mfbo_ray.acquisition.discretized import InformationAcquisition
from mfbo_ray.acquisition.expected_improvement import (
    ExpectedImprovement,
    log_expected_improvement,
    log_improvement_below,
)
from mfbo_ray.acquisition.fantasy import FantasyUpdate, ReferenceSet
from mfbo_ray.acquisition.reference_points import top_ei_points
from mfbo_ray.acquisition.sampling import MIN_VARIANCE, quasi_normals
from mfbo_ray.problem.errors import whole
from mfbo_ray.surrogates.base import PosteriorView, at_level, levels_of, tensor

_LATEST = 1000
_OUTER, _LEAST_PENALTY, _SLACK = 20, 1e-3, 0.01
_STRATA = (torch.arange(24, dtype=torch.float64) + 0.5) / 24


def _excess(limit: OutcomeConstraint, values: Tensor) -> Tensor:
    """The g of g ≤ 0."""
    return (values - limit.high).maximum(limit.low - values)


@dataclass(frozen=True, kw_only=True)
class Lagrangian(Acquisition):
    """EI on the augmented Lagrangian (Eq. 64), from a model of each output (Gramacy et al. 2016).

    It has the slack variables of Picheny et al. 2016. Without them, λ g rewards a design for all the room
    that it leaves, and the search drifts away from a limit that is not convex.

    The objective is integrated exactly, and the constraints over `samples` draws. For each proposal,
    Algorithm 6 finds λ and ρ anew on the models' means. So they do not depend on the order of results, and
    do not carry the large steps that were taken while nothing was feasible.

    Args:
        samples: The number of quasi-random draws of the constrained outputs. The default is 32.
    """

    samples: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, least=1))

    @property
    def logarithmic(self) -> bool:
        return True

    def score(self, belief: Belief, rng: np.random.Generator) -> Score:
        runs = torch.cat([belief.situation.finished, belief.situation.pending])
        runs = runs[levels_of(runs) == belief.target][-_LATEST:]
        if not len(runs) or not belief.constraints:
            return ExpectedImprovement().score(belief, rng)
        points = torch.cat([runs, at_level(belief.situation.designs, belief.target)])
        values = belief.objective.mean(points)
        excesses = torch.stack([_excess(c, c.posterior.mean(points)) for c in belief.constraints], 1)
        weights, rho = multipliers(values, excesses)
        best = (values + _penalty(excesses, weights, rho))[: len(runs)].min()
        draws = quasi_normals(self.samples, len(belief.constraints), rng)

        def score(views: Sequence[PosteriorView]) -> Tensor:
            drawn = []
            for limit, view, z in zip(belief.constraints, views[1:], draws.T, strict=False):
                mean, variance = view.moments()
                drawn.append(_excess(limit, mean + variance.sqrt() * z[:, None]))
            bars = best - _penalty(torch.stack(drawn, 2), weights, rho)
            logs = log_mean(log_improvement_below(bars, *views[0].moments()), 0)
            return logs + belief.success.log_probability(*views[-1].moments()) if belief.success else logs

        return score


def _penalty(excesses: Tensor, weights: Tensor, rho: float) -> Tensor:
    """Each g takes the slack s ≥ 0 that makes λ (g + s) + (g + s)² / 2ρ least."""
    excesses = excesses.maximum(-weights * rho)
    return excesses @ weights + excesses.square().sum(-1) / (2 * rho)


def multipliers(values: Tensor, excesses: Tensor) -> tuple[Tensor, float]:
    """λ and ρ of Algorithm 6, where the minimum is over designs with `values` (n) and `excesses` (n, ·)."""
    weights, rho = excesses.new_zeros(excesses.shape[1]), 0.5
    for _ in range(_OUTER):
        at_best = excesses[(values + _penalty(excesses, weights, rho)).argmin()]
        if at_best.max() <= 0 and -at_best @ weights <= _SLACK:
            break
        weights = (weights + at_best / rho).clamp_min(0)
        if at_best.max() > 0:
            rho = max(rho / 2, _LEAST_PENALTY)
    return weights, rho


@dataclass(frozen=True, kw_only=True)
class _Integrated(InformationAcquisition):
    """The base of scores that integrate over `points` candidates, densest where feasible gains are likely."""

    exploits: ClassVar[bool] = False
    max_candidates: ClassVar[int | None] = 128

    points: int = 64

    def score(self, belief: Belief, rng: np.random.Generator) -> Score:
        """The run itself need not be feasible, only possible."""
        if belief.incumbent is None:
            return super().score(belief, rng)
        merit, success = self.merit(belief, rng), belief.success
        if success is None:
            return merit
        return lambda views, *level: merit(views, *level) + success.log_probability(*views[-1].moments())


@dataclass(frozen=True, kw_only=True)
class IntegratedImprovement(_Integrated):
    """Integrated expected conditional improvement, IECI (Gramacy and Lee 2011; the review's Eq. 62).

    It is the EI that a run removes from other designs and from its own, each weighted by its feasibility.
    The run is taken to return the predicted mean. At the target it also becomes the incumbent, if it is
    better and turns out feasible. Otherwise a run would have no value once the objective is well known.

    Args:
        points: The number of candidates that the integral is a sum over. The default is 64.
    """

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        reference, best = (
            ReferenceSet(belief.objective, top_ei_points(belief, self.points, rng)),
            belief.incumbent,
        )
        assert best is not None
        feasibility = belief.log_feasibility(belief.views(reference.points[:, :-1])) + 0 * reference.mean

        def score(views: Sequence[PosteriorView], level: int = belief.target) -> Tensor:
            fantasy = reference.fantasize(views[0], level)
            before = log_expected_improvement(fantasy.mean, fantasy.variance, best)
            left = (fantasy.variance - fantasy.shift.square()).maximum(1e-12 * fantasy.variance)
            bars = (
                tensor(best),
                fantasy.mean[:, -1:].clamp_max(best) if level == belief.target else tensor(best),
            )
            kept = (
                (log_improvement_below(bar, fantasy.mean, left) - before).clamp_max(-1e-300) for bar in bars
            )
            always, if_feasible = (before + (-torch.expm1(share)).log() for share in kept)
            chance = (belief.log_feasibility(views) + 0 * before[:, -1]).clamp_max(-1e-12)[:, None]
            removed = (if_feasible + chance).logaddexp(always + (-torch.expm1(chance)).log())
            return (removed[:, :-1] + feasibility).logsumexp(1).logaddexp((if_feasible + chance)[:, -1])

        return score


@dataclass(frozen=True, kw_only=True)
class ExpectedVolume(_Integrated):
    """Expected volume minimization (Picheny 2014; the review's Eq. 63).

    It is the expected shrinking of the set of designs that are feasible and beat the incumbent. A design x′
    leaves that set when the run is feasible too, and better still. The outputs are independent, so that
    chance is a product of one bivariate normal probability for each.

    Args:
        points: The number of candidates on which the set is measured. The default is 64.
    """

    exploits: ClassVar[bool] = True

    @property
    def fidelity_aware(self) -> bool:
        return False

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        assert belief.incumbent is not None
        points = top_ei_points(belief, self.points, rng)
        limits = [OutcomeConstraint(belief.objective, -np.inf, belief.incumbent), *belief.constraints]
        references = [ReferenceSet(limit.posterior, points) for limit in limits]
        inside = [_within(limit, reference) for limit, reference in zip(limits, references, strict=True)]

        def score(views: Sequence[PosteriorView]) -> Tensor:
            logs = tensor(0.0)
            for limit, reference, view, (chance, z) in zip(limits, references, views, inside, strict=False):
                mean, variance = _given(reference.fantasize(view, belief.target), z)
                if limit is limits[0]:
                    theirs = reference.mean[:, None] + reference.variance.sqrt()[:, None] * z
                    passes = log_ndtr((theirs - mean) / variance.sqrt())
                else:
                    passes = limit.log_probability(mean, variance)
                logs = logs + chance + log_mean(passes)
            return logs.logsumexp(1)

        return score


def _within(limit: OutcomeConstraint, reference: ReferenceSet) -> tuple[Tensor, Tensor]:
    """The log chance (r) that each reference keeps the limit, and its standardized quantiles (r, ·) if so."""
    low, high = ((bound - reference.mean) / reference.variance.sqrt() for bound in (limit.low, limit.high))
    mirror = torch.where(low > -high, -1.0, 1.0)[:, None]  # Φ is exact on its low side.
    ends = torch.special.ndtr((mirror * torch.stack([low, high], 1)).clamp_min(-35))
    z = mirror * ndtri(ends[:, :1].lerp(ends[:, 1:], _STRATA).clamp(1e-300, 1 - 1e-16))
    return limit.log_probability(reference.mean, reference.variance), z


def _given(fantasy: FantasyUpdate, z: Tensor) -> tuple[Tensor, Tensor]:
    """Moments (m, r, ·) at the runs' own designs, given each reference's standardized values z."""
    slope = (fantasy.cross[:, :-1] / fantasy.variance[:, :-1].sqrt())[..., None]
    own = fantasy.variance[:, -1:, None]
    return fantasy.mean[:, -1:, None] + slope * z, (own - slope.square()).maximum(1e-6 * own).clamp_min(
        MIN_VARIANCE
    )
