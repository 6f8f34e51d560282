"""Qian and Wu's Bayesian hierarchical model: f_t(x) = ρ(x) f_{t−1}(x) + δ(x) + ε (the review's Eq. 19).

ρ and δ are GPs. As in the paper, their correlation parameters stay at the mode, and predictions average
over the posterior of the rest. The variances of ρ, δ and ε are drawn by Metropolis steps. Given those,
the means of ρ and δ are Gaussian, so they are averaged over exactly. The priors on the variances are
log-normal, where the paper has inverse gammas.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.problem.errors import whole
from mfbo_ray.surrogates.base import Domain, tensor
from mfbo_ray.surrogates.core.cascade import CascadeSurrogate, WarpedData
from mfbo_ray.surrogates.core.level_gp import Inputs, LevelGP, Link, weighted
from mfbo_ray.surrogates.core.map_fit import bounded_parameters, log_density
from mfbo_ray.surrogates.core.matern_prior import OFFSET

_WEIGHT = 0.5, 4.0  # The prior mean and variance of the mean of ρ.
_SWEEPS, _BURN_IN = 4, 2  # Sweeps for each draw, and draws that are thrown away.


class GPScaleLink(Link):
    """The link ρ(x) f + δ(x), in which both the scale ρ and the discrepancy δ are GPs."""

    lengthscale_shifts = (0.5, 0)

    def __init__(self) -> None:
        super().__init__([-3, -2], 2.5)

    def mean(self, x: Tensor, f: Tensor) -> Tensor:
        return _WEIGHT[0] * f[..., 0]

    def factors(self, f: Tensor, other: Tensor) -> Sequence[Tensor | float]:
        product = f[..., 0] * other[..., 0]
        return product, 1.0, _WEIGHT[1] * product + OFFSET


@dataclass(frozen=True, kw_only=True)
class Bayesian(CascadeSurrogate):
    """Qian and Wu's Bayesian hierarchical model, which averages over its variances by MCMC.

    Each level is the one below times a GP, plus another GP.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
        samples: The number of posterior draws of the variances at each level, at least 1. Defaults to 8.
    """

    rows = 300
    samples: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "samples", whole("samples", self.samples, least=1))

    def link(self, domain: Domain, level: int) -> Link:
        return GPScaleLink()

    def draws(self, stage: LevelGP, inputs: Inputs, own: WarpedData) -> Tensor:
        """Sample the variances of one level's GP and its noise by Metropolis steps, one row for each draw."""
        if not len(own.values):
            return super().draws(stage, inputs, own)
        terms, residual = stage.terms(inputs, inputs), own.values - stage.link.mean(inputs.x, inputs.f)
        limits = {id(parameter): pair for parameter, pair in bounded_parameters(stage)}
        sampled = [stage.link.log_variance, stage.log_noise]
        bounds = [limits[id(parameter)] for parameter in sampled for _ in parameter]

        def log_posterior(logs: Tensor) -> float:
            covariance = weighted(terms, logs[:-1].exp()) + (logs[-1].exp() + own.noise).diag()
            prior = stage.link.log_variance_prior.log_prob(logs[:-1]).sum() + stage.log_noise_prior.log_prob(
                logs[-1]
            )
            return float(log_density(covariance, residual) + prior)

        rng, state = np.random.default_rng([len(own.values), stage.level]), torch.cat(sampled)
        current, chain = log_posterior(state), []
        for _ in range(_SWEEPS * (_BURN_IN + self.samples)):
            for axis, (low, high) in enumerate(bounds):
                step = rng.choice([0.3, 1, 3]) * rng.standard_normal()
                moved = state + step * tensor(np.eye(len(state))[axis])
                if low <= moved[axis] <= high and (new := log_posterior(moved)) > current - rng.exponential():
                    state, current = moved, new
            chain.append(state)
        return torch.stack(chain[_SWEEPS * _BURN_IN :: _SWEEPS]).exp()
