"""Correlations between categories that have no order: of a design variable, or of the fidelity."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import gpytorch
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import tensor
from mfbo_ray.surrogates.core.map_fit import add_parameter, normal


class CategoryKernel(gpytorch.Module):
    """A learned correlation matrix between `count` categories.

    The prior expects a correlation of about `typical` for each pair.
    """

    def __init__(self, count: int, typical: float) -> None:
        super().__init__()
        self.identity = torch.eye(count, dtype=torch.float64)
        self.expected = typical + (1 - typical) * self.identity

    @abstractmethod
    def forward(self) -> Tensor:
        """Return a factor A of the correlation matrix A Aᵀ."""

    def alternatives(self) -> Iterator[None]:
        """Set the parameters to each further start for the optimizer in turn, yielding at each."""
        yield from ()


class HypersphereKernel(CategoryKernel):
    """Each category is a point on the unit sphere (Zhou et al. 2011; the review's Eq. 32).

    Any correlation matrix can arise, also with negative entries.
    """

    def __init__(self, count: int, typical: float) -> None:
        super().__init__(count, typical)
        self._below = tuple(torch.tril_indices(count, count, -1))
        lower = torch.linalg.cholesky(self.expected)
        remaining = lower.square().flip(1).cumsum(1).flip(1).sqrt()
        start = (lower / remaining)[self._below].acos()
        # The angle is π times a sigmoid of this, so that a correlation can come near ±1.
        start = torch.logit(start / math.pi)
        add_parameter(self, "angles", start, normal(start, 1.5), (-9, 9))

    def forward(self) -> Tensor:
        angles = (0 * self.identity).index_put(self._below, math.pi * self.angles.sigmoid())
        sines = torch.cat([torch.ones_like(angles[:, :1]), angles[:, :-1].sin()], 1)
        return sines.cumprod(1) * angles.cos()

    def alternatives(self) -> Iterator[None]:
        for row in self._below[0].unique():
            own = self._below[0] == row
            self.angles.data[own] *= -1
            yield
            self.angles.data[own] *= -1


class CompoundSymmetryKernel(CategoryKernel):
    """One correlation in (0, 1) for every pair (Roustant et al. 2020; Eq. 33)."""

    def __init__(self, count: int, typical: float) -> None:
        super().__init__(count, typical)
        start = math.log(typical / (1 - typical))
        add_parameter(self, "logit", [start], normal(start, 2.5), (-12, 16))

    def forward(self) -> Tensor:
        shared = self.logit.sigmoid().sqrt().expand(len(self.identity), 1)
        return torch.cat([shared, (-self.logit).sigmoid().sqrt() * self.identity], 1)


class LatentMapKernel(CategoryKernel):
    """Each category has a learned place in a plane (Oune and Bostanabad 2021; Eq. 34–35).

    The correlation is exp(−distance²).
    """

    def __init__(self, count: int, typical: float) -> None:
        super().__init__(count, typical)
        turns = 2 * math.pi * tensor(range(count)) / count
        radius = math.sqrt(-math.log(typical)) / 2
        start = radius * torch.stack([turns.cos(), turns.sin()], 1).ravel()
        add_parameter(self, "places", start, normal(0, max(2 * radius, 0.5)), (-4, 4))

    def forward(self) -> Tensor:
        places = self.places.view(-1, 2)
        matrix = (-(places[:, None] - places).square().sum(2)).exp()
        return torch.linalg.cholesky((matrix + 1e-9 * self.identity) / (1 + 1e-9))


CORRELATIONS: dict[str, type[CategoryKernel]] = {
    "hypersphere": HypersphereKernel,
    "compound": CompoundSymmetryKernel,
    "latent": LatentMapKernel,
}
