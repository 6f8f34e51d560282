"""Reported gradients in unit coordinates, and the check of them against the values."""

import subprocess
import sys

import numpy as np
import pytest
from support import LEVELS, cube

from mfbo_ray import Categorical, Fidelity, Integer, Ordinal, Problem, Real, Trial
from mfbo_ray.problem.gradients import contradictions, unit_gradients

ROUGH = {
    "rastrigin": lambda x: ((10 * x - 5) ** 2 - 10 * np.cos(2 * np.pi * (10 * x - 5))).sum(),
    "ripple": lambda x: ((x - 0.3) ** 2).sum() + 1e-3 * np.sin(3000 * x[0]),
    "exponential": lambda x: np.exp(12 * x.mean() + 8 * x[0]),
    "pole": lambda x: 1 / (x.mean() - 0.45) + x[0],
    "kinks": lambda x: np.sqrt(np.sin(40 * x) ** 2).sum() + x.sum(),
    "cliffs": lambda x: np.tanh(200 * (x - 0.4)).sum() + 0.3 * x.sum(),
    "idle variables": lambda x: np.sin(9 * x[0]),
}


def smooth(x):
    return ((x - 0.3) ** 2 * np.arange(1, len(x) + 1)).sum() + 0.3 * np.sin(3 * x[0] + 2 * x[-1])


def runs(
    function, dimension, report=lambda g: g, count=40, seed=0, fidelity="high", show=float, closing=True
):
    """Trials that close in on a point, as a search's do. The gradient is by the complex step, and exact."""
    x = np.random.default_rng(seed).random((count, dimension))
    if closing:
        x[8:] = 0.4 + (x[8:] - 0.5) * np.geomspace(0.6, 0.003, count - 8)[:, None]
    names = list(cube(dimension))
    return [
        Trial(
            id=row,
            x=dict(zip(names, at.tolist(), strict=True)),
            fidelity=fidelity,
            status="done",
            outputs={"y": show(function(at))},
            gradient={"y": dict(zip(names, report(complex_step(function, at)), strict=False))},
        )
        for row, at in enumerate(x)
    ]


def complex_step(function, x):
    return np.array([function(x + step).imag / 1e-30 for step in 1e-30j * np.eye(len(x))])


def problem_of(dimension, direction="min", levels=LEVELS, **more):
    return Problem(cube(dimension), levels, objectives={"y": direction}, **more)


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (Real(-3, 7), 2.0),
        (Real(1e-3, 10, log=True), 0.2),
        (Integer(2, 9), 4),
        (Integer(1, 1000, log=True), 30),
        (Real(0, 2, step=0.25), 1.25),
        (Ordinal([1, 2.2, 4.7, 10]), 4.7),
        (Ordinal([1, 2.2, 4.7, 10], log=True), 2.2),
    ],
)
def test_a_derivative_is_converted_to_unit_coordinates_and_to_a_loss(variable, value):
    variables = {"pinned": Real(1, 1), "alloy": Categorical(["al", "ti"]), "a": variable, "b": Real(0, 1)}
    problem = Problem(variables, LEVELS, objectives={"y": "max"})
    x = {"pinned": 1.0, "alloy": "al", "a": value, "b": 0.5}
    trial = Trial(id=0, x=x, fidelity="high", gradient={"y": {"a": 3.0, "pinned": 1.0}})
    # The coordinate is linear in the value or in its logarithm, so a secant gives its slope.
    rise = variable.encode(value) - variable.encode(variable.low)
    slope = value * np.log(value / variable.low) / rise if variable.log else (value - variable.low) / rise
    np.testing.assert_allclose(unit_gradients(problem, [trial]), [[[np.nan, -3 * slope, np.nan]]])


@pytest.mark.parametrize("direction", ["min", "max"])
@pytest.mark.parametrize(
    ("report", "fix"),
    [
        (lambda g: -g, "It seems to have the wrong sign."),
        (lambda g: 1000 * g, "It seems to be about 1000 times too large."),
        (lambda g: -g / 50, "It seems to have the wrong sign, and to be about 50 times too small."),
        (lambda g: g * [1, 57.3, 1], "Its derivative by 'x1' seems to be about 57 times too large."),
        (lambda g: g * [1, 1, -1], "Its derivative by 'x2' seems to have the wrong sign."),
        (lambda g: g * [10, 1, 200], "Its derivative by 'x2' seems to be about 200 times too large."),
        (lambda g: -g[:2], "seems to have the wrong sign."),
        (lambda g: g * [1, 0, 1], "It is always 0 for 'x1'."),
        (lambda g: g[::-1], "Compare it with finite differences"),
    ],
)
def test_a_wrong_gradient_is_reported_with_its_level_and_its_fix(report, fix, direction):
    trials = runs(smooth, 3, report, fidelity="low") + runs(smooth, 3)
    (message,) = contradictions(problem_of(3, direction), trials)
    assert message.startswith("The gradient of 'y' at the fidelity 'low' contradicts its values")
    assert fix in message


@pytest.mark.parametrize("name", ROUGH)
def test_right_gradients_of_rough_functions_raise_no_alarm_even_if_partial_or_the_values_rounded(name):
    for dimension, closing in [(1, True), (2, False), (5, True), (12, False)]:
        for options in ({}, {"report": lambda g: g[:2]}, {"show": lambda y: float(f"{y + 10:.4g}")}):
            trials = runs(ROUGH[name], dimension, count=64, closing=closing, **options)
            assert contradictions(problem_of(dimension), trials) == []


@pytest.mark.parametrize(("noise", "noisy"), [(1e-4, False), (0.3, True)])
def test_noise_in_the_values_raises_no_alarm(noise, noisy):
    rng = np.random.default_rng(0)
    trials = runs(smooth, 2, count=100, show=lambda y: y + noise * rng.standard_normal())
    assert contradictions(problem_of(2, noisy=noisy), trials) == []


def test_a_step_between_categories_is_no_contradiction():
    variables = cube(2) | {"kind": Categorical(range(40))}
    trials = runs(smooth, 2)
    for trial in trials:
        trial.x["kind"] = trial.id
        trial.outputs["y"] *= -1
    assert contradictions(Problem(variables, [Fidelity("high", 1)], objectives={"y": "min"}), trials) == []
    assert contradictions(problem_of(2), trials)


def test_the_check_needs_no_torch():
    code = "import sys, mfbo_ray.problem.gradients; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
