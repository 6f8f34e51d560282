"""Batch rules: their formulas, and what they do to a campaign."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from beliefs import BELIEF, GRID, X, draws, given, rng
from scipy import stats
from support import bowl, identities, square

from mfbo_ray import Optimizer, Strategy
from mfbo_ray.acquisition import ExpectedImprovement
from mfbo_ray.acquisition.local_penalization import LocalPenalizer
from mfbo_ray.strategy import Joint, Liar, Penalize
from mfbo_ray.surrogates.base import at_level, tensor

PENDING = tensor([[0.5, 1], [0.7, 0]])
EI = ExpectedImprovement().score(BELIEF, rng())


@pytest.mark.parametrize(("lie", "pick"), [("best", np.min), ("median", np.median), ("worst", np.max)])
def test_a_liar_tells_each_level_its_own_constant(lie, pick):
    pending, seen = tensor([[0.17, 0], [0.63, 1]]), BELIEF.situation.finished
    for point in pending.split(1):
        constant = pick(BELIEF.objective.mean(seen[seen[:, 1] == point[0, 1]]).numpy())
        mean, variance = map(float, BELIEF.objective.moments(point))
        told = float(Liar(lie=lie).pend(BELIEF, point).objective.mean(point))
        assert told == pytest.approx(
            np.clip(constant, *(mean + 3 * np.array([-1, 1]) * variance**0.5)), abs=1e-3
        )


def test_a_penalty_is_the_chance_of_lying_outside_the_pending_runs_zone():
    penalizer, views = LocalPenalizer(BELIEF, rng()), BELIEF.views(X)
    distances = ((X[:, 0] - 0.5).abs() / BELIEF.objective.lengthscales()).numpy()
    radii = (draws(BELIEF.objective, PENDING[:1]) - penalizer.least) / penalizer.lipschitz
    got = (Penalize().adjust(EI, BELIEF, PENDING[:1], rng())(views) - EI(views)).exp()
    np.testing.assert_allclose(got, (distances > radii).mean(0), atol=0.005)
    cheap = (Penalize().adjust(EI, BELIEF, at_level(PENDING[:1, :1], 0), rng())(views) - EI(views)).exp()
    assert got[1] < cheap[1] < 1


def test_joint_is_what_a_design_adds_to_the_improvement_of_the_batch():
    f = draws(BELIEF.objective, torch.cat([at_level(GRID[[4, 5]], 1), at_level(X, 1)]))
    gains = [(BELIEF.incumbent - f[:, columns].min(1)).clip(0).mean() for columns in ([0, 1], [0, 1, 3])]
    got = Joint(samples=4096).adjust(EI, BELIEF, at_level(GRID[[4, 5]], 1), rng())(BELIEF.views(X)).exp()
    assert float(got[1]) == pytest.approx(gains[1] - gains[0], rel=0.03)


def test_under_joint_a_cheap_run_competes_with_the_mean_that_it_will_leave():
    run, total = tensor([[0.54, 0]]), []
    for z in stats.norm.ppf((np.arange(60) + 0.5) / 60):
        then = replace(BELIEF, objective=given(BELIEF.objective, run, z)).with_incumbent(
            at_level(run[:, :1], 1)
        )
        total.append(float(ExpectedImprovement().score(then, rng())(then.views(X[1:2])).exp()))
    got = Joint(samples=1024).adjust(EI, BELIEF, run, rng())(BELIEF.views(X[1:2])).exp()
    assert float(got) == pytest.approx(np.mean(total), rel=0.02)


def test_a_batch_of_means_is_spread_out():
    optimizer = Optimizer(square(), 100, strategy=Strategy(acquisition="mean", surrogate="gp", initial=5))
    for trial in optimizer.ask(5):
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    assert torch.pdist(tensor([list(trial.x.values()) for trial in optimizer.ask(6)])).median() > 0.03


@pytest.mark.parametrize("batch", ["liar", "penalize", "joint"])
@pytest.mark.parametrize("rule", ["variance", "variance-ratio"])
def test_a_batch_is_spread_out_over_pending_runs_of_both_levels(batch, rule):
    optimizer = Optimizer(square(), 100, strategy=Strategy(batch=batch, fidelity=rule, initial=[4, 2]))
    for trial in optimizer.ask(6):
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    trials = optimizer.ask(5) + optimizer.ask(5)
    assert len(set(identities(trials))) == 10 and {trial.origin for trial in trials} == {"search"}
    for level in {trial.fidelity for trial in trials}:
        x = tensor([list(trial.x.values()) for trial in trials if trial.fidelity == level])
        assert len(x) < 2 or torch.pdist(x).median() > 0.05
