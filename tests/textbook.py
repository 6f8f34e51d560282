"""A dense textbook computation of the autoregressive model, and data and models to hold against it."""

import numpy as np
import torch
from scipy.spatial.distance import cdist

from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import Domain, Observations, levels_of, tensor
from mfbo_ray.surrogates.core.coregionalized import CoregionalizedModel
from mfbo_ray.surrogates.core.map_fit import read_parameters, write_parameters
from mfbo_ray.surrogates.core.matern_prior import OFFSET
from mfbo_ray.surrogates.output_warping import Extent

DOMAIN = Domain((0, 3, 0), levels=3)


def points(count, rng, domain=DOMAIN):
    x = rng.random((count, len(domain.categories)))
    return tensor(np.column_stack([x, rng.integers(domain.levels, size=count)]))


def observations(count, rng, domain=DOMAIN):
    at = points(count, rng, domain)
    values = torch.sin(5 * at[:, 0]) * (1 + at[:, -1]) + at[:, -2] ** 2 + 10 * at[:, -1]
    return Observations(at, values, tensor(0.05 * rng.random(count)))


def model_with_random_parameters(data, rng, surrogate=None, domain=DOMAIN):
    extent = Extent.of(data.values, levels_of(data.points), domain.levels)
    bends = tensor([-2, 1, 3][: domain.levels])
    model = CoregionalizedModel(surrogate or AR1(), domain, data, extent, bends)
    start = read_parameters(model)
    write_parameters(model, start + tensor(0.4 * rng.standard_normal(len(start))))
    model.log_noise.data += 6
    return model


class Textbook:
    """Kennedy and O'Hagan's recursion f_t = ρ_t f_{t−1} + δ_t, with explicit inverses."""

    def __init__(self, model, data):
        self.lengthscales = model.kernel.lengthscale.detach()[:, 0].numpy()
        deviations = np.exp(model.coupling.log_variance.detach().numpy() / 2)
        correlations = np.tanh(model.coupling.agreement.detach().numpy())
        shown = deviations / np.hypot(1, (deviations / 2 - 1).clip(0))
        self.rho = [None, *(correlations * deviations[1:] / shown[:-1])]
        self.gaps = deviations**2 * np.concatenate([[1], 1 - correlations**2])
        self.points = data.points.numpy()
        self.y, self.slope = (
            t.numpy() for t in model.freeze().warp.apply(data.values, levels_of(data.points))
        )
        noise = (
            model.log_noise.detach().exp().numpy()[levels_of(data.points)]
            + (self.slope * data.errors.numpy()) ** 2
        )
        self.gram = self.prior(self.points, self.points) + np.diag(noise)

    def delta(self, level, a, b):
        def features(x):
            return np.column_stack([x[:, 0], x[:, 2], np.eye(3)[(3 * x[:, 1]).astype(int)] / np.sqrt(2)])

        r = np.sqrt(5) * cdist(features(a) / self.lengthscales[level], features(b) / self.lengthscales[level])
        return self.gaps[level] * (1 + r + r**2 / 3) * np.exp(-r)

    def between(self, s, t, a, b):
        if s != t:
            return self.rho[max(s, t)] * self.between(max(s, t) - 1, min(s, t), a, b)
        return self.delta(s, a, b) + (self.rho[s] ** 2 * self.between(s - 1, s - 1, a, b) if s else 0)

    def prior(self, a, b):
        masks = {(s, t): np.outer(a[:, -1] == s, b[:, -1] == t) for s in range(3) for t in range(3)}
        return sum(mask * (self.between(s, t, a, b) + OFFSET * (s == t)) for (s, t), mask in masks.items())

    def posterior(self, at):
        gain = self.prior(at, self.points) @ np.linalg.inv(self.gram)
        return gain @ self.y, self.prior(at, at) - gain @ self.prior(self.points, at)
