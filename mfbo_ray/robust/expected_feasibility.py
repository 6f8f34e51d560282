"""Expected feasibility (Bichon et al. 2008): how near an output may be to its limit, and how unsure."""

import math

from torch import Tensor

from mfbo_ray.acquisition.belief import OutcomeConstraint
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement

_BAND = 2  # The half-width ε of the band around the limit, in deviations.


def expected_feasibility(limit: OutcomeConstraint, mean: Tensor, variance: Tensor) -> Tensor:
    """E max(ε − |f − bound|, 0) for f ~ N(mean, variance), summed over the limit's bounds.

    That tent is a second difference of the improvement, taken on the side where all its terms are small.
    """
    total, band = 0 * mean, _BAND * variance.sqrt()
    for bound in filter(math.isfinite, (limit.low, limit.high)):
        distance = (mean - bound).abs()
        for shift, weight in [(-1, 1), (0, -2), (1, 1)]:
            total = total + weight * log_expected_improvement(distance + shift * band, variance, 0).exp()
    return total.clamp_min(0)
