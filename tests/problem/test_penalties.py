"""Penalty values are set aside, with a word to the user, and real results never are."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LEVELS, bowl, drive, identities, square

from mfbo_ray import Categorical, Limit, Optimizer, Problem, Real, Strategy
from mfbo_ray.problem.penalties import penalty_cells
from mfbo_ray.report.summary import as_json, describe

GRID = [{"a": a, "b": b} for a, b in np.random.default_rng(0).random((12, 2))]


def holding(values, fidelity, **more):
    optimizer = Optimizer(square(**more), 20, strategy=Strategy(initial=0))
    for x, value in zip(GRID, values, strict=False):
        optimizer.add(x, fidelity, value)
    return optimizer


@pytest.mark.parametrize("fidelity", ["low", "high"])
@pytest.mark.parametrize("penalty", [1e10, 99999, 1e8 + 0.37, 3.4028235e38, 1.7e308])
def test_a_penalty_is_named_once_and_in_the_summary(penalty, fidelity, caplog):
    optimizer = holding([0.3, 0.1, penalty, 0.2], fidelity)
    assert optimizer.ask() and optimizer.ask()
    (warning,) = caplog.messages
    assert f"trial 2: value = {penalty:.6g}" in warning and "detect_penalties" in warning
    assert warning in describe(optimizer.result(), 1, False)
    assert list(as_json(optimizer.result())["set_aside"]) == [2]


def test_detection_can_be_turned_off(caplog):
    optimizer = holding([0.3, 0.1, 1e10, 0.2], "high", detect_penalties=False)
    assert optimizer.predict([GRID[2]])[0] == pytest.approx(1e10, rel=0.05)
    assert optimizer.ask() and not caplog.messages and not optimizer.result().set_aside


@pytest.mark.parametrize("direction", ["min", "max"])
@pytest.mark.parametrize("fidelity", ["low", "high"])
@pytest.mark.parametrize(
    "values",
    [
        [1e-40, 1e-23, 1e-31, 0.9],  # A peak.
        [1e-40, 1e-23, 1e-31, 73_412.7],
        [0, 0, 0, 0, 0.99991, 0.99992],  # A plain, and results that have converged on a peak.
        [1e-12, 2e-12, 3e-12, 0.5, 3],
        [5000, 5000, 4000.001, 4000.002],
    ],
)
def test_real_results_beyond_a_wide_gap_are_kept(values, fidelity, direction):
    assert not holding(values, fidelity, objectives={"value": direction}).result().set_aside


def test_a_narrow_peak_that_a_cheap_run_has_seen_is_found():
    def peak(x, fidelity):
        shift = 0.005 * (fidelity == "low")
        return math.exp(-((x["a"] - 0.63 - shift) ** 2 + (x["b"] - 0.37 - shift) ** 2) / (2 * 0.03**2))

    # Above a half on 0.4% of the square, so random target runs get there 4% of the time; above 0.9, 0.6%.
    assert drive(Optimizer(square(peak, objectives={"value": "max"}), 13)).best.value > 0.9


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from([np.exp, np.tanh, np.cbrt, np.floor, lambda z: z**9, lambda z: -np.exp(-z)]),
    st.floats(0.1, 500),
    st.integers(-100, 80),
    st.sampled_from([1, -1]),
)
def test_any_monotone_rescaling_of_a_cheap_level_gives_valid_trials_and_loses_no_result(
    shape, steepness, decades, sign
):
    def rescaled(x, fidelity):
        value = bowl(x, fidelity)
        return (
            value if fidelity == "high" else sign * 1.2345 * 10.0**decades * shape(steepness * (value - 0.4))
        )

    result = drive(
        Optimizer(square(rescaled), 6, max_trials=12, strategy=Strategy(initial=[6, 2])), workers=2
    )
    assert {trial.status for trial in result.trials} == {"done"} and result.best
    assert len(set(identities(result.trials))) == len(result.trials)
    assert all(0 <= value <= 1 for trial in result.trials for value in trial.x.values())
    assert result.set_aside or {trial.origin for trial in result.trials[8:]} == {"search"}
    # Only a value that nobody could tell from a penalty may go.
    assert all(abs(result.trials[number].value) >= 1e30 for number in result.set_aside)


MINIMIZED, MAXIMIZED = square(), square(objectives={"value": "max"})
STRESS = square(constraints={"stress": Limit(max=300)})


def flagged(problem, values):
    """The values that are taken for penalties, when they are the target's, and of the last output."""
    losses = np.ones((len(values), len(problem.quantities)))
    losses[:, -1] = problem.sign(problem.quantities[-1]) * np.asarray(values, dtype=float)
    cells = penalty_cells(problem, np.ones(len(values)), losses)
    return sorted(np.asarray(values)[cells[:, -1]].tolist())


@pytest.mark.parametrize(
    ("problem", "low", "high", "codes"),
    [
        *((MINIMIZED, 0.02, 0.03, [code] * 2) for code in (-1, -2, -99, -9999, -32768, -1e10, 0)),
        *((MINIMIZED, 0.02, 0.03, [code]) for code in (-1, -999, -9999, -999.9, -1e6, -1e30, -1.7e308)),
        (MINIMIZED, 0.02, 0.03, [-9999, -1, -1, 1e10]),
        (MINIMIZED, 1, 5, [-1, -1]),
        (MINIMIZED, 2e4, 9e5, [-9999]),
        (MINIMIZED, -0.05, 0.05, [-1, -1]),
        (MINIMIZED, -0.03, -0.02, [-1, -1]),
        (MINIMIZED, -500, -100, [-9999]),
        (MINIMIZED, -500, -100, [-1e30]),
        (MAXIMIZED, 0.5, 1.2, [9999]),
        (MAXIMIZED, 0.5, 1.2, [1e10, 1e10]),
        (STRESS, 150, 400, [-1]),
        (STRESS, 5, 400, [-1, -1]),
        (STRESS, 250, 400, [0, 0]),
    ],
)
def test_a_code_on_the_good_side_is_a_failure(problem, low, high, codes):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        assert flagged(problem, [*rng.uniform(low, high, rng.integers(8, 60)), *codes]) == sorted(codes)


REAL = {
    "a run-out life": (MAXIMIZED, lambda z: np.where(z > 0.5, 1e7, 300 + 50 * z)),
    "a negated life": (MINIMIZED, lambda z: -np.minimum(10 ** (5 + 3 * z), 1e7)),
    "no defects": (MINIMIZED, lambda z: (z + 0.5).clip(0)),
    "no overshoot": (STRESS, lambda z: 100 * z.clip(0) ** 2),
    "no violation": (square(constraints={"g": Limit(max=0)}), lambda z: np.where(z > 0, 5 + z, 0)),
    "a flag": (square(constraints={"g": Limit(max=0)}), np.sign),
    "full efficiency": (MAXIMIZED, lambda z: np.where(z > 1, 1, 0.9 + z / 100)),
    "no yield": (MAXIMIZED, lambda z: np.where(z > 1, 0, 0.9 + z / 100)),
    "a clipped value": (MINIMIZED, lambda z: (z - 0.5).clip(-1)),
    "a count": (MINIMIZED, lambda z: np.where(z > 0.5, 0, (8 + z).round())),
    "a score": (MINIMIZED, lambda z: (2 * z).round()),
    "a deep well": (MINIMIZED, lambda z: 0.025 + z / 1e3 - 9e3 * np.exp(-50 * z**2)),
    "a well with a floor": (MINIMIZED, lambda z: -np.minimum(3 * np.exp(-30 * z**2), 1)),
    "an exact optimum": (MINIMIZED, lambda z: np.append(4 + z / 9, 0)),
}


@pytest.mark.parametrize("kind", REAL)
def test_floors_caps_counts_and_wells_are_results(kind):
    """A few values may miss the way down to a floor by chance, but many never do."""
    problem, shape = REAL[kind]
    for count, most in [(8, 8), (15, 3), (60, 0), (1000, 0)]:
        samples = [shape(np.random.default_rng(seed).normal(size=count)) for seed in range(100)]
        assert sum(bool(flagged(problem, values)) for values in samples) <= most


@pytest.mark.parametrize("seed", range(2))
def test_a_search_does_not_stay_on_a_code_that_is_as_large_as_the_real_values(seed, caplog):
    problem = square(lambda x, _: -1 if x["a"] > 0.7 else 5 + (x["a"] - 0.6) ** 2 + x["b"], LEVELS[1:])
    result = drive(Optimizer(problem, 12, seed=seed))
    assert result.best.value >= 5 and len(result.set_aside) < 8


def test_the_zero_of_a_part_that_is_left_out_is_a_result_and_so_is_a_count_under_a_small_limit():
    variables = {"a": Real(0, 1), "cooler": Categorical(["none", "fan"])}
    optimizer = Optimizer(Problem(variables, constraints={"power": Limit(max=10)}), 9)
    for a in np.linspace(0, 1, 12):
        optimizer.add({"a": a, "cooler": "fan"}, "target", {"value": a + 1, "power": 20 + 5 * a})
        optimizer.add({"a": a, "cooler": "none"}, "target", {"value": a + 2, "power": 0})
    assert optimizer.result().best.value == 2
    problem = square(constraints={"defects": Limit(max=0.2)})
    assert not flagged(problem, [0, 0, 0, 7, 8, 9, 8, 10, 11, 12, 13, 9, 14, 15, 16, 17, 18, 19, 20])


def test_one_design_that_ran_twice_repeats_no_code():
    optimizer = holding([4.1, 4.3, 4.2, 4.6, 4.4, 0.0], "high", noisy=True)
    optimizer.add(GRID[5], "high", 0.0)
    assert not optimizer.result().set_aside
    optimizer.add(GRID[6], "high", 0.0)
    assert list(optimizer.result().set_aside) == [5, 6, 7]


@pytest.mark.parametrize("fidelity", ["low", "high"])
@pytest.mark.parametrize(("formula", "aside"), [("life / 1e6", []), ("1e3 / life", [3, 4])])
def test_a_far_value_in_a_formula_is_a_penalty_only_where_it_does_harm(formula, aside, fidelity):
    lives = [{"value": 0.1 * i + 0.05, "life": life} for i, life in enumerate([210, 340, 520, 1e7, 1e7])]
    optimizer = holding(lives, fidelity, derived={"margin": formula}, constraints={"margin": Limit(min=1)})
    assert list(optimizer.result().set_aside) == aside


@pytest.mark.parametrize("seed", range(2))
def test_a_search_that_is_drawn_to_zero_finds_out_whether_it_is_a_code_or_a_floor(seed, caplog):
    def best(drag):
        problem = Problem({"a": Real(0, 1), "b": Real(0, 1)}, evaluate=lambda x, _: drag(x["a"], x["b"]))
        return drive(Optimizer(problem, 16, seed=seed)).best.value

    assert 0.02 <= best(lambda a, b: 0 if a > 0.7 else 0.02 + ((a - 0.4) ** 2 + (b - 0.6) ** 2) / 50) < 0.021
    assert "value = 0 is taken for a penalty" in caplog.text
    assert best(lambda a, b: max(0, a + b - 0.6)) == 0
