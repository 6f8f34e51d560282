"""A plain GP on the target's results."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from mfbo_ray.surrogates.base import Domain
from mfbo_ray.surrogates.core.coregionalized import Coregionalization, CoregionalizedGP
from mfbo_ray.surrogates.core.map_fit import add_parameter, normal


class _SingleFidelityLoadings(Coregionalization):
    """The trivial coregionalization: one latent GP with a learned variance, the same at every level."""

    def __init__(self, levels: int) -> None:
        super().__init__()
        self.levels = levels
        self.term_levels = [levels - 1]
        add_parameter(self, "log_variance", [0], normal(0, 1.5), (-16, 8))

    def forward(self) -> Tensor:
        return (self.log_variance / 2).exp().expand(1, self.levels, 1)


@dataclass(frozen=True, kw_only=True)
class GP(CoregionalizedGP):
    """A single-fidelity Gaussian process on the target's results. It ignores the cheap fidelities.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    multi_fidelity: ClassVar[bool] = False

    def coupling(self, domain: Domain) -> Coregionalization:
        return _SingleFidelityLoadings(domain.levels)
