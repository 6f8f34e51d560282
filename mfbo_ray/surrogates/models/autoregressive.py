"""Kennedy and O'Hagan's auto-regressive model: f_t(x) = ρ_t f_{t−1}(x) + δ_t(x) (the review's Eq. 6–12)."""

from dataclasses import dataclass

from mfbo_ray.surrogates.base import Domain
from mfbo_ray.surrogates.core.coregionalized import Coregionalization
from mfbo_ray.surrogates.models.graph import AutoregressiveGP, DAGLoadings


@dataclass(frozen=True, kw_only=True)
class AR1(AutoregressiveGP):
    """Kennedy and O'Hagan's autoregressive co-kriging, in which each level scales and corrects the last.

    It is one joint GP over the fidelities in their listed order, so the data need not be nested. With σ_t
    a level's standard deviation and r_t its correlation with the one below, ρ_t = r_t σ_t / σ_{t−1}, and
    the discrepancy δ_t has the variance (1 − r_t²) σ_t².

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    def coupling(self, domain: Domain) -> Coregionalization:
        return DAGLoadings(domain.chain)
