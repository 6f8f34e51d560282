"""Objectives that are sums over groups of variables."""

import numpy as np
import torch
from support import cube, drive, vector

from mfbo_ray import Optimizer, Problem, Strategy
from mfbo_ray.strategy.search.additive import learn_groups
from mfbo_ray.surrogates.base import Domain, tensor
from mfbo_ray.surrogates.input_transforms import AdditiveKernel


def test_groups_are_learned_from_a_sum():
    x = np.random.default_rng(0).random((200, 9))
    y = sum(np.sin(4 * (x[:, a] - x[:, b])) for a, b in [(0, 5), (1, 2), (3, 8)]) + np.cos(
        5 * x[:, [4, 6, 7]]
    ).sum(1)
    groups = learn_groups(tensor(x), tensor((y - y.mean()) / y.std()), Domain((0,) * 9, 1), 5)
    assert groups == [[0, 5], [1, 2], [3, 8], [4], [6], [7]]


def test_the_additive_kernel_is_a_sum_of_gpytorchs():
    from gpytorch.kernels import MaternKernel

    ours, x = (
        AdditiveKernel([[0, 2], [1]], Domain((0, 0, 0), 1)),
        tensor(np.random.default_rng(0).random((6, 3))),
    )
    a, total = x[:4].clone().requires_grad_(), 0
    for group in ([0, 2], [1]):
        term = MaternKernel(ard_num_dims=len(group)).double()
        term.lengthscale = ours.lengthscale[:, group].detach()
        total = total + len(group) / 3 * term(a[:, group], x[:, group]).to_dense()
    torch.testing.assert_close(got := ours(a, x).to_dense(), total)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), a)[0] for each in (got, total)))


def test_a_sum_over_pairs_is_solved_far_better_as_one():
    def evaluate(x, fidelity):
        a, b = vector(x).reshape(2, -1)
        return (2 - np.cos(6 * (a - b)) - np.cos(5 * (a - 0.3))).sum()

    given = {"name": "additive", "groups": [[f"x{k}", f"x{k + 4}"] for k in range(4)]}
    plain, *additive = (
        drive(
            Optimizer(Problem(cube(8), evaluate=evaluate), 108, strategy=Strategy(search=search, initial=100))
        ).best.value
        for search in ("global", "additive", given)
    )
    assert max(additive) < plain / 3
