"""What Ray costs on this machine, by itself and under the `TaskOwner`."""

import itertools
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ray

from mfbo_ray import Fidelity, Trial
from mfbo_ray.runtime.ray_backend import cluster
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle, pickled
from mfbo_ray.runtime.ray_backend.task_owner import RayPool, TaskOwner
from mfbo_ray.runtime.ray_backend.worker import Job
from mfbo_ray.runtime.simulated_pool import Overhead
from mfbo_ray.simulators.attempt import Outcome

_X = {f"x{axis}": 0.5 for axis in range(6)}


def plain_rate(evaluate: Callable[..., Any], x: dict[str, Any], workers: int, tasks: int) -> float:
    """Tasks a second of plain Ray, with a task for each call, all submitted at once to warm workers."""
    with cluster.embedded(num_cpus=workers, object_store_memory=2**28):
        task = ray.remote(lambda x, fidelity: evaluate(x, fidelity))
        for count in (tasks // 3, tasks):
            began = time.perf_counter()
            ray.get([task.remote(x, "low") for _ in range(count)])
        return tasks / (time.perf_counter() - began)


def measure(tasks: int, workers: int = 8) -> tuple[float, Overhead]:
    """The latency and the overhead of the real pool, with a task for each trial, and none of them bundled.

    The latency is half of a worker's gap between two queued trials. A task costs all the processor time that
    the `TaskOwner` has used for it. The workers' own is left out, since on a farm they have their own cores.
    """
    with tempfile.TemporaryDirectory() as home, cluster.embedded(num_cpus=workers, object_store_memory=2**28):
        evaluate = pickled(lambda x, fidelity: 0.0, "evaluate")
        job = Job(uuid.uuid4().hex, Path(home), evaluate, ["value"], "all", FileBundle.gather([]), "only")
        job.marker.touch()
        alone = Fidelity("only", 1, checkpoints=True)
        owner: Any = (
            ray.remote(TaskOwner).options(num_cpus=0).remote(job, [alone], workers, False, False, {}, {})
        )
        pool, ids = RayPool(owner), itertools.count()

        def run(count: int) -> list[Outcome]:
            start = [Trial(id=next(ids), x=_X, fidelity="only") for _ in range(count)]
            outcomes: list[Any] = []
            while len(outcomes) < count:
                outcomes += pool.exchange(start, 1).reports
                start = []
            return outcomes

        def owner_seconds() -> float:
            return ray.get(owner.__ray_call__.remote(lambda _: time.process_time()))

        run(tasks // 3)
        before, own = owner_seconds(), time.thread_time()
        run(tasks)
        task, trial = (owner_seconds() - before) / tasks, (time.thread_time() - own) / tasks
        began = time.perf_counter()
        for _ in range(100):
            pool.exchange([], 0)
        exchange = (time.perf_counter() - began) / 100
        pool.resize(1)
        gap = np.diff(sorted(outcome.started or 0 for outcome in run(100))).mean()
        ray.get(owner.close.remote())
    return float(gap / 2), Overhead(exchange, trial, task)
