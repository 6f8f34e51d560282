"""The contour, the limits' slices and the parallel coordinates, against the formulas that made the runs."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from stated import WING, answered
from support import LEVELS, cube, square

from mfbo_ray import Categorical, InputError, Limit, Problem, Real
from mfbo_ray.report import plots, style


@pytest.fixture(scope="module")
def wedge():
    """The mass is a + b, and what binds is a formula: a + 2b must be at least 1."""
    problem = square(
        lambda x, f: {"mass": x["a"] + x["b"], "load": x["b"], "heat": x["a"]},
        objectives={"mass": "min"},
        derived={"strength": "a + 2 * load"},
        constraints={"heat": Limit(max=5), "strength": Limit(min=1)},
        known="a <= 0.8",
    )
    return answered(problem, 40)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_contour_has_the_objective_the_feasible_region_and_the_runs(wedge):
    figure = plots.plot_contour(wedge, ["a", "b"])
    bands, limit, infeasible = (each for each in figure.axes[0].collections if isinstance(each, ContourSet))
    for low, high, band in zip(bands.levels, bands.levels[1:], bands.get_paths()[1:], strict=False):
        masses = band.vertices.sum(1)
        assert (masses.min(), masses.max()) == pytest.approx((low, high), abs=0.02)
    assert limit.get_paths()[0].vertices @ [1, 2] == pytest.approx(1, abs=0.02)
    inside = infeasible.get_paths()[0].contains_points([(0.2, 0.3), (0.9, 0.9), (0.2, 0.5), (0.7, 0.9)])
    assert inside.tolist() == [True, True, False, False]
    assert "strength at least 1 (binding)" in legend(figure)
    marks = np.vstack(style.links(figure.axes[0]))
    assert sorted(marks[:, [3, 0, 2]].tolist()) == [[t.id, t.x["a"], t.x["b"]] for t in wedge.trials]
    with pytest.raises(InputError, match="two different variables"):
        plots.plot_contour(wedge, ["a", "a"])


def test_a_limits_slice_crosses_where_the_formula_does_and_the_binding_one_is_thick(wedge):
    figure = plots.plot_limit_slices(wedge, ["b"])
    strength, heat = figure.axes[0].lines[:2]
    assert legend(figure)[:2] == ["strength at least 1 (binding)", "heat at most 5"]
    crossing = np.interp(0, strength.get_ydata(), strength.get_xdata())
    assert crossing == pytest.approx((1 - wedge.best.x["a"]) / 2, abs=0.01)
    assert strength.get_linewidth() > heat.get_linewidth() and (heat.get_ydata() > 0).all()
    with pytest.raises(InputError, match="needs a limit"):
        plots.plot_limit_slices(answered(square(), 8))


def test_a_contour_takes_choices_and_sizes_on_a_log_scale():
    result = answered(replace(WING, objectives={"ratio": "min"}), 24)
    panel, bar = plots.plot_contour(result, ["skin", "rib"]).axes
    assert (panel.get_xscale(), bar.get_ylabel()) == ("log", "ratio")
    assert [label.get_text() for label in panel.get_yticklabels()] == list(WING.variables["rib"].choices)


def test_parallel_coordinates_put_each_run_at_its_values_and_an_outlier_past_the_end():
    def evaluate(x, fidelity):
        return {"lift": -1e9 if x["size"] < 2 else x["size"]}

    variables = {"size": Real(1, 100, log=True), "alloy": Categorical(["al", "ti", "fe"])}
    problem = Problem(variables, evaluate=evaluate, objectives={"lift": "max"}, detect_penalties=False)
    result = answered(problem, 30)
    runs, best = plots.plot_parallel_coordinates(result).axes[0].collections[:2]
    heights = np.array(runs.get_segments())[..., 1]
    trials = sorted(result.trials, key=lambda trial: (trial.value, -trial.id))
    assert heights[:, 0] == pytest.approx([np.log10(trial.x["size"]) / 2 for trial in trials])
    assert heights[:, 1].tolist() == [{"al": 0, "ti": 0.5, "fe": 1}[trial.x["alloy"]] for trial in trials]
    lifts = np.array([trial.value for trial in trials])
    real = lifts > 0
    assert heights[real, 2] == pytest.approx((lifts[real] - lifts[real].min()) / np.ptp(lifts[real]))
    assert (~real).any() and (heights[~real, 2] < 0).all() and best.get_segments()[0][-1, 1] == 1


def test_of_many_variables_the_axes_go_to_those_on_which_the_best_runs_agree():
    result = answered(Problem(cube(30), LEVELS, lambda x, f: x["x17"] + x["x29"]), 1200)
    (panel,) = plots.plot_parallel_coordinates(result).axes
    labels = [label.get_text() for label in panel.get_xticklabels()]
    assert len(labels) == 11 and {"x17", "x29", "value"} <= set(labels)
    assert panel.get_title("left") == "350 of 600 runs"
