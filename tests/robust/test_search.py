"""Campaigns under uncertainty, against closed forms and Monte Carlo on the true function."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from support import monte_carlo
from uncertain import campaign, informed

from mfbo_problems.uncertain import cantilever, two_wells
from mfbo_ray import Categorical, Fidelity, InputError, Limit, Optimizer, Problem, Real, Strategy
from mfbo_ray.problem.uncertainty import Interval, Scenarios, Tolerance
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.robust.input_samples import UncertainInputs
from mfbo_ray.robust.risk_posterior import RiskPosterior
from mfbo_ray.robust.variance_reduction import variance_reduction
from mfbo_ray.surrogates.base import at_level, tensor
from mfbo_ray.surrogates.output_warping import Warp

NORMAL = {"s": stats.norm()}


def test_the_robust_optimum_is_found_where_it_is_not_the_nominal_one():
    problem = two_wells()
    result = campaign(problem, problem.budget, workers=8)
    estimate, narrow, wide = result.estimate, {"a": 0.25, "b": 0.3}, {"a": 0.7, "b": 0.65}

    def truth(design):
        values = monte_carlo(problem, design)
        return (values.mean() + values.std()) / 2

    assert problem.evaluate(narrow | {"drift": 0}, "high") < problem.evaluate(wide | {"drift": 0}, "high")
    assert truth(estimate.x) < truth(wide) + 0.002 < truth(narrow)
    assert estimate.low <= truth(estimate.x) <= estimate.high < estimate.low + 0.05
    assert result.best is None and estimate.statistic == "0.5 × mean + 0.5 × deviation"
    assert {trial.fidelity for trial in result.trials if trial.origin == "search"} == {"low", "high"}


def test_the_cantilever_has_its_published_optimum():
    outputs = monte_carlo(cantilever(), {"width": 2.451, "height": 3.884}, 10**6)
    assert outputs["area"] == pytest.approx(9.52, abs=0.005)
    assert np.mean(outputs["stress"] > 1) == pytest.approx(0.00135, abs=0.00012)
    assert np.mean(outputs["deflection"] > 2.2535) < 0.00147


def test_a_chance_constraint_is_refined_at_its_limit_state_and_kept():
    problem = Problem(
        {"a": Real(0, 4)},
        evaluate=lambda x, _: {"gain": -x["a"], "g": np.exp(0.3 * (x["s"] + x["t"])) - x["a"]},
        objectives={"gain": "max"},
        constraints={"g": Limit(max=0, probability=0.99)},
        uncertain={"s": stats.norm(), "t": stats.norm()},
    )
    result, scale = campaign(problem, 24), 0.3 * 2**0.5
    a, figure = result.estimate.x["a"], result.estimate.constraints["g"]
    assert 1 <= a / np.exp(scale * stats.norm.ppf(0.99)) < 1.02
    assert 0.99 <= figure.low <= stats.norm.cdf(np.log(a) / scale) <= figure.high
    assert result.estimate.value == pytest.approx(-a, abs=0.01)
    assert np.median([abs(trial.outputs["g"]) for trial in result.trials[-8:]]) < 0.1


def test_a_worst_case_with_a_known_constraint_and_a_cheap_model_that_lacks_an_output():
    def evaluate(x, fidelity):
        value = (x["a"] - x["t"]) ** 2 + (x["b"] - 1) ** 2
        return (
            {"value": 0.8 * value + x["a"]} if fidelity == "low" else {"value": value, "g": x["b"] + x["t"]}
        )

    problem = Problem(
        {"a": Real(0, 1), "b": Real(0, 1)},
        [Fidelity("low", 0.3), Fidelity("high", 1)],
        evaluate,
        constraints={"g": Limit(max=1.4)},
        known="a <= 0.4",
        uncertain={"t": Interval(0.2, 0.8)},
    )
    result = campaign(problem, 16)
    estimate = result.estimate
    assert estimate.x == pytest.approx({"a": 0.4, "b": 0.6}, abs=0.02) and estimate.x["a"] <= 0.4
    assert estimate.value == pytest.approx(0.32, abs=0.02) and estimate.statistic == "worst case"
    assert estimate.x["b"] + 0.8 <= 1.4 and estimate.constraints["g"].value == pytest.approx(1.4, abs=0.02)
    assert all(trial.x["a"] <= 0.4 and trial.status == "done" for trial in result.trials)


def test_only_listed_scenarios_are_run_and_a_finite_space_is_used_up():
    table = {"al": {1: 0, 2: 0, 8: 9}, "ti": {1: 1, 2: 2, 8: 3}, "fe": {1: 4, 2: 4, 8: 0}}
    problem = Problem(
        {"alloy": Categorical(list(table))},
        evaluate=lambda x, _: table[x["alloy"]][x["load"]],
        uncertain={"load": Scenarios({1: 2, 2: 1, 8: 1})},
    )
    result = campaign(problem, 20)
    assert (result.stop_reason, len(result.trials), result.estimate.x) == ("exhausted", 9, {"alloy": "ti"})
    assert result.estimate.value == pytest.approx(1.75, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_keeps_out_of_where_runs_fail(seed):
    """Random designs pass one seed 14% of the time, and all three 0.3%."""

    def evaluate(x, _):
        return np.nan if x["a"] > 0.4 else (x["a"] - 0.5 - 0.1 * x["s"]) ** 2

    result = campaign(Problem({"a": Real(0, 1)}, evaluate=evaluate, uncertain=NORMAL), 16, seed=seed)
    assert 0.3 < result.estimate.x["a"] <= 0.4
    assert sum(trial.status == "failed" for trial in result.trials) < 8


def test_a_limit_by_deviations_on_an_objective_to_maximize():
    problem = Problem(
        {"a": Real(1, 3)},
        evaluate=lambda x, _: x["a"] * (1 + 0.1 * x["s"]),
        objectives={"value": "max"},
        constraints={"value": Limit(min=0, max=3, deviations=2)},
        uncertain=NORMAL,
    )
    estimate = informed(problem).result().estimate
    assert (estimate.x["a"], estimate.value) == pytest.approx((2.5, 2.5), abs=0.01)
    figure = estimate.constraints["value"]
    assert figure.statistic == "mean + 2 × deviation" and 2.99 < figure.low < figure.high <= 3


def test_when_no_design_is_reliable_enough_it_says_so_and_shows_the_nearest():
    problem = Problem(
        {"a": Real(0, 1)},
        evaluate=lambda x, _: {"value": x["a"], "g": x["a"] - x["s"]},
        constraints={"g": Limit(min=0, probability=0.99)},
        uncertain=NORMAL,
    )
    estimate = informed(problem).result().estimate
    assert not estimate.feasible and estimate.x["a"] == pytest.approx(1, abs=0.001)
    assert estimate.constraints["g"].value == pytest.approx(stats.norm.cdf(1), abs=0.003)


def test_the_worst_of_many_intervals_is_found_for_a_pinned_design():
    names = [f"t{number}" for number in range(12)]
    problem = Problem(
        {"a": Real(1, 1)},
        evaluate=lambda x, _: x["a"] + sum((-1) ** n * x[name] for n, name in enumerate(names)),
        uncertain={"a": Tolerance(0.5), **dict.fromkeys(names, Interval(-1, 1))},
    )
    estimate = informed(problem, 64).result().estimate
    assert estimate.x == {"a": 1} and estimate.value == pytest.approx(13.5, abs=0.3)


def test_a_runs_worth_for_a_mean_is_the_variance_that_conditioning_on_it_removes():
    problem = Problem({"a": Real(0, 1)}, evaluate=lambda x, _: np.sin(4 * x["a"] + x["s"]), uncertain=NORMAL)
    optimizer, rng, design = informed(problem, 8), np.random.default_rng(0), np.array([0.5])
    belief = ModelManager(
        optimizer.resolved_strategy.surrogate, optimizer._proposer.evidence.dataset()
    ).update()
    linear = replace(belief.objective, warp=Warp.identity(1))
    outlook = RiskPosterior(UncertainInputs(problem), belief.with_outputs([linear]), rng)
    units, worths = variance_reduction(outlook, design, [0], rng)
    points, weights = outlook.points(design[None], outlook.cases[0]), tensor(outlook.cases[0].weights)
    after = [linear.extend(run, None) for run in at_level(tensor(units), 0).split(1)]
    removed = torch.stack(
        [
            weights @ (linear.covariance(points, points) - p.covariance(points, points)) @ weights
            for p in after
        ]
    )
    np.testing.assert_allclose(worths[0] / worths.max(), removed / removed.max(), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "strategy", "message"),
    [
        ({}, {"search": "robust"}, "nothing in this problem is uncertain"),
        ({"uncertain": NORMAL, "objectives": {"m": "min", "l": "max"}}, {}, "optimizes one objective"),
        ({"uncertain": NORMAL}, {"search": "turbo"}, "search 'turbo' would choose the uncertain inputs"),
        ({"uncertain": NORMAL}, {"acquisition": "kg"}, "acquisition 'kg' judges single runs"),
        ({"uncertain": NORMAL}, {"constraints": "ieci"}, "Leave constraints at 'auto'"),
        ({"uncertain": NORMAL}, {"fidelity": "per-cost"}, "Use 'variance'"),
        ({"uncertain": NORMAL}, {"batch": "liar"}, "Use 'believer'"),
    ],
)
def test_what_cannot_serve_under_uncertainty_is_refused(options, strategy, message):
    with pytest.raises(InputError, match=message):
        Optimizer(Problem({"a": Real(0, 1)}, **options), 5, strategy=Strategy(**strategy))
