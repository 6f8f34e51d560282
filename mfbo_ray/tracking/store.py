"""An MLflow store, a campaign's run in it, and the base of the writers that fill that run."""

import contextlib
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
from mlflow.utils.databricks_utils import get_databricks_host_creds
from mlflow.utils.rest_utils import http_request_safe

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, TRIAL_TAG, Entries, milliseconds

PARENT_TAG = "mlflow.parentRunId"
#: Only the campaign's own run has this tag, so it is found without a search through its children.
OWN_TAG = "mfbo.parent"
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # Its pages are for runs, and not for traces.
#: The seconds for which new trials are gathered into one write, and about the most that one write takes.
GATHER_SECONDS, WRITE_SECONDS = 2.0, 0.25


@dataclass(frozen=True)
class Destination:
    """The MLflow store and experiment to write to.

    The experiment is found by id or else by name. `artifacts` is where a new one keeps its files.
    """

    uri: str
    experiment: str
    experiment_id: str | None = None
    artifacts: str | None = None

    def prepare(self) -> None:
        """Make a new SQLite store aside, as MLflow cannot open one whose making was cut short."""
        path = Path(self.uri.removeprefix("sqlite:///"))
        if not self.uri.startswith("sqlite:///") or {"?", "%"} & set(self.uri) or path.exists():
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # Windows keeps open files.
            MlflowClient(f"sqlite:///{scratch}/new.db")
            staged = Path(shutil.copy(f"{scratch}/new.db", path.with_name(f".{path.name}.{os.getpid()}")))
        with contextlib.suppress(FileExistsError):  # Another campaign was first.
            try:
                path.hardlink_to(staged)
            except PermissionError:  # A file system without links.
                staged.rename(path)
        staged.unlink(missing_ok=True)

    def find_experiment(self, client: MlflowClient) -> str:
        """The experiment's id. The experiment is made, or restored, if need be."""
        if self.experiment_id:
            experiment = client.get_experiment(self.experiment_id)
        elif (named := client.get_experiment_by_name(name := self._experiment_name())) is not None:
            experiment = named
        else:
            return client.create_experiment(name, self.artifacts, _KIND)
        if experiment.lifecycle_stage == "deleted":  # It keeps its name, and takes no runs.
            client.restore_experiment(experiment.experiment_id)
        return experiment.experiment_id

    def _experiment_name(self) -> str:
        """On Databricks a name is a path in the workspace, so a plain one goes in the user's own folder."""
        if not self.uri.startswith("databricks") or self.experiment.startswith("/"):
            return self.experiment
        user = http_request_safe(get_databricks_host_creds(self.uri), "/api/2.0/preview/scim/v2/Me", "GET")
        return f"/Users/{user.json()['userName']}/{self.experiment.replace('/', '-')}"


def log(client: MlflowClient, run_id: str, entries: Entries) -> None:
    client.log_batch(
        run_id,
        [Metric(*point) for point in entries.metrics],
        [Param(*pair) for pair in entries.params.items()],
        [RunTag(*pair) for pair in entries.tags.items()],
        synchronous=True,
    )


def pages(client: MlflowClient, experiment: str, query: str) -> Iterator[list[Run]]:
    token = None
    while True:
        page = client.search_runs([experiment], query, max_results=500, page_token=token)
        yield page
        if not (token := page.token):
            return


@contextlib.contextmanager
def artifact(client: MlflowClient, run_id: str, name: str) -> Iterator[TextIO]:
    """A text file to write, which then becomes the run's artifact at the path `name`."""
    folder, _, name = name.rpartition("/")
    with tempfile.TemporaryDirectory() as scratch:
        with Path(scratch, name).open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
        client.log_artifact(run_id, file.name, folder or None)


def create_run(
    client: MlflowClient, experiment: str, campaign: Campaign, name: str, start: float, tags: dict[str, str]
) -> Run:
    tags = {CAMPAIGN_TAG: campaign.id, "mlflow.source.name": "mfbo-ray", **tags}
    return client.create_run(experiment, milliseconds(start), tags, name[:250])


def find_parent(client: MlflowClient, experiment: str, campaign: Campaign) -> Run | None:
    """The campaign's own run. One that an earlier release made lacks `OWN_TAG`, but its children name it."""

    def first(query: str) -> Run | None:
        return next(iter(client.search_runs([experiment], query, max_results=1)), None)

    run = first(f"tags.`{OWN_TAG}` = '{campaign.id}'") or first(f"tags.`{CAMPAIGN_TAG}` = '{campaign.id}'")
    if run and TRIAL_TAG in run.data.tags:
        return first(f"attributes.run_id = '{run.data.tags.get(PARENT_TAG)}'")
    return run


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
