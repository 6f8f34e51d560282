"""Each cheap source as the target plus its own discrepancy (Poloczek et al. 2017; the review's Eq. 36)."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain
from mfbo_ray.surrogates.core.coregionalized import Coregionalization, CoregionalizedGP
from mfbo_ray.surrogates.core.map_fit import add_parameter, normal


class MISOLoadings(Coregionalization):
    """The coregionalization of MISO, in which every source loads on the target and on its own discrepancy.

    Term t is the discrepancy of source t. The last term is the target, which has none.
    """

    def __init__(self, levels: int) -> None:
        super().__init__()
        self.term_levels = list(range(levels))
        self._pattern = torch.eye(levels, dtype=torch.float64)
        self._pattern[-1] = 1
        typical = [*[-2] * (levels - 1), 0]
        add_parameter(self, "log_variance", typical, normal(typical, [*[3] * (levels - 1), 1.5]), (-18, 8))

    def forward(self) -> Tensor:
        return (self._pattern * (self.log_variance[:, None] / 2).exp())[..., None]


@dataclass(frozen=True, kw_only=True)
class MISO(CoregionalizedGP):
    """The multi-information-source model of Poloczek et al. 2017: each source is the target plus a bias.

    The bias, or discrepancy, is a GP. The sources may be in any order, but must estimate the same quantity
    in the same units.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    same_units: ClassVar[bool] = True

    def coupling(self, domain: Domain) -> Coregionalization:
        return MISOLoadings(domain.levels)
