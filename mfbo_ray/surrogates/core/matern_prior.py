"""The coregionalized GP prior with Matérn 5/2 kernels, evaluated in NumPy with fixed hyperparameters.

    k((x, t), (x′, t′)) = Σ_q B_q(t, t′) k_q(x, x′) + c [t = t′],      B_q = A_q A_qᵀ

There are Q terms and T fidelities, and k_q is a Matérn 5/2 of unit variance. The last term is a free
offset for each fidelity, integrated out. GPyTorch's kernels give the same numbers (a test holds that),
at several times the cost for the small calls that proposals make. For the same reason, the gradients
are analytic.

A row may also be a partial derivative of the process. `derivatives.py` gives the formulas.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import betaincinv
from torch import Tensor

from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import Domain, tensor
from mfbo_ray.surrogates.core.posterior import GPPrior

#: The prior variance of a fidelity's offset, in model units.
OFFSET = 1.0

_NU = 2.5
_FREQUENCIES = 384  # For each term of a sample path.
_BLOCK = 2**15  # Kernel entries computed at once: what stays in the processor's cache.


@dataclass(frozen=True)
class ScaledInputs:
    """The embedding of n points for a `MaternPrior`.

    It holds the features divided by each term's lengthscales (Q, n, D), their squared norms, the points'
    loadings, and in `levels` the index of each point's scale (see `Domain.scale_of`). If any row is a
    derivative, `axes` holds the feature that each is taken along, or −1 for a value.
    """

    scaled: Array
    norms: Array
    loadings: Array
    levels: NDArray[np.int64]
    axes: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: slice) -> "ScaledInputs":
        axes = None if self.axes is None else self.axes[rows]
        return ScaledInputs(
            self.scaled[:, rows], self.norms[:, rows], self.loadings[:, rows], self.levels[rows], axes
        )

    def __add__(self, other: "ScaledInputs") -> "ScaledInputs":
        return ScaledInputs(
            np.concatenate([self.scaled, other.scaled], 1),
            np.concatenate([self.norms, other.norms], 1),
            np.concatenate([self.loadings, other.loadings], 1),
            np.concatenate([self.levels, other.levels]),
            None if self.axes is None and other.axes is None else np.concatenate([self.along, other.along]),
        )

    @cached_property
    def partner(self) -> Array:
        """The matrix (Q, D + 2, n) whose product with a row (x, |x|², 1) is its squared distances."""
        return np.concatenate([-2 * self.scaled.mT, np.ones_like(self.norms.mT), self.norms.mT], 1)

    @property
    def along(self) -> NDArray[np.int64]:
        """`axes`, even if every row is a value."""
        return np.full(len(self), -1) if self.axes is None else self.axes


class MaternPrior(GPPrior):
    """A coregionalized GP prior with a Matérn 5/2 kernel for each of Q terms.

    `lengthscales` is (Q, D). `loadings_of` gives the rows of the A_q for m levels, as (Q, m, rank).
    `derivative_noise` is to derivatives what `noise` is to values, and the same unless it is given.
    The levels' correlations with the target follow from the A_q, unless they are stated.
    """

    def __init__(
        self,
        domain: Domain,
        lengthscales: Tensor,
        loadings_of: Callable[[Tensor], Tensor],
        noise: Tensor,
        derivative_noise: Tensor | None = None,
        stated_correlations: Tensor | None = None,
    ) -> None:
        self.domain = domain
        self.lengthscales = lengthscales
        self.loadings = loadings_of(torch.arange(domain.levels))
        self.noise = noise
        self.derivative_noise = noise if derivative_noise is None else derivative_noise
        self._loadings_of = loadings_of
        self._stated = stated_correlations
        self._scales = math.sqrt(2 * _NU) / lengthscales[:, None, :].numpy()

    def embed(self, points: Tensor) -> ScaledInputs:
        points = points.detach()
        levels = points.numpy()[:, -1].astype(np.int64)
        scaled = (self.domain.features(points).numpy() - 0.5) * self._scales
        if self.domain.ranged:
            loadings, levels = self._loadings_of(torch.from_numpy(levels)).numpy(), 0 * levels
        else:
            loadings = self.loadings.numpy()[:, levels]
        return ScaledInputs(scaled, (scaled * scaled).sum(2, keepdims=True), loadings, levels)

    def embed_derivatives(self, points: Tensor, axes: Tensor) -> ScaledInputs:
        """Return the embedding of the derivative at each of `points` along its feature in `axes`."""
        return replace(self.embed(points), axes=axes.numpy())

    def directions(self, at: ScaledInputs) -> Array:
        """Return each row's direction (Q, n, D) of differentiation in the scaled inputs. A value's is 0."""
        return self._scales * (at.along[:, None] == np.arange(self._scales.shape[2]))

    def moments(self, at: ScaledInputs) -> tuple[float, Tensor]:
        return 0.0, torch.from_numpy(np.einsum("qmr,qmr->m", at.loadings, at.loadings) + OFFSET)

    def covariance(self, a: ScaledInputs, b: ScaledInputs) -> Tensor:
        # With derivatives, each block also pays for the directions of b, so small ones would not be quicker.
        step = max(_BLOCK // max(len(b), 1), 1 if b.axes is None else 64)
        if len(a) <= step:
            return torch.from_numpy(self.kernel(a, b)[0])
        blocks = [self.kernel(a[start : start + step], b)[0] for start in range(0, len(a), step)]
        return torch.from_numpy(np.concatenate(blocks))

    def kernel(self, a: ScaledInputs, b: ScaledInputs) -> tuple[Array, Array]:
        """Return k(a, b), and the slopes that `pull_back` takes.

        The slopes are each term's −6 ∂k/∂(r²), with r the scaled distance. If b has derivatives, each
        term's weights on their directions follow.
        """
        squares = np.concatenate([a.scaled, a.norms, np.ones_like(a.norms)], 2) @ b.partner
        r = np.sqrt(torch.from_numpy(squares).clamp_min_(0).numpy())
        decay = torch.from_numpy(-r).exp_().numpy()  # Torch's exponentials are the faster.
        if a.loadings.shape[2] == 1:
            decay *= a.loadings
            decay *= b.loadings.mT
        else:
            decay *= a.loadings @ b.loadings.mT
        r += 1
        r *= decay
        squares *= decay
        squares *= 1 / 3
        squares += r
        values = reduce(operator.iadd, squares)
        values += OFFSET * (a.levels[:, None] == b.levels)
        if a.axes is None and b.axes is None:
            return values, r
        return self._differentiated(a, b, values, r, decay)

    def _differentiated(
        self, a: ScaledInputs, b: ScaledInputs, values: Array, first: Array, decay: Array
    ) -> tuple[Array, Array]:
        """`kernel` with derivatives among the rows, from its `values` without, (1 + r) e⁻ʳ B and e⁻ʳ B."""
        right, is_value = self.directions(b), b.along < 0
        gaps = a.scaled @ right.mT - (b.scaled * right).sum(2)[:, None]
        values = np.where(is_value, values, (first * gaps).sum(0) / 3)
        slopes = np.where(is_value, first, decay * gaps)
        if a.axes is not None:  # These rows are the gradient that `pull_back` takes, along their directions.
            left = self.directions(a)
            gaps = left @ b.scaled.mT - (a.scaled * left).sum(2, keepdims=True)
            twice = (slopes * gaps + first * (left @ right.mT)).sum(0) / 3
            values = np.where(a.axes[:, None] < 0, values, twice)
        return values, np.stack([slopes, first])

    def pull_back(self, a: ScaledInputs, b: ScaledInputs, slopes: Array, weights: Array) -> Array:
        """Return the gradient of Σ weights · k(a, b) in the scaled inputs of a, whose rows are values."""
        weighted = slopes * weights
        if b.axes is None:
            return (weighted @ b.scaled - weighted.sum(2, keepdims=True) * a.scaled) / 3
        radial = self.pull_back(a, replace(b, axes=None), slopes[0], weights)
        return radial + weighted[1] @ self.directions(b) / 3

    def to_points(self, at: ScaledInputs, gradient: Array) -> Tensor:
        """Convert a gradient in the scaled inputs to one in the points. It is 0 in categories and levels."""
        ordered = self.domain.ordered
        full = np.zeros((gradient.shape[1], len(self.domain.categories) + 1))
        features = (gradient * self._scales).sum(0)
        if any(self.domain.ignored):
            features *= self.domain.seen.numpy()[at.levels]
        full[:, ordered] = features[:, : len(ordered)]
        return torch.from_numpy(full)

    def correlations(self) -> Tensor:
        """Return the correlation of each level with the target at one design, leaving out the offsets."""
        return self._correlations if self._stated is None else self._stated

    @cached_property
    def _correlations(self) -> Tensor:
        covariances = (self.loadings * self.loadings[:, -1:]).sum((0, 2))
        return covariances / (self.loadings.square().sum((0, 2)) * covariances[-1]).sqrt()

    def target_lengthscales(self) -> Tensor:
        """Return the target's lengthscale on each axis, from its terms' weighted by their variances."""
        return self._target_lengthscales

    @cached_property
    def _target_lengthscales(self) -> Tensor:
        weights = self.loadings[:, -1].square().sum(1)
        roughness = (weights / weights.sum()) @ self.lengthscales.pow(-2)
        axes = roughness.new_zeros(len(self.domain.categories))
        return axes.scatter_reduce(0, self.domain.axes, roughness, "amax").rsqrt()


class _Covariance(torch.autograd.Function):
    """`matern_covariance`, with its analytic gradient."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, loadings: Tensor) -> Tensor:
        scaled, own = math.sqrt(2 * _NU) * inputs.numpy(force=True), loadings.numpy(force=True)
        total, terms = np.zeros((scaled.shape[1],) * 2), []
        for x, a in zip(scaled, own, strict=True):
            values = cdist(x, x, "sqeuclidean")
            slopes = np.sqrt(values)
            decay = np.exp(-slopes)
            slopes += 1
            slopes *= decay
            values *= decay
            values *= 1 / 3
            values += slopes
            coupling = np.dot(a, a.T, out=decay)
            slopes *= coupling
            coupling *= values
            total += coupling
            terms.append((x, a, values, slopes))
        ctx.terms = terms
        return torch.from_numpy(total)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor]:
        weights, by_inputs, by_loadings = grads[0].numpy(), [], []
        weights = weights + weights.T
        for x, a, values, slopes in ctx.terms:
            by_loadings.append((values * weights) @ a)
            weighted = slopes * weights
            by_inputs.append((weighted @ x - weighted.sum(1, keepdims=True) * x) * (math.sqrt(2 * _NU) / 3))
        return tensor(np.array(by_inputs)), tensor(np.array(by_loadings))


def matern_covariance(inputs: Tensor, loadings: Tensor) -> Tensor:
    """Return Σ_q B_q k_q among n points, differentiable in both arguments, for tuning.

    `inputs` (Q, n, D) are their features over each term's lengthscales, and `loadings` is (Q, n, rank).
    """
    return _Covariance.apply(inputs, loadings)


class FourierPriorPaths:
    """Functions drawn from random Fourier features (Rahimi and Recht 2007) that all of them share.

    A Matérn's frequency has a uniform direction, and a squared length of D times an F(D, 2ν) variable.
    Between close data the posterior's variance comes from rare high frequencies, which plain sampling
    would miss. So lengths are taken at the upper quantiles v⁵, with v evenly spaced, and each feature
    is weighted by 5 v⁴.
    """

    def __init__(self, prior: MaternPrior, count: int, rng: np.random.Generator) -> None:
        self._prior = prior
        terms, _, rank = prior.loadings.shape
        lengths, amplitudes = _spectrum(prior.lengthscales.shape[1])
        directions = rng.standard_normal((terms, prior.lengthscales.shape[1], _FREQUENCIES))
        self._frequencies = tensor(lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True))
        self._weights = tensor(
            amplitudes[:, None, None] * rng.standard_normal((2, terms, _FREQUENCIES, rank, count))
        )
        self._offsets = math.sqrt(OFFSET) * rng.standard_normal((prior.domain.scales, count))

    def values(self, at: ScaledInputs, draws: slice) -> Array:
        """Return the values (len(at), draws) of the chosen draws at the embedded points."""
        step = 2 * _BLOCK // _FREQUENCIES
        if len(at) > step:
            return np.concatenate(
                [self.values(at[start : start + step], draws) for start in range(0, len(at), step)]
            )
        angles, weights = torch.from_numpy(at.scaled) @ self._frequencies, self._weights[..., draws]
        cosines, sines, offsets = angles.cos(), angles.sin(), self._offsets[at.levels, draws]
        if at.axes is not None:
            rates = torch.from_numpy(self._prior.directions(at)) @ self._frequencies
            is_value = tensor(at.axes[:, None] < 0)
            cosines, sines = is_value * cosines - rates * sines, is_value * sines + rates * cosines
            offsets = offsets * is_value.numpy()
        latent = cosines @ weights[0].flatten(2) + sines @ weights[1].flatten(2)
        mixed = latent.numpy().reshape(*at.loadings.shape, weights.shape[-1]) * at.loadings[..., None]
        return mixed.sum((0, 2)) + offsets

    def pull_back(self, at: ScaledInputs, draws: slice, weights: Array) -> Array:
        """Return the gradient of Σ weights · values in the scaled inputs."""
        angles = torch.from_numpy(at.scaled) @ self._frequencies
        mixes = torch.from_numpy(at.loadings[..., None] * weights[:, None, :]).flatten(2)
        cosines, sines = mixes @ self._weights[..., draws].flatten(3).mT
        return ((sines * angles.cos() - cosines * angles.sin()) @ self._frequencies.mT).numpy()


@cache
def _spectrum(dimension: int) -> tuple[Array, Array]:
    """The length of each frequency, in scaled inputs, and its amplitude."""
    v = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    beta = betaincinv(_NU, dimension / 2, v**5)
    return np.sqrt(1 / beta - 1), np.sqrt(v**4 / (v**4).sum())
