"""Limits on outputs, in whole campaigns."""

import math

import numpy as np
import pytest
import torch
from support import bowl, drive, square

from mfbo_ray import InputError, Limit, Optimizer, Strategy, load_problem
from mfbo_ray.acquisition import Lagrangian
from mfbo_ray.surrogates.base import tensor


def disc(x, fidelity):
    """Its limit leaves 3% of the box. The cheap level does not give that output."""
    reach = {"reach": (x["a"] - 0.8) ** 2 + (x["b"] - 0.2) ** 2} if fidelity == "high" else {}
    return {"value": bowl(x, fidelity), **reach}


def load_alone(x, fidelity):
    load = x["a"] + x["b"] ** 2 + 0.1 * math.sin(12 * x["a"])
    return {"load": load, **({"value": bowl(x, fidelity)} if fidelity == "high" else {})}


DISC = square(disc, constraints={"reach": Limit(max=0.01)})
EDGE = (math.hypot(0.5, 0.5) - 0.1) ** 2
LOAD = square(load_alone, constraints={"load": Limit(min=1)})


def answer(optimizer, trials):
    for trial in trials:
        optimizer.tell(trial.id, optimizer.problem.evaluate(trial.x, trial.fidelity))


@pytest.mark.parametrize(
    "choice",
    [
        *({"constraints": name} for name in ["feasibility", "thompson", "lagrangian", "ieci", "evm"]),
        {"constraints": "thompson", "search": "turbo"},
        {"fidelity": "per-cost", "acquisition": "gibbon"},
    ],
    ids=lambda choice: "-".join(choice.values()),
)
def test_from_no_feasible_design_each_method_finds_the_edge(choice):
    result = drive(Optimizer(DISC, 18, strategy=Strategy(**choice)), workers=2)
    assert not DISC.feasible(next(t for t in result.trials if t.fidelity == "high").outputs)
    assert all(trial.status == "done" for trial in result.trials)
    assert result.best.value == pytest.approx(EDGE, rel=0.05)


def test_a_cheap_level_may_give_only_the_constrained_output():
    def evaluate(x, fidelity):
        return {"load": x["a"] + x["b"] ** 2, **({"value": bowl(x, fidelity)} if fidelity == "high" else {})}

    result = drive(Optimizer(square(evaluate, constraints={"load": Limit(min=1)}), 12), workers=2)
    grid = [{"a": 1 - b**2, "b": b} for b in np.linspace(0, 1, 2001)]
    assert result.best.value < min(bowl(x, "high") for x in grid) + 2e-3


@pytest.mark.parametrize("rule", ["variance", "correlation", "variance-ratio", "per-cost", "boca"])
def test_each_rule_pays_for_a_cheap_run_that_tells_only_of_a_limit(rule):
    optimizer = Optimizer(LOAD, 100, strategy=Strategy(fidelity=rule, initial=[8, 6]))
    answer(optimizer, optimizer.ask(14))
    assert "low" in [trial.fidelity for trial in optimizer.ask(4)]


def test_an_output_that_only_the_target_gives_is_asked_for_again_when_its_run_fails():
    optimizer = Optimizer(DISC, 15)
    for trial in optimizer.ask(21):
        answer(optimizer, [trial]) if trial.fidelity == "low" else optimizer.fail(trial.id)
    assert [trial.fidelity for trial in optimizer.ask()] == ["high"]
    optimizer.ask(60)
    assert sum(trial.cost for trial in optimizer.result().trials if trial.fidelity == "low") < 15 / 6 + 0.11


@pytest.mark.parametrize("sign", [1, -1])
def test_a_penalty_in_a_constrained_output_counts_as_a_failure(sign, caplog):
    def evaluate(x, fidelity):
        return {"value": x["a"] + x["b"], "c": sign * (1e10 if x["a"] > 0.8 else 0.5 - 2 * x["a"] * x["b"])}

    problem = square(evaluate, constraints={"c": Limit(max=0) if sign > 0 else Limit(min=0)})
    assert drive(Optimizer(problem, 12), workers=2).best.value == pytest.approx(1, abs=0.01)
    assert {message.partition(",")[0] for message in caplog.messages} == {"Set aside"}


def test_a_liar_has_nothing_to_say_of_a_run_that_lacks_the_objective():
    optimizer = Optimizer(LOAD, 100, strategy=Strategy(batch="liar", initial=[5, 3]))
    first = optimizer.ask(8)
    answer(optimizer, first[:-1])
    assert first[-1].fidelity == "low" and optimizer.ask()[0].origin == "search"


def test_a_joint_batch_is_spread_out_while_nothing_is_feasible():
    optimizer = Optimizer(DISC, 100, strategy=Strategy(batch="joint", surrogate="gp", initial=3))
    answer(optimizer, optimizer.ask(3))
    assert optimizer.result().best is None
    assert torch.pdist(tensor([list(trial.x.values()) for trial in optimizer.ask(6)])).median() > 0.1


def test_a_method_for_limits_is_refused_as_an_acquisition():
    with pytest.raises(InputError, match="Pass it as constraints"):
        Strategy(acquisition=Lagrangian())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ieci", "lagrangian"])
def test_a_method_solves_gramacys_problem_on_every_seed(method):
    """Under 0.01% of the square is feasible and within 1% of the published optimum."""
    problem = load_problem("gramacy")
    for seed in range(5):
        optimizer = Optimizer(problem, problem.budget, seed=seed, strategy=Strategy(constraints=method))
        assert drive(optimizer).best.value < 1.01 * 0.599788
