"""Stock sizes, steps, and variables that are active only under a condition."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfbo_ray import Categorical, InputError, Integer, Ordinal, Problem, Real, Tolerance
from mfbo_ray.problem.variables import parse_variable, variable_table

RIBS = {
    "rib": Categorical(["none", "box", "tube"]),
    "h": Real(1, 9, when="rib != 'none'", default=4),
    "holes": Integer(0, 2, when="rib == 'box'"),
    "bore": Ordinal([3, 5], when="holes > 0"),
}


@pytest.mark.parametrize(
    ("variable", "values"),
    [
        (Real(0, 0.5, step=0.1), [0, 0.1, 0.2, 0.3, 0.4, 0.5]),
        (Real(-0.3, 0.75, step=0.3), [-0.3, 0, 0.3, 0.6]),
        (Real(0, 1, step=1 / 3), [0, 0.333333333333333, 0.666666666666667, 1]),
        (Real(0.1, 2.1, log=True, step=1), [0.1, 1.1, 2.1]),
        (Integer(2, 9, step=2), [2, 4, 6, 8]),
        (Ordinal([4.7, 2.2, 100], log=True), [2.2, 4.7, 100]),
        (Ordinal(["soft", "medium", "hard"]), ["soft", "medium", "hard"]),
    ],
)
def test_an_axis_gives_exactly_the_listed_values_in_order(variable, values):
    assert [v for v, _ in itertools.groupby(map(variable.decode, np.linspace(0, 1, 999)))] == values
    assert list(variable.values) == values and variable.size == len(values)
    units = np.array(list(map(variable.encode, values)))
    assert list(map(variable.decode, units)) == values and variable.snap(units) == pytest.approx(units)
    assert parse_variable(variable_table(variable)) == variable == pickle.loads(pickle.dumps(variable))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(-999, 999), st.integers(1, 99), st.integers(1, 500), st.integers(0, 6))
def test_steps_are_the_decimals_that_one_would_write(low, step, count, digits):
    def written(number):
        return float(f"{number}e-{digits}")

    variable = Real(written(low), written(low + count * step), step=written(step))
    assert variable.values == [written(low + index * step) for index in range(count + 1)]
    assert variable.clean(variable.low + count * variable.step) == variable.high


def test_ordinal_values_lie_by_their_size_on_their_scale():
    for variable, ratio in ((Ordinal([1, 10, 100]), 10), (Ordinal([1, 10, 100], log=True), 1)):
        first, second = np.diff(list(map(variable.encode, variable.values)))
        assert second / first == pytest.approx(ratio)


@pytest.mark.parametrize(
    "variable", [Real(2, 9, log=True), Integer(2, 8, step=2), Ordinal([2, 4, 4.001], log=True)]
)
def test_the_slope_is_that_of_the_encoding(variable):
    near = 4.001 if isinstance(variable, Ordinal | Real) else 6
    assert variable.slope(4) == pytest.approx(
        (near - 4) / (variable.encode(near) - variable.encode(4)), rel=1e-3
    )


def test_an_inactive_variable_has_its_default_wherever_a_design_comes_from():
    space = Problem(RIBS).space
    bare = {"rib": "none", "h": 4, "holes": 0, "bore": 3}
    assert (
        space.clean({"rib": "none"}) == space.clean({"rib": "none", "h": 77, "holes": 2, "bore": "-"}) == bare
    )
    units = np.random.default_rng(0).random((200, 4))
    designs = list(map(space.decode, units))
    assert all(x == bare for x in designs if x["rib"] == "none")
    assert {(x["holes"], x["bore"]) for x in designs} == {(0, 3), (1, 3), (1, 5), (2, 3), (2, 5)}
    assert space.snap(units) == pytest.approx(np.array(list(map(space.encode, designs))))
    with pytest.raises(InputError, match="lacks the variable 'h'"):
        space.clean({"rib": "tube"})


def test_a_finite_space_lists_each_distinct_design_once():
    designs = list(Problem(RIBS | {"h": Integer(1, 2, when="rib != 'none'")}).space.designs())
    assert len(designs) == len({tuple(x.values()) for x in designs}) == 1 + 2 * (1 + 2 * 2) + 2


def test_none_may_be_a_default():
    assert Categorical(["oil", None], when="a > 0", default=None).default is None
    assert Categorical(["oil", None], when="a > 0").default == "oil"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(0, 1, step=0), "step must be above zero"),
        (lambda: Real(0, 1, step=2), "wider than the range"),
        (lambda: Integer(0, 9, step=1.5), "step must be a whole number"),
        (lambda: Real(0, 1, step=0.25).clean(0.3), "not among the steps of 0.25. The nearest is 0.25"),
        (lambda: Integer(0, 9, step=2).clean(9), "The nearest is 8"),
        (lambda: Ordinal([1, "2"]), "mixes numbers"),
        (lambda: Ordinal([1, 1.0]), "twice"),
        (lambda: Ordinal([0, 1], log=True), "above zero"),
        (lambda: Real(0, 1, default=2), "outside the bounds"),
        (lambda: Real(1, 2, when="a > 0", default=0), "default: 0.0 lies outside"),
        (lambda: Real(1, 2, when=True), "formula in quotes"),
        (lambda: Problem(RIBS | {"h": Real(1, 9, when="ribs == 'box'")}), "'h': when: .*mean 'rib'"),
        (lambda: Problem(RIBS | {"h": Real(1, 9, when="rib == 'Box'")}), "choice of 'rib'.*mean 'box'"),
        (lambda: Problem(RIBS | {"h": Real(1, 9, when="rib > 1")}), "cannot be worked out"),
        (lambda: Problem(RIBS | {"h": Real(1, 9, when="h > 2")}), "circle: h → h"),
        (lambda: Problem(RIBS | {"h": Real(1, 9, when="rib.startswith('b')")}), "rib == 'box' or"),
        (lambda: Problem(RIBS, uncertain={"h": Tolerance(0.1)}), "would break the when"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    "keys",
    [
        {"known": "grade >= 'medium'"},
        {"derived": {"cost": "2 if grade > 'soft' else 1"}},
        {"variables": {"h": Real(0, 1, when="'medium' <= grade")}},
        {"variables": {"h": Real(0, 1, when="grade")}},
    ],
)
def test_texts_are_not_compared_by_their_spelling(keys):
    variables = {"grade": Ordinal(["soft", "medium", "hard"])} | keys.get("variables", {})
    with pytest.raises(InputError, match="grade == "):
        Problem(**keys | {"variables": variables})
