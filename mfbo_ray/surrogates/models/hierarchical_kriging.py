"""Han and Görtz's hierarchical Kriging: f_t(x) = b μ_{t−1}(x) + z_t(x) (the review's Eq. 13)."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Posterior
from mfbo_ray.surrogates.core.cascade import CascadePosterior, CascadeSurrogate, WarpedData, build
from mfbo_ray.surrogates.core.level_gp import LevelGPs, LinearLink, Link
from mfbo_ray.surrogates.core.map_fit import read_parameters


@dataclass(frozen=True, eq=False)
class _HierarchicalPosterior(CascadePosterior):
    """The posterior of hierarchical Kriging.

    Its levels have no cross-covariance, so to weigh a cheap run it borrows the recursive model's.
    """

    def across_levels(self) -> Posterior:
        return self._linked

    @cached_property
    def _linked(self) -> Posterior:
        cascade = replace(self.prior, propagates=True, rebuild=None)
        return CascadePosterior.without_data(cascade, self.warp, self.hyperparameters).extend(
            self.points, None
        )


@dataclass(frozen=True, kw_only=True)
class Hierarchical(CascadeSurrogate):
    """Han and Görtz's hierarchical Kriging.

    Each level takes the mean of the one below as its trend, and none of its uncertainty.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    def link(self, domain: Domain, level: int) -> Link:
        return LinearLink(domain, level, parents=1, degree=0)

    def posterior(self, stages: LevelGPs, draws: list[Tensor], scaled: WarpedData, tune: bool) -> Posterior:
        cascade = build(stages, draws, False, scaled)
        return _HierarchicalPosterior.without_data(cascade, stages.warp, read_parameters(stages.module))
