"""Comparisons on the shared Ray, into a real store."""

import json
import os
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import pytest
from mlflow import MlflowClient
from support import bowl, cli, events, solver_campaign, solver_record, square

from mfbo_ray import CampaignError, Command, Fidelity, InputError, Strategy, load
from mfbo_ray.runtime.comparison.compare import compare
from mfbo_ray.runtime.comparison.task import ComparisonTask, run_task
from mfbo_ray.storage.comparison import ComparisonRun, run_folder
from mfbo_ray.storage.settings import Settings
from mfbo_ray.strategy.search.whole_space import GlobalSearch

STRATEGIES = {"auto": Strategy(), "../plain $x$": Strategy(surrogate="gp", initial={"high": 2})}


def tracked(store):
    """The parent run, and its children by strategy and seed."""
    client = MlflowClient(store)
    runs = client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = {
        (run.data.params["strategy"], int(run.data.params["seed"])): run
        for run in runs
        if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    }
    assert len(children) == len(runs) - 1
    return parent, children


@pytest.mark.slow
def test_a_comparison_outlives_a_dead_worker_and_a_broken_strategy_and_goes_on(shared_ray, store, tmp_path):
    def evaluate(x, fidelity):
        with (tmp_path / "calls").open("a") as calls:
            calls.write(".")
            count = calls.tell()
        if count == 3:
            os._exit(1)
        return bowl(x, fidelity)

    class Broken(GlobalSearch):
        def __getattribute__(self, name):
            if os.getpid() != driver and not name.startswith("__"):
                raise ZeroDivisionError("a bug")
            return super().__getattribute__(name)

    driver, problem, home = os.getpid(), square(evaluate), tmp_path / "comparison"
    options = {
        "budget": {"auto": 3, "../plain $x$": 4},
        "directory": home,
        "tracking_uri": store,
        "parallel": 1,
    }
    with pytest.raises(CampaignError, match=r"1 of the campaigns.*'bad' with seed 0.*a bug"):
        bad = {"bad": Strategy(search=Broken()), **STRATEGIES}
        compare(problem, bad, seeds=1, **options | {"budget": options["budget"] | {"bad": 3}})
    ended = []
    comparison = compare(problem, STRATEGIES, seeds=2, callback=lambda *told: ended.append(told), **options)
    assert [(run.seed, left) for run, left in ended] == [(1, 1), (1, 0)]
    assert {label: [r.budget for r in results] for label, results in comparison.items()} == {
        "auto": [3, 3],
        "../plain $x$": [4, 4],
    }
    assert {trial.fidelity for result in comparison["../plain $x$"] for trial in result.trials} == {"high"}
    assert comparison["auto"][0].trials[0].x != comparison["auto"][1].trials[0].x
    trials = sum(len(run.result.trials) for run in comparison.runs)
    assert len((tmp_path / "calls").read_text()) == trials + 1  # Only the killed call was repeated.
    parent, children = tracked(store)
    assert parent.info.status == "FINISHED" and len(children) == 4
    for run in comparison.runs:
        assert Path(run.result.directory).is_relative_to(home) and load(run.result.directory) == run.result
        child = children[run.label, run.seed]
        assert child.data.metrics["proposal_seconds"] == run.proposal_seconds > 0
        curve = MlflowClient(store).get_metric_history(child.info.run_id, "best_by_cost")
        assert max((m.step, m.value) for m in curve) == (round(100 * run.result.spent), run.result.best.value)

    with pytest.raises(InputError, match=r"other runs of 'auto': strategy was.*new label"):
        compare(problem, {"auto": Strategy(acquisition="thompson")}, 3, directory=home)
    with pytest.raises(InputError, match="noisy was False"):
        compare(replace(problem, noisy=True), {"auto": Strategy()}, 3, directory=home)


@pytest.mark.slow
def test_the_command_compares_an_external_program(shared_ray, store, tmp_path):
    file = solver_campaign(tmp_path, seconds=0, top="budget = 2\nworkers = 2")
    (tmp_path / "named.toml").write_text('[plain]\nsurrogate = "gp"\nbudget = 3\ninitial = { high = 3 }\n')
    flags = ["--seeds", 1, "--parallel", 1, "--address", shared_ray, "--tracking-uri", store, "--json"]
    done = cli("compare", file, "-s", "fidelity=target", "-s", "named.toml", "--dir", "c", *flags)
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["strategies"]
    assert [(row["strategy"], row["spent"]) for row in rows] == [("fidelity=target", 2), ("plain", 3)]
    answers = [entry["value"] for entry in solver_record(tmp_path, "end")]
    assert [row["best"] for row in rows] == [min(answers[:2]), min(answers[2:])]
    first, second, _ = load(run_folder(tmp_path / "c", "plain", 0)).trials
    assert first.started == second.started
    attached = MlflowClient(store).list_artifacts(tracked(store)[0].info.run_id)
    assert {file.path for file in attached} == {"compare.png", "summary.csv", "runs.csv"}


def test_campaigns_of_another_solver_are_not_compared_until_that_is_accepted(tmp_path, monkeypatch):
    monkeypatch.setattr("mfbo_ray.runtime.comparison.compare.ComparisonTracker", Mock())
    monkeypatch.setattr(
        "mfbo_ray.runtime.comparison.compare._run_all",
        lambda tasks, *_: (run_task(task, {}) or task for task in tasks),
    )
    solver = tmp_path / "solve.sh"
    solver.write_text("echo 1\n")

    def values(seeds, **options):
        problem = square(Command(["sh", "{here}/solve.sh"], here=tmp_path), [Fidelity("high", 1)])
        found = compare(problem, {"a": Strategy()}, 1, seeds=seeds, directory=tmp_path / "c", **options)
        return [result.best.value for result in found["a"]]

    assert values(1) == [1]
    solver.write_text("echo 2\n")
    with pytest.raises(InputError, match=r"(?s)solve\.sh.*--accept-changes.*rm -r .*seed-0"):
        values(2)
    assert values(1, accept_changes=True) == [1]
    assert values(2) == [1, 2]
    solver.write_text(f"echo 3; echo 'echo 4' > {solver}; exit\n")
    with pytest.raises(CampaignError, match="changed while"):
        values(3, accept_changes=True)
    assert load(run_folder(tmp_path / "c", "a", 2)).best is None


def test_a_campaign_repeats_and_learned_costs_are_real_seconds(tmp_path):
    def result(name, problem, **settings):
        run_task(
            ComparisonTask(name, problem, Strategy(), Settings(workers=2, **settings), tmp_path / name), {}
        )
        return ComparisonRun.read(tmp_path / name, name).result

    assert result("a", square(), budget=3) == result("b", square(), budget=3)
    proposed = [trial for trial in load(tmp_path / "a").trials if trial.origin != "design"]
    assert sum(entry["proposals"] for entry in events(tmp_path / "a", "effort")) == len(proposed) > 0
    learned = result("c", square(fidelities=[Fidelity("high")]), budget=1000, max_trials=3)
    assert len(learned.trials) == 3 and all(trial.cost == trial.seconds < 10 for trial in learned.trials)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strategies": [Strategy()]}, "strategies must be a dict"),
        ({"strategies": {"a": "ei"}}, "strategy 'a': strategy must be a Strategy"),
        ({"budget": {"atuo": 3}}, "Did you mean 'auto'"),
        ({"budget": {"auto": 3}}, r"strategy '../plain \$x\$': budget is missing"),
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": []}, "seeds is empty"),
        ({"parallel": 0}, "parallel must be at least 1"),
        ({"problem": "forrester"}, "use load_problem"),
        ({"problem": square(None)}, "no simulator"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_made(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        compare(
            **{"problem": square(), "strategies": STRATEGIES, "budget": 3} | arguments,
            directory=tmp_path / "c",
        )
    assert not list(tmp_path.iterdir())
