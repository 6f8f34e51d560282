"""A search for objectives that are sums over small groups of variables (the review's Eq. 65)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, unknown, whole
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.region import Region, Regions
from mfbo_ray.proposal.search import Search
from mfbo_ray.strategy.search.subspace import richest_level
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, Surrogate, at_level
from mfbo_ray.surrogates.core.cholesky import cholesky
from mfbo_ray.surrogates.core.kernels import KernelSurrogate
from mfbo_ray.surrogates.core.map_fit import log_density
from mfbo_ray.surrogates.core.posterior import GPPosterior
from mfbo_ray.surrogates.input_transforms import (
    AdditiveKernel,
    Groups,
    InputTransform,
    TransformedPosterior,
    TransformedSurrogate,
)

_ROWS, _SWEEPS = 200, 4
_CLEARLY = math.log(1.5)  # A better model's errors are smaller by this factor.
_SCALES = [(length, noise) for length in (0.12, 0.25, 0.5, 1.0) for noise in (0.003, 0.03, 0.3)]


@dataclass(frozen=True, kw_only=True)
class Additive(Search):
    """A search with an additive kernel over groups of variables, whose candidates change a group at a time.

    Args:
        groups: Lists of variables' names; a variable that is left out stands alone. By default the groups are
            learned from the level with the most results, by a greedy search on the likelihood.
        largest: The most variables in a learned group. The default is 5.
    """

    groups: Sequence[Sequence[str]] | None = None
    largest: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "largest", whole("largest", self.largest, least=1))
        if self.groups is None:
            return
        if not isinstance(self.groups, list | tuple) or not all(
            isinstance(g, list | tuple) for g in self.groups
        ):
            raise InputError(
                f"groups must be lists of names, such as [['a', 'b'], ['c']], not {self.groups!r}."
            )
        names = [name for group in self.groups for name in group]
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"groups holds the variable {name!r} twice. Keep it in one, or join the two."
                )

    def check(self, problem: Problem, surrogate: Surrogate) -> None:
        if not takes_groups(surrogate):
            raise InputError(
                "it sets the surrogate's kernel. Use a built-in surrogate, and leave its kernel out."
            )
        if problem.is_composite(problem.objective):
            raise InputError(
                "it needs a model of the objective itself, not of a formula or a match. Use 'global'."
            )
        for name in (name for group in self.groups or () for name in group):
            if name not in list(problem.variables):
                raise unknown("variable in groups:", name, problem.variables)

    def start(self, problem: Problem) -> Regions:
        return Regions([GroupedRegion(problem, self)])


class GroupedRegion(Region):
    """The whole space, under an additive model."""

    def __init__(self, problem: Problem, options: Additive, name: str = "search") -> None:
        super().__init__(problem, name)
        self._options = options

    def model(self, surrogate: Surrogate) -> Surrogate:
        return TransformedSurrogate(surrogate, self._learn)

    def vary(self, units: Array, parents: Array, posterior: Posterior, rng: np.random.Generator) -> Array:
        assert isinstance(posterior, TransformedPosterior)
        groups = posterior.structure.groups
        members = np.array([[axis in group for axis in range(units.shape[1])] for group in groups])
        changed = members[rng.integers(len(groups), size=(2, len(units)))]
        changed = changed[0] | (changed[1] & (rng.random((len(units), 1)) < 0.5))
        changed[::4] = True
        return np.where(changed, units, parents[rng.integers(min(len(parents), 2), size=len(units))])

    def _learn(self, data: Observations, domain: Domain, old: InputTransform | None) -> InputTransform:
        axes = list(self.problem.space.free)
        if self._options.groups is None:
            x, y = richest_level(data, _ROWS)
            return InputTransform(groups=learn_groups(x, y, domain, self._options.largest), results=len(data))
        given = [[axes.index(name) for name in group if name in axes] for group in self._options.groups]
        alone = [[axis] for axis in range(len(axes)) if not any(axis in group for group in given)]
        return InputTransform(groups=[group for group in given + alone if group])


def takes_groups(surrogate: Surrogate) -> bool:
    """Whether the surrogate's kernel may be replaced by an additive one."""
    return isinstance(surrogate, KernelSurrogate) and surrogate.kernel == "matern"


def looks_additive(data: Observations, domain: Domain) -> bool:
    """Whether a sum over learned groups predicts the level with the most results far better than a plain GP.

    The two are compared by their leave-one-out log densities.
    """
    x, y = richest_level(data, _ROWS)
    if len(groups := learn_groups(x, y, domain, Additive.largest)) < 2:
        return False
    own, domain = Observations(at_level(x, 0), y, 0 * y), Domain(domain.categories, 1, domain.noisy)

    def density(model: GP) -> float:
        posterior = model.fit(own, domain)
        assert isinstance(posterior, GPPosterior)
        residuals, variances = posterior.left_out()
        slopes = posterior.warp.apply(y, 0)[1]
        return float((slopes.log() - (residuals.square() / variances + variances.log()) / 2).mean())

    return density(GP(kernel=AdditiveKernel(groups, domain))) - density(GP()) > _CLEARLY


def learn_groups(x: Tensor, y: Tensor, domain: Domain, largest: int) -> Groups:
    """From every axis alone, move one at a time to the group that raises the likelihood most.

    The kernel is a sum of squared exponentials with one lengthscale. The likelihood's slope ranks the moves,
    and the best two are tried.
    """
    squares = (x.T[:, :, None] - x.T[:, None, :]).square()
    squares = torch.where(torch.tensor(domain.categories)[:, None, None] > 0, 0.25 * (squares > 0), squares)
    groups, eye = [[axis] for axis in range(len(squares))], torch.eye(len(y), dtype=torch.float64)

    def term(group: Sequence[int], length: float) -> Tensor:
        return len(group) / len(squares) * (squares[list(group)].sum(0) / (-2 * length**2)).exp()

    def whole_kernel(length: float, noise: float) -> Tensor:
        # Wide terms are nearly constant, and need more variance to vary as much.
        return sum((term(group, length) for group in groups), noise / _gain(length) * eye)

    for _ in range(_SWEEPS):
        length, noise = max(_SCALES, key=lambda pair: log_density(_gain(pair[0]) * whole_kernel(*pair), y))
        kernel, values, moved = whole_kernel(length, noise), y / math.sqrt(_gain(length)), False
        for axis in range(len(squares)):
            home = next(group for group in groups if axis in group)
            rest = [other for other in home if other != axis]
            without = kernel - term(home, length) + term(rest, length)
            alone = without + term([axis], length)
            inverse = torch.cholesky_inverse(cholesky(alone))
            slope = torch.outer(inverse @ values, inverse @ values) - inverse
            hosts = [group for group in groups if group is not home and len(group) < largest]
            changes = [term([*host, axis], length) - term(host, length) for host in hosts]
            ranked = sorted(
                zip(hosts, changes, strict=True), key=lambda pair: -float((slope * pair[1]).sum())
            )
            options = [
                (home, kernel),
                ([], alone),
                *((host, without + change) for host, change in ranked[:2]),
            ]
            host, kernel = max(
                options, key=lambda option: log_density(option[1], values) - 1e-6 * (option[0] is not home)
            )
            if host is not home:
                groups = [
                    g
                    for g in [*(g for g in groups if g is not home and g is not host), rest, [*host, axis]]
                    if g
                ]
                moved = True
        if not moved:
            break
    return sorted(map(sorted, groups))


def _gain(length: float) -> float:
    return 1 + 12 * length**2
