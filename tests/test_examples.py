"""The examples run as they are, on Ray and into MLflow, and their answers are right."""

import math
import runpy

import numpy as np
import pytest
from support import ROOT, assert_mirrored, monte_carlo, proposed

from mfbo_ray import load


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.fixture
def tracked(shared_ray, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    return store


def test_own_parts():
    result = run("own_parts")["optimizer"].result()
    chosen = [trial.fidelity for trial in result.trials if trial.origin == "search"]
    assert chosen[:6] == ["low", "low", "high"] * 2
    assert result.best.value > 13.5  # The optimum is 13.80.
    values = [result.problem.evaluate(trial.x, "high") for trial in proposed(result)]
    assert sum(value > 13 for value in values) >= 3  # By chance: under 1%.


def test_limits(tracked):
    result = run("limits")["result"]
    # Buckling and the known constraint both bind: r³ t is given, and r = 25 t.
    radius = (25 * 2000**2 * 5e4 / (math.pi**3 * 2.1e5)) ** 0.25
    lightest = 7.8e-3 * max(2 * math.pi * radius**2 / 25, 200)
    assert lightest <= result.best.value < 1.12 * lightest  # By chance: 1.6%.
    assert all(trial.x["radius"] <= 25 * trial.x["wall"] for trial in result.trials)
    assert_mirrored(tracked, result)


def test_front(tracked):
    result = run("front")["result"]
    parent, _ = assert_mirrored(tracked, result)
    # For its mass, the tallest beam sags least: the front lies on two edges, which chance never meets.
    assert sum(trial.x["width"] < 0.505 or trial.x["height"] > 1.995 for trial in result.pareto) >= 2
    assert 3.4 < result.hypervolume < 4.36  # The whole front has 4.35.
    assert parent.data.metrics["hypervolume"] == pytest.approx(result.hypervolume)


def test_many_variables(tracked):
    example = run("many_variables")
    # Each term's variance goes with its weight squared.
    weights = 1 / np.arange(1, 41) ** 4
    shares = [example["shares"][name] for name in ("rib0", "rib1")]
    assert shares == pytest.approx(weights[:2] / weights.sum(), abs=0.05)
    # One random design in 21 is this good, and the median of five 0.1% of the time.
    last = proposed(example["result"])[-5:]
    assert np.median([example["simulate"](trial.x, "fine") for trial in last]) < 0.045
    assert example["result"].best.value < 0.045


def test_robust(tracked, tmp_path):
    example = run("robust")
    estimate = example["estimate"]
    assert 0.988 < np.mean(monte_carlo(example["problem"], estimate.x)["stress"] <= 250) < 0.998
    assert load(next(tmp_path.glob("runs/tank-*"))).estimate == estimate
