"""Derived formulas, list outputs, matches and gradients, as an answer is read."""

import ast
import math

import numpy as np
import pandas
import pytest
import torch

from mfbo_ray import Categorical, Fidelity, InputError, Integer, Interval, Limit, Match, Problem, Real, Trial
from mfbo_ray.optimizer.results import with_answer
from mfbo_ray.problem.array_expressions import as_number, evaluate_arrays

X = {"w": Real(0, 4), "n": Integer(1, 9), "alloy": Categorical(["al", "ti"])}
AT = {"w": 3.0, "n": 4, "alloy": "ti"}
MESHES = [Fidelity("coarse", 0.1, params={"cells": 8}), Fidelity("fine", 1, params={"cells": 64})]


def told(answer, fidelity="fine", **problem):
    return with_answer(Problem(X, MESHES, **problem), Trial(id=0, x=AT, fidelity=fidelity), answer)


def test_formulas_name_variables_params_outputs_and_each_other_in_any_order():
    derived = {
        "cost": "ratio + h",
        "ratio": "lift / drag",
        "h": "w / cells",
        "rho": "4.5 if alloy == 'ti' else 2.7",
    }
    trial = told({"lift": 6, "drag": 4, "ratio": -1}, "coarse", derived=derived, objectives={"cost": "min"})
    assert trial.outputs == {"lift": 6, "drag": 4, "ratio": 1.5, "h": 0.375, "cost": 1.875, "rho": 4.5}
    assert (trial.value, trial.x) == (1.875, AT)


def test_a_formula_that_reduces_a_list_is_itself_what_is_modelled():
    derived = {
        "use": "stress / allowed",
        "peak": "max(abs(use))",
        "mass": "w * mean(t)",
        "cost": "peak * price",
    }
    problem = {"derived": derived, "objectives": {"cost": "min"}, "constraints": {"mass": Limit(max=9)}}
    answer = {"stress": np.array([1, -6, 2]), "allowed": 3, "t": (1, 2), "price": 5, "field": [1, 2]}
    trial = told(answer, **problem)
    assert trial.numbers == {"allowed": 3, "price": 5, "peak": 2, "mass": 4.5, "cost": 10}
    assert trial.outputs.keys() - trial.numbers.keys() == {"stress", "t"}
    assert Problem(X, **problem).formulas.modelled == ["peak", "price", "mass"]


@pytest.mark.parametrize(
    "text",
    [
        "a ** 2 / b - a % b + a // b",
        "min(a, b, 1) + max(a, -b) * abs(-a)",
        "sqrt(a) + log(b) + log(a, 2) + exp(-a) * sin(b) + cos(a) * tan(pi / 5)",
        "a if 1 < a <= b or c == 'ti' else -b",
        "(not a > b) + (a > 1 and b) + (c != 'al')",
    ],
)
@pytest.mark.parametrize("xp", [np, torch])
def test_formulas_on_arrays_agree_with_python(text, xp):
    rows = [{"a": a, "b": b, "c": c} for a, b, c in [(0.5, 2.0, "al"), (1.5, 1.5, "al"), (3.0, 0.7, "ti")]]
    arrays = {name: xp.asarray([as_number(row[name]) for row in rows], dtype=xp.float64) for name in "abc"}
    values = evaluate_arrays(ast.parse(text, mode="eval").body, arrays, xp)
    assert values.tolist() == pytest.approx([eval(text, vars(math).copy(), row) for row in rows])


@pytest.mark.parametrize(
    "curve",
    [
        [1, 4, 3],
        np.array([[1], [4], [3]]),
        pandas.Series([1, 4, 3]),
        torch.tensor([1.0, 4, 3], requires_grad=True),
    ],
)
def test_a_match_is_the_weighted_rms_gap(curve):
    trial = told({"y": curve}, objectives={"y": Match([1, 2, 9], weights=[1, 3, 0])})
    assert trial.value == trial.gaps["y"] == pytest.approx(math.sqrt(3 * 2**2 / 4))
    assert trial.outputs == {"y": [1, 4, 3]}


@pytest.mark.parametrize("curve", [[(4, 8), (2, 2), (0, 0)], [[0, 2, 4], [0, 2, 8]], [1, 5]])
def test_pairs_are_interpolated_to_the_measured_abscissae(curve):
    assert told(curve, objectives={"y": Match([4, 9], at=[1, 3])}).value == pytest.approx(math.sqrt(25 / 2))


def test_formulas_work_on_the_values_of_pairs():
    derived = {"celsius": "kelvin - 273", "peak": "max(celsius)"}
    trial = told([(0, 273), (2, 283), (4, 275)], derived=derived, objectives={"celsius": Match([4], at=[1])})
    assert (trial.value, trial.outputs["peak"]) == (1, 10)


@pytest.mark.parametrize(
    ("answer", "problem", "reason"),
    [
        (
            {"a": 1, "b": 0},
            {"derived": {"r": "a / b", "value": "r + 1"}},
            "r = a / b is undefined at a = 1.0, b = 0.0",
        ),
        ({"a": 1}, {"derived": {"value": "a / b"}}, "the output 'b' is missing"),
        ({"a": [1, 2]}, {"derived": {"value": "2 * a"}}, "reduce it in derived, as max(a) does"),
        ({"a": [1, 2], "b": [1, 2, 3]}, {"derived": {"value": "sum(a * b)"}}, "is undefined"),
        ([1, 2], {"objectives": {"y": Match([1, 2, 3])}}, "has 2 numbers, and there are 3 values"),
        ([1, None, 3], {"objectives": {"y": Match([1, 2, 3])}}, "not finite at index 1"),
        (np.ma.masked_equal([1, 2, 3], 3), {"objectives": {"y": Match([1, 2, 3])}}, "not finite at index 2"),
        (["1", "2"], {"objectives": {"y": Match([1, 2])}}, "not a number or a list"),
        ([(0, 1), (1, 2), (2, 3)], {"objectives": {"y": Match([1, 2, 3])}}, "with at in the match"),
        ([(0, 1), (1, 2), (2, 3)], {"objectives": {"y": Match([1], at=[2.5])}}, "goes from 0 to 2"),
    ],
)
def test_an_answer_without_a_value_fails_its_trial_with_the_reason(answer, problem, reason):
    trial = told(answer, **problem)
    assert trial.status == "failed" and reason in trial.error


def test_a_formula_that_only_informs_fails_no_trial_and_warns_once(caplog):
    problem = Problem(X, derived={"half": "ww / 2"})
    trials = [with_answer(problem, Trial(id=n, x=AT, fidelity="target"), 1.0) for n in range(2)]
    assert [trial.outputs for trial in trials] == [{"value": 1}] * 2
    assert caplog.text.count("'ww' is no variable") == 1


def test_a_limit_on_a_formula_of_variables_is_a_known_constraint_that_allows_for_rounding():
    variables = {"a": Real(0, 1, step=0.1), "b": Real(0, 1, step=0.1)}
    problem = Problem(
        variables, derived={"s": "a + b", "p": "s * a"}, constraints={"s": Limit(max=0.3)}, known="p < 0.05"
    )
    assert [problem.allows({"a": a, "b": b}) for a, b in [(0.1, 0.2), (0.1, 0.3), (0.2, 0.1)]] == [
        True,
        False,
        False,
    ]
    assert problem.feasible(
        with_answer(problem, Trial(id=0, x={"a": 0.1, "b": 0.2}, fidelity="target"), 1).numbers
    )


def test_only_a_mapping_is_a_gradient_and_its_faults_are_told_once_and_fail_no_trial(caplog):
    assert told({"value": 1, "gradient": 3}).outputs == {"value": 1, "gradient": 3}
    assert told({"value": 1, "gradient": pandas.Series({"w": 2})}).gradient == {"value": {"w": 2}}
    assert not caplog.text
    gradient = {"value": {"w": np.float32(2), "n": math.nan, "alloy": 1, "W": 1}, "valeu": {"w": 1}}
    trial = told({"value": 1, "gradient": gradient})
    assert (trial.outputs, trial.gradient) == ({"value": 1}, {"value": {"w": 2}})
    for words in (
        "by 'n' is not a finite",
        "'alloy' is no number",
        "Did you mean 'w'",
        "Did you mean 'value'",
    ):
        assert caplog.text.count(words) == 1


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"derived": {"a": "b", "b": "a + 1"}}, "derived goes in a circle"),
        ({"derived": {"w": "n"}}, "a variable or a param has this name"),
        ({"derived": {"a": 3}}, "formula in quotes"),
        ({"derived": {"a": "__import__('os').getcwd()"}}, "more than arithmetic"),
        ({"derived": {"a": "eval('1')"}}, "unknown function 'eval'"),
        ({"derived": {"a": "(lambda: 1)()"}}, "more than arithmetic"),
        ({"derived": {"a": "max(w)"}}, "reduces no list"),
        ({"derived": {"a": "sum(p, q)"}}, "cannot be worked out"),
        ({"derived": {"a": "alloy / 2"}}, "cannot be worked out"),
        ({"derived": {"value": "w * n"}}, "a run would tell nothing"),
        ({"derived": {"a": "alloy"}, "constraints": {"a": Limit(max=1)}}, "is no number"),
        (
            {"derived": {"a": "w + n"}, "constraints": {"a": Limit(max=0.5)}},
            "constraint 'a': no design keeps",
        ),
        ({"derived": {"a": "lift"}, "known": "a < 1"}, "unknown variable 'a'"),
        ({"derived": {"y": "w"}, "objectives": {"y": Match([1])}}, "is a match"),
        ({"derived": {"z": "2 * y"}, "objectives": {"y": Match([1]), "z": "min"}}, "must reduce it"),
        ({"objectives": {"y": Match([1])}, "uncertain": {"u": Interval(0, 1)}}, "a match fits one curve"),
        ({"derived": {"h": "1 / cells"}, "fidelities": [MESHES[0], Fidelity("t", 1)]}, "'t' has no 'cells'"),
        ({"fidelities": [Fidelity("t", 1, params={"w": 1})]}, "both a variable and a param"),
        ({"derived": {f"d{i + 1}": f"d{i} * d{i}" for i in range(40)} | {"d0": "w / 4"}}, "too long"),
    ],
)
def test_what_has_no_meaning_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        Problem(X, **problem)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": []}, "one number or more"),
        ({"values": "measured.csv"}, "must be a list"),
        ({"values": [1, math.nan]}, r"values\[1\] must be a finite"),
        ({"values": [1, 2], "at": [1]}, "at has 1 numbers"),
        ({"values": [1, 2], "weights": [0, 0]}, "not all zero"),
    ],
)
def test_a_match_that_has_no_meaning_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Match(**arguments)


def test_a_long_list_is_not_kept_and_its_reduced_number_may_stand_in_for_it():
    problem = {"derived": {"peak": "max(stress)", "value": "2 * peak"}}
    trial = told({"stress": np.arange(5000.0)}, **problem)
    assert trial.outputs == told({"peak": 4999}, **problem).outputs == {"peak": 4999, "value": 9998}
    assert told({"stress": [1, 2], "peak": 7}, **problem).value == 4
