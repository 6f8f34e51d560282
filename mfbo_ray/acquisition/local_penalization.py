"""Local penalization (González et al. 2016): how likely a design is to lie outside another's excluded ball.

If the objective has the Lipschitz constant L and the minimum M, no design within (f(xⱼ) − M) / L of xⱼ
can be the best. Distances are in lengthscales, so that a variable of no effect keeps nothing apart.
"""

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.surrogates.base import at_level

_PROBES = 128


class LocalPenalizer:
    """The Lipschitz constant and minimum of the objective, estimated from the posterior mean."""

    def __init__(self, belief: Belief, rng: np.random.Generator) -> None:
        posterior, designs = belief.objective, belief.situation.designs
        self._scales = posterior.lengthscales()
        probes = designs[rng.permutation(len(designs))[:_PROBES]].requires_grad_()
        with torch.enable_grad():
            means = posterior.mean(at_level(probes, belief.target))
            (slopes,) = torch.autograd.grad(means.sum(), probes, materialize_grads=True)
        # A flat mean would make every ball the whole space. A draw from the prior has a slope near 1.
        self.lipschitz = max(float((slopes * self._scales).norm(dim=1).max()), 0.5)
        self.least = min(
            float(means.detach().min()), np.inf if belief.incumbent is None else belief.incumbent
        )

    def log_outside(self, x: Tensor, centres: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """For designs x (…, d), of the balls around `centres` (…, d), with the target's moments there (…)."""
        distance = (((x - centres) / self._scales).square().sum(-1) + 1e-20).sqrt()
        radius = (mean - self.least).clamp_min(0)
        return torch.special.log_ndtr((self.lipschitz * distance - radius) / variance.sqrt())
