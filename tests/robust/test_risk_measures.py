"""Cases and measures on known functions, against closed forms. No model is fitted here."""

import numpy as np
import pytest
import torch
from scipy import stats

from mfbo_ray import Limit, Problem, Real
from mfbo_ray.problem.uncertainty import Interval, MeanDeviation, Scenarios, Tolerance
from mfbo_ray.robust.input_samples import UncertainInputs
from mfbo_ray.robust.risk_measures import RiskMeasure, measures_of


def loss(function, uncertain, size=1024, limit=None, **options):
    """The last measure's loss at a = 2."""
    problem = Problem(
        {"a": Real(1, 3)}, uncertain=uncertain, constraints={"g": limit} if limit else {}, **options
    )
    inputs, measure = UncertainInputs(problem), measures_of(problem)[-1]
    cases = inputs.cases(size, np.random.default_rng(0), worst=measure.worst, risk=measure.risk)
    units = inputs.units(np.array([[0.5]]), cases.settings)[0]
    values = torch.tensor([function(**problem.space.decode(unit)) for unit in units], dtype=torch.float64)
    return float(measure.loss(values.view(cases.shape), torch.tensor(cases.weights)))


@pytest.mark.parametrize(("direction", "sign"), [("min", 1), ("max", -1)])
def test_mean_and_deviation_is_equation_67(direction, sign):
    s = stats.lognorm(0.4)
    found = loss(lambda a, s: a * s, {"s": s}, robust=MeanDeviation(0.7), objectives={"value": direction})
    assert found == pytest.approx(sign * 0.7 * 2 * s.mean() + 0.3 * 2 * s.std(), abs=0.003)


def test_a_limit_by_deviations_takes_its_nearer_side():
    limit = Limit(min=-5, max=20, deviations=3)
    found = loss(
        lambda a, s: a + s,
        {"a": Tolerance(stats.norm(0, 0.1), relative=True), "s": stats.poisson(4)},
        limit=limit,
    )
    assert found == pytest.approx(-5 - (6 - 3 * np.hypot(0.2, 2)), abs=0.03)


@pytest.mark.parametrize("risk", [0.7, 1e-2, 1e-6])
def test_the_quantile_of_a_chance_constraint_is_right_however_rare_the_failure(risk):
    uncertain = {name: stats.norm() for name in "stuv"}
    found = loss(lambda a, **s: sum(s.values()) / 2, uncertain, 4096, Limit(max=0, probability=1 - risk))
    assert found == pytest.approx(stats.norm.isf(risk), abs=0.05)


def test_a_limit_with_two_sides_shares_its_risk_between_them():
    found = loss(lambda a, s: s, {"s": stats.norm()}, limit=Limit(min=-1, max=1, probability=0.95))
    assert found == pytest.approx(0.96, abs=0.01)


def test_a_probability_reaches_its_target_just_where_the_loss_is_zero():
    measure = RiskMeasure("g", ((1.0, 0.0),), risk=0.01)
    values = torch.tensor(stats.norm.ppf((np.arange(1000) + 0.5) / 1000)).expand(5, 1, -1)
    weights = torch.full((1000,), 0.001, dtype=torch.float64)
    edge = -float(measure.loss(values[0], weights))
    margins = torch.tensor([-9, edge - 1e-4, edge + 1e-4, -1, 9], dtype=torch.float64)
    chances = measure.probability(values, weights, margins, sampled=True).tolist()
    assert chances == pytest.approx([1, 0.99, 0.99, stats.norm.cdf(1), 0], abs=0.001)
    assert chances[1] > 0.99 > chances[2]


def test_scenarios_are_summed_exactly():
    uncertain = {"s": Scenarios([5, 1, 2], [1, 6, 3]), "road": Scenarios({"wet": 1, "dry": 3})}
    assert loss(lambda a, s, road: s * (road == "wet"), uncertain) == pytest.approx(1.7 / 4)
    assert loss(lambda a, s, road: s * (road == "wet"), uncertain, robust="worst") == 5
    for probability, quantile in [(0.6, 1), (0.61, 2), (0.9, 2), (0.91, 5)]:
        assert loss(lambda a, s, road: s, uncertain, limit=Limit(max=0, probability=probability)) == quantile


def test_many_scenarios_are_sampled_by_their_weights():
    uncertain = {name: Scenarios([0, 1], [1, 3]) for name in "bcdefghijklm"}
    assert loss(lambda a, **s: sum(s.values()), uncertain) == pytest.approx(9, abs=0.02)


def test_an_interval_counts_at_its_worst_after_the_mean_is_taken():
    uncertain = {"t": Interval(-1, 2), "s": stats.norm(), "road": Scenarios([0, 4], [3, 1])}
    assert loss(lambda a, t, s, road: t * (s - road), uncertain) == pytest.approx(1, abs=0.01)


def test_a_tolerance_is_an_interval_about_the_nominal_value():
    assert loss(lambda a: a**2, {"a": Tolerance(0.5)}) == pytest.approx(6.25)
    assert loss(lambda a: a, {"a": Tolerance(Interval(-0.2, 0.1))}, limit=Limit(min=2)) == pytest.approx(0.2)


@pytest.mark.parametrize("options", [{"worst": True}, {"risk": 0.2}, {"deviations": 2.0}])
def test_bounds_hold_for_every_function_in_the_band(options):
    rng, measure = np.random.default_rng(0), RiskMeasure("g", ((1.0, 1.0), (-1.0, 0.5)), **options)
    middle, width = torch.tensor(rng.normal(size=(3, 20))), torch.tensor(rng.uniform(0, 0.3, (3, 20)))
    weights = torch.tensor(rng.dirichlet(np.ones(20)))
    losses = measure.loss(middle + width * torch.tensor(rng.choice([-1.0, 1], (500, 3, 20))), weights)
    assert measure.loss(middle, weights, (middle - width, middle + width)) <= losses.min()
    assert measure.loss(middle, weights, (middle + width, middle - width)) >= losses.max()
