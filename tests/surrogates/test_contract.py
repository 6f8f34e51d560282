"""What every surrogate must do."""

from functools import cache
from unittest.mock import Mock

import gpytorch
import numpy as np
import pytest
import torch
from support import bowl, identities, journaled, proposed, square

from mfbo_ray import FidelityRange, InputError, Integer, Optimizer, Strategy, optimize
from mfbo_ray.runtime.ray_backend import session
from mfbo_ray.surrogates import AR1, LMC, NAMED, NARGP, Recursive
from mfbo_ray.surrogates.base import Domain, Observations, at_level, levels_of, tensor

OWN_KERNEL = gpytorch.kernels.RQKernel(ard_num_dims=5) + gpytorch.kernels.LinearKernel()
MODELS = {name: kind() for name, kind in NAMED.items()} | {
    "additive": Recursive(form="additive"),
    "multiplicative": Recursive(form="multiplicative"),
    "squared-exponential": AR1(kernel="squared-exponential"),
    "own-kernel": LMC(kernel=OWN_KERNEL),
    "hypersphere-categories": AR1(categorical="hypersphere"),
    "compound-categories": Recursive(categorical="compound"),
    "latent-categories": NARGP(categorical="latent"),
}
DOMAIN = Domain((0, 3, 0), levels=3)
# GPyTorch factors a matrix as it adds the linear kernel to the other, and says so.
pytestmark = pytest.mark.filterwarnings("ignore:A not p.d., added jitter of 1.0e-08")
every = pytest.mark.parametrize("name", MODELS)


def designs(count, seed):
    """A real, a category of three, and an integer of five values."""
    units = np.random.default_rng(seed).random((count, 3))
    return tensor(np.column_stack([units[:, 0], (np.floor(units[:, 1:] * [3, 5]) + 0.5) / [3, 5]]))


def results(points):
    a, category, whole, level = points.T
    values = 5 + torch.sin(5 * a) + category + whole**2 + 0.2 * (2 - level) * torch.cos(2 * a + level)
    return Observations(points, values, 0 * values)


def gathered(name, nested=True, sizes=(30, 14, 8)):
    points = [at_level(designs(size, 0 if nested else level), level) for level, size in enumerate(sizes)]
    return results(torch.cat(points if MODELS[name].multi_fidelity else points[-1:]))


@cache
def fitted(name, nested=True):
    return MODELS[name].fit(gathered(name, nested), DOMAIN)


def probes(name, count=6):
    levels = range(3) if MODELS[name].multi_fidelity else [2]
    return torch.cat([at_level(designs(count, 9), level) for level in levels])


def assert_interpolates(name, posterior, data):
    """In the target's deviations. `deep` has a floor under its noise."""
    values, _ = posterior.warp.apply(data.values, levels_of(data.points))
    mean, variance = posterior.moments(data.points)
    tolerance = 0.06 if name == "deep" else 0.01
    assert (mean - values).abs().max() < tolerance and variance.max().sqrt() < 2 * tolerance


@every
@pytest.mark.parametrize("nested", [True, False], ids=["nested", "apart"])
def test_it_interpolates(name, nested):
    assert_interpolates(name, fitted(name, nested), gathered(name, nested))


@every
def test_it_takes_further_results_without_a_refit(name):
    more = results(at_level(designs(3, 5), 2))
    before, after = fitted(name), fitted(name).observe(more)
    values, _ = before.warp.apply(more.values, 2)
    assert (after.mean(more.points) - values).norm() < 0.7 * (before.mean(more.points) - values).norm()
    assert (after.moments(more.points)[1] < 4 * after.noise(more.points) + 1e-4).all()


@every
@pytest.mark.parametrize("sizes", [(12, 0, 0), (12, 3, 1), (0, 0, 4)], ids=str)
def test_variances_are_sound_with_levels_that_lack_data(name, sizes):
    data = gathered(name, sizes=sizes if MODELS[name].multi_fidelity else (0, 0, 2))
    posterior = MODELS[name].fit(data, DOMAIN)
    mean, variance = posterior.moments(probes(name))
    assert mean.isfinite().all() and variance.isfinite().all() and (variance > 0).all()
    assert (posterior.lengthscales() > 0).all() and (posterior.correlations().abs() <= 1 + 1e-9).all()


@every
def test_the_covariance_is_one_and_has_the_variances(name):
    posterior, at = fitted(name, False), probes(name)
    covariance = posterior.covariance(at, at)
    torch.testing.assert_close(covariance.diagonal(), posterior.moments(at)[1], atol=1e-8, rtol=1e-5)
    torch.testing.assert_close(posterior.covariance(at[:4], at[4:]), covariance[:4, 4:], atol=1e-8, rtol=1e-5)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-8


@every
def test_pending_points_lower_the_variance_and_keep_the_mean(name):
    posterior, at = fitted(name), probes(name)
    view, pending = posterior.track(at), posterior.extend(at[-2:], None).extend(at[:1], None)
    (mean, variance), (same, less) = posterior.moments(at), pending.moments(at)
    torch.testing.assert_close(same, mean)
    assert (less <= variance + 1e-12).all() and (less[[0, -1]] < variance[[0, -1]]).all()
    assert (less[[0, -1]] <= 1.01 * pending.noise(at[[0, -1]]) + 1e-9).all()
    view.follow(pending)
    torch.testing.assert_close(view.moments(), (same, less), atol=1e-8, rtol=1e-5)


@every
def test_a_cheap_run_tells_of_the_target(name):
    if MODELS[name].multi_fidelity:
        pair = torch.cat([at_level(designs(1, 9), level) for level in (1, 2)])
        covariance = (
            MODELS[name].fit(gathered(name, sizes=(8, 8, 8)), DOMAIN).across_levels().covariance(pair, pair)
        )
        assert covariance[0, 1] > 0.5 * covariance.diagonal().prod().sqrt()


@every
def test_paths_have_the_moments(name):
    posterior, at = fitted(name, False), probes(name)
    rng = np.random.default_rng(0)
    draws = torch.cat([posterior.paths(500, rng)(at) for _ in range(4)])
    mean, variance = posterior.moments(at)
    assert ((draws.mean(0) - mean).abs() < 4.5 * (variance / len(draws)).sqrt()).all()
    torch.testing.assert_close(draws.var(0), variance, rtol=0.25, atol=1e-6)


@every
def test_gradients_agree_with_differences(name):
    posterior, at = fitted(name).extend(probes(name)[-1:], None), probes(name, 2)[-3:]
    paths = posterior.paths(1, np.random.default_rng(0))

    def total(points):
        mean, variance = posterior.moments(points)
        return mean + variance + paths(points)[0] + posterior.covariance(points, probes(name)).sum(1)

    (slopes,) = torch.autograd.grad(total(at.requires_grad_()).sum(), at)
    step, at = tensor([1e-4, 0, 0, 0]), at.detach()
    torch.testing.assert_close(
        slopes[:, 0], (total(at + step) - total(at - step)) / 2e-4, rtol=1e-2, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_it_resumes_a_campaign_on_ray(name, shared_ray, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "SyncProcess", Mock())  # It has tests of its own, and is slow to start.
    problem = square(
        lambda x, level: (x["a"] - 0.3) ** 2 + (x["b"] - 0.7) ** 2 + 0.1 * x["a"] * (level == "low")
    )
    first = journaled(tmp_path, problem, budget=4, workers=1, strategy=Strategy(surrogate=name))
    result = optimize(problem, 12, workers=2, directory=tmp_path, strategy=Strategy(surrogate=name))
    assert result.trials[: len(first.trials)] == first.trials and result.stop_reason == "budget"
    assert {trial.origin for trial in result.trials[-3:]} == {"search"}
    # 6% of the box is this good, so random designs pass about 1% of the time. Cheap runs explore on purpose.
    resumed = [t for t in proposed(result) if t.id >= len(first.trials) and t.fidelity == "high"]
    assert np.mean([bowl(trial.x, "high") < 0.02 for trial in resumed]) > 1 / 3
    assert len(set(identities(result.trials))) == len(result.trials)
    assert '"note"' not in (tmp_path / "journal.jsonl").read_text()


@pytest.mark.parametrize("name", sorted(set(NAMED) - {"continuous", "gp"}))
def test_a_model_of_named_levels_refuses_a_range_at_the_start(name):
    problem = square(fidelities=FidelityRange({"cells": Integer(1, 9)}, {"cells": 9}, lambda f: f["cells"]))
    with pytest.raises(InputError, match=f"surrogate '{name}'.*Use the surrogate 'continuous'"):
        Optimizer(problem, 50, strategy=Strategy(surrogate=name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "ar1", "kernel": "gauss"}, "unknown kernel 'gauss'.*Or give a GPyTorch kernel"),
        ({"name": "lmc", "categorical": "latnet"}, "Did you mean 'latent'"),
        ({"name": "recursive", "form": "sum"}, "unknown form 'sum'"),
        ({"name": "bayesian", "samples": 0}, "samples must be at least 1"),
        ({"name": "nargp", "kernel": OWN_KERNEL}, "kernel fails on 2 inputs"),
    ],
)
def test_wrong_options_are_refused_at_the_start(options, message):
    with pytest.raises(InputError, match=message):
        Optimizer(square(), 5, strategy=Strategy(surrogate=options))
