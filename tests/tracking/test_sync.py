"""The mirror's real process against real stores, and a proxy that makes a real server misbehave."""

import contextlib
import http.client
import http.server
import os
import shutil
import sqlite3
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from mlflow import MlflowClient
from support import LEVELS, assert_mirrored, bowl, cli, journaled, mlflow_server, square, tracked, until

from mfbo_ray import Problem, Real, load, optimize
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking import launcher, schema
from mfbo_ray.tracking.store import Destination


def sync(directory, uri):
    return launcher.SyncProcess(Campaign.open(directory), uri).finish(lambda _: True)


def test_the_parent_and_children_hold_the_campaign(tmp_path, store):
    problem = square(
        lambda x, f: 1 / 0 if x["a"] > 0.7 else {"lift": -bowl(x, f), "cost": 7}, objectives={"lift": "max"}
    )
    result = journaled(tmp_path / "run", problem, seed=3)
    assert sync(result.directory, store)
    parent, children = assert_mirrored(store, result)
    assert {trial.status for trial in result.trials} == {"done", "failed"}
    for trial, run in zip(result.trials, children, strict=True):
        assert {name: float(run.data.params[name]) for name in "ab"} == trial.x
        assert run.data.metrics == {**trial.outputs, "trial.cost": trial.cost, "trial.seconds": trial.seconds}
        assert (run.data.tags["trial.status"], run.data.tags.get("trial.error")) == (
            trial.status,
            trial.error,
        )
    assert (parent.info.status, parent.data.params["budget"], parent.data.params["seed"]) == (
        "FINISHED",
        "5.0",
        "3",
    )
    client = MlflowClient(store)
    curve = sorted((m.step, m.value) for m in client.get_metric_history(parent.info.run_id, "best_by_cost"))
    assert curve[-1] == (round(100 * result.spent), result.best.value) and curve == sorted(
        curve, key=lambda p: p[1]
    )
    table = Path(client.download_artifacts(parent.info.run_id, "trials.csv", str(tmp_path))).read_text()
    assert table == cli("export", result.directory).stdout
    kind = client.get_experiment(parent.info.experiment_id).tags["mlflow.experimentKind"]
    note = parent.data.tags["mlflow.note.content"]
    assert kind == "custom_model_development" and note.startswith(f"    Best lift: {result.best.value:.6g}")
    assert schema.is_our_description(note)
    client.set_tag(parent.info.run_id, "mlflow.note.content", f"{note}\nAsk Ann.")
    assert sync(result.directory, store)
    assert client.get_run(parent.info.run_id).data.tags["mlflow.note.content"].endswith("Ask Ann.")


def test_awkward_names_many_variables_and_a_huge_error_are_all_logged(tmp_path, store):
    names = ["drag [N] @ M=0.8", "drag (N) @ M=0.8", "drag _N_ _ M_0.8", "../up", ".", "é" * 300, "a//b"]
    variables = {
        name: Real(0, 1) for name in [*(f"x {name}" for name in names), *(f"x[{i}]" for i in range(143))]
    }

    def evaluate(x, fidelity):
        if fidelity == "low":
            raise ValueError("first " + "x" * 50_000 + " last")
        return dict.fromkeys([*names, "trial.cost"], 2.0)

    result = journaled(
        tmp_path / "run", Problem(variables, LEVELS, evaluate, objectives={names[0]: "min"}), 1.2
    )
    assert sync(result.directory, store)
    _, (failed, *_, done) = assert_mirrored(store, result)
    assert (len(done.data.params), len(done.data.metrics), done.data.metrics["trial.cost"]) == (
        151,
        len(names) + 3,
        1,
    )
    assert (
        failed.data.tags["trial.error"].startswith("ValueError: first")
        and "last" in failed.data.tags["trial.error"]
    )
    assert len(result.trials[0].error) > 50_000
    assert schema.key("lift.max x-1") == "lift.max x-1"


def test_syncing_again_mends_a_killed_campaign_and_doubles(tmp_path, store):
    result = journaled(tmp_path / "run", square(name="wing"))
    journal, client = tmp_path / "run/journal.jsonl", MlflowClient(store)
    whole = journal.read_bytes()
    journal.write_bytes(whole[: len(whole) // 2])
    assert sync(result.directory, store)
    parent, children = assert_mirrored(store, load(result.directory))
    assert "KILLED" in {run.info.status for run in children}
    client.create_run(parent.info.experiment_id, tags=children[0].data.tags)
    journal.write_bytes(whole)
    assert sync(result.directory, store)
    parent, _ = assert_mirrored(store, result)
    assert len(client.get_metric_history(parent.info.run_id, "spent")) == len(result.trials)


@pytest.mark.slow
def test_a_locked_database_is_given_up_and_synced_later(tmp_path, store, monkeypatch, caplog):
    result = journaled(tmp_path / "run", square(), 2)
    monkeypatch.setattr(launcher, "PATIENCE", 4)
    with contextlib.closing(sqlite3.connect(tmp_path / "store.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert not sync(result.directory, store)
    assert f"{len(result.trials)} trials are unsynced" in caplog.text and "mfbo-ray sync" in caplog.text
    assert cli("sync", result.directory, env={"MLFLOW_TRACKING_URI": store}).returncode == 0
    assert_mirrored(store, result)


def test_a_wait_that_is_skipped_does_not_blame_the_store(tmp_path, store, caplog):
    result = journaled(tmp_path / "run", square(), 2)
    assert not launcher.SyncProcess(Campaign.open(result.directory), store).finish(lambda left: False)
    assert "(the wait was cut short)" in caplog.text


def test_a_database_of_another_mlflow_is_not_said_to_catch_up(tmp_path, store, caplog):
    result = journaled(tmp_path / "run", square(), 2)
    with contextlib.closing(sqlite3.connect(tmp_path / "store.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = 'f00d'")
    assert not sync(result.directory, store)
    assert "another version of MLflow" in caplog.text and "tried again" not in caplog.text


def test_an_mlflow_that_cannot_be_imported_is_named(tmp_path, store, monkeypatch, caplog):
    result = journaled(tmp_path / "run", square(), 2)
    (tmp_path / "mlflow.py").write_text("import a_missing_part")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    with contextlib.closing(launcher.SyncProcess(Campaign.open(result.directory), store)):
        until(lambda: "No module named 'a_missing_part'" in caplog.text)


@pytest.mark.slow
def test_a_slow_import_of_mlflow_is_waited_for(tmp_path, store, monkeypatch):
    result = journaled(tmp_path / "run", square(), 2)
    (tmp_path / "sitecustomize.py").write_text("import time; time.sleep(11)")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    monkeypatch.setattr(launcher, "PATIENCE", 10)
    assert sync(result.directory, store)


class Proxy(http.server.BaseHTTPRequestHandler):
    """Its server's `mood` says what becomes of each request, or gives the answer."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.logins.add(self.headers.get("Authorization"))
        mood, status, answer = self.server.mood(self.path), 500, b"{}"
        if isinstance(mood, bytes):
            status, answer = 200, mood
        if mood == "slow":
            time.sleep(3)
        if mood in ("well", "slow", "forgetful"):
            with contextlib.closing(
                http.client.HTTPConnection(self.server.real.removeprefix("http://"))
            ) as link:
                link.request(
                    self.command, self.path, body, {"Content-Type": self.headers.get("Content-Type", "")}
                )
                response = link.getresponse()
                status, answer = 500 if mood == "forgetful" else response.status, response.read()
        if mood != "down":
            with contextlib.suppress(OSError):
                self.send_response(status)
                self.send_header("Content-Length", str(len(answer)))
                self.end_headers()
                self.wfile.write(answer)

    do_POST = do_PUT = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def proxy(tmp_path_factory, empty_store):
    home = tmp_path_factory.mktemp("server")
    with (
        mlflow_server(f"sqlite:///{shutil.copy(empty_store, home)}", home) as url,
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server,
    ):
        server.real, server.logins = url, set()
        server.uri = f"http://ann:s3cret@127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_each_trial_appears_once_though_the_server_drops_stalls_and_fails_after_writing(
    tmp_path, proxy, monkeypatch
):
    result = journaled(tmp_path / "run", square())
    moods = iter(["well", "forgetful", "well", "slow", "well", "down", "well", "broken", "forgetful", "slow"])
    proxy.mood = lambda path: next(moods, "well") if path.endswith("runs/create") else "well"
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "2")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "0")
    mirror = launcher.SyncProcess(Campaign.open(result.directory), proxy.uri)
    until(lambda: mirror.left == 0)
    time.sleep(1.5)  # For the last stalled request to land.
    assert mirror.finish(lambda _: True) and next(moods, None) is None
    assert assert_mirrored(proxy.real, result)[0].info.experiment_id == "0"


def test_on_databricks_a_plain_name_goes_in_the_users_folder(proxy, monkeypatch):
    """MLflow's client for Databricks on an ordinary server. The answer to "Me" is from Databricks' SDK."""
    proxy.mood = lambda path: b'{"userName": "ann@x.org"}' if "/scim/v2/Me" in path else "well"
    monkeypatch.setattr(proxy, "logins", set())
    monkeypatch.setenv("DATABRICKS_HOST", f"http://127.0.0.1:{proxy.server_port}")
    monkeypatch.setenv("DATABRICKS_TOKEN", "token")
    for given, made in [("lift/drag", "/Users/ann@x.org/lift-drag"), ("/Shared/wing", "/Shared/wing")] * 2:
        found = Destination("databricks", given).find_experiment(MlflowClient("databricks"))
        assert MlflowClient(proxy.real).get_experiment(found).name == made


@pytest.mark.slow
def test_trials_go_on_while_the_server_fails_and_credentials_stay_secret(
    tmp_path, proxy, shared_ray, monkeypatch, caplog, capfd
):
    proxy.mood = lambda _: "broken"
    monkeypatch.setattr(launcher, "PATIENCE", 6)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", proxy.uri)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "from the environment")
    result = optimize(replace(square(), evaluate=lambda x, f: x["a"]), 3, workers=2, directory=tmp_path)
    assert result.stop_reason == "budget" and "unsynced" in caplog.text
    proxy.mood = lambda _: "well"
    synced = cli("sync", tmp_path)
    parent, _ = assert_mirrored(proxy.real, result)
    assert MlflowClient(proxy.real).get_experiment(parent.info.experiment_id).name == "from the environment"
    assert proxy.logins == {"Basic YW5uOnMzY3JldA=="}
    files = [path.read_text(errors="replace") for path in tmp_path.rglob("*") if path.is_file()]
    said = [
        caplog.text,
        *capfd.readouterr(),
        synced.stdout,
        synced.stderr,
        str(tracked(proxy.real, tmp_path)),
    ]
    assert not any("s3cret" in text for text in files + said)
