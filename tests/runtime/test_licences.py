"""The setting `available`."""

import pytest
from support import cli, events, proposed, solver_campaign, square

from mfbo_ray import Fidelity, InputError, Strategy, load, optimize
from mfbo_ray.cli import app
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings

SEAT = {"seat": 1}


def run(low=None, high=SEAT, strategy=None, **options):
    problem = square(
        fidelities=[Fidelity("low", 0.1, resources=low or {}), Fidelity("high", 1, resources=high)]
    )
    settings = Settings(workers=5, available={"seat": 2}, **options)
    return simulate(problem, settings, lambda t: 100 * t.cost**0.3, strategy, timer=lambda: 0, latency=0)


def at_once(trials, fidelity=None):
    """How many trials run, at the start of each."""
    chosen = [trial for trial in trials if fidelity in (None, trial.fidelity)]
    return [sum(t.started <= trial.started < t.finished - 1e-6 for t in chosen) for trial in trials]


def test_workers_run_a_cheap_level_while_the_target_waits_for_a_licence():
    result = run(budget=14, wait="never")
    assert max(at_once(result.trials, "high")) == 2 and result.stop_reason == "budget"
    assert set(at_once(result.trials)[:-5]) == {5}
    assert result.best.value < 1e-3


def test_by_default_those_runs_leave_half_of_the_budget_to_the_target():
    problem = square(fidelities=[Fidelity("low", 0.2), Fidelity("high", 1, resources=SEAT)])
    settings = Settings(budget=12, workers=8, available=SEAT)
    result = simulate(problem, settings, lambda trial: trial.cost, timer=lambda: 0, latency=0)
    assert 30 <= sum(trial.fidelity == "low" for trial in result.trials) <= 35
    assert sum(trial.fidelity == "low" for trial in proposed(result)) > 20  # The model chose them.


@pytest.mark.parametrize("strategy", [None, Strategy(fidelity="nested"), Strategy(fidelity="target")])
def test_levels_share_the_licences(strategy):
    result = run(SEAT, {"seat": 2}, strategy, budget=6)
    held = [
        low + 2 * high
        for low, high in zip(*(at_once(result.trials, f) for f in ("low", "high")), strict=True)
    ]
    assert max(held) == 2 and result.stop_reason == "budget"


def test_the_target_runs_while_a_cheap_level_waits_for_a_licence():
    result = run(SEAT, {}, budget=12, wait="never")
    assert max(at_once(result.trials, "low")) == 2 and at_once(result.trials)[0] == 5


@pytest.mark.parametrize(
    ("available", "message"),
    [
        ({"seats": 2}, "Did you mean 'seat'"),
        ({"seat": 1}, "holds 2 of 'seat', but available has 1"),
        ({"seat": "2"}, "write 2 without"),
        ({"seat": 0}, "above zero"),
        (2, "must be a dict"),
    ],
)
def test_amounts_without_meaning_are_refused_before_anything_starts(available, message, tmp_path):
    problem = square(fidelities=[Fidelity("high", 1, resources={"seat": 2})])
    with pytest.raises(InputError, match=message):
        optimize(problem, 3, available=available, directory=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_check_warns_of_a_resource_that_nothing_limits(tmp_path):
    file = solver_campaign(tmp_path)
    file.write_text(file.read_text() + "resources = { seat = 1 }")
    assert "Nothing limits the resource 'seat'" in cli("check", file).stderr


@pytest.mark.slow
def test_a_campaign_files_licences_hold_on_ray_and_after_a_resume(tmp_path, shared_ray, store):
    top = f'budget = 3\nworkers = 3\nwait = "never"\navailable = {{ seat = 1 }}\ntracking_uri = "{store}"'
    file, home = solver_campaign(tmp_path, 0.5, top), tmp_path / "run"
    file.write_text(file.read_text() + "resources = { seat = 1 }")
    assert not app(["run", str(file), "--dir", str(home), "--fidelity", "target"], standalone_mode=False)
    assert not app(["resume", str(home), "--budget", "6"], standalone_mode=False)
    assert [entry["settings"]["available"] for entry in events(home, "session")] == [SEAT, SEAT]
    assert at_once(load(home).trials) == [1] * 6
