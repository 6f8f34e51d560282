"""The dispatch loop, on the simulated clock."""

import math
from collections import Counter

import numpy as np
import pytest
from support import LEVELS, bowl, square

from mfbo_ray import Fidelity, Strategy
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings


def run(problem=None, strategy=None, duration=None, write=lambda _: None, **options):
    rng = np.random.default_rng(0)
    duration = duration or (lambda trial: 100 * trial.cost * math.exp(0.5 * rng.standard_normal()))
    return simulate(
        problem or square(), Settings(**options), duration, strategy, timer=lambda: 0, latency=0, write=write
    )


def running_at(trials, moment):
    return sum(trial.started <= moment < trial.finished for trial in trials)


def test_a_worker_is_refilled_the_moment_it_is_free():
    trials = run(budget=25, workers=6, wait="never").trials
    assert {running_at(trials, trial.started + 1e-6) for trial in trials} == {6}


def test_synchronous_batches_wait_for_their_slowest():
    trials = run(budget=15, workers=6, wait="never", synchronous=True).trials
    for trial in trials:
        assert all(
            other.finished <= trial.started + 1e-6 for other in trials if other.started < trial.started
        )
    assert max(running_at(trials, trial.started) for trial in trials) == 6


def test_the_clock_is_charged_with_the_coordinators_time():
    ticks = iter(range(10**6))
    free = simulate(square(), Settings(budget=3), lambda _: 1, timer=lambda: 0, latency=0).trials
    charged = simulate(
        square(), Settings(budget=3), lambda _: 1, timer=lambda: next(ticks) / 1000, latency=0
    ).trials
    assert free[-1].finished == pytest.approx(len(free)) and charged[-1].finished > 1.002 * len(charged)


def test_under_max_seconds_nothing_starts_that_cannot_finish_and_no_worker_waits():
    result = run(budget=1000, workers=3, max_seconds=450, duration=lambda trial: 100 * trial.cost)
    assert result.stop_reason == "max_seconds"
    assert {trial.status for trial in result.trials} == {"done"}
    assert 350 < max(trial.finished for trial in result.trials) <= 450
    assert {running_at(result.trials, moment) for moment in range(1, 300, 7)} == {3}


def test_a_trial_that_overruns_max_seconds_is_cancelled_at_no_charge():
    result = run(budget=10, workers=2, max_seconds=50, duration=lambda trial: 1e6)
    assert (result.stop_reason, result.spent, {t.status for t in result.trials}) == (
        "max_seconds",
        0,
        {"cancelled"},
    )


def test_a_campaign_in_which_everything_fails_stops_early():
    result = run(square(lambda x, f: 1 / 0), budget=1000, workers=2)
    assert result.stop_reason == "failures" and len(result.trials) < 25


def test_quick_crashes_do_not_stop_a_campaign_whose_slow_trials_succeed():
    problem = square(lambda x, f: None if x["a"] > 0.2 else bowl(x, f))
    result = run(problem, budget=12, workers=16, duration=lambda trial: 1 if trial.x["a"] > 0.2 else 1000)
    assert result.stop_reason == "budget"


def test_learned_costs_run_through_the_loop():
    problem = square(fidelities=[Fidelity("low"), Fidelity("high", cpus=2)])
    result = run(
        problem, budget=1500, workers=3, duration=lambda trial: {"low": 10, "high": 50}[trial.fidelity]
    )
    assert {trial.cost for trial in result.trials} == {10, 100} and 1300 <= result.spent <= 1500


def farm(seconds, proposing=1.0, **options):
    """A first design alone, whose every proposal takes `proposing` seconds. Also returns each write."""
    spent, writes, rng = [0.0], [], np.random.default_rng(0)

    def write(trials):
        spent[0] += proposing * any(trial.status == "running" for trial in trials)
        writes.extend([trials] if trials else [])

    settings = Settings(**{"budget": 600, "workers": 8, "wait": "never"} | options)
    problem, strategy = square(fidelities=LEVELS[1:]), Strategy(initial=600)
    result = simulate(
        problem,
        settings,
        lambda _: seconds * rng.uniform(0.5, 1.5),
        strategy,
        timer=lambda: spent[0],
        latency=0,
        write=write,
    )
    return result, writes


def queue_lengths(writes, workers):
    """After each write: how many trials are pending beyond the workers, and how many have ended."""
    statuses = {}
    for trials in writes:
        statuses |= {trial.id: trial.status for trial in trials}
        counts = Counter(statuses.values())
        yield max(counts["running"] - workers, 0), counts["done"]


def test_a_fast_farm_has_trials_queued_in_batches_and_its_workers_never_wait():
    result, writes = farm(seconds=4)
    trials = result.trials
    assert max(running_at(trials, trial.started + 1e-6) for trial in trials) == 8
    assert {running_at(trials, trial.started + 1e-6) for trial in trials[200:]} == {8}
    assert all(queued <= done / 8 for queued, done in queue_lengths(writes, 8))
    assert max(queued for queued, _ in queue_lengths(writes, 8)) < 20
    assert np.mean([len(each) for each in writes if each[0].status == "running"]) > 4


def test_batches_grow_with_the_results_when_trials_take_no_time():
    _, writes = farm(seconds=1e-4)
    assert all(queued <= done / 8 for queued, done in queue_lengths(writes, 8))
    assert max(map(len, writes)) >= 600 / 20 and len(writes) < 120


@pytest.mark.parametrize(
    "options", [{"seconds": 400}, {"seconds": 1, "workers": 1}, {"seconds": 1, "synchronous": True}]
)
def test_nothing_is_queued_on_a_slow_farm_one_worker_or_in_synchronous_batches(options):
    _, writes = farm(budget=150, **options)
    assert not any(queued for queued, _ in queue_lengths(writes, options.get("workers", 8)))


def test_under_max_seconds_the_wait_in_the_queue_counts():
    result, _ = farm(seconds=4, max_seconds=150)
    cancelled = sum(trial.status == "cancelled" for trial in result.trials)
    assert result.stop_reason == "max_seconds" and result.spent == len(result.trials) - cancelled > 250
    assert cancelled < 4
