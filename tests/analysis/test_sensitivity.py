"""Total Sobol indices against cases that can be worked out by hand."""

import math

import numpy as np
import pytest
from scipy.stats import qmc
from support import LEVELS, square

from mfbo_ray import Categorical, InputError, Optimizer, Problem, Real
from mfbo_ray.analysis.sensitivity import importance, total_indices
from mfbo_ray.problem.space import Space


def cube(dimension):
    return Space({f"x{axis}": Real(0, 1) for axis in range(dimension)})


def test_ishigami_counts_a_variable_that_acts_only_through_another():
    def ishigami(units):
        a, b, c = (math.pi * (2 * units - 1)).T
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    first, second, joint = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
    expected = np.array([first + joint, second, joint]) / (first + second + joint)
    assert total_indices(ishigami, cube(3)) == pytest.approx(expected, abs=0.02)
    assert total_indices(lambda u: 1e200 * ishigami(u), cube(3)) == pytest.approx(expected, abs=0.02)
    assert total_indices(lambda u: 0 * u[:, 0] + 5, cube(3)).tolist() == [0, 0, 0]


def test_hundreds_of_variables_take_few_evaluations():
    """Sobol's g-function: a product of factors of mean 1 and variance 1 / (3 (1 + a)²)."""
    a, rows = np.full(400, 200.0), []
    a[[397, 5, 123]] = 0, 1, 3

    def g(units):
        rows.append(len(units))
        return ((np.abs(4 * units - 2) + a) / (1 + a)).prod(1)

    parts = 1 / (3 * (1 + a) ** 2)
    expected = parts * (1 + parts).prod() / (1 + parts) / ((1 + parts).prod() - 1)
    found = total_indices(g, cube(400))
    assert found == pytest.approx(expected, abs=0.04) and found[a == 200].max() < 1e-3
    assert sum(rows) < 20_000


def test_a_results_importance_is_that_of_the_target_in_its_own_units():
    """The terms' variances are 4/12, 1/12 and 1/4. The cheap level also depends on `idle`."""
    variables = {"idle": Real(0, 1), "a": Real(0, 1), "rate": Real(1, 10, log=True), "pin": Real(2, 2)}
    problem = Problem(variables | {"kind": Categorical(["p", "q"])}, LEVELS, objectives={"lift": "max"})
    optimizer = Optimizer(problem, 1)
    for number, unit in enumerate(qmc.Sobol(4, rng=0).random(64)):
        x, cheap = problem.space.decode(unit), number >= 32
        value = 2 * x["a"] + math.log10(x["rate"]) + (x["kind"] == "q") + cheap * 2 * x["idle"]
        optimizer.add(x, "low" if cheap else "high", value)
    shares = importance(optimizer.result())
    assert list(shares) == ["a", "kind", "rate", "idle"]
    assert list(shares.values()) == pytest.approx([1 / 2, 3 / 8, 1 / 8, 0], abs=0.02)


def test_too_little_data_is_explained():
    optimizer = Optimizer(square(), 1)
    with pytest.raises(InputError, match="needs three finished trials"):
        importance(optimizer.result())
    for a in (0.1, 0.5, 0.9):
        optimizer.add({"a": a, "b": a}, "low", a)
    with pytest.raises(InputError, match="two results of the target 'high'"):
        importance(optimizer.result())
    with pytest.raises(InputError, match="unknown objective 'valeu'"):
        importance(optimizer.result(), objective="valeu")
