"""A model of one output of a `Result`, fitted once, for everything that looks at it afterwards."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.analysis.relevance import leading, modelled_for, remark_on
from mfbo_ray.optimizer.resolution import resolve
from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.errors import InputError, unknown
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, Surrogate, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.posterior import GPPosterior
from mfbo_ray.surrogates.core.subset_of_data import choose_subset

_ROWS, _ALONE = 1000, 300  # The most results that are looked at: in all, and of a group by itself.
_FOLDS = 24  # Of each level, the most results that a model without a closed form is refitted without.
_SETTLED = 0.5  # The most that an interpolated value is in doubt, as a share of the results' deviation.
_BLOCK = 512
_INTERVAL = [-1.96, 0, 1.96]


class Fitted:
    """A model of one output of a campaign, fitted once for all the plots and figures that need it.

    Results fall into the groups in `names`: one for each fidelity, or for a range, "cheap" and "target".
    `data` is what the model has seen, times `sign`. The methods answer in the output's own units.

    Args:
        result: A campaign's `Result`, with three finished trials or more.
        surrogate: The model, as in `Strategy`. The default is "auto".
        objective: The name of the objective or limited output to model. The default is the first objective.
            A formula has no model: name one of its operands, of which the first is then the default.
    """

    def __init__(self, result: Result, surrogate: Any = "auto", objective: str | None = None) -> None:
        if not isinstance(result, Result):
            raise InputError(f"expected a Result, not {result!r}. For a campaign's folder, use load.")
        problem = result.problem
        self.result, self.objective = result, objective or leading(problem)
        if self.objective not in problem.quantities:
            raise unknown("objective", objective, problem.quantities)
        if modelled_for(problem, self.objective) != [self.objective]:
            example = next(iter(modelled_for(problem, self.objective)), leading(problem))
            raise InputError(
                f"{remark_on(problem, self.objective)} Give, for example, objective={example!r}."
            )
        self.space, self.sign = problem.space, problem.sign(self.objective)
        self.model = resolve(Strategy(surrogate=surrogate), problem).surrogate
        self.names = list(problem.groups)
        done = [t for t in result.trials if t.status == "done"]
        points = [np.append(self.space.locate(t.x), problem.level(t.fidelity)) for t in done]
        dataset, output = Dataset.none(problem).plus(done, points), problem.quantities.index(self.objective)
        raw, data = (dataset.observations(output, moderate=m) for m in (False, self.model.moderates))
        self.domain = dataset.domain(output)
        #: For each group, its results, whether the model has seen them or not.
        self.counts: list[int] = self.groups(data).bincount(minlength=len(self.names)).tolist()
        data = data[data.values == raw.values]  # A clipped value would be shown as if it had been observed.
        data = data if self.model.multi_fidelity else data[levels_of(data.points) == self.domain.target]
        if len(data) < 3 or not self.space.dimension:
            raise InputError(
                "a model needs three finished trials, and a variable that is not pinned. Run more."
            )
        with one_thread():
            self.data = data[choose_subset(data, _ROWS, problem.noisy)]
            self.posterior = self.model.fit(self.data, self.domain)

    def groups(self, data: Observations) -> Tensor:
        levels = levels_of(data.points)
        return (levels == self.domain.target).long() if self.domain.ranged else levels

    def mean(self, units: Array) -> Array:
        """At the target, for each row of `units` (n, d)."""
        target, units = self.domain.target, self.space.with_defaults(units)
        with one_thread():
            mean, _ = self.posterior.warp.moments(*_moments(self.posterior, units, target), target)
        return self.sign * mean.numpy()

    def interval(self, units: Array) -> Array:
        """The low end, median and high end (3, n) of the 95% interval at the target, without noise."""
        target, units = self.domain.target, self.space.with_defaults(units)
        with one_thread():
            mean, variance = _moments(self.posterior, units, target)
        return self._own(
            self.posterior.warp.invert(mean + variance.sqrt() * tensor(_INTERVAL)[:, None], target)
        )

    def alone(self, group: int, units: Array) -> Array:
        """The median at a group's commonest level by a model of that group alone.

        The whole model's would lean on the target's results, and so flatter a cheap fidelity. It is NaN
        where the group's results are too few or too far away to settle it.
        """
        own = self.data[self.groups(self.data) == group]
        if len(own) < 3:
            return np.full(len(units), math.nan)
        own, model = own[:: -(-len(own) // _ALONE)], self.model
        if not self.domain.ranged:
            own, model = replace(own, points=at_level(own.points[:, :-1], self.domain.target)), GP()
        level = int(levels_of(own.points).mode().values)
        with one_thread():
            posterior = model.fit(own, self.domain)
            mean, variance = _moments(posterior, units, level)
            spread = posterior.warp.apply(own.values, levels_of(own.points))[0].std()
            medians = self.sign * posterior.warp.invert(mean, level).numpy()
        return np.where((variance.sqrt() <= _SETTLED * spread).numpy(), medians, math.nan)

    @cached_property
    def held_out(self) -> Array:
        """As `interval`, but with noise, for each of `data` if the model had not seen it. Some may be NaN."""
        with one_thread():
            return self._own(held_out(self.model, self.domain, self.data, self.posterior).T)

    def _own(self, quantiles: Tensor) -> Array:
        values = self.sign * quantiles.numpy()[:: int(self.sign)]
        return values.clip(0) if self.objective in self.result.problem.matches else values


def _moments(posterior: Posterior, units: Array, level: int) -> tuple[Tensor, Tensor]:
    with torch.no_grad():
        blocks = [posterior.moments(at_level(x, level)) for x in tensor(units).split(_BLOCK)]
    means, variances = zip(*blocks, strict=True)
    return torch.cat(means), torch.cat(variances)


def held_out(model: Surrogate, domain: Domain, data: Observations, posterior: Posterior) -> Tensor:
    """For each result, the 95% interval around the median (n, 3) without it, or NaN."""
    levels = levels_of(data.points)
    quantiles = torch.full((len(data), 3), math.nan, dtype=torch.float64)
    spread = tensor(_INTERVAL)
    if isinstance(posterior, GPPosterior) and torch.equal(posterior.points, data.points):
        residuals, variances = posterior.left_out()
        means = posterior.warp.apply(data.values, levels)[0] - residuals
        for level in levels.unique().tolist():
            rows = levels == level
            quantiles[rows] = posterior.warp.invert(
                means[rows, None] + variances[rows, None].sqrt() * spread, level
            )
        return quantiles
    for level in levels.unique().tolist():
        own = (levels == level).nonzero()[:, 0]
        for row in own[:: -(-len(own) // _FOLDS)].tolist():
            rest = model.fit(data[torch.arange(len(data)) != row], domain, posterior, tune=False)
            mean, variance = rest.moments(point := data.points[row, None])
            reported = rest.warp.apply(data.values[row], level)[1] * data.errors[row]
            deviation = (variance + rest.noise(point) + reported**2).sqrt()
            quantiles[row] = rest.warp.invert(mean + deviation * spread, level)
    return quantiles
