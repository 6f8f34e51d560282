"""The best curve against the data."""

from dataclasses import replace

import numpy as np
import pytest
from stated import WING, answered, decay

from mfbo_ray import InputError, Match, Problem, Real
from mfbo_ray.report import plots


def lowest(result, fidelity):
    return min((t for t in result.trials if t.fidelity == fidelity), key=lambda t: t.value)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def plotted(values, at):
    problem = Problem({"a": Real(1, 2)}, evaluate=lambda x, f: x["a"] * np.array(values))
    return plots.plot_match(answered(replace(problem, objectives={"y": Match(values, at=at)}), 2)).axes[0]


@pytest.mark.parametrize("pairs", [False, True])
def test_it_shows_the_data_the_best_curves_and_the_residuals(pairs):
    result = answered(decay(pairs=pairs), 20)
    match, best, cheap = result.problem.matches["y [m]"], lowest(result, "high"), lowest(result, "low")
    figure = plots.plot_match(result)
    curves, gaps = figure.axes
    assert curves.collections[0].get_offsets().tolist() == np.c_[match.at, match.values].tolist()
    for line, trial, bias in zip(curves.lines, (best, cheap), (0, 0.1), strict=True):
        at, y = line.get_data()
        assert len(at) == 12 + 7 * pairs
        assert y == pytest.approx(trial.x["height"] * np.exp(-trial.x["rate"] * at) + bias)
    residuals = gaps.lines[0].get_ydata()
    assert residuals[0] == pytest.approx(best.x["height"] - 2)
    assert np.sqrt(np.mean(residuals**2)) == pytest.approx(best.value)
    assert len(curves.collections[1].get_segments()) == 8
    assert f"best run: trial {best.id} at high, RMS gap {best.value:.3g}" in legend(figure)


def test_values_of_weight_0_are_marked_and_do_not_set_the_view():
    values = np.array(decay(6).matches["y [m]"].values)
    values[[1, 2, 5]] = 0, 1e6, 0.5  # The 0 is a blank.
    match = Match(values, [1, 0, 0, 1, 1, 0], np.linspace(0, 3, 6))
    figure = plots.plot_match(answered(replace(decay(6), objectives={"y [m]": match})))
    curves, gaps = figure.axes
    assert curves.lines[0].get_ydata().tolist() == [1e6, 0.5] and curves.get_ylim()[1] < 4
    spans = [path.get_extents().intervalx for path in curves.collections[1].get_paths()]
    assert np.ravel(spans) == pytest.approx([0.3, 1.5, 2.7, 3])
    assert gaps.lines[0].get_xdata() == pytest.approx([0, 1.8, 2.4])
    assert "weight 0: not matched" in legend(figure)


def test_frequencies_get_a_log_axis_and_sweeps_and_loops_keep_their_order():
    assert plotted([1.0] * 9, np.logspace(1, 5, 9)).get_xscale() == "log"
    assert plotted([1.0] * 200, np.arange(1, 201)).get_xscale() == "linear"
    for at, drawn in [
        ([0, 1, 2, 3, 0, 1, 2, 3], [0, 1, 2, 3, np.nan, 0, 1, 2, 3]),
        ([0, 1, 2, 3, 2, 1, 0], [0, 1, 2, 3, 2, 1, 0]),
        ([3, 0, 4, 1, 2], [0, 1, 2, 3, 4]),
    ]:
        assert plotted([1.0] * len(at), at).lines[0].get_xdata() == pytest.approx(drawn, nan_ok=True)


def test_before_the_target_has_run_the_best_cheap_run_leads():
    result = answered(decay(), 1)
    assert legend(plots.plot_match(answered(decay(), 2)))[1].startswith("best run: trial 1")
    assert legend(plots.plot_match(result))[1].startswith("best cheap run: trial 0")
    with pytest.raises(InputError, match=r"no run has given 'y \[m\]' yet"):
        plots.plot_match(replace(result, trials=[]))
    with pytest.raises(InputError, match="unknown match 'end'"):
        plots.plot_match(result, "end")
    with pytest.raises(InputError, match="no objective that is a Match"):
        plots.plot_match(answered(WING))


def test_a_gap_converges_on_a_log_axis():
    result = answered(decay(), 20)
    (panel,) = plots.plot_progress(result).axes
    assert (panel.get_yscale(), panel.get_ylabel()) == ("log", "RMS gap of y [m]")
    assert result.best.value / 2 < panel.get_ylim()[0] < result.best.value
