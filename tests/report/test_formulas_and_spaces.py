"""What the summary, the models and the page make of formulas, conditions, equalities and candidates."""

import re
from dataclasses import replace

import numpy as np
import pytest
from stated import SOLVENTS, WING, answered, decay, saved
from support import square

from mfbo_ray import Categorical, InputError, Problem, Real, diagnose
from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.sensitivity import importance, total_indices
from mfbo_ray.problem.formatting import answer, cautions
from mfbo_ray.problem.space import Space
from mfbo_ray.report import plots
from mfbo_ray.report.page import write_report


@pytest.fixture(scope="module")
def wing():
    """Its best design has plain ribs, and so no web."""
    return answered(replace(WING, objectives={"ratio": "min"}, known="rib == 'plain' or span < 1"), 24)


def page_of(directory, result):
    """The page's text, with a space for each run of tags."""
    html = write_report(saved(directory, result)).read_text()
    assert "Not shown" not in html or len(result.trials) < 10
    return re.sub(r"(<[^>]*>|\s)+", " ", html).replace("&#39;", "'")


def test_the_summary_gives_formulas_and_marks_what_is_inactive(wing):
    lines, outputs = answer(wing), wing.best.outputs
    assert lines[4:6] == ["  web is inactive", f"  ratio = lift / drag = {outputs['ratio']:.6g}"]
    assert {f"  lift = {outputs['lift']:.6g}", "  warm = 2 * heat = 6"} <= set(lines)
    assert answer(answered(decay()))[0].startswith("Best RMS gap of y [m]: ")


def test_the_summary_names_the_candidate_and_keeps_its_columns_from_the_outputs():
    assert answer(answered(SOLVENTS))[1:4] == ["  name = oil", "  code = 7", "  candidate.yield = 10"]
    two = replace(SOLVENTS, objectives={"yield": "max", "big": "max"}, derived={"big": "size"})
    header, row = (line.split() for line in answer(answered(two))[1:3])
    assert (header[1], row[1], header[3], row[3]) == ("yield", "-3.66667", "name", "oil")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gradient_that_contradicts_the_values_is_a_caution(sign):
    problem = square(lambda x, f: {"value": x["a"] + 2 * x["b"], "gradient": {"a": sign, "b": 2 * sign}})
    assert ("the wrong sign" in " ".join(cautions(answered(problem, 40)))) == (sign < 0)


def test_a_formula_is_diagnosed_by_its_operands(wing):
    found = diagnose(wing)
    assert list(found.outputs) == ["lift", "drag", "peak"] and found.fidelities[-1].error < 0.3
    assert "It follows from what is modelled: lift, drag." in str(found)
    with pytest.raises(InputError, match=r"ratio = lift / drag has no model.*objective='lift'"):
        importance(wing)
    with pytest.raises(InputError, match=r"area = span \* skin is exact"):
        Fitted(wing, objective="area")
    exact = replace(wing.problem, objectives={"area": "min"})
    assert list(diagnose(answered(exact, 12)).outputs) == ["peak"]


def test_slices_leave_out_an_inactive_variable_and_place_ordinal_numbers(wing):
    fitted = Fitted(wing, objective="lift")
    panels = {panel.get_xlabel(): panel for panel in plots.plot_slices(fitted).axes}
    assert set(panels) == {"span", "skin", "rib"} and panels["skin"].get_xscale() == "log"
    assert list(panels["skin"].lines[0].get_xdata()) == [1 / 3, 2.2, 4.7, 10]
    assert panels["span"].lines[1].get_xydata().tolist() == [[wing.best.x["span"], wing.best.outputs["lift"]]]
    (web,) = plots.plot_slices(fitted, ["web"]).axes
    assert np.ptp(web.lines[0].get_ydata()) < 1e-9 and web.get_title() == "inactive in this design"


def test_a_variable_matters_only_where_it_is_active():
    """With w uniform or else 0, the variance is 5/48. Half of 1/12 is w's, and half of 1/6 the switch's."""
    space = Space({"on": Categorical([False, True]), "w": Real(0, 1, when="on == True")})
    assert total_indices(lambda units: units[:, 1], space) == pytest.approx([0.8, 0.4], abs=0.03)


def test_slices_and_importance_stay_on_the_equalities():
    variables = {"a": Real(0, 1), "b": Real(0, 1), "c": Real(0.2, 1)}
    problem = Problem(variables, evaluate=lambda x, f: x["b"] + x["c"], known="a + b + c == 1")
    (panel,) = plots.plot_slices(answered(problem, 15), ["a"]).axes
    a, value = panel.lines[0].get_data()
    assert np.isnan(value[a > 0.801]).all() and value[a < 0.8] == pytest.approx(1 - a[a < 0.8], abs=0.01)
    totals = total_indices(lambda units: (units @ [1, 1, 0.8]).round(6), problem.space)
    assert totals.tolist() == [0, 0, 0]


def test_the_page_lists_formulas_and_says_what_is_modelled(tmp_path, wing):
    page = page_of(tmp_path, wing)
    assert "web inactive It counts only when rib == 'box'" in page
    assert f"area span * skin {wing.best.outputs['area']:.6g}" in page
    assert "area = span * skin is exact" in page and "drag operand of an objective" in page


def test_the_page_leads_with_the_match_or_the_candidate(tmp_path):
    page = page_of(tmp_path / "match", answered(decay(slopes=False), 12))
    assert page.index("lowest RMS gap") < page.index("y [m] against the data") < page.index("The best design")
    page = page_of(tmp_path / "rows", answered(SOLVENTS))
    assert "Its row among the 4 candidates name oil code 7 candidate.yield 10" in page
    assert '["trial","status","fidelity","yield","name","code","candidate.yield","size"' in page
