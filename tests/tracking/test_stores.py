"""Whose runs and files are whose: moved and copied folders, shared stores, and disks that lack something."""

import errno
import fcntl
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from mirrors import write_all
from mlflow import MlflowClient
from mlflow.entities import ViewType
from mlflow.exceptions import MlflowException
from mlflow.tracking._tracking_service.utils import _artifact_repos_cache
from sampled import sampled
from support import bowl, square

from mfbo_ray import Limit, Problem, Real, load
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.storage.campaign_state import Campaign, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.tracking import launcher, reader_process, schema, sqlite_store, sync
from mfbo_ray.tracking import store as stores
from mfbo_ray.tracking.store import Destination
from mfbo_ray.tracking.store_errors import is_lasting

PROBLEM = square(lambda x, fidelity: {"value": bowl(x, fidelity)})


def mirrored(home, store=None, child_runs=True, **more):
    """Bring a store level, by default the folder's own, and return a client and the folder's run."""
    _artifact_repos_cache.clear()  # As in a new process.
    database = store.removeprefix("sqlite:///") if store else str(home / "mlflow.db")
    destination = Destination(f"sqlite:///{database}", "wing", database=database, folder=str(home), **more)
    mirror = sync.MlflowSync(Campaign.open(home), destination)
    experiment = mirror.open()
    write_all(mirror, over=True, child_runs=child_runs)
    client = MlflowClient(destination.uri)
    return client, client.search_runs([experiment], f"tags.directory = '{home}'")


def go_on(home):
    trials = load(home).trials
    with JournalWriter(home) as journal:
        journal.append([trial_event(replace(trials[0], id=len(trials), finished=None, started=None))])


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def everything(client):
    experiments = [each.experiment_id for each in client.search_experiments(ViewType.ALL)]
    return {run.info.run_id: run.to_dictionary() for run in client.search_runs(experiments, "", ViewType.ALL)}


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_a_moved_or_copied_folder_keeps_its_artifacts_to_itself(tmp_path, empty_store, relocate):
    old, new = tmp_path / "old", tmp_path / "new place"
    sampled(old, PROBLEM, 2)
    shutil.copy(empty_store, old / "mlflow.db")
    client, (first,) = mirrored(old)
    client.log_text(first.info.run_id, "mine", "notes.txt")
    relocate(old, new)
    if old.exists():
        go_on(old)
        mirrored(old)
    before, store = files(old), f"sqlite:///{new}/mlflow.db"
    _artifact_repos_cache.clear()
    copy = reader_process._readable(store, str(tmp_path))
    assert len(reader_process.trials_of(copy, None)["rows"]) == 2

    go_on(new), go_on(new)
    client, (run,) = mirrored(new)
    assert run.info.run_id == first.info.run_id and len(everything(client)) == 5
    assert all(each["info"]["artifact_uri"].startswith(new.as_uri()) for each in everything(client).values())
    assert Path(client.download_artifacts(run.info.run_id, "notes.txt")).read_text() == "mine"
    assert len(reader_process.trials_of(store, None)["rows"]) == 4
    assert files(old) == before and old.exists() == bool(before)


def test_in_a_shared_store_a_move_keeps_its_runs_and_a_copy_gets_its_own(tmp_path, store, monkeypatch):
    home, moved, copy, far = (tmp_path / name for name in ("home", "moved", "copy", "far"))
    sampled(home, PROBLEM, 1)
    client, (first,) = mirrored(home, store)
    assert first.info.artifact_uri.startswith((tmp_path / "artifacts").as_uri())
    monkeypatch.setattr("platform.node", lambda: "login node")
    home.rename(moved)
    assert mirrored(moved, store)[1][0].info.run_id == first.info.run_id
    originals, tables = everything(client), files(tmp_path / "artifacts")

    shutil.copytree(moved, copy)
    shutil.copytree(moved, far)
    go_on(copy)
    (own,) = mirrored(copy, store)[1]
    assert [run.info.run_id for run in mirrored(copy, store)[1]] == [own.info.run_id]
    monkeypatch.setattr("platform.node", lambda: "laptop")
    moved.rename(tmp_path / "out of sight")
    mirrored(far, store)
    assert len(everything(client)) == 2 + 3 + 2
    assert originals.items() <= everything(client).items()
    assert tables.items() <= files(tmp_path / "artifacts").items()


def test_a_backup_that_goes_another_way_does_not_mix_with_the_lost_trials(tmp_path, store):
    sampled(home := tmp_path / "run", PROBLEM, 1)
    backup = (home / "journal.jsonl").read_bytes()
    go_on(home)
    mirrored(home, store, child_runs=False)
    (home / "journal.jsonl").write_bytes(backup)
    go_on(home)
    assert len(mirrored(home, store, child_runs=False)[1]) == 2


def test_a_deleted_experiment_stays_deleted_and_the_campaign_stays_where_it_went(tmp_path, store):
    sampled(home := tmp_path / "run", PROBLEM, 1)
    client = MlflowClient(store)
    colleagues = client.create_run(deleted := client.create_experiment("wing")).info.run_id
    client.delete_experiment(deleted)
    (run,) = mirrored(home, store, experiment_id=deleted)[1]
    assert client.get_experiment(run.info.experiment_id).name == "wing (2)"
    assert client.get_run(colleagues).info.lifecycle_stage == "deleted"
    again = mirrored(home, store, experiment_id="0", last_experiment=run.info.experiment_id)[1]
    assert [each.info.run_id for each in again] == [run.info.run_id]


def test_a_session_from_another_shell_is_told_where_the_runs_went(tmp_path, monkeypatch):
    location = launcher.TrackingLocation(tmp_path, "http://ann:s3cret@host", None, "wing")
    monkeypatch.setenv("MLFLOW_WORKSPACE", "aero")
    location.remember("7")
    monkeypatch.setenv("MLFLOW_WORKSPACE", "other")
    monkeypatch.setattr(launcher.subprocess, "Popen", lambda *_, env, **__: env)
    monkeypatch.setattr(launcher, "send", lambda env, line: env.update(line=line))
    started = location.start("sync_process")
    assert started["MLFLOW_WORKSPACE"] == "aero" and '"last_experiment": "7"' in started["line"]
    assert replace(location, experiment="new").start("sync_process")["MLFLOW_WORKSPACE"] == "other"
    assert not any(b"s3cret" in text for text in files(tmp_path).values())


def test_a_busy_server_is_not_searched_from_the_start_after_each_error(tmp_path, store, monkeypatch):
    sampled(home := tmp_path / "run", PROBLEM, 6)
    mirrored(home, store)
    go_on(home)
    search, create, calls, seen = MlflowClient.search_runs, MlflowClient.create_run, [], []

    def busy(client, experiments, query, max_results, page_token):
        calls.append(query)
        if len(calls) % 2:
            raise MlflowException("429")
        seen.extend(found := search(client, experiments, query, max_results=2, page_token=page_token))
        return found

    def forgetful(*arguments):
        create(*arguments)
        raise MlflowException("503")

    mirror = sync.MlflowSync(Campaign.open(home), Destination(store, "wing"))
    monkeypatch.setattr(sync, "LONGEST_PAUSE", 0)
    monkeypatch.setattr(sync, "FIRST_PAUSE", 0)
    mirror.open()
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "search_runs", busy)
        patch.setattr(MlflowClient, "create_run", forgetful)
        while not mirror.is_level():
            assert len(calls) < 40
            try:
                write_all(mirror, over=True)
            except MlflowException:
                continue
    assert len(seen) == 7 + 3 and len(everything(MlflowClient(store))) == 8


def test_names_that_differ_only_in_case_or_accent_get_keys_that_differ_in_more(tmp_path, store):
    outputs = {"Cl": 1.0, "CL": 2.0, "é": 3.0, "e": 4.0}
    variables = {name: Real(0, 1) for name in ("t", "T", "Fidelity")}
    problem = Problem(
        variables, evaluate=lambda *_: outputs, objectives={"CL": "min"}, constraints={"Cl": Limit(max=2)}
    )
    result = sampled(home := tmp_path / "run", problem, 1)
    client, (parent,) = mirrored(home, store)
    for run in everything(client).values():
        for names in run["data"].values():
            assert len({name.lower().replace("é", "e") for name in names}) == len(names)
    shutil.rmtree(tmp_path / "artifacts")  # So the child runs are read.
    (row,) = read_data(f"{store}#{parent.info.run_id}", problem)
    assert row.x == result.trials[0].x and (row.outputs["Cl"], row.outputs["CL"]) == (1, 2)
    released = {schema.key(f"variables.{name}"): parent.data.params["variables.t"] for name in variables}
    entries = schema.settings_entries(Campaign.open(home), released)
    assert not [name for name in [*entries.params, *entries.tags] if "variables." in name]


def test_a_store_works_on_a_disk_without_links_and_locks_and_after_a_kill(tmp_path, empty_store, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "not supported")

    sampled(home := tmp_path / "run", PROBLEM, 1)
    database = home / "mlflow.db"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "hardlink_to", unsupported)
        patch.setattr(
            stores, "MlflowClient", lambda uri: shutil.copy(empty_store, uri.removeprefix("sqlite:///"))
        )
        stores._make(database)
    monkeypatch.setattr(fcntl, "lockf", unsupported)
    monkeypatch.setattr(sqlite_store, "_STALE_SECONDS", 0)
    monkeypatch.chdir(home)
    (home / "mlflow.db.lock").mkdir()
    uri = sqlite_store.local_uri(database)
    mirror = sync.MlflowSync(Campaign.open(home), Destination(uri, "wing", database=str(database)))
    mirror.open()
    write_all(mirror, over=True)
    assert "dotfile" in uri and len(everything(MlflowClient(f"sqlite:///{database}"))) == 2
    assert list(home.glob("*mlflow*")) == [database]


def test_a_refused_login_or_a_missing_driver_is_not_waited_for():
    assert is_lasting(MlflowException("API request to endpoint /api failed with error code 401 != 200."))
    assert is_lasting(ModuleNotFoundError("No module named 'pyodbc'"))
    assert not is_lasting(MlflowException("API request to endpoint /api failed with error code 503 != 200."))


def test_on_databricks_the_points_of_a_run_are_bounded_and_keep_each_best(tmp_path, store, monkeypatch):
    monkeypatch.setattr(schema, "_DENSE_STEPS", 30)
    monkeypatch.setattr(MlflowClient, "tracking_uri", "databricks")
    result = sampled(home := tmp_path / "run", PROBLEM, 400)
    client, (run,) = mirrored(home, store, child_runs=False)
    steps = {point.step for point in client.get_metric_history(run.info.run_id, "trial.id")}
    assert set(range(1, 30)) < steps and len(steps) < 60
    assert run.data.metrics["best"] == result.best.value
