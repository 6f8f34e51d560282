"""Tables of problems with formulas, lists, gradients, conditions, equalities and candidates."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from stated import SOLVENTS, WING, answered, contents, decay, saved

from mfbo_ray import InputError, Problem, Real, load
from mfbo_ray.cli.inspect import export
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.runtime.steering_client import tell
from mfbo_ray.storage import folder
from mfbo_ray.storage.earlier_data import intake
from mfbo_ray.tables.ask_tell_sheets import questions
from mfbo_ray.tables.io import write_table

MIXTURE = Problem({name: Real(0, 1) for name in "abcd"}, known="a + b + c + d == 1")
PLAIN = {"span": 2, "skin": 2.2, "rib": "plain", "fidelity": "high", "lift": 6, "drag": 3, "stress": "[1, 4]"}
CURVE = {"rate": 1, "height": 2, "fidelity": "high", "y [m]": [2, 1, 0.5]}


def trials_in(data, problem):
    return intake(problem, read_data(data, problem), Path(), None).new


def records(header, rows):
    return [dict(zip(header, row, strict=True)) for row in rows]


def asked(directory, problem, designs=None):
    """The sheet of a campaign whose trials are all out."""
    result = answered(problem, 4)
    trials = [
        replace(trial, status="running", value=None, outputs={}, gaps={}, gradient={}, x=trial.x | own)
        for trial, own in zip(result.trials, designs or [{}] * 4, strict=True)
    ]
    saved(directory, replace(result, trials=trials))
    return records(*questions(problem, trials))


@pytest.mark.parametrize("problem", [decay(), decay(2000, pairs=True), WING, SOLVENTS])
@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx", "jsonl", "frame", "records", "folder"])
def test_an_export_comes_back_whole(tmp_path, problem, form, caplog):
    result = saved(tmp_path, answered(problem))
    data = {"frame": result.to_dataframe(), "records": records(*result.table()), "folder": tmp_path}.get(form)
    if data is None:
        export(tmp_path, data := tmp_path / f"trials.{form}")
    assert contents(trials_in(data, problem)) == contents(result.trials) and not caplog.text
    assert not intake(problem, read_data(data, problem), tmp_path, folder.existing(tmp_path)).new


def test_the_columns_of_lists_gaps_and_gradients(tmp_path):
    result = saved(tmp_path, answered(decay(2000), 2))
    first, frame = result.trials[0], result.to_dataframe()
    assert list(frame)[2:6] == ["fidelity", "gap.y [m]", "y [m]", "end"]
    assert frame["gap.y [m]"][0] == first.value and frame["y [m]"][0] == first.outputs["y [m]"]
    assert frame["gradient.end.rate"][0] == first.gradient["end"]["rate"]
    export(tmp_path, tmp_path / "t.jsonl")
    assert json.loads((tmp_path / "t.jsonl").read_text().split("\n")[0])["gradient"] == first.gradient
    export(tmp_path, tmp_path / "t.xlsx")
    header, row, _ = openpyxl.load_workbook(tmp_path / "t.xlsx").active.values
    assert header[5] == "y [m] (continued)" and json.loads(row[4] + row[5]) == first.outputs["y [m]"]


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_a_user_s_own_names_win(tmp_path, form):
    plain, own = decay(), {"gap.y [m]": 7.0, "gradient.end.rate": 8.0}
    variables = {**plain.variables, "gradient": Real(0, 1)}
    problem = replace(plain, variables=variables, evaluate=lambda x, f: plain.evaluate(x, f) | own)
    result = saved(tmp_path, answered(problem))
    row = records(*result.table())[0]
    assert own.items() <= row.items() and row["trial.gap.y [m]"] == result.trials[0].value
    export(tmp_path, file := tmp_path / f"t.{form}")
    assert contents(trials_in(file, problem)) == contents(result.trials)


def test_formulas_are_worked_out_again_and_an_undefined_one_fails_its_row(caplog):
    done, failed = trials_in([PLAIN | {"ratio": "old", "area": 99}, PLAIN | {"drag": 0}], WING)
    assert done.numbers == {"lift": 6, "drag": 3, "ratio": 2, "peak": 4, "area": 4.4}
    assert failed.status == "failed" and "row 2 (ratio = lift / drag is undefined at" in caplog.text
    assert trials_in([PLAIN | {"heat": 4}], WING)[0].outputs["warm"] == 8
    with pytest.raises(InputError, match=r"no column is headed 'drag'.*'ratio' is worked out from it"):
        read_data([{name: cell for name, cell in PLAIN.items() if name != "drag"} | {"ratio": 2}], WING)


def test_an_inactive_variable_may_hold_anything_and_an_active_one_is_needed():
    rows = [PLAIN | {"web": cell} for cell in (None, "no web", 99, 1)]
    assert [row.x["web"] for row in read_data(rows, WING)] == [0] * 4
    with pytest.raises(InputError, match="row 5: web has no value"):
        read_data([*rows, PLAIN | {"rib": "box"}], WING)
    with pytest.raises(InputError, match="row 2: no column is headed 'web'"):
        read_data([PLAIN, PLAIN | {"rib": "box"}], WING)


@pytest.mark.parametrize(
    "cell",
    ["[2, 1, 0.5]", " [2.  1.  0.5]", "[[0. 2.]\n [1.5 1. ]\n [3.e+00 5.e-01]]", np.array([2, 1, 0.5])],
)
def test_a_list_may_be_json_or_as_numpy_prints_it(cell):
    (trial,) = trials_in([CURVE | {"y [m]": cell}], decay(3))
    assert trial.value == pytest.approx(np.sqrt(np.mean(([2, 1, 0.5] - 2 * np.exp([0, -2.25, -4.5])) ** 2)))


def test_a_list_at_fault_is_named_with_its_row():
    rows = [CURVE, CURVE | {"y [m]": "[2, NaN, 1]"}]
    assert [trial.error for trial in trials_in(rows, decay(3))] == [None, "y [m] is not finite at index 1"]
    with pytest.raises(
        InputError, match=r"row 2: the output 'y \[m\]' has 2 numbers, and there are 3 values"
    ):
        read_data([CURVE, CURVE | {"y [m]": [2, 1]}], decay(3))
    faults = {"[2, 1, 0.": "breaks off", "[2 ... 1]": "no list of numbers", "2; 1; 0": "goes in brackets"}
    for cell, message in faults.items():
        with pytest.raises(InputError, match=rf"row 1: column 'y \[m\]' holds .*{message}"):
            read_data([CURVE | {"y [m]": cell}], decay(3))


def test_gradients_may_be_flat_nested_or_partly_blank(caplog):
    problem, whole = Problem({"a": Real(0, 1), "b": Real(0, 1)}), {"value": {"a": -2.5}}
    rows = [
        {"Gradient.Value.a": "-2,5", "gradient.value.b": "NaN", "gradient.value.c": 1},
        {"gradient": json.dumps(whole)},
        {"outputs": {"gradient": {"a": "-2.5", "b": None}}},
    ]
    trials = trials_in([{"a": 0.5, "b": 0.5, "value": 1} | row for row in rows], problem)
    assert [trial.gradient for trial in trials] == [whole] * 3 and "'gradient.value.c'" in caplog.text


def test_rounded_data_finds_its_step_its_size_and_its_mixture(caplog):
    box = PLAIN | {"rib": "box", "skin": "0,3333", "web": 0.667}
    row, between, beyond = read_data([box, box | {"web": 0.65}, box | {"skin": 5}], WING)
    assert (row.x["skin"], row.x["web"]) == (1 / 3, pytest.approx(2 / 3, abs=1e-14))
    assert (between.x["web"], beyond.x["skin"]) == (0.65, 5)
    assert "or steps inform the model, and cannot be the answer: row 2; row 3." in caplog.text
    thirds = {"a": 0.333, "b": 0.333, "c": 0.333, "d": 0, "value": 1}
    rounded, other = read_data([thirds, thirds | {"a": 0.3}], MIXTURE)
    assert MIXTURE.allows(rounded.x) and rounded.x["d"] == 0 and other.x["a"] == 0.3


def test_further_columns_tell_candidates_apart_and_are_never_the_output(caplog):
    second, last = SOLVENTS.space.decode(SOLVENTS.space.rows[1]), SOLVENTS.space.decode(np.ones(1))
    row = {"size": 0.3333, "fidelity": "high", "yield": 1}
    rows = [
        row | {"name": "c1cc1", "code": 12},
        row | {"size": 0.6667},
        {"x": second, "fidelity": "high", "outputs": {"yield": 1}},
        row | {"name": "new"},
        row | {"name": "c1cc1", "yield": None, "candidate.yield": 70.5},
    ]
    found = read_data(rows, SOLVENTS)
    assert [row.x for row in found[:3]] == [second, last, second]
    assert [row.outputs for row in found] == [
        {"yield": 1}
    ] * 4 and "row 5 (yield has no value)" in caplog.text
    assert "not among the candidates inform the model, and cannot be the answer: row 4" in caplog.text
    with pytest.raises(InputError, match=r"row 1: it fits two of the candidates.*column 'name'"):
        read_data([row], SOLVENTS)


def test_a_sheet_shows_exact_formulas_and_takes_rounded_designs_back(tmp_path, caplog):
    designs = [
        {"skin": 1 / 3, "rib": "box", "web": WING.variables["web"].values[2]},
        {"rib": "plain", "web": 0},
    ]
    rows = asked(tmp_path, WING, [*designs, {}, {}])
    assert list(rows[0])[5:] == ["fidelity", "area", "lift", "drag", "stress", "trial.error"]
    assert rows[0]["area"] == pytest.approx(rows[0]["span"] / 3) and rows[0]["lift"] is None
    answer = {"lift": 6, "drag": 3, "stress": "[1, 4]"}
    rows[0] |= answer | {"trial.id": None, "skin": 0.3333, "web": 0.667, "gradient.lift.span": 1}
    rows[1] |= answer | {"web": "none used"}
    rows[2] |= answer | {"drag": 0}
    assert tell(tmp_path, rows)["told"] == [0, 1, 2]
    assert [trial.value for trial in load(tmp_path).trials[:3]] == [2, 2, None]
    assert "row 3 (ratio = lift / drag is undefined" in caplog.text
    assert (
        load(tmp_path).trials[0].gradient == {"lift": {"span": 1}} and len(tell(tmp_path, rows)["known"]) == 3
    )
    with pytest.raises(InputError, match=r"trial 1 has already ended \(stress = \[1.0, 4.0\]\)"):
        tell(tmp_path, [rows[1] | {"stress": [1, 5]}])


def test_a_sheet_of_candidates_finds_its_trials_by_name(tmp_path):
    rows = asked(tmp_path, SOLVENTS, [{}] * 4)
    assert list(rows[0])[1:7] == ["size", "name", "code", "candidate.yield", "fidelity", "yield"]
    with pytest.raises(InputError, match="trial 2 was asked with name = '=water', not 'oil'"):
        tell(tmp_path, [rows[2] | {"name": "oil", "yield": 1}])
    told = [row | {"trial.id": None, "size": round(row["size"], 4), "yield": 5} for row in rows[1::2]]
    write_table(list(told[0]), [list(row.values()) for row in told], tmp_path / "told.csv")
    assert tell(tmp_path, tmp_path / "told.csv")["told"] == [1, 3]
    assert [trial.value for trial in load(tmp_path).trials] == [None, 5, None, 5]


def test_a_told_list_of_the_wrong_length_ends_no_trial(tmp_path):
    rows = asked(tmp_path, decay(3))
    with pytest.raises(InputError, match=r"row 2: the output 'y \[m\]' has 2 numbers, and there are 3"):
        tell(tmp_path, [rows[0] | {"y [m]": "[3, 2, 1]"}, rows[1] | {"y [m]": "[3, 2]"}])
    assert {trial.status for trial in load(tmp_path).trials} == {"running"}
