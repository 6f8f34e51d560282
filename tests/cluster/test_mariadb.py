"""A real MariaDB as the store. It ignores case in keys, and holds no files."""

import contextlib
import shutil
import subprocess
import tempfile

import pymysql
import pytest
from mlflow import MlflowClient
from sampled import sampled
from support import assert_mirrored, background, cli, free_port, tracked, until

from mfbo_ray import Fidelity, Limit, Problem, Real
from mfbo_ray.config.data_sources import read_data

PROBLEM = Problem(
    {"t": Real(0, 1), "T": Real(300, 400)},
    [Fidelity("les", cost=0.1), Fidelity("LES", cost=1)],
    lambda x, fidelity: {"Cl": x["t"], "CL": x["T"]},
    objectives={"CL": "min"},
    constraints={"Cl": Limit(max=2)},
)


@pytest.fixture(scope="module")
def uri():
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        options, port = ["--no-defaults", f"--datadir={home}/data", "--user=root"], free_port()
        subprocess.run(["mariadb-install-db", *options], check=True, capture_output=True)
        server = [
            "mariadbd",
            *options,
            f"--socket={home}/socket",
            f"--port={port}",
            "--bind-address=127.0.0.1",
        ]

        def connect():
            with contextlib.suppress(pymysql.OperationalError):
                return pymysql.connect(unix_socket=f"{home}/socket", user="root")

        with background([*server, "--skip-name-resolve"], stderr=subprocess.DEVNULL):
            with until(connect) as connection, connection.cursor() as cursor:
                cursor.execute("CREATE DATABASE runs CHARACTER SET utf8mb4")
                cursor.execute("GRANT ALL ON runs.* TO ann@'127.0.0.1' IDENTIFIED BY 's3cret&?'")
            yield f"mysql+pymysql://ann:s3cret%26%3F@127.0.0.1:{port}/runs"


def sync(home, uri):
    done = cli("sync", home, cwd=home.parent, env={"MLFLOW_TRACKING_URI": uri})
    assert "s3cret" not in done.stdout + done.stderr
    return done.returncode, done.stderr


def test_names_that_differ_in_case_are_all_logged_and_artifacts_stay_with_each_campaign(tmp_path, uri):
    first, second, moved = tmp_path / "first", tmp_path / "second", tmp_path / "moved"
    for home in (first, second):
        result = sampled(home, PROBLEM, 4)
        assert sync(home, uri)[0] == 0
        parent, children = assert_mirrored(uri, result)
        assert len(list(home.glob("artifacts/*/artifacts/trials.csv"))) == 1
    for trial, run in zip(result.trials, children, strict=True):
        assert {str(value) for value in trial.x.values()} <= set(run.data.params.values())
        assert set(trial.outputs.values()) <= set(run.data.metrics.values())
    assert len([name for name in parent.data.tags if name.startswith("best.x.")]) == 2
    assert len([name for name in parent.data.metrics if name.startswith("trial.value.")]) == 2

    second.rename(moved)
    assert sync(moved, uri)[0] == 0
    assert sorted(tmp_path.iterdir()) == [first, moved]
    run_id = parent.info.run_id
    assert tracked(uri, moved)[0].info.run_id == run_id
    assert "trials.csv" in [file.path for file in MlflowClient(uri).list_artifacts(run_id)]

    shutil.rmtree(moved / "artifacts")  # So the child runs are read.
    rows = read_data(f"{uri}#{run_id}", PROBLEM)
    assert [(row.x, row.outputs) for row in rows] == [(trial.x, trial.outputs) for trial in result.trials]


def test_a_wrong_password_is_named_and_not_shown(tmp_path, uri):
    sampled(tmp_path / "run", PROBLEM, 1)
    status, said = sync(tmp_path / "run", uri.replace("%26", "x"))
    assert status == 1 and "Access denied" in said and "MLFLOW_TRACKING_URI" in said, said
