"""Fidelity rules: their formulas, and what they do to a campaign."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from beliefs import BELIEF, X, draws, given, rng
from support import bowl, drive, identities, square

from mfbo_ray import Fidelity, FidelityRange, Optimizer, Real, Strategy
from mfbo_ray.acquisition import NAMED, ExpectedImprovement
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage.settings import Settings
from mfbo_ray.strategy import Boca, Correlation, PerCost, VarianceRatio
from mfbo_ray.strategy.fidelity.sequential import removed_in_turn
from mfbo_ray.surrogates.base import at_level, tensor

EI = ExpectedImprovement().score(BELIEF, rng())
THREE = [Fidelity("low", 0.1), Fidelity("middle", 0.3), Fidelity("high", 1)]


def test_correlation_and_variance_ratio_weigh_the_score_as_printed():
    views, costs = BELIEF.views(X), np.log(0.1)
    f = draws(BELIEF.objective, torch.cat([at_level(X, 0), at_level(X, 1)]))
    got = Correlation().at(BELIEF, EI, 0, 0.1)(views) - EI(views) + costs
    np.testing.assert_allclose(got.exp(), np.corrcoef(f.T).diagonal(3), atol=0.01)
    after = [float(given(BELIEF.objective, at_level(x, 0), 0).moments(at_level(x, 1))[1]) for x in X.split(1)]
    got = VarianceRatio().at(BELIEF, EI, 0, 0.1)(views) - EI(views) + costs
    np.testing.assert_allclose(got.exp(), 1 - after / views[0].moments()[1].numpy(), rtol=1e-6)


def test_nested_runs_remove_the_variance_that_conditioning_on_all_of_them_does():
    points, posterior = torch.cat([at_level(X[:1], level) for level in (0, 1)]), BELIEF.objective
    after = torch.cat([posterior.extend(points[:count], None).moments(points[1:])[1] for count in (1, 2)])
    torch.testing.assert_close(removed_in_turn(posterior, points), posterior.moments(points[1:])[1] - after)


def test_boca_goes_cheap_while_that_level_is_unsure_and_adapts_its_threshold():
    x, costs = tensor([[0.8]]), {0: 0.1, 1: 1.0}
    deviation = float(BELIEF.objective.moments(at_level(x, 0))[1].sqrt())
    edge = deviation / (float(1 - BELIEF.objective.correlations()[0] ** 2) ** 0.5 * 0.1**0.25)
    assert [Boca(threshold=edge * factor).choose(BELIEF, x, costs) for factor in (0.99, 1.01)] == [0, 1]
    for chosen, factor, level in [([1] * 10, 1.9, 0), ([1] * 9, 1.9, 1), ([0] * 10, 0.6, 1)]:
        belief = replace(BELIEF, known=replace(BELIEF.situation, chosen=chosen))
        assert Boca(threshold=edge * factor).choose(belief, x, costs) == level


def chosen(result):
    return [trial for trial in result.trials if trial.origin != "design"]


@pytest.mark.parametrize(
    ("rule", "acquisition"),
    [
        ("correlation", "lcb"),
        ("variance-ratio", "ei"),
        ("per-cost", "gibbon"),
        ("per-cost", "lcb"),
        ("boca", "lcb"),
        ("nested", "ei"),
    ],
)
def test_no_rule_sticks_to_one_fidelity_and_a_shift_changes_no_choice(rule, acquisition):
    def campaign(shift, budget):
        problem = square(lambda x, fidelity: bowl(x, fidelity) + 0.1 * np.sin(9 * x["a"]) + shift)
        return Optimizer(problem, budget, strategy=Strategy(fidelity=rule, acquisition=acquisition))

    mix = [trial.fidelity for trial in chosen(drive(campaign(0, 7), workers=2))]
    assert mix.count("low") >= 1 and mix.count("high") >= 2
    firsts = []
    for shift in (-1000, 1000):
        optimizer = campaign(shift, 10)
        for trial in optimizer.ask(13):
            optimizer.tell(trial.id, optimizer.problem.evaluate(trial.x, trial.fidelity))
        firsts.append([trial.fidelity for trial in optimizer.ask(3)])
    assert firsts[0] == firsts[1] != []


@pytest.mark.parametrize("name", ["ei", "pi", "lcb"])
def test_a_cheap_run_that_has_been_made_is_worth_nothing_however_good_its_design(name):
    x = X[1:2]
    belief = replace(BELIEF, objective=given(BELIEF.objective, at_level(x, 0), -3))
    assert belief.objective.mean(at_level(x, 1)) < belief.incumbent
    score = NAMED[name]().as_logarithm(NAMED[name]().score(belief, rng()), belief)
    cheap, target = (PerCost().at(belief, score, *run)(belief.views(x)) for run in [(0, 0.001), (1, 1)])
    assert cheap < target


def test_a_rule_that_only_ever_prefers_cheap_runs_still_reaches_the_target():
    class Miser(Boca):
        def choose(self, belief, x, costs):
            return 0

    problem = square(fidelities=[Fidelity("low", 0.5), Fidelity("high", 1)])
    mix = "".join(
        t.fidelity[0] for t in chosen(drive(Optimizer(problem, 12, strategy=Strategy(fidelity=Miser()))))
    )
    assert "llllllh" * 2 in mix


@pytest.mark.parametrize("workers", [1, 4])
def test_all_runs_every_design_at_every_level_and_nested_at_every_lower_one(workers):
    for rule, sets in [
        ("all", [["low", "middle", "high"]]),
        ("nested", [["low"], ["low", "middle"], ["low", "middle", "high"]]),
    ]:
        optimizer = Optimizer(square(fidelities=THREE), 7, strategy=Strategy(fidelity=rule, initial=2))
        levels = {}
        for trial in chosen(drive(optimizer, workers)):
            levels.setdefault(tuple(trial.x.values()), []).append(trial.fidelity)
        *whole, last = levels.values()  # The end of the budget may leave room for the target alone.
        assert len(whole) >= 2 and all(each in sets for each in whole) and last[-1] == "high"


def test_all_goes_on_with_the_same_design_after_a_restart():
    arguments = square(), Strategy(fidelity="all", initial=2), Settings(budget=9)
    first, states = ResumableOptimizer(*arguments), []
    for _ in range(5):
        (trial,) = first.ask()
        states += [trial, first.tell(trial.id, bowl(trial.x, trial.fidelity))]
    second = ResumableOptimizer(*arguments)
    for state in states:
        second.record(state)
    assert identities(second.ask()) == [("high", *trial.x.values())]


@pytest.mark.parametrize("rule", ["boca", "per-cost"])
def test_a_rule_picks_among_the_settings_of_a_range(rule):
    knob = FidelityRange({"z": Real(0, 1)}, {"z": 1}, lambda setting: 0.1 + 0.9 * setting["z"] ** 2)
    problem = square(lambda x, f: bowl(x, "high") + 0.02 * (1 - f["z"]) * np.sin(5 * x["a"]), knob)
    result = drive(
        Optimizer(problem, 9, strategy=Strategy(fidelity=rule, initial=[10, 2]), max_trials=22), workers=2
    )
    assert len({trial.fidelity["z"] for trial in chosen(result)}) > 1
    assert result.best.value < 1e-3  # By chance: 1.6%.
