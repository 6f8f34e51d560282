"""The effort of a proposal follows the run times."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import bowl, square

from mfbo_ray import Optimizer, Strategy
from mfbo_ray.acquisition import ExpectedImprovement
from mfbo_ray.acquisition.fantasy import distinct_runs
from mfbo_ray.proposal.pace import Pace
from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import tensor

HOUR, INSTANT = 3600, 1e-3


def wavy(x, fidelity):
    return bowl(x, fidelity) + 0.1 * np.sin(30 * x["a"]) * np.sin(30 * x["b"])


def with_results(count, low, high, **strategy):
    optimizer = Optimizer(square(wavy), 1e4, strategy=Strategy(**strategy))
    for number, x in enumerate(map(square().space.decode, np.random.default_rng(0).random((count, 2)))):
        fidelity, seconds = ("low", low) if number % 4 else ("high", high)
        optimizer.add(x, fidelity, wavy(x, fidelity), seconds=seconds)
    return optimizer


@pytest.mark.parametrize(
    ("results", "low", "high", "count", "pace"),
    [
        (320, INSTANT, INSTANT, 64, Pace(True, 20, 20, frugal=True)),
        (32, INSTANT, INSTANT, 64, Pace(True, 2, 2)),  # Few results carry no large block, and get full care.
        (320, INSTANT, INSTANT, 4, Pace()),  # A few workers repeat exactly, whatever their clocks say.
        (320, INSTANT, HOUR, 64, Pace()),
        (320, INSTANT, None, 64, Pace(True, 20, 20, True)),  # The target is guessed from its cost.
        (320, HOUR, HOUR, 4096, Pace()),
        (320, 100, 100, 1024, Pace(True, 16, 16, True)),  # Ten results a second, but very many in flight.
        (320, None, None, 4096, Pace()),
    ],
)
def test_the_pace_follows_run_times_and_the_size_of_the_farm(results, low, high, count, pace):
    assert Pace.of(with_results(results, low, high)._history, count) == pace


def test_a_long_target_run_stays_careful_amid_a_stream_of_instant_ones():
    optimizer = with_results(8, INSTANT, HOUR)
    for x in map(square().space.decode, np.random.default_rng(1).random((312, 2))):
        optimizer.add(x, "low", wavy(x, "low"), seconds=INSTANT)
    assert Pace.of(optimizer._history, 64) == Pace(hurried=False, block=1, exploring_block=20)


def test_instant_trials_share_their_scoring_and_long_ones_do_not():
    calls = []

    @dataclass(frozen=True)
    class Counted(ExpectedImprovement):
        def score(self, belief, rng):
            calls[-1] += 1
            return super().score(belief, rng)

    for seconds in (HOUR, INSTANT):
        calls.append(0)
        trials = with_results(160, seconds, seconds, acquisition=Counted()).ask(30)
        assert len({(*trial.x.values(), trial.fidelity) for trial in trials}) == 30
    assert calls[0] == 30 and calls[1] <= 10


def test_each_run_of_a_block_keeps_half_its_variance_given_those_before():
    optimizer = with_results(12, None, None)
    optimizer.predict([{"a": 0, "b": 0}])
    belief = optimizer._proposer.evidence.models().update()
    points = tensor(np.column_stack([np.random.default_rng(0).random((60, 2)) / 2, np.ones(60)]))
    expected, posterior = [], belief.objective
    for row, point in enumerate(points[:, None]):
        before, now = (each.moments(point)[1] + each.noise(point) for each in (belief.objective, posterior))
        if now > before / 2:
            expected.append(row)
            posterior = posterior.extend(point, None)
    assert 2 < len(expected) < 30
    assert distinct_runs(belief, points, 60) == expected and distinct_runs(belief, points, 2) == expected[:2]


def counting(tuned, **more):
    """A strategy whose model appends to `tuned` the number of results of each tuning."""

    @dataclass(frozen=True)
    class Counted(AR1):
        def fit(self, data, domain, previous=None, *, tune=True):
            tuned.extend([len(data)] * tune)
            return super().fit(data, domain, previous, tune=tune)

    return Strategy(surrogate=Counted(), **more)


def test_a_slow_farm_still_tunes_at_each_tenth_when_it_has_hundreds_of_target_results():
    tuned = []
    optimizer = Optimizer(square(wavy), 1000, strategy=counting(tuned, initial=0))
    designs = [{"a": a, "b": b} for a, b in np.random.default_rng(0).random((340, 2))]
    for batch in (designs[:300], designs[300:]):
        for x in batch:
            optimizer.add(x, "high", wavy(x, "high"))
        optimizer.ask()
    assert {300, 340} <= set(tuned)


@pytest.mark.slow
def test_a_fast_farm_tunes_seldom_once_it_has_many_results_and_still_finds_the_best_of_many_hills():
    tuned = []
    optimizer = Optimizer(square(wavy), 1000, max_trials=400, strategy=counting(tuned))
    while trials := optimizer.ask(16 + len(optimizer.trials) // 8):
        for trial in trials:
            optimizer.tell(trial.id, wavy(trial.x, trial.fidelity), seconds=INSTANT)
    assert sum(size > 256 for size in tuned) <= 1 and len(tuned) > 8  # Doubling from 16 would give five.
    a, b = np.meshgrid(*[np.linspace(0, 1, 2001)] * 2)
    # Of 400 random designs, the best would be about 0.005 above the optimum.
    assert optimizer.result().best.value < wavy({"a": a, "b": b}, "high").min() + 1e-4
