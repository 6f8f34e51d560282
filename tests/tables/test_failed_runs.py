"""Tables that mark failed runs in their own way, or have no column for the fidelity."""

from decimal import Decimal

import numpy as np
import pandas
import pytest

from mfbo_ray import Categorical, Fidelity, FidelityRange, InputError, Integer, Limit, Problem, Real, Trial
from mfbo_ray.config.data_sources import read_data, read_raw_table
from mfbo_ray.tables.ask_tell_sheets import ResultSheet
from mfbo_ray.tables.columns import Columns

LEVELS = [Fidelity("coarse", cost=0.1), Fidelity("fine", cost=1)]
BEAM = Problem({"a": Real(0, 9)}, LEVELS, objectives={"mass": "min"}, constraints={"ok": Limit(min=1)})
GOOD = {"a": 1, "fidelity": "fine", "mass": 2.5, "ok": 1}


def second(problem=BEAM, **cells):
    """What becomes of a row with these cells, beside a good one: its error, its outputs, or None."""
    rows = read_data([GOOD, {**GOOD, "a": 2, "mass": 0, **cells}], problem)[1:]
    return (rows[0].error or rows[0].outputs) if rows else None


def told(records, status="running"):
    trials = {0: Trial(id=0, x={"a": 1.0}, fidelity="fine", status=status)}
    columns = Columns(BEAM)
    return [answer for _, answer in ResultSheet(read_raw_table(records, columns), columns, trials).read()]


@pytest.mark.parametrize(
    ("title", "success", "failure"),
    [
        ("status", "ok", "failed"),
        ("Status ", "Converged", "Not converged"),
        ("run_status", "no error", "Failed: no mesh"),
        ("state", "TrialState.COMPLETE", "TrialState.FAIL"),
        ("Job State", "COMPLETED", "OUT_OF_MEMORY"),
        ("outcome", True, False),
        ("converged?", 1, 0),
        ("failed", "no", "yes"),
        ("exit_code", 0, 139),
    ],
)
def test_a_status_column_is_heeded(title, success, failure, caplog):
    assert second(**{title: success}) == {"mass": 0, "ok": 1} and not caplog.text
    assert second(**{title: failure}) == f"{title.strip()} is '{failure}'"
    assert f"row 2 ({title.strip()} is '{failure}')" in caplog.text


def test_the_worst_status_holds_unless_trial_status_is_given():
    assert second(status="finished", converged=False) == "converged is 'False'"
    assert second(status="pending") is second(status="CANCELLED by 501") is None
    assert second(**{"status": "failed", "trial.status": "done"}) == {"mass": 0, "ok": 1}


def test_a_variable_or_output_named_status_is_the_user_s_own(caplog):
    variable = Problem({"status": Categorical(["failed", "new"])}, constraints={"converged": Limit(min=1)})
    [row] = read_data([{"Status": "failed", "value": 3, "converged": "FALSE"}], variable)
    assert (row.x, row.outputs, row.error) == ({"status": "failed"}, {"value": 3, "converged": 0}, None)
    assert not caplog.text


@pytest.mark.parametrize("cell", ["********", "diverged", "#DIV/0!", "-1.#IND", "-nan(ind)", "inf", "TRUE"])
@pytest.mark.parametrize("fidelity", ["coarse", "fine"])
def test_a_cell_that_tells_of_a_failure_is_a_failed_run(cell, fidelity, caplog):
    assert second(mass=cell, fidelity=fidelity) == f"mass is '{cell}'"
    assert f"row 2 (mass is '{cell}')" in caplog.text


@pytest.mark.parametrize("cell", ["12 kg", "steel", "ok", "####"])
def test_other_text_is_refused(cell):
    with pytest.raises(InputError, match=f"row 2: column 'mass' holds '{cell}'.* If the run failed, write"):
        second(mass=cell)


@pytest.mark.parametrize(("cell", "value"), [("TRUE", 1), ("false", 0), (True, 1), (np.False_, 0)])
def test_a_boolean_under_a_limit_is_a_value(cell, value):
    assert second(ok=cell) == {"mass": 0, "ok": value}


@pytest.mark.parametrize(
    "cell",
    [np.ma.masked, np.ma.array([7.0], mask=True), pandas.NA, pandas.NaT, Decimal("sNaN"), np.nan],
    ids=repr,
)
def test_a_missing_cell_is_blank(cell, caplog):
    blanks = dict.fromkeys(["ok", "stderr", "status", "trial.status"], cell)
    records = [{**GOOD, **blanks, "fidelity": "coarse"}, {**GOOD, "mass": cell}]
    for data in (records, pandas.DataFrame(records, dtype=object)):
        assert [(row.outputs, row.stderr) for row in read_data(data, BEAM)] == [({"mass": 2.5}, {})]
    assert "not known" not in caplog.text


@pytest.mark.parametrize("key", [{"trial.id": 0}, {"a": 1, "fidelity": "fine"}])
@pytest.mark.parametrize(
    ("cells", "error"),
    [({"mass": 0, "status": "crashed"}, "status is 'crashed'"), ({"mass": "*****"}, "mass is '*****'")],
)
def test_a_sheet_tells_a_failure_and_may_be_told_again(key, cells, error, caplog):
    for status in ("running", "failed"):
        [answer] = told([{**key, "ok": 1, **cells}], status)
        assert (answer.trial, answer.run.error, answer.run.outputs) == (0, error, {})
    assert caplog.text.count(f"row 1 ({error})") == 1


def test_a_status_alone_ends_a_trial_but_hides_no_misspelt_output():
    assert told([{"trial.id": 0, "status": "skipped"}])[0].cancelled
    with pytest.raises(InputError, match="no column is headed 'mass'"):
        told([{"trial.id": 0, "status": "ok", "mas": 1}])


def test_the_level_of_a_whole_table_can_be_named():
    bare = {"a": 1, "mass": 2}
    with pytest.raises(
        InputError, match=r"no column is headed 'fidelity'.*data_fidelity.*--data-fidelity fine"
    ):
        read_data([bare], BEAM)
    for data in ([bare, bare], [bare, {**bare, "fidelity": "coarse"}]):
        assert [row.fidelity for row in read_data(data, BEAM, fidelity="Coarse")] == ["coarse"] * 2
    with pytest.raises(InputError, match=r"row 1: column 'fidelity' holds 'fine', but data_fidelity"):
        read_data([GOOD], BEAM, fidelity="coarse")
    with pytest.raises(InputError, match=r"data_fidelity: unknown fidelity 'corse'. Did you mean 'coarse'"):
        read_data([bare], BEAM, fidelity="corse")


def test_in_a_range_the_setting_gives_the_knobs_that_have_no_column():
    knobs = {"cells": Integer(4, 64), "steps": Integer(1, 8)}
    problem = Problem(
        {"a": Real(0, 9)}, FidelityRange(knobs, {"cells": 64, "steps": 8}, lambda s: s["cells"])
    )
    bare, setting = {"a": 1, "value": 2}, {"cells": 32, "steps": 4}
    for row, fidelity in [(bare, setting), (bare, "steps=4, cells=32"), ({**bare, "steps": 4}, "cells=32")]:
        assert read_data([row], problem, fidelity=fidelity)[0].fidelity == setting
    for fidelity, message in [
        (None, "--data-fidelity cells=64,steps=8"),
        ("cells=32", "no column is headed 'steps'"),
        ("fine", "expected the knobs' values"),
        ("cells=99,steps=1", "data_fidelity: knob 'cells'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_data([bare], problem, fidelity=fidelity)
