"""The engine follows what parts declare, whatever their class, and the optimizer's effort is the user's."""

import dataclasses
import math
from dataclasses import replace

import pytest
from support import bowl, drive, identities, square

from mfbo_ray import Fidelity, InputError, Optimizer, Problem, Real, Strategy
from mfbo_ray.acquisition import AcquisitionOptimizer, Pointwise
from mfbo_ray.optimizer.registry import PARTS
from mfbo_ray.optimizer.strategy import parse_strategy, strategy_table
from mfbo_ray.strategy import FidelityRule


def unrelated(x, fidelity):
    return (
        bowl({"a": x["x0"], "b": x["x1"]}, "high") if fidelity == "high" else math.sin(1e4 * sum(x.values()))
    )


@pytest.mark.parametrize("search", ["global", "turbo", {"name": "turbo", "regions": 2}], ids=str)
def test_an_unrelated_level_is_put_on_probation_in_trust_regions_too(search, caplog):
    levels = [Fidelity("low", 0.1), Fidelity("high", 1)]
    problem = Problem({f"x{axis}": Real(0, 1) for axis in range(4)}, levels, unrelated)
    optimizer = Optimizer(problem, 40, strategy=Strategy(search=search))
    for _ in range(26):
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, unrelated(trial.x, trial.fidelity))
    # Ten pairs put it out. Without probation, its initial design of 40 would take 22 of these trials.
    assert sum(trial.fidelity == "low" for trial in optimizer.trials) <= 11
    (warning,) = caplog.messages
    assert "'low' shows no correlation" in warning


def test_probation_does_not_fill_a_farm_with_target_runs_to_save_a_few_cheap_ones():
    levels = [Fidelity("low", 0.1), Fidelity("high", 1)]
    problem = Problem({f"x{axis}": Real(0, 1) for axis in range(4)}, levels, unrelated)
    optimizer = Optimizer(problem, 150)
    for trial in optimizer.ask(32):  # The five first runs of the target, and 27 of the 40 cheap ones.
        optimizer.tell(trial.id, unrelated(trial.x, trial.fidelity))
    assert [trial.fidelity for trial in optimizer.ask(16)][:13] == ["low"] * 13


class UpToTheMiddle(FidelityRule):
    cumulative, patience = True, 0.5

    def choose(self, belief, x, costs):
        return 1


@pytest.mark.parametrize("rule", ["nested", "all", UpToTheMiddle()], ids=["nested", "all", "own"])
def test_a_design_that_runs_at_several_levels_is_finished_after_a_resume(rule):
    levels = [Fidelity("low", 0.1), Fidelity("mid", 0.2), Fidelity("high", 1)]
    problem = square(
        lambda x, f: bowl(x, "high") + (f != "high") * math.sin(9 * x["a"] + len(f) * x["b"]), levels
    )

    def start():
        return Optimizer(problem, 9, strategy=Strategy(fidelity=rule, initial=[5, 4, 3]))

    trials = drive(start()).trials
    cuts = [n for n in range(13, len(trials)) if trials[n - 1].fidelity != "high"]
    amid = [n for n in cuts if trials[n].x == trials[n - 1].x]
    assert amid
    for cut in {*cuts[:2], *amid[:2]}:
        resumed = start()
        for trial in trials[:cut]:
            resumed.record(trial)
        (first,) = resumed.ask()
        # It goes on with the design if the first campaign did, and pays for no level that was not chosen.
        if trials[cut].x == trials[cut - 1].x:
            assert identities([first]) == identities([trials[cut]])
        else:
            assert first.x != trials[cut - 1].x


class Counting(Pointwise):
    def __init__(self):
        self.scored, self.refined = set(), []

    def value(self, mean, variance, belief):
        self.refined.append(len(mean)) if mean.requires_grad else self.scored.add(len(mean))
        return variance.sqrt() - mean


def effort(**options):
    acquisition = Counting()
    strategy = Strategy(acquisition=acquisition, fidelity="target", initial=5, acquisition_optimizer=options)
    drive(Optimizer(square(lambda x, _: math.sin(20 * x["a"]) * math.cos(17 * x["b"])), 6, strategy=strategy))
    return max(acquisition.scored), max(acquisition.refined, default=0), len(acquisition.refined)


def test_the_acquisition_optimizer_does_the_work_that_it_is_given():
    assert effort()[:2] == (1024, 4)
    assert effort(candidates=100, restarts=0) == (100, 0, 0)
    candidates, restarts, evaluations = effort(candidates=2000, restarts=9, steps=200)
    assert (candidates, restarts) == (2000, 9) and evaluations > effort(candidates=2000, restarts=9, steps=2)[
        2
    ]


def test_its_options_are_journaled_and_checked():
    strategy = Strategy(acquisition_optimizer=AcquisitionOptimizer(restarts=9))
    resumed = Optimizer(square(), 5, strategy=parse_strategy(strategy_table(strategy)))
    assert resumed.resolved_strategy.acquisition_optimizer == AcquisitionOptimizer(restarts=9)
    with pytest.raises(InputError, match="Did you mean 'restarts'"):
        Strategy(acquisition_optimizer={"restart": 9})


def test_record_refuses_a_gap_and_a_second_ending():
    optimizer = Optimizer(square(), 5)
    (trial,) = optimizer.ask()
    with pytest.raises(InputError, match="has the id 1, not 2"):
        optimizer.record(replace(trial, id=2))
    optimizer.record(replace(trial, status="cancelled"))
    assert optimizer.result().spent == 0 and optimizer.can_run(trial.x, trial.fidelity)
    optimizer.record(trial)
    optimizer.tell(trial.id, 1)
    with pytest.raises(InputError, match="already ended"):
        optimizer.record(trial)


@pytest.mark.parametrize(
    ("kind", "name", "option"),
    [
        (kind, name, field.name)
        for kind, (_, named) in PARTS.items()
        for name, part in named.items()
        for field in dataclasses.fields(part)
        if isinstance(field.default, bool) or field.name == "tempered"
    ],
)
def test_a_switch_in_quotes_is_refused(kind, name, option):
    with pytest.raises(InputError, match="write false without them"):
        Strategy(**{kind: {"name": name, option: "false"}})
