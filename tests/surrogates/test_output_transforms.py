"""SCBO's output transforms, and tempered Thompson draws, which go with them in a trust region."""

import numpy as np
import pytest
import torch
from beliefs import BELIEF, X, rng
from scipy import stats
from support import cube, drive, square, vector

from mfbo_ray import Limit, Optimizer, Problem, Strategy
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.thompson import Thompson
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, at_level, levels_of, tensor
from mfbo_ray.surrogates.output_transforms import Bilog, GaussianCopula

VALUES = tensor([3, 1e9, -2, 3, 7, 50, 20, 10])
DATA = Observations(tensor([[0, 0]] * 5 + [[0, 1]] * 3), VALUES, 0 * VALUES)


def test_the_copula_gives_the_normal_scores_of_each_levels_ranks():
    copula = GaussianCopula(DATA, Domain((0,), 2))
    expected = [stats.norm.ppf((stats.rankdata(own) - 0.5) / len(own)) for own in VALUES.split(5)]
    np.testing.assert_allclose(copula.apply(VALUES, levels_of(DATA.points))[0], np.concatenate(expected))


@pytest.mark.parametrize(
    "transform", [GaussianCopula(DATA, Domain((0,), 2)), Bilog.of(DATA, tensor([-np.inf, 5]))]
)
def test_a_transform_inverts_and_has_its_slope(transform):
    values = tensor([-100, 4, 15, 33, 500])
    mapped, slopes = transform.apply(values, 1)
    torch.testing.assert_close(transform.invert(mapped, 1), values)
    np.testing.assert_allclose((transform.apply(values + 1e-6, 1)[0] - mapped) / 1e-6, slopes, rtol=1e-4)


def test_scbo_meets_a_limit_under_its_transforms():
    def evaluate(x, _):
        return {"value": np.exp(20 * (x["a"] + (x["b"] - 0.5) ** 2)), "g": (0.5 - x["a"]) ** 3 + 0.5 - x["a"]}

    strategy = Strategy(search={"name": "turbo", "transforms": True}, acquisition="thompson")
    result = drive(Optimizer(square(evaluate, constraints={"g": Limit(max=0)}), 20, strategy=strategy))
    assert np.log(result.best.value) / 20 < 0.505  # By chance: 1%.


def test_a_tempered_draw_keeps_its_share_of_the_deviation():
    x = tensor(rng().random((12, 16)))
    posterior = GP().fit(
        Observations(at_level(x, 0), x.sum(1), 0 * x[:, 0]), Domain((0,) * 16, 1), tune=False
    )
    belief = Belief(posterior, 0)
    views = belief.views(1 - x)
    exact, tempered = (-Thompson(tempered=t).score(belief, rng())(views) for t in (None, True))
    mean = views[0].moments()[0]
    torch.testing.assert_close(tempered - mean, (exact - mean) / 2)
    few = [Thompson(tempered=t).score(BELIEF, rng())(BELIEF.views(X)) for t in (False, True)]
    torch.testing.assert_close(*few)


@pytest.mark.parametrize(
    ("search", "option", "tempered"),
    [("turbo", {}, True), ("turbo", {"tempered": False}, False), ("auto", {}, None)],
)
def test_only_turbo_tempers_by_default(search, option, tempered):
    strategy = Strategy(search=search, acquisition={"name": "thompson", **option})
    problem = Problem(cube(20), evaluate=lambda x, _: vector(x).sum())
    assert Optimizer(problem, 9, strategy=strategy).resolved_strategy.acquisition.tempered is tempered
