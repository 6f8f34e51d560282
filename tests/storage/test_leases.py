import pytest

from mfbo_ray import CampaignError
from mfbo_ray.storage import locks
from mfbo_ray.storage.journal import JournalWriter, event


def test_a_holder_that_was_killed_before_it_named_itself_frees_the_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL", 0.05)
    monkeypatch.setattr(locks, "_EXPIRY", 0.5)
    (tmp_path / ".journal.lease").touch()
    with locks.hold(tmp_path, "journal", timeout=0):
        assert locks.is_held(tmp_path, "journal")


def test_a_process_that_has_lost_any_of_its_leases_in_a_folder_writes_nothing_more(tmp_path):
    with locks.hold(tmp_path, "campaign", timeout=0), JournalWriter(tmp_path) as journal:
        (tmp_path / ".campaign.lease").unlink()
        with pytest.raises(CampaignError, match="has lost its lock"):
            journal.append([event("note", text="late")])
    assert not (tmp_path / "journal.jsonl").read_bytes()
