"""Which outputs matter, and the verdict that follows from all of them."""

import json
import math
from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.stats import qmc
from support import square

from mfbo_ray import Limit, Optimizer, diagnose, importance
from mfbo_ray.analysis import cross_validation, output_models
from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.relevance import foremost, roles_of
from mfbo_ray.analysis.verdict import Gain, is_exact, judge
from mfbo_ray.report import model_parts, page, plots

MASS = {"mass": "min"}


def wavy(x):
    return 3 * math.sin(7 * x["a"]) * math.cos(5 * x["b"]) - 4 * x["a"]


def unrelated(x):
    return 3 * math.sin(370 * x["a"] + 910 * x["b"])


def mass(x):
    return (1 + x["a"]) * (1 + x["b"])


def campaign(cheap, target, **problem):
    """Twelve target runs and thirty cheap ones, of outputs that are each a function of the design."""
    optimizer = Optimizer(square(**problem), 50)
    for row, (a, b) in enumerate(qmc.Halton(2, rng=0).random(42).tolist()):
        x, (fidelity, outputs) = {"a": a, "b": b}, ("high", target) if row < 12 else ("low", cheap)
        optimizer.add(x, fidelity, {name: function(x) for name, function in outputs.items()})
    return optimizer.result()


def bracket(cheap, most=-2):
    limits = {"stress": Limit(max=most)}
    return campaign(cheap, {"mass": mass, "stress": wavy}, objectives=MASS, constraints=limits)


@pytest.mark.parametrize(
    ("cheap", "most", "worthwhile", "decided_by", "words"),
    [
        ({"mass": mass, "stress": unrelated}, -2, False, "stress", "earns nothing for mass"),
        ({"mass": mass, "stress": wavy}, -2, True, "stress", "decided by stress"),
        ({"mass": mass, "stress": wavy}, 100, False, "mass", "earns nothing for mass"),
        ({"mass": mass}, -2, False, "mass", "It gives no stress"),
        ({"stress": wavy}, -2, True, "stress", "It gives no mass"),
        ({"stress": wavy}, 100, False, "stress", "only limits that are not binding"),
    ],
)
def test_a_level_is_judged_on_the_outputs_that_matter(cheap, most, worthwhile, decided_by, words):
    found = diagnose(bracket(cheap, most))
    level, target = found.fidelities
    assert level.worthwhile is worthwhile
    assert level.decided_by == decided_by and words in level.verdict and level.verdict in str(found)
    assert list(found.outputs) == (["stress", "mass"] if most < 0 else ["mass", "stress"])
    assert target == found.outputs["mass"].fidelities[-1] and level.results == 30 * ("mass" in cheap)
    json.dumps(asdict(found), allow_nan=False)


def test_a_second_objective_decides_as_the_first_would():
    outputs = {"mass": mass, "lift": wavy}
    result = campaign(outputs | {"lift": unrelated}, outputs, objectives=MASS | {"lift": "max"})
    level = diagnose(result).fidelities[0]
    assert level.worthwhile is False and level.decided_by == "lift"


def test_the_output_that_remains_hardest_to_predict_decides():
    helped, junk = Gain("drag", 0.01, 0.9, 1), Gain("stress", 500, 400, 1000)
    found = judge("low", [helped, junk], 0.1)
    assert found[1:] == (False, "stress") and "It would pay for drag alone" in found.verdict
    found = judge("low", [replace(junk, spread=1e4), helped], 0.1)
    assert found[1:] == (True, "drag") and "It would not pay for stress alone" in found.verdict
    assert judge("low", [junk], math.nan).worthwhile is None


def test_one_miss_far_from_the_other_runs_leaves_an_output_exact():
    values = np.array([3.3, *np.linspace(0.2, 1, 8)])
    assert is_exact(np.array([2.2, *[1e-3] * 8]), values) and not is_exact(np.full(9, 0.1), values)
    assert is_exact(np.full(9, 1e-9), np.ones(9))


def line(limits):
    """Runs whose mass is 0 to 9. Each limited output is the mass too."""
    optimizer = Optimizer(square(objectives=MASS, constraints=limits), 50)
    for value in range(10):
        optimizer.add({"a": value / 9, "b": 0.5}, "high", dict.fromkeys(["mass", *limits], value))
    return optimizer.result()


def test_a_limit_binds_if_it_bars_a_better_run_or_the_best_is_near_it():
    limits = {"worse": Limit(max=7), "near": Limit(max=3.2), "bars": Limit(min=1), "on": Limit(min=3)}
    assert list(roles_of(line(limits)).items()) == [
        *((name, "binding limit") for name in ("on", "near", "bars")),
        ("mass", "objective"),
        ("worse", "limit, not binding"),
    ]
    infeasible = line({"kept": Limit(max=50), "met": Limit(max=8.5), "unmet": Limit(min=20)})
    assert list(roles_of(infeasible)) == ["unmet", "met", "mass", "kept"]
    assert list(roles_of(replace(infeasible, trials=[]))) == ["kept", "met", "unmet", "mass"]


def test_many_outputs_are_bounded_and_what_is_left_out_is_said(monkeypatch, tmp_path):
    binding = {f"s{n}": Limit(min=3 - n / 10) for n in range(20)}
    assert foremost(roles_of(line(binding)), 4) == ["s0", "s1", "s2", "mass"]
    for module in (cross_validation, output_models, model_parts):
        monkeypatch.setattr(module, "MOST_OUTPUTS", 2)
    result = line({"far": Limit(max=99), "s1": binding["s1"], "s0": binding["s0"]})
    found = diagnose(result)
    assert list(found.outputs) == ["s0", "s1", "mass"] and "not binding: far." in str(found)
    text = page.write_report(result, tmp_path / "report.html").read_text()
    assert "leaves out s1; far." in text and "This takes no account of s1." in text


def test_a_limited_output_has_importance_and_slices_that_show_its_limit():
    outputs = {"mass": mass, "stress": lambda x: 9 - 8 * x["b"]}
    result = campaign(outputs, outputs, objectives=MASS, constraints={"stress": Limit(max=5)})
    assert importance(result, objective="stress") == pytest.approx({"b": 1, "a": 0}, abs=0.02)
    (panel,) = plots.plot_slices(Fitted(result, objective="stress"), ["b"]).axes
    model, star, limit = panel.lines
    assert model.get_ydata() == pytest.approx([9 - 8 * b for b in model.get_xdata()], abs=0.1)
    assert star.get_xydata().tolist() == [[result.best.x["b"], result.best.outputs["stress"]]]
    assert list(limit.get_ydata()) == [5, 5]
    far = replace(result, problem=replace(result.problem, constraints={"stress": Limit(max=1e6)}))
    figure = plots.plot_slices(Fitted(far, objective="stress"), ["b"])
    assert figure.axes[0].get_ylim()[1] < 11
    assert figure.legends[0].get_texts()[-1].get_text() == "limit: at most 1e+06 (off the scale)"


@pytest.mark.parametrize("width", [1, 0.1])
def test_a_verdict_against_a_level_says_when_it_rests_on_target_runs_that_have_gathered(width):
    optimizer = Optimizer(square(), 50)
    for row, unit in enumerate(qmc.Halton(2, rng=0).random(42)):
        x = dict(zip("ab", (unit * (width if row < 12 else 1)).tolist(), strict=True))
        optimizer.add(x, *(("high", mass(x)) if row < 12 else ("low", mass(x) + 1)))
    level = diagnose(optimizer.result()).fidelities[0]
    assert level.worthwhile is False and ("may still have helped" in level.verdict) == (width < 1)
