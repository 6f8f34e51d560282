"""Luck keeps no limit: the model judges it, the last runs confirm it, and a repeat finds unstated noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from support import drive

from mfbo_ray import Limit, Optimizer, Problem, Real, load
from mfbo_ray.report.page import write_report
from mfbo_ray.report.summary import describe
from mfbo_ray.runtime import offline_ask_tell, steering_client
from mfbo_ray.storage.settings import Settings

#: The stress is 300 / t, so t must be at least 3.
PLATE = Problem({"t": Real(1, 5)}, objectives={"mass": "min"}, constraints={"stress": Limit(max=100)})
NOISY_PLATE = replace(PLATE, noisy=True)
SIZES = [2.7, 2.8, 2.9, 3.0, 3.1, 3.2, 3.5]


def readings(seed, sizes=SIZES * 10):
    rng = np.random.default_rng(seed)
    return [{"t": t, "mass": t, "stress": 300 / t + rng.normal(0, 5)} for t in sizes]


def given(problem, rows, budget=1, **options):
    optimizer = Optimizer(problem, budget, **options)
    for row in rows:
        optimizer.add({name: row[name] for name in problem.variables}, "target", row)
    return optimizer


def plate(seed, noise=5, **changes):
    rng = np.random.default_rng(seed)

    def evaluate(x, _):
        return {"mass": x["t"], "stress": 300 / x["t"] + rng.normal(0, noise)}

    return replace(PLATE, evaluate=evaluate, **changes)


def origins(result, origin):
    return [trial for trial in result.trials if trial.origin == origin]


@pytest.mark.parametrize("problem", [NOISY_PLATE, PLATE], ids=["stated", "shown by repeats"])
def test_a_lucky_reading_keeps_no_limit_and_the_summary_gives_the_interval(problem):
    result = given(problem, readings(1)).result()
    assert min(trial.x["t"] for trial in result.verified) < 3
    assert result.best.x["t"] in (3.1, 3.2) and result.best_prediction.runs == 10
    stress = result.best_prediction.constraints["stress"]
    assert stress.value == pytest.approx(300 / result.best.x["t"], abs=stress.high - stress.low)
    assert stress.high <= 100
    # The model knows more than the design's ten readings, and less than if all seventy were its.
    assert 5 / 70**0.5 < (stress.high - stress.low) / (2 * norm.ppf(0.975)) < 5 / 10**0.5
    assert f"(must be at most 100), mean: {stress.value:.6g} (95% interval {stress.low:.6g} to" in describe(
        result, 1, False
    )
    assert result.estimate.x["t"] > 3


def test_there_is_no_best_while_no_design_is_sure_and_the_folder_says_so(tmp_path):
    offline_ask_tell.ask(tmp_path, NOISY_PLATE, Settings(budget=1), 1, readings(0, [2.5, 2.7, 2.9] * 8))
    result = load(tmp_path)
    assert result.verified and result.best is None and result.pareto == []
    assert result.nearest.x["t"] == 2.9
    sentence = "no design keeps its limits with 95% confidence"
    assert sentence in describe(result, 1, False)
    assert sentence in write_report(tmp_path).read_text()


def test_a_limit_holds_for_the_mean_of_skewed_noise_and_not_its_median():
    """The median of the readings is 0.7 of their mean, which is 3 / t."""
    problem = replace(NOISY_PLATE, constraints={"stress": Limit(max=1)})
    rng, sizes = np.random.default_rng(0), np.linspace(1.5, 5, 250)
    rows = [{"t": t, "mass": t, "stress": 3 / t * rng.lognormal(-(0.85**2) / 2, 0.85)} for t in sizes]
    assert given(problem, rows).result().best.x["t"] > 2.8  # By medians it would be 2.1.


def test_flags_and_exact_outputs_are_judged_by_their_readings(caplog):
    limits = {"size": Limit(min=3.1), "meshed": Limit(min=1)}
    problem = replace(NOISY_PLATE, objectives={"stress": "max"}, constraints=limits)
    rows = [row | {"size": row["t"], "meshed": float(row["t"] != 3.1)} for row in readings(0)]
    assert given(problem, rows).result().best.x["t"] == 3.2
    rows = [row | {"meshed": 1.0} for row in rows]
    assert given(problem, rows).result().best.x["t"] == 3.1


def test_a_flag_that_is_kept_by_luck_is_tried_again_and_is_no_answer_once_it_differs():
    problem = replace(NOISY_PLATE, constraints={"passed": Limit(min=1)})
    rows = [{"t": t, "mass": t, "passed": t > 3.5 or t == 2} for t in (1, 1.5, 2, 2.5, 3, 4, 5)]
    optimizer = given(problem, rows)
    (trial,) = optimizer.ask()
    assert (trial.x, trial.origin) == ({"t": 2}, "confirmation")
    optimizer.tell(trial.id, {"mass": 2, "passed": False})
    assert optimizer.result().best is None and optimizer.result().nearest.x["t"] >= 4


def test_a_front_has_neither_lucky_limits_nor_lucky_objectives():
    problem = replace(NOISY_PLATE, objectives={"mass": "min", "sag": "min"})
    rng = np.random.default_rng(0)
    rows = [
        row | {"sag": (row["t"] - 4) ** 2 + rng.normal(0, 0.2)} for row in readings(0, [2.9, 3.3, 3.7] * 15)
    ]
    rows += [{"t": 5.0, "mass": 5.0, "stress": 60.0, "sag": sag} for sag in (-0.5, 1.5, 1.2, 1.4, 1.3, 1.1)]
    result = given(problem, rows).result()
    assert [trial.x["t"] for trial in result.pareto] == [3.3, 3.7]
    ends = result.reference
    exact = 0.4 * (ends["sag"] - 0.49) + (ends["mass"] - 3.7) * (ends["sag"] - 0.09)
    assert result.hypervolume == pytest.approx(exact, rel=0.1)
    assert "each design keeps its limits with 95% confidence" in describe(result, 1, False)


@pytest.mark.slow
@pytest.mark.parametrize(("noisy", "workers"), [(True, 3), (False, 1)])
def test_the_last_runs_confirm_an_answer_that_keeps_its_limit(noisy, workers):
    results = [drive(Optimizer(plate(seed, noisy=noisy), 20, seed=seed), workers) for seed in range(12)]
    sizes = np.array([result.best.x["t"] for result in results])
    # Where the last runs refute their design, the answer falls back on a thicker one.
    assert sum(sizes >= 3) >= 11 and sum((sizes >= 3) & (sizes < 3.5)) >= 9
    assert sum(result.best.x in [t.x for t in origins(result, "confirmation")] for result in results) >= 9
    for result in results:
        assert result.noisy and len(origins(result, "repeat")) == (0 if noisy else 1)


def test_a_goal_ends_the_campaign_only_after_its_answer_is_confirmed():
    result = drive(Optimizer(plate(0, noisy=True), 100, goal=3.6))
    assert result.stop_reason == "goal" and 3 <= result.best.x["t"] <= 3.6 and result.spent < 50
    assert (result.trials[-1].origin, result.trials[-1].x) == ("confirmation", result.best.x)


def test_one_repeat_shows_that_a_rough_solver_is_exact_and_its_best_result_stands():
    def rough(x, _):
        return (x["a"] - 0.3) ** 2 + 0.1 * np.sin(1e7 * x["a"])

    result = drive(Optimizer(Problem({"a": Real(0, 1)}, evaluate=rough), 30))
    assert len(origins(result, "repeat")) == 1 and not result.noisy
    assert result.best.value == min(trial.value for trial in result.trials)


def test_noise_is_found_where_the_model_takes_it_for_fine_detail():
    def is_found(seed):
        rng, optimizer = np.random.default_rng(seed), Optimizer(Problem({"a": Real(0, 1)}), 16, seed=seed)
        while not optimizer.noisy and (trials := optimizer.ask()):
            optimizer.tell(trials[0].id, (trials[0].x["a"] - 0.3) ** 2 + rng.normal(0, 0.2))
        return optimizer.noisy

    assert sum(map(is_found, range(6))) >= 5


def test_a_smooth_solver_is_never_repeated():
    assert not origins(drive(Optimizer(plate(0, noise=0), 15)), "repeat")


def test_noise_is_found_by_ask_and_tell_which_start_anew_each_time(tmp_path):
    rows = readings(0, np.linspace(2.5, 3.5, 40))
    (repeat,) = offline_ask_tell.ask(tmp_path, PLATE, Settings(budget=9), 1, rows)
    for stress in (98.0, 107.0):  # Earlier data may be rounded, so only the campaign's own run is repeated.
        assert not load(tmp_path).noisy
        steering_client.tell(tmp_path, [{"trial.id": repeat.id, "mass": repeat.x["t"], "stress": stress}])
        (repeat,) = offline_ask_tell.ask(tmp_path, PLATE, Settings(budget=9), 1)
    result = load(tmp_path)
    assert len(origins(result, "repeat")) == 1 and result.noisy and result.best.x["t"] > 3


def test_a_failure_code_is_not_the_answer_and_reaches_no_goal():
    drags = [(0.1, 0.031), (0.3, 0.024), (0.5, 0.022), (0.7, 0.027), (0.8, -9999), (0.9, -9999)]
    optimizer = given(Problem({"a": Real(0, 1)}), [{"a": a, "value": v} for a, v in drags], 9, goal=0.01)
    result = optimizer.result()
    assert result.pareto == [result.best] and result.best.value == 0.022 and result.stop_reason is None
