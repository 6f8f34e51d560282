"""The soak's simulator. Most trials take milliseconds, and so are bundled. Some run solver.py.

All write to the record of solver.py, in the folder above. Each attempt also notes its Ray task there.
"""

import contextlib
import json
import os
import sys
import time
from pathlib import Path

import ray

from mfbo_ray import Command
from mfbo_ray.simulators.base import Simulator

HERE = Path(__file__).parent
HOME = HERE.parent


def note(what, run, **more):
    with (HOME / "record.jsonl").open("a") as record:
        record.write(json.dumps({"what": what, "trial": run.trial, "pid": os.getpid(), **more}) + "\n")


class Mixed(Simulator):
    task = None

    def run(self, run):
        earlier, self.task = self.task, ray.get_runtime_context().get_task_id()
        note("attempt", run, task=self.task)
        if earlier == self.task:  # While there is a trap, the first trial amid a bundle waits to be killed.
            with contextlib.suppress(FileNotFoundError):
                (HOME / "trap").rename(HOME / f"trapped.{os.getpid()}")
                time.sleep(3)
        if run.trial % (5 if run.fidelity == "high" else 200) == 0:
            args = [sys.executable, "-S", "{here}/solver.py", str(HOME), "{trial.id}", "0.3"]
            return Command(args, here=HERE).run(run)
        time.sleep(0.005)
        value = (
            (run.x["a"] - 0.3) ** 2 + (run.x["b"] - 0.7) ** 2 + 0.05 * run.x["a"] * (run.fidelity == "low")
        )
        note("end", run, value=value, x={**run.x, "fidelity": run.fidelity})
        return value


simulator = Mixed()
