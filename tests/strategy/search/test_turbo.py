import itertools
from dataclasses import replace

import numpy as np
import pytest
from beliefs import believing, rng
from scipy import stats
from support import LEVELS, bowl, drive, square

from mfbo_ray import Integer, Optimizer, Problem, Strategy, Trial
from mfbo_ray.acquisition import ExpectedImprovement, Thompson
from mfbo_ray.strategy import Turbo
from mfbo_ray.surrogates.base import tensor


class Script:
    """Feeds trials to trust regions by hand. The first design leaves the best value at 10."""

    def __init__(self, **options):
        self.regions = Turbo(**options).start(square())
        self.numbers = itertools.count()
        self.end(self.start(origin="design"), 10)

    @property
    def region(self):
        return self.regions.live[0]

    @property
    def state(self):
        return self.region.length, self.region.successes, self.region.failures

    def start(self, fidelity="high", origin=None, a=0.5):
        trial = Trial(
            id=next(self.numbers), x={"a": a, "b": 0.5}, fidelity=fidelity, origin=origin or self.region.name
        )
        self.regions.record(trial)
        return trial

    def end(self, trial, value):
        self.regions.record(replace(trial, status="failed" if value is None else "done", value=value))

    def run(self, *values):
        for value in values:
            self.end(self.start(), value)


def test_successes_in_a_row_double_and_failures_in_a_row_halve():
    script = Script(length=0.5)
    script.run(9, 8, 11, 7, 6)
    assert script.state == (0.5, 2, 0)
    script.run(5)
    assert script.state == (1, 0, 0)
    script.run(4, 3, 2)
    assert script.state == (1.6, 0, 0)
    script.run(11, None, 2, 11)
    assert script.state == (0.8, 0, 0)


def test_cheap_results_move_neither_centre_nor_counters():
    script = Script()
    for value in (-100, 100, 100, 100, 100):
        script.end(script.start("low", a=0.9), value)
    assert script.state == (0.8, 0, 0) and script.region.centre.tolist() == [0.5, 0.5]


def test_a_flood_of_late_failures_halves_the_region_once():
    script = Script()
    for trial in [script.start() for _ in range(40)]:
        script.end(trial, 11)
    assert script.state == (0.4, 0, 0)


def test_a_late_result_that_beat_its_own_centre_is_no_failure_and_a_late_best_is_kept():
    script = Script()
    early, overtaken, lucky = script.start(), script.start(), script.start(a=0.2)
    script.end(early, 5)
    script.end(overtaken, 7)
    assert script.state == (0.8, 1, 0)
    script.run(11, 11, 11, 11)
    script.end(lucky, 1)
    assert script.state == (0.4, 1, 0) and script.region.centre.tolist() == [0.2, 0.5]


def test_a_region_that_has_shrunk_away_restarts_and_forgets():
    script = Script(length=0.1, min_length=0.1)
    straggler = script.start()
    script.run(11, 11, 11, 11)
    script.end(straggler, 0)
    assert (script.region.name, script.region.centre, script.state) == ("region-1", None, (0.1, 0, 0))
    assert not script.region.sees(straggler)


def test_the_box_follows_the_lengthscales_and_keeps_its_volume():
    box = Script(length=0.2).region.box(np.array([0.1, 0.9]), None)
    np.testing.assert_allclose(box.high - box.low, [0.2 / 3, 0.2 * 3])
    np.testing.assert_allclose(box.high + box.low, [1, 1])


@pytest.mark.parametrize("acquisition", ["ei", "thompson"])
def test_proposals_stay_in_the_box_around_the_best_target_trial(acquisition):
    strategy = Strategy(acquisition=acquisition, search=Turbo(length=0.02, max_length=0.02))
    optimizer, steps = Optimizer(square(), 8, strategy=strategy), []
    while trials := optimizer.ask(1):
        (trial,), best = trials, optimizer.result().best
        if trial.origin == "region-0":
            steps.append([abs(trial.x[name] - best.x[name]) for name in "ab"])
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    assert len(steps) > 3 and np.prod(steps, axis=1).max() <= 0.01**2 + 1e-12


def test_a_box_of_integers_that_is_used_up_makes_way_for_a_new_region():
    grid = {"a": Integer(0, 40), "b": Integer(0, 40)}
    problem = Problem(grid, evaluate=lambda x, _: (x["a"] - 12) ** 2 + (x["b"] - 30) ** 2)
    origins = [t.origin for t in drive(Optimizer(problem, 50, strategy=Strategy(search="turbo"))).trials]
    assert origins.count("region-0-last-design") == 1 and "region-1" in origins


@pytest.mark.parametrize("acquisition", [ExpectedImprovement(), Thompson()], ids=["ei", "thompson"])
def test_a_region_wins_the_next_trial_as_often_as_its_design_is_likely_to_be_the_better(acquisition):
    """Eq. 66, for two regions whose models are independent."""
    belief, generator, designs = believing(), rng(), tensor([[0.55], [0.6]])
    bids = [
        [
            acquisition.sample_value(belief, acquisition.score(belief, generator), x, generator)
            for x in designs[:, None]
        ]
        for _ in range(400)
    ]
    mean, variance = belief.views(designs)[0].moments()
    chance = stats.norm.cdf(float((mean[1] - mean[0]) / variance.sum().sqrt()))
    assert 0.05 < chance < 0.95
    assert np.mean([first < second for first, second in bids]) == pytest.approx(chance, abs=3 * 0.5 / 20)


def test_several_regions_all_propose_and_restart_with_designs_of_their_own():
    strategy = Strategy(acquisition="thompson", search=Turbo(regions=2, min_length=0.3, failures=2))
    result = drive(Optimizer(square(fidelities=LEVELS[1:]), 45, strategy=strategy), workers=3)
    assert {"region-0", "region-1", "region-2-design"} <= {trial.origin for trial in result.trials}
    assert result.best.value < 1e-5  # By chance: 0.1%.
