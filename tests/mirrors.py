"""The MLflow mirror driven in the test's own process, and what a store then holds."""

import csv
import io
import tempfile
from pathlib import Path

from mlflow import MlflowClient
from support import tracked

from mfbo_ray import load
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tables.io import write_csv
from mfbo_ray.tracking.store import Destination
from mfbo_ray.tracking.sync import MlflowSync


def mirror_of(directory, store, child_runs="all"):
    mirror = MlflowSync(Campaign.open(directory), Destination(store, "wing"), child_runs)
    mirror.open()
    return mirror


def write_all(mirror, over=False, child_runs=True):
    mirror.refresh(over)
    while mirror.write(at_once=True, child_runs=child_runs):
        pass


def _rows(text):
    return [{title: cell for title, cell in row.items() if cell} for row in csv.DictReader(io.StringIO(text))]


def table_in(store, directory):
    """The filled cells of each row of the table's parts, read without the package."""
    with tempfile.TemporaryDirectory() as scratch:
        run = tracked(store, directory)[0].info.run_id
        folder = Path(MlflowClient(store).download_artifacts(run, "trials", scratch))
        return [row for part in sorted(folder.iterdir()) for row in _rows(part.read_text())]


def exported(directory):
    write_csv(load(directory), text := io.StringIO())
    return _rows(text.getvalue())


def history(store, directory, name):
    """The steps and values of one of the parent run's metrics, by step and then by time."""
    points = MlflowClient(store).get_metric_history(tracked(store, directory)[0].info.run_id, name)
    return [(point.step, point.value) for point in sorted(points, key=lambda p: (p.step, p.timestamp))]
