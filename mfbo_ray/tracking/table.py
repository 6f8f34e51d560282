"""The table of all trials among the artifacts of a campaign's run: writing it, and reading it back.

It is kept in parts with the columns of `export`. A trial's id gives its part, which is written anew when the
trial changes, so no trial is ever there twice. At a session's end, the whole table is attached as well.
"""

import csv
import io
import json
import re
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.trial_table import slopes_of, table_of
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tables.cells import unguard
from mfbo_ray.tables.columns import ID
from mfbo_ray.tables.io import write_delimited
from mfbo_ray.tracking.curves import in_batches
from mfbo_ray.tracking.schema import milliseconds
from mfbo_ray.tracking.store import GATHER_SECONDS, WRITE_SECONDS, Writer, artifact

#: The tag that says how much of the journal the parts are known to hold. It is set after them.
TABLE_TAG = "mfbo.table"
_WHOLE, _FOLDER = "trials.csv", "trials"
_ROWS = 250  # In a part. The names of the parts in existing stores depend on it.
_OWN = re.compile(r"^(trial\.)+")


def _name(part: int) -> str:
    return f"{_FOLDER}/{part * _ROWS:07}-{(part + 1) * _ROWS - 1:07}.csv"


def _parts(trials: int) -> range:
    return range(-(-trials // _ROWS))


class Table(Writer):
    """A writer of the table. It goes in rounds, each through the parts that had changed when it began."""

    def __init__(self, client: MlflowClient, parent: Run, campaign: Campaign) -> None:
        super().__init__(client, parent, campaign)
        self._changed: set[int] = set()
        self._round: list[int] = []
        #: The tag that the store had, until it has been compared with the journal.
        self._found: dict[str, int] | None = json.loads(parent.data.tags.get(TABLE_TAG, "{}"))
        #: The tag that is due at the end of this round.
        self._mark: dict[str, int] | None = None
        self._problem: Problem = campaign.problem
        self._whole: Iterator[bool] | None = None
        self._attached = False

    @property
    def left(self) -> int:
        trials = len(self.campaign.trials)
        if self._found is not None or self._problem is not self.campaign.problem:
            return trials
        return min(_ROWS * len(self._changed.union(self._round)), trials)

    @property
    def behind(self) -> bool:
        return bool(self._mark) or self._is_due() or (self.over and not self._attached)

    def note(self, numbers: Iterable[int]) -> None:
        """Take note that these trials have changed."""
        self._changed.update(number // _ROWS for number in numbers)

    def write(self) -> float:
        if not self._mark and not self._is_due():
            whole, self._whole = self._whole or self._write_whole(), None
            self._whole = whole if next(whole, False) else None
            self._attached = self._whole is None
            return 0
        if not self._mark:
            self._begin_round()
        campaign, deadline = self.campaign, time.monotonic() + WRITE_SECONDS
        while self._round:
            if time.monotonic() > deadline:
                return 0
            first = self._round[-1] * _ROWS
            trials = list(campaign.trials.read(range(first, min(first + _ROWS, len(campaign.trials)))))
            with artifact(self.client, self.parent, _name(self._round[-1])) as file:
                write_delimited(*table_of(campaign.problem, trials, nested=False), file)
            self._round.pop()
        self.client.set_tag(self.parent, TABLE_TAG, json.dumps(self._mark))
        self._mark = None
        return GATHER_SECONDS

    def _is_due(self) -> bool:
        return bool(self._changed) or self._found is not None or self._problem is not self.campaign.problem

    def _begin_round(self) -> None:
        campaign = self.campaign
        mark = {
            "trials": len(campaign.trials),
            "asked": _last_asked(campaign, len(campaign.trials)),
            "ended": len(campaign.finished),
            "revised": len(campaign.replaced),
            "problem": zlib.crc32(json.dumps(campaign.problem_schema).encode()),
        }
        if self._problem is not campaign.problem:  # An edit may change any row.
            self._changed.update(_parts(len(campaign.trials)))
        elif self._found is not None:
            self._note_changes_since(self._found, mark)
        self._round, self._changed, self._mark = sorted(self._changed), set(), mark
        self._found, self._problem = None, campaign.problem
        self._whole, self._attached = None, False

    def _note_changes_since(self, old: dict[str, int], new: dict[str, int]) -> None:
        """Note the parts that the store lacks, or that may have changed between two marks."""
        campaign, kept = self.campaign, set()
        if old.get("problem") == new["problem"] and all(old.get(name, 0) <= new[name] for name in new):
            kept = {file.path for file in self.client.list_artifacts(self.parent, _FOLDER)}
            self.note(campaign.finished[old["ended"] :])
            self.note(trial.id for trial in campaign.replaced[old["revised"] :])
            self.note(set(range(len(campaign.trials))).difference(campaign.finished))
        self._changed.update(part for part in _parts(len(campaign.trials)) if _name(part) not in kept)

    def _write_whole(self) -> Iterator[bool]:
        """Attach the table as one file, and yield now and then as a sign of progress."""
        campaign, numbers = self.campaign, range(len(self.campaign.trials))
        examples: list[Trial] = []  # Each brings a new column, so beside them any batch has all columns.
        seen: set[tuple[int, str]] = set()
        for trials in in_batches(campaign, numbers):
            for trial in trials:
                kinds = enumerate([trial.outputs, trial.stderr, slopes_of(trial)])
                if new := {(kind, name) for kind, names in kinds for name in names} - seen:
                    examples.append(trial)
                    seen |= new
            yield True
        with artifact(self.client, self.parent, _WHOLE) as file:
            write_delimited(table_of(campaign.problem, examples, nested=False)[0], (), file)
            for trials in in_batches(campaign, numbers):
                first, *rest = table_of(campaign.problem, examples + trials, nested=False)[1][len(examples) :]
                write_delimited(first, rest, file)
                yield True


def count_of(parent: Run) -> int:
    """How many trials the run's table is known to hold."""
    return json.loads(parent.data.tags.get(TABLE_TAG, "{}")).get("trials", 0)


def is_continued_by(parent: Run, campaign: Campaign) -> bool:
    """Whether the journal has the trials that the run shows. An older or a diverged copy does not."""
    mark = json.loads(parent.data.tags.get(TABLE_TAG, "{}"))
    count = mark.get("trials", 0)
    return count <= len(campaign.trials) and mark.get("asked") in (None, _last_asked(campaign, count))


def _last_asked(campaign: Campaign, count: int) -> int:
    return milliseconds(campaign.asked[count - 1]) if count else 0


def read_table(client: MlflowClient, parent: Run) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the parts together. One that is not whole raises a `ValueError`.

    As in an export, all inputs and outputs come before the trials' own columns, whichever part has them.
    """
    count, parts = count_of(parent), []
    for part in _parts(count):
        header, *rows = _read_part(client, parent, part, min(_ROWS, count - part * _ROWS))
        # Where an output has taken the title of one of the trials' own columns, that has a further prefix.
        own = max(place for place, title in enumerate(header) if _OWN.sub("trial.", title) == ID)
        columns = [(False, t) for t in header[:own]] + [(True, _OWN.sub("trial.", t)) for t in header[own:]]
        parts.append((columns, rows))
    merged = sorted(dict.fromkeys(c for columns, _ in parts for c in columns), key=lambda column: column[0])
    titles: list[str] = []
    for _, title in merged:
        while title in titles:
            title = f"trial.{title}"
        titles.append(title)
    table = []
    for columns, rows in parts:
        places = [columns.index(column) if column in columns else None for column in merged]
        table += rows if columns == merged else [["" if p is None else r[p] for p in places] for r in rows]
    return titles, table


def _read_part(client: MlflowClient, parent: Run, part: int, least: int) -> list[list[str]]:
    """The header and the rows of a part, which has at `least` so many."""
    with tempfile.TemporaryDirectory() as folder:
        file = client.download_artifacts(parent.info.run_id, _name(part), folder)
        text = Path(file).read_bytes().decode("utf-8-sig")
    csv.field_size_limit(2**31 - 1)  # An error or a list may be long.
    lines = [list(map(unguard, cells)) for cells in csv.reader(io.StringIO(text, newline="")) if cells]
    if len(lines) <= least or not text.endswith("\n") or len(set(map(len, lines))) > 1:
        raise ValueError(f"{_name(part)} is cut short, or was edited")
    if ID not in lines[0]:
        raise ValueError(f"{_name(part)} has no column {ID}")
    return lines
