import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import LEVELS, bowl, drive, identities, square

from mfbo_ray import Categorical, Fidelity, InputError, Integer, Limit, Optimizer, Problem, Real, Strategy
from mfbo_ray import load_problem as built_in
from mfbo_ray.acquisition.base import Acquisition
from mfbo_ray.strategy import Turbo

STRATEGIES = {
    "auto": Strategy(),
    "thompson": Strategy(acquisition="thompson"),
    "turbo": Strategy(search="turbo"),
    "regions": Strategy(acquisition="thompson", search=Turbo(regions=2)),
    "gp": Strategy(surrogate="gp"),
    "target": Strategy(fidelity="target"),
}


def wing(x, fidelity):
    mass = (
        (x["span"] - 2) ** 2
        + (math.log10(x["rate"]) + 2) ** 2 / 4
        + abs(x["ribs"] - 5) / 4
        + (x["alloy"] != "ti")
    )
    return mass + 0.1 * x["span"] * (fidelity == "low")


WING = Problem(
    {
        "span": Real(1, 4),
        "rate": Real(1e-5, 1, log=True),
        "ribs": Integer(2, 9),
        "alloy": Categorical(["al", "ti", "steel"]),
        "gap": Real(0.5, 0.5),
    },
    LEVELS,
    wing,
)


@pytest.mark.parametrize("name", STRATEGIES)
def test_every_strategy_keeps_the_rules_on_mixed_variables(name):
    result = drive(Optimizer(WING, 24, strategy=STRATEGIES[name], wait="never"), workers=4)
    for trial in result.trials:
        assert WING.space.clean(trial.x) == trial.x
        assert list(map(type, trial.x.values())) == [float, float, int, str, float]
    assert len(set(identities(result.trials))) == len(result.trials)
    assert 23 < result.spent <= 24 and result.stop_reason == "budget"
    assert result.trials[-1].fidelity == "high"
    assert ("low" in {trial.fidelity for trial in result.trials}) == (name not in ("gp", "target"))
    assert result.best.value < 0.03  # By chance: 1.4%.


@pytest.mark.parametrize("name", ["auto", "regions"])
def test_the_same_seed_gives_the_same_trials_even_if_the_model_is_looked_at(name):
    def trials(seed, look):
        optimizer = Optimizer(square(), 6, seed=seed, strategy=STRATEGIES[name])
        while batch := optimizer.ask(3):
            for trial in batch:
                optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
            if look:
                torch.rand(1), np.random.rand()
                optimizer.predict([batch[0].x])
        return identities(optimizer.result().trials)

    assert trials(1, look=False) == trials(1, look=True) != trials(2, look=False)


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ((1, 0), (1, 0)),
        ((1, 1e6), (1, -1e4)),
        ((1e9, 0), (1e-9, 0)),
        ((-1, 0), (1, 0)),
        ((-1e-3, 7), (1e3, 5)),
    ],
    ids=["plain", "shifted", "units", "negated", "all"],
)
@pytest.mark.parametrize("workers", [1, 4])
def test_the_optimum_does_not_depend_on_units_or_the_cheap_sign(low, high, workers):
    plain = built_in("currin")

    def evaluate(x, fidelity):
        scale, shift = low if fidelity == "low" else high
        return scale * plain.evaluate(x, fidelity) + shift

    result = drive(
        Optimizer(
            replace(plain, evaluate=evaluate), 14, strategy=Strategy(acquisition="ei", initial=[16, 1])
        ),
        workers,
    )
    assert plain.evaluate(result.best.x, "high") == pytest.approx(13.798722, abs=0.01)


def test_maximizing_mirrors_minimizing():
    lowest = drive(Optimizer(square(), 6))
    highest = drive(Optimizer(square(lambda x, f: -bowl(x, f), objectives={"lift": "max"}), 6))
    assert identities(lowest.trials) == identities(highest.trials)
    assert highest.best.outputs == {"lift": -lowest.best.value}
    assert highest.estimate.value == pytest.approx(-lowest.estimate.value)
    assert highest.estimate.low < -bowl(highest.estimate.x, "high") < highest.estimate.high


def test_three_levels_are_all_used():
    result = drive(Optimizer(built_in("hartmann3"), 6), workers=3)
    assert {trial.fidelity for trial in result.trials if trial.origin == "search"} >= {"low", "high"}
    assert result.best.value == pytest.approx(-3.86278, abs=0.01)


def test_one_fidelity_is_enough():
    assert drive(Optimizer(square(fidelities=LEVELS[1:]), 16)).best.value < 1e-4  # By chance: 0.5%.


@pytest.mark.parametrize("budget", [1, 1.05, 1.1, 1.3, 2, 2.3, 3.7])
@pytest.mark.parametrize("workers", [1, 50])
def test_small_budgets_are_kept_and_end_on_the_target(budget, workers):
    result = drive(Optimizer(square(), budget, wait="never"), workers)
    assert budget - 1 < result.spent <= budget
    assert result.trials[-1].fidelity == "high" and result.best is not None


def test_decimal_costs_add_up_exactly():
    result = drive(Optimizer(square(fidelities=[Fidelity("high", 0.1)]), 0.3))
    assert (len(result.trials), result.spent) == (3, 0.3)


def test_max_trials_ends_on_the_target():
    result = drive(Optimizer(square(), 100, max_trials=9), workers=2)
    assert (len(result.trials), result.trials[-1].fidelity, result.stop_reason) == (9, "high", "max_trials")


def test_running_and_failed_trials_are_charged_and_added_ones_are_not():
    optimizer = Optimizer(square(fidelities=LEVELS[1:]), 4, wait="never")
    optimizer.add({"a": 0, "b": 0}, "high", 1.0, cost=50)
    first, second, _ = optimizer.ask(3)
    optimizer.fail(first.id, "why")
    optimizer.tell(second.id, 1.0, cost=1.5, seconds=3)
    assert optimizer.result().spent == 3.5
    assert optimizer.ask(1) == [] and optimizer.result().stop_reason is None


@pytest.mark.parametrize("name", ["auto", "regions"])
@pytest.mark.parametrize("workers", [1, 7])
def test_a_discrete_space_is_used_up_without_a_repeat(name, workers):
    variables = {"n": Integer(1, 4), "kind": Categorical(["a", "b", "c"]), "gap": Real(1, 1)}
    problem = Problem(variables, LEVELS, lambda x, f: x["n"] + "bca".index(x["kind"]))
    result = drive(Optimizer(problem, 100, strategy=STRATEGIES[name]), workers)
    assert result.stop_reason == "exhausted"
    assert len(set(identities(result.trials))) == len(result.trials)
    assert sum(trial.fidelity == "high" for trial in result.trials) == 12


def test_a_space_of_one_design_runs_it_once():
    result = drive(Optimizer(Problem({"a": Real(2, 2)}, LEVELS, lambda x, f: x["a"]), 5))
    assert (identities(result.trials), result.stop_reason) == ([("high", 2.0)], "exhausted")


def test_an_optimum_in_a_corner_is_not_run_again():
    result = drive(Optimizer(square(lambda x, f: x["a"] + x["b"]), 10), workers=3)
    assert result.best.x == {"a": 0, "b": 0}
    assert len(set(identities(result.trials))) == len(result.trials)


def test_a_noisy_problem_may_repeat_a_design():
    rng = np.random.default_rng(0)
    problem = Problem(
        {"n": Integer(1, 3)}, LEVELS[1:], lambda x, f: x["n"] + 0.3 * rng.standard_normal(), noisy=True
    )
    result = drive(Optimizer(problem, 15))
    assert (len(result.trials), result.estimate.x) == (15, {"n": 1})


def test_hundreds_may_be_pending_before_and_after_any_result():
    optimizer = Optimizer(square(), 10_000)
    first = optimizer.ask(300)
    for trial in first[:30]:
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    assert len(set(identities(first + optimizer.ask(300)))) == 600


@pytest.mark.parametrize("wait", ["auto", "never"])
def test_a_worker_waits_only_near_the_end_of_the_budget(wait):
    optimizer, pending, waits = Optimizer(square(), 40, wait=wait, strategy=Strategy(acquisition="ei")), [], 0
    while pending := pending + optimizer.ask(6 - len(pending)):
        left = 40 - optimizer.result().spent
        if len(pending) < 6 and left >= 1:
            waits += 1
            assert left <= 4 * len(pending)
        trial = pending.pop(0)
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    assert (waits > 0) == (wait == "auto")


def test_predictions_are_in_the_units_of_each_fidelity():
    optimizer, rng = Optimizer(square(objectives={"lift": "max"}), 5), np.random.default_rng(0)
    scales = {"low": -3, "high": 1000}
    for fidelity, count in (("low", 30), ("high", 10)):
        for a, b in rng.random((count, 2)):
            optimizer.add({"a": a, "b": b}, fidelity, 5 + scales[fidelity] * bowl({"a": a, "b": b}, fidelity))
    designs = [{"a": a, "b": b} for a, b in 0.1 + 0.8 * rng.random((20, 2))]
    for fidelity, scale in scales.items():
        mean, deviation = optimizer.predict(designs, fidelity=fidelity)
        errors = np.abs(mean - [5 + scale * bowl(x, fidelity) for x in designs])
        assert errors.max() < 0.02 * abs(scale) and (errors < 4 * deviation).all()


def test_a_result_with_a_large_standard_error_counts_for_little():
    def prediction(**stderr):
        optimizer = Optimizer(Problem({"a": Real(0, 1)}), 5)
        for a in np.linspace(0, 1, 6):
            optimizer.add({"a": a}, "target", a)
        optimizer.add({"a": 0.5}, "target", 1.0, **stderr)
        return optimizer.predict([{"a": 0.5}])[0][0]

    assert prediction(stderr=10) == pytest.approx(0.5, abs=0.02)
    assert prediction() > 0.9


@pytest.mark.parametrize("name", ["auto", "thompson", "turbo"])
def test_a_limit_on_an_output_is_kept_and_its_edge_found(name):
    def evaluate(x, fidelity):
        return {"value": bowl(x, fidelity), "stress": 1000 * (x["b"] - x["a"]) + 30 * (fidelity == "low")}

    problem = square(evaluate, constraints={"stress": Limit(max=0)})
    best = drive(Optimizer(problem, 16, strategy=STRATEGIES[name]), workers=2).best
    assert best.outputs["stress"] <= 0 and best.value == pytest.approx(0.08, abs=0.002)  # By chance: 0.3%.


def test_known_constraints_are_never_broken():
    result = drive(
        Optimizer(square(known=[lambda x: x["b"] - x["a"], lambda x: x["a"] < 0.9]), 10), workers=3
    )
    assert all(trial.x["b"] <= trial.x["a"] < 0.9 for trial in result.trials)
    assert result.best.value == pytest.approx(0.08, abs=0.001)  # By chance: 0.2%.


@pytest.mark.slow
@pytest.mark.parametrize("bad", [math.nan, 1e10], ids=["nan", "penalty"])
def test_a_region_that_fails_is_avoided_and_the_optimum_at_its_edge_found(bad, caplog):
    """Half of the space fails, and the objective falls towards that half."""
    problem = square(lambda x, f: bad if x["a"] < 0.5 else bowl(x, f))
    results = [drive(Optimizer(problem, 25, seed=seed), workers=2) for seed in range(3)]
    late = [trial for result in results for trial in result.trials[len(result.trials) // 2 :]]
    assert np.mean([trial.x["a"] < 0.5 for trial in late]) < 0.2  # By chance: under 0.5%.
    assert np.median([result.best.value for result in results]) < 0.04 + 0.01
    assert all(message.startswith("Set aside") for message in caplog.messages)


def test_failures_that_strike_at_random_close_no_region():
    rng = np.random.default_rng(0)
    problem = square(lambda x, f: None if rng.random() < 0.25 else bowl(x, f))
    assert drive(Optimizer(problem, 20)).best.value < 1e-4  # By chance: 0.5%.


def test_if_every_run_fails_there_is_no_best():
    result = drive(Optimizer(square(lambda x, f: math.inf), 4), workers=2)
    assert (result.best, result.estimate, result.stop_reason) == (None, None, "budget")
    assert {(trial.status, trial.value) for trial in result.trials} == {("failed", None)}


def test_a_users_own_score_is_followed():
    class Rightmost(Acquisition):
        def score(self, belief, rng):
            return lambda views: views[0].points[:, 0]

    result = drive(Optimizer(square(), 5, strategy=Strategy(acquisition=Rightmost())))
    assert {trial.x["a"] for trial in result.trials if trial.origin == "search"} == {1.0}


def test_torch_is_left_as_it_was():
    before = torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
    with torch.no_grad():
        without_gradients = drive(Optimizer(square(), 4))
    assert identities(without_gradients.trials) == identities(drive(Optimizer(square(), 4)).trials)
    assert (torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()) == before


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Optimizer(square(), 0.5), "less than one run of the target 'high'"),
        (lambda: Optimizer(square(), math.nan), "budget must be a finite number"),
        (lambda: Optimizer("levy2", 5), "use load_problem"),
        (lambda: Optimizer(square(), 5, wait="yes"), "Choose from: auto, never"),
        (lambda: Strategy(acquisition="thomson"), "Did you mean 'thompson'"),
        (lambda: Strategy(search={"name": "turbo", "region": 2}), "Did you mean 'regions'"),
        (lambda: Strategy(search={"name": "turbo", "regions": 0}), "regions must be at least 1"),
        (
            lambda: Optimizer(square(), 5, strategy=Strategy(surrogate="gp", fidelity="variance")),
            "Use the surrogate 'ar1'",
        ),
        (
            lambda: Optimizer(square(), 5, strategy=Strategy(acquisition="ei", constraints="thompson")),
            "goes with",
        ),
        (lambda: Optimizer(square(), 5, strategy=Strategy(initial={"lo": 3})), "Did you mean 'low'"),
        (
            lambda: Optimizer(
                square(objectives={"p": "min", "q": "min"}), 5, strategy=Strategy(acquisition="ei")
            ),
            "Use 'ehvi'",
        ),
        (lambda: Optimizer(square(), 5).tell(3, 1.0), "there is no trial 3"),
        (lambda: Optimizer(square(), 5).add({"a": 2, "b": 0}, "low", 1), "variable 'a': 2.0 lies outside"),
        (lambda: Optimizer(square(), 5).add({"a": 0}, "low", 1), "lacks the variable 'b'"),
        (lambda: Optimizer(square(), 5).add({"a": 0, "b": 0}, "fine", 1), "unknown fidelity 'fine'"),
        (lambda: Optimizer(square(), 5).predict([{"a": 0, "b": 0}]), "needs a finished trial"),
    ],
)
def test_wrong_calls_are_refused_with_the_fix(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_refused_tell_changes_nothing():
    optimizer = Optimizer(square(), 5)
    (trial,) = optimizer.ask(1)
    with pytest.raises(InputError, match="cost must be zero or more"):
        optimizer.tell(trial.id, 1.0, cost=-1)
    assert optimizer.tell(trial.id, 2.0).status == "done"
    with pytest.raises(InputError, match="already ended"):
        optimizer.tell(trial.id, 3.0)
    assert optimizer.result().trials[0].value == 2
