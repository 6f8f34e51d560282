"""Beliefs on a line, with a grid small enough for brute force."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from mfbo_ray.acquisition.belief import Belief, CampaignProgress
from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor

GRID = torch.linspace(0.02, 0.98, 9, dtype=torch.float64)[:, None]
LOW, HIGH = tensor([[0.0], [0.3], [0.62], [1.0]]), tensor([[0.1], [0.45], [0.8]])
POINTS = torch.cat([at_level(LOW, 0), at_level(HIGH, 1)])


def model(function, noisy=False, bend=0.0):
    """Untuned, so that it keeps a broad posterior."""
    values = torch.cat([2 * function(LOW) + 0.3 * LOW, function(HIGH)])[:, 0]
    posterior = AR1().fit(Observations(POINTS, values, 0 * values), Domain((0,), 2, noisy), tune=False)
    return replace(posterior, warp=replace(posterior.warp, bend=posterior.warp.bend + bend))


def believing(noisy=False, **more):
    situation = CampaignProgress(GRID, POINTS, POINTS[:0])
    objective = model(lambda x: torch.sin(9 * x), noisy)
    return Belief(objective, 1, progress=situation, **more).with_incumbent(at_level(HIGH, 1))


def draws(posterior, points, count=200_000, seed=0):
    """Joint draws (count, points) by NumPy, from the dense covariance."""
    mean, covariance = posterior.mean(points).numpy(), posterior.covariance(points, points).numpy()
    return np.random.default_rng(seed).multivariate_normal(mean, covariance, count, check_valid="ignore")


def given(posterior, point, z):
    """The posterior itself, conditioned on a result z deviations above the mean."""
    mean, variance = posterior.moments(point)
    return posterior.extend(point, mean + z * (variance + posterior.noise(point)).sqrt())


def rng():
    return np.random.default_rng(0)


X = tensor([[0.22], [0.55], [0.68]])
TARGET = at_level(X, 1)
QUANTILES = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
BELIEF, NOISY = believing(), believing(noisy=True)
levels = pytest.mark.parametrize("level", [0, 1], ids=["cheap", "target"])


def read(acquisition, belief=BELIEF, *level):
    values = acquisition.score(belief, rng())(belief.views(X), *level)
    return (values.exp() if acquisition.logarithmic else values).numpy()


def improvement(posterior, points, best):
    mean, variance = (moment.numpy() for moment in posterior.moments(points))
    z = (best - mean) / variance**0.5
    return variance**0.5 * (z * stats.norm.cdf(z) + stats.norm.pdf(z))


def near(got, expected, share):
    """To a share of the largest."""
    np.testing.assert_allclose(got, expected, atol=share * np.abs(expected).max())
