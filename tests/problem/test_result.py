"""Cheap runs that lack outputs, fronts, and campaigns that find nothing feasible."""

import json
import math
import sys

import numpy as np
import pytest

from mfbo_ray import Fidelity, Limit, Optimizer, Problem, Real, Result, Trial
from mfbo_ray.problem.errors import InputError
from mfbo_ray.report.summary import as_json, describe
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.command import Command

X, LEVELS = {"a": Real(0, 1)}, [Fidelity("low", 0.1), Fidelity("high", 1)]
TWO = {"mass": "min", "lift": "max"}


def result_of(rows, **options):
    problem = Problem(X, LEVELS, **options)
    trials = [
        Trial(id=i, x={"a": 0.5}, fidelity="high", status="done", value=row[problem.objective], outputs=row)
        for i, row in enumerate(rows)
    ]
    return Result(problem, trials, 10, "budget")


@pytest.mark.parametrize(
    ("fidelity", "answer", "outputs"),
    [
        ("low", 2, {"mass": 2}),
        ("low", {"stress": 3, "lift": None}, {"stress": 3}),
        ("low", {"other": 3}, None),
        ("low", {"mass": 2, "stress": math.nan}, None),
        ("high", {"mass": 2, "lift": 1}, None),
    ],
)
def test_only_a_cheap_run_may_lack_outputs(fidelity, answer, outputs):
    limits = {"stress": Limit(max=1), "lift": Limit(min=0)}
    problem = Problem(X, LEVELS, objectives={"mass": "min"}, constraints=limits)
    trial = Optimizer(problem, 5).add({"a": 0.5}, fidelity, answer)
    assert (trial.status, trial.outputs) == (("done", outputs) if outputs else ("failed", {}))
    assert trial.value == (outputs or {}).get("mass")


def test_a_cheap_program_need_not_match_every_pattern(tmp_path):
    patterns = {"mass": r"M (\S+)", "stress": r"S (\S+)"}

    def outcome(text, cheap):
        command = Command([sys.executable, "-Sc", f"print({text!r})"], outputs=patterns)
        return attempt(command, list(patterns), Run({}, "any", tmp_path / "t", cheap=cheap), "none")

    assert outcome("S 4", True).outputs == {"stress": 4}
    assert "nothing in stdout" in outcome("S 4", False).error
    assert "nothing in stdout" in outcome("no number", True).error


def test_front_and_hypervolume_agree_with_counting_cells():
    rng = np.random.default_rng(0)
    names = ["mass", "lift", "drag", "stress"]
    rows = [dict(zip(names, row, strict=True)) for row in rng.integers(0, 9, (60, 4)).astype(float).tolist()]
    result = result_of(
        rows,
        objectives=TWO | {"drag": "min"},
        constraints={"stress": Limit(max=5)},
        reference={"drag": 7, "mass": 6, "lift": 1},
    )
    losses = {i: np.array([r["mass"], -r["lift"], r["drag"]]) for i, r in enumerate(rows) if r["stress"] <= 5}
    front = [
        i for i, p in losses.items() if not any((q <= p).all() and (q < p).any() for q in losses.values())
    ]
    assert [t.id for t in result.pareto] == sorted(front, key=lambda i: tuple(losses[i]))
    cells = np.mgrid[0:6, -8:-1, 0:7].reshape(3, -1).T
    assert result.hypervolume == sum(any((p <= cell).all() for p in losses.values()) for cell in cells)


def test_the_default_reference_settles_after_five_feasible_trials_and_covers_the_front():
    rows = [{"mass": float(m), "lift": float(m)} for m in (1, 2, 3, 4, 11, 50, 0)]
    assert result_of(rows[:2], objectives=TWO).reference == pytest.approx({"mass": 2.1, "lift": 0.9})
    assert result_of([*rows[:5], rows[1]], objectives=TWO).reference == pytest.approx({"mass": 12, "lift": 0})
    assert result_of(rows, objectives=TWO).reference == pytest.approx({"mass": 54.9, "lift": -3.9})
    assert result_of([], objectives=TWO).hypervolume == 0
    assert result_of([{"value": 1}]).hypervolume is None


def test_the_summary_shows_the_front():
    rows = [{"mass": float(m), "lift": float(m)} for m in range(20)]
    result = result_of(rows, objectives=TWO, reference={"mass": 20, "lift": 0})
    lines = describe(result, 1, False).splitlines()
    assert lines[0] == "Pareto front: 20 designs at high, of which 12 are shown"
    assert [line.split() for line in (lines[1], lines[13])] == [
        ["trial", "mass", "lift", "a"],
        ["19", "19", "19", "0.5"],
    ]
    assert lines[14] == "Hypervolume: 190 (up to mass = 20, lift = 0)"
    assert len(json.loads(json.dumps(as_json(result)))["pareto"]) == 20


def test_without_a_feasible_trial_the_nearest_is_shown_whatever_the_units():
    limits = {"stress": Limit(max=1e6), "gap": Limit(min=1)}
    rows = [{"value": 0, "stress": s, "gap": g} for s, g in [(1e6, 0.1), (1.1e6, 1), (9e6, 0.9)]]
    result = result_of(rows, constraints=limits)
    assert result.best is None and result.nearest.id == 1
    text, table = describe(result, 1, False), as_json(result)
    assert "Nearest to feasible: trial 1" in text and "(must be at most 1e+06: off by 1e+05)" in text
    assert (table["feasible"], table["best"], table["nearest"]["id"]) == (False, None, 1)
    mended = result_of([*rows, {"value": 0, "stress": 0, "gap": 2}], constraints=limits)
    assert mended.nearest is None and as_json(mended)["feasible"] is True


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": {"value": 1}}, "two objectives or more"),
        ({"objectives": TWO, "reference": {"mass": 1}}, "lacks the objective 'lift'"),
        ({"objectives": TWO, "reference": {"mas": 1}}, "Did you mean 'mass'"),
        ({"objectives": TWO, "reference": [1, 2]}, "must be a dict"),
    ],
)
def test_a_bad_reference_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        Problem(X, **options)
