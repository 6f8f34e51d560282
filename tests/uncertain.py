"""Campaigns under uncertainty."""

from collections import deque

from scipy import stats

from mfbo_ray import Optimizer


def campaign(problem, budget, workers=4, **options):
    """Half of the workers end at a time, so that every proposal has trials pending."""
    optimizer, running = Optimizer(problem, budget, **options), deque()
    while running.extend(optimizer.ask(workers - len(running))) or running:
        for trial in [running.popleft() for _ in range(min(len(running), workers // 2))]:
            optimizer.tell(trial.id, problem.evaluate(trial.x, trial.fidelity))
    return optimizer.result()


def informed(problem, count=32):
    optimizer = Optimizer(problem, 5)
    for unit in stats.qmc.Sobol(problem.space.dimension, rng=0).random(count):
        x = problem.space.decode(unit)
        optimizer.add(x, "target", problem.evaluate(x, "target"))
    return optimizer
