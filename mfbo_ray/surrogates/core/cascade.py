"""Cascades: chains of GPs, each of which takes the value of the level below as an input.

Means and variances are propagated up the chain by Monte Carlo, on fixed stratified samples. For
covariances the chain is linearized: a level deviates from its mean by its regression on the level
below, plus a remainder that is correlated as its own GP is at the mean input. That Gaussian has the
sampled moments, and is what pending points and pathwise draws use.

A level's GP needs its parent's value at each of its designs. Where that was not run, the parent's mean
is imputed, and the parent is conditioned on it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, Posterior, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.cholesky import cholesky
from mfbo_ray.surrogates.core.coregionalized_prior import sobol_designs
from mfbo_ray.surrogates.core.kernels import KernelSurrogate
from mfbo_ray.surrogates.core.level_gp import Inputs, LevelGP, LevelGPs, Link, weighted
from mfbo_ray.surrogates.core.map_fit import read_parameters
from mfbo_ray.surrogates.core.posterior import Features, GPPosterior, GPPrior
from mfbo_ray.surrogates.core.subset_of_data import choose_subset

SAMPLES = 32
_BLOCK = 128  # Designs sampled at once.
# The share of the explained covariance that is subtracted. It is below 1, so that the correlations of
# what remains are not rounding error.
_KEPT = 1 - 1e-8


class Layer(ABC):
    """One level of a cascade: its GP, `stage`, conditioned on that level's data.

    Its covariance is the GP's prior covariance, less `minus` minusᵀ, plus `plus` plusᵀ.
    """

    stage: LevelGP
    #: The σ_j² of that covariance.
    variances: Tensor

    @abstractmethod
    def predict(self, at: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean (…, m), and the covariance's low-rank factors `minus` and `plus` (…, m, ·)."""

    def moments(self, at: Inputs) -> tuple[Tensor, Tensor]:
        mean, minus, plus = self.predict(at)
        return mean, self.variance(at, minus, plus)

    def variance(self, at: Inputs, minus: Tensor, plus: Tensor) -> Tensor:
        prior = self.stage.covariance(at, None, self.variances)
        return (prior - minus.square().sum(-1) + plus.square().sum(-1)).clamp_min(1e-14)


class ExactLayer(Layer):
    """A layer that is an equally weighted mixture of exact GPs, one for each row of `draws`.

    A row holds hyperparameters: the σ_j², and then the noise variance.
    """

    def __init__(self, gp: LevelGP, inputs: Inputs, values: Tensor, noise: Tensor, draws: Tensor) -> None:
        self.stage, self.variances = gp, draws[:, :-1].mean(0)
        self._inputs, self._draws = inputs, draws
        terms = gp.terms(inputs, inputs)
        self._lowers = [cholesky(weighted(terms, row[:-1]) + (row[-1] + noise).diag()) for row in draws]
        residual = (values - gp.link.mean(inputs.x, inputs.f))[:, None]
        self._whitened = [torch.linalg.solve_triangular(low, residual, upper=False) for low in self._lowers]

    def predict(self, at: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        terms, means, whitened_crosses = self.stage.terms(at, self._inputs), [], []
        for row, lower, whitened in zip(self._draws, self._lowers, self._whitened, strict=True):
            cross = weighted(terms, row[:-1])
            flat = torch.linalg.solve_triangular(lower, cross.flatten(0, -2).T, upper=False)
            whitened_crosses.append(flat.T.reshape(cross.shape))
            means.append(whitened_crosses[-1] @ whitened)
        each, root = torch.cat(means, -1), len(self._draws) ** 0.5
        mean = each.mean(-1, keepdim=True)
        total = self.stage.link.mean(at.x, at.f) + mean[..., 0]
        return total, torch.cat(whitened_crosses, -1) / root, (each - mean) / root


def inputs_at(layers: list[Layer], domain: Domain, points: Tensor) -> Inputs:
    """Return the inputs of the level above `layers` at these designs, with each layer at its mean."""
    f = points[:, :0]
    for level, layer in enumerate(layers):
        f = layer.predict(Inputs(domain.features(at_level(points[:, :-1], level)), f))[0][:, None]
    return Inputs(domain.features(at_level(points[:, :-1], len(layers))), f)


@dataclass(frozen=True, eq=False)
class Cascade(GPPrior):
    """The Gaussian approximation to a chain of layers, which serves as the prior for further points.

    If `propagates` is false, each layer sees only the mean of the one below, and none of its uncertainty.
    """

    domain: Domain
    layers: list[Layer]
    noise: Tensor
    propagates: bool = True
    #: Returns the same cascade conditioned on further points, values and noise variances.
    rebuild: Callable[[Tensor, Tensor, Tensor], "Cascade"] | None = None

    def embed(self, points: Tensor) -> Features:
        blocks = [self._embed(block) for block in points.split(_BLOCK)]
        return Features(tuple(map(torch.cat, zip(*blocks, strict=True))))

    def moments(self, at: Features) -> tuple[Tensor, Tensor]:
        return at.parts[0], at.parts[1]

    def covariance(self, a: Features, b: Features) -> Tensor:
        total = torch.zeros(len(a.parts[0]), len(b.parts[0]), dtype=torch.float64)
        for level, layer in enumerate(self.layers if total.numel() else ()):
            (xa, fa, minus_a, plus_a), (xb, fb, minus_b, plus_b) = (
                side.parts[3 + 4 * level :][:4] for side in (a, b)
            )
            own = layer.stage.covariance(Inputs(xa, fa), Inputs(xb, fb), layer.variances)
            own = own - minus_a @ minus_b.T + plus_a @ plus_b.T
            total = total + a.parts[2][:, level, None] * own * b.parts[2][:, level]
        return total

    def target_lengthscales(self) -> Tensor:
        return torch.stack([layer.stage.roughness() for layer in self.layers]).mean(0).rsqrt()

    def correlations(self) -> Tensor:
        return self._correlations

    @cached_property
    def _correlations(self) -> Tensor:
        """The correlation over the space of each level's mean with the target's.

        The means are used because a nonlinear link has no correlation parameter.
        """
        points = at_level(sobol_designs(self.domain), 0)
        means = [
            inputs_at(self.layers[: t + 1], self.domain, points).f[:, 0] for t in range(len(self.layers))
        ]
        return torch.stack(means).corrcoef().view(len(means), -1)[-1].nan_to_num(0)

    @cached_property
    def _normals(self) -> Tensor:
        """A Latin hypercube (levels, SAMPLES, 1) of standard normals, with exact mean and variance."""
        even = torch.special.ndtri((tensor(range(SAMPLES)) + 0.5) / SAMPLES)
        rng = np.random.default_rng(0)
        return (torch.stack([even[rng.permutation(SAMPLES)] for _ in self.layers]) / even.std(correction=0))[
            ..., None
        ]

    def _embed(self, points: Tensor) -> tuple[Tensor, ...]:
        """Propagate the points up the chain, and return the parts of their embedding.

        These are the mean, the variance and the weight on each layer's deviation, and then each layer's x, f,
        minus and plus.
        """
        count, top = len(self.layers), int(levels_of(points).max()) if len(points) else 0
        mean = variance = draws = points[:, 0]
        weights, states, parts = points.new_zeros(len(points), count), [], []
        for level, layer in enumerate(self.layers):
            x = self.domain.features(at_level(points[:, :-1], level))
            at = Inputs(x, mean[:, None][:, :level])
            centre, minus, plus = layer.predict(at)
            parts += [at.x, at.f, minus * _KEPT**0.5, plus]
            if level > top:
                continue
            total, slope = layer.variance(at, minus, plus), 0 * centre
            means, variances, own = centre[None], total[None], total
            if level and self.propagates:
                if layer.stage.link.linear:  # Two points then give the exact moments.
                    draws = mean + variance.sqrt() * tensor([[-1], [1]])
                means, variances = layer.moments(Inputs(x, draws[..., None]))
                centre, offsets = means.mean(0), draws - draws.mean(0)
                total = variances.mean(0) + (means - centre).square().mean(0)
                spread = offsets.square().mean(0).clamp_min(1e-300).sqrt()
                slope = ((means - centre) * offsets).mean(0) / spread / variance.sqrt()
                own = (total - slope.square() * variance).clamp_min(1e-14)
            scale = (own / layer.variance(at, parts[-2], plus)).sqrt()
            weights = slope[:, None] * weights + scale[:, None] * (torch.arange(count) == level)
            mean, variance = centre, total
            if len(means) != SAMPLES:
                means, variances = mean, variance
            draws = means + variances.sqrt() * self._normals[level]
            states.append(torch.cat([mean[:, None], variance[:, None], weights], 1))
        chosen = torch.stack(states)[levels_of(points), torch.arange(len(points))]
        return chosen[:, 0], chosen[:, 1], chosen[:, 2:], *parts


@dataclass(frozen=True, eq=False)
class CascadePosterior(GPPosterior):
    """The posterior of a cascade. Its layers hold the results, and its own rows hold points added later."""

    prior: Cascade

    def extend(self, points: Tensor, values: Tensor | None, noise: Tensor | None = None) -> Self:
        """Condition on values by rebuilding the layers if possible, and otherwise by a Gaussian update."""
        if values is None or not len(points) or len(self.points) or self.prior.rebuild is None:
            return super().extend(points, values, noise)
        cascade = self.prior.rebuild(points, values, 0 * values if noise is None else noise)
        return self.without_data(cascade, self.warp, self.hyperparameters)


@dataclass(frozen=True)
class WarpedData:
    """Warped observations: points, values in model units, and variances beyond the model's noise."""

    points: Tensor
    values: Tensor
    noise: Tensor

    @classmethod
    def of(cls, data: Observations, gps: LevelGPs) -> "WarpedData":
        values, slope = gps.warp.apply(data.values, levels_of(data.points))
        return cls(data.points, values, (slope * data.errors).square())

    def at(self, level: int) -> "WarpedData":
        rows = levels_of(self.points) == level
        return WarpedData(self.points[rows], self.values[rows], self.noise[rows])

    def plus(self, points: Tensor, values: Tensor, noise: Tensor) -> "WarpedData":
        pairs = zip((self.points, self.values, self.noise), (points, values, noise), strict=True)
        return WarpedData(*map(torch.cat, pairs))


def exact_layer(gp: LevelGP, below: list[Layer], own: WarpedData, draws: Tensor) -> ExactLayer:
    return ExactLayer(gp, inputs_at(below, gp.domain, own.points), own.values, own.noise, draws)


def missing_designs(domain: Domain, warped: WarpedData, level: int) -> Tensor:
    """Return the designs that higher levels have run and `level` has not, as points at `level`."""
    levels = levels_of(warped.points)
    points = at_level(
        torch.cat([warped.points[levels == level], warped.points[levels > level]])[:, :-1], level
    )
    first = np.unique(domain.features(points).numpy().round(7), axis=0, return_index=True)[1]
    return points[np.sort(first[first >= int((levels == level).sum())])]


def build(gps: LevelGPs, draws: list[Tensor], propagates: bool, warped: WarpedData) -> Cascade:
    """Condition each level's GP on its data, from the cheapest up, and return the cascade."""
    domain = gps[0].domain
    layers: list[Layer] = []
    for gp, drawn in zip(gps, draws, strict=True):
        own, missing = warped.at(gp.level), missing_designs(domain, warped, gp.level)
        layer = exact_layer(gp, layers, own, drawn)
        if propagates and len(missing):
            imputed = layer.predict(inputs_at(layers, domain, missing))[0]
            layer = exact_layer(gp, layers, own.plus(missing, imputed, 0 * imputed), drawn)
        layers.append(layer)
    noise = torch.stack([drawn[:, -1].mean() for drawn in draws])
    return Cascade(domain, layers, noise, propagates, partial(_rebuild, gps, draws, propagates, warped))


def _rebuild(
    gps: LevelGPs, draws: list[Tensor], propagates: bool, warped: WarpedData, *more: Tensor
) -> Cascade:
    return build(gps, draws, propagates, warped.plus(*more))


@dataclass(frozen=True, kw_only=True)
class CascadeSurrogate(KernelSurrogate):
    """The base of the surrogates that are cascades. A subclass supplies `link`.

    The levels are tuned one by one from the cheapest up, in their listed order.
    """

    #: It keeps at most this many observations.
    rows: ClassVar[int] = 400

    @abstractmethod
    def link(self, domain: Domain, level: int) -> Link:
        """Return a new link from the level below to `level`."""

    def stages(self, data: Observations, domain: Domain, previous: Posterior | None) -> LevelGPs:
        """Return the GP of each level, starting from the hyperparameters of `previous`."""
        links = [Link(), *(self.link(domain, level) for level in range(1, domain.levels))]
        return LevelGPs(self, links, domain, data, previous)

    def draws(self, stage: LevelGP, inputs: Inputs, own: WarpedData) -> Tensor:
        """Return the hyperparameter samples of an `ExactLayer` for one level's GP: here, the mode alone."""
        return torch.cat([stage.link.log_variance, stage.log_noise]).exp()[None]

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        data = data[choose_subset(data, self.rows, domain.noisy)]
        gps, draws = self.stages(data, domain, previous), []
        layers: list[Layer] = []
        for gp in gps:
            gps.tune_level(gp.level, tune, inputs_at(layers, domain, gp.data.points))
            own = WarpedData.of(data, gps).at(gp.level)
            draws.append(self.draws(gp, inputs_at(layers, domain, own.points), own))
            layers.append(exact_layer(gp, layers, own, draws[-1]))
        return self.posterior(gps, draws, WarpedData.of(data, gps), tune)

    def posterior(self, stages: LevelGPs, draws: list[Tensor], scaled: WarpedData, tune: bool) -> Posterior:
        """Return the posterior, given the tuned GPs, their hyperparameter samples and the warped data."""
        return CascadePosterior.without_data(
            build(stages, draws, True, scaled), stages.warp, read_parameters(stages.module)
        )
