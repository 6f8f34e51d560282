"""Kill a campaign's workers, coordinator and driver at random, then compare all three records of it.

python tests/soak.py --trials 2000 --kills 50
"""

import argparse
import contextlib
import os
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from support import (
    CLI,
    actor,
    alive,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    solver_campaign,
    solver_record,
    until,
)

from mfbo_ray import load

TITLES = {"worker": "_simulate", "coordinator": "Coordinator"}


def soak(home, address, store, trials, kills, workers=6, seconds=0.3, seed=0):
    """Kills fall at random counts of the solver's starts, and a random moment after. Returns the figures."""
    rng, directory, began = random.Random(seed), home / "run", time.monotonic()
    victims = (["worker", "coordinator", "driver", "worker", "worker"] * kills)[:kills]
    rng.shuffle(victims)
    plan = list(zip(sorted(rng.sample(range(2, int(0.8 * trials)), kills)), victims, strict=True))
    file = solver_campaign(
        home, seconds, f'budget = {trials}\nmax_trials = {trials}\nretries = 9\nkeep = "failed"'
    )
    args = [
        *CLI,
        "run",
        file,
        "--dir",
        directory,
        "--workers",
        workers,
        "--address",
        address,
        "--tracking-uri",
        store,
    ]
    finished = False
    while not finished:
        with (home / "log").open("a") as log, background(args, stdout=log, stderr=log) as driver:
            seen = len(solver_record(home, "start"))
            while plan:
                count, victim = plan.pop(0)
                enough = max(count, seen + 1)
                until(lambda: len(solver_record(home, "start")) >= enough, 300)  # noqa: B023
                time.sleep(rng.uniform(0, seconds))
                until(lambda: _kill(victim, driver))  # noqa: B023
                seen = len(solver_record(home, "start"))
                if victim == "driver":
                    break
            else:
                assert driver.wait() == 0, (home / "log").read_text()[-3000:]
                finished = True
    result = load(directory)
    assert len(result.trials) == trials and {trial.status for trial in result.trials} == {"done"}
    repeats = assert_agrees_with_solver(home, result)
    _, runs = assert_mirrored(store, result)
    assert [run.data.metrics["value"] for run in runs] == [trial.value for trial in result.trials]
    starts = solver_record(home, "start")
    assert not any(alive(e["pid"]) and "solver.py" in str(psutil.Process(e["pid"]).cmdline()) for e in starts)
    return {
        "trials in the journal, MLflow and the solver's record": trials,
        "kills": dict(Counter(victims)),
        "attempts cut short": len(starts) - trials - repeats,
        "attempts killed between the solver's last line and its exit being read": repeats,
        "seconds": round(time.monotonic() - began),
    }


def _kill(victim, driver):
    process = psutil.Process(driver.pid) if victim == "driver" else actor(TITLES[victim])
    with contextlib.suppress(psutil.NoSuchProcess):
        return process and (process.kill() or True)


if __name__ == "__main__":
    from mfbo_ray.runtime.ray_backend import cluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--kills", type=int, default=50)
    options = parser.parse_args()
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), cluster.embedded(num_cpus=6):
        address = cluster.ray.get_runtime_context().gcs_address
        figures = soak(
            Path(scratch), address, f"sqlite:///{scratch}/mlflow.db", options.trials, options.kills
        )
    for name, figure in figures.items():
        print(f"{name}: {figure}")
