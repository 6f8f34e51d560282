"""Failures close the regions that cause them, and nothing else."""

import math

import numpy as np
import pytest
from support import LEVELS, bowl, drive, square

from mfbo_ray import Optimizer, Strategy

# Twelve random target runs come within 1e-3 of the bowl's optimum 4% of the time, and within 1e-4, 0.4%.
FOUND = 1e-4


@pytest.mark.parametrize("levels", [LEVELS, LEVELS[1:]], ids=["two levels", "one"])
def test_imported_failures_trap_nothing_and_are_no_initial_design(levels):
    optimizer = Optimizer(square(fidelities=levels), 13, strategy=Strategy(initial=3))
    for a, b in np.random.default_rng(1).random((12, 2)):
        optimizer.add({"a": a, "b": b}, "high", math.nan)
    result = drive(optimizer)
    assert sum(t.origin == "design" and t.fidelity == "high" for t in result.trials) == 3
    assert result.best.value < FOUND


def test_an_outage_at_the_start_traps_nothing():
    outage = iter(range(8))
    problem = square(
        lambda x, fidelity: bowl(x, fidelity) if next(outage, None) is None else None, LEVELS[1:]
    )
    assert drive(Optimizer(problem, 22)).best.value < FOUND


def test_imported_failures_beside_results_close_their_region_at_once():
    optimizer = Optimizer(square(lambda x, _: x["a"] if x["a"] > 0.4 else None, LEVELS[1:]), 4)
    for a, b in np.random.default_rng(0).random((30, 2)):
        optimizer.add(x := {"a": a, "b": b}, "high", optimizer.problem.evaluate(x, "high"))
    # The objective leads to a = 0.
    assert all(0.3 < trial.x["a"] < 0.5 for trial in drive(optimizer).trials[30:33])


@pytest.mark.slow
def test_an_optimum_on_a_crash_edge_fails_less_often_than_random_designs():
    def edge(x, fidelity):
        return None if x["a"] + x["b"] > 1.2 else (x["a"] - 0.7) ** 2 + (x["b"] - 0.6) ** 2

    result = drive(Optimizer(square(edge, LEVELS[1:]), 80))
    assert np.mean([trial.status == "failed" for trial in result.trials[40:]]) < 0.32
    assert result.best.value < 0.007  # The least is 0.005.
