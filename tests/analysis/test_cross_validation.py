"""Leave-one-out errors, and the verdicts on cheap levels."""

import numpy as np
import pytest

from mfbo_ray import (
    Optimizer,
    diagnose,
    load_problem,
)
from mfbo_ray.analysis.cross_validation import left_out
from mfbo_ray.proposal.dataset import domain_of
from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import Observations, tensor


def sampled(name, cheap=50, target=12):
    problem = load_problem(name)
    optimizer, rng = Optimizer(problem, 50), np.random.default_rng(0)
    for fidelity in ["low"] * cheap + ["high"] * target:
        x = problem.space.decode(rng.random(problem.space.dimension))
        optimizer.add(x, fidelity, problem.evaluate(x, fidelity))
    return optimizer.result()


def test_leaving_out_in_closed_form_agrees_with_doing_it():
    result = sampled("currin", 15, 6)
    problem = result.problem
    points = tensor([[*problem.space.encode(t.x), problem.level(t.fidelity)] for t in result.trials])
    data = Observations(points, tensor([t.value for t in result.trials]), 0 * points[:, 0])
    posterior = AR1().fit(data, domain_of(problem))
    misses, _ = left_out(AR1(), domain_of(problem), data, posterior)
    bare = posterior.without_data(posterior.prior, posterior.warp, posterior.hyperparameters)
    for row in (0, 20):
        mean = bare.observe(data[np.arange(21) != row]).mean(points[row, None])
        assert misses[row] == pytest.approx(
            float(data.values[row] - posterior.warp.invert(mean, row // 15)), rel=1e-5
        )


def test_diagnostics_tell_a_useful_cheap_model_from_a_useless_one():
    useful, target = diagnose(sampled("currin")).fidelities
    assert useful.worthwhile and useful.correlation > 0.95 and "'low' is worth its cost" in useful.verdict
    assert (useful.results, target.results) == (50, 12) and useful.coverage > 0.8 and target.error < 0.5
    useless, _ = diagnose(sampled("hartmann6-useless", target=30)).fidelities
    assert useless.worthwhile is False and "not worth" in useless.verdict
    assert "too early" in str(diagnose(sampled("currin", target=2)))


def test_diagnostics_show_that_a_nonlinear_model_gets_more_from_a_nonlinear_pair():
    linear, nonlinear = (
        diagnose(sampled("perdikaris", 60, 16), name).fidelities for name in ("ar1", "nargp")
    )
    assert nonlinear[0].worthwhile and nonlinear[1].error < 0.3 * linear[1].error
