"""The nonlinear auto-regressive model of Perdikaris et al. 2017 (the review's Eq. 22–24)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from mfbo_ray.surrogates.base import Domain, tensor
from mfbo_ray.surrogates.core.cascade import CascadeSurrogate
from mfbo_ray.surrogates.core.level_gp import Link
from mfbo_ray.surrogates.core.map_fit import add_parameter, normal
from mfbo_ray.surrogates.core.matern_prior import OFFSET


class NARGPLink(Link):
    """The nonlinear link with the kernel k_x(x, x′) k_f(f, f′) + k_δ(x, x′), about a linear trend in f.

    k_f is a squared exponential in the parent's value, with the log lengthscale `log_reach`. The paper has no
    trend. Without one, a few target results would have to teach the kernel even a plain factor between
    levels. Its slope is integrated out, as the offset is.
    """

    linear = False
    lengthscale_shifts = (1.5, 0)

    def __init__(self) -> None:
        super().__init__([-1, -2], 3)
        add_parameter(self, "log_reach", [1], normal(1, 1), (-3, 5))

    def factors(self, f: Tensor, other: Tensor) -> Sequence[Tensor | float]:
        f, other = f[..., 0], other[..., 0]
        return (-0.5 * ((f - other) / self.log_reach.exp()).square()).exp(), 1.0, OFFSET + f * other

    def alternatives(self) -> Iterator[None]:
        """Try starts in which the kernel explains everything, or the trend does, or the parent nothing."""
        for variances in ([2, -7], [-7, -5], [-5, 0]):
            self.log_variance.data, self.log_reach.data = tensor(variances), tensor([1])
            yield


@dataclass(frozen=True, kw_only=True)
class NARGP(CascadeSurrogate):
    """The nonlinear autoregressive GP of Perdikaris et al. 2017.

    Each level is a GP on the design and the value of the level below.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    def link(self, domain: Domain, level: int) -> Link:
        return NARGPLink()
