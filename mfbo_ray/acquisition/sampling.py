"""Quadrature nodes and quasi-random draws for expectations over normal variables."""

from functools import cache

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from mfbo_ray.surrogates.base import tensor

MIN_VARIANCE = 1e-14  # Of a variance: anything less is rounding error.


@cache
def gauss_hermite(count: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights for an expectation over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return tensor(nodes), tensor(weights / weights.sum())


def quasi_normals(count: int, width: int, rng: np.random.Generator) -> Tensor:
    """Quasi-random standard normals (count, width), in mirrored pairs. An odd `count` is raised by one."""
    half = (count + 1) // 2
    units = qmc.Sobol(width, rng=rng).random_base2((half - 1).bit_length())[:half]
    draws = tensor(norm.ppf(units.clip(1e-9, 1 - 1e-9)))
    return torch.cat([draws, -draws])


def matrix_root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A with A Aᵀ = covariance, and its pseudo-inverse, however singular the covariance is."""
    values, vectors = torch.linalg.eigh(covariance)
    scales = values.clamp_min(0).sqrt()
    kept = values > (1e-10 * values[-1]).clamp_min(MIN_VARIANCE)
    return vectors * scales, (vectors * torch.where(kept, 1 / scales, 0)).T
