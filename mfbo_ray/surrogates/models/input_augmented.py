"""The fidelity as one more input, with the covariance k_t(t, t′) k_x(x, x′) (the review's section 4.6)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, tensor
from mfbo_ray.surrogates.core import categorical_kernels
from mfbo_ray.surrogates.core.coregionalized import Coregionalization, CoregionalizedGP, excess
from mfbo_ray.surrogates.core.map_fit import add_parameter, normal


def _deviations(log_variance: Tensor) -> Tensor:
    """The levels' deviations. The target's is multiplied by the greatest `excess` of the others."""
    cheap, target = (log_variance / 2).exp().tensor_split([-1])
    return torch.cat([cheap, target * excess(cheap).max()]) if len(cheap) else target


class ContinuousFidelityKernel(Coregionalization):
    """A coregionalization in which k_t is a squared exponential over the levels' fidelity coordinates.

    Its Cholesky factor is taken at the levels that can be proposed. Any other setting is projected on
    those (the Nyström approximation).
    """

    def __init__(self, domain: Domain) -> None:
        super().__init__()
        self.term_levels = [domain.target]
        self._domain = domain
        self._places = domain.place_of(torch.arange(domain.levels))
        add_parameter(self, "log_variance", [0] * domain.scales, normal(0, 1.5), (-10, 8))
        typical = math.log(2)  # The two ends of a range have a correlation of 0.9.
        add_parameter(self, "log_reach", [typical] * self._places.shape[1], normal(typical, 1.5), (-3, 7))

    def forward(self) -> Tensor:
        return self.at(torch.arange(self._domain.levels))

    def at(self, levels: Tensor) -> Tensor:
        jitter = 1e-10 * torch.eye(len(self._places), dtype=torch.float64)
        lower = torch.linalg.cholesky(self._kernel(self._places) + jitter)
        rows = torch.linalg.solve_triangular(lower, self._kernel(self._domain.place_of(levels)), upper=False)
        return (rows * _deviations(self.log_variance)[self._domain.scale_of(levels)]).T[None]

    def _kernel(self, places: Tensor) -> Tensor:
        return (-0.5 * ((self._places[:, None] - places) / self.log_reach.exp()).square().sum(2)).exp()


class CategoricalFidelityKernel(Coregionalization):
    """A coregionalization in which the levels are unordered categories, each with its own variance."""

    def __init__(self, correlation: categorical_kernels.CategoryKernel, levels: int) -> None:
        super().__init__()
        self.term_levels = [levels - 1]
        self.correlation = correlation
        add_parameter(self, "log_variance", tensor([0] * levels), normal(0, 1.5), (-10, 8))

    def forward(self) -> Tensor:
        return (self.correlation() * _deviations(self.log_variance)[:, None])[None]

    def alternatives(self) -> Iterator[None]:
        return self.correlation.alternatives()


@dataclass(frozen=True, kw_only=True)
class Continuous(CoregionalizedGP):
    """A GP with the fidelity as a continuous input (Kandasamy et al. 2017; the review's Eq. 29–31).

    It is the model for a range of fidelities. Named levels are placed on a line by their log cost.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    takes_range: ClassVar[bool] = True

    def coupling(self, domain: Domain) -> Coregionalization:
        return ContinuousFidelityKernel(domain)


@dataclass(frozen=True, kw_only=True)
class _CategoricalFidelityGP(CoregionalizedGP):
    """The base of the GPs with the fidelity as a categorical input, whose kernel is of the class `kind`."""

    kind: ClassVar[type[categorical_kernels.CategoryKernel]]

    def coupling(self, domain: Domain) -> Coregionalization:
        return CategoricalFidelityKernel(self.kind(domain.levels, 0.9), domain.levels)


@dataclass(frozen=True, kw_only=True)
class Hypersphere(_CategoricalFidelityGP):
    """A GP with the fidelity as a categorical input, and any correlation between each pair of levels.

    The correlation matrix has the hypersphere parameterization (the review's Eq. 32).

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    kind = categorical_kernels.HypersphereKernel


@dataclass(frozen=True, kw_only=True)
class Compound(_CategoricalFidelityGP):
    """A GP with the fidelity as a categorical input, and one positive correlation between all levels.

    The correlation matrix has compound symmetry (the review's Eq. 33).

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    kind = categorical_kernels.CompoundSymmetryKernel


@dataclass(frozen=True, kw_only=True)
class Latent(_CategoricalFidelityGP):
    """A latent-map GP: the fidelity is a categorical input, and each level has a learned place in a plane.

    Levels that lie closer together correlate more (the review's Eq. 34–35).

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    kind = categorical_kernels.LatentMapKernel
