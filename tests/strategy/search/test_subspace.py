"""Searches in a few directions among many variables."""

import numpy as np
import pytest
from support import LEVELS, bowl, cube, drive, proposed, vector

from mfbo_ray import Optimizer, Problem, Strategy, Trial
from mfbo_ray.strategy import Embedding
from mfbo_ray.strategy.search.subspace import active_directions
from mfbo_ray.surrogates.base import tensor


def test_the_active_directions_are_those_of_a_ridge_function():
    rng = np.random.default_rng(0)
    basis, x = np.linalg.qr(rng.standard_normal((20, 2)))[0], rng.random((120, 20))
    z = (x - 0.5) @ basis
    y = np.sin(3 * z[:, 0]) + 4 * z[:, 1] ** 2
    found = active_directions(tensor(x), tensor((y - y.mean()) / y.std()), None).numpy()
    assert found.shape == (20, 2) and np.linalg.svd(found.T @ basis)[1].min() > 0.99


def two_of_many(x, fidelity):
    return bowl({"a": x["x3"], "b": x["x17"]}, fidelity)


def ridge(x, fidelity):
    return (np.cos(np.arange(len(x))) @ (vector(x) - 0.5) - 0.7) ** 2 + 0.1 * (fidelity == "low")


@pytest.mark.parametrize(
    ("search", "evaluate", "dimension", "cheap"),
    [({"name": "embedding", "dimension": 4}, two_of_many, 60, 16), ("active-subspace", ridge, 20, 70)],
    ids=["embedding", "active-subspace"],
)
def test_a_search_finds_the_few_directions_that_matter(search, evaluate, dimension, cheap):
    strategy = Strategy(search=search, initial=[cheap, 2])
    optimizer = Optimizer(
        Problem(cube(dimension), LEVELS, evaluate), 20, strategy=strategy, max_trials=cheap + 14
    )
    result = drive(optimizer, workers=2)
    assert result.best.value < 1e-3
    assert sum(evaluate(trial.x, "high") < 2e-3 for trial in proposed(result)) >= 3  # By chance: under 0.5%.


def test_an_embedding_that_stalls_splits_its_axes():
    problem = Problem(cube(4), evaluate=lambda x, _: ((vector(x) - [0.1, 0.5, 0.6, 0.3]) ** 2).sum())
    fixed, growing = (
        drive(
            Optimizer(
                problem, 40, strategy=Strategy(search={"name": "embedding", "dimension": 2, "grow": grow})
            )
        )
        for grow in (False, True)
    )
    assert all(len(np.unique(np.abs(vector(trial.x) - 0.5).round(9))) <= 2 for trial in fixed.trials)
    assert growing.best.value < fixed.best.value / 10


def test_a_shift_of_the_objective_does_not_make_an_embedding_stall():
    regions = Embedding(dimension=1).start(Problem(cube(4)))
    for number in range(12):
        regions.record(
            Trial(id=number, x={}, fidelity="target", status="done", value=1e6 - number, origin="design")
        )
    assert regions.live[0].name == "embedding-1"
