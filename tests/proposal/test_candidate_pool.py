"""A model with many results gets few starts, and must still find the best hill."""

import numpy as np
import pytest

from mfbo_ray import Optimizer, load_problem
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.proposal.candidate_pool import local_minima


def with_random_results(name, count, seed):
    problem = load_problem(name)
    optimizer = Optimizer(problem, 1e6, seed=seed)
    for row, unit in enumerate(np.random.default_rng(seed).random((count, problem.space.dimension))):
        x, fidelity = problem.space.decode(unit), "low" if row % 5 else "high"
        optimizer.add(x, fidelity, problem.evaluate(x, fidelity))
    return optimizer


def test_hill_tops_are_the_local_minima():
    optimizer = with_random_results("forrester", 150, 0)
    designs = optimizer._proposer.evidence.dataset().points[:, :-1]
    belief = Belief(optimizer._proposer.evidence.models().update().objective, 1)
    tops = local_minima(optimizer.problem.space, belief, designs)
    assert sorted(tops[:2, 0]) == pytest.approx([0.1426, 0.7572], abs=0.005)


@pytest.mark.slow
def test_the_search_leaves_the_second_well_though_the_best_data_lie_in_it():
    optimizer = with_random_results("hartmann6", 3000, 2)
    second = -3.042458 + 0.06
    assert optimizer.result().best.x["x2"] > 0.6  # It is 0.15 in the best well, and 0.88 in the second.
    for _ in range(12):
        for trial in optimizer.ask(4):
            optimizer.tell(trial.id, optimizer.problem.evaluate(trial.x, trial.fidelity))
    assert optimizer.result().best.value < second - 0.03
