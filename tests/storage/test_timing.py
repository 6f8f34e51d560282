"""Elapsed time, time left and overdue trials, from journals whose times are set by hand."""

from dataclasses import replace

import pytest
from support import square

from mfbo_ray import Trial
from mfbo_ray.problem.formatting import duration, rough_duration
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, end_event, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.locations import Location, LocationFile
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.timing import Timing


def session(directory, monkeypatch, began, first, rounds, **settings):
    """Two workers finish `rounds` of runs of 100 s at the target, and each then starts one more."""
    monkeypatch.setattr("time.time", lambda: began)
    folder.begin(directory, square(), Settings(budget=20, workers=2, **settings), [])
    monkeypatch.undo()
    events = []
    for index in range(2 * rounds + 2):
        start, x = began + 100 * (index // 2), {"a": (first + index) / 100, "b": 0.5}
        trial = Trial(id=first + index, x=x, fidelity="high", cost=1, origin="search")
        events.append(trial_event(trial) | {"time": start})
        if index < 2 * rounds:
            times = {"started": start, "finished": start + 100, "seconds": 100}
            done = replace(trial, status="done", value=1.0, outputs={"value": 1.0}, **times)
            events.append(trial_event(done) | {"time": start + 100})
    with JournalWriter(directory) as journal:
        journal.append(sorted(events, key=lambda entry: entry["time"]))


def timing(directory, now, active=True):
    campaign = Campaign.open(directory)
    return Timing.of(campaign, campaign.result(), active, now)


@pytest.mark.parametrize(
    ("settings", "left"), [({}, 660), ({"max_trials": 10}, 160), ({"max_seconds": 400}, 60)]
)
def test_the_time_left_is_until_the_first_limit_at_the_pace_so_far(tmp_path, monkeypatch, settings, left):
    session(tmp_path, monkeypatch, 1000, 0, 3, **settings)
    found = timing(tmp_path, 1340)
    assert (found.elapsed, found.left) == (340, pytest.approx(left))
    assert [(each.trial.id, each.seconds, each.usual) for each in found.running] == [
        (6, 40, 100),
        (7, 40, 100),
    ]


def test_a_trial_that_waits_to_run_again_is_as_old_as_the_resume(tmp_path, monkeypatch):
    session(tmp_path, monkeypatch, 1000, 0, 1)
    monkeypatch.setattr("time.time", lambda: 9000)
    folder.begin(tmp_path, square(), Settings(budget=20, workers=2), [])
    assert [each.seconds for each in timing(tmp_path, 9003).running] == [3, 3]


def test_elapsed_time_leaves_out_the_pause_between_sessions(tmp_path, monkeypatch):
    session(tmp_path, monkeypatch, 1000, 0, 1)
    with JournalWriter(tmp_path) as journal:
        journal.append([end_event("interrupted") | {"time": 1101}])
    assert timing(tmp_path, 5000) == Timing(False, 100)
    session(tmp_path, monkeypatch, 9000, 2, 2)
    assert timing(tmp_path, 9230).elapsed == 330 and timing(tmp_path, 9230, False) == Timing(False, 300)


def test_only_a_trial_that_has_started_on_a_node_can_be_overdue(tmp_path, monkeypatch):
    session(tmp_path, monkeypatch, 1000, 0, 3)
    LocationFile(tmp_path).write({6: Location("n1", 900), 7: Location("n2", 1310)})
    waiting, started = timing(tmp_path, 1600).running  # The first location is of an earlier attempt.
    assert (waiting.location, started.location.node, started.seconds) == (None, "n2", 290)
    assert not started.overdue and [each.overdue for each in timing(tmp_path, 1620).running] == [False, True]


def test_trials_that_are_queued_beyond_the_workers_do_not_count_as_running(tmp_path, monkeypatch):
    session(tmp_path, monkeypatch, 1000, 0, 3)
    queued = [Trial(id=n, x={"a": 0.9, "b": n / 10}, fidelity="high", origin="search") for n in (8, 9)]
    with JournalWriter(tmp_path) as journal:
        journal.append([trial_event(trial) | {"time": 1300} for trial in queued])
    LocationFile(tmp_path).write({8: Location("n1", 1320)})
    assert [(each.trial.id, each.seconds) for each in timing(tmp_path, 1340).running] == [(6, 40), (8, 20)]


def test_a_duration_has_its_two_largest_units():
    assert list(map(duration, [0, 0.123, 9.96, 59.7, 61, 3599.9, 7500, 90000])) == [
        *("0 s", "0.12 s", "10 s", "1 min", "1 min 1 s", "1 h", "2 h 5 min", "1 d 1 h")
    ]
    assert list(map(rough_duration, [4, 137, 2299, 40_000])) == ["4 s", "2 min 20 s", "38 min", "11 h"]
