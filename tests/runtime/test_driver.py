"""Campaigns on real Ray."""

import ctypes
import math
import os
import socket
import sys
import threading
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import ray
from support import LEVELS, assert_mirrored, events, identities, square

from mfbo_ray import CampaignError, Fidelity, InputError, Strategy, load, load_problem, optimize
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings


@pytest.fixture
def run(shared_ray, store, tmp_path):
    return partial(optimize, directory=tmp_path / "run", tracking_uri=store)


def at_once(trials, moment):
    return [trial for trial in trials if trial.started <= moment < trial.finished]


@pytest.mark.slow
def test_thompson_in_trust_regions_beats_random_search_and_refills_workers(run, store):
    hartmann = load_problem("hartmann6")
    formula = hartmann.evaluate

    def uneven(x, fidelity):
        time.sleep((0.05 if fidelity == "low" else 1.0) * (1 + 2 * (1e4 * x["x1"] % 1)))
        return formula(x, fidelity)

    strategy = Strategy(acquisition="thompson", search="turbo")
    result = run(replace(hartmann, evaluate=uneven), 40, workers=8, strategy=strategy)
    units = np.random.default_rng(0).random((100, 40, 6))
    values = np.array([[formula(hartmann.space.decode(unit), "high") for unit in search] for search in units])
    assert result.best.value < np.quantile(values.min(1), 0.1)
    # Five of 40 random designs lie in the best 2% of the box once in 800 times.
    good = np.quantile(values, 0.02)
    assert sum(trial.fidelity == "high" and trial.value < good for trial in result.trials) >= 5

    trials = result.trials
    assert 6 <= max(len(at_once(trials, trial.started)) for trial in trials) <= 8
    within = [sum(slow.started < t.started and t.finished < slow.finished for t in trials) for slow in trials]
    assert max(within) > 8  # More than a batch began and ended while one trial ran.
    assert 39 < result.spent <= 40 and len(set(identities(trials))) == len(trials)
    assert load(result.directory) == result and load(result.directory).estimate == result.estimate is not None
    assert {run.data.tags["trial.node"] for run in assert_mirrored(store, result)[1]} == {
        socket.gethostname()
    }
    assert ray.is_initialized() and not events(result.directory, "note")


def test_every_kind_of_bad_run_fails_its_own_trial_and_the_campaign_goes_on(run, store, tmp_path):
    def hang_in_c():
        ctypes.PyDLL(None).system(b"sleep 600")  # Holds the interpreter, and ignores the alarm.

    faults = {
        "ValueError: mesh": lambda: exec("raise ValueError('mesh')"),
        "SystemExit: 2": lambda: sys.exit(2),
        "NaN": lambda: math.nan,
        "infinite": lambda: -math.inf,
        "returned None": lambda: None,
        "'value' is missing": lambda: {"other": 1},
        "time limit of 1 s was reached": lambda: time.sleep(600),
        "its worker was ended": hang_in_c,
        "lost on each of 3 attempts": lambda: os._exit(1),
    }

    def evaluate(x, fidelity):
        mine = tmp_path / str(x["a"])
        for number in range(len(faults)) if not mine.exists() else ():
            try:
                (tmp_path / f"fault-{number}").touch(exist_ok=False)
            except FileExistsError:
                continue
            mine.write_text(list(faults)[number])
            break
        return faults[mine.read_text()]() if mine.exists() else x["a"]

    result = run(
        square(evaluate, [Fidelity("high", 1, timeout=1)]), 14, workers=3, strategy=Strategy(initial=12)
    )
    failed = [trial for trial in result.trials if trial.status == "failed"]
    assert len(failed) == len(faults) and all(trial.value is None for trial in failed)
    assert all((tmp_path / str(trial.x["a"])).read_text() in trial.error for trial in failed)
    assert (result.stop_reason, result.spent) == ("budget", 14)
    assert_mirrored(store, result)


@pytest.mark.slow
def test_each_fidelity_holds_its_resources_and_cheap_runs_do_not_starve_the_wide_one(run):
    def holdings(x, fidelity):
        time.sleep(0.3)
        held = ray.get_runtime_context().get_assigned_resources()
        return {
            "value": x["a"],
            "threads": int(os.environ["OMP_NUM_THREADS"]),
            "seen": len(ray.get_gpu_ids()),
            **held,
        }

    wide = Fidelity("high", 1, cpus=8, gpus=1, memory=2**28, resources={"licence": 1})
    strategy = Strategy(initial={"low": 30, "high": 2})
    trials = run(square(holdings, [LEVELS[0], wide]), 6, strategy=strategy, wait="never").trials
    for trial in trials:
        held = {name: amount for name, amount in trial.outputs.items() if name != "value"}
        if trial.fidelity == "high":
            assert held == {"CPU": 8, "GPU": 1, "seen": 1, "memory": 2**28, "licence": 1, "threads": 8}
            assert not any(t.id > trial.id + 8 and t.started < trial.started for t in trials)
        else:
            assert held == {"CPU": 1, "seen": 0, "threads": 1}
    assert max(len(at_once(trials, trial.started)) for trial in trials) > 2


def test_a_fidelity_that_fits_no_node_is_refused(run, tmp_path):
    problem = square(fidelities=[Fidelity("high", 1, cpus=64)])
    with pytest.raises(InputError, match="'high' needs 64 CPU on one node, but no node has more than 8 CPU"):
        run(problem, 3)
    assert not events(tmp_path / "run")


def test_a_campaign_starts_from_data_survives_its_callback_and_resumes_with_more_budget(run, store, tmp_path):
    data = [{"a": a, "b": 0.5, "fidelity": "low", "value": a} for a in (0.1, 0.9)]
    with pytest.raises(ZeroDivisionError):
        run(square(), 3, workers=2, data=data, callback=lambda trial: 1 / 0)
    first, seen = load(tmp_path / "run"), []
    done = [trial for trial in first.trials if trial.status != "cancelled"]  # Those had not left the queue.
    assert first.stop_reason in ("interrupted", "budget") and {t.status for t in done} == {"done"}
    second = run(square(), 6, workers=3, data=data, callback=seen.append)
    assert sorted(seen, key=lambda trial: trial.id) == [t for t in second.trials if t not in done]
    assert [trial.origin for trial in second.trials].count("data") == 2
    assert all(trial in second.trials for trial in done) and 5 < second.spent <= 6
    parent, _ = assert_mirrored(store, second)
    assert (parent.data.params["budget"], parent.data.tags["settings.budget"]) == ("3.0", "6.0")


def test_if_every_early_trial_fails_it_stops_with_the_first_error_and_its_log(run, tmp_path, caplog):
    result = run(square(lambda x, f: open("no-such-mesh")), 500, workers=2)  # noqa: PTH123, SIM115
    assert result.stop_reason == "failures" and len(result.trials) < 25
    log = tmp_path / "run/trials/00000/stderr.log"
    assert "no-such-mesh" in caplog.text and str(log) in caplog.text and "no-such-mesh" in log.read_text()


def test_a_simulator_that_workers_cannot_load_stops_the_campaign_at_no_charge(run, tmp_path):
    class NeedsAPackage:
        def __call__(self, x, fidelity):
            return 0

        def __reduce__(self):
            return __import__, ("a_package_that_nodes_lack",)

    with pytest.raises(CampaignError, match=r"cannot load the simulator.*a_package_that_nodes_lack"):
        run(square(NeedsAPackage()), 3)
    assert (load(tmp_path / "run").spent, load(tmp_path / "run").stop_reason) == (0, "error")


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (square(None), {}, "has no simulator"),
        (square(partial(print, threading.Lock())), {}, "evaluate cannot be sent"),
        (square(), {"workers": 0}, "workers must be at least 1"),
        (square(), {"budget": 0.5}, "less than one run of the target"),
        (square(), {"keep": "best"}, "Choose from: all, failed, none"),
        (square(), {"child_runs": "some"}, "Choose from: all, important"),
        (square(), {"address": "ray://127.0.0.1:10001"}, "Start the campaign on a node"),
        (square(), {"tracking_uri": "mlruns"}, "names no store"),
    ],
)
def test_wrong_arguments_are_refused_before_anything_starts(tmp_path, monkeypatch, problem, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        optimize(problem, **{"budget": 3} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_simulated_clock_agrees_with_ray(run):
    """A first design alone, so both run the same trials. Times count from when all workers have started."""

    def seconds(x):
        return 0.6 + 1.2 * x["a"]

    problem = square(lambda x, f: time.sleep(seconds(x)) or x["a"], LEVELS[1:])
    # With a named part, no trial starts before the coordinator has loaded, which the simulated clock leaves
    # out.
    strategy = Strategy(initial=28, surrogate="gp")
    real = run(problem, 28, workers=4, strategy=strategy).trials
    instant = replace(problem, evaluate=lambda x, f: x["a"])
    simulated = simulate(
        instant, Settings(budget=28, workers=4), lambda trial: seconds(trial.x), strategy
    ).trials
    assert identities(real) == identities(simulated)

    def mean_start_and_end(trials):
        origin = np.mean([trial.started for trial in trials[:4]])
        return np.mean([trial.started for trial in trials]) - origin, np.mean(
            sorted(t.finished for t in trials)[-4:]
        ) - origin

    assert mean_start_and_end(real) == pytest.approx(mean_start_and_end(simulated), rel=0.15)
