"""Live progress on a terminal, and plain lines in a log file."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mfbo_ray.problem.formatting import printable
from mfbo_ray.report.summary import headline
from mfbo_ray.storage.campaign_state import Campaign

_LIVE_SECONDS, _LINE_SECONDS = 0.25, 5.0


class Progress:
    """A display of a campaign's progress: live on a terminal, and otherwise as plain lines.

    It draws at its own pace, however often it is called, and slower where drawing takes long.
    """

    def __init__(self, live: Live | None) -> None:
        self._live = live
        self._next = 0.0
        self._last = ""
        self._syncing = False

    def running(self, campaign: Campaign) -> None:
        began = time.monotonic()
        if began < self._next and not campaign.stop_reason:
            return
        result = campaign.result()
        figures = headline(result, campaign.settings["workers"])
        grid = Table.grid(padding=(0, 2))
        grid.add_row(
            Text(printable(campaign.problem.name), "bold"), ProgressBar(result.budget, result.spent, 40)
        )
        for label, figure in figures.items():
            grid.add_row(Text(label, "dim"), Text(printable(figure)))
        self._show(grid, " | ".join(f"{label} {figure}" for label, figure in figures.items()), began)

    def syncing(self, left: int | None) -> None:
        if not self._syncing:  # A quick catch-up is not worth a line in a log.
            self._syncing, self._next = True, time.monotonic() + (0 if self._live else 2)
        if time.monotonic() >= self._next:
            line = "Waiting for MLflow" if left is None else f"Syncing to MLflow: {left} trials left"
            self._show(Text(line), line, time.monotonic())

    def _show(self, picture: RenderableType, line: str, began: float) -> None:
        if self._live:
            self._live.update(picture, refresh=True)
        elif line != self._last:
            print(time.strftime("%Y-%m-%d %H:%M:%S"), printable(line), file=sys.stderr, flush=True)
        self._last = line
        self._next = began + max(
            _LIVE_SECONDS if self._live else _LINE_SECONDS, 20 * (time.monotonic() - began)
        )


@contextmanager
def progress() -> Iterator[Progress]:
    """Open a display of progress on standard error, so that standard output holds the result alone."""
    if not sys.stderr.isatty():
        yield Progress(None)
        return
    with Live(Text("Starting…"), console=Console(stderr=True), auto_refresh=False, transient=True) as live:
        live.refresh()
        yield Progress(live)
