"""The examples run as they are, on Ray and into MLflow, and their answers are right."""

import math
import os
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from support import ROOT, assert_mirrored, monte_carlo, proposed

from mfbo_ray import load, load_problem, optimize
from mfbo_ray.config.data_sources import read_data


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


@pytest.mark.slow
def test_limits(tracked):
    result = run("limits")["result"]
    # Buckling and the known constraint both bind: r³ t is given, and r = 25 t.
    radius = (25 * 2000**2 * 5e4 / (math.pi**3 * 2.1e5)) ** 0.25
    lightest = 7.8e-3 * max(2 * math.pi * radius**2 / 25, 200)
    assert lightest <= result.best.value < 1.12 * lightest  # By chance: 1.6%.
    assert all(trial.x["radius"] <= 25 * trial.x["wall"] for trial in result.trials)
    assert_mirrored(tracked, result)


@pytest.mark.slow
def test_front(tracked):
    result = run("front")["result"]
    parent, _ = assert_mirrored(tracked, result)
    # For its mass, the tallest beam sags least: the front lies on two edges, which chance never meets.
    assert sum(trial.x["width"] < 0.505 or trial.x["height"] > 1.995 for trial in result.pareto) >= 2
    assert 3.4 < result.hypervolume < 4.36  # The whole front has 4.35.
    assert parent.data.metrics["hypervolume"] == pytest.approx(result.hypervolume)


@pytest.mark.slow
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


@pytest.mark.slow
def test_robust(tracked, tmp_path):
    example = run("robust")
    estimate = example["estimate"]
    assert 0.988 < np.mean(monte_carlo(example["problem"], estimate.x)["stress"] <= 250) < 0.998
    assert load(next(tmp_path.glob("runs/tank-*"))).estimate == estimate


@pytest.mark.slow
def test_outbreak(tracked):
    problem = load_problem(ROOT / "examples/outbreak/outbreak.toml")
    result, measured = optimize(problem, workers=2), problem.objectives["in_bed"]

    def misses(v):
        def rates(_, y):
            return [
                -v[0] * y[0] * y[1] / 763,
                v[0] * y[0] * y[1] / 763 - y[1] / v[1],
                y[1] / v[1] - y[2] / v[2],
            ]

        run = scipy.integrate.solve_ivp(rates, (0, 14), [763 - v[3], v[3], 0], t_eval=measured.at, rtol=1e-8)
        return (run.y[2] - measured.values) / 14**0.5

    least = np.linalg.norm(scipy.optimize.least_squares(misses, [2, 2, 2, 0.5]).fun)
    best = load(result.directory).best
    assert best == result.best and best.outputs["peak"] == max(count for _, count in best.outputs["in_bed"])
    assert best.value == pytest.approx(np.linalg.norm(misses(list(best.x.values()))), rel=0.02)
    assert best.value < 1.3 * least  # The cheap level's own best fit misses by three times as much.
    assert_mirrored(tracked, result)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice") and not os.environ.get("CI"), reason="needs ngspice")
def test_filter(tracked, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)  # The benchmarks are not installed.
    from benchmarks.formulations import filter_errors

    problem = load_problem(ROOT / "examples/filter/filter.toml")
    result, errors = optimize(problem, workers=2), filter_errors(list(problem.space.designs()))
    assert result.best.value == pytest.approx(filter_errors([result.best.x])[0], rel=0.01)
    # Among 40 random designs, 15 of the best tenth come once in 200,000 times.
    assert np.sum(filter_errors([t.x for t in proposed(result)][:40]) < np.sort(errors)[828]) >= 15


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cgx") and not os.environ.get("CI"), reason="needs CalculiX")
def test_bracket(tracked):
    problem = load_problem(ROOT / "examples/bracket/bracket.toml")
    result = optimize(problem, workers=2)
    assert 0.57 <= result.best.value < 0.6  # The optimum is about 0.5703.
    # Beam theory leaves out the shear, which adds a few hundredths.
    x, along = result.best.x, np.linspace(0, 300, 301)
    inertia = x["thick"] * np.interp(along, [0, 150, 300], [x["root"], x["mid"], x["tip"]]) ** 3 / 12
    sag = scipy.integrate.trapezoid(4000 * (300 - along) ** 2 / (210_000 * inertia), along)
    assert sag < result.best.outputs["sag"] < 1.15 * sag
    again = read_data(result.directory, problem)
    assert [row.outputs["stress"] for row in again] == [trial.outputs["stress"] for trial in result.trials]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cgx") and not os.environ.get("CI"), reason="needs CalculiX")
def test_the_tutorials_commands_lead_to_a_stiffer_bracket(tmp_path):
    text, folder = (ROOT / "docs/tutorial.md").read_text(), tmp_path / "bracket"
    file = shutil.copytree(ROOT / "examples/bracket", folder) / "bracket.toml"
    settings = re.findall(r"^    (.* = .*)$", text[: text.index("## 3.")], re.M)
    assert len(settings) > 10 and all(line in file.read_text() for line in settings)
    for words in map(str.split, re.findall(r"^    mfbo-ray (.*)$", text, re.M)):
        if words[0] == "enqueue":
            assert load(folder / "first").best.outputs["sag"] <= 1.5
            file.write_text(file.read_text().replace("sag = { max = 1.5 }", "sag = { max = 1.2 }"))
        subprocess.run([sys.executable, "-m", "mfbo_ray", *words], cwd=folder, check=True)
    result = load(folder / "first")
    # By beam theory the sag goes with the depths to the power of −3, and the mass with the depths.
    lightest = 0.5703 * (1.5 / 1.2) ** (1 / 3)
    assert lightest < result.best.value < 1.05 * lightest and result.best.outputs["sag"] <= 1.2
    assert {"root": 90, "mid": 65, "tip": 20, "thick": 4} in [trial.x for trial in result.trials]
    assert (folder / "first/report.html").exists()
