"""The docs' code gives the right answers, and their links lead somewhere."""

import ast
import math
import re
import tomllib

import numpy as np
import pytest
from support import ROOT, proposed

from mfbo_ray import load_problem

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return [
        code for page in PAGES for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
    ]


# Each Python block, by words that only it contains.
EXAMPLES = {
    "readme": "runs/span",
    "wing": 'directory="runs/wing"',
    "callback": "callback=watch",
    "ask-tell": "optimizer.predict(",
    "compare": "comparison_table(",
    "importance": "plot_importance(",
    "match": "Match(measured",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a block. Gives its names, and the lines that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(example):
        (code,) = [code for code in blocks("python") if EXAMPLES[example] in code]
        names = {"__name__": "__main__"}
        exec(code, names)
        return names, capsys.readouterr().out.splitlines()

    return run


@pytest.fixture
def run_on_ray(run, shared_ray, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    return run


def design_and_value(line):
    design, value = line.rsplit(" ", 1)
    return ast.literal_eval(design), float(value)


def forrester(x):
    return (6 * x - 2) ** 2 * math.sin(12 * x - 4)


def test_every_python_block_has_a_test():
    assert all(any(words in code for words in EXAMPLES.values()) for code in blocks("python"))


def test_the_readme_finds_the_best_span(run_on_ray):
    names, lines = run_on_ray("readme")
    x, value = design_and_value(lines[-1])
    assert value == pytest.approx((x["span"] - 2.5) ** 2) and value < 0.02
    misses = [abs(trial.x["span"] - 2.5) for trial in proposed(names["result"])]
    assert np.median(misses) < 0.2  # By chance: about 1%.


@pytest.mark.slow
def test_the_wing_is_light_and_holds(run_on_ray):
    names, lines = run_on_ray("wing")
    x, mass = design_and_value(lines[-1])
    assert mass == pytest.approx(x["span"] * x["ribs"] * {"al": 1, "ti": 1.6}[x["alloy"]])
    assert mass >= 1800 / 250
    assert np.mean([trial.value for trial in proposed(names["result"])]) < 10  # By chance: about 1%.


@pytest.mark.slow
def test_the_callback_prints_each_trial(run_on_ray):
    names, lines = run_on_ray("callback")
    result = names["result"]
    done = [trial for trial in result.trials if trial.status == "done"]
    assert {f"{trial.id} {trial.fidelity} {trial.value}" for trial in done} <= set(lines)
    assert result.best.value == pytest.approx(forrester(result.best.x["x1"]))
    assert result.stop_reason != "interrupted" or result.best.value < -5


def test_ask_and_tell_predicts_forresters_curve(run):
    _, (line,) = run("ask-tell")
    best, mean, deviation = map(float, re.sub(r"[][]", " ", line).split())
    assert -6.0208 < best < -5.9
    assert abs(mean - forrester(0.75)) < 3 * deviation < 0.3  # The curve spans 22.


@pytest.mark.slow
def test_the_comparison_prints_the_median_of_its_campaigns(run_on_ray, tmp_path):
    names, lines = run_on_ray("compare")
    bests = {
        label: [forrester(result.best.x["x1"]) for result in names["comparison"][label]]
        for label in ("default", "plain")
    }
    assert ast.literal_eval(lines[-1]) == pytest.approx(bests["plain"])
    for label, values in bests.items():
        (row,) = [line.split() for line in lines if line.split()[:2] == [label, "2"]]
        assert float(row[2]) == pytest.approx(np.median(values), rel=1e-5)
    assert (tmp_path / "forrester.png").read_bytes().startswith(b"\x89PNG")


def test_the_importances_are_currins_total_sobol_indices(run, tmp_path):
    _, (line,) = run("importance")
    # By Monte Carlo on the formula.
    assert ast.literal_eval(line) == pytest.approx({"x1": 0.24, "x2": 0.79}, abs=0.08)
    assert {path.name for path in tmp_path.glob("*.png")} == {"importance.png", "progress.png"}


def test_the_tea_cools_as_its_measurements_say(run):
    _, (line,) = run("match")
    x, gap = design_and_value(line)
    # The measurements are 20 + 70 exp(−0.184 t), to a tenth of a degree.
    assert x == pytest.approx({"start": 70, "rate": 0.184}, rel=0.01) and gap < 0.1


@pytest.mark.parametrize("text", [b for b in blocks("toml") if "[variables]" in b], ids=lambda b: str(len(b)))
def test_campaign_files_load(text, tmp_path):
    (tmp_path / "solve.py").touch()
    (tmp_path / "campaign.toml").write_text(text)
    assert list(load_problem(tmp_path / "campaign.toml").variables) == list(tomllib.loads(text)["variables"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not heading or f"# {heading.replace('-', ' ')}\n" in target.read_text().lower()
