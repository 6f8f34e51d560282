"""Expected improvement (the review's Eq. 39), in the log form of Ament et al. 2023."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import erfcx
from torch import Tensor

from mfbo_ray.acquisition.base import Pointwise, Score, log_mean
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import PosteriorView
from mfbo_ray.surrogates.composite import samples_of

_BLUR = 0.3  # Of the samples' deviation. It is about Silverman's bandwidth for a few dozen.


def _log_h(z: Array) -> tuple[Array, Array]:
    """log h(z), where h(z) = φ(z) + z Φ(z), and its slope Φ(z) / h(z), for any finite z.

    For a = |z|, h(−a) = φ(a) (1 − a M(a)), with M the Mills ratio, which never underflows; and
    h(a) = a + h(−a). The bracket cancels as a grows, so past 100 its asymptotic series stands in.
    """
    a = np.abs(z)
    mills = math.sqrt(math.pi / 2) * erfcx(a / math.sqrt(2))
    small = np.maximum(a, 1) ** -2
    bracket = np.where(a < 100, 1 - a * mills, small * (1 - small * (3 - 15 * small)))
    log_density = -0.5 * (a * a + math.log(2 * math.pi))
    density = np.exp(log_density)
    above = a + density * bracket
    value = np.where(z < 0, log_density + np.log(bracket), np.log(above))
    return value, np.where(z < 0, mills / bracket, (1 - density * mills) / above)


class _LogImprovement(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean: Tensor, variance: Tensor, incumbent: float) -> Tensor:
        deviation = np.sqrt(variance.detach().numpy())
        z = (incumbent - mean.detach().numpy()) / deviation
        value, slope = _log_h(z)
        ctx.slopes = -slope / deviation, (1 - slope * z) / (2 * deviation**2)
        return torch.from_numpy(value + np.log(deviation))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return *(torch.from_numpy(grads[0].numpy() * slope) for slope in ctx.slopes), None


def log_expected_improvement(mean: Tensor, variance: Tensor, incumbent: float) -> Tensor:
    """log E[max(incumbent − f, 0)] for f ~ N(mean, variance)."""
    return _LogImprovement.apply(mean, variance, incumbent)


def log_improvement_below(bound: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The same, for a bound that varies too. All three broadcast."""
    return _LogImprovement.apply(*torch.broadcast_tensors(mean - bound, variance), 0.0)


class Improvement(Pointwise):
    """A score that is the logarithm of some gain over the incumbent."""

    @property
    def logarithmic(self) -> bool:
        return True

    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        assert belief.incumbent is not None
        return log_expected_improvement(mean, variance, belief.incumbent)


@dataclass(frozen=True)
class ExpectedImprovement(Improvement):
    """Log EI at the target, times the probability of feasibility; that alone until something is feasible.

    For a formula of outputs or a match, it is a mean over samples of them (Astudillo and Frazier 2019). Each
    sample is blurred a little, so that the score still has a slope where none improves.
    """

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        gaussian, incumbent = super().merit(belief, rng), belief.incumbent
        assert incumbent is not None

        def score(views: Sequence[PosteriorView], level: int = belief.target) -> Tensor:
            if level != belief.target or (samples := samples_of(views[0])) is None:
                return gaussian(views, level)
            blur = (_BLUR**2 * samples.var(0, correction=0) + 1e-10).expand_as(samples)
            return log_mean(log_expected_improvement(samples, blur, incumbent), 0)

        return score
