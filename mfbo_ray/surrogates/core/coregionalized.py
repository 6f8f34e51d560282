"""Coregionalized GPs: exact GPs over all levels, with the covariance Σ_q B_q(t, t′) k_q(x, x′).

The models of this family differ only in their coregionalization matrices B_q.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import gpytorch
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, Posterior, levels_of
from mfbo_ray.surrogates.core.coregionalized_prior import CoregionalizedPrior
from mfbo_ray.surrogates.core.derivatives import TUNING_DERIVATIVES, Derivatives, derivative_covariances
from mfbo_ray.surrogates.core.kernels import Kernels, KernelSurrogate
from mfbo_ray.surrogates.core.map_fit import (
    add_parameter,
    log_density,
    normal,
    read_parameters,
    write_parameters,
)
from mfbo_ray.surrogates.core.matern_posterior import MaternPosterior
from mfbo_ray.surrogates.core.matern_prior import OFFSET, MaternPrior, matern_covariance
from mfbo_ray.surrogates.core.posterior import GPPosterior
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.core.trainable import TUNING_ROWS, TrainableGP, bend_directions
from mfbo_ray.surrogates.output_warping import Extent, Standardizer, Warp

_DERIVATIVE_NOISE = (-16, 12)  # The bounds on its log variance.
_SHOWN = 2.0  # About the largest deviation that a level's standardized values can account for.


def excess(deviation: Tensor) -> Tensor:
    """Return the factor, from 1 up, by which a level's deviation exceeds that of its standardized values.

    Many results of a smooth level drive its lengthscales far beyond the ranges, and its variance up with
    them. Unless the other levels get the same factor, they take next to nothing of its shape.
    """
    return (1 + (deviation.abs() / _SHOWN - 1).relu().square()).sqrt()


class Coregionalization(gpytorch.Module):
    """The learned coregionalization matrices B_q, which say how the levels load on independent latent GPs."""

    #: For each latent GP, the level whose ignored variables it ignores too.
    term_levels: list[int]

    @abstractmethod
    def forward(self) -> Tensor:
        """Return the loadings A_q of B_q = A_q A_qᵀ, as (terms, fidelities, rank)."""

    def at(self, levels: Tensor) -> Tensor:
        """Return the loadings (terms, len(levels), rank) of the given levels."""
        return self()[:, levels]

    def correlations(self) -> Tensor | None:
        """Return the correlation of each level with the target, unless the loadings show it."""
        return None

    def alternatives(self) -> Iterator[None]:
        """Set the parameters in turn to starts that an optimizer would not reach from the present ones."""
        yield from ()


@dataclass(frozen=True, kw_only=True)
class CoregionalizedGP(KernelSurrogate):
    """The base of the surrogates that fit one joint GP to all levels. A subclass supplies `coupling`."""

    #: Whether all levels are in the same units, and so share one warp.
    same_units: ClassVar[bool] = False

    @abstractmethod
    def coupling(self, domain: Domain) -> Coregionalization:
        """Return a new coregionalization for the levels of `domain`."""

    def uses_gradients(self, domain: Domain) -> bool:
        return self.is_default_matern(domain)

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        warps = 1 if self.same_units or domain.same_units else domain.scales
        extent = Extent.of(data.values, levels_of(data.points).clamp(0, warps - 1), warps)
        bends = bend_directions(self.warp, domain, previous)[-warps:]
        rows = TUNING_ROWS
        if data.gradients is not None and self.uses_gradients(domain):  # Some values give way to derivatives.
            rows -= min(int(data.gradients.isfinite().sum()), TUNING_DERIVATIVES) // 2
        model = CoregionalizedModel(
            self, domain, data[choose_subset(data, rows, domain.noisy)], extent, bends
        )
        if isinstance(previous, GPPosterior) and len(previous.hyperparameters) == len(read_parameters(model)):
            write_parameters(model, previous.hyperparameters)
        # Equal values would drive the variance to zero, and say nothing of the rest.
        if tune and extent.varied.any():
            model.tune()
        return model.freeze().observe(data)


class CoregionalizedModel(TrainableGP):
    """The trainable hyperparameters of a coregionalized GP, with their priors, to be tuned on `data`.

    They are those of the kernels, the coregionalization (`coupling`), the noise and the output warping.
    If `data` has gradients that the model can use, they have a noise of their own.
    `extent` may cover more results than `data`. `bends` says which way each warp may bend: 1, −1 or 0.
    """

    def __init__(
        self, options: CoregionalizedGP, domain: Domain, data: Observations, extent: Extent, bends: Tensor
    ) -> None:
        self._levels = levels_of(data.points)
        targets = int((self._levels == domain.target).sum())
        super().__init__(domain, data, targets, noises=domain.scales, warps=len(bends))
        self.coupling = options.coupling(domain)
        self.kernel = Kernels(options, domain, self.coupling.term_levels)
        self._inputs = domain.features(data.points)
        self._scales = domain.scale_of(self._levels)
        self._offsets = OFFSET * (self._scales[:, None] == self._scales).double()
        self._bends = bends * extent.varied
        self._standardize = Standardizer(extent, data.values, self._levels.clamp(0, len(bends) - 1))
        self._derivatives = None
        if data.gradients is not None and options.uses_gradients(domain):
            self._derivatives = Derivatives.of(data, domain, TUNING_DERIVATIVES)
            typical = -2 if domain.noisy else -8
            add_parameter(
                self, "log_derivative_noise", [typical] * domain.scales, normal(typical, 3), _DERIVATIVE_NOISE
            )

    def log_likelihood(self) -> Tensor:
        _, values, slope = self._warped()
        loadings = self.coupling.at(self._levels)
        if self.kernel.is_default_matern:
            covariance = matern_covariance((self._inputs - 0.5) * self.kernel.inverse_lengthscale, loadings)
        else:
            covariance = (self.kernel.forward(self._inputs, self._inputs) * (loadings @ loadings.mT)).sum(0)
        noise = self.log_noise.exp()[self._scales]
        if self.data.errors.any():
            noise = noise + (slope * self.data.errors).square()
        covariance = covariance + noise.diag() + self._offsets
        if known := self._derivatives:
            # By the chain rule a derivative takes the warp's slope at its value, and so does the Jacobian.
            chain = slope[known.results]
            cross, among = derivative_covariances(
                self._inputs, self.kernel.inverse_lengthscale, loadings @ loadings.mT, known
            )
            noise = self.log_derivative_noise.exp()[self._scales[known.results]] + known.variances(chain)
            rows = torch.cat([covariance, cross], 1), torch.cat([cross.T, among + noise.diag()], 1)
            covariance = torch.cat(rows)
            values, slope = torch.cat([values, chain * known.values]), torch.cat([slope, chain])
        return log_density(covariance, values) + slope.log().sum()

    def alternatives(self) -> Iterator[None]:
        return self.coupling.alternatives()

    def further_starts(self) -> Iterator[None]:
        """Gradients may be all noise, such as a fine ripple's. Short lengthscales can pass for that."""
        if known := self._derivatives:
            size = (self._warped()[2][known.results] * known.values).square().mean().log()
            self.log_derivative_noise.data.fill_(float(size.detach().clamp(*_DERIVATIVE_NOISE)))
            self.kernel.lengthen()
            yield

    def freeze(self) -> GPPosterior:
        """Fix the hyperparameters, and return the GP as a posterior that has no data yet.

        The default kernel gets a form that is faster than GPyTorch's.
        """
        frozen, domain = self.frozen(), self.domain
        noise, warp, raw = frozen.log_noise.exp(), frozen._warped()[0], read_parameters(self)
        alike = frozen.coupling.correlations()
        if self.kernel.is_default_matern:
            rough = None if self._derivatives is None else frozen.log_derivative_noise.exp()
            prior = MaternPrior(
                domain, frozen.kernel.lengthscale[:, 0], frozen.coupling.at, noise, rough, alike
            )
            return MaternPosterior.without_data(prior, warp, raw)

        def loadings_of(x: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
            own = torch.nn.functional.one_hot(domain.scale_of(levels), domain.scales).double()
            return frozen.coupling.at(levels).transpose(0, 1), math.sqrt(OFFSET) * own

        return GPPosterior.without_data(
            CoregionalizedPrior(domain, [frozen.kernel], loadings_of, noise, alike), warp, raw
        )

    def _warped(self) -> tuple[Warp, Tensor, Tensor]:
        if self.domain.labels:
            return Warp.identity(1), self.data.values, torch.ones_like(self.data.values)
        return self._standardize(self.bend * self._bends)
