"""The scores for several objectives, each against its definition."""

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
    model,
    near,
    read,
)

from mfbo_ray import acquisition as scores
from mfbo_ray.acquisition.multi_objective import non_dominated_boxes, reference_point
from mfbo_ray.surrogates.base import at_level, tensor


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
