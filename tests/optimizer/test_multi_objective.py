"""Several objectives, in whole campaigns."""

import math

import moocore
import numpy as np
import pytest
from support import drive, proposed, square, vector

from mfbo_ray import Limit, Optimizer, Strategy
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.variables import Real


@pytest.mark.parametrize(("name", "share"), [("auto", 0.85), ("parego", 0.81)])
def test_a_concave_front_is_covered_within_a_limit(name, share):
    def evaluate(x, fidelity):
        radius = 1 + (x["b"] - 0.6) ** 2 + 0.05 * (fidelity == "low")
        return {
            "p": radius * math.cos(x["a"] * math.pi / 2),
            "q": -radius * math.sin(x["a"] * math.pi / 2),
            "a2": x["a"],
        }

    shape = {"objectives": {"p": "min", "q": "max"}, "constraints": {"a2": Limit(max=0.8)}}
    problem = square(evaluate, **shape, reference={"p": 1.2, "q": -1.2})
    result = drive(Optimizer(problem, 11, strategy=Strategy(acquisition=name)), workers=2)
    angles = np.linspace(0, 0.4 * math.pi, 2000)
    whole = moocore.hypervolume(np.column_stack([np.cos(angles), np.sin(angles)]), ref=[1.2, 1.2])
    assert share * whole < result.hypervolume < whole  # By chance: 0.3% and 1.5%.
    assert all(trial.fidelity == "high" and trial.x["a"] <= 0.8 for trial in result.pareto)


def test_four_objectives_without_a_reference_point():
    corners = {"p": (0.2, 0.2), "q": (0.2, 0.6), "r": (0.6, 0.2), "s": (0.6, 0.6)}

    def evaluate(x, fidelity):
        return {
            name: math.dist(corner, vector(x)) ** 2 + 0.1 * (fidelity == "low")
            for name, corner in corners.items()
        }

    result = drive(Optimizer(square(evaluate, objectives=dict.fromkeys(corners, "min")), 7), workers=3)
    assert len(result.pareto) >= 4 and result.estimate is None
    # The front is the corners' hull, 16% of the box. By chance: under 0.1%.
    assert np.mean([np.abs(vector(trial.x) - 0.4).max() <= 0.2 for trial in proposed(result)]) > 0.75


@pytest.mark.parametrize("scale", [1, 1e6])
def test_a_concave_front_is_found_whole_without_a_reference_in_any_units(scale):
    def zdt2(x, fidelity):
        a, g = x["x0"], 1 + 3 * (x["x1"] + x["x2"] + x["x3"])
        return {"a": a * scale - 7, "b": g * (1 - (a / g) ** 2) / scale}

    variables = {f"x{axis}": Real(0, 1) for axis in range(4)}
    result = drive(Optimizer(Problem(variables, evaluate=zdt2, objectives={"a": "min", "b": "min"}), 24))
    front = [[(t.outputs["a"] + 7) / scale, t.outputs["b"] * scale] for t in result.pareto]
    # The true front has 1.21 − 2/3. Its two ends alone have 39% of that, and random designs none.
    assert moocore.hypervolume(front, ref=[1.1, 1.1]) > 0.85 * (1.21 - 2 / 3)


def test_the_reported_reference_grows_to_cover_the_front_and_for_nothing_else():
    optimizer = Optimizer(Problem({"x": Real(0, 9)}, objectives={"a": "min", "b": "max"}), 5)
    for x, (a, b) in enumerate([(0, 0), (1, 2), (2, 4), (3, 6), (4, 10), (99, 1)]):
        optimizer.add({"x": x}, "target", {"a": a, "b": b})
    assert optimizer.result().reference == pytest.approx({"a": 4.4, "b": -1})
    optimizer.add({"x": 8}, "target", {"a": 10, "b": 11})
    assert optimizer.result().reference == pytest.approx({"a": 11, "b": -1.1})
