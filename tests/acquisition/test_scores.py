import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import cube

from mfbo_ray.acquisition import ExpectedImprovement, Thompson
from mfbo_ray.acquisition.belief import Belief, OutcomeConstraint
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.acquisition.optimize import optimize_acquisition
from mfbo_ray.problem.space import Space
from mfbo_ray.strategy import Believer, VarianceRule
from mfbo_ray.strategy.fidelity.sequential import variance_removed
from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor

GRID = torch.linspace(0, 1, 41, dtype=torch.float64)[:, None]


def belief_of(cheap=lambda x: 2 * torch.sin(9 * x) + 0.3 * x):
    low, high = tensor(np.linspace(0, 0.6, 9))[:, None], tensor([0, 0.15, 0.3, 0.45, 0.6])[:, None]
    points = torch.cat([at_level(low, 0), at_level(high, 1)])
    values = torch.cat([cheap(low), torch.sin(9 * high)])[:, 0]
    posterior = AR1().fit(Observations(points, values, 0 * values), Domain((0,), 2))
    return Belief(posterior, 1).with_incumbent(at_level(high, 1))


@pytest.fixture(scope="module")
def belief():
    return belief_of()


def test_log_ei_and_its_slope_agree_with_botorch_far_into_the_tail():
    from botorch.acquisition.analytic import _log_ei_helper

    z = torch.cat([-torch.logspace(-3, 12, 300), torch.logspace(-3, 6, 60), torch.zeros(1)]).double()
    ours, theirs = z.clone().requires_grad_(), z.clone().requires_grad_()
    got, expected = log_expected_improvement(-ours, torch.ones_like(z), 0.0), _log_ei_helper(theirs)
    torch.testing.assert_close(got, expected, rtol=1e-10, atol=1e-10)
    (got.sum() + expected.sum()).backward()
    # BoTorch's slope loses digits past −1e4, where the series −z − 2/z is exact to rounding.
    torch.testing.assert_close(ours.grad, torch.where(z > -1e4, theirs.grad, -z - 2 / z), rtol=1e-7, atol=0)


@pytest.mark.parametrize(("mean", "deviation"), [(0.3, 2.0), (-1.0, 0.1), (4.0, 0.5)])
def test_log_ei_is_the_integral_of_its_definition(mean, deviation):
    density = stats.norm(mean, deviation).pdf
    expected = integrate.quad(
        lambda f: (0.5 - f) * density(f), min(mean, 0.5) - 10 * deviation, 0.5, epsabs=0
    )[0]
    got = log_expected_improvement(tensor([mean]), tensor([deviation**2]), 0.5)
    assert float(got) == pytest.approx(math.log(expected), abs=1e-7)


@pytest.mark.parametrize(("low", "high"), [(-math.inf, 1), (-1, math.inf), (-1, 2)])
def test_the_chance_of_keeping_a_limit(low, high):
    means = np.array([-3.0, 0.2, 4.0])
    requirement = OutcomeConstraint(None, low, high)
    expected = stats.norm(means, 0.7).cdf(high) - stats.norm(means, 0.7).cdf(low)
    np.testing.assert_allclose(
        requirement.log_probability(tensor(means), tensor(0.49)).exp(), expected, rtol=1e-6
    )
    assert requirement.log_probability(tensor([-1e4, 1e4]), tensor(1e-6)).isfinite().all()


def test_thompson_picks_each_design_as_often_as_it_is_the_minimum(belief):
    count, rng = 3000, np.random.default_rng(0)
    views, picks = belief.views(GRID), []
    for _ in range(10):
        scores = Thompson().batch(belief, count // 10, rng)
        picks += [int(scores(belief)(views).argmax()) for _ in range(count // 10)]
    points = at_level(GRID, 1)
    exact = rng.multivariate_normal(
        belief.objective.mean(points).numpy(), belief.objective.covariance(points, points).numpy(), 20_000
    )
    assert len(set(picks)) > 5
    # Kolmogorov's bound for 3,000 draws is 0.036 at the 0.1% level; the features add a little.
    assert stats.ks_2samp(picks, exact.argmin(1)).statistic < 0.05


def test_a_climb_reaches_the_top_that_a_fine_grid_finds(belief):
    score = ExpectedImprovement().score(belief, np.random.default_rng(0))
    fine = torch.linspace(0, 1, 20_001, dtype=torch.float64)[:, None]
    start = GRID[score(belief.views(GRID)).argsort()[-2:]].numpy()
    tops = optimize_acquisition(score, belief, start, np.zeros(1), np.ones(1), Space(cube(1)), 50)
    assert score(belief.views(tensor(tops))).max() > score(belief.views(fine)).max() - 1e-4


def test_only_pending_target_runs_move_the_incumbent(belief):
    x = GRID[belief.objective.mean(at_level(GRID, 1)).argmin()][None]
    assert Believer().pend(belief, at_level(x, 0)).incumbent == belief.incumbent
    expected = float(belief.objective.mean(at_level(x, 1)))
    assert Believer().pend(belief, at_level(x, 1)).incumbent == pytest.approx(expected)
    assert expected < belief.incumbent


def test_the_variance_a_level_removes_is_that_of_conditioning_on_it(belief):
    points = torch.cat([at_level(tensor([[0.8]]), level) for level in (0, 1)])
    before = belief.objective.moments(points[1:])[1]
    after = torch.cat([belief.objective.extend(point[None], None).moments(points[1:])[1] for point in points])
    torch.testing.assert_close(variance_removed(belief.objective, points), before - after)


def test_the_variance_rule_goes_cheap_until_the_cheap_level_has_told_all(belief):
    x, costs = tensor([[0.85]]), {0: 0.1, 1: 1.0}
    assert VarianceRule().choose(belief, x, costs) == 0
    assert VarianceRule().choose(belief, x, {0: 1.0, 1: 1.0}) == 1
    assert VarianceRule().choose(Believer().pend(belief, at_level(x, 0)), x, costs) == 1
