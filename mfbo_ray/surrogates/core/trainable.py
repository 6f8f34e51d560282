"""The base of trainable GPs: the noise, the output warping, and multi-start tuning of hyperparameters."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import gpytorch
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, Posterior
from mfbo_ray.surrogates.core.kernels import Kernels
from mfbo_ray.surrogates.core.map_fit import (
    add_parameter,
    maximize_posterior,
    normal,
    read_parameters,
    write_parameters,
)

TUNING_ROWS = 256  # Hyperparameters are tuned on at most this many observations.
_FEW = 8  # With no more results than this, the likelihood may favour another mode at each one.
_STEPS = 40


def bend_directions(warp: bool, domain: Domain, previous: Posterior | None) -> Tensor:
    """Return the direction in which each level's output warping may bend: 1, −1, or 0 for not at all.

    Only the tail of poor values is compressed, since squeezing the good one blurs the optimum. For a cheap
    level that correlates negatively with the target, the poor tail is the low one.
    """
    bends = torch.full((domain.levels,), float(warp), dtype=torch.float64)
    bends = bends if previous is None else bends.copysign(previous.correlations())
    return -bends if domain.low_tail else bends


class TrainableGP(gpytorch.Module):
    """A GP whose hyperparameters are tuned on `data` by maximum a posteriori.

    `informative` counts the results in `data` that decide how the levels are related. `noises` and `warps`
    are the numbers of noise variances and of output warpings.
    """

    kernel: Kernels
    #: With up to this many informative results, tuning also starts from the `alternatives`.
    multistart_limit = _FEW

    def __init__(self, domain: Domain, data: Observations, informative: int, noises: int, warps: int) -> None:
        super().__init__()
        self.domain = domain
        self.data = data
        self._informative = informative
        noise = (-4, 2) if domain.noisy else (-12, 3)
        # Labels form a step function, so they get a floor on the noise. Fitted exactly, the step would
        # shorten the lengthscales until the model forgot the region behind it.
        noise, least = ((-2, 1), -2.5) if domain.labels else (noise, -20)
        add_parameter(self, "log_noise", [max(least, noise[0])] * noises, normal(*noise), (least, 2))
        # Within its bounds this prior is nearly exponential: each unit of bend costs about a nat.
        add_parameter(self, "bend", [0] * warps, normal(-9, 3), (0, 9))

    @abstractmethod
    def log_likelihood(self) -> Tensor:
        """Return the log marginal likelihood of the values in their own units."""

    @abstractmethod
    def alternatives(self) -> Iterator[None]:
        """Set the parameters in turn to starts that an optimizer would not reach from the present ones."""

    def further_starts(self) -> Iterator[None]:
        """As `alternatives`, for starts that are worth a try however much data there is."""
        yield from ()

    def tune(self) -> None:
        """Maximize the posterior of the hyperparameters, from several starts where it may be multimodal."""
        starts = [read_parameters(self)]
        if 2 <= self._informative <= self.multistart_limit:
            starts += [read_parameters(self) for _ in self.alternatives()]
            write_parameters(self, starts[0])
        if len(self.data) > 2 * _FEW and self.log_noise.min() < -8:
            # Short lengthscales can pass for noise, which is a local optimum. So try a noisy start too.
            self.log_noise.data.clamp_min_(-3)
            self.kernel.lengthen()
            starts.append(read_parameters(self))
        starts += [read_parameters(self) for _ in self.further_starts()]
        maximize_posterior(self, self.log_likelihood, starts, _STEPS, max_gap=20 + len(self.data) / 2)

    def frozen(self) -> Self:
        """Stop tracking gradients in the hyperparameters, and return the model itself."""
        return self.requires_grad_(False)
