"""What the live page is sent: the parts and the rows of the table that have changed since its version."""

import bisect
import threading
import time
import uuid
from pathlib import Path
from typing import Any

from markupsafe import Markup

from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.result import Result
from mfbo_ray.report.live.drawing import DrawingProcess
from mfbo_ray.report.live.follower import Follower
from mfbo_ray.report.snapshot import Snapshot
from mfbo_ray.report.templating import Parts, whole_page
from mfbo_ray.report.text_parts import logs_of, remark_parts, result_parts, time_parts
from mfbo_ray.report.trial_rows import TrialRows
from mfbo_ray.tracking.schema import shorten

_FRESH = 0.5  # Seconds for which what was read counts as current.
_REDRAW = 20.0  # Seconds after which the bars of running trials are drawn longer.
_REMARKS_REST = 15  # The remarks are slow in a large campaign, and get one part in so many of the time.
_PAIRS = 3  # The most contours that are kept drawn for readers, beside the first.
_LOG = 16_000  # The bytes at the end of a log that a trial's details show.


class Feed:
    """A campaign's live page. It reads the journal and draws only when a reader asks, from any thread."""

    _snapshot: Snapshot
    _table: TrialRows
    _rows: dict[int, list[Any]]
    #: The count at which the table was made anew, and how often results have changed since.
    _laid_out: int
    _results: int

    def __init__(self, directory: Path) -> None:
        self._follower = Follower(directory)
        directory = self._follower.campaign.directory
        self._runs, self._models = (
            DrawingProcess(directory, "runs", 1),
            DrawingProcess(directory, "models", 3),
        )
        self._lock = threading.Lock()
        #: A version is this name, which tells a page of an earlier server, and a count.
        self._name, self._count = uuid.uuid4().hex[:8], 0
        #: Each part, with the count at which it last changed.
        self._parts: dict[str, tuple[int, Markup]] = {}
        self._pairs: tuple[tuple[int, int], ...] = ()
        self._trouble: str | None = None
        self._due = self._remarks_due = 0.0
        self._remarked: Result | None = None
        self._read(anew=True)

    def page(self) -> str:
        with self._lock:
            self._refresh()
            return whole_page(self._snapshot, {name: html for name, (_, html) in self._parts.items()})

    def updates(self, since: str, trial: int | None, pair: tuple[int, int] | None) -> dict[str, Any]:
        """What a page of the version `since` lacks, with the details of a `trial` and a `pair`'s contour."""
        with self._lock:
            if pair and pair not in self._pairs:
                self._pairs = (*self._pairs, pair)[-_PAIRS:]
            self._refresh()
            name, _, count = since.partition("-")
            known = int(count) if name == self._name and count.isdecimal() else -1
            return {
                "version": f"{self._name}-{self._count}",
                "parts": {name: html for name, (changed, html) in self._parts.items() if changed > known},
                "table": self._table_since(known),
                "details": self._details(trial),
                "trouble": self._trouble,
            }

    def close(self) -> None:
        self._runs.close()
        self._models.close()

    def _refresh(self) -> None:
        if time.monotonic() >= self._due:
            try:
                self._read()
                self._trouble = None
            except (CampaignError, InputError) as error:
                self._trouble = f"This page is out of date: {error}"
            self._due = time.monotonic() + _FRESH
        if not self._trouble:
            snapshot, campaign = self._snapshot, self._follower.campaign
            beat = int(time.monotonic() / _REDRAW) if snapshot.timing.running else 0
            self._publish(self._runs.poll((campaign.id, campaign.updated, snapshot.running, beat)))
            self._publish(self._models.poll((self._laid_out, self._results), self._pairs))

    def _read(self, anew: bool = False) -> None:
        """Bring the parts without plots and the table up to date."""
        events = None if anew else self._follower.refresh()
        campaign = self._follower.campaign
        self._count += 1
        if events == []:
            self._snapshot = self._snapshot.later()
        else:
            self._snapshot = Snapshot.of(campaign, live=True)
            changed = [campaign.trials[e["id"]] for e in events or () if e["event"] == "trial"]
            if not events or any(e["event"] == "session" for e in events) or not self._table.suit(changed):
                self._lay_out()
            else:
                self._rows.update((row[0], row) for row in self._table.rows(changed))
                self._changed += [(self._count, trial.id) for trial in changed]
                self._results += any(t.status != "running" for t in changed) or bool(campaign.stop_reason)
            self._publish(result_parts(self._snapshot))
        self._publish(time_parts(self._snapshot))
        if self._remarked is not self._snapshot.result and (began := time.monotonic()) >= self._remarks_due:
            self._publish(remark_parts(self._snapshot))
            self._remarked = self._snapshot.result
            self._remarks_due = began + _REMARKS_REST * (time.monotonic() - began)

    def _lay_out(self) -> None:
        """Make the table anew, with the columns that the trials now need."""
        result = self._snapshot.result
        self._table, self._laid_out, self._results = TrialRows(result), self._count, 0
        self._rows = {row[0]: row for row in self._table.rows(result.trials)}
        #: The ids of the rows that have changed since, each after the count at which it did.
        self._changed: list[tuple[int, int]] = []

    def _publish(self, parts: Parts) -> None:
        for name, html in parts.items():
            if name not in self._parts or self._parts[name][1] != html:
                self._count += 1
                self._parts[name] = self._count, html

    def _table_since(self, known: int) -> dict[str, Any] | None:
        if known < self._laid_out:
            return self._table.layout | {"rows": list(self._rows.values())}
        changed = {number for _, number in self._changed[bisect.bisect(self._changed, (known + 1, -1)) :]}
        return {"rows": [self._rows[number] for number in sorted(changed)]} if changed else None

    def _details(self, number: int | None) -> dict[str, Any] | None:
        campaign = self._follower.campaign
        if number is None or number not in self._rows or self._trouble:
            return None
        trial = campaign.trials[number]
        own = self._table.cells(trial)
        for each in self._snapshot.timing.running:
            if each.trial.id == number:
                own["record", "seconds"] = round(each.seconds)
                own["record", "node"] = each.location and each.location.node
        cells = [[*column, cell] for column, cell in own.items()]
        texts = [("Error", shorten(trial.error))] if trial.error else []
        texts += sorted((log.name, log.text) for log in logs_of(campaign.directory, number, _LOG))
        status, fidelity = self._rows[number][1:3]
        return {"id": number, "status": status, "fidelity": fidelity, "cells": cells, "texts": texts}
