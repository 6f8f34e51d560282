"""How import and resume grow with the trials."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import print_table
from mfbo_ray import load, load_problem
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables.io import write_table


def _seconds(step: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    answer = step()
    return time.process_time() - began, answer


def _row(count: int, home: Path) -> list[Any]:
    problem, settings = load_problem("hartmann6"), Settings(budget=100)
    designs = list(map(problem.space.decode, np.random.default_rng(0).random((count, 6))))
    levels = [problem.fidelities[-1 if row % 10 == 0 else 0].name for row in range(count)]
    rows = [
        [*x.values(), level, problem.evaluate(x, level)] for x, level in zip(designs, levels, strict=True)
    ]
    write_table([*problem.variables, "fidelity", "value"], rows, home / "old.csv")

    def resume() -> ResumableOptimizer:
        """What the driver does, and then the coordinator."""
        with folder.claimed(home, problem, earlier := folder.existing(home)):
            folder.begin(home, problem, settings, [], earlier=earlier)
            optimizer = ResumableOptimizer(problem, None, settings)
            optimizer.restore(Campaign.open(home))
        return optimizer

    reading, data = _seconds(lambda: read_data(home / "old.csv", problem))
    writing = _seconds(lambda: folder.begin(home, problem, settings, data))[0]
    loading = _seconds(lambda: load(home))[0]
    resuming, optimizer = _seconds(resume)
    return [f"{count:,}", reading, writing, loading, resuming, _seconds(optimizer.ask)[0]]


def imports() -> None:
    """Processor seconds to import and resume up to 100,000 trials."""
    with tempfile.TemporaryDirectory() as scratch:
        rows = (_row(count, Path(tempfile.mkdtemp(dir=scratch))) for count in (1_000, 10_000, 100_000))
        print_table(["Trials", "Read a CSV", "Journal it", "`load`", "Resume", "First proposal"], rows)
