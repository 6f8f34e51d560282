"""Poles and nonsense far from the optimum do not spoil the model near it."""

import math

import numpy as np
import pytest
from scipy.stats import qmc, uniform
from support import drive, square

from mfbo_ray import Fidelity, Limit, Optimizer, Problem, Real, Strategy
from mfbo_ray.proposal.wild_values import moderated

ONE = [Fidelity("high", 1)]
UNITS = qmc.Sobol(2, rng=0).random(64)
POINTS = np.column_stack([UNITS, np.zeros(64)])


def informed(problem, **strategy):
    optimizer = Optimizer(problem, 10, strategy=Strategy(**strategy))
    for x in map(problem.space.decode, UNITS):
        optimizer.add(x, "high", problem.evaluate(x, "high"))
    return optimizer


def error_where_feasible(optimizer):
    designs = [{"a": a, "b": b} for a in (0.1, 0.2, 0.3) for b in (0.25, 0.5, 0.75)]
    truth = [optimizer.problem.evaluate(x, "high")["value"] for x in designs]
    return np.abs(optimizer.predict(designs)[0] - truth).max()


def pole(x, _):
    return {"value": (x["b"] - 0.5) ** 2 + 0.1 / (0.7 - x["a"]), "g": x["a"]}


def test_a_pole_among_infeasible_designs_leaves_the_feasible_ones_predictable():
    problem = square(pole, ONE, constraints={"g": Limit(max=0.4)})
    # The feasible values span 0.45.
    assert error_where_feasible(informed(problem)) < 0.01
    assert error_where_feasible(informed(problem, surrogate={"name": "gp", "warp": False})) > 0.05


def test_one_huge_value_that_is_no_penalty_leaves_the_rest_predictable():
    def evaluate(x, _):
        return {"value": 1.2345e14 if x["a"] == UNITS[:, 0].max() else (x["b"] - 0.5) ** 2 + x["a"]}

    assert error_where_feasible(informed(square(evaluate, ONE))) < 0.1


def test_runs_that_break_a_limit_count_in_full_towards_a_designs_mean():
    def evaluate(x, _):
        return {"value": x["a"] + 5 * x["b"] ** 4, "g": x["b"]}

    limits = {"g": Limit(max=0.6, probability=0.5)}
    problem = Problem({"a": Real(0, 1)}, ONE, evaluate, constraints=limits, uncertain={"b": uniform(0, 1)})
    optimizer = Optimizer(problem, 10)
    for a, b in UNITS:
        optimizer.add({"a": a, "b": b}, "high", evaluate({"a": a, "b": b}, "high"))
    estimate = optimizer.result().estimate
    # The mean of 5 b⁴ is 1, and 92% of it comes from where the limit is broken.
    assert estimate.value == pytest.approx(estimate.x["a"] + 1, abs=0.02)


def test_a_limit_that_spans_decades_downwards_is_met_closely():
    def evaluate(x, _):
        return {"value": x["a"] + (x["b"] - 0.5) ** 2, "margin": 1 - math.exp(12 * (0.7 - x["a"]))}

    result = drive(Optimizer(square(evaluate, ONE, constraints={"margin": Limit(min=0)}), 16))
    assert result.best.value < 0.705  # By chance: 0.8%.


@pytest.mark.parametrize("limited", [False, True])
def test_a_good_feasible_value_is_never_touched_and_the_order_is_kept(limited):
    problem = square(None, ONE, constraints={"g": Limit(max=0.5)} if limited else {})
    losses = np.column_stack([UNITS[:, 1], UNITS[:, 0]])[:, : 1 + limited]
    losses[UNITS[:, 0].argmin(), 0] = -1e12
    values, errors = moderated(problem, POINTS, losses)
    feasible = UNITS[:, 0] <= 0.5
    assert (values[feasible] == losses[feasible]).all() and not errors[feasible].any()
    assert (values[:, -1].argsort() == losses[:, -1].argsort()).all()


def test_runs_that_gather_at_an_optimum_do_not_make_the_others_wild():
    points = np.vstack([POINTS[:2], np.append(0.5 + 1e-4 * UNITS, np.zeros((64, 1)), 1)])
    losses = np.square(points[:, :2] - 0.5).sum(1, keepdims=True)
    assert (moderated(square(None, ONE), points, losses)[0] == losses).all()
