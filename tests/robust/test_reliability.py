"""Joint chance constraints, rare failures and expected feasibility, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats
from uncertain import campaign, informed

from mfbo_ray import Fidelity, InputError, Limit, Problem, Real, Strategy
from mfbo_ray.acquisition.belief import OutcomeConstraint
from mfbo_ray.robust.expected_feasibility import expected_feasibility
from mfbo_ray.robust.importance_sampling import design_points, importance_sample
from mfbo_ray.storage.problem_schema import problem_from, problem_schema, session_fields
from mfbo_ray.surrogates.base import tensor


def normals(names):
    return {name: stats.norm() for name in names}


def two_limits(**limit):
    """Two failures with a correlation of 0.6, in units that differ a thousandfold."""

    def evaluate(x, fidelity):
        first, second = x["s"] - x["a"], 0.6 * x["s"] + 0.8 * x["t"] - x["a"]
        return {"size": x["a"], "stress": first + 0.2 * (fidelity == "low"), "sag": 1000 * second}

    return Problem(
        {"a": Real(0, 5)},
        [Fidelity("low", 0.2), Fidelity("high", 1)],
        evaluate,
        objectives={"size": "min"},
        constraints=dict.fromkeys(["stress", "sag"], Limit(max=0, probability=0.99, **limit)),
        uncertain=normals("st"),
    )


def test_joint_limits_are_kept_together():
    """Each alone needs a = 2.326, and both together 2.55."""
    estimate = campaign(two_limits(joint=True), 20).estimate
    both = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf([estimate.x["a"]] * 2)
    figure = estimate.constraints["stress"]
    assert figure == estimate.constraints["sag"] and figure.statistic == "joint probability"
    assert figure.low >= 0.99 and 0.99 <= both < 0.992
    assert abs(figure.value - both) < figure.high - figure.low  # That is four standard errors.


def test_a_joint_limit_is_checked_and_recorded():
    with pytest.raises(InputError, match="a joint limit needs a probability"):
        Limit(max=0, joint=True)
    limits = {name: Limit(max=0, probability=p, joint=True) for name, p in [("f", 0.9), ("g", 0.99)]}
    with pytest.raises(InputError, match=r"share one probability, but f has 0\.9, g has 0\.99"):
        Problem({"a": Real(0, 1)}, constraints=limits, uncertain=normals("s"))
    joint, single = (problem_schema(two_limits(joint=joint)) for joint in (True, False))
    assert problem_from(joint).constraints == two_limits(joint=True).constraints
    assert session_fields(joint, None)["requires"] == ["joint"]
    assert "requires" not in session_fields(single, None) and "joint" not in single["constraints"]["sag"]


def test_sampling_at_the_design_points_finds_both_modes_of_a_rare_failure():
    axis, rng, risk = np.ones(12) / 12**0.5, np.random.default_rng(0), 1e-4
    centres = design_points(lambda rows: np.abs(rows @ axis), 12, risk, rng)
    assert set((centres @ axis / stats.norm.isf(risk)).round(2)) == {-1, 1}
    moved, weights = importance_sample(rng.standard_normal((4096, 12)), risk, centres)
    failing = weights @ (np.abs(moved @ axis) > stats.norm.isf(risk / 2)) / weights.sum()
    # Around a plane's design point, n draws err by about √(1.25 β / n). That is 5% here, and the bound thrice
    # it.
    assert failing == pytest.approx(risk, rel=0.15)


def test_a_failure_probability_of_one_in_ten_thousand_is_estimated_among_ten_inputs():
    names = [f"s{number}" for number in range(10)]
    problem = Problem(
        {"a": Real(2, 6)},
        evaluate=lambda x, _: {"value": x["a"], "g": sum(x[name] for name in names) / 10**0.5 - x["a"]},
        constraints={"g": Limit(max=0, probability=0.9999)},
        uncertain=normals(names),
    )
    estimate = informed(problem, 128).result().estimate
    figure, true = estimate.constraints["g"], stats.norm.sf(estimate.x["a"])
    assert 1 - figure.high <= true <= 1 - figure.low <= 1e-4
    # 8,192 draws at the design point err by 2.4%. Merely widened, they would by over 12%.
    assert 1 - figure.value == pytest.approx(true, rel=0.075) and figure.high - figure.low < 0.3 * true


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 0.4), (-1, 2)])
def test_expected_feasibility_is_its_integral(low, high):
    means, deviation = np.array([-3, 0, 0.4, 1.5]), 0.7

    def integral(mean, bound):
        def tent(f):
            return (2 * deviation - abs(f - bound)) * stats.norm.pdf(f, mean, deviation)

        return integrate.quad(tent, bound - 2 * deviation, bound + 2 * deviation, points=[bound])[0]

    expected = [sum(integral(mean, bound) for bound in (low, high) if np.isfinite(bound)) for mean in means]
    found = expected_feasibility(
        OutcomeConstraint(None, low, high), tensor(means), tensor([deviation**2] * 4)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_expected_feasibility_runs_along_the_limit_state_at_both_levels():
    def evaluate(x, fidelity):
        return {"value": x["a"], "g": np.exp(0.3 * (x["s"] + x["t"])) - x["a"] + 0.1 * (fidelity == "low")}

    problem = Problem(
        {"a": Real(0, 8)},
        [Fidelity("low", 0.2), Fidelity("high", 1)],
        evaluate,
        constraints={"g": Limit(max=0, probability=0.9999)},
        uncertain=normals("st"),
    )
    result = campaign(
        problem, 20, strategy=Strategy(search={"name": "robust", "refine": "expected-feasibility"})
    )
    assert 1 <= result.estimate.x["a"] / np.exp(0.3 * 2**0.5 * stats.norm.isf(1e-4)) < 1.03
    searched = [trial for trial in result.trials if trial.origin == "search"]
    assert {trial.fidelity for trial in searched} == {"low", "high"}
    # Other runs serve the objective. Of the inputs' own draws, one in 10,000 would be so near the limit.
    assert np.mean([abs(evaluate(trial.x, "high")["g"]) < 0.25 for trial in searched]) > 1 / 3
