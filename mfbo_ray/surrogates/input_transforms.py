"""Surrogates for many variables: another surrogate on a linear subspace, or with an additive kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, Paths, Posterior, PosteriorView, Surrogate, tensor
from mfbo_ray.surrogates.core.map_fit import normal
from mfbo_ray.surrogates.output_warping import Warp

Groups = Sequence[Sequence[int]]
_RELEARN = 1.4  # A transform is learned anew when the data have grown by this factor.


@dataclass(frozen=True, eq=False)
class InputTransform:
    """A linear map from designs to a model's inputs, or a grouping of axes for an additive kernel.

    `matrix` (d, k) takes designs, centred on the box, to the model's inputs. `groups` lists the axes of
    each additive term.
    """

    matrix: Tensor | None = None
    groups: Groups = ()
    #: How many results it was learned from.
    results: float = math.inf

    def map(self, points: Tensor) -> Tensor:
        if self.matrix is None:
            return points
        return torch.cat([(points[:, :-1] - 0.5) @ self.matrix + 0.5, points[:, -1:]], 1)


@dataclass(frozen=True, eq=False)
class TransformedPosterior(Posterior):
    """A posterior over designs that passes them through the input transform `structure` to `inner`."""

    inner: Posterior
    structure: InputTransform
    warp: Warp

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.moments(self.structure.map(points))

    def mean(self, points: Tensor) -> Tensor:
        return self.inner.mean(self.structure.map(points))

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        left = self.structure.map(a)
        return self.inner.covariance(left, left if b is a else self.structure.map(b))

    def noise(self, points: Tensor) -> Tensor:
        return self.inner.noise(self.structure.map(points))

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        inner = self.inner.paths(count, rng)
        return lambda points, draws=slice(None): inner(self.structure.map(points), draws)

    def extend(self, points: Tensor, values: Tensor | None, noise: Tensor | None = None) -> Posterior:
        return replace(self, inner=self.inner.extend(self.structure.map(points), values, noise))

    def lengthscales(self) -> Tensor:
        inner, matrix = self.inner.lengthscales(), self.structure.matrix
        return inner if matrix is None else 1 / (matrix / inner).norm(dim=1).clamp_min(1e-3)

    def correlations(self) -> Tensor:
        return self.inner.correlations()

    def across_levels(self) -> Posterior:
        return replace(self, inner=self.inner.across_levels())

    def track(self, points: Tensor) -> PosteriorView:
        return _TransformedView(self, points.clone())


class _TransformedView(PosteriorView):
    """A view that wraps the inner posterior's own view, so that the inner view keeps its cache."""

    def __init__(self, posterior: TransformedPosterior, points: Tensor) -> None:
        super().__init__(posterior, points)
        self._transform = posterior.structure
        self._inner = posterior.inner.track(self._transform.map(points))

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._inner.moments()

    def follow(self, posterior: Posterior) -> None:
        assert isinstance(posterior, TransformedPosterior) and posterior.structure is self._transform
        super().follow(posterior)
        self._inner.follow(posterior.inner)

    def replace(self, slots: Tensor, points: Tensor) -> None:
        super().replace(slots, points)
        self._inner.replace(slots, self._transform.map(points))


@dataclass(frozen=True)
class TransformedSurrogate(Surrogate):
    """The surrogate `inner`, fitted under an input transform that is learned from the data.

    `learn` returns the transform, given the data, the domain and the previous transform. If it has a
    matrix, the categorical axes must be its last columns, unchanged. Variation that the matrix leaves out
    is modelled as noise, unless `exact` says that there is none.
    """

    inner: Any
    learn: Callable[[Observations, Domain, InputTransform | None], InputTransform]
    exact: bool = False

    @property
    def moderates(self) -> bool:
        return bool(self.inner.moderates)

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        old, warm = (
            (previous.structure, previous.inner)
            if isinstance(previous, TransformedPosterior)
            else (None, None)
        )
        transform = (
            old if old and (not tune or len(data) < _RELEARN * old.results) else self.learn(data, domain, old)
        )
        inner = self.inner
        if transform.groups:
            inner = replace(inner, kernel=AdditiveKernel(transform.groups, domain))
        if transform.matrix is not None:
            counts = [count for count in domain.categories if count]
            categories = (0,) * (transform.matrix.shape[1] - len(counts)) + tuple(counts)
            domain = replace(domain, categories=categories, ignored=(), noisy=domain.noisy or not self.exact)
        if old and transform is not old and not (old.matrix is transform.matrix is None):
            warm = None
        mapped = Observations(transform.map(data.points), data.values, data.errors)
        fitted = inner.fit(mapped, domain, warm, tune=tune)
        return TransformedPosterior(fitted, transform, fitted.warp)


class AdditiveKernel(Kernel):
    """A sum of one Matérn 5/2 for each group of axes, with variances that follow the groups' sizes."""

    has_lengthscale = True

    def __init__(self, groups: Groups, domain: Domain) -> None:
        logarithmic = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=len(domain.axes), lengthscale_constraint=logarithmic)
        self._members = tensor([[axis in group for axis in domain.axes.tolist()] for group in groups])
        sizes = tensor([len(group) for group in groups])
        self._shares = sizes / sizes.sum()
        typical = (0.25 * (sizes @ self._members).sqrt()).log()
        self.raw_lengthscale.data = typical[None].clone()
        self.register_prior("log_lengthscale_prior", normal(typical, 1 + 0 * typical), _log_lengthscales)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag:
            return x1.new_ones(len(x1))
        a, b = (math.sqrt(5) * (x - 0.5) / self.lengthscale * self._members[:, None, :] for x in (x1, x2))
        squares = torch.baddbmm(
            a.square().sum(2, keepdim=True) + b.square().sum(2)[:, None], a, b.mT, alpha=-2
        )
        return torch.tensordot(self._shares, _Matern.apply(squares), 1)


class _Matern(torch.autograd.Function):
    """The Matérn 5/2 kernel as a function of the squared distance, in which it is smooth at zero."""

    @staticmethod
    def forward(ctx: Any, squares: Tensor) -> Tensor:
        r = squares.clamp_min(0).sqrt_()
        decay = r.neg().exp_()
        ctx.slope = r.add_(1).mul_(decay)
        return torch.addcmul(ctx.slope, squares, decay, value=1 / 3)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return (grads[0] * ctx.slope).div_(-6)


def _log_lengthscales(kernel: Kernel) -> Tensor:
    return kernel.raw_lengthscale.view(-1)
