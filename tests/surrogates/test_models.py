"""Each model against a route of its own."""

import warnings
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch

from mfbo_ray import surrogates as models
from mfbo_ray.surrogates.base import Domain, Observations, at_level, levels_of, tensor
from mfbo_ray.surrogates.core import categorical_kernels, coregionalized, level_gp, matern_prior
from mfbo_ray.surrogates.core.cascade import SAMPLES, WarpedData, inputs_at
from mfbo_ray.surrogates.core.coregionalized import CoregionalizedModel
from mfbo_ray.surrogates.core.level_gp import Inputs, LevelGPs, LinearLink, Link
from mfbo_ray.surrogates.core.map_fit import read_parameters, write_parameters
from mfbo_ray.surrogates.models import deep_gp, recursive_cokriging
from mfbo_ray.surrogates.output_warping import Extent

LINE, GRID = Domain((0,), 2), tensor(np.linspace(0, 1, 201))[:, None]


def gather(*levels):
    points = torch.cat([at_level(x, level) for level, (x, _) in enumerate(levels)])
    values = torch.cat([f(x) for x, f in levels])
    return Observations(points, values, 0 * values)


def line(count, low=0.0, high=1.0):
    return tensor(np.linspace(low, high, count))[:, None]


def predicted(posterior, x, level=1):
    return posterior.warp.moments(*posterior.moments(at_level(x, level)), level)


def error(surrogate, data, truth, domain=LINE, x=GRID):
    mean, _ = predicted(surrogate.fit(data, domain), x, domain.target)
    return float((mean - truth(x)).square().mean().sqrt() / truth(x).std())


def wave(x):
    return torch.sin(8 * torch.pi * x[:, 0])


def squared(x):
    return (x[:, 0] - 2**0.5) * wave(x) ** 2


def forrester(x):
    return (6 * x[:, 0] - 2) ** 2 * torch.sin(12 * x[:, 0] - 4)


def forrester_low(x):
    return 0.5 * forrester(x) + 10 * (x[:, 0] - 0.5) - 5


def untuned(surrogate, domain, data):
    """A model with random hyperparameters."""
    count = 1 if surrogate.same_units else domain.levels
    extent = Extent.of(data.values, levels_of(data.points).clamp_max(count - 1), count)
    model = CoregionalizedModel(surrogate, domain, data, extent, tensor([0] * count))
    start = read_parameters(model)
    write_parameters(model, start + tensor(0.4 * np.random.default_rng(0).standard_normal(len(start))))
    return model


def scattered(levels, nested=False):
    rng = np.random.default_rng(1)
    shared = tensor(rng.random((16, 2)))
    return gather(
        *(
            (
                shared[: 16 - 3 * t] if nested else tensor(rng.random((16 - 3 * t, 2))),
                lambda x, t=t: (4 * x + t).sin().sum(1),
            )
            for t in range(levels)
        )
    )


def assert_same(a, b, levels, atol=1e-7):
    at = torch.cat([at_level(tensor(np.random.default_rng(2).random((9, 2))), t) for t in range(levels)])
    torch.testing.assert_close(a.mean(at), b.mean(at), atol=atol, rtol=0)
    torch.testing.assert_close(a.covariance(at, at), b.covariance(at, at), atol=atol, rtol=0)


def matern(model, term, a, b):
    r = 5**0.5 * torch.cdist(*(x / model.kernel.lengthscale[term] for x in (a, b)))
    return ((1 + r + r**2 / 3) * (-r).exp()).detach()


def prior_between(model, s, t):
    """The covariance of levels s and t at some designs, offsets aside."""
    x = tensor(np.random.default_rng(3).random((5, 2)))
    return x, model.freeze().covariance(at_level(x, s), at_level(x, t)) - matern_prior.OFFSET * (s == t)


def test_a_graph_on_a_chain_is_ar1():
    data, domain = scattered(3), Domain((0, 0), 3, parents=((), (0,), (1,)))
    assert_same(models.Graph().fit(data, domain), models.AR1().fit(data, domain), 3)


def test_a_graph_has_the_covariance_of_equation_17():
    parents = ((2,), (), (1,), (0, 1))
    model = untuned(models.Graph(), Domain((0, 0), 4, parents=parents), scattered(4))
    r = model.coupling()[..., 0].T.detach()
    # With R = (I − B)⁻¹ D, B must have a weight for each edge, and no other.
    weights = torch.eye(4) - r.diagonal().diag() @ r.inverse()
    assert [tuple(row.nonzero()[:, 0].tolist()) for row in weights.abs() > 1e-9] == list(parents)
    x, covariance = prior_between(model, 0, 3)
    torch.testing.assert_close(covariance, sum(r[0, q] * r[3, q] * matern(model, q, x, x) for q in range(4)))


def test_a_graph_uses_two_sources_that_a_chain_cannot_order():
    def slow(x):
        return torch.cos(11 * x[:, 0] ** 2)

    data = gather((line(40), wave), (line(30), slow), (line(7, 0.03, 0.91), lambda x: wave(x) + slow(x)))
    domain = Domain((0,), 3, parents=((), (), (0, 1)))
    errors = {
        kind: error(kind(), data, lambda x: wave(x) + slow(x), domain)
        for kind in (models.Graph, models.RecursiveGraph, models.LMC, models.AR1)
    }
    assert errors.pop(models.AR1) > 0.3 and max(errors.values()) < 0.05


def test_lmc_with_a_triangular_mixing_is_ar1():
    data, domain = scattered(3), Domain((0, 0), 3)
    chain, mixed = untuned(models.AR1(), domain, data), untuned(models.LMC(), domain, data)
    r = chain.coupling()[..., 0].T.detach()
    assert torch.equal(r, r.tril())
    mixed.load_state_dict({k: v for k, v in chain.state_dict().items() if "coupling" not in k}, strict=False)
    mixed.coupling.shared.data, mixed.coupling.others.data = r[:, 0], r[:, 1:].ravel()
    mixed.coupling.log_variance.data = r.square().sum(1).log()
    assert mixed.log_likelihood().item() == pytest.approx(chain.log_likelihood().item())
    assert_same(mixed.freeze().observe(data), chain.freeze().observe(data), 3)


def test_miso_has_the_covariance_of_equation_36_with_no_discrepancy_at_the_target():
    model = untuned(models.MISO(), Domain((0, 0), 3), scattered(3))
    variances = model.coupling.log_variance.exp().detach()
    for s, t in [(0, 0), (0, 1), (1, 1), (1, 2), (2, 2)]:
        x, covariance = prior_between(model, s, t)
        own = variances[s] * matern(model, s, x, x) * (s == t != 2)
        torch.testing.assert_close(covariance, variances[2] * matern(model, 2, x, x) + own)


def test_continuous_has_the_product_covariance_of_equation_31():
    places = [[0.0], [0.7], [1.0]]
    model = untuned(models.Continuous(), Domain((0, 0), 3, place=places.__getitem__), scattered(3))
    x, covariance = prior_between(model, 0, 1)
    knob = (-0.5 * (0.7 / model.coupling.log_reach.exp()) ** 2 + model.coupling.log_variance[:2].mean()).exp()
    torch.testing.assert_close(covariance, knob * matern(model, 0, x, x))


def test_the_three_correlations_have_their_closed_forms():
    sphere, compound, latent = (kind(3, 0.5) for kind in categorical_kernels.CORRELATIONS.values())
    torch.testing.assert_close(sphere() @ sphere().T, sphere.expected)
    sphere.angles.data = torch.logit(tensor([2.5, 1.0, 0.4]) / torch.pi)
    last = [np.cos(1.0), np.sin(1.0) * np.cos(0.4), np.sin(1.0) * np.sin(0.4)]
    torch.testing.assert_close(sphere(), tensor([[1, 0, 0], [np.cos(2.5), np.sin(2.5), 0], last]))
    compound.logit.data = torch.logit(tensor([0.3]))
    torch.testing.assert_close(compound() @ compound().T, 0.3 + 0.7 * compound.identity)
    latent.places.data = tensor([0, 0, 1, 0, 0, 2])
    torch.testing.assert_close(latent() @ latent().T, (-tensor([[0, 1, 4], [1, 0, 5], [4, 5, 0]])).exp())


@pytest.mark.parametrize("kind", ["hypersphere", "latent"])
def test_a_categorical_kernel_learns_which_categories_are_alike(kind):
    def truth(x):
        return torch.where(x[:, 1] < 2 / 3, wave(x), torch.cos(19 * x[:, 0]))

    columns = [
        torch.nn.functional.pad(line(n, low), (0, 1), value=c)
        for n, low, c in [(25, 0, 0.1), (6, 0.1, 0.5), (25, 0, 0.9)]
    ]
    x, domain = torch.nn.functional.pad(GRID, (0, 1), value=0.5), Domain((0, 3), 1)
    own, plain = (
        error(models.GP(categorical=c), gather((torch.cat(columns), truth)), truth, domain, x)
        for c in (kind, "one-hot")
    )
    assert own < 0.15 and plain > 0.5


def test_a_users_kernel_gives_the_same_posterior_as_the_built_in_one():
    data, domain = scattered(2), Domain((0, 0), 2)
    own = untuned(models.AR1(kernel=gpytorch.kernels.MaternKernel(ard_num_dims=2)), domain, data)
    built_in = untuned(models.AR1(), domain, data)
    own.load_state_dict({k: v for k, v in built_in.state_dict().items() if "kernel" not in k}, strict=False)
    for kernel, lengthscale in zip(own.kernel.own, built_in.kernel.lengthscale, strict=True):
        kernel.lengthscale = lengthscale.detach()
    assert_same(own.freeze().observe(data), built_in.freeze().observe(data), 2, atol=1e-6)


def test_a_parameter_that_the_user_has_fixed_stays():
    kernel = gpytorch.kernels.RBFKernel()
    kernel.raw_lengthscale.requires_grad_(False)
    posterior = models.AR1(kernel=kernel).fit(scattered(2), Domain((0, 0), 2))
    assert [own.raw_lengthscale.item() for own in posterior.prior.kernels[0].own] == [0, 0]


def test_recursive_with_a_constant_weight_on_nested_data_is_ar1(monkeypatch):
    for module in (
        coregionalized,
        matern_prior,
        recursive_cokriging,
        level_gp,
    ):  # The two differ in their priors on the offsets.
        monkeypatch.setattr(module, "OFFSET", 0.0)
    data, domain = scattered(3, nested=True), Domain((0, 0), 3)
    joint, surrogate = untuned(models.AR1(), domain, data), models.Recursive(basis="constant", warp=False)
    r = joint.coupling()[..., 0].T.detach()
    stages = LevelGPs(surrogate, [Link(), *(LinearLink(domain, t, 1, 0) for t in (1, 2))], domain, data, None)
    for t, each in enumerate(stages):
        each.link.log_variance.data, each.log_noise.data = (
            2 * r[t, t, None].log(),
            joint.log_noise.data[t, None],
        )
        each.kernel.stationary.raw_lengthscale.data = joint.kernel.stationary.raw_lengthscale.data[t, None]
        if t:
            each.link.weight.data = r[t, :1] / r[t - 1, 0]
    previous = replace(joint.freeze(), hyperparameters=read_parameters(stages.module))
    assert_same(surrogate.fit(data, domain, previous, tune=False), joint.freeze().observe(data), 3, atol=1e-6)


def test_recursive_is_close_to_smts_mfk():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from smt.applications.mfk import MFK

        low, high = line(21), line(6)
        peer = MFK(print_global=False, n_start=2)
        peer.set_training_values(low.numpy(), forrester_low(low).numpy(), name=0)
        peer.set_training_values(high.numpy(), forrester(high).numpy())
        peer.train()
    surrogate = models.Recursive(basis="constant", kernel="squared-exponential", warp=False)
    mean, _ = predicted(surrogate.fit(gather((low, forrester_low), (high, forrester)), LINE), GRID)
    assert np.abs(mean.numpy() - peer.predict_values(GRID.numpy())[:, 0]).max() < 0.03 * forrester(GRID).std()


@pytest.mark.parametrize(
    "surrogate", [models.Recursive(), models.Recursive(form="multiplicative"), models.Bayesian()], ids=str
)
def test_a_weight_that_varies_with_the_design_is_learned(surrogate):
    def low(x):
        return 0.5 + wave(x)

    def high(x):
        return (2 - 3 * x[:, 0]) * low(x)

    data = gather((line(51), low), (line(51)[1::5][:10], high))
    assert error(surrogate, data, high) < 0.05 * error(models.Recursive(form="additive"), data, high)


def test_hierarchical_kriging_is_a_gp_about_the_cheap_mean():
    low, high = line(9), line(5, 0.06, 0.9)
    posterior = models.Hierarchical(warp=False).fit(gather((low, forrester_low), (high, forrester)), LINE)
    top = posterior.prior.layers[1].stage

    def kernel(a, b):
        return top.link.log_variance.exp() * matern(top, 0, a, b) + matern_prior.OFFSET

    def trend(x):
        return top.link.weight * posterior.mean(at_level(x, 0))

    gain = kernel(GRID, high) @ (kernel(high, high) + top.log_noise.exp() * torch.eye(5)).inverse()
    mean = trend(GRID) + gain @ (posterior.warp.apply(forrester(high), 1)[0] - trend(high))
    variance = (kernel(GRID, GRID) - gain @ kernel(high, GRID)).diagonal()
    torch.testing.assert_close(posterior.moments(at_level(GRID, 1)), (mean, variance), atol=1e-6, rtol=0)
    assert not posterior.covariance(at_level(GRID, 0), at_level(GRID, 1)).any()


@pytest.mark.parametrize("surrogate", [models.NARGP(), models.Deep()], ids=["nargp", "deep"])
@pytest.mark.parametrize("nested", [True, False])
def test_nonlinear_models_beat_ar1_on_perdikariss_pair(surrogate, nested):
    ratios = []
    for rng in map(np.random.default_rng, range(3)):
        high = line(50)[np.sort(rng.choice(50, 14, replace=False))] if nested else tensor(rng.random((14, 1)))
        data = gather((line(50), wave), (high, squared))
        ratios.append(error(surrogate, data, squared) / error(models.AR1(), data, squared))
    assert np.median(ratios) < 0.2 and max(ratios) < 0.6


def test_nargp_learns_a_linear_relation_from_as_few_results_as_ar1():
    """Both then have the error of the cheap level's model, so their ratio should be near 1."""

    def low(x):
        return torch.sin(3 * x[:, 0] + 2 * x[:, 1]) + 2 * (x[:, 2] - 0.4) ** 2 + x[:, 3] * x[:, 0]

    def high(x):
        return 2 * low(x) + 1

    for rng in map(np.random.default_rng, range(3)):
        cheap, dear, x = (tensor(rng.random((count, 4))) for count in (80, 8, 300))
        data, domain = gather((cheap, low), (dear, high)), Domain((0,) * 4, 2)
        assert error(models.NARGP(), data, high, domain, x) < 1.5 * error(models.AR1(), data, high, domain, x)


@pytest.mark.parametrize("name", ["ar1", "continuous", "latent"])
def test_the_target_takes_the_shape_of_a_smooth_cheap_level_with_many_results(name):
    def bowl(x):
        return (x - 0.4).square().sum(1)

    def likeness(seed):
        x = tensor(np.random.default_rng(seed).random((324, 4)))
        data = gather((x[:120], lambda x: 2 * bowl(x) + 0.1 * x[:, 0]), (x[120:124], bowl))
        mean, _ = predicted(models.NAMED[name]().fit(data, Domain((0,) * 4, 2)), x[124:])
        return np.corrcoef(mean, bowl(x[124:]))[0, 1]

    # The cheap level correlates with the target at over 0.99. Four target results alone show no bowl.
    assert np.median([likeness(seed) for seed in range(1, 4)]) > 0.9


def test_nargp_carries_uncertainty_as_plain_monte_carlo_does():
    data = gather((line(17), wave), (line(17)[:12], squared), (line(17)[:9], lambda x: squared(x).exp()))
    posterior, x = models.NARGP().fit(data, Domain((0,), 3)), line(7, 0.03, 0.6)
    rng, f = np.random.default_rng(0), x[:, :0]
    for layer in posterior.prior.layers:
        mean, variance = layer.moments(Inputs(x, f))
        f = (mean + variance.sqrt() * tensor(rng.standard_normal((20_000, len(x)))))[..., None]
    mean, variance = posterior.moments(at_level(x, 2))
    assert ((mean - f.mean(0)[:, 0]).abs() < 2 * (variance / SAMPLES).sqrt()).all()
    torch.testing.assert_close(variance.sqrt(), f.std(0)[:, 0], rtol=2 / SAMPLES**0.5, atol=0)


def test_bayesian_draws_follow_the_posterior_of_its_variances():
    data = gather((line(15), forrester_low), (line(8), forrester))
    posterior = models.Bayesian(samples=250, warp=False).fit(data, LINE)
    low, high = posterior.prior.layers
    inputs, values = inputs_at([low], LINE, data.points[15:]), posterior.warp.apply(data.values[15:], 1)[0]
    # Importance sampling from the prior.
    logs = tensor(np.random.default_rng(0).normal([-3, -2, -12], [2.5, 2.5, 3], (20_000, 3)))
    scaled, discrepancy, fixed = high.stage.terms(inputs, inputs)
    variances = logs.exp().T[..., None, None]
    covariances = variances[0] * scaled + variances[1] * discrepancy + fixed + variances[2] * torch.eye(8)
    likelihood = torch.distributions.MultivariateNormal(high.stage.link.mean(inputs.x, inputs.f), covariances)
    weights = likelihood.log_prob(values).softmax(0)
    mean = weights @ logs
    deviation = (weights @ (logs - mean).square()).sqrt()
    assert ((high._draws.log().mean(0) - mean).abs() < 0.3 * deviation).all()
    torch.testing.assert_close(high._draws.log().std(0), deviation, rtol=0.3, atol=0)


def test_deep_training_finds_the_hyperparameters_of_an_exact_gp_from_a_poor_start():
    """With one level and every result an inducing point, the bound's maximum is that of the likelihood."""
    x, domain, surrogate = line(40), Domain((0,), 1, noisy=True), models.Deep(warp=False, steps=150)
    noise = tensor(np.random.default_rng(0).normal(0, 0.2, 40))
    data = gather((x, lambda x: wave(x / 2) + noise))
    exact = models.NARGP(warp=False).fit(data, domain).prior.layers[0].stage
    stages = surrogate.stages(data, domain, None)
    scaled = WarpedData.of(data, stages)

    def logs(gp):
        return torch.cat([gp.log_noise, gp.kernel.lengthscale.log().ravel()]).detach()

    stages[0].log_noise.data += 3
    stages[0].kernel.stationary.raw_lengthscale.data -= 1.5
    assert (logs(stages[0]) - logs(exact)).abs().min() > 1
    surrogate.train(surrogate.layers(stages, scaled), scaled)
    # The log of a variance from 40 results is known to about √(2 / 40), and tuning stops within that.
    torch.testing.assert_close(logs(stages[0]), logs(exact), atol=0.22, rtol=0)


def test_deep_training_raises_the_bound_where_the_cheap_level_is_unsure():
    data, surrogate = gather((line(14), wave), (line(12, 0.02, 0.95), squared)), models.Deep()
    stages = surrogate.stages(data, LINE, surrogate.fit(data, LINE))
    scaled = WarpedData.of(data, stages)
    stages.module.requires_grad_(False)
    layers = surrogate.layers(stages, scaled)
    before = deep_gp.bound(layers, scaled, np.random.default_rng(0), 99, 500).item()
    surrogate.train(layers, scaled)
    assert deep_gp.bound(layers, scaled, np.random.default_rng(0), 99, 500).item() > before + 1


@pytest.mark.parametrize("name", ["ar1", "recursive", "nargp", "compound"])
def test_a_level_is_blind_to_what_it_ignores(name):
    def truth(x):
        return wave(x) + x[:, 1]

    rng = np.random.default_rng(0)
    data = gather(
        (torch.cat([line(40), tensor(rng.random((40, 1)))], 1), wave), (tensor(rng.random((9, 2))), truth)
    )
    domain, x = Domain((0, 0), 2, ignored=((1,), ())), tensor(rng.random((50, 2)))
    posterior = models.NAMED[name]().fit(data, domain)
    here, there = (posterior.moments(at_level(x * tensor([1, factor]), 0)) for factor in (1, 0.3))
    torch.testing.assert_close(here, there)
    assert name == "compound" or error(models.NAMED[name](), data, truth, domain, x) < 0.1
