"""The pool on a simulated clock, driven by hand."""

import pytest

from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.simulated_pool import Clock, Overhead, SimulatedPool
from mfbo_ray.simulators.attempt import Outcome


def test_trials_outlast_a_resize_and_abandoned_ones_are_never_reported():
    pool = SimulatedPool(lambda trial: Outcome(trial=trial.id, seconds=9 - trial.id), 2, Clock(lambda: 0), 0)
    pool.resize(4)
    assert pool.exchange([Trial(id=number, x={}, fidelity="high") for number in range(3)], 0).room == 1
    pool.resize(1)
    pool.abandon([2, 99])
    events = [pool.exchange([], 100) for _ in range(3)]
    assert [([r.trial for r in each.reports], each.room) for each in events] == [([1], 0), ([0], 1), ([], 1)]


def test_queued_trials_start_while_the_loop_is_away_and_no_faster_than_the_pool_can_start_them():
    clock = Clock(lambda: 0)
    pool = SimulatedPool(lambda t: Outcome(trial=t.id, seconds=10), 2, clock, 0.5, Overhead(1, 0.25, 3))
    assert pool.exchange([Trial(id=number, x={}, fidelity="high") for number in range(4)], 0).queued == 2
    clock.advance_to(100)
    assert [report.started for report in pool.exchange([], 0).reports] == pytest.approx(
        [5.5, 8.5, 19.5, 22.5]
    )
