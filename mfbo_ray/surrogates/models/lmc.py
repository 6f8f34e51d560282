"""The linear model of coregionalization: f(x) = R z(x), with a kernel for each z_q (the review's Eq. 4–5)."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo_ray.problem.errors import whole
from mfbo_ray.surrogates.base import Domain
from mfbo_ray.surrogates.core.coregionalized import Coregionalization, CoregionalizedGP
from mfbo_ray.surrogates.core.map_fit import add_parameter, either_sign, normal


class LMCLoadings(Coregionalization):
    """The coregionalization of the LMC, in which every level may load on every latent GP.

    Row t of the mixing matrix R is σ_t times the direction of `shared[t]` followed by `others[t]`. The
    prior expects all levels to load on the first latent GP, and treats them all alike.
    """

    def __init__(self, levels: int, terms: int) -> None:
        super().__init__()
        self.term_levels = [levels - 1] * terms
        add_parameter(self, "log_variance", [0] * levels, normal(0, 1.5), (-10, 8))
        add_parameter(self, "shared", [1] * levels, either_sign(1, 0.5), (-4, 4))
        # The gradient in `others` vanishes at 0, so each level starts with a latent GP of its own, as far
        # as there are enough of them.
        start = 0.5 * torch.eye(levels, terms - 1).flip(0) + 0.05
        add_parameter(self, "others", start.ravel(), normal(0, 0.5), (-4, 4))
        self._start = self.others.detach().clone()

    def forward(self) -> Tensor:
        levels = len(self.shared)
        rows = torch.cat([self.shared[:, None], self.others.view(levels, len(self.term_levels) - 1)], 1)
        rows = rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-12)
        return (rows.T * (self.log_variance / 2).exp())[..., None]

    def alternatives(self) -> Iterator[None]:
        self.others.data = self._start.clone()
        yield
        for level in range(len(self.shared) - 1):
            self.shared.data[level] *= -1
            yield
            self.shared.data[level] *= -1


@dataclass(frozen=True, kw_only=True)
class LMC(CoregionalizedGP):
    """The linear model of coregionalization, in which each level is a weighted sum of shared latent GPs.

    It needs no order of the fidelities.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
        latents: The number of latent GPs, at least 1. Defaults to None, for as many as there are levels.
    """

    latents: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.latents is not None:
            object.__setattr__(self, "latents", whole("latents", self.latents, least=1))

    def coupling(self, domain: Domain) -> Coregionalization:
        return LMCLoadings(domain.levels, self.latents or domain.levels)
