"""How an MLflow run is named as data. tests/runtime/test_callbacks.py reads one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from mfbo_ray import InputError
from mfbo_ray.tracking.reader import MlflowRun, find

ID, SERVER = "0123456789abcdef" * 2, "http://127.0.0.1:5000"
PAGE = f"{SERVER}/#/experiments/3/runs/{ID}/model-metrics"


@pytest.fixture(autouse=True)
def database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(sqlite3.connect("mlflow.db")) as connection:
        connection.execute("CREATE TABLE runs (id)")
    Path("old.csv").write_text("a,b")


@pytest.mark.parametrize(
    ("data", "store", "run"),
    [
        (f"runs:/{ID}", SERVER, MlflowRun(SERVER, ID)),
        (ID, SERVER, MlflowRun(SERVER, ID)),
        (PAGE, "sqlite:///other.db", MlflowRun(SERVER, ID)),
        (PAGE.replace("/#", "/?token=abc#"), None, MlflowRun(SERVER, ID, token="abc")),
        (Path(PAGE), None, MlflowRun(SERVER, ID)),
        ("mlflow.db", None, MlflowRun("sqlite:///mlflow.db", None, Path())),
        (f"mlflow.db#{ID}", None, MlflowRun("sqlite:///mlflow.db", ID, Path())),
        ("old.csv", SERVER, None),
        ("gone.xlsx#May", SERVER, None),
    ],
)
def test_the_ways_to_name_a_run(data, store, run):
    assert find(data, store) == run


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (f"runs:/{ID}", "no MLflow store is named"),
        ("runs:/best' OR '1'='1", "names no MLflow run"),
        (f"{SERVER}/#/experiments/3", "names no MLflow run"),
        (f"sqlite:///gone.db#{ID}", "gone.db is no MLflow database"),
    ],
)
def test_what_names_no_run_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        find(data, None)
    assert not Path("gone.db").exists()
