"""Ranges of fidelities, graphs of them, ignored variables, and reported noise."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import LEVELS, bowl, cli, drive, events, journaled, square, tracked

from mfbo_ray import (
    Categorical,
    Fidelity,
    FidelityRange,
    InputError,
    Integer,
    Optimizer,
    Problem,
    Real,
    Strategy,
    load,
    load_problem,
)
from mfbo_ray.config.data_sources import read_data

KNOBS = {"cells": Integer(4, 64, log=True), "step": Real(0.01, 0.1, log=True)}
TARGET = {"cells": 64, "step": 0.01}
RANGE = FidelityRange(KNOBS, TARGET, lambda f: 0.02 + 0.98 * (f["cells"] / 64) ** 2 * 0.01 / f["step"])


def meshed(x, fidelity):
    return bowl(x, "high") + (1 / fidelity["cells"] - 1 / 64) * x["a"] + (fidelity["step"] - 0.01) * x["b"]


def test_a_campaign_on_two_knobs_keeps_to_their_ranges_and_costs():
    result = drive(Optimizer(square(meshed, RANGE), 7), workers=3)
    settings = [trial.fidelity for trial in result.trials]
    assert all(RANGE.clean(setting) == setting and type(setting["cells"]) is int for setting in settings)
    assert [trial.cost for trial in result.trials] == pytest.approx(list(map(RANGE.cost, settings)))
    assert len({str(setting) for setting in settings}) > 2 and result.spent <= 7
    assert result.best.fidelity == TARGET and result.best.value < 1e-3


def test_any_setting_can_be_added_and_predicted():
    optimizer, rng = Optimizer(square(meshed, RANGE), 6), np.random.default_rng(0)
    for a, b, cells, step in rng.uniform([0, 0, 4, 0.01], [1, 1, 40, 0.1], (80, 4)):
        x, fidelity = {"a": a, "b": b}, {"cells": int(cells), "step": step}
        optimizer.add(x, fidelity, meshed(x, fidelity))
    x = {"a": 0.8, "b": 0.5}
    for fidelity in ({"cells": 5, "step": 0.093}, {"cells": 33, "step": 0.017}, TARGET):
        assert optimizer.predict([x], fidelity)[0] == pytest.approx(meshed(x, fidelity), abs=0.02)
    assert drive(optimizer).best.value < 1e-3


@pytest.mark.slow
def test_the_mesh_as_a_knob_beats_the_target_alone_on_the_thermal_fin():
    problem = load_problem("thermal-fin-mesh")
    knob, alone = (
        [
            drive(Optimizer(problem, 6, seed=seed, strategy=Strategy(surrogate=name))).best.value
            for seed in range(4)
        ]
        for name in ("continuous", "gp")
    )
    # Two equal methods fall into this order once in 70 times.
    assert max(knob) < min(alone)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FidelityRange(KNOBS, {"cells": 64}, RANGE.cost), "target: .* every knob"),
        (lambda: FidelityRange(KNOBS, TARGET | {"cells": 99}, RANGE.cost), "knob 'cells': 99 lies outside"),
        (lambda: FidelityRange(KNOBS, TARGET, lambda f: 1), "no setting .* costs less"),
        (lambda: FidelityRange(KNOBS, TARGET, lambda cells, step: 1), "cost fails.*takes one dict"),
        (lambda: FidelityRange(KNOBS, TARGET, lambda f: f["cells"] - 4), "cost at cells=4.* above zero"),
        (lambda: FidelityRange({"m": Categorical([1, 2])}, {"m": 2}, RANGE.cost), "a Real or an Integer"),
        (lambda: Problem({"cells": Real(0, 1)}, RANGE), "both a variable and a knob"),
        (
            lambda: Optimizer(square(meshed, RANGE), 5).add({"a": 0, "b": 0}, "low", 1),
            "a dict with every knob",
        ),
        (lambda: square(fidelities=[Fidelity("a", 1, parents=["b"]), Fidelity("b", 1)]), "cycle: . → . → ."),
        (lambda: square(fidelities=[Fidelity("a", 1, ignores=["c"]), LEVELS[1]]), "ignores of 'a': 'c'"),
        (lambda: square(fidelities=[Fidelity("only", 1, ignores=["a"])]), "target 'only' ignores 'a'"),
    ],
)
def test_wrong_fidelities_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.slow
def test_a_range_goes_through_the_file_the_journal_mlflow_and_tables(tmp_path, shared_ray, store):
    code = (
        "import json, sys; x = json.load(open('input.json')); "
        "assert x['fidelity'] == dict(cells=int(sys.argv[1])); "
        "print(json.dumps(dict(value=(x['a'] - 0.3) ** 2 + x['a'] / int(sys.argv[1]), stderr=1e-4)))"
    )
    text = (
        f"command = {json.dumps([sys.executable, '-S', '-c', code, '{cells}'])}\n"
        "[variables]\na = { low = 0, high = 1 }\n[fidelities]\n"
        'knobs = { cells = { low = 4, high = 64, type = "integer" } }\ntarget = { cells = 64 }\n'
        'cost = "0.05 + (cells / 64)^2"\ntimeout = 60\n'
    )
    (file := tmp_path / "mesh.toml").write_text(text)
    assert "cells=4:" in cli("check", file).stdout
    flags = ["--dir", tmp_path / "run", "--address", shared_ray, "--tracking-uri", store, "--workers", 2]
    ran = cli("run", file, "--budget", 4, *flags)
    assert ran.returncode == 0 and "at cells=64" in ran.stdout, ran.stderr
    result = load(tmp_path / "run")
    assert result.best.fidelity == {"cells": 64} and result.best.stderr == {"value": 1e-4}
    assert [f.cost for f in result.problem.fidelities] == [f.cost for f in load_problem(file).fidelities]
    _, runs = tracked(store, tmp_path / "run")
    assert [int(run.data.params["fidelity.cells"]) for run in runs] == [
        t.fidelity["cells"] for t in result.trials
    ]
    (table := tmp_path / "out.csv").write_text(cli("export", tmp_path / "run").stdout)
    rows = read_data(table, result.problem)
    assert [(r.x, r.fidelity, r.stderr) for r in rows] == [(t.x, t.fidelity, t.stderr) for t in result.trials]
    file.write_text(text.replace("0.05 +", "0.5 +"))
    assert "fidelity 'cells=64' was of cost 1.05" in cli("resume", tmp_path / "run").stderr


def test_a_range_resumes(tmp_path):
    from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
    from mfbo_ray.storage.settings import Settings
    from mfbo_ray.storage.trial_index import trial_from

    first = journaled(tmp_path, square(meshed, RANGE), budget=3)
    optimizer = ResumableOptimizer(square(meshed, RANGE), None, Settings(budget=6))
    for state in map(trial_from, events(tmp_path, "trial")):
        optimizer.record(state)
    assert (
        drive(optimizer).trials[: len(first.trials)] == first.trials and optimizer.result().best.value < 1e-3
    )


def test_parents_that_are_no_chain_get_the_graph_model():
    levels = [Fidelity("a", 0.1), Fidelity("b", 0.1, parents=[]), Fidelity("high", 1, parents=["a", "b"])]

    def halves(x, fidelity):
        return (x["a"] - 0.3) ** 2 * (fidelity != "b") + (x["b"] - 0.7) ** 2 * (fidelity != "a")

    optimizer = Optimizer(square(halves, levels), 12)
    assert type(optimizer.resolved_strategy.surrogate).__name__ == "Graph"
    assert drive(optimizer).best.value < 1e-4  # By chance: 0.3%.


def test_a_cheap_model_is_not_rerun_for_what_it_ignores():
    levels = [Fidelity("low", 0.02, ignores=["b"]), LEVELS[1]]
    variables = {"a": Integer(0, 6), "b": Real(0, 1)}
    problem = Problem(variables, levels, lambda x, f: (x["a"] - 4) ** 2 + (f == "high") * (x["b"] - 0.7) ** 2)
    result = drive(Optimizer(problem, 10), workers=3)
    cheap = [trial.x["a"] for trial in result.trials if trial.fidelity == "low"]
    assert sorted(cheap) == list(range(7)) and result.best.value < 5e-5  # By chance: 1.8%.


@pytest.mark.parametrize(
    "keys", [{"stderr": 9.0}, {"stderr.value": 9.0}, {"stderr": {"value": 9.0}}], ids=str
)
def test_a_simulator_can_report_its_standard_error(keys):
    optimizer = Optimizer(Problem({"a": Real(0, 1)}), 5)
    for a in np.linspace(0, 1, 8):
        optimizer.add({"a": a}, "target", a)
    trial = optimizer.add({"a": 0.5}, "target", {"value": 2.0, **keys})
    assert (trial.outputs, trial.stderr) == ({"value": 2.0}, {"value": 9.0})
    assert optimizer.predict([{"a": 0.5}])[0] == pytest.approx(0.5, abs=0.02)


def test_diagnose_reads_a_campaigns_folder(tmp_path):
    journaled(tmp_path, replace(square(meshed, RANGE)), budget=8)
    report = json.loads(cli("diagnose", tmp_path, "--json").stdout)
    assert [each["fidelity"] for each in report["fidelities"]] == ["cheap", "target"]
    assert report["fidelities"][0]["verdict"]
