"""A search whose model sees a few learned, nonlinear features of the design (the review's section 7.2.1)."""

from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from mfbo_ray.problem.errors import whole
from mfbo_ray.problem.variables import Array
from mfbo_ray.strategy.search.subspace import (
    LearnedEmbedding,
    feature_likelihood,
    richest_level,
    with_categories,
)
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor
from mfbo_ray.surrogates.input_transforms import InputTransform

_FEWEST, _ROWS, _FOLDS = 30, 400, 5
_STEPS, _STARTS = 150, 3
_CLEARLY = 0.7  # The features must leave at most this share of the squared error.


@dataclass(frozen=True, kw_only=True)
class NonlinearEmbedding(LearnedEmbedding):
    """A search whose model sees only a few features of the design, which a small neural network makes.

    The network is that of a manifold GP (Calandra et al. 2016): it maximizes the posterior density of a GP on
    its features, at the level with the most results. It is learned anew as the data grow. Moriconi et al.
    2020 maximize the acquisition among the features and learn a map back. Here the acquisition is maximized
    among the designs, through the network, so that no such map is needed.

    A network can fit few results in many wrong ways. So a fifth of them are held out, and the model sees the
    variables themselves until the features predict those clearly better.

    Args:
        dimension: The number of features. The default is 2.
        width: The number of tanh units in the network's hidden layer. The default is 16.
    """

    dimension: int = 2
    width: int = 16

    def __post_init__(self) -> None:
        for key in ("dimension", "width"):
            object.__setattr__(self, key, whole(key, getattr(self, key), least=1))

    def learn(self, data: Observations, domain: Domain, old: InputTransform | None) -> InputTransform:
        (x, y), ordered = richest_level(data, _ROWS), np.array(domain.categories) == 0
        x, seen = x[:, ordered], torch.arange(len(x)) % _FOLDS > 0
        if len(x) < _FEWEST:
            return InputTransform(results=len(data))
        network = trained(x[seen], y[seen], self.dimension, self.width)
        units = tensor(np.random.default_rng(0).random((256, int(ordered.sum()))))
        features = network(units)
        # Uniform designs then fill the unit interval, to three deviations each way.
        centre, scale = features.mean(0), 6 * features.std(0).clamp_min(1e-6)
        if _held_out_error((network(x) - centre) / scale + 0.5, y, seen) > _CLEARLY * _held_out_error(
            x, y, seen
        ):
            return InputTransform(results=len(data))
        slopes = network.slopes(units).square().mean(0).sqrt() / scale
        parts = network, torch.from_numpy(ordered), centre, scale
        return _Features(with_categories(slopes, ordered), results=len(data), parts=parts)


def _held_out_error(inputs: Tensor, y: Tensor, seen: Tensor) -> float:
    """The squared error on the rows not `seen`, of a GP on those that are."""
    points, domain = at_level(inputs, 0), Domain((0,) * inputs.shape[1], 1, noisy=True)
    posterior = GP().fit(Observations(points, y, 0 * y)[seen], domain)
    return float((posterior.warp.invert(posterior.mean(points[~seen]), 0) - y[~seen]).square().sum())


@dataclass(frozen=True, eq=False)
class Network:
    """The features x W + tanh(x A + b) V of designs x that are centred on the box."""

    linear: Tensor
    inner: Tensor
    bias: Tensor
    outer: Tensor

    @classmethod
    def of(cls, weights: Tensor, inputs: int, features: int, width: int) -> "Network":
        linear, inner, bias, outer = weights.split(
            [inputs * features, inputs * width, width, width * features]
        )
        return cls(linear.view(inputs, -1), inner.view(inputs, -1), bias, outer.view(width, -1))

    def __call__(self, x: Tensor) -> Tensor:
        return (x - 0.5) @ self.linear + self._hidden(x) @ self.outer

    def slopes(self, x: Tensor) -> Tensor:
        """The Jacobian (n, inputs, features) at each design."""
        return self.linear + (self.inner * (1 - self._hidden(x).square())[:, None]) @ self.outer

    def _hidden(self, x: Tensor) -> Tensor:
        return ((x - 0.5) @ self.inner + self.bias).tanh()


@dataclass(frozen=True, eq=False)
class _Features(InputTransform):
    """A network as an input transform. Its `matrix` holds the typical slopes, for the lengthscales."""

    #: The network, which axes it reads, and the centre and scale of its features.
    parts: tuple[Network, Tensor, Tensor, Tensor] = field(kw_only=True)

    def map(self, points: Tensor) -> Tensor:
        (network, ordered, centre, scale), units = self.parts, points[:, :-1]
        features = (network(units[:, ordered]) - centre) / scale + 0.5
        return torch.cat([features, units[:, ~ordered], points[:, -1:]], 1)


def trained(x: Tensor, y: Tensor, features: int, width: int) -> Network:
    """The network z of greatest posterior density for the kernel s exp(−|z(x) − z(x′)|² / 2), plus noise.

    Each weight has a standard normal prior.
    """
    shape, rng = (x.shape[1], features, width), np.random.default_rng(len(x))
    count = x.shape[1] * (features + width) + width * (1 + features)

    def loss(flat: Array) -> tuple[float, Array]:
        free = tensor(flat).requires_grad_()
        fit = feature_likelihood(Network.of(free[2:], *shape)(x), y, free[:2])
        total = 0.5 * free[2:].square().sum() - fit
        return total.item(), torch.autograd.grad(total, free)[0].numpy()

    def descend(start: Array, steps: int) -> scipy.optimize.OptimizeResult:
        bounds = [(-3, 4), (-5, 1), *[(None, None)] * count]
        return scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": steps}
        )

    with torch.enable_grad():
        starts = (np.concatenate([[0, -1], 0.4 * rng.standard_normal(count)]) for _ in range(_STARTS))
        best = min((descend(start, _STEPS // 4) for start in starts), key=lambda end: end.fun)
        return Network.of(tensor(descend(best.x, _STEPS).x[2:]), *shape)
