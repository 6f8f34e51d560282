"""The process that copies a campaign's journal into MLflow. `launcher` starts it.

It reads its configuration as a line of JSON. A second line tells it that the campaign is over, so that it
finishes and exits. The end of its input tells it that its owner is gone. It reports in lines of JSON.
With `attach` in its configuration, it only attaches that report, on the second line.
"""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.locks import check_leases, hold
from mfbo_ray.tracking.launcher import REPORT
from mfbo_ray.tracking.store_errors import explain, is_lasting

if TYPE_CHECKING:
    from mfbo_ray.tracking.sync import MlflowSync

_POLL = 0.25
_LAST_WRITES = 5.0  # The most seconds by which the process outlives its owner.
# A report takes some fifteen seconds. The shortest session that can spare them, and the most that it gets.
_REPORT_MIN_SESSION, _REPORT_TIMEOUT = 300.0, 120.0


def _report(**message: Any) -> None:
    with contextlib.suppress(OSError):  # The owner is gone.
        os.write(1, b"\n" + json.dumps(message).encode() + b"\n")


class _Owner:
    """What the process that started this one has said: that the campaign is `over`, or that it is `gone`."""

    def __init__(self) -> None:
        self.over, self.gone = threading.Event(), threading.Event()
        #: While this is held, the process outlives its owner for a moment.
        self.writing = threading.Lock()

    def listen(self, pipe: int) -> None:
        # Not through sys.stdin, whose lock a blocked reader would hold while the interpreter exits.
        while os.read(pipe, 1):
            self.over.set()
        self.gone.set()
        self.writing.acquire(timeout=_LAST_WRITES)
        if sys.platform != "win32" and os.getpgrp() == os.getpid():  # A report that is being drawn goes too.
            os.killpg(0, signal.SIGKILL)
        os._exit(1)


def _draw_report(campaign: Campaign) -> None:
    """Write the report at the end of a long session, or where an earlier report would now mislead.

    It is skipped after an interruption or an error, so that nobody waits for it. `mfbo-ray report` does the
    work, in a process of its own: whatever goes wrong there costs only the report.
    """
    file, journal = campaign.directory / REPORT, campaign.directory / JOURNAL
    if file.exists():
        due = file.stat().st_mtime < journal.stat().st_mtime
    else:
        due = campaign.updated - campaign.began >= _REPORT_MIN_SESSION
    if not due or campaign.stop_reason in (None, "interrupted", "error"):
        return
    command = [sys.executable, "-P", "-m", "mfbo_ray", "report", str(campaign.directory), "--no-attach"]
    deadline = time.monotonic() + _REPORT_TIMEOUT
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as drawing:
        while drawing.poll() is None and time.monotonic() < deadline:
            _report(progress=True)
            time.sleep(_POLL)
        drawing.kill()


def _attach(directory: Path, file: Path, config: dict[str, Any], written: threading.Event) -> None:
    from mfbo_ray.tracking.store import Destination  # Slow: meanwhile, the report is drawn.
    from mfbo_ray.tracking.sync import MlflowSync

    mirror = MlflowSync(Campaign.open(directory), Destination(**config))
    written.wait()
    try:
        _report(error=None if mirror.attach_report(file) else "it does not have this campaign")
    except Exception as error:  # As in `_write_until_level`.
        _report(error=explain(error, config["uri"]))


def _follow(directory: Path, config: dict[str, Any], owner: _Owner) -> None:
    from mfbo_ray.tracking.store import Destination  # Slow: meanwhile, the owner may go.
    from mfbo_ray.tracking.sync import MlflowSync

    child_runs, draw = config.pop("child_runs"), config.pop("draw")
    mirror = MlflowSync(Campaign.open(directory), Destination(**config), child_runs)
    with owner.writing:
        _write_until_level(mirror, owner)
    _report(left=0, level=True)
    with contextlib.suppress(Exception):  # `report` can make up for it, and says what fails.
        if draw:
            _draw_report(mirror.campaign)
        if (directory / REPORT).exists():
            mirror.attach_report(directory / REPORT)
    _report(left=0, done=True)


def _write_until_level(mirror: "MlflowSync", owner: _Owner) -> None:
    """Write until the campaign is over and the store has all of it.

    If the owner goes, the last trials still go into the table and the curves, and then the process ends.
    """
    from mfbo_ray.tracking.sync import FIRST_PAUSE, LONGEST_PAUSE

    opened = had_error = False
    pause = FIRST_PAUSE
    while not (mirror.over and mirror.is_level()):
        check_leases(mirror.campaign.directory)
        gone, progressed, pausing = owner.gone.is_set(), mirror.progressed, True
        try:
            mirror.refresh(owner.over.is_set())
            if not opened:
                mirror.destination.connect()  # To make a database takes seconds.
                _report(progress=not had_error)
                _report(experiment=mirror.open())
            opened, pausing, pause = True, False, FIRST_PAUSE
            if mirror.write(at_once=gone, child_runs=not gone):
                _report(
                    left=mirror.left,
                    runs=mirror.runs_left,
                    listed=mirror.over and mirror.has_rows_and_steps(),
                    caught_up=mirror.is_level(),
                    progress=mirror.progressed > progressed,
                )
            elif gone:
                os._exit(1)
            else:
                time.sleep(_POLL)
        except Exception as error:  # The store, its driver and the network each have errors of their own.
            # Where only one writer is refused, the others may still get on.
            _report(error=explain(error, mirror.destination.uri), lasting=pausing and is_lasting(error))
            opened, had_error = False, True
            if gone:
                os._exit(1)
            if pausing:  # A writer that has failed pauses by itself.
                owner.gone.wait(pause)
                pause = min(2 * pause, LONGEST_PAUSE)


def main() -> None:
    line = b""
    while not line.endswith(b"\n"):
        line += os.read(0, 1) or sys.exit(1)
    config = json.loads(line)
    directory = Path(config.pop("directory"))
    owner = _Owner()
    # On Windows, loading a library can hang while another thread waits on standard input.
    threading.Thread(target=owner.listen, args=[os.dup(0)], daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    logging.disable()
    warnings.simplefilter("ignore")
    try:
        if "attach" in config:
            _attach(directory, Path(config.pop("attach")), config, owner.over)
        else:
            with hold(directory, "mirror", timeout=-1):
                _follow(directory, config, owner)
    except Exception as error:  # Such as an MLflow that cannot be imported. Nobody reads a traceback here.
        _report(error=explain(error, config["uri"]), lasting=is_lasting(error))
    os._exit(0)


if __name__ == "__main__":
    main()
