"""A row that holds a result is kept or refused. Only a row without one is left out."""

import io
import sys
from dataclasses import replace

import pytest

from mfbo_ray import Categorical, InputError, Integer, Limit, Problem, Real, load
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.runtime import offline_ask_tell, steering_client
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.requests import Request
from mfbo_ray.storage.settings import Settings

SQUARE = Problem({"a": Real(0, 1), "b": Real(0, 1)})
LIMITED = replace(SQUARE, constraints={"stress": Limit(max=9)})
RUNS = "name,a,b,value\nfirst,0.1,0.2,5\nsecond,0.3,0.4,4\nthird,0.5,0.6,6\n"


@pytest.fixture
def values(tmp_path):
    def values(text, problem=SQUARE):
        (tmp_path / "old.csv").write_text(text)
        return [row.outputs.get("value", "failed") for row in read_data(tmp_path / "old.csv", problem)]

    return values


@pytest.fixture
def asked(tmp_path):
    return offline_ask_tell.ask(tmp_path, LIMITED, Settings(budget=9), 2)


def refused(directory, table, message):
    before = (directory / "journal.jsonl").read_bytes()
    with pytest.raises(InputError, match=message):
        steering_client.tell(directory, table)
    assert (directory / "journal.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    "rest",
    [
        "Total,0.9,1.2,15",
        "Sum:,,,15",
        ",Mean,,5\n,Min,,4",
        "Mean,0.3,0.4,5\nStd,0.2,0.2,1",
        "A note,,,see p. 3",
    ],
)
def test_totals_and_remarks_are_no_runs(values, rest):
    assert values(RUNS + rest) == [5, 4, 6]


def test_runs_may_have_the_names_of_totals(values):
    assert values("case,a,b,value\nmin,0,0,1\nnominal,0.5,0.5,2\nmax,1,1,3\n") == [1, 2, 3]
    pooled = Problem({"pool": Categorical(["max", "mean", "off"])})
    assert values("pool,value\noff,1\noff,2\nmean,3\n", pooled) == [1, 2, 3]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("x,0.5,,0.01", "b has no value. Fill it in"),
        (",,,0.01", "a has no value"),
        ("x,half,0.5,0.01", "column 'a' holds 'half'"),
        ("x,1e300,0.5,0.01", "a = 1e.300 has no place"),
        ("x,inf,0.5,0.01", "a = inf has no place"),
        ("Min,0.1,0.2,4", "it begins with 'Min', so it may be a run"),
        ("Mean,0.3,0.4,5\nx,1,1,1", "it begins with 'Mean', so it may be a run"),
    ],
)
def test_a_result_that_cannot_be_placed_is_refused(values, rest, message):
    with pytest.raises(InputError, match=f"row 5: {message}"):
        values(RUNS + rest)


@pytest.mark.parametrize(
    ("variable", "cell"), [(Real(1, 9, log=True), 0), (Real(1, 1), 2), (Categorical(["al", "ti"]), "cu")]
)
def test_a_value_that_has_no_place_is_refused_unless_its_run_failed(variable, cell):
    problem = Problem({"a": Real(0, 1), "v": variable})
    good = {"a": 0.5, "v": variable.decode(0), "value": 1}
    with pytest.raises(InputError, match=f"row 2: v = '?{cell}.* or remove the row"):
        read_data([good, good | {"v": cell}], problem)
    assert len(read_data([good, good | {"v": cell, "status": "failed"}], problem)) == 1


def test_a_first_row_with_units_in_its_cells_is_no_row_of_units(values):
    with pytest.raises(InputError, match="row 2: column 'value' holds '4 kg'"):
        values("a,b,value\n0.5 m,0.5 m,4 kg\n0.1,0.1,5\n")
    assert values("a,b,value\n[m],m,1/s\n0.1,0.1,5\n") == [5]


def test_joined_tables_must_agree_in_their_columns_and_units(values):
    first = "a,b,value [kg]\nm,m,\n0.1,0.1,5\n"
    assert values(first + "\ufeffA,B,Value [kg]\nm,m,\n0.2,0.2,6\n") == [5, 6]
    for second, message in [
        ("b,a,value [kg]\n", "row 4: column 1 has the title 'b' here, and 'a' above"),
        ("a,b,value [g]\n", "row 4: column 3 has the title"),
        ("a,b,value [kg]\nm,mm,\n", "row 5: column 2 has the unit 'mm' here, and 'm' above"),
    ]:
        with pytest.raises(InputError, match=message):
            values(first + second + "0.2,0.2,6\n")


def test_a_row_without_a_result_may_have_any_status(values):
    assert values("a,b,value,status\n0,0,1,ok\n1,1,,in the oven\n") == [1]


def test_a_part_of_the_objectives_is_refused(values):
    with pytest.raises(InputError, match="row 2: it has a part of its result, but no drag"):
        values("a,b,value,drag\n0,0,1,\n", replace(SQUARE, objectives={"value": "min", "drag": "min"}))


def test_a_row_with_an_error_has_failed(values):
    assert values("a,b,value,trial.error\n0,0,1,\n1,1,0,no mesh\n") == [1, "failed"]


@pytest.mark.parametrize(
    "table",
    [
        # Optuna: a trial that failed before its second variable, a pruned one, and one that runs.
        "number,value,a,b,system_attrs_fail_reason,state\n0,5,0.1,0.2,,COMPLETE\n1,,0.3,0.4,NaN,FAIL\n"
        "2,,0.3,,,FAIL\n3,0.01,0.5,0.6,,PRUNED\n4,,,,,RUNNING\n",
        # Ray Tune: `done` is false after a trial's last report too.
        "trial_id,status,done,value,a,b\nx_0,TERMINATED,False,5,0.1,0.2\nx_1,ERROR,False,0.01,0.3,0.4\n"
        "x_2,PAUSED,False,0.01,0.5,0.6\nx_3,PENDING,,,0.7,0.8\n",
        # MLflow: the parent has logged the best value.
        "run_id,status,value,a,b,tags.mlflow.parentRunId\nc,FINISHED,5,0.1,0.2,p\nd,KILLED,0.01,0.3,0.4,p\n"
        "e,RUNNING,0.01,0.5,0.6,p\np,FINISHED,5,None,None,\n",
    ],
)
def test_the_rows_of_other_tools_mean_what_they_do_there(values, table):
    assert values(table) == [5, "failed"]


def test_results_outside_the_bounds_or_without_a_limit_are_kept_and_never_the_answer(tmp_path):
    problem = replace(LIMITED, variables={"a": Real(0, 1), "n": Integer(1, 4)})
    inside = {"a": 0.5, "n": 2, "value": 5, "stress": 1}
    data = [inside | {"a": a / 9, "value": 6 + a} for a in range(8)]
    data += [inside, inside | {"a": -900, "value": 1}, inside | {"n": 7, "value": 2}]
    data += [inside | {"n": 3, "value": 3, "stress": None}]
    (trial,) = offline_ask_tell.ask(tmp_path, problem, Settings(budget=9), 1, data)
    assert problem.allows(trial.x) and trial.origin != "design"
    steering_client.tell(tmp_path, [inside | {"a": 1.01, "value": 4}])
    result = load(tmp_path)
    assert result.best.value == 5 and {1, 2, 3, 4} < {trial.value for trial in result.trials}
    wider = replace(problem, variables={"a": Real(0, 2), "n": Integer(1, 4)})
    offline_ask_tell.ask(tmp_path, wider, Settings(budget=9), 1, data)
    assert load(tmp_path).best.x == {"a": 1.01, "n": 2}


def test_a_part_of_a_result_may_wait_only_in_a_sheet_that_tells_others(tmp_path, asked, monkeypatch):
    whole, part = {"trial.id": 0, "value": 1, "stress": 2}, {"trial.id": 1, "value": 3, "stress": None}
    refused(tmp_path, [part], "trial 1 has no stress yet. Tell its whole result")
    refused(tmp_path, [whole | {"status": "running"}], "trial 0's status is 'running'")
    refused(tmp_path, [{"trial.id": 0, "valeu": 1, "trial.error": ""}], "no column is headed 'value'")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"trial.id,value,stress\n0,1,2\n1,3,\n")))
    refused(tmp_path, "-", "trial 1 has no stress yet")
    assert steering_client.tell(tmp_path, [whole, part])["told"] == [0]


def test_a_result_is_told_for_a_design_only_if_rounding_explains_their_difference(tmp_path, asked):
    row = {"trial.id": 0, **asked[0].x, "value": 1, "stress": 2}
    refused(tmp_path, [row | {"a": row["a"] + 0.0005}], "trial 0 was asked with a =")
    assert steering_client.tell(tmp_path, [row | {"a": round(row["a"], 3)}])["told"] == [0]


def test_a_new_result_for_a_discarded_trial_is_refused(tmp_path, asked):
    rows = [{"trial.id": number, "value": 1, "stress": 2} for number in (0, 1)]
    steering_client.tell(tmp_path, rows[:1])
    steering_client.deliver(
        Campaign.open(tmp_path), lambda: Request("discard", {"ids": [0, 1], "places": []})
    )
    assert steering_client.tell(tmp_path, rows[:1])["known"] == [0]
    refused(tmp_path, rows, r"row 2: trial 1 has already ended \(discarded\).* correct DIR 1")


@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize("first", [1, "failed"])
def test_a_sheet_is_known_after_its_result_was_corrected(tmp_path, asked, with_ids, first):
    row = ({"trial.id": 0} if with_ids else asked[0].x) | {"value": first, "stress": 2}
    steering_client.tell(tmp_path, [row])
    correction = Request("correct", {"id": 0, "outputs": {"value": 5, "stress": 2}})
    steering_client.deliver(Campaign.open(tmp_path), lambda: correction)
    assert steering_client.tell(tmp_path, [row]) == {"told": [], "added": [], "known": [0]}
    assert load(tmp_path).trials[0].value == 5
    refused(tmp_path, [{"trial.id": 0, "value": 7, "stress": 2}], "trial 0 has already ended")


def test_in_a_sheet_without_ids_a_repeat_is_added_and_a_changed_result_is_refused(tmp_path, asked):
    rows = [{**trial.x, "value": 1, "stress": 2} for trial in asked]
    steering_client.tell(tmp_path, rows)
    refused(
        tmp_path, [rows[0], rows[1] | {"value": 10}], "row 2: trial 1 has this design, and another result"
    )
    assert steering_client.tell(tmp_path, [*rows, rows[1]]) == {"told": [], "added": [2], "known": [0, 1]}
