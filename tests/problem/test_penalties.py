"""Penalty values are set aside, with a word to the user, and real results never are."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import bowl, drive, identities, square

from mfbo_ray import Optimizer, Strategy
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
