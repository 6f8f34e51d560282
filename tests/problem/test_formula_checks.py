"""A formula means what it says, or is refused at the start. A huge one is refused quickly."""

import math
import pickle

import pytest

from mfbo_ray import Categorical, Fidelity, InputError, Integer, Limit, Ordinal, Problem, Real, load_problem
from mfbo_ray.storage.problem_schema import problem_from, problem_schema

VARIABLES = {
    "a": Real(0, 1),
    "n": Integer(2, 9),
    "alloy": Categorical(["al", "ti"]),
    "unit": Categorical(["m^2", "ft^2"]),
    "size": Ordinal([2.2, 3.3]),
}
X = {"a": 0.5, "n": 3, "alloy": "ti", "unit": "m^2", "size": 2.2}
LEVELS = [Fidelity("low", 0.1, params={"mesh": "coarse"}), Fidelity("high", 1, params={"mesh": "fine"})]
TEXTS = {"grade": "'soft' if a < 0.5 else 'hard'", "deck": "alloy + '_' + mesh"}


def problem_with(place, condition):
    variables = VARIABLES | ({"h": Real(0, 1, when=condition)} if place == "when" else {})
    more = {
        "known": {"known": ["a < 2", condition], "derived": TEXTS},
        "derived": {"derived": TEXTS | {"k": f"1 if {condition} else 2"}},
        "limit": {"derived": TEXTS | {"k": f"value * ({condition})"}, "constraints": {"k": Limit(max=1)}},
        "when": {},
    }
    return Problem(variables, LEVELS, **more[place])


def value_of(text):
    return Problem(VARIABLES, LEVELS, derived=TEXTS | {"k": text}).formulas.of_inputs(X, "high")["k"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 if unit == 'm^2' else 10.76", 1),
        ('"it\'s^" + unit', "it's^m^2"),
        ('n^2 * (unit != "ft^2")^3', 9),
        ("alloy in ('al', 'ti')", True),
        ("alloy not in ['ti']", False),
        ("n in (2, 4)", False),
        ("deck == 'ti_fine' and grade == 'hard' and size == 2.2", True),
        pytest.param(" - ".join(["n"] * 1000), -2994, id="a long difference"),
        pytest.param(" + ".join(f"{i} * n^2 - a" for i in range(700)), 9 * 699 * 350 - 350, id="a long sum"),
    ],
)
def test_a_formula_has_the_value_that_it_spells(text, value):
    assert value_of(text) == value


@pytest.mark.parametrize("place", ["known", "derived", "limit", "when"])
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("alloy == 'tii' or a < 0.5", "unknown choice of 'alloy': 'tii'. Did you mean 'ti'"),
        ("'Ti' != alloy", "Did you mean 'ti'"),
        ("alloy in ('al', 'steel')", "unknown choice of 'alloy': 'steel'"),
        ("alloy not in ['steel']", "unknown choice of 'alloy': 'steel'"),
        ("alloy == 1", "unknown choice of 'alloy': 1"),
        ("size == '2.2'", "unknown choice of 'size'"),
        ("size == 2.3", "unknown choice of 'size': 2.3"),
        ("n == '3'", "'n' can never equal '3', since it is a number"),
        ("alloy == unit", "can never equal"),
        ("alloy == 'al' or 'ti'", "a text is (always true|no number)"),
        ("alloy < 'ti'", "by their spelling"),
        ("alloy * 10**10 > 0", "cannot be worked out"),
        ("'%9999999999d' % n == unit", "cannot be worked out"),
        ("[n] * 10**10 > 0", "holds more than arithmetic"),
    ],
)
def test_a_comparison_that_cannot_mean_what_it_says_is_refused_everywhere(place, condition, message):
    with pytest.raises(InputError, match=message):
        problem_with(place, condition)


@pytest.mark.parametrize(
    ("place", "condition", "message"),
    [
        ("known", "grade == 'Hard'", "Did you mean 'hard'"),
        ("limit", "deck != 'ti-fine'", "Did you mean 'ti_fine'"),
        ("derived", "mesh == 'fin'", "Did you mean 'fine'"),
        ("derived", "fidelity == 'high'", "Only variables, params and formulas can be texts"),
        ("limit", "aloy == 'ti'", "'aloy' can never equal 'ti'"),
    ],
)
def test_params_and_derived_texts_are_choices_too(place, condition, message):
    with pytest.raises(InputError, match=message):
        problem_with(place, condition)


def test_a_text_after_or_is_no_second_choice():
    with pytest.raises(InputError, match="a text is always true"):
        value_of("alloy == 'al' or 'ti'")


def test_a_catalogues_column_has_the_choices_of_its_rows():
    rows = [{"frame": "B3", "mass": 4.0}, {"frame": "B5", "mass": 6.0}]
    with pytest.raises(InputError, match="unknown choice of 'frame': 'b5'"):
        Problem(["frame", "mass"], candidates=rows, known="frame != 'b5'")


def test_a_journal_with_a_misspelt_choice_opens():
    table = problem_schema(problem_with("derived", "alloy == 'ti'"))
    table["derived"]["k"] = "alloy == 'tii'"
    assert problem_from(table).derived["k"] == "alloy == 'tii'"


@pytest.mark.parametrize("place", ["known", "derived", "when"])
@pytest.mark.parametrize(
    "condition",
    [
        pytest.param("-" * 5000 + "n > 0", id="signs"),
        pytest.param("(" * 500 + "n" + ")" * 500 + " > 0", id="brackets"),
        pytest.param("**".join(["n"] * 1000) + " > 0", id="a tower"),
        pytest.param("*".join(["n"] * 1000) + " > 0", id="a product"),
        pytest.param("+".join(["n"] * 100_000) + " > 0", id="a sum"),
        pytest.param("(0 <= " * 60 + "a" + " <= 1)" * 60, id="chains"),
        pytest.param("(" * 60 + "n" + " in (0, 1, 2))" * 60, id="lists"),
        pytest.param("9" * 400 + " * a <= 1", id="digits"),
    ],
)
def test_a_huge_formula_is_refused_in_a_few_words(place, condition):
    with pytest.raises(InputError, match=r"too large|no formula|beyond 1e308") as refusal:
        problem_with(place, condition)
    assert len(str(refusal.value)) < 500


@pytest.mark.parametrize(
    ("first", "step"), [("n", "{0} * {0}"), ("alloy", "{0} + {0}"), ("a", "-{0}"), ("a", "{0} + 1")]
)
def test_formulas_that_grow_at_each_step_are_refused(first, step):
    derived = {"f0": first} | {f"f{i + 1}": step.format(f"f{i}") for i in range(250)}
    with pytest.raises(InputError, match=r"derived 'f\d+': .*(too l|more than 10,000|more than 200)"):
        Problem(VARIABLES, derived=derived)


def test_a_number_beyond_floats_is_undefined():
    assert math.isnan(value_of("((((n**64)**64)**64)**64)**64"))
    assert not problem_with("known", "1e300 * 1e300 * a <= 1e-300").allows(X)
    with pytest.raises(InputError, match="high must be a finite number"):
        Integer(0, 10**400)


def test_other_huge_input_is_refused_or_works():
    with pytest.raises(InputError, match="more than 10,000 choices"):
        Problem({"part": Categorical([f"p{i}" for i in range(10_001)])})
    with pytest.raises(InputError, match="more than 5,000 limits"):
        Problem(VARIABLES, constraints={f"g{i}": Limit(max=1) for i in range(5001)})
    assert Problem({f"n{i}": Integer(0, 9) for i in range(400)} | VARIABLES).space.size == math.inf
    assert value_of(f"min({', '.join(['n'] * 5000)}, a)") == 0.5


def test_the_deepest_formula_can_be_used_and_sent_to_a_worker():
    problem = pickle.loads(pickle.dumps(problem_with("known", "abs(" * 190 + "a" + ")" * 190 + " < 0.6")))
    assert problem.allows(X) and not problem.allows(X | {"a": 0.7})


def test_a_ranges_cost_is_a_formula_like_any_other(tmp_path):
    def cheapest(cost):
        (path := tmp_path / "c.toml").write_text(
            "variables.a = { low = 0, high = 1 }\n[fidelities]\nknobs.cells = { low = 8, high = 64 }\n"
            f'target.cells = 64\ncost = "{cost}"\n'
        )
        return load_problem(path).fidelities[0].cost

    assert cheapest("pi * (cells / 64)^2 * cos(0)") == math.pi / 64
    for cost, message in [("cell / 64", "Did you mean 'cells'"), ("cells + (cells == '8')", "never equal")]:
        with pytest.raises(InputError, match=message):
            cheapest(cost)
