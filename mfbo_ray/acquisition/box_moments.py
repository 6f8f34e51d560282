"""Independent normal variables, truncated to each of some boxes."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

_FAR = 1e3  # In model units: it stands for infinity, which has no gradient.


def box_moments(
    lower: Tensor, upper: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For m designs with moments (m, k), and b boxes with corners (b, k), three things.

    They are the log probability (m, b) of each box, and E z and E z² − 1 (m, b, k) within it, where z is the
    standardized variable.
    """
    deviation = variance.clamp_min(1e-10).sqrt()[:, None]
    a, b = ((corner.clamp(-_FAR, _FAR) - mean[:, None]) / deviation for corner in (lower, upper))
    # By symmetry, work on the side where Φ is small and its logarithm exact.
    low, high = torch.where(a + b > 0, -b, a), torch.where(a + b > 0, -a, b)
    log_mass = log_ndtr(high) + (-torch.expm1((log_ndtr(low) - log_ndtr(high)).clamp_max(-1e-12))).log()
    at_a, at_b = ((-z.square() / 2 - math.log(2 * math.pi) / 2 - log_mass).exp() for z in (a, b))
    return log_mass.sum(2), at_a - at_b, a * at_a - b * at_b
