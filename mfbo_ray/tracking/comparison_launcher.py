"""Starting and feeding the process that copies a comparison to MLflow. No campaign waits for it."""

import contextlib
import json
import logging
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from mfbo_ray.storage.comparison import ComparisonRun
from mfbo_ray.tracking.launcher import PATIENCE, TrackingLocation, send

logger = logging.getLogger(__name__)

_TIMED_OUT = "it did not answer in time"


class ComparisonTracker:
    """A handle on `comparison_process`, to which it sends each campaign that ends, and then the summary."""

    def __init__(self, location: TrackingLocation, identity: str) -> None:
        self._location, self._identity = location, identity
        self._messages: list[dict[str, Any]] = []
        self._start()

    def add(self, run: ComparisonRun) -> None:
        self._send({"label": run.label, "seed": run.seed})

    def finish(self, status: str, summary: list[dict[str, Any]], files: Sequence[Path]) -> None:
        """Send the summary, and wait while the store keeps up. If it has failed on the way, try once more."""
        self._send({"status": status, "summary": summary, "files": [str(f.resolve()) for f in files]})
        error = self._wait()
        if error not in (None, _TIMED_OUT) and status != "KILLED":
            self._start()
            error = self._wait()
        if error:
            logger.warning(
                "MLflow at %s lacks some of the comparison (%s). To catch up, run the comparison again: "
                "%s has every result.",
                *(self._location, error, self._location.directory),
            )

    def _start(self) -> None:
        self._process = self._location.start(
            "comparison_process", directory=str(self._location.directory), identity=self._identity
        )
        self._answers: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        threading.Thread(target=_listen, args=[self._process.stdout, self._answers], daemon=True).start()
        self._sender = ThreadPoolExecutor(1)  # The pipe fills while the store hangs.
        for message in self._messages:
            self._sender.submit(send, self._process, json.dumps(message))

    def _send(self, message: dict[str, Any]) -> None:
        self._messages.append(message)
        self._sender.submit(send, self._process, json.dumps(message))

    def _wait(self) -> str | None:
        """Wait for the process to finish, and return its error, if any.

        The first answer may take long: it follows the making of a store.
        """
        assert self._process.stdin
        try:
            answer = self._answers.get(timeout=4 * PATIENCE)
            while not answer.get("done") and "error" not in answer:
                answer = self._answers.get(timeout=PATIENCE)
            return answer.get("error")
        except queue.Empty:
            return _TIMED_OUT
        finally:
            self._process.kill()
            self._process.wait()
            self._sender.shutdown()
            with contextlib.suppress(OSError):
                self._process.stdin.close()


def _listen(lines: Any, answers: "queue.SimpleQueue[dict[str, Any]]") -> None:
    with lines:
        for line in lines:
            with contextlib.suppress(ValueError, TypeError):  # A library's own printing.
                answers.put(dict(json.loads(line)))
    answers.put({"error": "its process ended early"})
