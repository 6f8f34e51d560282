"""Live progress on a terminal, and plain lines in a log file."""

import contextlib
import sys
import time
from collections.abc import Iterator

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mfbo_ray.problem.formatting import design_line, duration, printable, rough_duration
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.progress_figures import LONGEST, headline, running_remark
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.timing import Timing

_LIVE_SECONDS, _LINE_SECONDS = 0.25, 5.0
# While nothing changes, a log gets a line after this share of the time so far, within these seconds.
_QUIET_SHARE, _QUIET_SECONDS = 0.1, (30.0, 600.0)
_BLOCK = 10_000  # Trials that are compared with the best at once.
_FIRST = 256


class _Leaders:
    """A campaign's best trial or its front, kept up to date by reading each target result once."""

    def __init__(self) -> None:
        self._version: object = None
        #: The first target results, among which a penalty value stands out, and all that have ever led.
        self._trials: dict[int, Trial] = {}
        self._seen = 0

    def result(self, campaign: Campaign) -> Result:
        """The campaign's result with only the trials that its `best` and `pareto` need."""
        problem, budget = campaign.problem, campaign.settings["budget"]
        if self._version != (version := (campaign.id, campaign.sessions, len(campaign.replaced))):
            self._version, self._trials, self._seen = version, {}, 0
        while numbers := campaign.finished_targets[self._seen : self._seen + _BLOCK]:
            new = list(campaign.trials.read(numbers))
            front = Result(problem, [*self._trials.values(), *new], budget).pareto
            front = front if len(problem.objectives) > 1 else front[:2]  # Two show that a value repeats.
            self._trials |= {trial.id: trial for trial in [*new[: max(_FIRST - self._seen, 0)], *front]}
            self._seen += len(new)
        rated = campaign.trials.read([prediction.trial for prediction in campaign.rating or ()])
        trials = self._trials | {trial.id: trial for trial in rated}
        return Result(
            problem, [trials[number] for number in sorted(trials)], budget, _chooser=campaign.rating
        )


class Progress:
    """A display of a campaign's progress: live on a terminal, and otherwise as plain lines.

    It draws at its own pace, however often it is called, and slower where drawing takes long.
    """

    def __init__(self, live: Live | None) -> None:
        self._live = live
        self._next = self._printed = 0.0
        self._last: object = None
        self._design = ""
        self._syncing = False
        self._leaders = _Leaders()

    def starting(self, name: str) -> None:
        if not self._live:
            _print(f"Starting {name}")

    def running(self, campaign: Campaign) -> None:
        if time.monotonic() < self._next and not campaign.stop_reason:
            return
        result, tally, began = self._leaders.result(campaign), campaign.tally(), time.monotonic()
        timing, best = Timing.of(campaign, result, active=True), result.best
        figures, times = headline(result, campaign.settings["workers"], tally), {}
        times["elapsed"] = duration(timing.elapsed)
        if timing.left is not None:
            times["time left"] = f"about {rough_duration(timing.left)}"
        single = len(result.problem.objectives) == 1
        design = f"{design_line(result.problem, best.x)} (trial {best.id})" if best and single else ""
        if self._live:
            longest = "\n".join(map(running_remark, timing.running[:LONGEST]))
            rows = {**times, "budget": "", "best": "", "best design": design, **figures, "longest": longest}
            self._live.update(_grid(result, float(tally.spent), rows), refresh=True)
        else:
            self._log(timing, times, figures, design)
        self._pace(began)

    def syncing(self, left: int | None) -> None:
        if not self._syncing:  # A quick catch-up is not worth a line in a log.
            self._syncing, self._next = True, time.monotonic() + (0 if self._live else 2)
        if (began := time.monotonic()) >= self._next:
            line = f"Syncing to MLflow: {left} trials left" if left else "Waiting for MLflow"
            if self._live:
                self._live.update(Text(line), refresh=True)
            elif line != self._last:
                _print(line)
            self._last = line
            self._pace(began)

    def _log(self, timing: Timing, times: dict[str, str], figures: dict[str, str], design: str) -> None:
        """Print a line if more than the time has changed, or else as a sign of life."""
        news = figures, [each.trial.id for each in timing.running if each.overdue]
        quiet = min(max(_QUIET_SHARE * timing.elapsed, _QUIET_SECONDS[0]), _QUIET_SECONDS[1])
        if design and design != self._design:
            _print(f"best design: {design}")
        if news != self._last or time.monotonic() >= self._printed + quiet:
            shown = times | figures
            if timing.running and timing.running[0].seconds >= _LINE_SECONDS:
                shown["longest"] = running_remark(timing.running[0])
            _print(" | ".join(f"{name} {figure}" for name, figure in shown.items()))
            self._printed = time.monotonic()
        self._last, self._design = news, design

    def _pace(self, began: float) -> None:
        least = _LIVE_SECONDS if self._live else _LINE_SECONDS
        self._next = began + max(least, 20 * (time.monotonic() - began))


def _grid(result: Result, spent: float, rows: dict[str, str]) -> RenderableType:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True, max_width=24)
    grid.add_row(Text(printable(result.problem.name), "bold"), ProgressBar(result.budget, spent, 40))
    for name, figure in rows.items():
        if figure:
            grid.add_row(Text(name, "dim"), Text(printable(figure)))
    return grid


def _print(line: str) -> None:
    if sys.stderr:
        with contextlib.suppress(OSError, ValueError):  # Its reader has gone, and the campaign goes on.
            print(time.strftime("%Y-%m-%d %H:%M:%S"), printable(line), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """Open a display of progress on standard error, so that standard output holds the result alone."""
    if not sys.stderr.isatty():
        yield Progress(None)
        return
    with Live(Text("Starting…"), console=Console(stderr=True), auto_refresh=False, transient=True) as live:
        live.refresh()
        yield Progress(live)
