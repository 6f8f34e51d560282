from mfbo_ray.storage import locks


def test_a_holder_that_was_killed_before_it_named_itself_frees_the_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL", 0.05)
    monkeypatch.setattr(locks, "_EXPIRY", 0.5)
    (tmp_path / ".journal.lease").touch()
    with locks.hold(tmp_path, "journal", timeout=0):
        assert locks.is_held(tmp_path, "journal")
