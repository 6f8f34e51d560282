"""The knowledge gradient (the review's Eq. 41): the expected fall of the least posterior mean."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.discretized import DiscretizedAcquisition, LogValue
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.acquisition.fantasy import ReferenceSet


def log_expected_fall(means: Tensor, slopes: Tensor) -> Tensor:
    """log (min μ − E min (μ + b z)) along the rows, exactly (Frazier et al. 2009).

    The lower envelope of the lines μ + b z has a kink wherever one takes over from another, and each
    kink adds the expected improvement of a normal with the two lines' differences as its moments.
    """
    with torch.no_grad():
        gap, steeper = means[:, None, :] - means[..., None], slopes[..., None] - slopes[:, None, :]
        crossing = gap / steeper  # [i, j]: where steeper > 0, line i is above line j past this z.
        until, heir = torch.where(steeper > 0, crossing, torch.inf).min(2)
        since = torch.where(steeper < 0, crossing, -torch.inf).amax(2)
        earlier = torch.ones(gap.shape[1:], dtype=torch.bool).tril(-1)
        covered = ((steeper == 0) & ((gap < 0) | ((gap == 0) & earlier))).any(2)
        kinks = (since < until) & until.isfinite() & ~covered
    rise = torch.where(kinks, slopes - slopes.gather(1, heir), 0)
    terms = log_expected_improvement((means - means.gather(1, heir)).abs(), rise.square() + 1e-40, 0.0)
    return torch.where(kinks, terms, -1e30).logsumexp(1)


@dataclass(frozen=True, kw_only=True)
class KnowledgeGradient(DiscretizedAcquisition):
    """The knowledge gradient, exact for the least mean among the reference designs and the run's own.

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 48.
    """

    exploits: ClassVar[bool] = False

    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue:
        return lambda fantasy, view, level: log_expected_fall(fantasy.mean, fantasy.shift)
