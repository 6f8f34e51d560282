"""Campaigns whose objectives and limits are formulas or matches."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import LEVELS, cube, drive, proposed, vector

from mfbo_ray import Categorical, Fidelity, InputError, Limit, Match, Optimizer, Problem, Real, Strategy
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.proposal.curve_components import CurveComponents
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.surrogates.base import at_level, tensor

DECAY = {"a": Real(0, 3), "k": Real(0.1, 3), "c": Real(-1, 1)}
TRUTH = {"a": 1.7, "k": 0.8, "c": 0.3}


def wing(x, fidelity):
    """The drag passes through zero."""
    a, b, c = vector(x)
    error = 0.03 * (fidelity == "low")
    return {
        "lift": 1 + a - 2 * (b - 0.4) ** 2 + error * a,
        "drag": a**2 + 0.3 * b - 0.15 + 0.2 * a * c + error,
    }


def decay(x, fidelity, points=30):
    t = np.linspace(0, 4, points)
    curve = x["a"] * np.exp(-x["k"] * t) + x["c"]
    return curve if fidelity == "high" else 1.1 * curve + 0.05 * t


@pytest.fixture(scope="module")
def ratio():
    """An optimizer with a few results of a ratio, its belief, and a model of each operand by itself."""
    problem = Problem(
        cube(3), LEVELS, derived={"value": "x2 * lift / (drag + 1)"}, objectives={"value": "max"}
    )
    optimizer = Optimizer(problem, 50)
    for row, unit in enumerate(np.random.default_rng(0).random((9, 3))):
        x, fidelity = problem.space.decode(unit), LEVELS[row % 2].name
        optimizer.add(x, fidelity, wing(x, fidelity))
    return ModelManager(
        optimizer.resolved_strategy.surrogate, optimizer._proposer.evidence.dataset()
    ).update()


def monte_carlo(belief, points, count=200_000):
    """The ratio in model units, from plain draws of its operands."""
    rng, posterior = np.random.default_rng(0), belief.objective
    lift, drag = (
        p.warp.invert(mean + variance.sqrt() * tensor(rng.standard_normal((count, 1))), 1)
        for p in posterior.operands
        for mean, variance in [p.moments(points)]
    )
    return posterior.warp.apply(-points[:, 2] * lift / (drag + 1), 1)[0]


def test_moments_draws_and_improvement_are_those_of_the_formula_of_the_operands(ratio):
    x = tensor([[0.1, 0.4, 0.9], [0.5, 0.5, 1.0], [0.9, 0.1, 0.95]])
    points, posterior = at_level(x, 1), ratio.objective
    draws = monte_carlo(ratio, points)
    mean, variance = posterior.moments(points)
    # 64 samples have a standard error of an eighth of the deviation, and of 18% of the variance.
    assert ((mean - draws.mean(0)).abs() < draws.std(0) / 8).all()
    assert variance.tolist() == pytest.approx(draws.var(0).tolist(), rel=0.18)
    assert posterior.covariance(points, points).diagonal().tolist() == pytest.approx(variance.tolist())
    paths = posterior.paths(2000, np.random.default_rng(0))(points)
    assert ((paths.mean(0) - draws.mean(0)).abs() < 4 * draws.std(0) / 2000**0.5).all()
    score = ExpectedImprovement().score(ratio, np.random.default_rng(0))(ratio.views(x)).exp()
    assert ((score - (ratio.incumbent - draws).clamp_min(0).mean(0)).abs() < draws.std(0) / 8).all()


def test_a_pending_run_takes_the_variance_and_leaves_the_belief(ratio):
    point = tensor([[0.5, 0.5, 1.0, 1]])
    before, after = ratio.objective, ratio.objective.extend(point, None)
    assert after.moments(point)[1] < 0.01 * before.moments(point)[1]
    assert after.mean(point) == pytest.approx(before.mean(point))


def test_a_ratio_with_a_pole_stays_easy():
    derived = {"ratio": "lift / drag", "value": "abs(ratio - 8) + (x0 - 0.4) ** 2 + (x2 - 0.5) ** 2"}
    result = drive(Optimizer(Problem(cube(3), LEVELS, wing, derived=derived), 12), workers=2)
    assert result.best.value < 0.02  # By chance: about one run in 10,000.


@pytest.mark.parametrize(
    "strategy", [None, Strategy(acquisition="thompson"), Strategy(search="turbo", batch="liar")]
)
def test_an_exact_objective_and_limit_are_used_and_not_learned(strategy):
    problem = Problem(
        {"w": Real(1, 10), "h": Real(2, 20), "alloy": Categorical(["steel", "al"])},
        [Fidelity("low", 0.1, params={"factor": 1.1}), Fidelity("high", 1, params={"factor": 1})],
        lambda x, fidelity: 6.1e4 / (x["w"] * x["h"] ** 2) * (0.9 if fidelity == "low" else 1),
        derived={
            "mass": "w * h * (7.8 if alloy == 'steel' else 2.7)",
            "use": "factor * stress / (400 if alloy == 'steel' else 120)",
            "slenderness": "h / w",
        },
        objectives={"mass": "min"},
        constraints={"use": Limit(max=1), "slenderness": Limit(max=6)},
    )
    optimizer = Optimizer(problem, 14, strategy=strategy)
    result = drive(optimizer, workers=2)
    assert max(trial.x["h"] / trial.x["w"] for trial in result.trials) <= 6
    lightest = 2.7 * 6 * (6.1e4 / 120 / 36) ** (2 / 3)
    assert lightest <= result.best.value < (1.02 if strategy is None else 1.25) * lightest
    mean, deviation = optimizer.predict([{"w": 9.5, "h": 3, "alloy": "steel"}])
    assert mean[0] == pytest.approx(9.5 * 3 * 7.8, rel=1e-6) and deviation[0] < 1e-4 * mean[0]


def test_a_cheap_level_that_gives_one_operand_is_still_used():
    def partly(x, fidelity):
        return {
            name: value for name, value in wing(x, fidelity).items() if fidelity == "high" or name == "lift"
        }

    problem = Problem(cube(3), LEVELS, partly, derived={"value": "drag - 3 * lift"})
    result = drive(Optimizer(problem, 10), workers=2)
    assert {trial.value for trial in result.trials if trial.fidelity == "low"} == {None}
    assert any(trial.fidelity == "low" for trial in proposed(result))
    assert result.best.value < -5  # The least is -5.034. By chance: one run in 2,000.


def test_a_formula_serves_under_uncertainty():
    problem = Problem(
        {"a": Real(0, 1)},
        evaluate=lambda x, _: {"flow": x["a"] * x["u"]},
        derived={"value": "(flow - 0.5) ** 2"},
        uncertain={"u": scipy.stats.uniform(0.5, 1)},
    )
    # The mean is least at E[u] / 2 E[u²].
    assert drive(Optimizer(problem, 12)).estimate.x["a"] == pytest.approx(0.5 / (1 + 1 / 12), abs=0.02)


def test_components_keep_the_gap_of_any_curve_and_are_few():
    rng = np.random.default_rng(0)
    designs = [dict(zip(DECAY, unit * [3, 3, 1], strict=True)) for unit in rng.random((60, 3))]
    residuals = np.array([decay(x, "high", 1000) - decay(TRUTH, "high", 1000) for x in designs])
    components = CurveComponents.of(residuals[:40], np.zeros(40), 3)
    residuals[-1] = 50 * rng.standard_normal(1000)
    assert len(components) <= 7
    gaps = components.gap(tensor(components.scores(residuals).T))
    assert gaps.tolist() == pytest.approx(np.linalg.norm(residuals, axis=1))


@pytest.mark.slow
def test_a_match_ends_a_hundred_times_below_the_same_gap_as_one_number():
    data = decay(TRUTH, "high")
    curves = Problem(DECAY, LEVELS, decay, objectives={"y": Match(data)})
    number = Problem(DECAY, LEVELS, lambda x, fidelity: math.sqrt(np.mean((decay(x, fidelity) - data) ** 2)))
    matched, plain = (drive(Optimizer(problem, 14), workers=2) for problem in (curves, number))
    assert matched.best.value < plain.best.value / 100
    assert matched.best.x == pytest.approx(TRUTH, abs=0.01)


@pytest.mark.slow
def test_noisy_data_are_fitted_as_least_squares_fits_them_within_a_limit():
    data = decay(TRUTH, "high", 200) + np.random.default_rng(0).normal(0, 0.05, 200)

    def misses(v):
        return decay(dict(zip(DECAY, v, strict=True)), "high", 200) - data

    peak = {"type": "ineq", "fun": lambda v: 1.9 - v[0] - v[2]}
    least = scipy.optimize.minimize(lambda v: np.mean(misses(v) ** 2), [1, 1, 0], constraints=peak, tol=1e-12)
    problem = Problem(
        DECAY,
        LEVELS,
        lambda x, fidelity: decay(x, fidelity, 200),
        derived={"peak": "max(y)"},
        objectives={"y": Match(data)},
        constraints={"peak": Limit(max=1.9)},
    )
    assert drive(Optimizer(problem, 14), workers=2).best.value == pytest.approx(
        math.sqrt(least.fun), rel=0.02
    )


def test_a_pickled_optimizer_goes_on_as_the_original_does():
    problem = Problem(
        DECAY,
        LEVELS,
        derived={"top": "2 * peak", "peak": "max(y)"},
        objectives={"y": Match(decay(TRUTH, "high"))},
        constraints={"top": Limit(max=9)},
    )
    optimizer = Optimizer(problem, 10, strategy=Strategy(initial=[5, 2]))
    for _ in range(8):
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, decay(trial.x, trial.fidelity))
    twins = [pickle.loads(pickle.dumps(optimizer)), copy.deepcopy(optimizer)]
    assert [twin.ask() for twin in twins] == [optimizer.ask()] * 2


def test_a_search_that_needs_the_objectives_own_model_is_refused():
    with pytest.raises(InputError, match="search 'additive': it needs a model of the objective itself"):
        Optimizer(Problem(DECAY, objectives={"y": Match([1, 2])}), 9, strategy=Strategy(search="additive"))
