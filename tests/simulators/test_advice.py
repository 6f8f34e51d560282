"""The advice on shell syntax and on formulas in braces, and that following it works."""

import json
import re

import pytest
from support import square

from mfbo_ray import Command, InputError

X = {"a": 0.25, "b": 0.5}


def advised(message):
    return Command(json.loads(re.search(r'\[".*"\]', str(message))[0]))


@pytest.mark.parametrize(
    "line",
    [
        "true && echo {a}",
        "echo 1; echo {a}",
        "echo {a}|cat",
        "echo {a} > out; cat < out",
        "N={a} printenv N",
        'sh -c "echo {a}"',
        "echo {a:>6.2f}",
    ],
)
def test_the_list_that_is_advised_for_a_command_line_works(line):
    for args in (line, [line]):
        with pytest.raises(InputError) as refused:
            Command(args).check(square(), local=True)
        assert advised(refused.value)(X, "high") == 0.25


@pytest.mark.parametrize("args", [["true", "&&", "echo", "{a}"], ["echo", "{a}", "2>&1", "|", "cat"]])
def test_an_operator_in_a_list_gets_a_warning_whose_advice_works(args):
    (doubt,) = Command(args).doubts(square())
    assert advised(doubt)(X, "high") == 0.25 and not advised(doubt).doubts(square())


def in_deck_and_command(tmp_path, text):
    (tmp_path / "deck.in").write_text(text)
    return Command(["cat"], here=tmp_path, templates={"d": "deck.in"}), Command(["echo", text])


@pytest.mark.parametrize(
    "text",
    ["{a/2}", "{2 * a + b}", "{ a }", "{sqrt(a):.3f}", "{-a}", "{a} {a/2}", "a = {a/2}", "a = {a}, {a:.3}"],
)
def test_a_formula_in_braces_that_the_solver_cannot_know_is_refused(tmp_path, text):
    for command in in_deck_and_command(tmp_path, text):
        with pytest.raises(InputError, match="as written, with nothing filled in"):
            command.check(square(), local=True)


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        (".param a={a}\nR1 in out {a/2}", True),
        *(
            (text, False)
            for text in ("{a}/2", "{a:.3e}", "{{a}}", "${a/x/y}", "{c/2}", "{print a}", "{1, 2}")
        ),
    ],
)
def test_braces_that_may_be_the_solvers_own_stay(tmp_path, text, warned):
    for command in in_deck_and_command(tmp_path, text):
        command.check(square(), local=True)
        assert ["{a/2}" in doubt for doubt in command.doubts(square())] == [True] * warned
