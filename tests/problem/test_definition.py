import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LEVELS, square

from mfbo_ray import Categorical, Fidelity, InputError, Integer, Limit, Problem, Real, Result, Trial
from mfbo_ray.problem.parsing import decode, parse_number
from mfbo_ray.problem.trial import BadAnswer, read_outputs

X = {"x": Real(0, 1)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(4, 1), "low .* above high .* Swap"),
        (lambda: Real(0, 1, log=True), "log range must lie above zero"),
        (lambda: Real(-1, 1, log=True), "log range must lie above zero"),
        (lambda: Real(0, math.inf), "high must be a finite number"),
        (lambda: Real("0", 1), "low must be a finite number"),
        (lambda: Integer(1.5, 3), "low must be a whole number"),
        (lambda: Categorical([]), "choices is empty"),
        (lambda: Categorical("abc"), "choices must be a list"),
        (lambda: Categorical(["a", "a"]), "'a' twice"),
        (lambda: Categorical([object()]), "Give it a name"),
        (lambda: Fidelity("f", cost=0), "fidelity 'f': cost must be above zero"),
        (lambda: Fidelity("f", cost=1, timeout=-1), "timeout must be above zero"),
        (lambda: Fidelity("f", cost=1, cpus=1.5), "cpus must be a whole number"),
        (lambda: Fidelity("f", cost=1, resources={"CPU": 1}), "Use cpus"),
        (lambda: Limit(), "needs min, max or both"),
        (lambda: Limit(min=2, max=1), "min .* must be below max"),
        (lambda: Problem({}), "variables is empty"),
        (lambda: Problem({"x": (0, 1)}), "variable 'x' must be a Real"),
        (lambda: Problem({"fidelity": Real(0, 1)}), "reserved"),
        (lambda: Problem({"value": Real(0, 1)}), "both a variable and an output"),
        (lambda: Problem(X, []), "fidelities must be a list"),
        (lambda: Problem(X, [LEVELS[0], LEVELS[0]]), "'low' twice"),
        (lambda: Problem(X, LEVELS[::-1]), "target last"),
        (lambda: Problem(X, [Fidelity("a"), LEVELS[1]]), "every fidelity a cost, or none"),
        (lambda: Problem(X, [Fidelity("a", 1, parents=["b"])]), "unknown parent"),
        (lambda: Problem(X, objectives={"mass": "minimise"}), "Choose from: min, max"),
        (lambda: Problem(X, constraints={"stress": 250}), "must be a Limit"),
        (lambda: Problem(X, evaluate="solver"), "evaluate must be a function"),
    ],
)
def test_a_wrong_definition_names_the_field_and_the_fix(make, message):
    with pytest.raises(InputError, match=message):
        make()


MIXED = Problem(
    {
        "real": Real(-0.1, 0.3),
        "log": Real(1e-5, 7, log=True),
        "count": Integer(-2, 9),
        "size": Integer(1, 10**6, log=True),
        "alloy": Categorical(["al", 2, None]),
        "pinned": Real(0.7, 0.7),
        "one": Integer(3, 3),
    }
).space


@given(st.lists(st.floats(0, 1), min_size=5, max_size=5))
def test_any_point_of_the_cube_is_a_design_that_encodes_back(unit):
    x = MIXED.decode(np.array(unit))
    assert MIXED.clean(x) == x
    assert [type(x[name]) for name in ("real", "log", "count", "size", "one")] == [
        float,
        float,
        int,
        int,
        int,
    ]
    assert (x["pinned"], x["one"]) == (0.7, 3)
    np.testing.assert_allclose(MIXED.encode(x), MIXED.snap(np.array([unit]))[0], atol=1e-12)


def test_the_ends_of_an_integer_range_are_as_likely_as_the_rest():
    values = [Integer(2, 5).decode(u) for u in (np.arange(400) + 0.5) / 400]
    assert np.bincount(values).tolist() == [0, 0, 100, 100, 100, 100]


def test_a_log_variable_has_its_geometric_mean_in_the_middle():
    assert Real(1e-4, 1, log=True).decode(0.5) == pytest.approx(1e-2)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (None, "returned None"),
        (math.nan, "NaN"),
        ({"mass": -math.inf, "stress": 1}, "infinite"),
        ({"mass": 10**400, "stress": 1}, "infinite"),
        ({"mass": 1}, "'stress' is missing"),
        (3.0, "'stress' is missing"),
        ({"mass": None, "stress": 1}, "None, not a number"),
        ({"mass": True, "stress": 1}, "not a number"),
        ({"mass": np.zeros(2), "stress": 1}, "not a number"),
        ("1.5", "not a number"),
    ],
)
def test_a_bad_answer_is_never_a_value(answer, reason):
    with pytest.raises(BadAnswer, match=reason):
        read_outputs(answer, ["mass", "stress"])


def test_numbers_of_any_kind_become_floats_and_extras_are_kept():
    outputs = read_outputs(
        {"mass": np.float32(2), "cost": np.array([3]), "note": "ok", "gap": math.nan}, ["mass"]
    )
    assert outputs == {"mass": 2.0, "cost": 3.0}
    assert {type(value) for value in outputs.values()} == {float}


def done(number, fidelity="high", **outputs):
    value = next(iter(outputs.values()))
    return Trial(
        id=number, x={"a": 0.0, "b": 0.0}, fidelity=fidelity, status="done", value=value, outputs=outputs
    )


def test_the_best_is_feasible_and_at_the_target():
    problem = square(objectives={"lift": "max"}, constraints={"drag": Limit(max=1)})
    trials = [
        done(0, "low", lift=9, drag=0),
        done(1, lift=8, drag=2),
        done(2, lift=5, drag=1),
        done(3, lift=4, drag=0),
    ]
    assert Result(problem, trials, 10).best.id == 2
    assert Result(problem, trials[:2], 10).best is None


def test_the_pareto_front_holds_what_nothing_dominates():
    problem = square(objectives={"mass": "min", "lift": "max"})
    pairs = [(3, 3), (1, 1), (2, 1), (2, 2), (3, 2)]
    trials = [done(number, mass=mass, lift=lift) for number, (mass, lift) in enumerate(pairs)]
    assert [trial.id for trial in Result(problem, trials, 10).pareto] == [1, 3, 0]


def test_a_table_keeps_outputs_apart_from_variables_and_its_own_columns():
    table = Result(square(), [done(0, value=1, cost=7, a=5)], 10).to_dataframe()
    assert table.columns.is_unique
    assert table.loc[0, ["a", "output.a", "cost", "trial.cost", "fidelity"]].tolist() == [0, 5, 7, 0, "high"]


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1.0D-03", 1e-3),
        (" -.5e2 ", -50),
        ("1.5-103", 1.5e-103),
        ("−2", -2),
        ("1,5", None),
        ("***", None),
        ("1_0", None),
    ],
)
def test_numbers_as_solvers_spell_them(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_the_same_in_any_encoding(encoding):
    assert decode("länge = 3 °\r\n".encode(encoding)) == "länge = 3 °\n"


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import mfbo_ray.runtime.ray_backend.worker, mfbo_problems.airfoils", ["torch", "mlflow", "pandas"]),
        ("import mfbo_ray.cli; from mfbo_ray import load", ["torch", "ray", "mlflow", "pandas"]),
        ("from mfbo_ray import Optimizer", ["ray", "mlflow", "botorch"]),
    ],
)
def test_imports_stay_light(code, absent):
    check = f"{code}; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"


def test_a_guessed_code_page_is_reported_with_its_line(caplog):
    assert decode("a = 1\nname = 'Flügel'\n".encode("cp1252"), "wing.toml") == "a = 1\nname = 'Flügel'\n"
    assert "wing.toml is not UTF-8" in caplog.text and "line 2" in caplog.text
