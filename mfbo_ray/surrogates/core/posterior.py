"""The exact posterior of a Gaussian process, which is updated incrementally as points are added.

X are the n points conditioned on, L is the Cholesky factor of their covariance with noise, and
w = L⁻¹ (y − m(X)) are the whitened residuals. The *whitened cross-covariance* of points P is
V = L⁻¹ k(X, P). Their mean is m(P) + Vᵀ w, and their covariance is k(P, P) − Vᵀ V. A pending point is a
row of L with w = 0.
"""

import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from mfbo_ray.surrogates.base import (
    Domain,
    Observations,
    Paths,
    Posterior,
    PosteriorView,
    at_level,
    levels_of,
    tensor,
)
from mfbo_ray.surrogates.core.cholesky import IncrementalCholesky, cholesky
from mfbo_ray.surrogates.core.column_cache import ColumnCache, shared_rows
from mfbo_ray.surrogates.core.subset_of_data import nearest
from mfbo_ray.surrogates.output_warping import Warp

_LEAST_VARIANCE = 1e-14  # Below this, a difference of variances is rounding error.
_ANCHORS, _FREQUENCIES = 256, 128
# Columns are cached from so many rows on, below which solving is the quicker, and for up to so many points.
_CACHED_ROWS, _CACHED_POINTS = 400, 512
_POOLED, _MOVES = 10_000, 128  # The most results that are pooled, and that the error of it is measured on.


class GPPrior(ABC):
    """A Gaussian process prior over points, with fixed hyperparameters.

    `noise` holds a noise variance for each of `domain.scales`.
    """

    domain: Domain
    noise: Tensor

    @abstractmethod
    def embed(self, points: Tensor) -> Any:
        """Return the points in the form that `moments` and `covariance` take, their *embedding*.

        Embeddings can be sliced, and `+` concatenates them.
        """

    @abstractmethod
    def moments(self, at: Any) -> tuple[Tensor | float, Tensor]: ...

    @abstractmethod
    def covariance(self, a: Any, b: Any) -> Tensor: ...

    @abstractmethod
    def target_lengthscales(self) -> Tensor:
        """Return the lengthscale of the target on each axis."""

    @abstractmethod
    def correlations(self) -> Tensor:
        """Return the correlation of each level with the target, leaving out the constant offsets."""


@dataclass(frozen=True)
class Features:
    """An embedding made of tensors that each have a row for every point."""

    parts: tuple[Tensor, ...]

    def __getitem__(self, rows: slice) -> "Features":
        return Features(tuple(part[rows] for part in self.parts))

    def __add__(self, other: "Features") -> "Features":
        return Features(tuple(map(torch.cat, zip(self.parts, other.parts, strict=True))))


@dataclass(frozen=True, eq=False)
class GPPosterior(Posterior):
    """A `GPPrior` conditioned exactly on `points`.

    `inputs` is their embedding, `factor` is L, `whitened` is w, and `noises` are their noise variances.
    These have a row for each point, and in a gradient-enhanced model for each derivative too.
    """

    prior: GPPrior
    warp: Warp
    #: The GPyTorch model's raw parameters, from which the next fit starts.
    hyperparameters: Tensor
    points: Tensor
    inputs: Any
    factor: IncrementalCholesky
    whitened: Tensor
    noises: Tensor
    #: For each row, a random id of the `extend` call that made it, which no other process would give.
    #: Posteriors share their rows as far as these agree.
    update_ids: Tensor
    #: Columns of V that this posterior, or another of the same fit, has worked out.
    columns: ColumnCache = field(default_factory=ColumnCache, kw_only=True)

    @classmethod
    def without_data(cls, prior: GPPrior, warp: Warp, hyperparameters: Tensor) -> Self:
        none = prior.noise.new_zeros(0)
        point = at_level(none.new_zeros(1, len(prior.domain.categories)), prior.domain.target)
        inputs, factor = prior.embed(point)[:0], IncrementalCholesky.of(none.view(0, 0))
        return cls(prior, warp, hyperparameters, point[:0], inputs, factor, none, none, none.long())

    def whitened_cross_covariance(self, at: Any) -> Tensor:
        """Return V (n, m) for the embedded points `at`."""
        return self.factor.solve(self.prior.covariance(at, self.inputs).T)

    def _cached_cross_covariance(self, points: Tensor, at: Any) -> Tensor:
        """Return V for the `points`, which `at` embeds. Of a cached column, only new rows are solved."""
        if len(points) > _CACHED_POINTS or len(self.noises) < _CACHED_ROWS or points.requires_grad:
            return self.whitened_cross_covariance(at)
        found, top = self.columns.find(points, self.update_ids)
        columns, known = points.new_empty(len(points), len(self.noises)), top.shape[1]
        if not found.all():
            columns[~found] = self.whitened_cross_covariance(self.prior.embed(points[~found])).T
        if found.any():
            columns[found, :known] = top
        if found.any() and known < len(self.noises):
            lower = self.factor.rows(known)
            rest = self.prior.covariance(self.inputs[known:], self.prior.embed(points[found]))
            rest.addmm_(lower[:, :known], top.T, alpha=-1)
            columns[found, known:] = torch.linalg.solve_triangular(lower[:, known:], rest, upper=False).T
        self.columns.keep(points, columns, self.update_ids)
        return columns.T

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        at = self.prior.embed(points)
        whitened_cross = self._cached_cross_covariance(points, at)
        return self.updated(at, self.whitened @ whitened_cross, whitened_cross.square().sum(0))

    def updated(self, at: Any, shift: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance, given Vᵀ w (`shift`) and V's squared column norms."""
        mean, variance = self.prior.moments(at)
        return shift + mean, (variance - explained).clamp_min(_LEAST_VARIANCE)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        at = self.prior.embed(a)
        left = self._cached_cross_covariance(a, at)
        if b is a:
            return self.prior.covariance(at, at) - left.T @ left
        other = self.prior.embed(b)
        return self.prior.covariance(at, other) - left.T @ self._cached_cross_covariance(b, other)

    def noise(self, points: Tensor) -> Tensor:
        return self.prior.noise[self.prior.domain.scale_of(levels_of(points))]

    def extend(self, points: Tensor, values: Tensor | None, noise: Tensor | None = None) -> Self:
        if not len(points):
            return self
        noises = self.noise(points) if noise is None else self.noise(points) + noise
        return self._conditioned(points, self.prior.embed(points), values, noises)

    def _conditioned(self, points: Tensor, at: Any, values: Tensor | None, noises: Tensor) -> Self:
        """Return the posterior with a row more for each of `at`. `points` are the rows that are values."""
        left = (
            self._cached_cross_covariance(points, at) if len(points) else self.whitened_cross_covariance(at)
        ).T
        schur = torch.addmm(self.prior.covariance(at, at), left, left.T, alpha=-1)
        schur.diagonal().clamp_min_(0).add_(noises)
        corner = cholesky(schur)
        if values is None:
            whitened = torch.zeros_like(noises)
        else:
            residual = (values - self.prior.moments(at)[0] - left @ self.whitened)[:, None]
            whitened = torch.linalg.solve_triangular(corner, residual, upper=False)[:, 0]
        return replace(
            self,
            points=torch.cat([self.points, points]),
            inputs=self.inputs + at,
            factor=self.factor.append(left, corner),
            whitened=torch.cat([self.whitened, whitened]),
            noises=torch.cat([self.noises, noises]),
            update_ids=torch.cat([self.update_ids, torch.full((len(noises),), secrets.randbits(62))]),
        )

    def pooled(self, data: Observations) -> Posterior:
        """Each result joins the nearest row of its level, whose value becomes a weighted mean of them all.

        It is first moved there along the posterior mean. The posterior variance of such a move, as a mean
        over a sample of the level's, is an error that no averaging removes.
        """
        if len(self.noises) != len(self.points):  # Derivatives are among its rows.
            return self
        data = data[torch.isin(levels_of(data.points), levels_of(self.points))][-_POOLED:]
        data, levels = data.transformed(self.warp), levels_of(data.points)
        features = self.prior.domain.features
        unit = self.lengthscales().clamp_max(2)[self.prior.domain.axes]
        residuals = data.values - torch.cat([self.mean(block) for block in data.points.split(1024)])
        noises, owners = self.noise(data.points) + data.errors.square(), torch.zeros_like(levels)
        misfit = torch.zeros_like(self.noises)
        for level in levels.unique():
            own, rows = levels == level, (levels_of(self.points) == level).nonzero()[:, 0]
            ends = ((features(points) / unit).numpy() for points in (data.points[own], self.points[rows]))
            owners[own] = rows[nearest(*ends)[1]]
            sample = own.nonzero()[:: int(own.sum()) // _MOVES + 1, 0]
            both = torch.cat([data.points[sample], self.points[owners[sample]]])
            joint = self.covariance(both, both)
            misfit[rows] = (2 * (joint.diagonal().mean() - joint.diagonal(len(sample)).mean())).clamp_min(0)
        weights = 1 / (noises + misfit[owners])
        total, shift = (torch.bincount(owners, w, len(misfit)) for w in (weights, weights * residuals))
        # The precision of what each row gains, and then the two as one observation.
        gained, fitted = total / (1 + total * misfit), self.mean(self.points)
        values = self.factor.rows() @ self.whitened + self.prior.moments(self.inputs)[0]
        noise = 1 / (1 / self.noises + gained)
        values = noise * (values / self.noises + gained * (fitted + shift / total.clamp_min(1e-300)))
        empty = self.without_data(self.prior, self.warp, self.hyperparameters)
        return empty._conditioned(self.points, self.inputs, values, noise)

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        return AnchorPaths(self, count, rng)

    def lengthscales(self) -> Tensor:
        return self.prior.target_lengthscales()

    def correlations(self) -> Tensor:
        return self.prior.correlations()

    def track(self, points: Tensor) -> PosteriorView:
        return CachedCrossCovariance(self, points.clone())

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Return the leave-one-out residual of each row, and its variance (Dubrule 1983).

        The residual is the row's value less the mean given all the other rows.
        """
        precisions = torch.cholesky_inverse(self.factor.rows()).diagonal()
        return self.factor.solve_transposed(self.whitened[:, None])[:, 0] / precisions, 1 / precisions


class AnchorPaths:
    """Approximate pathwise draws from a posterior whose kernel has no known spectral density.

    The draws are jointly exact at quasi-random anchor points, and have the exact mean and variance
    everywhere: a rough stationary process, scaled to the variance that the anchors leave unexplained,
    supplies the rest.
    """

    def __init__(self, posterior: GPPosterior, count: int, rng: np.random.Generator) -> None:
        domain = posterior.prior.domain
        levels = np.where(np.arange(_ANCHORS) % 4, domain.target, rng.integers(domain.levels, size=_ANCHORS))
        units = qmc.Sobol(len(domain.categories), rng=rng).random(_ANCHORS)
        self._posterior, self._domain = posterior, domain
        self._anchors = posterior.prior.embed(tensor(np.column_stack([units, levels])))
        self._anchor_cross = posterior.whitened_cross_covariance(self._anchors)
        joint = (
            posterior.prior.covariance(self._anchors, self._anchors)
            - self._anchor_cross.T @ self._anchor_cross
        )
        self._lower = cholesky(joint + (1e-6 * joint.diagonal().abs() + 1e-11).diag())
        self._normals = tensor(rng.standard_normal((count, _ANCHORS)))
        scales = torch.cat([2 / posterior.lengthscales().clamp_max(2)[domain.axes], tensor([1])])
        self._frequencies = scales[:, None] * tensor(rng.standard_normal((len(scales), _FREQUENCIES)))
        self._weights = tensor(rng.standard_normal((count, 2 * _FREQUENCIES))) / _FREQUENCIES**0.5

    def __call__(self, points: Tensor, draws: slice = slice(None)) -> Tensor:
        posterior = self._posterior
        at = posterior.prior.embed(points)
        whitened_cross = posterior.whitened_cross_covariance(at)
        mean, variance = posterior.updated(
            at, posterior.whitened @ whitened_cross, whitened_cross.square().sum(0)
        )
        cross = posterior.prior.covariance(self._anchors, at) - self._anchor_cross.T @ whitened_cross
        anchor_loadings = torch.linalg.solve_triangular(self._lower, cross, upper=False)
        rest = (variance - anchor_loadings.square().sum(0)).clamp_min(_LEAST_VARIANCE).sqrt()
        angles = torch.cat([self._domain.features(points), points[:, -1:]], 1) @ self._frequencies
        rough = self._weights[draws] @ torch.cat([angles.cos(), angles.sin()], 1).T
        return mean + self._normals[draws] @ anchor_loadings + rest * rough


class CachedCrossCovariance(PosteriorView):
    """A view that caches V, the whitened cross-covariance of its points with the data.

    Following an extended posterior then costs only the rows that are new.
    """

    posterior: GPPosterior
    _shift: Tensor
    _explained: Tensor

    def __init__(self, posterior: GPPosterior, points: Tensor) -> None:
        super().__init__(posterior, points)
        self._start(posterior)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.posterior.updated(self._at, self._shift, self._explained)

    def follow(self, posterior: Posterior) -> None:
        assert isinstance(posterior, GPPosterior)
        old = self.posterior
        if posterior is old:
            return
        if posterior.prior is not old.prior:
            self._start(posterior)
            return
        kept, count = shared_rows(posterior.update_ids, old.update_ids), len(posterior.update_ids)
        dropped = self._rows[kept : len(old.update_ids)]
        self._shift = self._shift - old.whitened[kept:] @ dropped
        self._explained = self._explained - dropped.square().sum(0)
        # Points that were pending come again. Their covariances given the kept rows follow from the dropped.
        again = _repeated_rows(old, posterior, kept)
        first, lower = kept + len(again), posterior.factor.rows(kept)
        cross = posterior.prior.covariance(posterior.inputs[first:], self._at)
        cross.addmm_(lower[len(again) :, :kept], self._rows[:kept], alpha=-1)
        if again:
            cross = torch.cat([old.factor.rows(kept)[again, kept:] @ dropped, cross])
        if count > len(self._rows):
            self._reserve(self._rows[:kept], count)
        added = torch.linalg.solve_triangular(lower[:, kept:], cross, upper=False)
        self._rows[kept:count] = added
        self._shift = self._shift + posterior.whitened[kept:] @ added
        self._explained = self._explained + added.square().sum(0)
        self.posterior = posterior

    def replace(self, slots: Tensor, points: Tensor) -> None:
        super().replace(slots, points)
        prior = self.posterior.prior
        columns = self.posterior.whitened_cross_covariance(prior.embed(points))
        self._at = prior.embed(self.points)
        self._rows[: len(columns), slots] = columns
        self._shift = self._shift.index_put((slots,), self.posterior.whitened @ columns)
        self._explained[slots] = columns.square().sum(0)

    def _start(self, posterior: GPPosterior) -> None:
        self.posterior = posterior
        self._at = posterior.prior.embed(self.points)
        rows = posterior.whitened_cross_covariance(self._at)
        self._reserve(rows, len(rows))
        self._shift = posterior.whitened @ rows
        self._explained = rows.square().sum(0)

    def _reserve(self, rows: Tensor, count: int) -> None:
        self._rows = rows.new_empty(count + count // 4 + 64, len(self.points))
        self._rows[: len(rows)] = rows


def _repeated_rows(old: GPPosterior, new: GPPosterior, kept: int) -> list[int]:
    """For the first rows of `new` after the `kept`, those of `old` at the same points, counted from there."""
    if kept < _CACHED_ROWS or any(len(each.points) != len(each.noises) for each in (old, new)):
        return []
    places = {point.tobytes(): place for place, point in enumerate(old.points[kept:].numpy())}
    keys = (point.tobytes() for point in new.points[kept:].numpy())
    return [places[key] for key in takewhile(places.__contains__, keys)]
