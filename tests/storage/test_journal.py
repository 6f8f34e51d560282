import resource
import shutil
import signal
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LEVELS, ROOT, bowl, events, journaled, square

from mfbo_ray import CampaignError, Fidelity, InputError, Real, load
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JournalWriter, event
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.trial_index import trial_from

PROBLEM = square(lambda x, f: None if x["a"] > 0.8 else bowl(x, f))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    directory = tmp_path_factory.mktemp("campaign")
    journaled(directory, PROBLEM)
    return (directory / "journal.jsonl").read_bytes()


def holding(directory, content):
    (directory / "journal.jsonl").write_bytes(content)
    return directory


@settings(max_examples=150, deadline=None, derandomize=True)
@given(data=st.data())
def test_a_journal_cut_at_any_byte_keeps_every_whole_line_and_can_be_written_on(whole, data):
    ends = [place for place, byte in enumerate(whole) if byte == 10]
    cut = data.draw(st.integers(0, len(whole)) | st.sampled_from(ends))
    with tempfile.TemporaryDirectory() as scratch:
        directory = holding(Path(scratch), whole[: cut + (cut in ends)])
        states = {entry["id"]: trial_from(entry) for entry in events(directory, "trial")}
        holding(directory, whole[:cut] + data.draw(st.sampled_from([b"", b"\0" * 99])) * (cut not in ends))
        campaign = folder.begin(directory, PROBLEM, Settings(budget=5), [])
        assert campaign.trials == states
        assert campaign.sessions == 1 + (cut >= ends[0]) == len(events(directory, "session"))


@pytest.mark.parametrize(
    "damage",
    [
        lambda lines: [*lines[:9], lines[9].replace(b'"a":0.', b'"a":1.'), *lines[10:]],
        lambda lines: [*lines[:9], b"\0\xff garbage\n", *lines[10:]],
        lambda lines: [*lines[:9], lines[9][:40], *lines[10:]],
    ],
    ids=["a digit", "garbage", "a torn line"],
)
def test_damage_in_the_middle_is_refused_by_line_and_the_rest_can_be_carried_over(
    whole, tmp_path, damage, caplog
):
    intact = len(read_data(holding(tmp_path, whole), PROBLEM))
    damaged = b"".join(damage(whole.splitlines(keepends=True)))
    holding(tmp_path, damaged)
    for opening in (load, JournalWriter):
        with pytest.raises(CampaignError, match=f"line 10 of .* is damaged.* --data {tmp_path}"):
            opening(tmp_path)
    assert (tmp_path / "journal.jsonl").read_bytes() == damaged
    assert len(read_data(tmp_path, PROBLEM)) >= intact - 2
    assert "is left out" in caplog.text


@pytest.mark.parametrize("end", [b"\n", b"\r\n\r\n", b""])
def test_a_damaged_result_in_the_last_line_is_not_dropped(whole, tmp_path, end):
    *earlier, last = whole[: whole.index(b"\n", whole.rindex(b'"status":"done"'))].splitlines(keepends=True)
    damaged = b"".join(earlier) + last.replace(b'"a":0.', b'"a":1.') + end
    holding(tmp_path, damaged)
    for opening in (load, JournalWriter):
        with pytest.raises(CampaignError, match=f"line {len(earlier) + 1} of .* damaged.* delete that line"):
            opening(tmp_path)
    assert (tmp_path / "journal.jsonl").read_bytes() == damaged


def test_a_last_line_of_which_a_crash_stored_only_the_end_is_set_aside(whole, tmp_path):
    torn = b"\0" * 40 + whole[-30:]
    with JournalWriter(holding(tmp_path, whole + torn)):
        assert (tmp_path / "journal.jsonl").read_bytes() == whole
    assert (tmp_path / "journal.torn").read_bytes().startswith(torn)


def test_lost_lines_are_noticed(whole, tmp_path):
    lines = [line for line in whole.splitlines(keepends=True) if b'"id":3,' not in line]
    with pytest.raises(CampaignError, match="lines before trial 4 are missing"):
        load(holding(tmp_path, b"".join(lines)))


def test_a_journal_that_an_editor_has_saved_still_opens(whole, tmp_path):
    expected = load(holding(tmp_path, whole))
    assert load(holding(tmp_path, b"\xef\xbb\xbf" + whole.replace(b"\n", b"\r\n\r\n").strip())) == expected


def test_a_newer_format_asks_for_an_upgrade(whole, tmp_path):
    with pytest.raises(CampaignError, match=r"has format 3.* Upgrade"):
        load(holding(tmp_path, whole.replace(b'"format":2', b'"format":3')))


def test_a_write_that_does_not_fit_leaves_the_journal_as_it_was(whole, tmp_path):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    with JournalWriter(holding(tmp_path, whole)) as journal:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) + 300, limits[1]))
        try:
            with pytest.raises(CampaignError, match=r"cannot write .*: File too large.* intact"):
                journal.append([event("note", text="fits"), event("note", text="x" * 1000)])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
    assert (tmp_path / "journal.jsonl").read_bytes() == whole


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"variables": {"a": Real(0, 1), "c": Real(0, 1)}}, "variable 'b' is gone.*; variable 'c' is new"),
        ({"objectives": {"value": "max"}}, "objective 'value' was min and is now max"),
        ({"fidelities": LEVELS[1:]}, "fidelity 'low' is gone, but has trials"),
        ({"noisy": True}, "noisy was False"),
    ],
)
def test_a_changed_problem_is_refused_with_the_difference_and_the_way_on(whole, tmp_path, change, difference):
    message = f"{difference}.* Undo the change.* start afresh with --dir NEW"
    with (
        pytest.raises(InputError, match=message),
        folder.claimed(holding(tmp_path, whole), replace(PROBLEM, **change)),
    ):
        pass


def test_resources_and_time_limits_may_change(whole, tmp_path):
    roomier = replace(PROBLEM, fidelities=[LEVELS[0], Fidelity("high", 1, cpus=4, timeout=9)])
    with folder.claimed(holding(tmp_path, whole), roomier):
        assert folder.begin(tmp_path, roomier, Settings(budget=9), []).problem.target.cpus == 4


def test_data_is_added_once_however_often_it_is_given(tmp_path):
    rows = read_data([{"a": 0.5, "b": 0.5, "fidelity": "low", "value": 1}] * 2, PROBLEM)
    counts = [len(folder.begin(tmp_path, PROBLEM, Settings(budget=5), rows).trials) for _ in range(2)]
    assert counts == [2, 2] and load(tmp_path).spent == 0


def test_a_campaign_of_format_1_opens_whole_and_goes_on(tmp_path):
    """The fixture is never written again: it stands for the folders that users have."""
    directory = shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "old")
    result = load(directory)
    assert result.to_dataframe().to_csv(index=False) == (directory / "expected.csv").read_text()
    assert {trial.status for trial in result.trials} == {"done", "failed", "cancelled"}
    assert result.best is not None and result.stop_reason == "interrupted"
    campaign = Campaign.open(directory)
    optimizer = ResumableOptimizer(result.problem, None, Settings(**campaign.settings))
    for state in map(trial_from, events(directory, "trial")):
        optimizer.record(state)
    assert optimizer.result().spent == result.spent
    assert optimizer.ask(1)[0].id == len(result.trials)
