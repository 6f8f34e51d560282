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
from typing import Any

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.locks import hold
from mfbo_ray.tracking.launcher import REPORT
from mfbo_ray.tracking.store_errors import explain

_POLL, _LONGEST_PAUSE = 0.25, 5.0
# A report takes some fifteen seconds. The shortest session that can spare them, and the most that it gets.
_REPORT_MIN_SESSION, _REPORT_TIMEOUT = 300.0, 120.0


def _report(**message: Any) -> None:
    os.write(1, b"\n" + json.dumps(message).encode() + b"\n")


def _listen(pipe: int, over: threading.Event) -> None:
    # Not through sys.stdin, whose lock a blocked reader would hold while the interpreter exits.
    while os.read(pipe, 1):
        over.set()
    if sys.platform != "win32" and os.getpgrp() == os.getpid():  # A report that is being drawn goes with us.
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
    from mfbo_ray.tracking.sync import Destination, MlflowSync  # Slow: meanwhile, the report is drawn.

    mirror = MlflowSync(Campaign.open(directory), Destination(**config))
    written.wait()
    try:
        _report(error=None if mirror.attach_report(file) else "it does not have this campaign")
    except Exception as error:  # As in `_follow`.
        _report(error=explain(error, config["uri"]))


def _follow(directory: Path, config: dict[str, Any], over: threading.Event) -> None:
    from mfbo_ray.tracking.sync import Destination, MlflowSync  # Slow: meanwhile, the owner may go.

    mirror = MlflowSync(Campaign.open(directory), Destination(**config))
    scanned = had_error = rechecked = False
    pause, curves_at = _POLL, 0.0
    while True:
        try:
            if over.is_set() and not mirror.over:
                mirror.over = True
                mirror.queue |= {t.id: None for t in mirror.campaign.trials.values() if t.status == "running"}
            mirror.queue |= {e["id"]: None for e in mirror.campaign.refresh() if e["event"] == "trial"}
            if not scanned:
                mirror.destination.prepare()
                _report(progress=not had_error)
                for _ in mirror.scan_store():
                    _report(progress=not had_error)
                scanned = True
                _report(left=len(mirror.queue))
            if (not mirror.queue or time.monotonic() > curves_at) and mirror.sync_progress():
                curves_at = time.monotonic() + 5
            elif mirror.queue:
                mirror.sync_next()
            elif not mirror.over:
                over.wait(4 * _POLL)
                continue
            elif had_error and not rechecked:  # A request that we gave up on may have landed since.
                scanned, had_error, rechecked = False, False, True
                continue
            else:
                mirror.close_parent()
                _report(left=0, level=True)
                with contextlib.suppress(Exception):  # `report` can make up for it, and says what fails.
                    _draw_report(mirror.campaign)
                    if (directory / REPORT).exists():
                        mirror.attach_report(directory / REPORT)
                _report(left=0, done=True)
                return
            pause = _POLL
            _report(left=len(mirror.queue), progress=True)
        except Exception as error:  # The store, its driver and the network each have errors of their own.
            _report(left=len(mirror.queue), error=explain(error, config["uri"]))
            scanned, had_error = False, True
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)


def main() -> None:
    line = b""
    while not line.endswith(b"\n"):
        line += os.read(0, 1) or sys.exit(1)
    config = json.loads(line)
    directory = Path(config.pop("directory"))
    over = threading.Event()
    # On Windows, loading a library can hang while another thread waits on standard input.
    threading.Thread(target=_listen, args=[os.dup(0), over], daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    logging.disable()
    warnings.simplefilter("ignore")
    try:
        if "attach" in config:
            _attach(directory, Path(config.pop("attach")), config, over)
        else:
            with hold(directory, "mirror", timeout=-1):
                _follow(directory, config, over)
    except Exception as error:  # Such as an MLflow that cannot be imported. Nobody reads a traceback here.
        _report(error=explain(error, config["uri"]))
    os._exit(0)


if __name__ == "__main__":
    main()
