"""Searching within known constraints."""

import numpy as np
import pytest
from support import LEVELS, cube, drive, vector

from mfbo_ray import Optimizer, Problem
from mfbo_ray.problem.known_constraints import Linear
from mfbo_ray.proposal.feasible_sampling import HitAndRun


@pytest.mark.slow
def test_a_sliver_of_the_box_is_searched_without_ever_leaving_it():
    """The simplex is 1 / 8! of the cube, and the optimum lies on its face."""
    known = [Linear(dict.fromkeys(cube(8), 1), max=1), lambda x: x["x0"] * x["x1"] <= 0.05]
    problem = Problem(cube(8), LEVELS, lambda x, _: ((vector(x) - 0.2) ** 2).sum(), known=known)
    result = drive(Optimizer(problem, 14), workers=2)
    assert all(vector(t.x).sum() <= 1 + 1e-12 and t.x["x0"] * t.x["x1"] <= 0.05 for t in result.trials)
    # Random designs on the simplex come within a quarter of the optimum in under 1% of campaigns.
    assert result.stop_reason == "budget" and result.best.value < 1.25 * 8 * 0.075**2


def test_the_walk_is_uniform():
    problem = Problem(cube(3), known=Linear(dict.fromkeys(cube(3), 1), max=1))
    walk = HitAndRun(problem, np.full((4, 3), 0.1), np.random.default_rng(0))
    designs = np.array([walk.next() for _ in range(600)])
    # On a simplex each coordinate is Beta(1, 3).
    np.testing.assert_allclose(
        [designs.mean(0), designs.std(0)], [[1 / 4] * 3, [(3 / 80) ** 0.5] * 3], atol=0.03
    )
