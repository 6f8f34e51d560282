"""The MLflow server of deploy/compose, without its container."""

import os
import shlex
import sys

import requests
import yaml
from support import ROOT, assert_mirrored, background, cli, free_port, journaled, square, until

from mfbo_ray import load


def variables(service):
    """Its environment, with a value for each secret that Compose would take from the file .env."""
    return {
        name: "secret-" + value[2:].partition(":")[0] if value.startswith("${") else value
        for name, value in service["environment"].items()
    }


def test_mlflow_lets_in_the_nodes_and_nobody_without_the_password(tmp_path, monkeypatch):
    services = yaml.safe_load((ROOT / "deploy/compose/compose.yaml").read_text())["services"]
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-m", *shlex.split(services["mlflow"]["command"].replace("5000", str(port)))]
    command += ["--host", "127.0.0.1", "--workers", 1, "--artifacts-destination", tmp_path / "artifacts"]
    command += ["--backend-store-uri", f"sqlite:///{tmp_path}/mlflow.db"]
    env = os.environ | variables(services["mlflow"]) | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}

    def status(path):
        try:
            return requests.get(url + path, timeout=60).status_code
        except requests.ConnectionError:
            return None

    with background(command, cwd=tmp_path, env=env):
        until(lambda: status("/health"), 300)
        assert status("/") == status("/api/2.0/mlflow/experiments/get?experiment_id=0") == 401
        for name, value in (variables(services["head"]) | {"MLFLOW_TRACKING_URI": url}).items():
            if name.startswith("MLFLOW_"):
                monkeypatch.setenv(name, value)
        (tmp_path / "run").mkdir()
        journaled(tmp_path / "run", square())
        cli("sync", tmp_path / "run", "--tracking-uri", url)
        assert_mirrored(url, load(tmp_path / "run"))
