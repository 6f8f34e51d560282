"""Any known constraint gives valid trials, a warning or a refusal, after a bounded amount of work."""

import copy
import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfbo_ray import Categorical, InputError, Integer, Optimizer, Problem, Real, Strategy

ABC = dict.fromkeys("abc", Real(0, 1))
FIN = {"fin": Categorical(["none", "pin"]), "h": Real(-1, 5), "w": Real(0.1, 9, log=True)}
NINE = {f"x{i}": Real(0, 1) for i in range(9)}
SIMPLEX = " + ".join(NINE) + " <= 1"


def start(variables, known, count=12):
    """An optimizer whose first `count` trials need no model."""
    return Optimizer(Problem(variables, known=known), 500, strategy=Strategy(initial=count), wait="never")


def designs(variables, known, count=12):
    return [trial.x for trial in start(variables, known, count).ask(count)]


@pytest.mark.parametrize(
    ("variables", "known", "message"),
    [
        (
            ABC,
            ["a + b <= 0.5", "c < 0.5", "a + b >= 1"],
            r"n known\[0\] \(a \+ b <= 0.5\) together with known\[2\]",
        ),
        (ABC, ["c < 0.5", "a + b <= 1", "a + b >= 1"], r"n known\[1\].*\(a \+ b >= 1\).*equality"),
        (ABC, ["a * b <= 0.3", "a * b >= 0.3"], r"known\[0\].*known\[1\].*equality"),
        (ABC, "a * b == 0.3", r"known\[0\] \(a \* b == 0.3\).*work it out"),
        (ABC, "a + b >= pi", r"known\[0\] \(a \+ b >= pi\)"),
        (ABC, "abs(a + b + c - 1) < 1e-9", "equality"),
        ({"n": Integer(1, 9)}, ["n > 1", "2 * n == 7"], r"no design keeps known\[1\] \(2 \* n == 7\)\."),
        ({"a": Real(1, 1)}, "a > 1", r"no design keeps known\[0\]"),
    ],
)
def test_no_room_is_refused_by_the_optimizer_which_names_the_rules(variables, known, message):
    problem = Problem(variables, known=known)  # A journal that holds it must still open.
    with pytest.raises(InputError, match=message):
        Optimizer(problem, 8)


@pytest.mark.parametrize(
    ("known", "held"),
    [
        ("fin == 'pin' or h == 0.001", {"h": 0.001}),
        ("not (fin == 'none' and h != 0)", {"h": 0}),
        ("fin == 'pin' or h <= -1", {"h": -1}),
        ("fin == 'pin' or 2 <= h <= 2 and 2 * w == 6", {"h": 2, "w": 3}),
    ],
)
def test_a_branch_that_holds_a_real_variable_is_sampled_exactly(known, held, caplog):
    found = designs(FIN, known)
    bare = [x for x in found if x["fin"] == "none"]
    assert len(bare) == 6 or held.keys() == {"h", "w"}
    assert bare and all(held.items() <= x.items() for x in bare) and not caplog.text
    assert len({x["h"] for x in found if x["fin"] == "pin"}) >= 6


def test_the_model_searches_a_pinned_branch():
    optimizer = Optimizer(Problem(FIN, known="fin == 'pin' or h == 2"), 9)
    while trials := optimizer.ask():
        optimizer.tell(trials[0].id, (trials[0].x["fin"] == "pin") + np.log(trials[0].x["w"]) ** 2)
    assert sum(t.origin == "search" and t.x["fin"] == "none" for t in optimizer.trials) >= 3


def test_a_tiny_branch_is_tried():
    found = designs(NINE | {"fin": FIN["fin"]}, f"fin == 'pin' or {SIMPLEX}", 4)
    assert {x["fin"] for x in found} == {"none", "pin"}


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ("fin == 'pin' or h * w == 2", "h * w == 2"),
        ("fin == 'pin' or h > 7", 'the branch "h > 7" of known[0]'),
        (lambda x: x["fin"] == "pin" or x["h"] == 2, "the choice fin = 'none'"),
        ("abs(h - w) <= 1e-5", "(abs(h - w) <= 1e-5) leaves h, w only a sliver"),
        ("abs(h) <= 1e-8", "leaves h only a sliver"),
    ],
)
def test_what_the_search_cannot_reach_is_named_and_the_rest_runs(known, message, caplog):
    assert len(designs(FIN, known, 4)) == 4 and message in caplog.text


def test_a_simplex_of_fifty_variables_is_found():
    variables = {f"x{i}": Real(0, 1) for i in range(50)}
    assert sum(designs(variables, " + ".join(variables) + " <= 1", 1)[0].values()) <= 1


def test_the_walk_follows_a_thin_band():
    found = designs(ABC, "0.9999 <= a + b + c <= 1.0001", 16)
    assert min(np.ptp([x[name] for x in found]) for name in ABC) > 0.2


def test_a_function_may_count_on_the_rules_before_it():
    known = [SIMPLEX, lambda x: np.sqrt(1 - sum(x.values())) < 2 if sum(x.values()) <= 1 else 1 / 0]
    assert len(designs(NINE, known, 2)) == 2


def test_a_needle_in_a_finite_space_is_found():
    variables = dict.fromkeys("nm", Integer(1, 150))
    assert designs(variables, lambda x: x["n"] == 3 and x["m"] == 140, 1) == [{"n": 3, "m": 140}]


def test_running_out_is_called_exhausted_only_if_all_designs_were_listed(caplog):
    sliver, grid = start({"a": Real(0, 1)}, "a <= 1e-8"), start({"n": Integer(1, 9)}, "n <= 1")
    assert [len(each.ask(5)) for each in (sliver, grid)] == [1, 1]
    assert [each._history.dead_end for each in (sliver, grid)] == ["no_room", "exhausted"]


def test_a_cancelled_design_is_offered_again_after_the_sequence_ran_out():
    optimizer = start({"n": Integer(1, 9)}, "n <= 2")
    first, _ = optimizer.ask(5)
    optimizer.record(replace(first, status="cancelled"))
    assert optimizer._proposer._live_states()[0].design.next(0) == first.x


def test_an_optimizer_is_copied_in_the_middle_of_a_walk():
    optimizer = start(NINE, SIMPLEX)
    optimizer.ask(2)
    assert [t.x for t in copy.deepcopy(optimizer).ask(2)] == [t.x for t in optimizer.ask(2)]


COMPARISONS = st.builds(
    "{} {} {}".format,
    st.sampled_from(["a", "a + b", "a - b", "a * b", "0.1 * n + a", "0.1 * n", "abs(a - 0.5)", "a % 0.2"]),
    st.sampled_from(["<", "<=", "==", "!=", ">=", ">"]),
    st.sampled_from(["0", "0.1", "0.3", "0.6", "1"]),
)
RULES = st.lists(
    COMPARISONS | st.builds("{} {} {}".format, COMPARISONS, st.sampled_from(["or", "and not"]), COMPARISONS),
    min_size=1,
    max_size=3,
)


def exactly(rule, x):
    """The rule's truth in rational arithmetic."""
    words = [f"F('{word}')" if word[0].isdigit() else word for word in rule.replace(")", " )").split()]
    return eval(" ".join(words), {"F": Fraction} | {name: Fraction(str(value)) for name, value in x.items()})


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(RULES)
def test_on_a_grid_any_rules_allow_what_exact_arithmetic_does(rules):
    tenths = [i / 10 for i in range(8)]
    variables = {"a": Categorical(tenths), "b": Categorical(tenths), "n": Integer(1, 6)}
    grid = [dict(zip("abn", row, strict=True)) for row in itertools.product(tenths, tenths, [1, 3, 6])]
    expected = [all(exactly(rule, x) for rule in rules) for x in grid]
    try:
        problem = Problem(variables, known=rules)
    except InputError:
        assert not any(expected)
    else:
        assert list(map(problem.allows, grid)) == expected


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(RULES)
def test_any_rules_give_valid_trials_or_a_refusal_after_bounded_work(rules):
    calls = itertools.count()

    def counted(_):
        assert next(calls) < 150_000
        return True

    try:
        optimizer = start({"a": Real(0, 1), "b": Real(0, 1), "n": Integer(1, 6)}, [counted, *rules])
    except InputError as error:
        assert "known[" in str(error) and "known[0]" not in str(error)
    else:
        found = [trial.x for trial in optimizer.ask(4)]
        assert len(found) == 4 and all(map(optimizer.problem.allows, found))


def test_a_function_that_seems_to_allow_nothing_is_named_and_searched_from_earlier_data(caplog):
    problem = Problem(ABC, known=["a < 0.9", lambda x: max(abs(value - 0.4) for value in x.values()) < 1e-3])
    optimizer = Optimizer(problem, 5)
    assert not optimizer.ask() and optimizer.stop_reason == "no_room"
    assert "known[1] (the function" in caplog.text and "return a number" in caplog.text
    optimizer = Optimizer(problem, 5, wait="never")
    optimizer.add(dict.fromkeys(ABC, 0.4), "target", 1)
    assert [problem.allows(trial.x) for trial in optimizer.ask(2)] == [True, True]
