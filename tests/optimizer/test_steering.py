"""`enqueue`, `discard` and `correct`, by ask and tell."""

import math
import pickle

import numpy as np
import pytest
from support import bowl, drive, square

from mfbo_ray import FidelityRange, InputError, Integer, Limit, Optimizer, Problem, Real, Strategy

OWN = {"a": 0.25, "b": 0.5}


def after(count, problem=None, budget=12, wrong=None, **options):
    """An optimizer with `count` results. The target trial `wrong` is told a value that is far too good."""
    optimizer = Optimizer(problem or square(), budget, **options)
    for _ in range(count):
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, -3.0 if trial.id == wrong else bowl(trial.x, trial.fidelity))
    return optimizer


def test_an_enqueued_design_runs_next_and_once_and_is_charged():
    optimizer = after(5)
    spent = optimizer.result().spent
    optimizer.enqueue(OWN)
    optimizer.enqueue(OWN | {"a": 1}, "low")
    first, second, third = pickle.loads(pickle.dumps(optimizer)).ask(3)
    assert [(t.x, t.fidelity, t.origin) for t in (first, second)] == [
        (OWN, "high", "enqueued"),
        (OWN | {"a": 1.0}, "low", "enqueued"),
    ]
    assert third.origin != "enqueued" and len(optimizer.ask(2)) == 2 and not optimizer.queue
    assert optimizer.result().spent == pytest.approx(spent + 1.1)


@pytest.mark.parametrize(
    ("x", "fidelity", "message"),
    [
        ({"a": 2, "b": 0}, None, "outside the bounds"),
        ({"a": 0.1}, None, "lacks the variable 'b'"),
        ({"a": 0.9, "b": 0.9}, None, "breaks a known constraint"),
        (OWN, "fine", "unknown fidelity"),
        (OWN, None, "queued already"),
        (OWN, "low", r"is trial 0 \(done\).*discard"),
    ],
)
def test_a_design_that_may_not_run_is_refused(x, fidelity, message):
    optimizer = Optimizer(square(known="a + b <= 1.5"), 5)
    optimizer.add(OWN, "low", 1)
    optimizer.enqueue(OWN)
    with pytest.raises(InputError, match=message):
        optimizer.enqueue(x, fidelity)
    assert len(optimizer.queue) == 1


def test_the_queue_keeps_to_the_budget_but_needs_no_room_for_the_target():
    optimizer = Optimizer(square(), 1.5)
    for x, fidelity in [(OWN, None), (OWN | {"a": 0}, None), (OWN, "low")]:
        optimizer.enqueue(x, fidelity)
    result = drive(optimizer)
    assert [t.fidelity for t in result.trials] == ["high", "low"] and result.stop_reason == "budget"
    assert len(optimizer.queue) == 1


def test_a_setting_of_a_range_is_enqueued():
    cells = FidelityRange({"cells": Integer(2, 8)}, {"cells": 8}, lambda setting: setting["cells"] / 8)
    optimizer = Optimizer(square(fidelities=cells), 5)
    optimizer.enqueue(OWN, {"cells": 2})
    assert [(t.fidelity, t.cost) for t in optimizer.ask()] == [({"cells": 2}, 0.25)]


@pytest.mark.parametrize("search", ["auto", "turbo"])
def test_a_correction_gives_the_campaign_that_the_right_value_would_have(search):
    problem, options = square(fidelities=square().fidelities[1:]), {"budget": 30}
    options["strategy"] = Strategy(search=search, initial=8)
    right, mended = (after(8, problem, wrong=wrong, **options) for wrong in (None, 2))
    assert mended.result().best.id == 2
    assert mended.correct(2, right.trials[2].value) == right.trials[2]
    assert mended.trials == right.trials and mended.ask(3) == right.ask(3)


def test_a_discarded_result_leaves_the_model_and_the_answer_and_keeps_its_cost():
    problem = square(fidelities=square().fidelities[1:])
    optimizer = after(8, problem, wrong=2, strategy=Strategy(initial=8))
    without = Optimizer(problem, 12)
    for trial in (t for t in optimizer.trials if t.id != 2):
        without.add(trial.x, "high", trial.value)
    x = optimizer.trials[2].x
    assert optimizer.predict([x])[0] < -1
    assert (optimizer.discard(2).status, optimizer.result().spent) == ("discarded", 8)
    np.testing.assert_allclose(optimizer.predict([x, OWN]), without.predict([x, OWN]))
    assert optimizer.result().best.value == without.result().best.value
    optimizer.enqueue(x)
    assert optimizer.ask()[0].x == x
    assert optimizer.correct(2, -3).value == optimizer.result().best.value == -3


def test_a_trial_that_hangs_can_be_discarded_and_another_design_takes_its_place():
    optimizer = Optimizer(square(), 10)
    (hung,) = optimizer.ask()
    optimizer.discard(hung.id)
    assert not optimizer.pending and optimizer.result().spent == hung.cost
    assert optimizer.ask()[0].x != hung.x
    with pytest.raises(InputError, match=r"already ended \(discarded\).*use correct"):
        optimizer.tell(hung.id, 1)


def test_a_discard_reopens_an_exhausted_space():
    optimizer = Optimizer(Problem({"n": Integer(1, 3)}, evaluate=lambda x, _: x["n"]), 9)
    best = drive(optimizer).best
    assert optimizer.stop_reason == "exhausted"
    optimizer.discard(best.id)
    assert optimizer.stop_reason is None and [t.x for t in optimizer.ask(3)] == [best.x]


def test_a_correction_keeps_the_other_outputs_and_works_formulas_out_again():
    problem = Problem(
        {"a": Real(0, 1)},
        objectives={"ratio": "max"},
        constraints={"lift": Limit(min=2)},
        derived={"ratio": "lift / drag"},
    )
    optimizer = Optimizer(problem, 5)
    optimizer.add({"a": 0.5}, "target", {"lift": 1, "drag": 2, "steps": 7}, stderr={"drag": 0.1})
    assert optimizer.result().best is None
    trial = optimizer.correct(0, {"lift": 3})
    assert (trial.outputs, trial.stderr) == ({"lift": 3, "drag": 2, "steps": 7, "ratio": 1.5}, {"drag": 0.1})
    for outputs, message in [
        ({"ratio": 2}, "Correct lift or drag instead"),
        ({"lfit": 2}, "Did you mean 'lift'"),
        ({"lift": "high"}, "not a number"),
        ({"drag": 0}, "undefined"),
        ({}, "no output is given"),
    ]:
        with pytest.raises(InputError, match=message):
            optimizer.correct(0, outputs)
    assert optimizer.result().best == trial
    assert optimizer.correct(0, {"lift": math.nan}).status == "failed"
    with pytest.raises(InputError, match="'drag' is missing"):
        optimizer.correct(0, {"lift": 3})
    with pytest.raises(InputError, match="no result to correct"):
        optimizer.correct(optimizer.ask()[0].id, {"lift": 3})


def test_adding_another_value_for_the_same_run_shows_noise_until_one_is_discarded():
    optimizer = Optimizer(Problem({"a": Real(0, 1)}), 9)
    for a, value in [(0.1, 3.0), (0.5, 1.0), (0.9, 2.0), (0.5, 1.0)]:
        optimizer.add({"a": a}, "target", value)
    assert not optimizer.result().noisy
    wrong = optimizer.add({"a": 0.9}, "target", 0.2)
    assert optimizer.result().noisy and optimizer.result().best_prediction.value > 0.2
    optimizer.discard(wrong.id)
    assert not optimizer.result().noisy and optimizer.result().best.value == 1


def test_a_corrected_output_loses_its_gradient_and_a_candidate_is_enqueued_by_name():
    rows = [{"name": "IPE 80", "a": 0.2}, {"name": "IPE 100", "a": 0.4}]
    optimizer = Optimizer(Problem(["a"], candidates=rows, constraints={"sag": Limit(max=1)}), 5)
    optimizer.enqueue({"name": "IPE 100"})
    (trial,) = optimizer.ask()
    optimizer.tell(trial.id, {"value": 9, "sag": 0, "gradient": {"value": {"a": 1}, "sag": {"a": 2}}})
    assert trial.x == rows[1] and optimizer.correct(trial.id, 1).gradient == {"sag": {"a": 2}}


@pytest.mark.parametrize(
    ("more", "message"),
    [({"gradient": [1, 2]}, "must be a dict by variable"), ({"gradients": {"a": 1}}, "must be 'gradient'")],
)
def test_a_gradient_in_another_form_is_not_dropped_in_silence(more, message, caplog):
    assert Optimizer(square(), 5).add(OWN, "high", {"value": 1} | more).outputs == {"value": 1}
    assert message in caplog.text


def test_of_a_noisy_designs_repeats_the_most_typical_is_the_best():
    optimizer = Optimizer(Problem({"a": Real(0, 1)}, noisy=True), 9)
    for a, value in [(0.2, 0.4), (0.2, 0.5), (0.2, 0.55), (0.2, 0.45), (0.9, 30), (0.9, 31), (0.6, 20)]:
        optimizer.add({"a": a}, "target", value)
    optimizer.correct(0, 9)
    assert optimizer.result().best.id in (1, 2, 3)
