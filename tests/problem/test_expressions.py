"""Known constraints allow for rounding, and for no more than that."""

import pytest

from mfbo_ray import Categorical, Integer, Problem, Real


@pytest.mark.parametrize(
    ("rule", "allowed"),
    [
        ("a + b == 0.3", True),
        ("a + b != 0.3", False),
        ("a + b > 0.3", False),
        ("not a + b <= 0.3", False),
        ("1e20 * (a + b) <= 3e19", True),
        ("1e-20 * a >= 1e-20 * b", False),
        ("a + b <= 0.3 - 1e-12", False),
        ("sqrt(0.3 - a - b) <= 0", True),
        ("log(10 * (a + b) / 3) <= 0", True),
        ("sin(10 * a * pi) == 0", True),
        ("tan(5 * a * pi) <= 5", False),
        ("0.3 % a == 0 and 0.3 // a == 3", True),
        ("(a + b <= 0.3) + (a > 1) == 1", True),
        ("0.1 * n <= 0.3", True),
        ("0.1 * n == 0.3", True),
        ("0.1 * n + 1000.1 <= 1000.4", True),
        ("0.1 * n + r <= 0.3", True),
        ("n * 10**17 < 3 * 10**17 + 1", True),
        ("n == 3 or 1 / r > 1", True),
        ("not (r > 0 and 1 / r > 1)", True),
    ],
)
def test_rounding_does_not_decide_a_comparison(rule, allowed):
    variables = {"a": Categorical([0.1]), "b": Categorical([0.2]), "n": Integer(3, 4), "r": Real(0, 1)}
    assert Problem(variables, known=rule).allows({"a": 0.1, "b": 0.2, "n": 3, "r": 0.0}) == allowed
