"""A search on learned, nonlinear features."""

import numpy as np
import pytest
import torch
from support import LEVELS, cube, drive, proposed, vector

from mfbo_ray import Optimizer, Problem, Strategy
from mfbo_ray.strategy import ActiveSubspace, NonlinearEmbedding
from mfbo_ray.strategy.search.nonlinear_embedding import Network
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor
from mfbo_ray.surrogates.input_transforms import TransformedSurrogate

DOMAIN = Domain((0,) * 8, 1)


def radius(x):
    """It varies along every direction, so no linear subspace holds it."""
    return ((x - 0.35) ** 2).sum(-1)


def shell(x):
    return (radius(x) - 0.8) ** 2 / (0.3 + radius(x))


def observed(function, count):
    x = tensor(np.random.default_rng(0).random((count, 8)))
    return Observations(at_level(x, 0), function(x), 0 * x[:, 0])


def test_it_predicts_a_function_of_a_nonlinear_feature_far_better_than_a_subspace_or_a_plain_gp():
    data, x = observed(shell, 300), tensor(np.random.default_rng(1).random((500, 8)))

    def error(surrogate):
        posterior = surrogate.fit(data, DOMAIN)
        return (posterior.warp.invert(posterior.mean(at_level(x, 0)), 0) - shell(x)).square().mean().sqrt()

    linear, nonlinear = (
        TransformedSurrogate(GP(), s.learn) for s in (ActiveSubspace(), NonlinearEmbedding())
    )
    assert error(nonlinear) < 0.5 * min(error(linear), error(GP()))


def test_the_model_keeps_the_variables_where_features_predict_no_better():
    data = observed(lambda x: torch.sin(14 * x[:, 0]) * torch.sin(9 * x[:, 1]) * torch.cos(6 * x[:, 2]), 300)
    assert torch.equal(
        NonlinearEmbedding(dimension=1).learn(data, DOMAIN, None).map(data.points), data.points
    )


def test_the_networks_slopes_are_its_jacobian():
    rng = np.random.default_rng(0)
    network, x = Network.of(tensor(rng.standard_normal(30)), 3, 2, 4), tensor(rng.random((5, 3)))
    jacobian = torch.autograd.functional.jacobian(lambda rows: network(rows).sum(0), x)
    torch.testing.assert_close(network.slopes(x), jacobian.permute(1, 2, 0))


@pytest.mark.slow
def test_it_learns_from_the_cheap_level_and_searches_with_trials_pending():
    def evaluate(x, fidelity):
        value = float((radius(vector(x)) - 0.8) ** 2 / (0.3 + radius(vector(x))))
        return value if fidelity == "high" else 0.8 * value + 0.1

    strategy = Strategy(search="nonlinear-embedding", initial=[250, 3])
    optimizer = Optimizer(Problem(cube(8), LEVELS, evaluate), 60, strategy=strategy, max_trials=253 + 32)
    result = drive(optimizer, workers=4)
    # A random design is below 0.001 one time in 13, so nine of 32 are by a chance of 0.05%.
    assert sum(evaluate(trial.x, "high") < 1e-3 for trial in proposed(result)) >= 9
