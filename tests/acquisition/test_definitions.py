"""Each score against its definition: by Monte Carlo, or by conditioning the model itself on every result."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from beliefs import (
    BELIEF,
    GRID,
    HIGH,
    NOISY,
    QUANTILES,
    TARGET,
    X,
    believing,
    draws,
    given,
    improvement,
    levels,
    near,
    read,
    rng,
)
from scipy import stats

from mfbo_ray import acquisition as scores
from mfbo_ray.acquisition.fantasy import ReferenceSet
from mfbo_ray.acquisition.glasses import batch_improvement
from mfbo_ray.acquisition.knowledge_gradient import log_expected_fall
from mfbo_ray.acquisition.reference_points import reference_points
from mfbo_ray.acquisition.sampling import quasi_normals
from mfbo_ray.surrogates.base import at_level, tensor


def test_pi_lcb_and_mean():
    f = draws(BELIEF.objective, TARGET)
    near(read(scores.ProbabilityOfImprovement(margin=0.1)), (f < BELIEF.incumbent - 0.1).mean(0), 0.01)
    near(read(scores.LowerConfidenceBound(beta=4)), -np.quantile(f, stats.norm.cdf(-2), axis=0), 0.01)
    near(read(scores.PosteriorMean()), -f.mean(0), 0.01)
    beta = 2 * np.log(7**2 * np.pi**2 / (6 * 0.1)) / 5
    near(read(scores.LowerConfidenceBound()), beta**0.5 * f.std(0) - f.mean(0), 0.01)


@pytest.mark.parametrize("weight", [0, 0.3, 0.5, 0.9])
def test_wei(weight):
    f = draws(BELIEF.objective, TARGET)
    better = f < BELIEF.incumbent
    exploit, explore = (BELIEF.incumbent - f.mean(0)) * better.mean(0), ((f.mean(0) - f) * better).mean(0)
    near(read(scores.WeightedImprovement(weight=weight)), weight * exploit + (1 - weight) * explore, 0.02)


def test_aei():
    f, seen = draws(NOISY.objective, TARGET), draws(NOISY.objective, at_level(HIGH, 1))
    bar, noise = seen.mean(0)[(seen.mean(0) + seen.std(0)).argmin()], float(NOISY.objective.noise(TARGET)[0])
    expected = (bar - f).clip(0).mean(0) * (1 - np.sqrt(noise / (f.var(0) + noise)))
    near(read(scores.AugmentedImprovement(), NOISY), expected, 0.02)


def means_after(posterior, run, points):
    """(outcomes, points). A Gaussian's mean is linear in the result, so two conditionings give all."""
    level, raised = (given(posterior, run, z).mean(points).numpy() for z in (0, 1))
    return level + QUANTILES[:, None] * (raised - level)


@pytest.mark.parametrize("side", [-1, 1])
def test_ei_of_a_cheap_run_is_what_it_adds_to_the_predicted_gain(side):
    means = np.hstack([means_after(BELIEF.objective, at_level(x, 0), at_level(x, 1)) for x in X.split(1)])
    belief = replace(BELIEF, incumbent=means[:, 1].mean() + side * means[:, 1].std() / 2)
    after, before = ((belief.incumbent - each).clip(0) for each in (means, means.mean(0)))
    near(read(scores.ExpectedImprovement(), belief, 0), after.mean(0) - before, 1e-3)


@levels
def test_kg(level):
    expected = []
    for x in X.split(1):
        points = at_level(torch.cat([GRID, NOISY.incumbent_x, x]), 1)
        after = means_after(NOISY.objective, at_level(x, level), points).min(1).mean()
        expected.append(float(NOISY.objective.mean(points).min()) - after)
    near(read(scores.KnowledgeGradient(), NOISY, level), expected, 1e-3)


def test_kg_counts_equal_lines_once_and_never_underflows():
    once = log_expected_fall(tensor([[0, 1.0]]), tensor([[0.5, 2.0]]))
    twice = log_expected_fall(tensor([[0, 0, 1.0, 1.0, 3.0]]), tensor([[0.5, 0.5, 2.0, 2.0, 2.0]]))
    torch.testing.assert_close(once, twice)
    far = log_expected_fall(tensor([[0, 50.0], [0, 60.0]]), tensor([[0, 0.1], [0, 0.1]]))
    assert -1e6 < far[1] < far[0] < -1e5


@levels
def test_mes_is_the_entropy_that_the_least_value_removes(level):
    minima, expected = tensor([-2.2, -1.3]), []
    for x in X.split(1):
        points = torch.cat([at_level(x, level), at_level(x, 1)])
        mean, joint = NOISY.objective.mean(points).numpy(), NOISY.objective.covariance(points, points).numpy()
        deviation = (joint[0, 0] + float(NOISY.objective.noise(points)[0])) ** 0.5
        z, slope = np.linspace(-12, 12, 20_001), joint[0, 1] / deviation
        target = stats.norm(mean[1] + slope * z, (joint[1, 1] - slope**2) ** 0.5)
        after = [stats.entropy(stats.norm.pdf(z) * target.sf(least)) for least in minima.numpy()]
        expected.append(stats.entropy(stats.norm.pdf(z)) - np.mean(after))
    near(scores.MaxValueEntropy().given(minima, 1)(NOISY.views(X), level).exp(), expected, 1e-4)


@levels
def test_gibbon_is_the_gaussian_bound_on_that(level):
    expected = []
    for x in X.split(1):
        points = torch.cat([at_level(x, level), at_level(x, 1)])
        y, f = draws(NOISY.objective, points).T
        noise = float(NOISY.objective.noise(points)[0])
        expected.append(0.5 * np.log((y.var() + noise) / (y[f > -1.5].var() + noise)))
    near(scores.Gibbon().given(tensor([-1.5]), 1)(NOISY.views(X), level).exp(), expected, 0.03)


@pytest.mark.parametrize("kind", [scores.MaxValueEntropy, scores.Gibbon])
def test_max_value_scores_keep_their_order_and_slope_far_from_the_minimum(kind):
    gamma = torch.logspace(-1, 6, 200, dtype=torch.float64).requires_grad_()
    for squared in (1e-6, 0.5, 1 - 1e-10):
        logs = kind().log_information(gamma, tensor(squared))
        assert (logs.diff() < 0).all() and (torch.autograd.grad(logs.sum(), gamma)[0] < 0).all()


def entropy_of_the_minimizer(posterior, points):
    return stats.entropy(np.bincount(draws(posterior, points, 20_000).argmin(1)))


@levels
def test_es(level):
    points, (nodes, weights) = reference_points(NOISY, 24, rng()), np.polynomial.hermite_e.hermegauss(15)
    after = [
        [entropy_of_the_minimizer(given(NOISY.objective, at_level(x, level), z), points) for z in nodes]
        for x in X.split(1)
    ]
    expected = entropy_of_the_minimizer(NOISY.objective, points) - after @ weights / weights.sum()
    # An entropy counted from 20,000 draws has a standard error near 0.005, and these are differences.
    np.testing.assert_allclose(
        read(scores.EntropySearch(samples=16384, outcomes=15), NOISY, level), expected, atol=0.015
    )


@levels
@pytest.mark.parametrize("belief", [BELIEF, NOISY], ids=["exact", "noisy"])
def test_pes_against_rejection_sampling(belief, level):
    points, expected = reference_points(belief, 24, rng()), []
    for x in X.split(1):
        run = at_level(x, level)
        joint = draws(belief.objective, torch.cat([points, at_level(x, 1), run]))
        noise, winners = float(belief.objective.noise(run)), joint[:, :-1].argmin(1)
        left = [((winners == k).mean(), joint[winners == k, -1].var()) for k in np.unique(winners)]
        expected.append(sum(s * 0.5 * np.log((joint[:, -1].var() + noise) / (v + noise)) for s, v in left))
    # Half the log of a variance from n draws errs by 1 / √(2 n), which is 0.003 here. The bound is three
    # times that.
    got = read(scores.PredictiveEntropySearch(samples=65_536), belief, level)
    np.testing.assert_allclose(got, expected, atol=0.009)


def best_plan(posterior, best, points, steps, outcomes, greedy=False):
    """Bellman's recursion (Eq. 51) on the model itself."""
    gains = improvement(posterior, points, best)
    if steps == 1:
        return gains.max()
    rows = [gains.argmax()] if greedy else range(len(points))
    return max(
        gains[i] + after_run(posterior, best, points[i : i + 1], points, steps, outcomes, greedy)
        for i in rows
    )


def after_run(posterior, best, run, points, steps, outcomes, greedy=False):
    total, (nodes, weights) = 0, np.polynomial.hermite_e.hermegauss(outcomes)
    for z, weight in zip(nodes, weights / weights.sum(), strict=True):
        then = given(posterior, run, z)
        bar = min(best, float(then.mean(run))) if run[0, -1] == 1 else best
        total += weight * best_plan(then, bar, points, steps - 1, outcomes, greedy)
    return total


@pytest.mark.parametrize(
    ("acquisition", "level", "steps", "outcomes", "greedy", "share"),
    [
        (scores.TwoStep(outcomes=30), 1, 2, 30, False, 1e-3),
        (scores.TwoStep(outcomes=30), 0, 2, 30, False, 5e-3),
        (scores.MultiStep(steps=3, outcomes=3, branches=11), 1, 3, 3, False, 1e-3),
        (scores.Rollout(steps=3, samples=4096), 1, 3, 10, True, 0.05),
    ],
    ids=["two-step", "two-step-cheap", "multi-step", "rollout"],
)
def test_looking_ahead(acquisition, level, steps, outcomes, greedy, share):
    posterior, best, points = BELIEF.objective, BELIEF.incumbent, reference_points(BELIEF, 32, rng())
    without = best_plan(posterior, best, points, steps - 1, outcomes, greedy)
    later = [
        after_run(
            posterior, best, at_level(x, level), torch.cat([points, at_level(x, 1)]), steps, outcomes, greedy
        )
        for x in X.split(1)
    ]
    expected = level * improvement(posterior, TARGET, best) + later - without
    near(read(acquisition, BELIEF, level), expected.clip(0), share)


@pytest.mark.parametrize("kind", [scores.TwoStep, scores.MultiStep, scores.Rollout, scores.Glasses])
def test_with_one_run_left_looking_ahead_is_ei(kind):
    last = replace(BELIEF, known=replace(BELIEF.situation, runs_left=1.5))
    near(read(kind(), last), improvement(BELIEF.objective, TARGET, BELIEF.incumbent), 2e-3)


def test_glasses_is_the_improvement_of_the_design_with_its_followers():
    lookout = ReferenceSet(BELIEF.objective, TARGET)
    got = batch_improvement(
        lookout.mean[None],
        lookout.covariance[None],
        torch.tensor([[2, 0, 1]]),
        -1,
        quasi_normals(4096, 3, rng()),
    )
    assert float(got) == pytest.approx((-1 - draws(BELIEF.objective, TARGET).min(1)).clip(0).mean(), rel=0.01)
    # With as many followers as there are designs, they are all of them, in whatever order.
    points = reference_points(BELIEF, 3, rng())
    f = draws(BELIEF.objective, torch.cat([points, TARGET]))
    bar = np.minimum(f[:, :3].min(1, keepdims=True), BELIEF.incumbent)
    near(read(scores.Glasses(points=3, samples=4096)), (bar - f[:, 3:]).clip(0).mean(0), 0.03)


@pytest.mark.parametrize(
    "name", ["aei", "wei", "kg", "pes", "mes", "gibbon", "two-step", "multi-step", "glasses", "rollout"]
)
def test_gradients_agree_with_differences(name):
    score, x = scores.NAMED[name]().score(NOISY, rng()), X.clone().requires_grad_()
    (slope,) = torch.autograd.grad(score(NOISY.views(x)).sum(), x)
    differences = (score(NOISY.views(X + 1e-6)) - score(NOISY.views(X - 1e-6))) / 2e-6
    torch.testing.assert_close(slope[:, 0], differences, rtol=1e-3, atol=1e-3)


def test_hedge_credits_a_round_only_when_its_result_is_in_and_in_any_order():
    hedge = scores.Hedge(members=[scores.PosteriorMean(), scores.ExpectedImprovement()])
    rounds = [X[:2], X[1:], GRID[[0, 8]]]

    def odds(ended, running):
        belief = believing()
        chosen = []
        for nominees in rounds:
            chosen.append(nominees[hedge.judge(belief, nominees, rng())][None])
            belief = replace(belief, known=replace(belief.situation, pending=at_level(torch.cat(chosen), 1)))
        finished = torch.cat([belief.situation.finished, *(at_level(chosen[k], 0) for k in ended)])
        now = replace(belief.situation, finished=finished, pending=belief.situation.pending[running])
        return hedge.odds(replace(belief, known=now)).tolist(), len(now.memory[scores.Hedge])

    gains = -sum(BELIEF.objective.mean(at_level(rounds[k], 1)) for k in (0, 2))
    assert odds([], [0, 1, 2]) == (pytest.approx([0.5, 0.5]), 3)
    credited = pytest.approx(gains.softmax(0).tolist())
    assert odds([0, 2], [1]) == odds([2, 0], [1]) == (credited, 3)
    assert odds([2, 0], []) == (credited, 2)  # The third has failed.


def test_the_entropy_portfolio_takes_the_nominee_that_tells_most():
    nominees = torch.cat([HIGH[:1], X[1:2], HIGH[2:]])
    assert scores.EntropyPortfolio().judge(BELIEF, nominees, rng()) == 1
