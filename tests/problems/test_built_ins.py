import math
import os
import shutil
import sys

import numpy as np
import pytest
import scipy.optimize
from support import vector

from mfbo_problems import airfoils, thermal_fin, xfoil
from mfbo_ray import InputError, load_problem
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.surrogates.base import tensor


def value(name, x, fidelity="high"):
    problem = load_problem(name)
    return problem.evaluate(dict(zip(problem.variables, x, strict=True)), fidelity)


HARTMANN = [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]


@pytest.mark.parametrize(
    ("name", "x", "optimum"),
    [
        ("forrester", [0.757249], -6.020740),
        ("levy2", [1, 1], 0),
        ("hartmann6", HARTMANN, -3.042458),
        ("hartmann6-useless", HARTMANN, -3.042458),
        ("hartmann6-park", HARTMANN, -3.322368),
        ("rastrigin5", [0.1] * 5, 0),
        ("hartmann3", [0.114614, 0.555649, 0.852547], -3.86278),
        ("currin", [0.216667, 0], 13.798722),
        ("borehole", [0.15, 100, 115_600, 1110, 116, 700, 1120, 12_045], 309.57559),
    ],
)
def test_published_optima(name, x, optimum):
    assert value(name, x) == pytest.approx(optimum, abs=1e-5)


def test_cheap_levels():
    assert value("forrester", [0.5], "low") == pytest.approx(0.5 * math.sin(2) - 5)
    assert value("levy2", [1, 1], "low") == pytest.approx(1.1)
    fourth_well = [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381]
    assert value("hartmann6", fourth_well, "low") - value("hartmann6", fourth_well) == pytest.approx(
        3.2 / 1.94
    )
    corners = [value("currin", [a, b]) for a in (0.45, 0.55) for b in (0, 0.07)]
    assert value("currin", [0.5, 0.02], "low") == pytest.approx(np.mean(corners))
    centre = [0.1, 25_050, 89_335, 1050, 89.55, 760, 1400, 10_950]
    assert value("borehole", centre, "low") / value("borehole", centre) == pytest.approx(
        2.5 / math.pi, rel=1e-4
    )
    third_well = [0.1091, 0.8732, 0.5547]
    low, medium, high = (value("hartmann3", third_well, level) for level in ("low", "medium", "high"))
    assert low - medium == pytest.approx(medium - high) == pytest.approx(0.1, abs=0.01)


def test_the_fin_converges_as_its_mesh_is_refined():
    coarse, medium, fine = (thermal_fin.root_temperature([0.4, 0.6, 0.8, 1.2], 0.1, n) for n in (4, 8, 16))
    # The re-entrant corners make the order 4/3.
    assert math.log2((coarse - medium) / (medium - fine)) == pytest.approx(4 / 3, abs=0.15)


def test_a_barely_cooled_fin_is_as_hot_as_its_surface_demands():
    """Nearly isothermal, so the unit of heat leaves evenly through the sides, the top and the fins."""
    surface = 2 * 3 + 1 + 8 * (2 * 2.5 + 0.25)
    assert thermal_fin.root_temperature([1] * 4, 1e-6, 2) == pytest.approx(1 / (1e-6 * surface), rel=1e-3)


def test_with_insulating_fins_the_post_follows_the_one_dimensional_solution():
    biot = 0.005
    m = math.sqrt(2 * 0.75 * biot)  # A quarter of each side is covered.
    expected = (math.cosh(4 * m) + biot / m * math.sinh(4 * m)) / (
        m * math.sinh(4 * m) + biot * math.cosh(4 * m)
    )
    assert thermal_fin.root_temperature([1e-9] * 4, biot, 4) == pytest.approx(expected, rel=0.01)


def test_the_fin_has_its_optimum_inside_the_bounds():
    problem = load_problem("thermal-fin")
    end = scipy.optimize.minimize(
        lambda u: problem.evaluate(problem.space.decode(u), "coarse")["value"],
        np.full(5, 0.5),
        bounds=[(0, 1)] * 5,
    )
    assert np.all((end.x[[0, 1, 4]] > 0.05) & (end.x[[0, 1, 4]] < 0.95))


def test_parsec_has_the_geometry_that_its_variables_name():
    x = load_problem("parsec").space.decode(np.linspace(0.1, 0.9, 10))
    chord, height = airfoils.parsec_outline(x).T
    assert (chord[height.argmax()], chord[height.argmin()]) == pytest.approx(
        (x["x_up"], x["x_lo"]), abs=0.011
    )
    assert (height.max(), height.min(), height[0], height[-1]) == pytest.approx(
        (x["y_up"], x["y_lo"], x["y_te"], x["y_te"]), abs=1e-4
    )


def test_naca_with_its_crest_at_the_nose_is_finite():
    assert np.isfinite(airfoils.naca4_outline({"c_max": 0.08, "x_max": 0.0, "t_max": 0.1})).all()


@pytest.mark.xfoil
@pytest.mark.parametrize(
    ("name", "x", "ratios", "objective"),
    [
        ("naca4", [0.02, 0.4, 0.12], [101.0, 107.0, 109.9, 103.3], -104.4),
        ("naca4", [0.04, 0.4, 0.12], [142.5, 149.3, 153.8, 145.1], -146.6),
        (
            "parsec",
            [0.0325, 0.375, 0.1, -0.7, 0.425, -0.08, 0.65, 0, -5.5, 6],
            [83.8, 83.8, 85.0, 84.1],
            -84.1,
        ),
    ],
)
def test_xfoil_gives_the_reference_values(name, x, ratios, objective):
    assert list(value(name, x).values()) == pytest.approx([objective, *ratios], rel=0.02)
    assert value(name, x, "low")["value"] == pytest.approx(-ratios[0], rel=0.02)


@pytest.mark.xfoil
def test_a_flow_that_xfoil_cannot_solve_gives_no_value(tmp_path):
    outline = airfoils.naca4_outline({"c_max": 0.08, "x_max": 0.8, "t_max": 0.25})
    with pytest.raises(BadAnswer, match=r"XFOIL (did not converge|hung|crashed)"):
        xfoil.lift_and_drag(outline, xfoil.Condition(0.9, 40, 6.3e6), tmp_path)


@pytest.mark.parametrize("present", [[], ["xfoil"]])
def test_a_missing_xfoil_or_display_gets_the_install_command(present, tmp_path, monkeypatch):
    for name in present:
        (tmp_path / name).symlink_to(shutil.which("true"))
    monkeypatch.setenv("PATH", os.fspath(tmp_path))
    monkeypatch.delenv("DISPLAY", raising=False)
    with pytest.raises(InputError, match="apt-get install xfoil xvfb"):
        value("naca4", [0.02, 0.4, 0.12])


@pytest.mark.usefixtures("no_fallbacks")
def test_the_built_in_targets_are_botorchs():
    from botorch import test_functions as theirs

    for name, function in [
        ("ackley20", theirs.Ackley(20, bounds=[(-5, 10)] * 20)),
        ("levy100", theirs.Levy(100)),
        ("branin-currin", theirs.BraninCurrin()),
        ("dtlz2", theirs.DTLZ2(6)),
        ("gramacy", theirs.synthetic.ConstrainedGramacy()),
    ]:
        problem = load_problem(name)
        x = problem.space.decode(np.random.default_rng(0).random(problem.space.dimension))
        answer, point = problem.evaluate(x, "high"), tensor(vector(x))[None]
        expected = function(point).ravel().tolist()
        if problem.constraints:
            expected += (-function.evaluate_slack(point)).ravel().tolist()
        assert (list(answer.values()) if isinstance(answer, dict) else [answer]) == pytest.approx(expected)


def test_the_wing_has_its_optimum_where_slsqp_with_adjoints_ends():
    outputs = value(
        "wing", [-4.147226, -2.116751, 1.845901, -4.578954, -1.683779, 0.01, 0.037333, 0.025655, 10.0], "fine"
    )
    assert outputs["fuel"] == pytest.approx(97_604, abs=1)
    assert (outputs["failure"], outputs["trim"]) == pytest.approx((0, 0), abs=1e-4) and outputs[
        "intersects"
    ] < 0


@pytest.mark.parametrize("first", [True, False])
def test_another_packages_problem_wins_over_a_built_in_of_its_name(first, tmp_path, monkeypatch):
    (package := tmp_path / "theirs-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[mfbo_ray.problems]\nwing = support:square\n")
    monkeypatch.setattr("sys.path", [str(tmp_path), *sys.path] if first else [*sys.path, str(tmp_path)])
    assert list(load_problem("wing").variables) == ["a", "b"]
