"""`goal`, `patience`, and the advice of a result."""

import numpy as np
import pytest
from scipy import stats
from support import bowl, drive, square

from mfbo_ray import InputError, Limit, Optimizer, Ordinal, Problem, Real
from mfbo_ray.problem.advice import on_bounds

TARGET = square().fidelities[1:]


def test_the_first_feasible_target_run_that_reaches_the_goal_ends_the_campaign():
    def evaluate(x, fidelity):
        return {"gain": -bowl(x, "high") + (fidelity == "low"), "a_out": x["a"]}

    problem = square(evaluate, objectives={"gain": "max"}, constraints={"a_out": Limit(min=0.35)})
    optimizer = Optimizer(problem, 30, goal=-0.004)
    result = drive(optimizer)
    good = [t for t in result.trials if t.fidelity == "high" and t.value >= -0.004 and t.x["a"] >= 0.35]
    assert result.stop_reason == "goal" and good == [result.trials[-1]] == [result.best]
    optimizer.enqueue({"a": 0, "b": 0})
    assert optimizer.stop_reason is None and len(drive(optimizer).trials) == len(result.trials) + 1
    optimizer.correct(result.best.id, {"gain": -0.1})
    assert optimizer.stop_reason is None and optimizer.ask()


def test_a_lucky_run_does_not_reach_the_goal():
    rng, optimizer = np.random.default_rng(0), Optimizer(Problem({"a": Real(0, 1)}, noisy=True), 9, goal=0)
    for a in np.repeat(np.linspace(0, 1, 8), 5):
        optimizer.add({"a": a}, "target", 1 + a + 0.6 * rng.normal())
    assert min(trial.value for trial in optimizer.trials) < 0 and optimizer.stop_reason is None
    for _ in range(40):
        optimizer.add({"a": 0.07}, "target", -1 + 0.1 * rng.normal())
    assert optimizer.stop_reason == "goal"


def test_patience_ends_a_campaign_that_has_found_its_optimum_and_a_discard_reopens_it():
    optimizer = Optimizer(square(lambda x, f: 1 + bowl(x, f)), 60, patience=4)
    result = drive(optimizer)
    assert result.stop_reason == "converged" and result.spent < 30
    assert result.best.value < 1.002  # A gain counts from a thousandth, and the model may miss one.
    for trial in (t for t in result.trials if t.fidelity == "high" and t.value < 1.01):
        optimizer.discard(trial.id)
    assert optimizer.stop_reason is None


def test_patience_waits_while_the_model_expects_a_gain():
    optimizer = Optimizer(square(fidelities=TARGET), 40, patience=2)
    for a, b in [(0.5, 0.5), (0.9, 0.1), (1, 0.4), (0.7, 0), (0.8, 0.3), (1, 0)]:
        optimizer.enqueue({"a": a, "b": b})
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, bowl(trial.x, "high"))
    assert optimizer.result().best.id == 0 and optimizer.stop_reason is None


def test_several_objectives_have_a_goal_each_and_converge_by_hypervolume():
    problem = Problem({"a": Real(0, 1)}, objectives={"f": "min", "g": "max"}, reference={"f": 1, "g": 0})
    reaching, stalling = Optimizer(problem, 20, goal={"f": 0.2, "g": 0.5}), Optimizer(problem, 20, patience=2)
    seen = []
    for a, f, g in [(0.1, 0.1, 0.4), (0.2, 0.3, 0.9), (0.3, 0.2, 0.5), (0.4, 0.5, 0.5), (0.5, 0.2, 0.5001)]:
        for optimizer in (reaching, stalling):
            optimizer.enqueue({"a": a})
            optimizer.tell(optimizer.ask()[0].id, {"f": f, "g": g})
        seen.append((reaching.stop_reason, stalling.stop_reason))
    assert seen == [(None, None), (None, None), ("goal", None), ("goal", None), ("goal", "converged")]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (square(), {"goal": "1"}, "goal must be a finite number"),
        (square(), {"goal": {"mass": 1}}, "unknown objective"),
        (square(), {"patience": 0}, "patience must be above zero"),
        (square(objectives={"f": "min", "g": "min"}), {"goal": 1}, "must name them"),
        (square(uncertain={"u": stats.norm()}), {"patience": 3}, "under uncertainty"),
    ],
)
def test_a_rule_without_meaning_is_refused(problem, options, message):
    with pytest.raises(InputError, match=message):
        Optimizer(problem, 5, **options)


def test_the_advice_tells_a_finished_search_from_one_that_was_cut_short():
    problem = square(lambda x, _: 1 + (x["a"] - 1.2) ** 2 + (x["b"] - 0.7) ** 2, TARGET)
    short, (budget, bounds) = (drive(Optimizer(problem, runs)).advice for runs in (4, 20))
    assert "worthwhile" in short[0] and "not look" not in short[0]
    assert budget.startswith("More budget does not look worthwhile")
    assert "the upper bound of a (1). " in bounds and "of b" not in bounds


def test_the_advice_on_a_list_of_sizes_is_to_add_one():
    problem = Problem({"thick": Ordinal([4, 5, 6])}, TARGET)
    assert "the smallest listed value of thick (4)" in "".join(on_bounds(problem, {"thick": 4}))
