import math

import numpy as np
import pytest

from mfbo_ray import Categorical, Integer, Optimizer, Problem, Real
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.known_constraints import Formula, Linear

X = {
    "a": Real(0, 2),
    "b": Real(0.1, 10, log=True),
    "n": Integer(1, 6),
    "pin": Real(3, 3),
    "alloy": Categorical(["al", "ti"]),
}
POINT = {"a": 1.0, "b": 2.0, "n": 2, "pin": 3.0, "alloy": "al"}


@pytest.mark.parametrize(
    ("rule", "truth"),
    [
        (Linear({"a": 1, "b": 2}, max=3), lambda x: x["a"] + 2 * x["b"] <= 3),
        (Linear({"n": 1, "pin": -1, "a": 1}, min=0, max=2), lambda x: 0 <= x["n"] - 3 + x["a"] <= 2),
        ("n == 4", lambda x: x["n"] == 4),
        ("n < 4", lambda x: x["n"] < 4),
        ("a^2 * b >= pi", lambda x: x["a"] ** 2 * x["b"] >= math.pi),
        ("alloy == 'ti' or not a > 1", lambda x: x["alloy"] == "ti" or x["a"] <= 1),
        ("sqrt(a - 1) <= 0.5", lambda x: 1 <= x["a"] <= 1.25),
        ("(a - 1) ** 0.5 <= 0.5", lambda x: 1 <= x["a"] <= 1.25),
        (["a <= b", lambda x: x["n"] - 3], lambda x: x["a"] <= x["b"] and x["n"] <= 3),
    ],
)
def test_every_route_to_a_known_constraint_agrees_with_plain_python(rule, truth):
    problem = Problem(X, known=rule)
    units = np.random.default_rng(0).uniform(-0.05, 1.05, (300, 4))
    designs = list(map(problem.space.decode, units))
    expected = list(map(truth, designs))
    assert 0 < sum(expected) < 300
    assert problem.allowed(units).tolist() == expected == list(map(problem.allows, designs))
    np.testing.assert_allclose(problem.excesses(units), list(map(problem.excess, designs)), atol=1e-12)


def test_excess_is_the_violation_in_the_constraints_own_units():
    problem = Problem(X, known=[Linear({"a": 1, "b": 2}, max=3), "a * b <= 5", lambda x: False])
    assert problem.excess(POINT).tolist() == [2, -3, 1]
    assert Problem(X).allowed(np.zeros((2, 4))).all() and Problem(X).excesses(np.zeros((2, 4))).shape == (
        2,
        0,
    )


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("a + 2*b <= 3", Linear({"a": 1, "b": 2}, max=3)),
        ("(a - 1) / 2 >= -b + n", Linear({"b": -1, "n": 1, "a": -0.5}, max=-0.5)),
        ("1 <= a + b <= 3", Linear({"a": 1, "b": 1}, min=1, max=3)),
        ("a <= b <= n", Formula("a <= b <= n")),
    ],
)
def test_linear_formulas_show_their_coefficients(text, rule):
    assert Problem(X, known=text).rules == (rule,)


def test_no_proposal_breaks_a_linear_constraint():
    optimizer = Optimizer(Problem({"a": Real(0, 1), "b": Real(0, 1)}, known="a + 2 * b <= 1"), 8)
    while trials := optimizer.ask(2):
        for trial in trials:
            optimizer.tell(trial.id, -trial.x["a"] - 3 * trial.x["b"])
    assert [t.x["a"] + 2 * t.x["b"] <= 1 for t in optimizer.result().trials] == [True] * 8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Linear({"a": 1}), "needs min, max or both"),
        (lambda: Linear({"a": 0}, max=1), "other than zero"),
        (lambda: Linear({"a": 1}, min=2, max=1), "Swap"),
        (lambda: Problem(X, known=Linear({"aa": 1}, max=1)), r"known\[0\]: unknown variable 'aa'"),
        (lambda: Problem(X, known=Linear({"alloy": 1}, max=1)), "categorical"),
        (lambda: Problem(X, known="a + n >= 9"), "no design keeps it"),
        (lambda: Problem(X, known="a + b"), "compares nothing"),
        (lambda: Problem(X, known="a + b = 1"), "is no formula"),
        (lambda: Problem(X, known="a.real < 1"), "more than arithmetic"),
        (lambda: Problem(X, known="sqr(a) < 1"), "Did you mean 'sqrt'"),
        (lambda: Problem(X, known=[3]), "known must be"),
        (lambda: Problem(X, known="alloy <= 1").allows(POINT), "cannot be worked out"),
        (lambda: Problem(X, known=lambda x: None).allows(POINT), "returned None"),
    ],
)
def test_bad_known_constraints_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()
