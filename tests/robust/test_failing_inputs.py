"""Inputs at which the solver fails count against a design, and failures at random do not."""

import numpy as np
import pytest
from scipy import stats

from mfbo_ray import Categorical, Limit, Optimizer, Problem, Real
from mfbo_ray.problem.uncertainty import Interval, Scenarios
from mfbo_ray.robust.expectation_propagation import Classifier

LOAD = stats.norm(2, 0.3)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]


def estimate_for(fails, seed, limit=None, load=LOAD, budget=22):
    """A wall that sags by load / wall. With a sag of at most 1.2 in 99% of cases, it is 2.248 thick."""
    problem = Problem(
        {"wall": Real(1, 5)},
        objectives={"mass": "min"},
        constraints={"sag": limit} if limit else {},
        uncertain={"load": load},
    )
    optimizer = Optimizer(problem, budget, seed=seed)
    while trials := optimizer.ask():
        (trial,) = trials
        sag = trial.x["load"] / trial.x["wall"]
        if fails(trial, sag):
            optimizer.fail(trial.id, "no convergence")
        else:
            optimizer.tell(trial.id, {"mass": trial.x["wall"], "sag": sag})
    return optimizer.result().estimate


def collapses(trial, sag):
    return sag > 1.2


@pytest.mark.parametrize("seed", SEEDS)
def test_a_collapse_counts_against_the_probability(seed):
    estimate = estimate_for(collapses, seed, Limit(max=3, probability=0.99))
    figure, true = estimate.constraints["sag"], LOAD.cdf(1.2 * estimate.x["wall"])
    assert estimate.feasible and figure.low >= 0.99 and 0.988 < true < 0.9995
    assert abs(figure.value - true) < figure.high - figure.low  # That is four standard errors.


@pytest.mark.parametrize("seed", SEEDS)
def test_failures_at_random_do_not(seed):
    estimate = estimate_for(lambda trial, _: trial.id % 7 == 2 + seed, seed, Limit(max=1.2, probability=0.99))
    assert estimate.feasible and 0.989 < LOAD.cdf(1.2 * estimate.x["wall"]) < 0.997


@pytest.mark.slow
def test_a_mean_is_of_a_design_that_seldom_fails_and_says_how_seldom():
    estimate = estimate_for(collapses, 0)
    solved, true = estimate.solved, LOAD.cdf(1.2 * estimate.x["wall"])
    assert estimate.feasible and true > 0.988 and abs(solved.value - true) < solved.high - solved.low


@pytest.mark.slow
def test_where_every_design_fails_often_the_best_is_given_but_not_as_feasible():
    estimate = estimate_for(lambda trial, _: trial.x["load"] > 2.4, 0)
    assert not estimate.feasible and estimate.x["wall"] < 1.1
    assert estimate.solved.value == pytest.approx(LOAD.cdf(2.4), abs=0.03)


@pytest.mark.slow
def test_a_worst_case_allows_no_failure():
    estimate = estimate_for(collapses, 0, Limit(max=3), Interval(1.5, 2.7))
    assert estimate.feasible and 2.7 / 1.2 <= estimate.x["wall"] < 2.5


def test_a_scenario_that_has_failed_counts_against_its_design():
    problem = Problem({"alloy": Categorical(["al", "ti", "fe"])}, uncertain={"load": Scenarios([1, 2, 8])})
    optimizer = Optimizer(problem, 20)
    while trials := optimizer.ask():
        alloy, load = trials[0].x.values()
        optimizer.tell(trials[0].id, None if (alloy, load) == ("al", 2) else load + "altife".index(alloy))
    assert optimizer.result().estimate.x == {"alloy": "ti"}


def test_the_classifier_agrees_with_rejection_sampling():
    rng, x = np.random.default_rng(0), np.array([-1, -0.4, 0.1, 0.5, 0.9])
    features, failed = np.column_stack([np.ones(5), x]), x > 0.3
    prior = rng.standard_normal((400_000, 2))
    exact = prior[((prior @ features.T > 0) == failed).all(1)]
    classifier = Classifier.fit(features, failed, at_random=False)
    assert np.exp(classifier.log_evidence) / 1e-9**0.1 == pytest.approx(len(exact) / len(prior), rel=0.1)
    edges = [-w[:, 0] / w[:, 1] for w in (exact, classifier.draws(2000, rng))]
    np.testing.assert_allclose(*(np.quantile(each, [0.025, 0.5, 0.975]) for each in edges), atol=0.02)
