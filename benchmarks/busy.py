"""How busy the workers stay, on real Ray and on the simulated clock."""

import tempfile
import time
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from benchmarks.harness import print_table, uneven
from mfbo_ray import Strategy, Trial, load_problem, optimize
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings
from mfbo_ray.strategy import VarianceRule

_PROBLEM = load_problem("hartmann6")


def busy_share(trials: Sequence[Trial], workers: int, begin: float, end: float) -> float:
    spans = np.array([(trial.started, trial.finished) for trial in trials if trial.finished is not None])
    return float(np.diff(spans.clip(begin, end)).sum() / (workers * (end - begin)))


def _row(trials: Sequence[Trial], workers: int, begin: float) -> list[Any]:
    """From `begin` until the last trial starts, after which workers have nothing to do."""
    end = max(trial.started or 0 for trial in trials)
    inside = [trial for trial in trials if begin <= (trial.started or 0) <= end]
    cheap = np.mean([trial.fidelity == "low" for trial in inside])
    share = busy_share(trials, workers, begin, end)
    return [
        f"{workers:,}",
        f"{share:.1%}",
        f"{end - begin:.0f} s",
        len(inside) / (end - begin),
        f"{cheap:.0%}",
    ]


_HEADER = ["Workers", "Busy", "Measured over", "Trials a second", "Cheap trials"]


def real(workers: int, seconds: float) -> None:
    """Runs of 1 s and 10 s, with MLflow on SQLite. Start-up ends when the first round of results is in."""
    formula = _PROBLEM.evaluate
    assert formula is not None

    def sleep(x: dict[str, float], fidelity: str) -> float:
        time.sleep(1 if fidelity == "low" else 10)
        return formula(x, fidelity)

    with tempfile.TemporaryDirectory() as directory:
        problem = replace(_PROBLEM, evaluate=sleep)
        trials = optimize(
            problem, workers * seconds / 10, workers=workers, directory=directory, wait="never"
        ).trials
    print_table(_HEADER, [_row(trials, workers, max(trial.finished or 0 for trial in trials[:workers]))])


class _FixedMix(VarianceRule):
    """Does the rule's work, then makes nine runs in ten cheap: the hardest load on the coordinator."""

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        super().choose(belief, x, costs)
        return belief.target if zlib.crc32(x.numpy().tobytes()) % 10 == 0 else min(costs)


def simulated(farms: Sequence[int], seconds: float, mostly_cheap: bool) -> None:
    """Runs of 10 s and 100 s, each times a log-normal factor with σ = 0.1. Start-up is the first 30 s."""

    def row(workers: int) -> list[Any]:
        settings = Settings(budget=workers * (seconds + 50) / 100, workers=workers, wait="never")
        strategy = Strategy(fidelity=_FixedMix() if mostly_cheap else "auto")
        result = simulate(_PROBLEM, settings, uneven(0, 0.1), strategy, timer=time.thread_time)
        return _row(result.trials, workers, 30)

    print_table(_HEADER, map(row, farms))
