"""The default search leaves a settled basin."""

import copy

import numpy as np
import pytest
from support import LEVELS, cube, drive, vector

from mfbo_ray import Optimizer, Problem, Strategy

SHALLOW, DEEP = np.array([0.25, 0.25, 0.3]), np.array([0.8, 0.75, 0.7])


def wells(x, fidelity):
    """The cheap level makes the deep well look the shallower."""
    bumps = np.exp(-14 * np.square(vector(x) - [SHALLOW, DEEP]).sum(1))
    return -bumps @ ([1, 1.2] if fidelity == "high" else [1, 0.5])


PROBLEM = Problem(cube(3), LEVELS, wells)


@pytest.mark.parametrize("workers", [1, 4])
def test_it_finds_the_well_that_the_cheap_level_underrates(workers):
    result = drive(Optimizer(PROBLEM, 36), workers)
    assert result.best.value == pytest.approx(-1.2, abs=0.01)  # By chance: 0.3%.
    assert any(trial.origin == "restart-1" for trial in result.trials)
    assert result.trials[-1].origin == "search"


def test_a_named_acquisition_runs_as_published():
    resolved = Optimizer(PROBLEM, 36, strategy=Strategy(acquisition="ei")).resolved_strategy
    assert not resolved.search.restarts and not resolved.fidelity.explore


def test_a_restart_keeps_out_of_the_closed_basin_and_can_be_copied():
    optimizer, trial = Optimizer(PROBLEM, 60), None
    while trial is None or trial.origin != "restart-1":
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, wells(trial.x, trial.fidelity))
    settled = vector(optimizer.result().best.x)
    ours, theirs = (each.ask(4) for each in (copy.deepcopy(optimizer), optimizer))
    assert ours == theirs
    assert min(np.linalg.norm(vector(trial.x) - settled) for trial in ours) > 0.15


@pytest.mark.slow
def test_an_additive_objective_goes_on_with_an_additive_model():
    def ripples(x, fidelity):
        """It has 81 wells, of which the best is 0 and the next 0.056."""
        u = vector(x) - [0.2, 0.8, 0.55, 0.15]
        return np.sum(1 - np.cos(6 * np.pi * u) + u**2 / 2) + 0.1 * u[0] * (fidelity == "low")

    result = drive(Optimizer(Problem(cube(4), LEVELS, ripples), 40))
    assert result.trials[-1].origin == "additive" and result.best.value < 0.02


def test_a_restart_waits_for_a_result_of_its_own_before_the_next():
    optimizer = Optimizer(PROBLEM, 1000)
    for unit in [DEEP, SHALLOW, *np.random.default_rng(0).random((150, 3))]:
        x = PROBLEM.space.decode(unit)
        for level in LEVELS:
            optimizer.add(x, level.name, wells(x, level.name))
    origins = {trial.origin for _ in range(12) for trial in optimizer.ask()}
    assert origins - {"search"} == {"restart-1"}
