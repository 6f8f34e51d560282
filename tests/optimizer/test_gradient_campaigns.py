"""Campaigns whose simulator gives gradients."""

import numpy as np
import pytest
from support import LEVELS, cube, drive, identities, vector

from mfbo_ray import Limit, Match, Optimizer, Problem, Strategy
from mfbo_ray.problem.gradients import contradictions
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.surrogates import AR1

WEIGHTS = np.arange(1.0, 7.0)
#: Lagrange's least value of Σ w (x − 0.3)² with Σ x ≥ 2.4.
LIMITED = 0.6**2 / (1 / WEIGHTS).sum()


def bowl(report=lambda slopes, fidelity: slopes, **more):
    """Six variables, and 0 at 0.3 in each. The cheap level is tilted."""

    def evaluate(x, fidelity):
        at, tilt = vector(x), 0.2 * (fidelity == "low")
        slopes = {"y": 2 * WEIGHTS * (at - 0.3) + tilt, "sum": np.ones(6)}
        gradient = {name: dict(zip(x, report(each, fidelity), strict=False)) for name, each in slopes.items()}
        gradient = {name: part for name, part in gradient.items() if part}
        return {"y": WEIGHTS @ (at - 0.3) ** 2 + tilt * at.sum(), "sum": at.sum(), "gradient": gradient}

    return Problem(cube(6), LEVELS, evaluate, objectives={"y": "min"}, **more)


def withheld(slopes, fidelity):
    return []


def dataset_of(problem, designs):
    optimizer = Optimizer(problem, 1)
    for unit, fidelity in designs:
        x = problem.space.decode(unit)
        optimizer.add(x, fidelity, problem.evaluate(x, fidelity))
    points = [np.append(unit, problem.level(fidelity)) for unit, fidelity in designs]
    return Dataset.none(problem).plus(optimizer.trials, points)


def test_gradients_find_an_optimum_on_a_limit_far_sooner_with_cheap_runs_and_pending_trials():
    limit = {"constraints": {"sum": Limit(min=2.4)}}
    given, plain = (drive(Optimizer(p, 7), workers=2) for p in (bowl(**limit), bowl(withheld, **limit)))
    assert given.best.value - LIMITED < min(0.01, (plain.best.value - LIMITED) / 5)


@pytest.mark.parametrize(
    "report",
    [lambda slopes, fidelity: slopes[:4], lambda slopes, fidelity: slopes if fidelity == "low" else []],
    ids=["some variables", "the cheap level"],
)
def test_a_part_of_the_gradient_helps_too(report):
    given, plain = (drive(Optimizer(bowl(each), 6)) for each in (report, withheld))
    assert given.best.value < plain.best.value / 2


def test_a_wrong_gradient_is_told_once_and_costs_little(caplog):
    result = drive(Optimizer(bowl(lambda slopes, fidelity: -slopes if fidelity == "low" else []), 14))
    (warning,) = caplog.messages
    assert "'y' at the fidelity 'low'" in warning and "wrong sign" in warning
    assert contradictions(result.problem, result.trials) == [warning]
    assert result.best.value < 0.05  # A random design has 2.6 on average.


def test_a_contradicted_gradient_reaches_no_model_and_another_levels_only_once_it_is_confirmed():
    units = np.random.default_rng(0).random((30, 6))
    problem = bowl(lambda slopes, fidelity: -slopes if fidelity == "low" else slopes)
    designs = [(unit, "low") for unit in units[:20]] + [(unit, "high") for unit in units[20:]]
    assert dataset_of(problem, designs[:23]).observations(0).gradients is None
    kept = dataset_of(problem, designs).observations(0).gradients
    assert kept[:20].isnan().all()
    np.testing.assert_allclose(kept[20:], 2 * WEIGHTS * (units[20:] - 0.3))


def test_a_value_that_is_moderated_loses_its_gradient():
    units = np.concatenate([np.random.default_rng(0).uniform(0.29, 0.31, (8, 6)), np.ones((1, 6))])
    dataset = dataset_of(bowl(constraints={"sum": Limit(max=3)}), [(unit, "high") for unit in units])
    assert dataset.observations(0, moderate=True).gradients.isnan().all(1).tolist() == [False] * 8 + [True]
    assert dataset.observations(0).gradients.isfinite().all()


@pytest.mark.parametrize(
    ("part", "choice"),
    [("surrogate", "nargp"), ("surrogate", AR1(kernel="matern32")), ("search", "additive")],
)
def test_a_model_that_cannot_use_gradients_says_so_once_and_runs_as_without_them(part, choice, caplog):
    strategy = Strategy(**{part: choice})
    given = drive(Optimizer(bowl(), 3, strategy=strategy, max_trials=8))
    (warning,) = caplog.messages
    assert f"this {part} cannot use" in warning
    plain = drive(Optimizer(bowl(withheld), 3, strategy=strategy, max_trials=8))
    assert identities(given.trials) == identities(plain.trials)


def test_the_gradient_of_a_list_is_said_to_be_unused(caplog):
    def evaluate(x, fidelity):
        return {"curve": [x["x0"], 2 * x["x0"]], "gradient": {"curve": {"x0": [1, 2]}}}

    drive(Optimizer(Problem(cube(1), LEVELS, evaluate, objectives={"curve": Match([0.3, 0.6])}), 3))
    (warning,) = caplog.messages
    assert "no gradient of a list such as 'curve'" in warning


def test_the_first_design_shrinks_at_the_levels_that_give_gradients():
    def sizes(report):
        optimizer, counts = Optimizer(bowl(report), 40), {"low": 0, "high": 0}
        while (trial := optimizer.ask(1)[0]).origin == "design":
            optimizer.tell(trial.id, optimizer.problem.evaluate(trial.x, trial.fidelity))
            counts[trial.fidelity] += 1
        return list(counts.values())

    assert sizes(withheld) == [48, 4]
    assert sizes(lambda slopes, fidelity: slopes) == [19, 2]  # Divided by √7, and rounded up.
    assert sizes(lambda slopes, fidelity: slopes if fidelity == "low" else []) == [19, 4]
