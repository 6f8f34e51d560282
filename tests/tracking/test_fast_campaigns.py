"""The table and the steps come first and survive faults, and child runs follow by their importance."""

import contextlib
import io
import itertools
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from mirrors import exported, history, mirror_of, table_in, write_all
from mlflow import MlflowClient
from sampled import sampled
from support import cli, square, tracked, until

from mfbo_ray import InputError, Trial, load
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.optimizer.results import corrected, discarded
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, end_event, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables.io import write_csv
from mfbo_ray.tracking import launcher, parent_run, reader_process, sync
from mfbo_ray.tracking.curves import progress

PROBLEM = square()
TARGETS, FAILED, BEST = [7, 280, 590], 300, 590


def trial(number, **changes):
    value, target = 1 / (number + 1), number in TARGETS
    end = {"status": "done", "value": value, "outputs": {"value": value}}
    end = {"status": "failed", "error": '=Diverged,\n"badly"'} if number == FAILED else end
    x, fidelity = {"a": number / 1000, "b": 0.5}, "high" if target else "low"
    made = Trial(id=number, x=x, fidelity=fidelity, cost=1 if target else 0.1, origin="search", **end)
    return replace(made, **changes)


def running(number):
    return trial(number, status="running", value=None, outputs={})


def append(directory, trials, *more, revised=False):
    with JournalWriter(directory) as journal:
        journal.append([*(trial_event(each, revised) for each in trials), *more])


def begun(directory, count, *more, **settings):
    directory.mkdir()
    folder.begin(directory, PROBLEM, Settings(budget=1000, **settings), [])
    append(directory, map(trial, range(count)), *more)
    return directory


def children_of(store, directory):
    return [int(run.data.tags["trial.id"]) for run in tracked(store, directory)[1]]


def assert_table_and_steps(store, directory):
    assert table_in(store, directory) == exported(directory)
    assert history(store, directory, "trial.id") == list(enumerate(Campaign.open(directory).finished, 1))


def after_each_write(monkeypatch, act):
    """Call `act` with the method's name and arguments whenever the real store has been written to."""

    def wrap(name, real):
        def write(client, *args, **options):
            answer = real(client, *args, **options)
            act(name, args)
            return answer

        return write

    for name in ("log_batch", "log_artifact", "set_tag", "create_run", "set_terminated"):
        monkeypatch.setattr(MlflowClient, name, wrap(name, getattr(MlflowClient, name)))


@pytest.fixture
def calls(monkeypatch):
    made = []
    after_each_write(monkeypatch, lambda *call: made.append(call))
    return made


def uploads(calls):
    return sorted(Path(args[1]).name for name, args in calls if name == "log_artifact")


def test_the_table_and_steps_come_before_child_runs_and_the_best_run_first(tmp_path, store, calls):
    home = begun(tmp_path / "run", 600)
    mirror = mirror_of(home, store)

    def write_until(count):
        while len(made := [args[2] for name, args in calls if name == "create_run"][1:]) < count:
            assert mirror.write(at_once=True)
        return [int(tags["trial.id"]) for tags in made]

    assert write_until(1) == [BEST] and len(calls) < 30
    assert_table_and_steps(store, home)
    assert history(store, home, "trial.value.high") == [(n + 1, 1 / (n + 1)) for n in TARGETS]
    append(home, map(trial, range(600, 620)))
    mirror.refresh()
    write_until(2)
    assert_table_and_steps(store, home)
    assert write_until(6) == [BEST, 7, 280, FAILED, 0, 1]
    assert uploads(calls) == ["0000000-0000249.csv", "0000250-0000499.csv", *["0000500-0000749.csv"] * 2]


def test_a_new_mirror_writes_only_the_parts_that_changed_or_are_lost(tmp_path, store, calls):
    home = begun(tmp_path / "run", 3)
    append(home, [running(3), *map(trial, range(4, 1300))])
    write_all(mirror_of(home, store), child_runs=False)
    append(home, [trial(3), running(1300)])
    append(home, [discarded(trial(280))], revised=True)
    Path(tracked(store, home)[0].info.artifact_uri, "trials/0000750-0000999.csv").unlink()
    calls.clear()
    write_all(mirror_of(home, store), child_runs=False)
    assert [int(name[:7]) for name in uploads(calls)] == [0, 250, 750, 1250]
    assert_table_and_steps(store, home)


@pytest.mark.parametrize("survives", [True, False], ids=["a lost answer", "a kill"])
def test_a_fault_after_each_write_loses_and_doubles_nothing(tmp_path, store, monkeypatch, survives):
    """Each try gets one write further than the last before it fails, and that write lands all the same."""
    home, allowed, left = begun(tmp_path / "run", 301), 0, [0]
    monkeypatch.setattr(sync, "FIRST_PAUSE", 0)
    monkeypatch.setattr(sync, "LONGEST_PAUSE", 0)

    def fail(*_):
        left[0] -= 1
        if left[0] < 0:
            raise ConnectionError

    after_each_write(monkeypatch, fail)
    mirror = None
    while not (mirror and mirror.is_level()):
        left[0], allowed = allowed, allowed + 1
        if allowed == 6:
            append(home, [corrected(PROBLEM, trial(7), {"value": 9})], revised=True)
        with contextlib.suppress(ConnectionError):
            mirror = mirror if mirror and survives else mirror_of(home, store, "important")
            mirror.open()
            write_all(mirror, over=True)
    assert allowed > 6 and children_of(store, home) == [7, 280, FAILED]
    assert_table_and_steps(store, home)
    assert dict(history(store, home, "trial.value.high"))[8] == 9


@pytest.mark.parametrize("objectives", [{"value": "min"}, {"value": "min", "lift": "max"}])
def test_curves_that_go_on_from_any_step_are_those_of_one_pass(tmp_path, objectives):
    problem = square(lambda x, _: {"value": x["a"], "lift": x["b"]}, objectives=objectives)
    sampled(tmp_path, problem, 16, stop_reason=None)
    append(tmp_path, [running(16)])
    campaign = Campaign.open(tmp_path)

    def points(start):
        return list(filter(None, itertools.takewhile(lambda p: p is not None, progress(campaign, start))))

    whole = points(0)
    assert len(whole) == 16 and all(points(start) == whole[start:] for start in range(18))


def test_a_large_campaign_is_followed_without_keeping_its_cheap_trials(tmp_path, store, monkeypatch):
    monkeypatch.setattr(parent_run, "_LARGE", 100)
    home = begun(tmp_path / "run", 290)
    append(home, [trial(290, outputs={"value": 2.0, "lift": 3.0}, stderr={"lift": 0.5})])
    write_all(mirror := mirror_of(home, store, "important"))
    parent, _ = tracked(store, home)
    assert (
        parent.data.tags["best.trial"] == "280" and "with 30.9 of" in parent.data.tags["mlflow.note.content"]
    )
    assert sorted(mirror.campaign.trials._kept) == [7, 280]
    write_all(mirror, over=True)
    write_csv(load(home), whole := io.StringIO())
    assert Path(parent.info.artifact_uri, "trials.csv").read_text() == whole.getvalue()
    assert tracked(store, home)[0].info.status == "KILLED"


def test_steps_and_child_runs_go_on_while_artifacts_are_refused(tmp_path, store):
    home = begun(tmp_path / "run", 9)
    (tmp_path / "mlruns").touch()  # Where the store's artifacts belong.
    mirror, errors = mirror_of(home, store, "important"), 0
    while mirror.runs_left != 0:
        try:
            mirror.write(at_once=True)
        except OSError:
            errors += 1
    assert errors and children_of(store, home) == [7] and len(history(store, home, "trial.id")) == 9
    (tmp_path / "mlruns").unlink()
    until(lambda: write_all(mirror) or mirror.is_level())
    assert_table_and_steps(store, home)


def test_data_has_every_trial_of_a_running_campaign_without_child_runs(tmp_path, store):
    home = begun(tmp_path / "run", 500)
    late = trial(500, outputs={"value": 2.0, "lift": 3.0, "trial.cost": 4.0}, stderr={"lift": 0.5})
    append(home, [late, running(501)])
    append(home, [discarded(trial(7)), corrected(PROBLEM, trial(280), {"value": 9})], revised=True)
    write_all(mirror_of(home, store), child_runs=False)
    parent, children = tracked(store, home)
    rows = read_data(f"{store}#{parent.info.run_id}", PROBLEM)
    assert not children and len(rows) == 500 and rows == read_data(home, PROBLEM)
    assert (rows[-1].outputs, rows[-1].cost, rows[-1].stderr) == (late.outputs, late.cost, late.stderr)

    part = Path(parent.info.artifact_uri, "trials/0000250-0000499.csv")
    part.write_bytes(part.read_bytes()[:-3])
    with pytest.raises(InputError, match=r"Give the campaign's folder.*0000499\.csv is cut short"):
        reader_process.trials_of(store, None)


def test_a_store_of_an_earlier_release_is_read_and_then_gains_the_table(tmp_path, store):
    home, client = begun(tmp_path / "run", 3), MlflowClient(store)
    write_all(mirror_of(home, store), over=True)
    parent, _ = tracked(store, home)
    shutil.rmtree(Path(parent.info.artifact_uri, "trials"))
    for tag in ("mfbo.parent", "mfbo.table", "mfbo.revised"):
        client.delete_tag(parent.info.run_id, tag)
    assert len(reader_process.trials_of(store, None)["runs"]) == 3
    write_all(mirror_of(home, store), over=True)
    assert tracked(store, home)[0].info.run_id == parent.info.run_id and children_of(store, home) == [0, 1, 2]
    assert_table_and_steps(store, home)


@pytest.mark.slow
def test_a_long_backlog_brings_a_hint(tmp_path, store, caplog):
    home = begun(tmp_path / "run", 600)
    with contextlib.closing(launcher.SyncProcess(Campaign.open(home), store)) as mirror:
        assert not mirror.finish(lambda left: not (caplog.records and left < 600))
    hint, end = caplog.messages
    assert all(words in hint for words in ('child_runs="important"', "--child-runs", f"sync {home}"))
    assert "child runs are unsynced" in end and "Every trial is in the run's table" in end
    assert_table_and_steps(store, home)


@pytest.mark.slow
def test_the_last_trials_of_a_killed_owner_still_arrive(tmp_path, store):
    home = begun(tmp_path / "run", 2, end_event("waiting"))
    script = f"""
import os, time
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking.launcher import SyncProcess
mirror = SyncProcess(Campaign.open({str(home)!r}), {store!r})
while mirror.left != 0:
    time.sleep(0.05)
print(flush=True)
time.sleep(120)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as owner:
        owner.stdout.readline()
        append(home, map(trial, range(2, 40)))
        owner.kill()
    until(lambda: len(table_in(store, home)) == len(history(store, home, "trial.id")) == 40, 30)


@pytest.mark.slow
def test_with_important_the_end_leaves_the_rest_to_sync(tmp_path, store, monkeypatch, caplog):
    home = begun(tmp_path / "run", 12, end_event("budget"), child_runs="important", tracking_uri=store)
    monkeypatch.setattr(launcher, "SHORT_WAIT", 0)
    assert not launcher.SyncProcess(Campaign.open(home), store).finish(lambda _: True)
    assert 'with child_runs = "important"' in caplog.text and f"mfbo-ray sync {home}" in caplog.text
    assert cli("sync", home).returncode == 0 and children_of(store, home) == [7]
    assert_table_and_steps(store, home)
    assert cli("sync", home, "--child-runs", "all").returncode == 0
    assert children_of(store, home) == [t.id for t in load(home).trials]
    assert "Choose from: all, important" in cli("sync", home, "--child-runs", "some").stderr
