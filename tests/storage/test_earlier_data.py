"""Data that are given again, after the table or the campaign has been edited."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from mfbo_ray import InputError, Limit, Problem, Real, load
from mfbo_ray.config import data_sources
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, trial_event
from mfbo_ray.storage.settings import Settings

PLAIN = Problem({"a": Real(0, 1)})
NOISY = replace(PLAIN, noisy=True)
OLD = [(0.1, 5), (0.5, 0.61), (0.9, 4)]
MENDED = [(0.1, 5), (0.5, 6.1), (0.9, 4)]
HOME = Path("run")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project" / HOME).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "project")


def give(rows, name="old.csv", problem=PLAIN, header=("a", "value")):
    """Begin a session with these rows, in a file or else as dicts. Return the results that then count."""
    data = name or [dict(zip(header, row, strict=True)) for row in rows]
    if name:
        Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))
    settings = Settings(budget=9)
    read = data_sources.read_new_data(data, problem, settings, folder.existing(HOME))
    trials = folder.begin(HOME, problem, settings, read, idle=True).trials.values()
    return sorted((trial.x["a"], trial.value) for trial in trials if trial.status == "done")


def by_command(number, value=None):
    """Journal what `correct` does, or without a value, `discard`."""
    campaign = Campaign.open(HOME)
    state = {"status": "done", "outputs": {"value": value}} if value else {"status": "discarded"}
    with campaign.writer() as journal:
        journal.append([trial_event(replace(campaign.trials[number], value=value, **state), revised=True)])


def journal():
    return (HOME / "journal.jsonl").read_bytes()


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", ["old.csv", None])
def test_a_corrected_value_takes_the_place_of_the_old_one_and_can_be_undone(name, large, monkeypatch):
    monkeypatch.setattr(data_sources, "_LARGE_BYTES", 1 if large else 2**20)
    for rows in (OLD, MENDED, OLD, [(a, 1000 * value) for a, value in OLD]):
        assert give(rows, name) == rows
        before = journal()
        assert give(rows[::-1] if not large else rows, name) == rows and journal() == before
    assert len(load(HOME).trials) == 3


@pytest.mark.parametrize("name", ["old.csv", "mended.csv", None])
def test_a_corrected_design_moves_its_result(name):
    give(OLD)
    assert give(moved := [(0.1, 5), (0.6, 0.61), (0.9, 4)], name) == moved


def test_a_row_that_is_removed_or_marked_failed_stops_counting_until_it_is_back():
    give(OLD)
    for _ in range(2):
        assert give(OLD[::2]) == OLD[::2]
    assert give(OLD) == OLD
    assert give([(0.1, 5), (0.5, "failed"), (0.9, 4)]) == OLD[::2]
    assert [trial.status for trial in load(HOME).trials] == ["done", "failed", "done"]


def test_a_file_that_has_lost_most_of_its_rows_is_refused():
    give(OLD)
    before = journal()
    with pytest.raises(InputError, match=r"lack 3 of the 3 runs .* another name.* discard DIR 0 1 2"):
        give([(0.2, 7), (0.3, 8)])
    assert journal() == before
    by_command(0), by_command(1)
    assert give([(0.2, 7), (0.3, 8)]) == [(0.2, 7), (0.3, 8)]


def test_of_noisy_repeats_only_the_edited_one_changes():
    give([(0.5, 1), (0.5, 2), (0.5, 2)], problem=NOISY)
    assert give(rows := [(0.5, 1), (0.5, 2), (0.5, 2), (0.5, 3)], problem=NOISY) == rows
    assert give(rows := [(0.5, 1), (0.5, 2), (0.5, 3), (0.5, 9)], problem=NOISY) == rows
    assert [trial.value for trial in load(HOME).trials] == [1, 2, 9, 3]


@pytest.mark.parametrize(("names", "problem"), [(["may.csv", "june.csv"], PLAIN), ([None, None], NOISY)])
def test_another_table_corrects_and_removes_nothing(names, problem):
    other = [(0.1, 5), (0.5, 0.7), (0.9, 4.5)]
    give(OLD, names[0], problem)
    for rows, name in [(other, names[1]), (OLD, names[0])]:
        assert give(rows, name, problem) == sorted({*OLD, *other})


def test_a_run_that_another_file_holds_stays():
    give(OLD)
    give([OLD[1], (0.2, 7), (0.3, 8)], "other.csv")
    assert OLD[1] in give(OLD[::2])
    assert OLD[0] not in give(OLD[2:])
    assert OLD[0] in give([OLD[0]], "third.csv")


def test_a_mended_copy_is_not_undone_by_its_original():
    give(OLD)
    assert give(MENDED, "mended.csv") == give(OLD) == MENDED


def test_what_a_command_has_changed_holds_until_its_row_is_edited():
    give(OLD)
    by_command(1, 6.1), by_command(2)
    assert give(OLD) == give([OLD[0], OLD[2]]) == MENDED[:2]
    limited = replace(PLAIN, constraints={"stress": Limit(max=9)})
    fuller = [(*row, 1) for row in OLD]
    assert give(fuller, problem=limited, header=["a", "value", "stress"]) == MENDED[:2]
    assert load(HOME).best.id == 0
    assert give(edited := [(0.1, 5), (0.5, 6.2), (0.9, 4.4)]) == edited


def test_a_corrected_standard_error_counts():
    for error in (0.01, 0.5):
        give([(*row, error) for row in OLD], problem=NOISY, header=["a", "value", "stderr"])
    assert [trial.stderr for trial in load(HOME).trials] == [{"value": 0.5}] * 3


def test_a_moved_project_knows_its_file(tmp_path, monkeypatch):
    give(OLD)
    monkeypatch.chdir(shutil.copytree(tmp_path / "project", tmp_path / "moved"))
    assert give(OLD[::2]) == OLD[::2]


def test_a_campaign_that_noted_no_table_follows_a_correction():
    give(OLD)
    (HOME / "journal.jsonl").write_bytes(b"".join(journal().splitlines(keepends=True)[:-1]))
    assert not Campaign.open(HOME).tables and give(MENDED) == MENDED


def test_an_edit_that_a_kill_cuts_short_is_completed():
    give(OLD)
    start, edited = len(journal().splitlines()), [(0.2, 5), (0.5, 6.1), (0.9, 4), (1.0, 2)]
    give(edited)
    lines = journal().splitlines(keepends=True)
    for end in range(start, len(lines)):
        (HOME / "journal.jsonl").write_bytes(b"".join(lines[:end]))
        assert give(edited) == edited, end
