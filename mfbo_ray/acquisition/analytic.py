"""Acquisition functions of the mean and variance at a design (the review's sections 5.1.1–5.1.2)."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Pointwise, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import Improvement
from mfbo_ray.problem.errors import InputError, positive
from mfbo_ray.surrogates.base import at_level, levels_of

_LATEST = 128  # Target runs that may set the bar of augmented EI, beside the incumbent.


def log_density(z: Tensor) -> Tensor:
    return -0.5 * (z.square() + math.log(2 * math.pi))


@dataclass(frozen=True, kw_only=True)
class ProbabilityOfImprovement(Improvement):
    """The probability of improving on the incumbent (the review's Eq. 38).

    Args:
        margin: The least improvement τ that counts, in standard deviations of the results. The default is
            0.01.
    """

    margin: float = 0.01

    def __post_init__(self) -> None:
        positive("margin", self.margin, or_zero=True)

    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        assert belief.incumbent is not None
        return torch.special.log_ndtr((belief.incumbent - self.margin - mean) / variance.sqrt())


@dataclass(frozen=True)
class AugmentedImprovement(Improvement):
    """Augmented expected improvement for noisy results (Huang et al. 2006): EI times 1 − σₙ / √(σ² + σₙ²).

    Its incumbent is the mean at the finished target run with the least mean plus one deviation, or the mean
    at a pending one if that is lower.
    """

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        assert belief.incumbent_x is not None
        finished = belief.situation.finished
        runs = belief.likely_feasible(finished[levels_of(finished) == belief.target][-_LATEST:])
        runs = runs[belief.objective.mean(runs).argsort()[:16]]
        means, variances = belief.objective.moments(
            torch.cat([at_level(belief.incumbent_x, belief.target), runs])
        )
        return super().merit(
            replace(belief, incumbent=float(means[(means + variances.sqrt()).argmin()])), rng
        )

    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        assert belief.incumbent_x is not None
        noise = belief.objective.noise(at_level(belief.incumbent_x, belief.target))
        total = (variance + noise).sqrt()
        discount = variance / (total * (total + noise.sqrt()))  # The factor, free of cancellation.
        return super().value(mean, variance, belief) + discount.log()


@dataclass(frozen=True, kw_only=True)
class WeightedImprovement(Improvement):
    """Expected improvement with its two terms weighted (the review's Eq. 40).

    Args:
        weight: The weight, from 0 to 1, of the term that exploits; the one that explores has the rest. With
            0.5 it is EI. The default is 0.35.
    """

    weight: float = 0.35

    def __post_init__(self) -> None:
        if positive("weight", self.weight, or_zero=True) > 1:
            raise InputError(f"weight must lie between 0 and 1, not {self.weight!r}. Try 0.185 to 0.5.")

    @property
    def logarithmic(self) -> bool:
        return self.weight <= 0.5  # Above, it is negative wherever the mean is poor.

    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        assert belief.incumbent is not None
        deviation = variance.sqrt()
        # It equals w EI + (1 − 2w) σ φ(z).
        explore = deviation.log() + log_density((belief.incumbent - mean) / deviation)
        logs = torch.stack([super().value(mean, variance, belief), explore], -1)
        weights = mean.new_tensor([self.weight, 1 - 2 * self.weight])
        return (logs + weights.log()).logsumexp(-1) if self.logarithmic else logs.exp() @ weights


def scheduled_beta(belief: Belief) -> float:
    """Srinivas et al.'s 2 log(d k² π² / 6δ) after k results, with δ = 0.1, over five as in their runs."""
    results, width = belief.situation.finished.shape
    return 0.4 * math.log((width - 1) * max(results, 2) ** 2 * math.pi**2 / 0.6)


@dataclass(frozen=True, kw_only=True)
class LowerConfidenceBound(Pointwise):
    """The lower confidence bound: the mean less √β standard deviations (the review's Eq. 42).

    Args:
        beta: β, the square of the number of standard deviations. By default it grows with the logarithm of
            the number of results.
    """

    beta: float | None = None

    def __post_init__(self) -> None:
        if self.beta is not None:
            positive("beta", self.beta, or_zero=True)

    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        beta = scheduled_beta(belief) if self.beta is None else self.beta
        return math.sqrt(beta) * variance.sqrt() - mean


@dataclass(frozen=True)
class PosteriorMean(Pointwise):
    """The best predicted value. After a large initial design, this is model-then-optimize."""

    uses_variance: ClassVar[bool] = False

    @property
    def fidelity_aware(self) -> bool:
        return False

    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        return -mean
