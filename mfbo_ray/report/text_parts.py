"""The parts of a page that need no plot: the answer, the state, the running trials and the records."""

import re
from dataclasses import dataclass
from pathlib import Path

from mfbo_ray.problem.baseline import baseline_remark
from mfbo_ray.problem.result import STOP_REASONS
from mfbo_ray.report import trial_tables
from mfbo_ray.report.snapshot import Snapshot
from mfbo_ray.report.templating import Parts, render
from mfbo_ray.simulators.attempt import trial_folder
from mfbo_ray.simulators.output_parsing import tail
from mfbo_ray.simulators.process import STDERR, STDOUT
from mfbo_ray.storage.folder import WAITING

_RUNNING = 20  # The most running trials that are listed.
_LAST_LINES = 3

_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")  # A terminal's escape codes.


@dataclass(frozen=True)
class Log:
    """The end of one of a trial's log files, and when that was last `written` to."""

    name: str
    text: str
    written: float


def logs_of(directory: Path, trial: int, size: int) -> list[Log]:
    """The last `size` bytes of each log that a trial's folder holds, with the latest first."""
    logs = []
    for name in (STDOUT, STDERR):
        path = trial_folder(directory, trial) / name
        try:
            logs.append(Log(name, _COLOURS.sub("", tail(path, size)), path.stat().st_mtime))
        except OSError:  # There is none, or the trial has just ended and its folder is gone.
            continue
    return sorted((log for log in logs if log.text), key=lambda log: -log.written)


def result_parts(snapshot: Snapshot) -> Parts:
    """The answer and the records, which change only when the journal does."""
    result = snapshot.result
    return render(
        snapshot,
        *("header", "cards", "answer", "records", "footer"),
        front=result.pareto,
        run=result.best or result.nearest,
        spending=trial_tables.spending(result),
        failures=trial_tables.failures(result),
    )


def remark_parts(snapshot: Snapshot) -> Parts:
    """The cautions and the advice, which go through every result."""
    return render(snapshot, "remarks", baseline=baseline_remark(snapshot.result))


def time_parts(snapshot: Snapshot) -> Parts:
    """The parts that change as time passes. Only the live page shows logs, as a report may be passed on."""
    campaign, timing, reason = snapshot.campaign, snapshot.timing, snapshot.result.stop_reason
    shown = sorted(timing.running, key=lambda each: not each.overdue)[:_RUNNING]
    latest = {}
    for each in shown if campaign and snapshot.live else ():
        for log in logs_of(campaign.directory, each.trial.id, 1000)[:1]:  # type: ignore[union-attr]
            latest[each.trial.id] = Log(log.name, "\n".join(log.text.split("\n")[-_LAST_LINES:]), log.written)
    return render(
        snapshot,
        *("state", "activity"),
        timing=timing,
        shown=shown,
        logs=latest,
        waiting=reason == WAITING,
        stopped=STOP_REASONS.get(reason or "", reason),
    )
