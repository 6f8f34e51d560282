import math

import numpy as np
import pytest
from support import bowl, square

from mfbo_ray import Categorical, Fidelity, InputError, Optimizer, Real
from mfbo_ray.problem.space import Space
from mfbo_ray.proposal.cost_regression import CostRegressor

LEARNED = square(fidelities=[Fidelity("low"), Fidelity("high", cpus=4)])


def seconds(trial, rng):
    return (2 if trial.fidelity == "low" else 10) * math.exp(1.5 * trial.x["a"] + 0.1 * rng.standard_normal())


def test_a_forecast_follows_the_design_and_is_rarely_exceeded():
    rng, forecast = np.random.default_rng(0), CostRegressor(LEARNED.space)

    def draw(unit):
        return 5 * math.exp(3 * unit[0] + 0.2 * rng.standard_normal())

    for unit in rng.random((80, 2)):
        forecast.add(unit, draw(unit))
    assert forecast.typical(np.array([0.1, 0.5])) == pytest.approx(5 * math.exp(0.3), rel=0.15)
    assert forecast.typical(np.array([0.9, 0.5])) == pytest.approx(5 * math.exp(2.7), rel=0.15)
    assert 0.01 < np.mean([draw(unit) > forecast.cautious(unit) for unit in rng.random((2000, 2))]) < 0.1


def test_runs_that_are_learned_in_blocks_give_the_forecast_of_runs_learned_one_by_one(monkeypatch):
    space = Space({"a": Real(0, 1), "kind": Categorical(["x", "y", "z"])})
    rng, each, blocks, steps = np.random.default_rng(0), CostRegressor(space), CostRegressor(space), []
    runs = [
        (u, math.exp(3 * u[0] + (u[1] > 0.6) + rng.normal(0, 0.2))) for u in space.snap(rng.random((2100, 2)))
    ]
    for unit, amount in runs:
        each.add(unit, amount)
        each.typical(unit)
    monkeypatch.setattr(np, "outer", lambda *pair, outer=np.outer: steps.append(1) or outer(*pair))
    for unit, amount in runs:
        blocks.add(unit, amount)
    for unit, _ in runs[:9]:
        assert blocks.cautious(unit) == pytest.approx(each.cautious(unit), rel=1e-7)
    assert len(steps) < 100


@pytest.mark.parametrize("workers", [1, 4])
def test_learned_costs_are_core_seconds_and_overshoot_only_by_the_last_overruns(workers):
    optimizer, rng, pending, overruns = Optimizer(LEARNED, 1500), np.random.default_rng(workers), [], []
    while pending := pending + (new := optimizer.ask(workers - len(pending))):
        if new:
            assert optimizer.result().spent <= 1500
            overruns.clear()
        trial = pending.pop(0)
        told = optimizer.tell(trial.id, bowl(trial.x, trial.fidelity), seconds=(took := seconds(trial, rng)))
        assert told.cost == pytest.approx(took * (4 if trial.fidelity == "high" else 1))
        overruns.append(max(told.cost - trial.cost, 0))
    result = optimizer.result()
    assert 1300 < result.spent <= 1500 + sum(overruns)
    assert result.stop_reason == "budget" and result.best.value < 2e-4  # By chance: about 1%.


def test_a_learned_cost_needs_a_measurement():
    optimizer = Optimizer(LEARNED, 100)
    with pytest.raises(InputError, match="needs seconds= or cost="):
        optimizer.tell(optimizer.ask(1)[0].id, 1.0)
