"""The GP posterior under the default Matérn 5/2 kernel, with analytic gradients and pathwise draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Paths, PosteriorView, tensor
from mfbo_ray.surrogates.core.matern_prior import FourierPriorPaths, MaternPrior
from mfbo_ray.surrogates.core.posterior import CachedCrossCovariance, GPPosterior


@dataclass(frozen=True, eq=False)
class MaternPosterior(GPPosterior):
    """The exact posterior of a `MaternPrior`. Its gradients in the points are analytic, for speed."""

    prior: MaternPrior

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return _Moments.apply(points, self) if points.requires_grad else super().moments(points)

    def mean(self, points: Tensor) -> Tensor:
        if points.requires_grad:
            return super().mean(points)
        return self.prior.covariance(self.prior.embed(points), self.inputs) @ self._weights

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        if not (a.requires_grad or b.requires_grad):
            return super().covariance(a, b)
        left = self.factor.solve(_Kernel.apply(a, self.points, self.prior).T)
        right = left if b is a else self.factor.solve(_Kernel.apply(b, self.points, self.prior).T)
        return _Kernel.apply(a, b, self.prior) - left.T @ right

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        return MatheronPaths(self, count, rng)

    def track(self, points: Tensor) -> PosteriorView:
        return _MaternCrossCovariance(self, points.clone())

    @cached_property
    def _weights(self) -> Tensor:
        return self.factor.solve_transposed(self.whitened[:, None])[:, 0]


class _Kernel(torch.autograd.Function):
    """The prior covariance between two sets of points, with its analytic gradient in both."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, prior: MaternPrior) -> Tensor:
        left, right = prior.embed(a), prior.embed(b)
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
