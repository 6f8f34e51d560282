"""The report's way into MLflow: by the command, and from the mirror at a campaign's end."""

import time
from pathlib import Path
from unittest.mock import patch

import pytest
from mlflow import MlflowClient
from sampled import sampled
from support import cli, square, tracked

from mfbo_ray.storage.campaign_state import Campaign, end_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.tracking import launcher


def sync(directory, store):
    return launcher.SyncProcess(Campaign.open(directory), store).finish(lambda _: True)


def attached(store, directory):
    run = tracked(store, directory)[0].info.run_id
    return Path(MlflowClient(store).download_artifacts(run, "report.html")).read_text()


@pytest.mark.slow
def test_a_long_session_ends_with_a_report_and_the_command_replaces_it(tmp_path, store):
    home, problem = tmp_path / "run", square(lambda x, f: {"value": x["a"]})
    with patch("time.time", return_value=time.time() - 3600):
        sampled(home, problem, 1, stop_reason=None)
    with JournalWriter(home) as journal:
        journal.append([end_event("max_trials")])
    assert sync(home, store)
    assert "max_trials is reached" in attached(store, home) == (home / "report.html").read_text()
    sampled(home, problem, 0)
    done = cli("report", home, "-o", "other.html", "--tracking-uri", store)
    assert (done.returncode, done.stdout, done.stderr) == (0, "other.html\n", "")
    assert "The budget is spent" in attached(store, home) == Path("other.html").read_text()


def test_a_store_without_the_campaign_costs_only_a_warning(tmp_path, caplog):
    sampled(tmp_path, square(), 0)
    with launcher.attaching(Campaign.open(tmp_path), None, tmp_path / "report.html"):
        (tmp_path / "report.html").touch()
    assert f"To catch up: mfbo-ray sync {tmp_path}" in caplog.text and not (tmp_path / "mlflow.db").exists()
