"""Under noise the best trial is the one that the model rates best, wherever it is read."""

import pytest
from support import LEVELS, assert_mirrored, events, square

from mfbo_ray import Limit, Optimizer, load, optimize
from mfbo_ray.report.summary import describe
from mfbo_ray.runtime import offline_ask_tell
from mfbo_ray.storage.settings import Settings

#: A bowl at a = 0.3, measured well. Row 11, at its rim, is three of its own standard errors too low.
ROWS = [{"a": n / 10, "b": 0.5, "value": (n / 10 - 0.3) ** 2, "stderr": 0.005} for n in range(11)]
ROWS.append({"a": 0.95, "b": 0.5, "value": -0.5, "stderr": 0.3})


def noisy(evaluate=None, **more):
    return square(evaluate, LEVELS[1:], noisy=True, **more)


@pytest.mark.parametrize("sign", [1, -1])
def test_luck_is_not_the_answer_and_the_summary_gives_the_model_s_value(sign):
    optimizer = Optimizer(noisy(objectives={"value": "min" if sign > 0 else "max"}), 5)
    for row in ROWS:
        optimizer.add({"a": row["a"], "b": row["b"]}, "high", sign * row["value"], stderr=row["stderr"])
    result = optimizer.result()
    rated = result.best_prediction
    assert result.pareto == [result.best] == [result.trials[3]] and result.best.value == 0
    assert rated.low < 0 < rated.high < rated.low + 0.05
    assert f"{rated.value:.6g} (95% interval {rated.low:.6g} to {rated.high:.6g})" in describe(
        result, 1, False
    )


def test_the_best_keeps_the_limits():
    optimizer = Optimizer(noisy(constraints={"size": Limit(min=0.45)}), 5)
    for row in ROWS:
        optimizer.add({"a": row["a"], "b": 0.5}, "high", {**row, "size": row["a"]})
    assert optimizer.result().best.id == 5


def test_a_campaign_by_table_keeps_the_choice_in_its_journal(tmp_path):
    offline_ask_tell.ask(tmp_path, noisy(), Settings(budget=5), 1, ROWS)
    assert load(tmp_path).best.id == 3


@pytest.mark.slow
def test_on_ray_it_is_journaled_while_the_campaign_runs_and_reaches_mlflow(shared_ray, store, tmp_path):
    problem = noisy(lambda x, _: {"value": (x["a"] - 0.3) ** 2 + 0.2, "stderr": 0.3})
    result = optimize(problem, 8, workers=1, data=ROWS, directory=tmp_path / "run", tracking_uri=store)
    assert result.best.id == load(result.directory).best.id == 3
    assert len(events(result.directory, "best")) > 1
    parent, _ = assert_mirrored(store, result)
    assert (parent.data.tags["best.trial"], parent.data.metrics["best"]) == ("3", 0)
