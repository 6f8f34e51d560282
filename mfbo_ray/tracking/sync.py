"""Copying a journal into an MLflow store, each trial exactly once.

The store is the only record of what it has: runs are found again by their tags. The table, the curves and the
answer take turns, and child runs, which cost a hundred times as much for a trial, get the time that is left.
"""

import time
from dataclasses import dataclass
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking.campaign_run import claim_parent, is_active, own_parent, parents
from mfbo_ray.tracking.child_runs import ChildRuns
from mfbo_ray.tracking.launcher import REPORT
from mfbo_ray.tracking.parent_run import Answer, Curves
from mfbo_ray.tracking.schema import CAMPAIGN_TAG
from mfbo_ray.tracking.sql_client import SqlClient
from mfbo_ray.tracking.store import Destination, Writer, artifact
from mfbo_ray.tracking.table import Table

#: The seconds between a failure and the next try, which double from the first to the longest.
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 5.0


@dataclass
class _Turn:
    """When a writer last wrote and may next write. Each fails by itself, so that the others go on."""

    writer: Writer
    last: float = 0.0
    due: float = 0.0
    retry: float = 0.0
    pause: float = FIRST_PAUSE
    has_failed: bool = False


class MlflowSync:
    """A writer of a campaign to MLflow, as a parent run with a table, curves and child runs.

    `child_runs` is as the setting of that name. Any call may raise whatever the store does. `open` comes
    first, and again after that.
    """

    def __init__(self, campaign: Campaign, destination: Destination, child_runs: str = "all") -> None:
        self.campaign = campaign
        self.destination = destination
        #: Whether no process runs the campaign any more.
        self.over = False
        #: When a write last brought the store forward, on the clock of `time.monotonic`.
        self.progressed = 0.0
        self._important = child_runs == "important"
        self._turns: list[_Turn] = []

    @property
    def left(self) -> int:
        """About how many trials the store lacks in some way."""
        if not self._turns:
            return len(self.campaign.trials)
        return max(turn.writer.left for turn in self._turns)

    @property
    def runs_left(self) -> int | None:
        """How many child runs are due, once that is known."""
        return self._children.left if self._turns and self._children.counted else None

    def has_rows_and_steps(self) -> bool:
        """Whether every trial is in the table and the curves."""
        return bool(self._turns) and not (self._table.left or self._curves.left)

    def is_level(self) -> bool:
        """Whether the store has all that the journal had at the last `refresh`."""
        return bool(self._turns) and not any(turn.writer.behind for turn in self._turns)

    def open(self) -> str:
        """Find or make the campaign's run, and return the id of its experiment."""
        campaign, client = self.campaign, self.destination.connect()
        parent = claim_parent(client, self._experiment(client), campaign, self.destination.is_own)
        if not self._turns or self._turns[0].writer.parent != parent.info.run_id:
            self._begin(client, parent)
        return parent.info.experiment_id

    def _experiment(self, client: MlflowClient) -> str:
        last = self.destination.last_experiment
        if last and any(map(is_active, parents(client, last, self.campaign))):
            return last
        return self.destination.find_experiment(client)

    def _begin(self, client: MlflowClient, parent: Run) -> None:
        campaign = self.campaign
        _follow_move(client, parent)
        if not self.over:
            client.update_run(parent.info.run_id, status="RUNNING")
        self._table: Table = Table(client, parent, campaign)
        self._curves: Curves = Curves(client, parent, campaign)
        self._answer: Answer = Answer(client, parent, campaign, self._curves)
        self._children: ChildRuns = ChildRuns(client, parent, campaign, self._important)
        self._turns = list(map(_Turn, [self._table, self._curves, self._answer, self._children]))
        for turn in self._turns:
            turn.writer.over = self.over

    def refresh(self, over: bool = False) -> None:
        """Take in what is new in the journal, and whether the campaign is `over`."""
        numbers = [entry["id"] for entry in self.campaign.refresh() if entry["event"] == "trial"]
        ending, self.over = over and not self.over, over
        if not self._turns:
            return
        for turn in self._turns:
            turn.writer.over = over
        self._table.note(numbers)
        self._children.note(numbers)
        if ending:
            self._children.note(trial.id for trial in self.campaign.running())

    def write(self, *, at_once: bool = False, child_runs: bool = True) -> bool:
        """Write the most urgent piece, and return whether one was due.

        Writers gather trials for a while, unless the campaign is over or they are to write `at_once`.
        """
        now = time.monotonic()
        *urgent, children = self._turns

        def is_due(turn: _Turn) -> bool:
            return turn.writer.behind and now >= turn.retry and (at_once or self.over or now >= turn.due)

        self._children.prefer(self._answer.best)
        turn = min(filter(is_due, urgent), key=lambda turn: turn.last, default=children)
        if not is_due(turn) or (turn is children and not child_runs):
            return False
        turn.last, left = now, turn.writer.left
        try:
            turn.due = turn.writer.write() + time.monotonic()
        except Exception:
            turn.retry, turn.has_failed = time.monotonic() + turn.pause, True
            turn.pause = min(2 * turn.pause, LONGEST_PAUSE)
            raise
        # To prepare for a write that fails again and again is no progress.
        if not turn.has_failed or turn.writer.left < left or not turn.writer.behind:
            self.progressed, turn.pause = time.monotonic(), FIRST_PAUSE
        return True

    def attach_report(self, file: Path) -> bool:
        """Attach the report to the campaign's run, and return whether the store has that run.

        It needs no `open`.
        """
        client = self.destination.connect()
        runs = parents(client, self._experiment(client), self.campaign)
        self.campaign.refresh()  # A session may have taken the run further meanwhile.
        parent = own_parent(runs, self.campaign, self.destination.is_own)
        if parent is None or not is_active(parent):
            return False
        _follow_move(client, parent)
        with artifact(client, parent.info.run_id, REPORT) as copy:
            copy.write(file.read_text("utf-8"))
        return True


def _follow_move(client: MlflowClient, parent: Run) -> None:
    if isinstance(client, SqlClient):
        client.follow_move(CAMPAIGN_TAG, parent.data.tags[CAMPAIGN_TAG])
