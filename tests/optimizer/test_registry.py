"""Every acquisition with every family of surrogate, and in a campaign."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import LEVELS, drive, identities, proposed, square

from mfbo_ray import Categorical, Integer, Optimizer, Problem, Real, Strategy
from mfbo_ray.acquisition import NAMED
from mfbo_ray.proposal import maximizer
from mfbo_ray.surrogates import NAMED as SURROGATES
from mfbo_ray.surrogates.base import Surrogate

#: One exact joint GP, a stack, a nonlinear stack, and the two that sample.
FAMILIES = ["ar1", "hierarchical", "nargp", "bayesian", "deep"]
MIXED = {"a": Real(0, 1), "n": Integer(1, 6), "c": Categorical(["p", "q"])}


def mixed(x, fidelity):
    value = (
        math.sin(6 * x["a"]) + (x["n"] - 3) ** 2 / 9 + (x["c"] == "q") + 0.2 * x["a"] * (fidelity == "low")
    )
    return {"value": value, "other": x["a"] - x["n"] / 6}


@cache
def fitted_once(family):
    """Every acquisition is given the same data, so they may share the fits."""
    fits = {}

    class Shared(Surrogate):
        def fit(self, data, domain, previous=None, *, tune=True):
            key = tuple(data.values.tolist())
            if key not in fits:
                fits[key] = SURROGATES[family]().fit(data, domain)
            return fits[key]

    return Shared()


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("family", FAMILIES)
def test_proposals_are_new_and_in_bounds_with_0_1_and_32_pending(family, name, monkeypatch):
    monkeypatch.setattr(maximizer._Effort, "of", lambda *_: maximizer._Effort(64, 1, 2, 2))
    objectives = {"value": "min", "other": "max"} if NAMED[name].multi_objective else {"value": "min"}
    problem = Problem(MIXED, LEVELS, mixed, objectives=objectives)
    strategy = Strategy(
        surrogate=fitted_once(family),
        acquisition=name,
        initial=[12, 5],
        acquisition_optimizer={"candidates": 96},
    )
    optimizer = Optimizer(problem, 1000, strategy=strategy)
    for trial in optimizer.ask(17):
        optimizer.tell(trial.id, mixed(trial.x, trial.fidelity))
    proposals = optimizer.ask() + optimizer.ask()
    for number, unit in enumerate(np.random.default_rng(0).random((30, 3)), start=19):
        x, fidelity = problem.space.decode(unit), LEVELS[number % 3 // 2].name
        optimizer.record(replace(proposals[0], id=number, x=x, fidelity=fidelity))
    proposals += optimizer.ask()
    trials = optimizer.result().trials
    assert [trial.origin for trial in proposals] == ["search"] * 3
    assert len(set(identities(trials))) == len(trials) == 50
    assert all(problem.space.clean(trial.x) == trial.x for trial in proposals)


def rippled(x, fidelity):
    value = (x["a"] - 0.3) ** 2 + (x["b"] - 0.7) ** 2 + 0.02 * (1 - math.cos(9 * (x["a"] - 0.3)))
    return value if fidelity == "high" else 0.8 * value + 0.02 * x["b"]


@pytest.mark.parametrize("name", [name for name, kind in NAMED.items() if not kind.multi_objective])
def test_its_proposals_gather_at_the_optimum(name):
    result = drive(
        Optimizer(square(rippled), 6, strategy=Strategy(acquisition=name, initial=[9, 1])), workers=2
    )
    assert sum(rippled(trial.x, "high") < 0.015 for trial in proposed(result)) >= 2  # By chance: 1 to 2%.
    assert result.best.value < 0.008


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"search": "space-mapping"}, "Give it as surrogate"),
        ({"surrogate": "model-management"}, "Give it as search"),
        ({"batch": "thompson"}, "Give it as acquisition or constraints"),
    ],
)
def test_a_name_under_the_wrong_key_is_pointed_to_the_right_one(choice, words):
    with pytest.raises(ValueError, match=words):
        Optimizer(square(), 5, strategy=Strategy(**choice))


@pytest.mark.parametrize("objectives", [{"f": "min"}, {"f": "min", "g": "min"}])
def test_the_acquisitions_that_a_refusal_suggests_are_accepted(objectives):
    problem, refused = square(objectives=objectives), "pfes" if "g" in objectives else "mean"
    with pytest.raises(ValueError, match="cannot tell") as caught:
        Optimizer(problem, 5, strategy=Strategy(acquisition=refused, fidelity="per-cost"))
    names = str(caught.value).rpartition("acquisition")[2].split("'")[1::2]
    assert names and all(
        Optimizer(problem, 5, strategy=Strategy(acquisition=name, fidelity="per-cost")).ask()
        for name in names
    )
