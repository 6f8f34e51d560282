"""MLflow follows a campaign while it runs, and through discarded and corrected results and edits."""

import math
from dataclasses import replace

import pytest
from mirrors import exported, history, mirror_of, table_in, write_all
from mlflow import MlflowClient
from sampled import sampled
from support import bowl, square, tracked

from mfbo_ray import Limit, Real, load
from mfbo_ray.optimizer.results import corrected, discarded
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import steer_event, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings


def evaluate(x, fidelity):
    if x["a"] > 0.85:
        raise RuntimeError("Diverged")
    return {"value": bowl(x, fidelity), "stress": x["a"]}


PROBLEM = square(evaluate, constraints={"stress": Limit(max=0.8)})


@pytest.fixture(params=["one mirror", "a new mirror each time"])
def mirrored(request, tmp_path, store):
    """Copies the campaign in `tmp_path` as if it still ran, and gives the data of its parent and children."""
    mirrors = []

    def mirrored():
        if not mirrors or request.param != "one mirror":
            mirrors.append(mirror_of(tmp_path, store))
        write_all(mirror := mirrors[-1])
        assert table_in(store, tmp_path) == exported(tmp_path)
        parent, children = tracked(store, tmp_path)
        assert parent.info.status == "RUNNING" and len(children) == len(mirror.campaign.trials)
        return parent.data, children

    return mirrored


def revise(directory, *trials):
    with JournalWriter(directory) as journal:
        journal.append(
            [*(trial_event(trial, revised=True) for trial in trials), steer_event("Revised some.")]
        )
    return load(directory)


def test_the_parent_has_the_answer_so_far_and_follows_revisions(tmp_path, store, mirrored):
    result = sampled(tmp_path, PROBLEM, 10, stop_reason=None)
    best, failed = result.best, next(trial for trial in result.trials if trial.status == "failed")
    parent, _ = mirrored()
    assert parent.tags["mlflow.note.content"].startswith(
        f"    Best value: {best.value:.6g} (trial {best.id},"
    )
    assert (float(parent.tags["best.x.a"]), parent.tags["stop_reason"]) == (best.x["a"], "running")

    mended = corrected(PROBLEM, failed, {"value": 7, "stress": 0.1})
    result = revise(tmp_path, corrected(PROBLEM, best, {"value": 9}), mended)
    parent, children = mirrored()
    assert parent.metrics["best"] == parent.metrics["best_by_cost"] == result.best.value > best.value
    assert "Revised some." in parent.tags["mlflow.note.content"] and "Revised some." in parent.tags["changes"]
    points = MlflowClient(store).get_metric_history(children[best.id].info.run_id, "value")
    assert [point.value for point in points] == [best.value, 9]
    assert children[best.id].data.metrics["value"] == 9
    values = history(store, tmp_path, "trial.value.high")
    assert [value for step, value in values if step == best.id + 1] == [best.value, 9]
    assert (
        children[failed.id].info.status == "FINISHED" and "trial.error" not in children[failed.id].data.tags
    )

    revise(tmp_path, *(discarded(trial) for trial in result.trials if trial.fidelity == "high"))
    parent, children = mirrored()
    run = children[best.id]
    assert math.isnan(parent.metrics["best"]) and not [
        name for name in parent.tags if name.startswith("best.")
    ]
    assert (run.info.status, run.data.tags["trial.status"]) == ("KILLED", "discarded")
    assert math.isnan(run.data.metrics["value"]) and run.data.metrics["trial.cost"] == 1
    assert parent.metrics["spent"] == result.spent
    assert all(map(math.isnan, dict(history(store, tmp_path, "trial.value.high")).values()))
    assert history(store, tmp_path, "trial.id") == [(number + 1, number) for number in range(10)]


def test_an_edited_problem_and_new_settings_are_tags_beside_the_first_parameters(tmp_path, mirrored):
    best = sampled(tmp_path, PROBLEM, 10, stop_reason=None).best
    first = mirrored()[0].params
    variables = {"a": Real(0, 1), "b": Real(0, best.x["b"] - 0.01), "c": Real(0, 1, default=0)}
    folder.begin(tmp_path, replace(PROBLEM, variables=variables), Settings(budget=50, workers=2), [])
    parent, _ = mirrored()
    assert first.items() < parent.params.items() and "variables.c" in parent.params
    assert [name for name in parent.tags if name.startswith("problem.")] == ["problem.variables.b"]
    assert parent.metrics["best"] == load(tmp_path).best.value > best.value
    with JournalWriter(tmp_path) as journal:
        journal.append([steer_event("Set workers.", settings={"workers": 7})])
    tags = mirrored()[0].tags
    assert (tags["settings.budget"], tags["settings.workers"]) == ("50.0", "7")
