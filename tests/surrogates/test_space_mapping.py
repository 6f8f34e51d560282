"""Space mapping, on a resonance that the cheap level has in the wrong place."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from mfbo_ray.surrogates import AR1, SpaceMapping
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor

STRETCH, SHIFT = tensor([1.08, 0.95]), tensor([0.09, -0.06])


def coarse(z):
    return 1 / (1 + 30 * (z[:, 0] - 0.3 - 0.4 * z[:, 1]) ** 2) + 0.5 * torch.sin(5 * z[:, 1])


def moved(x):
    return 0.5 + STRETCH * (x - 0.5) + SHIFT


def fine(x, mapped):
    return 1.3 * coarse(moved(x) if mapped else x) + 0.1 * x[:, 0] + 2


def errors(seed, mapped):
    """The RMS errors of space mapping and of AR1 at the target, and the first's posterior."""
    low, high, x = (tensor(qmc.Sobol(2, rng=seed + 10 * n).random(2**n)) for n in (6, 4, 8))
    values = torch.cat([coarse(low), fine(high[:12], mapped)])
    data = Observations(torch.cat([at_level(low, 0), at_level(high[:12], 1)]), values, 0 * values)
    posteriors = [model.fit(data, Domain((0, 0), 2)) for model in (SpaceMapping(), AR1())]
    gaps = [p.warp.invert(p.mean(at_level(x, 1)), 1) - fine(x, mapped) for p in posteriors]
    return *(float(gap.square().mean().sqrt()) for gap in gaps), posteriors[0]


def test_it_finds_the_map_and_has_a_quarter_of_the_error():
    runs = [errors(seed, mapped=True) for seed in range(3)]
    assert np.median([own / other for own, other, _ in runs]) < 0.25
    x = tensor([[0.4, 0.5], [0.6, 0.3]])
    back = runs[0][2].structure.map(at_level(moved(x), 0))[:, :-1]
    assert back.numpy() == pytest.approx(x.numpy(), abs=0.02)  # A fifth of the shift.


def test_it_loses_little_where_nothing_is_shifted():
    own, other, _ = errors(0, mapped=False)
    assert own < 2 * other
