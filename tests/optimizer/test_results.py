"""What counts as an answer, on each route from a simulator to a trial."""

import json
import math
import sys
from collections import namedtuple
from dataclasses import asdict, make_dataclass
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mfbo_ray import Command, Fidelity, Limit, Optimizer, Problem, Real
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

LEVELS = [Fidelity("low", cost=0.1), Fidelity("high", cost=1)]
LIMITED = Problem({"a": Real(0, 1)}, LEVELS, constraints={"ok": Limit(min=0.5)})
MISSING = [
    math.nan,
    np.ma.masked,
    np.ma.array([7.0], mask=True),
    np.ma.array([[True]], mask=True),
    pandas.NA,
    pandas.NaT,
    pandas.Series([None], dtype="Float64"),
    pandas.Series([np.ma.masked], dtype=object),
    np.timedelta64("NaT", "ns"),
    Decimal("NaN"),
    Decimal("sNaN"),
    torch.tensor(math.nan, requires_grad=True),
]
CONTAINERS = {
    "dict": dict,
    "Series": lambda d: pandas.Series(d, dtype=object),
    "DataFrame": lambda d: pandas.DataFrame([d], index=[5]),
    "named tuple": lambda d: namedtuple("Answer", d)(**d),
    "dataclass": lambda d: make_dataclass("Answer", d)(**d),
    "namespace": lambda d: SimpleNamespace(**d),
}


@pytest.fixture(params=["told", "on a worker"])
def ended(request, tmp_path):
    def ended(answer, problem=LIMITED):
        if request.param == "on a worker":
            outcome = attempt(lambda *_: answer, problem.outputs, Run({}, "high", tmp_path / "t"), "none")
            answer = json.loads(json.dumps(outcome.outputs))
        return Optimizer(problem, 9).add({"a": 0.5}, "high", answer)

    return ended


def test_a_missing_value_is_never_a_number(ended):
    for missing in MISSING:
        assert (
            ended({"value": missing, "ok": 1}).status == ended({"value": 1, "ok": missing}).status == "failed"
        )
        for stderr in (missing, {"ok": missing}):
            trial = ended({"value": 2, "ok": 1, "more": missing, "stderr": stderr})
            assert (trial.outputs, trial.stderr) == ({"value": 2, "ok": 1}, {})
    assert ended(
        np.ma.array([(2.0, 1.0)], "f8,f8", mask=[(1, 0)]).view([("value", "f8"), ("ok", "f8")])
    ).error


def test_outputs_may_come_in_any_labelled_container(ended):
    answers = [
        *(wrap({"value": 2.0, "ok": True}) for wrap in CONTAINERS.values()),
        np.array([(2.0, True)], [("value", "f8"), ("ok", "?")]),
        {"value": torch.ones(1, requires_grad=True) * 2, "ok": torch.tensor(True)},
        {"value": np.ma.array([2.0]), "ok": np.True_},
    ]
    for answer in answers:
        assert json.dumps(ended(answer).outputs) == '{"value": 2.0, "ok": 1.0}'
    assert ended(pandas.DataFrame({"value": [1, 2], "ok": [1, 1]})).status == "failed"


def test_a_lone_value_is_the_objective_unless_labelled_as_another_output():
    optimizer = Optimizer(LIMITED, 9)
    for answer in (pandas.Series([2.0]), pandas.Series({"drag": 2.0}), pandas.DataFrame([[2.0]])):
        assert optimizer.add({"a": 0.5}, "low", answer).outputs == {"value": 2}
    assert optimizer.add({"a": 0.5}, "low", pandas.Series({"ok": 2.0})).outputs == {"ok": 2}


def test_a_boolean_is_no_value_for_any_objective(ended):
    problem = Problem(
        {"a": Real(0, 1)}, LEVELS, objectives={"f": "min", "g": "max"}, constraints=LIMITED.constraints
    )
    assert ended({"f": 1, "g": 1, "ok": False}, problem).outputs["ok"] == 0
    for flag in (True, np.False_, torch.tensor([True])):
        for name in "fg":
            assert ended({"f": 1, "g": 1, "ok": 1, name: flag}, problem).status == "failed"


def test_standard_errors_are_read_as_outputs_are():
    def errors(stderr):
        return Optimizer(LIMITED, 9).add({"a": 0.5}, "high", {"value": 2, "ok": 1}, stderr=stderr).stderr

    assert errors(torch.tensor(0.5)) == errors(pandas.Series({"value": 0.5, "ok": None})) == {"value": 0.5}
    assert not any(map(errors, MISSING))


@pytest.mark.parametrize(
    ("printed", "patterns"),
    [
        ('{"value": 2, "ok": true}', {}),
        ('{"value": "2", "ok": "True"}', {}),
        ("mass 2 converged T", {"value": r"mass (\S+)", "ok": r"converged (\S+)"}),
    ],
)
def test_a_program_may_give_a_boolean_under_a_limit(tmp_path, printed, patterns):
    command = Command(
        [sys.executable, "-c", "import sys; print(input())"],
        outputs=patterns,
        stdin="in",
        files=["in"],
        here=tmp_path,
    )
    (tmp_path / "in").write_text(printed)
    run = Run({}, "high", tmp_path / "t")
    assert attempt(command, ["value", "ok"], run, "none").outputs == {"value": 2, "ok": 1}
    assert "the objective 'ok' is True" in attempt(command, ["value", "ok"], run, "none", ["ok"]).error


BAD = st.sampled_from([*MISSING, math.inf, "diverged"]).map(lambda value: (value, None))
VALUES = st.floats(-9, 9, width=16).map(lambda value: (value, value))
FLAGS = st.sampled_from([(True, 1), (np.True_, 1), (torch.tensor(False), 0), (0.75, 0.75)])
ANSWERS = st.tuples(VALUES | BAD, FLAGS | BAD, st.sampled_from(list(CONTAINERS)), st.integers(0, 7))


@settings(
    max_examples=20,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(answers=st.lists(ANSWERS, min_size=10, max_size=10))
def test_any_mix_of_failed_and_missing_answers_gives_valid_trials_and_a_valid_result(caplog, answers):
    optimizer, feasible = Optimizer(LIMITED, 30), []
    for (value, number), (flag, truth), container, crash in answers:
        [trial] = optimizer.ask()
        assert 0 <= trial.x["a"] <= 1
        answer = CONTAINERS[container]({"value": value, "ok": flag})
        trial = optimizer.fail(trial.id) if crash == 7 else optimizer.tell(trial.id, answer)
        if crash == 7 or None in (number, truth):
            assert (trial.status, trial.value, trial.outputs) == ("failed", None, {}) and trial.error
        else:
            assert (trial.status, trial.outputs) == ("done", {"value": number, "ok": truth})
            feasible += [number] * (trial.fidelity == "high" and truth >= 0.5)
        json.dumps(asdict(trial), allow_nan=False)
    best = optimizer.result().best
    assert (best and best.value) == min(feasible, default=None)
    assert all("so far is the same" in message for message in caplog.messages)  # No part fell back.
