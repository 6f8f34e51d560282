"""Information about the least value f*: MES (the review's Eq. 48) and GIBBON.

Both depend on γ = (μ − f*) / σ at the design, and on the correlation ρ of the run's result with the target
there, which is below 1 for a cheap or a noisy run.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr

from mfbo_ray.acquisition.analytic import log_density
from mfbo_ray.acquisition.base import Score, log_mean
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.discretized import InformationAcquisition
from mfbo_ray.acquisition.fantasy import posterior_mean_shift
from mfbo_ray.acquisition.reference_points import sampled_minima
from mfbo_ray.acquisition.sampling import gauss_hermite
from mfbo_ray.surrogates.base import PosteriorView

_LEAST_GAMMA = -8.0  # A mean this far below a drawn minimum only says that the draw missed its design.
_CLEARANCE = 3.0


def log_hazard(z: Tensor) -> Tensor:
    """log φ(z) / Φ(z)."""
    low = math.log(2 / math.pi) / 2 - erfcx(-z.clamp_max(0) / math.sqrt(2)).log()
    return torch.where(z < 0, low, log_density(z) - log_ndtr(z.clamp_min(0)))


def _tempered(u: Tensor) -> Tensor:
    """−Φ(u) log Φ(u) / φ(u), which varies slowly."""
    near = u.clamp_max(6)
    mills = math.sqrt(math.pi / 2) * erfcx(u.clamp_min(6) / math.sqrt(2))
    return torch.where(u < 6, -log_ndtr(near) * (-log_hazard(near)).exp(), mills)


@dataclass(frozen=True, kw_only=True)
class _MaxValue(InformationAcquisition):
    """`samples` values of f* are the minima of drawn functions over the candidates."""

    exploits: ClassVar[bool] = False

    samples: int = 16

    @abstractmethod
    def log_information(self, gamma: Tensor, squared: Tensor) -> Tensor:
        """From γ and ρ²."""

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        points, minima, _ = sampled_minima(belief, self.samples, rng)
        # A minimum found at a finished design would make running it again look informative.
        mean, variance = belief.objective.moments(points[:1])
        return self.given(minima.clamp_max(mean - _CLEARANCE * variance.sqrt()), belief.target)

    def given(self, minima: Tensor, target: int) -> Score:
        """The score for these values of f*."""

        def score(views: Sequence[PosteriorView], level: int = target) -> Tensor:
            mean, variance = views[0].moments()
            gamma = ((mean[:, None] - minima) / variance.sqrt()[:, None]).clamp_min(_LEAST_GAMMA)
            squared = (posterior_mean_shift(views[0], level).square() / variance).clamp(1e-10, 1 - 1e-10)
            return log_mean(self.log_information(gamma, squared[:, None]))

        return score


@dataclass(frozen=True, kw_only=True)
class MaxValueEntropy(_MaxValue):
    """Max-value entropy search (Wang and Jegelka 2017), for ρ < 1 by the integral of Takeno et al. 2020.

    With s² = 1 − ρ² and q = −Φ log Φ / φ, the information is φ(γ)/Φ(γ) times
    ρ² γ / 2 + q(γ) − s E q(s γ − ρ z). In that form a short quadrature is accurate for every ρ.

    Args:
        samples: The number of values of the minimum f* that are drawn. The default is 16.
    """

    def log_information(self, gamma: Tensor, squared: Tensor) -> Tensor:
        nodes, weights = gauss_hermite(12)
        rest = (1 - squared).sqrt()
        blurred = _tempered((rest * gamma)[..., None] - squared.sqrt()[..., None] * nodes) @ weights
        bracket = squared * gamma / 2 + _tempered(gamma) - rest * blurred
        return log_hazard(gamma) + bracket.clamp_min(1e-300).log()


@dataclass(frozen=True, kw_only=True)
class Gibbon(_MaxValue):
    """GIBBON, the lower bound on MES of Moss et al. 2021: −½ log(1 − ρ² λ (γ + λ)), with λ = φ(γ)/Φ(γ).

    The batch rule stands in for the paper's repulsion between pending runs, whose negative sign
    would make dividing by cost favour the dearer level.

    Args:
        samples: The number of values of the minimum f* that are drawn. The default is 16.
    """

    def log_information(self, gamma: Tensor, squared: Tensor) -> Tensor:
        hazard = log_hazard(gamma)
        log_share = squared.log() + hazard + (gamma + hazard.exp()).log()
        exact = (-torch.log1p(-log_share.clamp(-30, -1e-12).exp())).log()
        return torch.where(log_share < -30, log_share, exact) - math.log(2)
