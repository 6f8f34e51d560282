"""Which parts a strategy comes to, and which it is refused."""

import pytest
from support import cube, square

from mfbo_ray import (
    FidelityRange,
    InputError,
    Optimizer,
    Problem,
    Real,
    Strategy,
)
from mfbo_ray.optimizer.resolution import resolve
from mfbo_ray.optimizer.strategy import parse_strategy, strategy_table
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage.settings import Settings

RANGE = FidelityRange({"z": Real(0, 1)}, {"z": 1}, lambda setting: 0.1 + setting["z"])
FRONT = {"objectives": {"p": "min", "q": "min"}}


@pytest.mark.parametrize(
    ("problem", "wrong", "mended"),
    [
        ({}, {"acquisition": "thompson", "fidelity": "per-cost"}, {"fidelity": "variance"}),
        ({}, {"acquisition": "mean", "fidelity": "per-cost"}, {"acquisition": "kg"}),
        ({}, {"acquisition": "entropy-portfolio", "fidelity": "correlation"}, {"fidelity": "variance"}),
        ({}, {"acquisition": "lcb", "batch": "joint"}, {"batch": "believer"}),
        ({}, {"fidelity": "per-cost", "batch": "joint"}, {"fidelity": "variance-ratio"}),
        ({}, {"surrogate": "gp", "fidelity": "all"}, {"surrogate": "ar1"}),
        ({}, {"acquisition": "ehvi"}, {"acquisition": "ei"}),
        ({}, {"constraints": "ieci"}, {"constraints": "auto"}),
        ({"fidelities": RANGE}, {"fidelity": "nested"}, {"fidelity": "boca"}),
        (FRONT, {"batch": "penalize"}, {"batch": "liar"}),
        (FRONT, {"acquisition": {"name": "hedge", "members": ["ehvi", "parego"]}}, {"acquisition": "ehvi"}),
    ],
)
def test_a_combination_without_meaning_is_refused_with_one_that_works(problem, wrong, mended):
    with pytest.raises(InputError, match=repr(*mended.values())):
        Optimizer(square(**problem), 5, strategy=Strategy(**wrong))
    assert Optimizer(square(**problem), 5, strategy=Strategy(**wrong | mended)).ask()


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"name": "wei", "weight": 2}, "between 0 and 1"),
        ({"name": "lcb", "beta": -1}, "zero or more"),
        ({"name": "kg", "points": 0}, "at least 1"),
        ({"name": "multi-step", "steps": 9}, "'rollout'"),
        ({"name": "hedge", "members": ["ei"]}, "two acquisitions or more"),
        ({"name": "hedge", "members": ["ei", "hedge"]}, "plain acquisitions"),
        ({"name": "hedge", "members": ["ei", "lbc"]}, "Choose from"),
    ],
)
def test_wrong_options_are_refused(choice, message):
    with pytest.raises(InputError, match=message):
        Strategy(acquisition=choice)


def test_a_portfolio_is_spelled_so_that_it_can_be_read_back():
    choice = {"name": "hedge", "members": ["kg", {"name": "lcb", "beta": 4}]}
    optimizer = ResumableOptimizer(square(), Strategy(acquisition=choice), Settings(budget=5))
    assert optimizer.parts["acquisition"] == choice
    assert strategy_table(parse_strategy(optimizer.parts))["acquisition"] == choice


@pytest.mark.parametrize(
    ("dimension", "options", "strategy", "expected"),
    [
        (3, {}, {}, "ei"),
        (3, {"noisy": True}, {}, "aei"),
        (12, {}, {}, "aei"),
        (12, {}, {"batch": "joint"}, "ei"),
        (12, {"objectives": dict.fromkeys("pqrs", "min")}, {}, "ehvi"),
        (3, {"objectives": dict.fromkeys("pqrst", "min")}, {}, "parego"),
    ],
)
def test_auto_follows_the_shape_of_the_problem(dimension, options, strategy, expected):
    parts = resolve(Strategy(**strategy), Problem(cube(dimension), **options))
    assert strategy_table(parts)["acquisition"] == expected
