"""When a cheap level is trusted."""

import math
from collections import Counter

import numpy as np
import pytest
from support import bowl, drive, proposed, square

from mfbo_ray import (
    Fidelity,
    Limit,
    Optimizer,
    load_problem,
)
from mfbo_ray import load_problem as built_in


def test_a_useless_cheap_model_drops_out(caplog):
    result = drive(Optimizer(built_in("hartmann6-useless"), 30))
    assert sum(trial.cost for trial in result.trials if trial.fidelity == "low") < 6
    (warning,) = caplog.messages
    assert "'low' shows no correlation" in warning


def test_a_cheap_level_that_always_fails_is_given_up():
    result = drive(Optimizer(square(lambda x, f: None if f == "low" else bowl(x, f)), 20))
    assert sum(trial.cost for trial in result.trials if trial.status == "failed") < 4
    assert result.best.value < 1e-4  # By chance: 0.6%.


def test_a_useless_level_costs_only_ten_repeats_of_the_targets_designs(caplog):
    problem = load_problem("hartmann6-useless")
    optimizer = Optimizer(problem, 30)
    for _ in range(24):
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, problem.evaluate(trial.x, trial.fidelity))
    result = optimizer.result()
    assert Counter(trial.fidelity for trial in result.trials) == {"low": 10, "high": 14}
    targets = [problem.space.key(trial.x) for trial in result.trials if trial.fidelity == "high"]
    assert all(problem.space.key(trial.x) in targets for trial in result.trials)
    (warning,) = caplog.messages
    assert "'low' shows no correlation" in warning


@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_that_correlates_gets_its_first_design(sign):
    problem = square(lambda x, fidelity: bowl(x, fidelity) * (sign if fidelity == "low" else 1))
    optimizer = Optimizer(problem, 30)
    for _ in range(26):
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, problem.evaluate(trial.x, trial.fidelity))
    assert sum(trial.fidelity == "low" for trial in optimizer.result().trials) >= 20


@pytest.mark.slow
def test_a_useless_level_takes_little_of_a_small_budget(caplog):
    def evaluate(x, fidelity):
        return bowl(x, "high") if fidelity == "high" else math.sin(1e3 * x["a"] + 2e3 * x["b"])

    results = [drive(Optimizer(square(evaluate), 14, seed=seed)) for seed in range(5)]
    spent = [sum(t.cost for t in result.trials if t.fidelity == "low") for result in results]
    assert np.median(spent) < 0.8  # Six pairs. Its initial design alone would take 1.6.


def cheap_runs_far_from_the_answer(cost):
    result = drive(Optimizer(square(bowl, [Fidelity("low", cost), Fidelity("high", 1)]), 7))
    return sum(t.fidelity == "low" and bowl(t.x, "high") > 0.01 for t in proposed(result))


def test_the_cheaper_a_level_is_the_more_it_explores():
    assert cheap_runs_far_from_the_answer(0.001) >= 10 + cheap_runs_far_from_the_answer(0.2)


def test_no_target_run_goes_to_a_design_that_cheap_runs_rule_out():
    def evaluate(x, fidelity):
        sag = 0.1 / (0.1 + x["a"]) ** 3 / (0.2 + x["b"])
        return {"value": x["a"] + x["b"], "sag": sag * (0.9 if fidelity == "low" else 1)}

    for seed in range(3):
        result = drive(Optimizer(square(evaluate, constraints={"sag": Limit(max=1)}), 12, seed=seed))
        # A fifth of all designs sag five times the limit.
        assert max(t.outputs["sag"] for t in result.trials if t.fidelity == "high") < 5


@pytest.mark.parametrize("seed", range(2))
def test_the_results_of_a_useless_level_are_in_no_model_also_after_a_resume(seed, caplog):
    """Campaigns that differ only in the junk predict and propose the same."""
    problem = square(bowl, [Fidelity("junk", 0.1), Fidelity("low", 0.1), Fidelity("high", 1)])
    designs = [{"a": a, "b": b} for a, b in np.random.default_rng(seed).random((12, 2))]
    values = np.array([bowl(x, "high") for x in designs])

    def holding(junk):
        optimizer = Optimizer(problem, 50, seed=seed)
        for x, value, other in zip(designs, values, junk, strict=True):
            for fidelity, result in [("junk", other), ("low", value + 0.1 * x["a"]), ("high", value)]:
                optimizer.add(x, fidelity, result)
        while (trial := optimizer.ask()[0]).origin != "search":
            assert trial.fidelity != "junk"
            optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
        return optimizer

    one, other = holding([0.4] * 10 + [5, -3]), holding([7.0] * 12)
    resumed = Optimizer(problem, 50, seed=seed)
    for trial in other.trials:
        resumed.record(trial)
    assert one.trials[-1].x == other.trials[-1].x
    for optimizer in (other, resumed):
        assert np.array_equal(optimizer.predict(designs), one.predict(designs))
        with pytest.raises(ValueError, match="no correlation"):
            optimizer.predict(designs, "junk")
    assert resumed.result().estimate == one.result().estimate
    assert ["'junk' shows no correlation" in message for message in caplog.messages] == [True, True]
