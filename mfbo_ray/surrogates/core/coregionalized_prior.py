"""The general coregionalized GP prior, in which each level is a weighted sum of independent latent GPs.

The kernels may be of any kind, and the weights, or *loadings*, may vary with the design.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.kernels import Kernels
from mfbo_ray.surrogates.core.posterior import Features, GPPrior


def sobol_designs(domain: Domain, count: int = 128) -> Tensor:
    """Return Sobol designs that cover the space, the same ones at each call."""
    return tensor(qmc.Sobol(len(domain.categories), rng=0).random(count))


@dataclass(frozen=True, eq=False)
class CoregionalizedPrior(GPPrior):
    """A coregionalized GP prior with loadings a_q on the latent GPs and c on the constant offsets.

        k(p, p′) = Σ_q ⟨a_q(p), a_q(p′)⟩ k_q(x, x′) + ⟨c(p), c(p′)⟩

    From features and levels, `loadings_of` gives the a_q as (m, terms, rank) and c as (m, ·). The levels'
    correlations with the target follow from the a_q, unless they are stated.
    """

    domain: Domain
    kernels: list[Kernels]
    loadings_of: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    noise: Tensor
    stated_correlations: Tensor | None = None

    def embed(self, points: Tensor) -> Features:
        x = self.domain.features(points)
        return Features((x, *self.loadings_of(x, levels_of(points))))

    def moments(self, at: Features) -> tuple[float, Tensor]:
        x, loadings, offsets = at.parts
        own = torch.cat([kernels(x, x, True) for kernels in self.kernels])
        return 0.0, (own.T * loadings.square().sum(2)).sum(1) + offsets.square().sum(1)

    def covariance(self, a: Features, b: Features) -> Tensor:
        offsets = a.parts[2] @ b.parts[2].T
        if not offsets.numel():
            return offsets
        own = torch.cat([kernels(a.parts[0], b.parts[0]) for kernels in self.kernels])
        return (own * torch.einsum("aqr,bqr->qab", a.parts[1], b.parts[1])).sum(0) + offsets

    def target_lengthscales(self) -> Tensor:
        weights = self._loadings(self.domain.target).square().sum((0, 2))
        return ((weights / weights.sum()) @ torch.cat([k.roughness() for k in self.kernels])).rsqrt()

    def correlations(self) -> Tensor:
        if self.stated_correlations is not None:
            return self.stated_correlations
        rows = torch.stack([self._loadings(level).ravel() for level in range(self.domain.levels)])
        return torch.cosine_similarity(rows, rows[-1:], eps=1e-30)

    def _loadings(self, level: int) -> Tensor:
        return self.embed(at_level(sobol_designs(self.domain, 32), level)).parts[1]
