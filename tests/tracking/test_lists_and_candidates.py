"""Formulas, lists, gradients and candidates in a real store, and back from it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from mirrors import mirror_of, write_all
from mlflow import MlflowClient
from stated import SOLVENTS, WING, answered, contents, decay, saved
from support import tracked

from mfbo_ray import Fidelity, InputError
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.earlier_data import intake
from mfbo_ray.tracking import reader_process, schema


def mirrored(directory, store, problem):
    result = saved(directory, answered(problem, 4))
    write_all(mirror_of(directory, store))
    return result, *tracked(store, directory)


def read_back(store, parent, problem):
    return contents(intake(problem, read_data(f"{store}#{parent.info.run_id}", problem), Path(), None).new)


def test_curves_and_gradients_are_shown_and_come_back(tmp_path, store):
    problem = decay(1000)
    result, parent, (child, *_) = mirrored(tmp_path / "run", store, problem)
    first = result.trials[0]
    assert child.data.metrics == {
        schema.key("y [m]"): first.value,
        "end": first.outputs["end"],
        "gradient.end.rate": first.gradient["end"]["rate"],
        "trial.cost": first.cost,
    }
    file = MlflowClient(store).download_artifacts(child.info.run_id, "outputs.json", str(tmp_path))
    assert json.loads(Path(file).read_text()) == {"outputs": first.outputs, "gradient": first.gradient}
    assert parent.data.params[schema.key("objectives.y [m]")] == "match of 1000 values from 0 to 3"
    assert read_back(store, parent, problem) == contents(result.trials)
    shutil.rmtree(parent.info.artifact_uri.removeprefix("file://"))  # The child runs stand in for the table.
    assert read_back(store, parent, problem) == contents(result.trials)
    shutil.rmtree(child.info.artifact_uri.removeprefix("file://"))
    with pytest.raises(InputError, match=r"trial 0 has lost its outputs\.json\. Give the campaign's folder"):
        reader_process.trials_of(store, parent.info.run_id)


def test_candidates_are_counted_and_their_columns_are_no_outputs(tmp_path, store):
    problem = replace(SOLVENTS, derived={"twice": "2 * size"})
    result, parent, (child, *_) = mirrored(tmp_path / "run", store, problem)
    assert parent.data.params["candidates"] == "4" and "water" not in str(parent.data.params)
    assert (child.data.params["candidate.yield"], child.data.params["name"]) == ("70.5", "C1CC1")
    assert child.data.metrics == {"yield": result.trials[0].value, "twice": 2 / 3, "trial.cost": 0.1}
    assert read_back(store, parent, problem) == contents(result.trials)


def test_the_parent_shows_formulas_conditions_steps_and_params(tmp_path):
    saved(tmp_path, answered(replace(WING, fidelities=[Fidelity("high", 1, params={"cells": 48})]), 1))
    params = schema.settings_entries(Campaign.open(tmp_path)).params
    assert params["derived.ratio"] == "lift / drag" and "candidates" not in params
    assert {"when": "rib == 'box'", "step": 1 / 3}.items() <= json.loads(params["variables.web"]).items()
    assert json.loads(params["fidelities.high"])["params"] == {"cells": 48}
