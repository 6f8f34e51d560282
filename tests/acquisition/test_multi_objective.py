"""The scores for several objectives, each against its definition."""

from dataclasses import replace

import moocore
import numpy as np
import pytest
import torch
from beliefs import (
    GRID,
    TARGET,
    X,
    believing,
    draws,
    given,
    levels,
    model,
    near,
    read,
    rng,
)
from support import drive, proposed, square

from mfbo_ray import Optimizer, Strategy
from mfbo_ray import acquisition as scores
from mfbo_ray.acquisition.belief import Belief, CampaignProgress
from mfbo_ray.acquisition.multi_objective import non_dominated_boxes, reference_point
from mfbo_ray.surrogates import AR1
from mfbo_ray.surrogates.base import Domain, Observations, at_level, tensor


def several(count, bend=0.0):
    shapes = [lambda x: torch.cos(7 * x), lambda x: (x - 0.3) ** 2, lambda x: -x]
    return believing(others=tuple(model(shape, bend=bend) for shape in shapes[: count - 1]))


@pytest.mark.parametrize(("count", "bend", "share"), [(2, 0, 0.04), (3, 0, 0.04), (4, 0, 0.04), (2, 1, 0.15)])
def test_ehvi_against_hypervolumes_from_moocore(count, bend, share):
    belief = several(count, bend)

    def own(rows):
        columns = zip(belief.objectives, tensor(rows).unbind(-1), strict=True)
        return torch.stack([posterior.warp.invert(values, 1) for posterior, values in columns], -1).numpy()

    front, reference = own(belief.front), own(reference_point(belief))
    f = own(np.stack([draws(p, TARGET, 6000, seed) for seed, p in enumerate(belief.objectives)], 2))
    volumes = [[moocore.hypervolume(np.vstack([front, y]), ref=reference) for y in f[:, k]] for k in range(3)]
    expected, got = (
        np.mean(volumes, 1) - moocore.hypervolume(front, ref=reference),
        read(scores.HypervolumeImprovement(), belief),
    )
    near(got / got.sum(), expected / expected.sum(), share)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_open_boxes_and_the_hypervolume_fill_the_cube(count):
    front = moocore.filter_dominated(np.random.default_rng(count).random((40, count)).round(1) * 1.1)
    lower, upper = non_dominated_boxes(front, np.ones(count))
    volume = (upper - lower.clip(0)).clip(0).prod(1).sum()
    assert volume + moocore.hypervolume(front, ref=np.ones(count)) == pytest.approx(1)


@pytest.mark.parametrize("weights", [[0.3, 0.7], [0.6, 0.1, 0.3]])
def test_parego(weights):
    belief = several(len(weights))
    front, reference = belief.front.numpy(), reference_point(belief).numpy()
    means = np.column_stack([posterior.mean(at_level(GRID, 1)) for posterior in belief.objectives])
    extent = reference - np.vstack([front, means]).min(0)

    def chebyshev(y):
        scaled = weights * ((y - reference) / extent + 1.05)
        return scaled.max(-1) + 0.05 * scaled.sum(-1)

    f = np.stack([draws(p, TARGET, seed=seed) for seed, p in enumerate(belief.objectives)], 2)
    got = np.mean(
        [
            scores.ParEGO()
            .given(belief, tensor(weights), np.random.default_rng(s))(belief.views(X))
            .exp()
            .numpy()
            for s in range(200)
        ],
        0,
    )
    near(got, (chebyshev(front).min() - chebyshev(f)).clip(0).mean(0), 0.03)


def results(belief, count=200_000):
    """Draws (count, designs, objectives) at the three designs."""
    return np.stack([draws(p, TARGET, count, seed) for seed, p in enumerate(belief.objectives)], 2)


def dominated(front, values):
    return (np.asarray(front) <= values[..., None, :]).all(-1).any(-1)


@pytest.mark.parametrize("count", [2, 3])
def test_euclidean_ei_against_the_centroid_of_draws(count):
    belief = several(count)
    front, f = belief.front.numpy(), results(belief)
    adds = ~dominated(front, f) & (f < reference_point(belief).numpy()).all(-1)
    centroids = (f * adds[..., None]).sum(0) / adds.sum(0).clip(1)[:, None]
    expected = adds.mean(0) * np.linalg.norm(centroids[:, None] - front, axis=2).min(1)
    near(read(scores.EuclideanImprovement(), belief), expected, 0.02)


def test_the_s_metric_against_moocore_and_its_penalty():
    belief = several(2)
    belief = replace(belief, progress=replace(belief.progress, runs_left=8))
    front, reference, points = belief.front.numpy(), reference_point(belief).numpy(), at_level(GRID, 1)
    moments = [posterior.moments(points) for posterior in belief.objectives]
    bounds = np.column_stack([mean - 0.3757 * variance.sqrt() for mean, variance in moments])  # Φ⁻¹(0.354)
    epsilon, expected = np.ptp(front, axis=0) / (len(front) + 0.75 * 8), []
    for y in bounds:
        penalties = [np.prod(1 + (y - p).clip(0)) - 1 for p in front if (p - epsilon <= y).all()]
        gain = moocore.hypervolume([*front, y], ref=reference) - moocore.hypervolume(front, ref=reference)
        expected.append(-max(penalties) if penalties else gain)
    assert min(expected) < 0 < max(expected)
    near(scores.SMetric().score(belief, rng())(belief.views(GRID)), expected, 1e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_pfes_against_the_entropy_of_draws_that_the_front_dominates(count):
    belief = several(count)
    fronts, f, expected = [belief.front - 0.3, belief.front - 0.6], results(belief), 0
    moments = np.array([[m.numpy() for m in posterior.moments(TARGET)] for posterior in belief.objectives]).T
    squares = ((f - moments[:, 0]) ** 2 / moments[:, 1]).sum(-1)
    for front in fronts:
        kept = dominated(front, f)
        expected += (count / 2 - np.log(kept.mean(0)) - (squares * kept).sum(0) / kept.sum(0) / 2) / 2
    near(scores.FrontEntropy().given(belief, fronts)(belief.views(X)).exp(), expected, 0.03)


@levels
def test_hvkg_against_posteriors_that_are_really_conditioned(level):
    belief, normals, points = several(2), tensor([[1.5, -0.4], [-1.5, 0.4], [-2, -1]]), at_level(GRID, 1)

    def own(values):
        return np.stack([p.warp.invert(v, 1) for p, v in zip(belief.objectives, values, strict=True)], -1)

    def volume(posteriors, x):
        means = [posterior.mean(torch.cat([points, at_level(x, 1)])) for posterior in posteriors]
        return moocore.hypervolume(own(means), ref=own(reference_point(belief)))

    def gain(x, z):
        after = [given(p, at_level(x, level), each) for p, each in zip(belief.objectives, z, strict=True)]
        return volume(after, x) - volume(belief.objectives, x)

    expected = [np.mean([gain(x, z) for z in normals]) for x in X[:, None]]
    got = scores.HypervolumeKnowledgeGradient().given(belief, points, normals)(belief.views(X), level)
    assert max(expected) > 0
    near(got.exp(), np.clip(expected, 0, None), 1e-4)


@pytest.mark.parametrize("bend", [-2, 0])
def test_hvkg_gives_nothing_for_moving_a_front_whose_order_no_result_can_change(bend):
    """The hypervolume is then linear in each objective's mean, and a mean is not expected to move."""
    x = torch.linspace(0, 1, 16, dtype=torch.float64)[:, None]
    points = torch.cat([at_level(x, 0), at_level(x, 1)])

    def sure(values):
        data = Observations(points, values.repeat(2), 0 * values.repeat(2))
        posterior = AR1().fit(data, Domain((0,), 2, False), tune=False)
        return replace(posterior, warp=replace(posterior.warp, bend=posterior.warp.bend + bend))

    progress = CampaignProgress(x[[2, -3]], points, points[:0])
    belief = Belief(sure(x[:, 0]), 1, others=(sure(1 - x[:, 0]),), progress=progress)
    belief = belief.with_incumbent(at_level(x, 1))
    for seed in range(6):
        score = scores.HypervolumeKnowledgeGradient().score(belief, np.random.default_rng(seed))
        assert score(belief.views(tensor([[0.5]]))).exp() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"acquisition": "euclidean-ei"},
        {"acquisition": "s-metric"},
        {"acquisition": "pfes"},
        {"acquisition": "hvkg", "fidelity": "per-cost"},
        {"search": "turbo"},
    ],
    ids=lambda parts: next(iter(parts.values())),
)
def test_a_campaign_with_pending_trials_finds_the_front(parts, no_fallbacks):
    def evaluate(x, fidelity):
        off, bias = 4 * (x["b"] - 0.7) ** 2, 0.1 * x["a"] * (fidelity == "low")
        return {"f": x["a"] + off + bias, "g": 1 - x["a"] + off}

    problem = square(evaluate, objectives={"f": "min", "g": "min"}, reference={"f": 1.1, "g": 1.1})
    distances = []
    for seed in range(3):
        optimizer = Optimizer(problem, 13, seed=seed, strategy=Strategy(**parts, initial=[8, 3]))
        result = drive(optimizer, workers=3)
        found = [trial for trial in proposed(result) if trial.fidelity == "high"]
        distances += [abs(trial.x["b"] - 0.7) for trial in found]
        # The whole front has 0.71, and one design 0.36 at most.
        assert len(found) > 4 and result.hypervolume > 0.5
    # A score of information rightly spends some target runs far from the front, so one campaign's five or so
    # say little. By chance, the median of fifteen designs is this near the front one time in 240.
    assert np.median(distances) < 0.1
