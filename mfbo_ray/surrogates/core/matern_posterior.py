"""The GP posterior under the default Matérn 5/2 kernel, with analytic gradients and pathwise draws.

It is gradient-enhanced: where observations have gradients, it conditions on those too.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Observations, Paths, Posterior, PosteriorView, levels_of, tensor
from mfbo_ray.surrogates.core.derivatives import MAX_DERIVATIVES, Derivatives
from mfbo_ray.surrogates.core.matern_prior import FourierPriorPaths, MaternPrior, ScaledInputs
from mfbo_ray.surrogates.core.posterior import CachedCrossCovariance, GPPosterior


@dataclass(frozen=True, eq=False)
class MaternPosterior(GPPosterior):
    """The exact posterior of a `MaternPrior`. Its gradients in the points are analytic, for speed."""

    prior: MaternPrior
    #: For each row that is a derivative, the index in `points` of where it is taken.
    derivative_points: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.long))

    def observe(self, data: Observations) -> Posterior:
        if data.gradients is None:
            return super().observe(data)
        data = data.transformed(self.warp)
        posterior = super().extend(data.points, data.values, data.errors.square())
        new = Derivatives.of(data, self.prior.domain, min(self._room, MAX_DERIVATIVES))
        return posterior._with_derivatives(
            len(self.points) + new.results, new.axes, new.values, new.variances()
        )

    def extend(self, points: Tensor, values: Tensor | None, noise: Tensor | None = None) -> Self:
        """A pending point is also expected to give the derivatives that its level has given so far."""
        posterior, known, domain = super().extend(points, values, noise), self.inputs, self.prior.domain
        if values is not None or known.axes is None:
            return posterior
        gives = torch.zeros(domain.scales, len(domain.ordered) + 1, dtype=torch.bool)
        gives[known.levels, known.axes] = True  # The values fill the last column.
        rows, axes = gives[domain.scale_of(levels_of(points)), :-1].nonzero()[: self._room].T
        return posterior._with_derivatives(len(self.points) + rows, axes, None, 0)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Return the leave-one-out residual of each value, and its variance. Its gradient is left out too."""
        if self.inputs.axes is None:
            return super().left_out()
        values, derivatives = (
            tensor(rows).nonzero()[:, 0] for rows in (self.inputs.axes < 0, self.inputs.axes >= 0)
        )
        precision = torch.cholesky_inverse(self.factor.rows())
        variances = 1 / precision.diagonal()[values]
        residuals = self._weights[values] * variances
        for point in self.derivative_points.unique().tolist():
            rows = torch.cat([values[point, None], derivatives[self.derivative_points == point]])
            covariance = torch.linalg.inv(precision[rows][:, rows])[0]
            residuals[point], variances[point] = covariance @ self._weights[rows], covariance[0]
        return residuals, variances

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return _Moments.apply(points, self) if points.requires_grad else super().moments(points)

    def mean(self, points: Tensor) -> Tensor:
        if points.requires_grad:
            return _Kernel.apply(points, self.inputs, self.prior) @ self._weights
        return self.prior.covariance(self.prior.embed(points), self.inputs) @ self._weights

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        if not (a.requires_grad or b.requires_grad):
            return super().covariance(a, b)
        left = self.factor.solve(_Kernel.apply(a, self.inputs, self.prior).T)
        right = left if b is a else self.factor.solve(_Kernel.apply(b, self.inputs, self.prior).T)
        return _Kernel.apply(a, b, self.prior) - left.T @ right

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        return MatheronPaths(self, count, rng)

    def track(self, points: Tensor) -> PosteriorView:
        return _MaternCrossCovariance(self, points.clone())

    def _with_derivatives(
        self, rows: Tensor, axes: Tensor, values: Tensor | None, noise: Tensor | float
    ) -> Self:
        """Return the posterior conditioned on derivatives along `axes` at these `rows` of its points."""
        if not len(rows):
            return self
        at = self.prior.embed_derivatives(self.points[rows], axes)
        posterior = self._conditioned(
            self.points[:0], at, values, self.prior.derivative_noise[at.levels] + noise
        )
        return replace(posterior, derivative_points=torch.cat([self.derivative_points, rows]))

    @property
    def _room(self) -> int:
        """How many more derivatives it may take."""
        return max(2 * MAX_DERIVATIVES - len(self.derivative_points), 0)

    @cached_property
    def _weights(self) -> Tensor:
        return self.factor.solve_transposed(self.whitened[:, None])[:, 0]


class _Kernel(torch.autograd.Function):
    """The prior covariance between two sets of points, with its analytic gradient in both."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor | ScaledInputs, prior: MaternPrior) -> Tensor:
        left, right = prior.embed(a), prior.embed(b) if isinstance(b, Tensor) else b
        values, slopes = prior.kernel(left, right)
        ctx.kept = prior, left, right, slopes
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        prior, left, right, slopes = ctx.kept
        weights = grads[0].numpy()
        sides = [(left, right, slopes, weights), (right, left, slopes.mT, weights.T)]
        pairs = zip(sides, ctx.needs_input_grad, strict=False)
        return *(prior.to_points(side[0], prior.pull_back(*side)) if on else None for side, on in pairs), None


class _Moments(torch.autograd.Function):
    """The posterior mean and variance, with their analytic gradient in the points."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, posterior: MaternPosterior) -> tuple[Tensor, Tensor]:
        at = posterior.prior.embed(points)
        cross, slopes = posterior.prior.kernel(at, posterior.inputs)
        whitened_cross = posterior.factor.solve(torch.from_numpy(cross.T))
        ctx.kept = posterior, at, slopes, whitened_cross.numpy()
        return posterior.updated(at, posterior.whitened @ whitened_cross, whitened_cross.square().sum(0))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        posterior, at, slopes, whitened_cross = ctx.kept
        cotangent = (
            posterior.whitened.numpy()[:, None] * grads[0].numpy() - 2 * whitened_cross * grads[1].numpy()
        )
        weights = posterior.factor.solve_transposed(torch.from_numpy(cotangent)).numpy().T
        gradient = posterior.prior.pull_back(at, posterior.inputs, slopes, weights)
        return posterior.prior.to_points(at, gradient), None


class MatheronPaths:
    """Pathwise posterior draws: prior draws, each updated to the data by Matheron's rule.

    The method is that of Wilson et al. 2020.
    """

    def __init__(self, posterior: MaternPosterior, count: int, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.prior_draws = FourierPriorPaths(posterior.prior, count, rng)
        noise = posterior.noises.sqrt().numpy()[:, None] * rng.standard_normal((len(posterior.noises), count))
        drawn = tensor(self.prior_draws.values(posterior.inputs, slice(None)) + noise)
        self.whitened = posterior.whitened[:, None] - posterior.factor.solve(drawn)
        self.weights = posterior.factor.solve_transposed(self.whitened).numpy()

    def __call__(self, points: Tensor, draws: slice = slice(None)) -> Tensor:
        return _PathValues.apply(points, self, draws)


class _PathValues(torch.autograd.Function):
    """The values of `MatheronPaths`, with their analytic gradient in the points."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, paths: MatheronPaths, draws: slice) -> Tensor:
        at = paths.posterior.prior.embed(points)
        cross, slopes = paths.posterior.prior.kernel(at, paths.posterior.inputs)
        ctx.kept = paths, draws, at, slopes
        return torch.from_numpy((paths.prior_draws.values(at, draws) + cross @ paths.weights[:, draws]).T)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        paths, draws, at, slopes = ctx.kept
        prior, cotangent = paths.posterior.prior, grads[0].numpy().T
        update = prior.pull_back(at, paths.posterior.inputs, slopes, cotangent @ paths.weights[:, draws].T)
        return prior.to_points(at, update + paths.prior_draws.pull_back(at, draws, cotangent)), None, None


class _MaternCrossCovariance(CachedCrossCovariance):
    """A view that reuses its cached cross-covariance for the update in Matheron's rule."""

    def sample(self, paths: Paths, draws: slice = slice(None)) -> Tensor:
        if isinstance(paths, MatheronPaths) and paths.posterior is self.posterior:
            update = paths.whitened[:, draws].T @ self._rows[: len(paths.whitened)]
            return tensor(paths.prior_draws.values(self._at, draws).T) + update
        return paths(self.points, draws)
