"""Copying a journal into an MLflow store, each trial exactly once.

The store is the only record of what it has: runs are found again by their tags. A run gets its
final status last, and after that its count of revisions, so a run with the right ones is complete.
"""

import contextlib
import io
import math
import os
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.utils.databricks_utils import get_databricks_host_creds
from mlflow.utils.rest_utils import http_request_safe

from mfbo_ray.problem.fidelities import label
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tables.io import write_csv
from mfbo_ray.tracking import schema
from mfbo_ray.tracking.launcher import REPORT
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, TRIAL_TAG, Entries

PARENT_TAG, _STEPS_TAG = "mlflow.parentRunId", "mfbo.steps"
_NOTE_TAG, _REVISION_TAG = "mlflow.note.content", "trial.revision"
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # Its pages are for runs, and not for traces.
_STEPS_AT_ONCE = 300
_ANSWER_SECONDS = 3.0  # The least time between two updates of a running campaign's answer.

#: What tells one state of a child run from the next: its status, its trial's, and how often that was revised.
_State = tuple[str, str | None, int]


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


class MlflowSync:
    """A writer of a campaign to MLflow, as a parent run with a child run for each trial.

    Any call may raise whatever the store does. After that, `scan_store` must come first.
    """

    def __init__(self, campaign: Campaign, destination: Destination) -> None:
        self.campaign = campaign
        self.destination = destination
        #: Set once no process runs the campaign: trials still running in the journal were killed.
        self.over = False
        #: The trials to look at, in order.
        self.queue: dict[int, None] = {}
        self._runs: dict[int, tuple[str, _State | None]] = {}
        self._revisions: Counter[int] = Counter()

    def scan_store(self) -> Iterator[None]:
        """Learn what the store holds, yielding at each sign of progress."""
        self._client = MlflowClient(self.destination.uri)
        self._experiment = self.destination.find_experiment(self._client)
        found: dict[str | None, Run] = {}
        duplicates = []
        for page in pages(self._client, self._experiment, f"tags.`{CAMPAIGN_TAG}` = '{self.campaign.id}'"):
            for run in page:
                # A request that timed out may have made a run all the same.
                if found.setdefault(run.data.tags.get(TRIAL_TAG), run).info.run_id != run.info.run_id:
                    duplicates.append(run)
            yield
        for run in duplicates:
            self._client.delete_run(run.info.run_id)
        parent = found.pop(None, None) or self._create(
            self.campaign.directory.name, self.campaign.created, {}
        )
        self._parent = parent.info.run_id
        self._answered, self._answer_due = 0.0, 0.0
        self._sync_answer(level=False)
        if not self.over:
            self._client.update_run(self._parent, status="RUNNING")
        self._logged = int(parent.data.tags.get(_STEPS_TAG, 0))
        self._restart_curves()
        self._runs = {}
        for number, run in found.items():
            adopted = run.data.tags.get(PARENT_TAG) == self._parent and run.info.status != "RUNNING"
            tags = run.data.tags
            state = run.info.status, tags.get("trial.status"), int(tags.get(_REVISION_TAG, 0))
            self._runs[int(str(number))] = run.info.run_id, state if adopted else None
        self.queue |= dict.fromkeys(self.campaign.trials)
        self.queue = dict.fromkeys(filter(self._stale, self.queue))

    def sync_next(self) -> None:
        """Write the first trial of the queue. If the store refuses it, it goes to the back."""
        number = next(iter(self.queue))
        del self.queue[number]
        if self._stale(number):
            self.queue[number] = None
            self._write(number)
            del self.queue[number]

    def sync_progress(self) -> bool:
        """Extend the parent run's curves and update its answer. Return whether the curves grew."""
        if self._curves_of != (len(self.campaign.replaced), self.campaign.sessions):
            self._restart_curves()
        entries = Entries()
        while len(entries.metrics) < _STEPS_AT_ONCE and (points := next(self._progress)):
            self._steps += 1
            if self._steps > self._logged:
                entries.metrics += points
        if entries.metrics:
            log(self._client, self._parent, entries)
            self._client.set_tag(self._parent, _STEPS_TAG, self._steps)
            self._logged = self._steps
        if self._answered != self.campaign.updated and time.monotonic() >= self._answer_due:
            self._sync_answer(level=self._steps == len(self.campaign.finished))
        return bool(entries.metrics)

    def close_parent(self) -> None:
        campaign = self.campaign
        self._sync_answer(level=True)
        failed = {"error": "FAILED", "failures": "FAILED", "interrupted": "KILLED", None: "KILLED"}
        status = failed.get(campaign.stop_reason, "FINISHED")
        self._client.set_terminated(self._parent, status, schema.milliseconds(campaign.updated))
        table = io.StringIO()
        write_csv(campaign.result(), table)
        self._attach(self._parent, "trials.csv", table.getvalue())

    def attach_report(self, file: Path) -> bool:
        """Attach the report to the campaign's run, and return whether the store has that run.

        It needs no `scan_store`.
        """
        self._client = MlflowClient(self.destination.uri)
        query = f"tags.`{CAMPAIGN_TAG}` = '{self.campaign.id}'"
        found = self._client.search_runs(
            [self.destination.find_experiment(self._client)], query, max_results=1
        )
        for run in found:
            self._attach(run.data.tags.get(PARENT_TAG, run.info.run_id), REPORT, file.read_text("utf-8"))
        return bool(found)

    def _restart_curves(self) -> None:
        """Go through the trials from the first, as they now stand. Points that are logged already stay."""
        self._steps, self._progress = 0, schema.progress(self.campaign)
        self._curves_of = len(self.campaign.replaced), self.campaign.sessions

    def _sync_answer(self, level: bool) -> None:
        """Update the parent run's settings, answer and description, and if its curves are `level`, those."""
        campaign, began = self.campaign, time.process_time()
        result, stored = campaign.result(), self._client.get_run(self._parent).data
        entries = schema.settings_entries(campaign, stored.params)
        tags = entries.tags | schema.answer_tags(campaign, result, self.over)
        if schema.is_our_description(stored.tags.get(_NOTE_TAG, "")):
            tags[_NOTE_TAG] = schema.description(campaign, result)
        entries.tags = {name: text for name, text in tags.items() if stored.tags.get(name) != text}
        entries.metrics = schema.corrections(campaign, result, stored.metrics) if level else []
        log(self._client, self._parent, entries)
        for name in filter(schema.ANSWER_TAGS.fullmatch, stored.tags.keys() - tags.keys()):
            self._client.delete_tag(self._parent, name)
        self._answered = campaign.updated if level else 0.0
        self._answer_due = time.monotonic() + max(_ANSWER_SECONDS, 20 * (time.process_time() - began))

    def _state(self, number: int) -> _State:
        own = self.campaign.trials[number].status
        self._revisions.update(trial.id for trial in self.campaign.replaced[self._revisions.total() :])
        return (
            "KILLED" if self.over and own == "running" else schema.STATUSES[own],
            own,
            self._revisions[number],
        )

    def _stale(self, number: int) -> bool:
        return number not in self._runs or self._runs[number][1] != self._state(number)

    def _write(self, number: int) -> None:
        trial, asked, state = self.campaign.trials[number], self.campaign.asked[number], self._state(number)
        entries, (status, _, revision) = schema.trial_entries(self.campaign.problem, trial, asked), state
        if number in self._runs:
            run_id, before = self._runs[number]
            entries.tags[PARENT_TAG] = self._parent
            if before and before[0] == "RUNNING" and not revision:
                entries.params = {}
            else:
                self._supersede(run_id, entries, revision)
        else:
            tags = {TRIAL_TAG: str(number), PARENT_TAG: self._parent, **entries.tags}
            run_id = self._create(
                f"{number}-{label(trial.fidelity)}", trial.started or asked, tags
            ).info.run_id
            entries.tags = {}
        log(self._client, run_id, entries)
        for name, text in entries.files.items():
            self._attach(run_id, name, text)
        if status != "RUNNING":
            self._client.set_terminated(run_id, status, schema.milliseconds(trial.finished or asked))
        elif number in self._runs:
            self._client.update_run(run_id, status=status)
        if revision:
            self._client.set_tag(run_id, _REVISION_TAG, revision)
        self._runs[number] = run_id, state

    def _supersede(self, run_id: str, entries: Entries, revision: int) -> None:
        """Make the entries replace what a run has.

        MLflow keeps every parameter and metric. So a revised value comes at a later step, and NaN is none.
        """
        stored, now = self._client.get_run(run_id).data, schema.milliseconds(time.time())
        entries.params = {name: text for name, text in entries.params.items() if name not in stored.params}
        if revision:
            values = dict.fromkeys(stored.metrics, math.nan) | {name: v for name, v, *_ in entries.metrics}
            entries.metrics = [(name, value, now, revision) for name, value in values.items()]
        for name in stored.tags.keys() & {"trial.error", schema.OUTPUTS_TAG} - entries.tags.keys():
            self._client.delete_tag(run_id, name)

    def _create(self, name: str, start: float, tags: dict[str, str]) -> Run:
        tags = {CAMPAIGN_TAG: self.campaign.id, "mlflow.source.name": "mfbo-ray", **tags}
        return self._client.create_run(self._experiment, schema.milliseconds(start), tags, name[:250])

    def _attach(self, run_id: str, name: str, text: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_text(text, encoding="utf-8", errors="replace")
            self._client.log_artifact(run_id, str(Path(folder, name)))
