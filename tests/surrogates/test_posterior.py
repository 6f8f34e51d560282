"""The posterior against a dense textbook computation in NumPy, and against GPyTorch's own."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats
from textbook import Textbook, model_with_random_parameters, observations, points

from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor
from mfbo_ray.surrogates.core.map_fit import read_parameters, write_parameters
from mfbo_ray.surrogates.core.matern_prior import OFFSET


@pytest.fixture(params=[25, 260])
def fitted(request):
    rng = np.random.default_rng(request.param)
    data = observations(request.param, rng)
    model = model_with_random_parameters(data, rng)
    return model, data, points(30, rng)


def test_mean_and_covariance_agree_with_the_textbook(fitted):
    model, data, at = fitted
    posterior = model.freeze().observe(data)
    mean, covariance = Textbook(model, data).posterior(at.numpy())
    np.testing.assert_allclose(posterior.moments(at), [mean, covariance.diagonal()], atol=1e-8)
    np.testing.assert_allclose(posterior.mean(at), mean, atol=1e-8)
    np.testing.assert_allclose(posterior.covariance(at, at), covariance, atol=1e-8)
    np.testing.assert_allclose(posterior.covariance(at[:7], at[7:]), covariance[:7, 7:], atol=1e-8)


def test_the_likelihood_agrees_with_the_textbook(fitted):
    model, data, _ = fitted
    book = Textbook(model, data)
    expected = stats.multivariate_normal(cov=book.gram).logpdf(book.y) + np.log(book.slope).sum()
    assert model.log_likelihood().item() == pytest.approx(expected, rel=1e-9)


def test_the_gradient_of_the_likelihood_agrees_with_differences():
    rng = np.random.default_rng(0)
    data = observations(20, rng)
    model = model_with_random_parameters(data, rng)
    slopes = torch.cat(
        [g.ravel() for g in torch.autograd.grad(model.log_likelihood(), list(model.parameters()))]
    )
    centre = read_parameters(model)

    def at(vector):
        write_parameters(model, vector)
        return model.log_likelihood().item()

    steps = 1e-5 * torch.eye(len(centre), dtype=torch.float64)
    np.testing.assert_allclose(
        slopes, [(at(centre + h) - at(centre - h)) / 2e-5 for h in steps], rtol=1e-4, atol=1e-5
    )


def test_the_plain_gp_agrees_with_gpytorch():
    rng, domain = np.random.default_rng(1), Domain((0, 0), levels=1)
    data, at = observations(30, rng, domain), points(10, rng, domain)
    data = Observations(data.points, data.values, 0 * data.errors)
    model = model_with_random_parameters(data, rng, GP(), domain)
    ours = model.freeze().observe(data)
    y, slope = ours.warp.apply(data.values, 0)

    class Reference(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(data.points[:, :2], y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x).to_dense() + OFFSET)

    theirs = Reference().double()
    theirs.kernel.base_kernel.lengthscale = model.kernel.lengthscale[0].detach()
    theirs.kernel.outputscale = model.coupling.log_variance.detach().exp()[0]
    theirs.likelihood.noise = model.log_noise.detach().exp()
    likelihood = gpytorch.ExactMarginalLogLikelihood(theirs.likelihood, theirs)(theirs(data.points[:, :2]), y)
    assert model.log_likelihood().item() == pytest.approx(30 * likelihood.item() + slope.log().sum().item())
    expected = theirs.eval()(at[:, :2])
    torch.testing.assert_close(ours.moments(at), (expected.mean, expected.variance))


def test_appending_agrees_with_refactoring(fitted):
    model, data, at = fitted
    grown = prior = model.freeze()
    for rows in np.array_split(np.arange(len(data)), len(data) * 2 // 3):
        grown = grown.observe(data[rows])
    whole = prior.observe(data)
    torch.testing.assert_close(grown.factor.rows(), whole.factor.rows())
    torch.testing.assert_close(grown.moments(at), whole.moments(at))
    torch.testing.assert_close(grown.mean(at), whole.mean(at))


def test_pending_points_shrink_the_variance_as_any_result_would_and_leave_the_mean(fitted):
    model, data, at = fitted
    before = model.freeze().observe(data)
    moments = before.moments(at)
    pending, told = before.extend(at[:9], None), before.extend(at[:9], torch.arange(9.0).double())
    torch.testing.assert_close(pending.moments(at), (moments[0], told.moments(at)[1]))
    assert (pending.moments(at)[1] <= moments[1]).all()
    assert torch.equal(before.moments(at)[1], moments[1])


def test_a_tracked_pool_agrees_with_fresh_projections(fitted):
    model, data, at = fitted
    rng = np.random.default_rng(2)
    settled = model.freeze().observe(data)
    view = settled.track(at)
    for step in range(12):
        settled = settled.observe(observations(1, rng))
        if step == 8:
            settled = model_with_random_parameters(data, rng).freeze().observe(data)
        for posterior in (settled.extend(points(rng.choice([3, 200]), rng), None), settled)[: 1 + step % 2]:
            view.follow(posterior)
            view.replace(torch.tensor([step, 20]), points(2, rng))
            torch.testing.assert_close(view.moments(), posterior.moments(view.points))
            paths = posterior.paths(2, rng)
            torch.testing.assert_close(view.sample(paths), paths(view.points))


def test_a_large_model_whose_pending_points_end_in_any_order_agrees_with_the_textbook():
    rng = np.random.default_rng(4)
    data, pending, at = observations(450, rng), observations(40, rng), points(12, rng)
    model, rows = model_with_random_parameters(data, rng), list(range(8))
    settled = model.freeze().observe(data)
    view = settled.track(at)
    for new in range(8, 40):
        told = pending[[rows.pop(rng.integers(len(rows)))]]
        rows.append(new)
        settled, data = settled.observe(told), joined(data, told)
        view.follow(believed := settled.extend(pending.points[rows], None))
        view.replace(torch.tensor([new % 12]), points(1, rng))
        believed.moments(torch.cat([at[new % 3 :: 3], pending.points[new + 1 : new + 2]]))
    unknown = Observations(pending.points[rows], pending.values[rows], 0 * pending.errors[rows])
    for where, moments in ((at, believed.moments(at)), (view.points, view.moments())):
        mean = Textbook(model, data).posterior(where.numpy())[0]
        covariance = Textbook(model, joined(data, unknown)).posterior(where.numpy())[1]
        np.testing.assert_allclose(moments, [mean, covariance.diagonal()], atol=1e-8)


def joined(a, b):
    return Observations(
        *(torch.cat([vars(a)[name], vars(b)[name]]) for name in ("points", "values", "errors"))
    )


def test_moments_and_paths_have_right_gradients_also_on_a_data_point():
    rng = np.random.default_rng(3)
    data = observations(200, rng)
    posterior = model_with_random_parameters(data, rng).freeze().observe(data).extend(points(2, rng), None)
    x, paths = (
        torch.cat([data.points[:1, :3], tensor(rng.random((2, 3)))]).requires_grad_(),
        posterior.paths(3, rng),
    )

    def everything(x):
        mean, variance = posterior.moments(at_level(x, 1))
        return (
            mean,
            variance,
            log_expected_improvement(mean, variance, 0.0),
            paths(at_level(x, 2), slice(1, 3)),
        )

    assert torch.autograd.gradcheck(everything, x)


def draws(posterior, at, rng, batches=40, count=100):
    return torch.cat([posterior.paths(count, rng)(at) for _ in range(batches)]).numpy()


def test_paths_have_the_moments_of_the_posterior(fitted):
    model, data, at = fitted
    posterior = model.freeze().observe(data).extend(at[:3], None)
    samples = draws(posterior, at, np.random.default_rng(4))
    covariance = posterior.covariance(at, at).numpy()
    deviation = np.sqrt(covariance.diagonal())
    # 4.5 standard errors of a mean; and of a covariance, with room for the shared features.
    assert np.abs((samples.mean(0) - posterior.mean(at).numpy()) / deviation).max() < 4.5 / np.sqrt(4000)
    assert np.abs((np.cov(samples.T) - covariance) / np.outer(deviation, deviation)).max() < 6 * np.sqrt(
        2 / 4000
    )


def test_paths_keep_their_variance_between_close_data():
    """Plain Fourier features lose nearly all of it there, and Thompson sampling then stops exploring."""
    x = tensor(np.linspace(0, 1, 21))[:, None]
    data = Observations(at_level(x, 0), torch.sin(3 * x[:, 0]), 0 * x[:, 0])
    posterior, between = GP().fit(data, Domain((0,), 1)), at_level(x[:-1] + 0.025, 0)
    rng = np.random.default_rng(5)
    ratios = [
        draws(posterior, between, rng, 1, 400).var(0).mean() / posterior.moments(between)[1].mean()
        for _ in range(5)
    ]
    assert min(ratios) > 0.6 and max(ratios) < 1.5
