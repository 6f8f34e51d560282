import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mfbo_ray.surrogates import AR1, GP
from mfbo_ray.surrogates.base import Domain, FitError, Observations, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.cholesky import cholesky
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.output_warping import Extent, Standardizer

RNG = np.random.default_rng(0)
X, TEST = tensor(RNG.random((140, 2))), tensor(RNG.random((200, 2)))


def truth(x):
    return torch.sin(7 * x[:, 0]) * torch.cos(5 * x[:, 1])


def gather(*levels):
    points = torch.cat([at_level(x, level) for level, (x, _) in enumerate(levels)])
    values = torch.cat([y for _, y in levels])
    return Observations(points, values, 0 * values)


def predicted(posterior, x, level):
    return posterior.warp.moments(*posterior.moments(at_level(x, level)), level)


def error(posterior, level):
    return float((predicted(posterior, TEST, level)[0] - truth(TEST)).square().mean().sqrt())


@pytest.mark.parametrize("rows", [slice(0, 8), slice(60, 68)], ids=["nested", "apart"])
@pytest.mark.parametrize("factor", [2, -300])
def test_cheap_data_sharpens_the_target(rows, factor):
    cheap, target = (X[:60], factor * (truth(X[:60]) + 0.1 * X[:60, 0]) + 50), (X[rows], truth(X[rows]))
    both = AR1().fit(gather(cheap, target), Domain((0, 0), 2))
    assert error(both, 1) < 0.06 < 0.3 < error(GP().fit(gather(target), Domain((0, 0), 1)), 0)
    torch.testing.assert_close(predicted(both, target[0], 1)[0], target[1], atol=5e-3, rtol=0)


def test_three_levels_pass_what_they_know_up_the_chain():
    low, medium, high = X[:70], X[70:90], X[90:95]
    data = gather(
        (low, truth(low) + low[:, 1]), (medium, 2 * truth(medium) + 0.1 * medium[:, 0]), (high, truth(high))
    )
    assert error(AR1().fit(data, Domain((0, 0), 3)), 2) < 0.1


def test_each_level_learns_its_own_noise():
    noise = 0.2 * tensor(np.random.default_rng(1).standard_normal(110))
    posterior = AR1().fit(
        gather((X[:110], truth(X[:110]) + noise), (X[110:], truth(X[110:]))), Domain((0, 0), 2)
    )
    slopes = posterior.warp.apply(tensor([0, 0]), torch.arange(2))[1]
    cheap, target = posterior.prior.noise.sqrt() / slopes
    assert 0.15 < cheap < 0.26 and target < 0.02


def test_before_any_target_data_the_target_is_uncertain_but_finite():
    mean, variance = (
        AR1().fit(gather((X[:20], truth(X[:20]))), Domain((0, 0), 2)).moments(at_level(X[:20], 1))
    )
    assert np.corrcoef(mean, truth(X[:20]))[0, 1] > 0.99
    assert variance.isfinite().all() and (variance > 0.5).all()


def test_the_warp_bends_for_a_heavy_tail_and_not_otherwise():
    domain, tail = Domain((0, 0), 1), gather((X[:60], torch.exp(4 * truth(X[:60]))))
    warped, plain = GP().fit(tail, domain), GP(warp=False).fit(tail, domain)
    low = TEST[truth(TEST) < 0]
    errors = [(predicted(p, low, 0)[0] - torch.exp(4 * truth(low))).abs().median() for p in (warped, plain)]
    assert errors[0] < errors[1] / 10
    assert GP().fit(gather((X[:60], truth(X[:60]))), domain).warp.bend.abs() < 0.3


@settings(max_examples=40, deadline=None)
@given(st.floats(-9, 9), st.floats(-100, 100))
def test_a_warp_is_monotone_and_inverts(bend, exponent):
    values, levels = 10**exponent * tensor([-1, 0.5, 2, 7]), torch.zeros(4, dtype=torch.long)
    warp = Standardizer(Extent.of(values, levels, 1), values, levels)(tensor([bend]))[0]
    wide = (10**exponent * torch.linspace(-5, 12, 30, dtype=torch.float64)).requires_grad_()
    warped, slope = warp.apply(wide, 0)
    assert (warped.diff() > 0).all()
    torch.testing.assert_close(torch.autograd.grad(warped.sum(), wide)[0], slope, atol=0, rtol=1e-6)
    torch.testing.assert_close(warp.invert(warped, 0), wide, atol=0, rtol=1e-6)
    assert warp.apply(values, 0)[0].std(correction=0) == pytest.approx(1)


def test_moments_in_own_units_agree_with_monte_carlo():
    values, levels = tensor([1, 2, 30]), torch.zeros(3, dtype=torch.long)
    warp = Standardizer(Extent.of(values, levels, 1), values, levels)(tensor([3]))[0]
    samples = warp.invert(0.2 + 0.5 * tensor(np.random.default_rng(2).standard_normal(400_000)), 0)
    np.testing.assert_allclose(
        np.ravel(warp.moments(tensor([0.2]), tensor([0.25]), 0)), [samples.mean(), samples.std()], rtol=0.01
    )


def test_a_singular_covariance_is_factored_and_an_impossible_one_refused():
    ones = torch.ones(3, 3, dtype=torch.float64)
    torch.testing.assert_close(cholesky(ones) @ cholesky(ones).T, ones)
    with pytest.raises(FitError):
        cholesky(-ones)


@pytest.mark.parametrize("targets", [20, 2000])
def test_a_bounded_model_keeps_the_best_of_the_target_and_still_covers_the_space(targets):
    rng = np.random.default_rng(3)
    cheap = tensor(np.concatenate([rng.random((300, 2)), 0.3 + 0.01 * rng.standard_normal((5000, 2))]))
    target = tensor(0.3 + 0.01 * rng.standard_normal((targets, 2)))
    data = gather((cheap, truth(cheap)), (target, truth(target)))
    rows = choose_subset(data, 200)
    kept = data[rows]
    assert len(rows.unique()) == 200
    assert (levels_of(kept.points) == 1).sum() == min(targets, 100)
    assert set(truth(target).sort().values[:20].tolist()) <= set(kept.values.tolist())
    assert torch.cdist(TEST, kept.points[:, :2]).amin(1).max() < 0.2


@pytest.mark.usefixtures("no_fallbacks")
def test_many_lengthscales_stay_alike_but_for_those_that_differ():
    x = np.random.default_rng(0).random((100, 20))
    y = tensor(np.sin(9 * x[:, 7]) + np.sin(2 * np.delete(x, 7, 1)).sum(1) / 2)
    data = Observations(at_level(tensor(x), 0), y, 0 * y)
    lengths = GP().fit(data, Domain((0,) * 20, 1)).lengthscales().numpy()
    others = np.delete(lengths, 7)
    assert others.max() < 2 * others.min() and lengths[7] < others.min() / 3
