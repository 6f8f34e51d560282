"""What a reader of the journal passes over and what it refuses, and journals of both formats."""

import json
import shutil
import zlib

import pytest
from support import ROOT, events

from mfbo_ray import CampaignError, InputError, load
from mfbo_ray.cli.settings import last_settings, settings_of
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "old")


def append(directory, *entries):
    with (directory / "journal.jsonl").open("ab") as file:
        for entry in entries:
            body = json.dumps({k: v for k, v in entry.items() if k != "crc"}).encode()[:-1]
            file.write(b'%s,"crc":"%08x"}\n' % (body, zlib.crc32(body)))


def test_a_campaign_of_format_2_opens_whole_and_goes_on(tmp_path):
    """The fixture is never written again: it stands for the folders that users have."""
    directory = shutil.copytree(ROOT / "tests/fixtures/format-2", tmp_path / "run")
    for _ in range(2):
        result = load(directory)
        assert [trial.value for trial in result.trials] == [1.0, 3.0, 2.0]
        assert (result.best.id, result.best_prediction.value, result.problem.detect_penalties) == (
            2,
            1.9,
            False,
        )
        assert [(change.files, change.trials) for change in result.changes] == [(("deck.in",), (0, 1))]
        with pytest.raises(InputError, match=r"deck\.in"):  # That change is yet to be decided on.
            folder.begin(directory, result.problem, Settings(budget=9), [])
    folder.begin(directory, result.problem, Settings(budget=9, accept_changes=True), [])
    assert load(directory).trials == result.trials and not load(directory).changes


def test_format_1_is_only_appended_to_in_format_2(old):
    before, result = (old / "journal.jsonl").read_bytes(), load(old)
    folder.begin(old, result.problem, Settings(budget=20), [])
    assert (old / "journal.jsonl").read_bytes().startswith(before) and load(old).trials == result.trials
    assert [entry["format"] for entry in events(old, "session")][-2:] == [1, 2]


@pytest.mark.parametrize(
    ("kind", "more", "message"),
    [
        ("session", {"format": 3}, "has format 3"),
        ("end", {"event": "discard", "requires": ["discards"]}, "line 54 .* requires discards"),
        ("trial", {"id": 25, "status": "queued"}, "status 'queued'"),
        ("trial", {"id": 25, "outputs": {"mass": [1, 2]}}, "no number"),
    ],
)
def test_what_would_be_misread_is_refused_anywhere_in_the_journal(old, kind, more, message):
    append(old, events(old, kind)[-1] | more)
    for salvage in (False, True):
        with pytest.raises(CampaignError, match=f"{message}.* Upgrade"):
            Campaign.open(old, salvage=salvage)


def test_a_later_session_with_another_checksum_is_not_cut_off_as_torn(old):
    with (old / "journal.jsonl").open("a") as file:
        file.write('{"event":"session","time":1,"format":3,"sha":"0"}\n')
    with pytest.raises(CampaignError, match="has format 3"):
        JournalWriter(old)


def test_what_only_informs_is_passed_over(old, capsys):
    trials, session = load(old).trials, events(old, "session")[-1]
    session["problem"]["fidelities"][0]["queue"] = session["problem"]["owner"] = "cfd"
    session["settings"]["colour"] = "red"
    estimate = {"x": {}, "value": 1, "low": 0, "high": 2, "spread": 1}
    append(
        old,
        session | {"format": 2, "host": "a"},
        {"event": "weather", "time": 1, "format": 9},
        {"event": "end", "time": 2, "stop_reason": "goal", "estimate": estimate},
    )
    assert (load(old).trials, load(old).estimate.value) == (trials, 1)
    assert settings_of(last_settings(Campaign.open(old), {})).budget == session["settings"]["budget"]
    assert "dropped: colour" in capsys.readouterr().err
