"""An MLflow store, a campaign's run in it, and the base of the writers that fill that run."""

import contextlib
import itertools
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.store.entities import PagedList
from mlflow.utils.databricks_utils import get_databricks_host_creds
from mlflow.utils.rest_utils import http_request_safe

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking import sqlite_store
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, Entries, milliseconds
from mfbo_ray.tracking.sql_client import OWN_FOLDERS_TAG, SqlClient

PARENT_TAG = "mlflow.parentRunId"
#: Only a campaign's own run has this tag, so it is found without a search through its children.
OWN_TAG = "mfbo.parent"
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # Its pages are for runs, and not for traces.
#: The seconds for which new trials are gathered into one write, and about the most that one write takes.
GATHER_SECONDS, WRITE_SECONDS = 2.0, 0.25


@dataclass(frozen=True)
class Destination:
    """The MLflow store and experiment to write to.

    The experiment is found by id or else by name. `last_experiment` is the id of the one used before.
    `database` is the file of an SQLite store, and `folder` is the campaign's or the comparison's.
    """

    uri: str
    experiment: str
    experiment_id: str | None = None
    last_experiment: str | None = None
    database: str | None = None
    folder: str | None = None

    @property
    def is_own(self) -> bool:
        """Whether the store lies in the folder, and so moves and is copied with it."""
        return self.database is not None and str(Path(self.database).parent) == self.folder

    def connect(self) -> MlflowClient:
        """A client of the store. An SQLite store is made if need be, and follows a move."""
        if self.database:
            if not (database := Path(self.database)).exists():
                _make(database)
            sqlite_store.clear_stale_lock(database)
            client = MlflowClient(self.uri)
            with sqlite_store.connect(database) as connection:
                sqlite_store.follow_move(connection, database, self.is_own)
            return client
        if self.folder and self.uri.startswith(("postgresql", "mysql", "mssql", "sqlite")):
            return SqlClient(self.uri, Path(self.folder, sqlite_store.ARTIFACTS))
        return MlflowClient(self.uri)

    def find_experiment(self, client: MlflowClient) -> str:
        """The experiment's id. The experiment is made if need be.

        A deleted one keeps its name and takes no runs. To restore it would bring back all that was deleted in
        it, so the next free name is taken.
        """
        if self.experiment_id and client.get_experiment(self.experiment_id).lifecycle_stage == "active":
            return self.experiment_id
        name = first = self._experiment_name()
        numbers = itertools.count(2)
        while (experiment := client.get_experiment_by_name(name)) is not None:
            if experiment.lifecycle_stage == "active":
                return experiment.experiment_id
            name = f"{first} ({next(numbers)})"
        if isinstance(client, SqlClient):
            return client.create_experiment(name, client.artifacts, _KIND | {OWN_FOLDERS_TAG: "true"})
        artifacts = self.database and Path(self.database).with_name(sqlite_store.ARTIFACTS).as_uri()
        return client.create_experiment(name, artifacts, _KIND)

    def _experiment_name(self) -> str:
        """On Databricks a name is a path in the workspace, so a plain one goes in the user's own folder."""
        if not self.uri.startswith("databricks") or self.experiment.startswith("/"):
            return self.experiment
        user = http_request_safe(get_databricks_host_creds(self.uri), "/api/2.0/preview/scim/v2/Me", "GET")
        return f"/Users/{user.json()['userName']}/{self.experiment.replace('/', '-')}"


def _make(database: Path) -> None:
    """Make a new SQLite store aside, as MLflow cannot open one whose making was cut short."""
    database.parent.mkdir(parents=True, exist_ok=True)
    staged = database.with_name(f".{database.name}.{os.getpid()}")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # Windows keeps open files.
            MlflowClient(f"sqlite:///{scratch}/new.db")
            shutil.copy(f"{scratch}/new.db", staged)
        try:
            database.hardlink_to(staged)
        except OSError:  # Another campaign was first, or the file system has no links.
            if not database.exists():
                staged.rename(database)
    finally:
        staged.unlink(missing_ok=True)


def log(client: MlflowClient, run_id: str, entries: Entries) -> None:
    client.log_batch(
        run_id,
        [Metric(*point) for point in entries.metrics],
        [Param(*pair) for pair in entries.params.items()],
        [RunTag(*pair) for pair in entries.tags.items()],
        synchronous=True,
    )


def page(client: MlflowClient, experiment: str, query: str, token: str | None) -> PagedList[Run]:
    return client.search_runs([experiment], query, max_results=500, page_token=token)


def search(client: MlflowClient, experiment: str, query: str) -> list[Run]:
    runs = list(found := page(client, experiment, query, None))
    while found.token:
        runs += (found := page(client, experiment, query, found.token))
    return runs


@contextlib.contextmanager
def artifact(client: MlflowClient, run_id: str, name: str) -> Iterator[TextIO]:
    """A text file to write, which then becomes the run's artifact at the path `name`."""
    folder, _, name = name.rpartition("/")
    with tempfile.TemporaryDirectory() as scratch:
        with Path(scratch, name).open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
        client.log_artifact(run_id, file.name, folder or None)


def create_run(
    client: MlflowClient, experiment: str, family: str, name: str, start: float, tags: dict[str, str]
) -> Run:
    """A new run. The `family` is the tag that a campaign's run shares with its children."""
    tags = {CAMPAIGN_TAG: family, "mlflow.source.name": "mfbo-ray", **tags}
    return client.create_run(experiment, milliseconds(start), tags, name[:250])


class Writer(ABC):
    """A writer of one part of a campaign to its `parent` run, a little at a time.

    A `write` may raise whatever the store does, and can then be called again.
    """

    def __init__(self, client: MlflowClient, parent: Run, campaign: Campaign) -> None:
        self.client, self.campaign = client, campaign
        self.experiment, self.parent = parent.info.experiment_id, parent.info.run_id
        #: Set once no process runs the campaign: trials still running in the journal were killed.
        self.over = False

    @property
    def left(self) -> int:
        """About how many trials this part lacks."""
        return 0

    @property
    def behind(self) -> bool:
        """Whether there is anything to write."""
        return self.left > 0

    @abstractmethod
    def write(self) -> float:
        """Write the next piece, and return for how many seconds the one after it should wait."""
