"""Campaigns of random designs, journaled without an optimizer, so that large and odd ones cost little."""

import numpy as np

from mfbo_ray import Trial, load
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import end_event, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings


def sampled(directory, problem, count, workers=2, stop_reason="budget", estimate=None):
    """The fidelities take turns. A worker runs 100 s for each unit of cost, then idles a tenth of that."""
    rng, free, trials = np.random.default_rng(0), np.full(workers, 1e9), []
    for number in range(count):
        fidelity, worker = problem.fidelities[-(number % 2)], free.argmin()
        x, seconds = problem.space.decode(rng.random(problem.space.dimension)), 100 * fidelity.cost
        try:
            outputs = problem.evaluate(x, fidelity.name)
            end = {"status": "done", "outputs": outputs, "value": outputs.get(problem.objective)}
        except RuntimeError as error:
            end = {"status": "failed", "error": str(error)}
        times = {
            "seconds": seconds,
            "started": float(free[worker]),
            "finished": float(free[worker] + seconds),
        }
        trials.append(
            Trial(id=number, x=x, fidelity=fidelity.name, cost=fidelity.cost, origin="search", **times, **end)
        )
        free[worker] += 1.1 * seconds
    directory.mkdir(exist_ok=True)
    folder.begin(directory, problem, Settings(budget=count + 1, workers=workers), [])
    with JournalWriter(directory) as journal:
        journal.append(
            [*map(trial_event, trials), *([end_event(stop_reason, estimate)] if stop_reason else [])]
        )
    return load(directory)
