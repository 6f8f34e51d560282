"""Campaigns by `ask` and `tell`."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from support import LEVELS, bowl, events, identities, square

from mfbo_ray import Fidelity, FidelityRange, InputError, Integer, Real, load
from mfbo_ray.runtime import offline_ask_tell, steering_client
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables.ask_tell_sheets import questions

PROBLEM = square(None)
SETTINGS = Settings(budget=8, strategy={"initial": {"low": 6, "high": 2}})


def sheet(trials, problem=PROBLEM):
    header, rows = questions(problem, trials)
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.fixture
def rows(tmp_path):
    return sheet(offline_ask_tell.ask(tmp_path, PROBLEM, SETTINGS, 6))


def statuses(directory):
    return [trial.status for trial in load(directory).trials]


def test_a_whole_campaign_by_table_finds_the_optimum_in_one_session(tmp_path):
    while trials := offline_ask_tell.ask(tmp_path, PROBLEM, SETTINGS, 8):
        assert load(tmp_path).stop_reason == "waiting"
        steering_client.tell(
            tmp_path, [row | {"value": bowl(row, row["fidelity"])} for row in reversed(sheet(trials))]
        )
    result = load(tmp_path)
    assert result.stop_reason == "budget" and 7 < result.spent <= 8
    assert result.best.value < 5e-4  # By chance: 1.1%.
    assert len(set(identities(result.trials))) == len(result.trials) and result.estimate is not None
    assert len(events(tmp_path, "session")) == 1 and all(t.started < t.finished for t in result.trials)
    assert offline_ask_tell.ask(tmp_path, PROBLEM, replace(SETTINGS, budget=10), 1)


def test_data_replaces_as_much_of_the_first_design_as_it_covers_and_is_not_run_again(tmp_path):
    design = offline_ask_tell.ask(tmp_path / "plain", PROBLEM, SETTINGS, 8)
    old = [row | {"value": bowl(row, row["fidelity"])} for row in sheet(design[:5])]
    new = offline_ask_tell.ask(tmp_path / "warm", PROBLEM, SETTINGS, 4, old)
    assert identities(new[:3]) == identities(design[5:]) and new[3].origin != "design"
    assert load(tmp_path / "warm").spent == pytest.approx(sum(trial.cost for trial in new))


def test_a_sheet_may_be_told_again_as_it_fills(tmp_path, rows, caplog):
    rows[0] |= {"value": 1.5, "a": round(rows[0]["a"], 3), "stderr": 0.1, "trial.cost": 0.25}
    rows[1] |= {"trial.error": "it broke"}
    rows[2] |= {"value": math.nan}
    rows[3] |= {"trial.status": "Cancelled"}
    rows.append({"a": 0.5, "b": 0.5, "fidelity": "high", "value": 9})
    receipt = steering_client.tell(tmp_path, rows)
    assert statuses(tmp_path) == ["done", "failed", "failed", "cancelled", "running", "running", "done"]
    assert "row 5 (trial 4 has no value yet)" in caplog.text and receipt["added"] == [6]
    rows[4] |= {"value": "2,5", "trial.id": None}
    receipt = steering_client.tell(tmp_path, rows)
    assert (receipt["told"], len(receipt["known"]), receipt["added"]) == ([4], 5, [])
    assert load(tmp_path).trials[4].value == 2.5
    result = load(tmp_path)
    assert (result.trials[0].stderr, result.trials[1].error) == ({"value": 0.1}, "it broke")
    assert result.spent == pytest.approx(0.25 + 1 + 0.1 + 0.1 + 0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trial.id": 77}, "there is no trial 77"),
        ({"trial.id": 3}, "trial 3 was asked with"),
        ({"fidelity": "high"}, "trial 2 was asked with the fidelity 'low'"),
        ({"value": "soon"}, "column 'value' holds 'soon'"),
        ({"trial.error": "noisy"}, "trial 2 has both results and a trial.error"),
        ({"trial.id": 0, "a": None, "b": None}, r"trial 0 has already ended \(value = 1.0\)"),
    ],
)
def test_one_unclear_row_leaves_the_journal_as_it_was(tmp_path, rows, change, message):
    before = events(tmp_path)
    with pytest.raises(InputError, match=f"row 2: {message}"):
        steering_client.tell(tmp_path, [rows[0] | {"value": 1}, rows[2] | {"value": 2} | change])
    assert events(tmp_path) == before


def test_jobs_that_end_together_take_turns(tmp_path, rows):
    with ThreadPoolExecutor(6) as jobs:
        list(jobs.map(lambda n: steering_client.tell(tmp_path, [{"trial.id": n, "value": n}]), range(6)))
    assert [trial.value for trial in load(tmp_path).trials] == list(range(6))


def test_learned_costs_need_the_seconds(tmp_path):
    problem = square(None, [Fidelity("low"), Fidelity("high")])
    (row,) = sheet(offline_ask_tell.ask(tmp_path, problem, Settings(budget=1000), 1), problem)
    with pytest.raises(InputError, match=r"row 1: .* needs trial.seconds"):
        steering_client.tell(tmp_path, [row | {"value": 1}])
    steering_client.tell(tmp_path, [row | {"value": 1, "trial.seconds": 12}])
    assert "trial.seconds" in row and load(tmp_path).spent == 12


def test_a_range_goes_on_from_the_journal_alone(tmp_path):
    problem = square(None, FidelityRange({"cells": Integer(4, 64)}, {"cells": 64}, lambda s: s["cells"] / 64))
    first = offline_ask_tell.ask(tmp_path, problem, Settings(budget=20), 2)
    steering_client.tell(tmp_path, [row | {"value": row["fidelity.cells"]} for row in sheet(first, problem)])
    assert offline_ask_tell.ask(tmp_path, Campaign.open(tmp_path).problem, Settings(budget=20), 1)[0].id == 2
    assert [trial.value for trial in load(tmp_path).trials[:2]] == [t.fidelity["cells"] for t in first]


def test_too_many_variables_are_refused_before_a_folder_exists(tmp_path):
    wide = replace(PROBLEM, variables={f"x{n}": Real(0, 1) for n in range(2001)})
    with pytest.raises(InputError, match="more than 2,000 variables"):
        offline_ask_tell.ask(tmp_path / "run", wide, SETTINGS, 1)
    assert not list(tmp_path.iterdir())


def test_data_that_a_known_function_forbids_are_not_the_answer_of_the_folder_either(tmp_path):
    rows = [
        {"a": 0.1, "b": 0.5, "value": 0.2},
        {"a": 0.7, "b": 0.5, "value": 3},
        {"a": 0.9, "b": 0.5, "value": 4},
    ]
    for least, best in [(0.5, 3), (0.8, 4), (0, 0.2)]:
        problem = square(None, LEVELS[1:], known=lambda x, least=least: x["a"] > least)
        offline_ask_tell.ask(tmp_path, problem, Settings(budget=9), 0, rows)
        assert load(tmp_path).best.value == best
    with pytest.raises(InputError, match="cannot check it against a known constraint"):
        steering_client.tell(tmp_path, [{"a": 0, "b": 0.5, "value": 0.1}])
