"""An attempt inside a batch job, which reads its request from the job's folder and answers there."""

import json
import pickle
import socket
import time
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path

from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

REQUEST, STARTED = "request.pickle", "started.json"
#: What `STARTED` is renamed to if the job cannot write. A new name needs no room on the disk.
DISK_FAULT = "disk-fault"


@dataclass(frozen=True)
class Request:
    """The arguments of `attempt`, with the simulator pickled."""

    evaluate: bytes
    required: Sequence[str]
    run: Run
    keep: str
    objectives: Container[str]
    lists: Container[str]


def main(folder: Path) -> None:
    request: Request = pickle.loads((folder / REQUEST).read_bytes())
    evaluate = pickle.loads(request.evaluate)
    # This fails if a scheduler runs the job a second time. It is for the campaign to try a trial again.
    with (folder / STARTED).open("x") as file:
        json.dump({"node": socket.gethostname(), "started": time.time()}, file)
    try:
        outcome = attempt(
            evaluate, request.required, request.run, request.keep, request.objectives, request.lists
        )
    except OSError:
        (folder / STARTED).rename(folder / DISK_FAULT)
        raise
    if not outcome.save(folder):
        (folder / STARTED).rename(folder / DISK_FAULT)
