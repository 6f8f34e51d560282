"""`optimize` as a guest in a program that uses Ray, MLflow and torch, and that watches it."""

import logging
import os
import random
import signal
import sys

import mlflow
import numpy as np
import pytest
import ray
import torch
from support import assert_mirrored, square

from mfbo_ray import InputError, optimize
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.tracking import reader_process

OLD = [{"a": 0.5, "b": 0.5, "fidelity": "low", "value": 1}]


def state():
    return {
        "environment": dict(os.environ),
        "process": (
            [*sys.path],
            [*logging.root.handlers],
            *map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)),
        ),
        "dice": (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        "torch": (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        "ray": ray.get_runtime_context().get_job_id(),
        "mlflow": (
            mlflow.get_tracking_uri(),
            mlflow.get_run(mlflow.active_run().info.run_id).to_dictionary(),
        ),
    }


def test_a_callback_sees_each_trial_and_stops_the_campaign_and_the_host_is_left_as_it_was(
    shared_ray, store, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    problem, seen = square(lambda x, f: None if x["a"] > 0.8 else {"value": x["a"], "lift": 1 / 3}), []

    def watch(trial):
        seen.append(trial)
        return len(seen) >= 5 or "a true value, but not True"

    with mlflow.start_run(), torch.no_grad():
        before = state()
        result = optimize(problem, 500, workers=2, directory=tmp_path / "run", data=OLD, callback=watch)
        assert state() == before
    assert result.stop_reason == "interrupted" and len(seen) >= 5 and not caplog.text
    # A trial that still waits for a worker at the stop is cancelled, and has not ended.
    ended = [trial for trial in result.trials if trial.status != "cancelled"]
    assert sorted(seen, key=lambda trial: trial.id) == ended[1:]

    parent, children = assert_mirrored(store, result)
    rows = read_data(parent, problem)
    assert [(r.x, r.fidelity, r.outputs, r.cost, r.seconds, r.error) for r in rows] == [
        (t.x, t.fidelity, t.outputs, t.cost, t.seconds, t.error) for t in ended
    ]
    with pytest.raises(InputError, match=f"one trial. Its campaign is the run {parent.info.run_id}"):
        reader_process.trials_of(store, children[0].info.run_id)
