"""The gradient-enhanced GP against a dense computation, whose kernel is differentiated numerically."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag
from textbook import DOMAIN, Textbook, model_with_random_parameters, observations, points

from mfbo_ray.surrogates import AR1, GP, LMC, MISO, Continuous, Graph, Latent
from mfbo_ray.surrogates.base import Domain, Observations, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.derivatives import MAX_DERIVATIVES, Derivatives
from mfbo_ray.surrogates.core.map_fit import read_parameters, write_parameters

# Central differences of the kernel err by about (STEP √5 / ℓ)², which is 1e-6 here. Solving amplifies that.
STEP, TOLERANCE = 1e-4, 1e-4


def with_gradients(count, rng, missing=0.3):
    data = observations(count, rng)
    a, _, b, level = data.points.T
    gradients = torch.stack([5 * torch.cos(5 * a) * (1 + level), np.nan * a, 2 * b], 1)
    gradients[torch.from_numpy(rng.random((count, 3)) < missing)] = np.nan
    return replace(data, gradients=gradients)


class Enhanced(Textbook):
    """Each observation is a linear map of the process at the data and at steps to either side of them."""

    def __init__(self, model, data):
        super().__init__(model, data)
        self.results, axes = np.nonzero(data.gradients.isfinite().numpy())
        steps, at, chain = STEP * np.eye(4)[axes], self.points[self.results], self.slope[self.results]
        self.stencil = np.concatenate([self.points, at + steps, at - steps])
        self.map = block_diag(np.eye(len(data)), np.kron([1, -1], np.eye(len(axes))) / (2 * STEP))
        noise = np.concatenate(
            [
                (self.gram - self.prior(self.points, self.points)).diagonal(),
                model.log_derivative_noise.detach().exp().numpy()[at[:, -1].astype(int)]
                + (chain * data.errors.numpy()[self.results]) ** 2
                * (16 + chain**2 * np.nansum(data.gradients.numpy()[self.results] ** 2, 1)),
            ]
        )
        self.gram = self.map @ self.prior(self.stencil, self.stencil) @ self.map.T + np.diag(noise)
        self.y = np.concatenate([self.y, chain * data.gradients.numpy()[self.results, axes]])
        self.slope = np.concatenate([self.slope, chain])

    def posterior(self, at):
        cross = self.prior(at, self.stencil) @ self.map.T
        gain = cross @ np.linalg.inv(self.gram)
        return gain @ self.y, self.prior(at, at) - gain @ cross.T


@pytest.fixture(params=[(15, 0), (120, 0.3)])
def fitted(request):
    rng = np.random.default_rng(0)
    data = with_gradients(request.param[0], rng, request.param[1])
    model = model_with_random_parameters(data, rng)
    model.log_derivative_noise.data += 6
    return model, data, points(20, rng)


def test_mean_and_covariance_agree_with_the_textbook(fitted):
    model, data, at = fitted
    posterior = model.freeze().observe(data)
    mean, covariance = Enhanced(model, data).posterior(at.numpy())
    np.testing.assert_allclose(posterior.moments(at), [mean, covariance.diagonal()], atol=TOLERANCE)
    np.testing.assert_allclose(posterior.mean(at), mean, atol=TOLERANCE)
    np.testing.assert_allclose(posterior.covariance(at[:7], at[7:]), covariance[:7, 7:], atol=TOLERANCE)
    assert np.abs(mean - Textbook(model, data).posterior(at.numpy())[0]).max() > 1000 * TOLERANCE


def test_the_likelihood_agrees_with_the_textbook(fitted):
    model, data, _ = fitted
    book = Enhanced(model, data)
    expected = stats.multivariate_normal(cov=book.gram).logpdf(book.y) + np.log(book.slope).sum()
    assert model.log_likelihood().item() == pytest.approx(expected, rel=TOLERANCE)


def test_the_gradient_of_the_likelihood_agrees_with_differences(fitted):
    model = fitted[0]
    slopes = torch.autograd.grad(model.log_likelihood(), list(model.parameters()))
    centre = read_parameters(model)

    def at(vector):
        write_parameters(model, vector)
        return model.log_likelihood().item()

    differences = [(at(centre + h) - at(centre - h)) / 2e-5 for h in 1e-5 * tensor(np.eye(len(centre)))]
    np.testing.assert_allclose(torch.cat([g.ravel() for g in slopes]), differences, rtol=1e-4, atol=1e-4)


def test_leaving_a_result_out_takes_its_gradient_too(fitted):
    model, data, _ = fitted
    prior = model.freeze()
    residuals, variances = prior.observe(data[:9]).observe(data[9:]).left_out()
    values, slopes = prior.warp.apply(data.values, levels_of(data.points))
    for row in (0, 5, 14):
        point = data.points[row, None]
        mean, variance = prior.observe(data[torch.arange(len(data)) != row]).moments(point)
        variance += prior.noise(point) + (slopes * data.errors)[row] ** 2
        torch.testing.assert_close((residuals[row], variances[row]), (values[row] - mean[0], variance[0]))


def test_a_pending_point_shrinks_the_variance_as_its_result_with_a_gradient_will(fitted):
    model, data, at = fitted
    before, new = model.freeze().observe(data), with_gradients(4, np.random.default_rng(1), missing=0)
    told = before.observe(replace(new, errors=0 * new.errors))
    torch.testing.assert_close(
        before.extend(new.points, None).moments(at), (before.mean(at), told.moments(at)[1])
    )


def test_appending_and_a_tracked_pool_agree_with_a_fresh_posterior(fitted):
    model, data, at = fitted
    grown = model.freeze().observe(replace(data[:3], gradients=None))
    view = grown.track(at)
    for rows in np.array_split(np.arange(3, len(data)), 5):
        grown = grown.observe(data[rows])
        view.follow(grown.extend(at[:2], None))
    view.follow(grown)
    data.gradients[:3] = np.nan
    torch.testing.assert_close(view.moments(), model.freeze().observe(data).moments(at))
    paths = grown.paths(2, np.random.default_rng(0))
    torch.testing.assert_close(view.sample(paths), paths(at))


def test_moments_covariances_and_paths_have_right_gradients_also_on_a_data_point(fitted):
    model, data, at = fitted
    posterior = model.freeze().observe(data).extend(at[:2], None)
    paths = posterior.paths(2, np.random.default_rng(0))

    def everything(x):
        here = at_level(x, 1)
        return *posterior.moments(here), paths(here), posterior.covariance(here, at[:3])

    x = torch.cat([data.points[:1, :3], at[5:7, :3]]).requires_grad_()
    assert torch.autograd.gradcheck(everything, x, atol=1e-5)


def test_paths_have_the_posterior_mean_and_variance():
    rng, count = np.random.default_rng(4), 4000
    data = with_gradients(15, rng)
    posterior = (
        model_with_random_parameters(data, rng).freeze().observe(replace(data, errors=0 * data.errors))
    )
    at = torch.cat([points(10, rng), data.points + tensor([0.05, 0, -0.05, 0])])
    draws = torch.cat([posterior.paths(count // 20, rng)(at) for _ in range(20)])
    mean, variance = posterior.moments(at)
    assert ((draws.mean(0) - mean).abs() < 4.5 * (variance / count).sqrt()).all()
    # Sampling gives a deviation of √(2 / count), and the random frequencies add about as much again.
    torch.testing.assert_close(draws.var(0), variance, rtol=9 * (2 / count) ** 0.5, atol=0)


@pytest.mark.parametrize("surrogate", [GP(), AR1(), Graph(), Continuous(), LMC(), MISO(), Latent()], ids=repr)
def test_gradients_make_a_joint_model_far_more_accurate_through_its_warp(surrogate):
    rng, levels = np.random.default_rng(0), 1 + surrogate.multi_fidelity
    domain = Domain((0,) * 4, levels, ranged=surrogate.takes_range)

    def truth(at):
        return (2 * at[:, 0] + torch.sin(3 * at[:, 1] + at[:, 2]) - at[:, 3] ** 2).exp() * (5 + at[:, 4]) / 6

    at, new = points(20, rng, domain), at_level(tensor(rng.random((200, 4))), domain.target)
    gradients = torch.func.grad(lambda at: truth(at).sum())(at)[:, :4]
    errors = []
    for given in (None, gradients):
        posterior = surrogate.fit(Observations(at, truth(at), 0 * at[:, 0], given), domain)
        errors.append((posterior.warp.invert(posterior.mean(new), domain.target) - truth(new)).abs().median())
    assert surrogate.uses_gradients(domain) and errors[1] < errors[0] / 3


def test_a_derivative_along_an_axis_that_its_level_ignores_is_left_out():
    data = with_gradients(30, np.random.default_rng(0), missing=0)
    domain = replace(DOMAIN, ignored=((2,), (), ()))
    kept = Derivatives.of(data, domain, MAX_DERIVATIVES)
    assert len(AR1().fit(data, domain).whitened) == len(data) + len(kept)
    cheapest = levels_of(data.points)[kept.results] == 0
    assert set(kept.axes[cheapest].tolist()) == {0} and set(kept.axes[~cheapest].tolist()) == {0, 1}


def test_a_bounded_model_keeps_the_gradients_nearest_the_focus_with_the_levels_in_turn():
    x = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None].expand(11, 2)
    at = torch.cat([at_level(x, 0), at_level(x, 1)])
    data, domain = Observations(at, at[:, 0], 0 * at[:, 0], at[:, :2]), Domain((0, 0), 2)
    assert Derivatives.of(data, domain, 6).results.unique().tolist() == [0, 11, 12]
    assert Derivatives.of(data, replace(domain, focus=(0.52, 0.52)), 6).results.unique().tolist() == [
        5,
        16,
        17,
    ]


def test_results_and_pending_points_never_take_a_model_beyond_twice_the_bound():
    rng, domain = np.random.default_rng(0), Domain((0,) * 40, 1)
    at = points(100, rng, domain)
    data = Observations(at, at.sum(1), 0 * at[:, 0], torch.ones_like(at[:, :-1]))
    posterior = GP().fit(data[:40], domain, tune=False)
    assert len(posterior.whitened) == 40 + MAX_DERIVATIVES
    posterior = posterior.observe(data[40:55]).extend(at[55:70], None).observe(data[70:])
    assert len(posterior.whitened) == 100 + 2 * MAX_DERIVATIVES
