"""Data and fits that go wrong end no campaign."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import LEVELS, drive, square

from mfbo_ray import Limit, Optimizer, Strategy
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import tensor


def test_constant_outputs_are_logged_and_end_nothing(caplog):
    result = drive(Optimizer(square(lambda x, f: 7.0), 6), workers=2)
    assert (result.stop_reason, result.best.value) == ("budget", 7)
    assert "Every value of 'value' so far is the same" in caplog.text and "no proposal" not in caplog.text


def test_repeated_points_end_nothing():
    optimizer = Optimizer(square(), 5)
    for value in [1.0] * 20 + [1.5, 0.5]:
        optimizer.add({"a": 0.5, "b": 0.5}, "high", value)
        optimizer.add({"a": 0.5, "b": 0.5 + 1e-13}, "low", value)
    assert optimizer.noisy
    assert drive(optimizer).stop_reason == "budget"


@dataclass(frozen=True)
class Brittle(AR1):
    always: bool = False

    def fit(self, data, domain, previous=None, *, tune=True):
        if tune or self.always:
            raise RuntimeError("no convergence")
        return super().fit(data, domain, previous, tune=False)


@pytest.mark.parametrize(
    ("always", "fallback"), [(False, "earlier hyperparameters"), (True, "space-filling design")]
)
def test_a_failed_fit_is_logged_with_its_cause_and_ends_nothing(caplog, always, fallback):
    result = drive(Optimizer(square(), 6, strategy=Strategy(surrogate=Brittle(always))))
    assert result.stop_reason == "budget" and result.best is not None
    assert "no convergence" in caplog.text and fallback in caplog.text


def cantilever(unit):
    """A beam whose sag spans two decades. The cheap level gives it a tenth too low, and in this `unit`."""

    def evaluate(x, fidelity):
        width, depth = 1 + x["a"], 1 + 3 * x["b"]
        return {
            "mass": width * depth,
            "sag": 60 / (width * depth**3) * (0.9 * unit if fidelity == "low" else 1),
        }

    return square(evaluate, objectives={"mass": "min"}, constraints={"sag": Limit(max=1.5)})


def seem_feasible(problem, at_target):
    """Which the model would allow: a thin beam, which sags by 15, and a thick one, which sags by 0.6."""
    optimizer = Optimizer(problem, 10)
    grid = [(a, b, 0) for a in (0, 0.5, 0.95, 1) for b in (0, 0.3, 0.6, 0.95, 1)]
    for a, b, level in (points := grid + [(*unit, 1) for unit in at_target]):
        optimizer.add(x := {"a": a, "b": b}, name := LEVELS[level].name, problem.evaluate(x, name))
    belief = ModelManager(AR1(), Dataset.none(problem).plus(optimizer.trials, np.array(points))).update()
    beams = {"thin": [0, 0.2, 1], "thick": [0.9, 0.92, 1]}
    return [name for name, point in beams.items() if len(belief.likely_feasible(tensor([point])))]


@pytest.mark.parametrize("at_target", [[], [(1, 1)], [(1, 1), (0.9, 0.9), (0.8, 1)]])
def test_a_few_safe_target_results_do_not_hide_what_the_cheap_level_shows_of_a_limit(at_target):
    assert seem_feasible(cantilever(1), at_target) == ["thick"]


@pytest.mark.parametrize("at_target", [[(1, 1), (0.9, 0.9)], [(1, 1), (0.95, 0.95)]])
def test_one_pair_shows_that_a_limited_output_has_other_units_at_the_cheap_level(at_target):
    assert "thick" in seem_feasible(cantilever(1000), at_target)
