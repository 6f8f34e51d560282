"""Linear equalities on real variables: the projection onto them, and sums that are exact."""

import itertools

import numpy as np
import pytest
import scipy.optimize

from mfbo_ray import InputError, Integer, Linear, Problem, Real, Tolerance

PARTS = {name: Real(0, 1) for name in "abcde"}
MIXTURE = "a + b + c + d + e == 1"


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_projection_is_that_of_a_general_solver(count):
    rng = np.random.default_rng(count)
    matrix = rng.normal(size=(count, 5))
    totals = matrix @ rng.uniform(0, 0.4, 5)
    known = [
        Linear(dict(zip(PARTS, row, strict=True)), min=t, max=t)
        for row, t in zip(matrix, totals, strict=True)
    ]
    problem, units = Problem(PARTS, known=known), rng.random((300, 5))
    snapped = problem.space.snap(units)
    assert problem.allowed(snapped).all() and all(map(problem.allows, map(problem.space.decode, snapped)))
    for unit, found in zip(units[:20], snapped, strict=False):
        nearest = scipy.optimize.minimize(
            lambda x, unit=unit: ((x - unit) ** 2).sum(),
            found / 2,
            bounds=[(0, 1)] * 5,
            constraints=scipy.optimize.LinearConstraint(matrix, totals, totals),
            tol=1e-14,
        )
        assert found == pytest.approx(nearest.x, abs=1e-6)


def test_a_mixture_sums_to_exactly_one_in_any_order_inside_and_on_faces_and_corners():
    space = Problem(PARTS, known=MIXTURE).space
    units = np.vstack([np.random.default_rng(0).random((200, 5)) ** 4, np.eye(5)])
    mixtures = [list(space.decode(unit).values()) for unit in space.snap(units)]
    assert all(sum(order) == 1 for parts in mixtures for order in itertools.permutations(parts))
    assert {parts.count(0) for parts in mixtures} == {0, 1, 2, 3, 4}


def test_a_small_total_is_sampled_inside_and_not_only_at_its_corners():
    space = Problem(PARTS, known="a + b + c + d + e == 0.01").space
    units = space.spread(np.random.default_rng(0).random((200, 5)))
    assert np.median((units > 0).sum(1)) >= 3


@pytest.mark.parametrize(
    "known",
    [
        ["a == b", "2 * a == 2 * b", "a + c + d + 0.1 * n == 1.5"],
        "a + pi * c == 2 and c < 0.6",
        ["c == 0.2", "a - b == 1"],
    ],
)
def test_equalities_hold_with_logs_integers_conditions_and_repeats(known):
    variables = {"a": Real(1e-4, 10, log=True), "b": Real(-1e3, 1e3), "c": Real(0, 1), "n": Integer(0, 3)}
    problem = Problem(variables | {"d": Real(0, 1, when="n > 0")}, known=known)
    units = problem.space.spread(np.random.default_rng(0).random((200, 5)))
    designs = list(map(problem.space.decode, units))
    assert list(map(problem.allows, designs)) == problem.allowed(units).tolist()
    assert problem.allowed(units).mean() > 0.8 and {x["d"] for x in designs if not x["n"]} == {0}


def test_a_tolerance_on_a_part_is_refused():
    with pytest.raises(InputError, match="'a' has a tolerance, which would break the equality"):
        Problem(PARTS, known=MIXTURE, uncertain={"a": Tolerance(0.01)})


@pytest.mark.parametrize("short", [-7e-11, 0, 7e-11])
def test_a_part_that_an_optimizer_leaves_a_hair_off_its_bound_is_put_on_it(short):
    space = Problem(PARTS, known=MIXTURE).space
    x = space.decode(space.snap(np.array([[0.6 - 5e-11 - short, 0.4, 5e-11, 0, 0]]))[0])
    assert [x[name] for name in "cde"] == [0, 0, 0] and sum(x.values()) == 1
