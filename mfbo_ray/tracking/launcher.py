"""Starting the process that copies a campaign to MLflow, and choosing its store. No trial waits for it."""

import contextlib
import json
import logging
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.redaction import redact
from mfbo_ray.storage.tracking_uri import DATABASE
from mfbo_ray.tracking.sqlite_store import database_of, local_uri

logger = logging.getLogger(__name__)

REPORT = "report.html"
#: The final catch-up gives up after this many seconds without progress.
PATIENCE = 30.0
#: It waits this many times as long for the first report, which follows MLflow's import and a new database.
_START_FACTOR = 5
#: With `child_runs = "important"`, the final catch-up takes at most this many seconds.
SHORT_WAIT = 10.0
_CLOSE_SECONDS = 1.0  # What the process has to end by itself.
_LONG_BACKLOG = 500  # Child runs, which take MLflow about a minute.
#: In the campaign's folder: how much of the journal a store had when it was last level with it.
_SYNCED = ".synced"
#: In the campaign's folder: for each store and setting, the experiment and workspace that the runs went to.
_EXPERIMENTS = ".experiments.json"

_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # MLflow's own retries can create a run twice, and block for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "OMP_NUM_THREADS": "1",
}


@dataclass(frozen=True)
class TrackingLocation:
    """Where a folder's runs go: to the store at `uri`, or else to the folder's own database.

    The experiment is `experiment`, else the environment's on a named store, else the problem's `name`.
    """

    directory: Path
    uri: str | None
    experiment: str | None
    name: str

    def __str__(self) -> str:
        return redact(self.uri) if self.uri else str(self.directory / DATABASE)

    def start(self, module: str, **config: Any) -> "subprocess.Popen[bytes]":
        """Run a module of this package, and send it a line with `config` and the fields of `Destination`."""
        uri, database = self.uri, database_of(self.uri) if self.uri else self.directory / DATABASE
        by_id = uri and not self.experiment
        last = self._experiments().get(self._key, {})
        environment = {**_DEFAULTS, **os.environ, **last.get("environment", {})}
        folder = None
        if database:
            with contextlib.suppress(OSError):  # The process says what is wrong.
                database.parent.mkdir(parents=True, exist_ok=True)
            if os.access(database.parent, os.X_OK) and database.parent.is_dir():
                uri, folder = local_uri(database), database.parent
        config |= {
            "uri": uri,
            "experiment": self.experiment or self.name,
            "experiment_id": os.environ.get("MLFLOW_EXPERIMENT_ID") if by_id else None,
            "last_experiment": last.get("id"),
            "database": database and str(database.absolute()),
            "folder": str(self.directory.absolute()),
        }
        # The URI goes through a pipe: arguments are public. A session of its own keeps Ctrl-C away.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.{module}"],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        send(process, json.dumps(config))
        return process

    def remember(self, experiment: str) -> None:
        """Record where the runs have gone, so that a session from another shell finds them."""
        known = self._experiments()
        place = {"environment": {"MLFLOW_WORKSPACE": os.environ.get("MLFLOW_WORKSPACE", "")}}
        place = place | known.get(self._key, {}) | {"id": experiment}
        if self.uri and known.get(self._key) != place:
            with contextlib.suppress(OSError):
                (self.directory / _EXPERIMENTS).write_text(json.dumps(known | {self._key: place}))

    @property
    def _key(self) -> str:
        return f"{self} {self.experiment or ''}"

    def _experiments(self) -> dict[str, Any]:
        try:
            return json.loads((self.directory / _EXPERIMENTS).read_text())
        except (OSError, ValueError):
            return {}


def send(process: "subprocess.Popen[bytes]", line: str) -> None:
    """Send a line to the process. One that has died is no error: whoever waits for it finds out."""
    assert process.stdin
    with contextlib.suppress(OSError, ValueError):
        process.stdin.write(line.encode() + b"\n")
        process.stdin.flush()


def _sync_mark(campaign: Campaign, uri: str | None) -> str:
    directory = campaign.directory
    return json.dumps([uri and redact(uri), str(directory), (directory / JOURNAL).stat().st_size])


def is_synced(campaign: Campaign, uri: str | None) -> bool:
    """Whether the store is known to have been level with the journal as it now is. MLflow is not asked."""
    try:
        marked = (campaign.directory / _SYNCED).read_text() == _sync_mark(campaign, uri)
    except (OSError, ValueError):
        return False
    return marked and bool(uri or (campaign.directory / DATABASE).exists())


class SyncProcess:
    """A handle on `sync_process`, which copies the campaign's journal to MLflow as it grows.

    It writes to the store at `uri`, or else to the campaign's own database. `child_runs` stands in for the
    campaign's setting. A `patient` one waits for the end however long that takes, as `mfbo-ray sync` does.
    """

    def __init__(
        self, campaign: Campaign, uri: str | None, *, child_runs: str | None = None, patient: bool = False
    ) -> None:
        self._campaign = campaign
        self._location = TrackingLocation(
            campaign.directory, uri, campaign.settings["experiment"], campaign.problem.name
        )
        self._store = str(self._location)
        own = campaign.settings.get("child_runs", "all")
        self._child_runs = child_runs or own
        self._writes_all_due = self._child_runs in (own, "all")
        #: The most seconds that `finish` takes.
        self._longest_wait = SHORT_WAIT if self._child_runs == "important" and not patient else math.inf
        self._may_hint = self._child_runs == "all" and not patient
        #: Trials that the store lacks, or None until it has been reached.
        self.left: int | None = None
        self._error: str | None = None
        #: The child runs that are due, where that is known.
        self._runs: int | None = None
        #: The store has all that the journal has so far; or at the end, at least every row and step.
        self._caught_up = self._listed = False
        #: The store has all of a campaign that is over; and then, the report has been seen to as well.
        self._synced = self._done = False
        self._patience = _START_FACTOR * PATIENCE
        self._progressed = time.monotonic()
        self._start()

    def keep_alive(self) -> None:
        """Start the process again if something killed it."""
        if not self._done and self._process.poll() is not None and time.monotonic() > self._started + 5:
            self.close()
            self._start()

    def finish(self, tick: Callable[[int | None], bool], *, over: bool = True) -> bool:
        """Wait for the store to catch up, and return whether it did.

        `tick` is given the number of trials left, and ends the wait by returning False. If the campaign is
        `over`, its run is closed, and its running trials count as killed.
        """
        self._progressed, told = time.monotonic(), None
        deadline = self._progressed + self._longest_wait - 1.5 * _CLOSE_SECONDS
        mark = _sync_mark(self._campaign, self._location.uri)
        while (
            not (self._done if over else self._caught_up)
            and time.monotonic() < min(self._progressed + self._patience, deadline)
            and tick(self.left)
        ):
            self.keep_alive()
            if over and told is not self._process:
                told = self._process
                send(self._process, "")
            time.sleep(0.05)
        self.close()
        if not (level := self._synced if over else self._caught_up):
            self._warn_of_backlog(deadline)
        elif over and self._writes_all_due:
            with contextlib.suppress(OSError):
                (self._campaign.directory / _SYNCED).write_text(mark)
        return level

    def close(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_CLOSE_SECONDS)
        self._process.kill()
        self._process.wait()
        self._listener.join()

    def _warn_of_backlog(self, deadline: float) -> None:
        count = len(self._campaign.trials) if self.left is None else self.left
        what, kept = f"Up to {count} trials are", "The journal has everything"
        if self._listed:
            what = f"{self._runs} child runs are" if self._runs else "The summary or some child runs are"
            kept = "Every trial is in the run's table and metrics"
        limit = f'with child_runs = "important", the wait ends within {self._longest_wait:g} s'
        now = time.monotonic()
        silent = now >= self._progressed + self._patience
        cause = (
            "it did not answer in time" if silent else limit if now >= deadline else "the wait was cut short"
        )
        logger.warning(
            "%s unsynced to MLflow at %s (%s). %s. To catch up: mfbo-ray sync %s",
            *(what, self._store, self._error or cause, kept, self._campaign.directory),
        )

    def _start(self) -> None:
        self._started = time.monotonic()
        self._process = self._location.start(
            "sync_process",
            directory=str(self._campaign.directory),
            child_runs=self._child_runs,
            draw=self._longest_wait == math.inf,  # A report takes longer than the short wait.
        )
        self._listener = threading.Thread(target=self._listen, args=[self._process.stdout], daemon=True)
        self._listener.start()

    def _listen(self, reports: Any) -> None:
        with reports:
            for line in reports:
                with contextlib.suppress(ValueError, AttributeError):  # A library's own printing.
                    self._handle_report(json.loads(line))

    def _handle_report(self, report: dict[str, Any]) -> None:
        lasting = report.get("lasting", False)
        self._patience = 0 if lasting else PATIENCE
        if "error" in report:
            if self._error is None:
                outlook = "Trials go on without it" if lasting else "Trials go on, and it is tried again"
                logger.warning("MLflow at %s is failing (%s). %s.", self._store, report["error"], outlook)
            self._error = report["error"]
        elif "experiment" in report:
            self._location.remember(report["experiment"])
        elif "left" in report:
            self.left, self._runs = report["left"], report.get("runs")
            self._caught_up, self._listed = report.get("caught_up", False), report.get("listed", False)
        if self._may_hint and (self._runs or 0) >= _LONG_BACKLOG:
            self._may_hint = False
            logger.warning(
                "%d trials wait for their child runs in MLflow, and the end waits for them all. The table "
                "and the curves do not wait. To give a run only to target, failed and best trials, set "
                'child_runs="important" (--child-runs important). Or skip the last wait with Ctrl-C, and '
                "catch up later: mfbo-ray sync %s",
                *(self._runs, self._campaign.directory),
            )
        if report.get("progress"):
            self._progressed = time.monotonic()
        self._synced |= report.get("level", False)
        self._done = report.get("done", False)


@contextlib.contextmanager
def attaching(campaign: Campaign, uri: str | None, file: Path) -> Iterator[None]:
    """Attach the report that is written meanwhile to the campaign's run. Failing that, warn."""
    location = TrackingLocation(
        campaign.directory, uri, campaign.settings["experiment"], campaign.problem.name
    )
    error: str | None = "it does not have this campaign"
    if uri or (campaign.directory / DATABASE).exists():
        with location.start(
            "sync_process", directory=str(campaign.directory), attach=str(file.resolve())
        ) as process:
            timer = threading.Timer(2 * PATIENCE, process.kill)
            try:
                yield
                send(process, "")
                timer.start()
                assert process.stdout
                answers = [json.loads(line) for line in process.stdout if line.startswith(b'{"error"')]
                error = answers[0]["error"] if answers else "it did not answer in time"
            finally:
                timer.cancel()
                process.kill()
    else:
        yield
    if error:
        logger.warning(
            "The report is not attached to MLflow at %s (%s). To catch up: mfbo-ray sync %s",
            *(location, error, campaign.directory),
        )
