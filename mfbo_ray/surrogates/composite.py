"""The posterior of a known function of modelled outputs (Astudillo and Frazier 2019).

The function is applied to draws of its *operands*, which are independent. Samples, pathwise draws and the
moments are those of the function itself. Covariances are not Gaussian, so they are approximated: the function
counts as a weighted sum of the operands, by the effect that each has on the target at that design.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Paths, Posterior, PosteriorView, at_level, levels_of, tensor
from mfbo_ray.surrogates.output_warping import Warp

_SAMPLES = 64
# In model units. Only a run of the target removes it, even from a function that has no operands.
_LEAST_VARIANCE = 1e-10
_BLOCK = 4096

#: From each operand's values (draws, m) in its own units, the designs (m, d) and their level, to (draws, m).
Function = Callable[[Sequence[Tensor], Tensor, int], Tensor]
_Moments = Sequence[tuple[Tensor, Tensor]]


@cache
def _normals(operands: int) -> Tensor:
    """Quasi-random standard normals (operands, samples, 1), in pairs of opposite sign."""
    half = tensor(qmc.Sobol(max(operands, 1), rng=0).random(_SAMPLES // 2))
    normals = torch.special.ndtri(torch.cat([half, 1 - half])).T[:operands, :, None]
    return normals / normals.square().mean(1, keepdim=True).sqrt()


@dataclass(frozen=True, eq=False)
class CompositePosterior(Posterior):
    """The posterior of `function` of the `operands`.

    Where the function is undefined, it has the value `poor`, in model units. `missing` has a pair (operand,
    level) for each that a cheap level does not give. `typical` are designs at which the operands are weighed.
    """

    operands: tuple[Posterior, ...]
    function: Function
    warp: Warp
    domain: Domain
    poor: float
    missing: frozenset[tuple[int, int]]
    typical: Tensor

    def samples_at(self, points: Tensor, moments: _Moments | None = None) -> Tensor:
        """Return values (samples, m), from the operands' `moments` at the points if they are at hand."""
        moments = self._moments(points) if moments is None else moments
        if len(points) > _BLOCK:
            blocks = [slice(start, start + _BLOCK) for start in range(0, len(points), _BLOCK)]
            return torch.cat(
                [self.samples_at(points[b], [(m[b], v[b]) for m, v in moments]) for b in blocks], 1
            )
        pairs = zip(moments, _normals(len(moments)), strict=True)
        return self._apply([mean + variance.sqrt() * normals for (mean, variance), normals in pairs], points)

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return _summary(self.samples_at(points))

    def mean(self, points: Tensor) -> Tensor:
        """Return the function of the operands' means, which is what a run is believed to give."""
        return self._apply([operand.mean(points)[None] for operand in self.operands], points)[0]

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        left = self._weights(a)
        right = left if b is a else self._weights(b)
        same = (a[:, None] == b).all(2) & (levels_of(b) == self.domain.target)
        terms = zip(self.operands, left, right, strict=True)
        return sum(
            (u[:, None] * p.covariance(a, b) * v for p, u, v in terms), _LEAST_VARIANCE * same.double()
        )

    def noise(self, points: Tensor) -> Tensor:
        terms = zip(self.operands, self._weights(points), strict=True)
        return sum(
            (w.square() * p.noise(points) for p, w in terms), 0 * points[:, 0] + _LEAST_VARIANCE / 1000
        )

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        drawn = [operand.paths(count, rng) for operand in self.operands]

        def values(points: Tensor, draws: slice = slice(None)) -> Tensor:
            own = self._apply([paths(points, draws) for paths in drawn], points)
            return own.expand(len(range(count)[draws]), -1)

        return values

    def extend(self, points: Tensor, values: Tensor | None, noise: Tensor | None = None) -> Posterior:
        """Condition the operands. They share the surprise of a made-up value by their effects."""
        told: list[Tensor | None] = [None] * len(self.operands)
        if values is not None and self.operands:
            means, variances = map(torch.stack, zip(*self._moments(points), strict=True))
            weights = torch.stack(self._weights(points))
            total = (weights.square() * variances).sum(0) + _LEAST_VARIANCE
            told = list(means + weights * variances / total * (values - self.moments(points)[0]))
        operands = []
        for place, (operand, own) in enumerate(zip(self.operands, told, strict=True)):
            rows = self._given(place, points)
            operands.append(operand.extend(points[rows], None if own is None else own[rows]))
        return self.with_operands(operands)

    def with_operands(self, operands: Sequence[Posterior]) -> "CompositePosterior":
        """Return the same function of the operands' successors, which keep their weights."""
        successor = replace(self, operands=tuple(operands))
        vars(successor)["_shares"] = self._shares
        return successor

    def lengthscales(self) -> Tensor:
        if not self.operands:
            return torch.ones(len(self.domain.categories), dtype=torch.float64)
        return (self._shares @ torch.stack([p.lengthscales() for p in self.operands]).pow(-2)).rsqrt()

    def correlations(self) -> Tensor:
        if not self.operands:
            return (torch.arange(self.domain.levels) == self.domain.target).double()
        return self._shares @ torch.stack([p.correlations().abs() for p in self.operands])

    def across_levels(self) -> Posterior:
        return self.with_operands([operand.across_levels() for operand in self.operands])

    def track(self, points: Tensor) -> PosteriorView:
        return _CompositeView(self, points.clone(), [operand.track(points) for operand in self.operands])

    @cached_property
    def _shares(self) -> Tensor:
        """Each operand's share in how the function varies."""
        if not self.operands:
            return tensor([])
        squares = torch.stack(self._weights(at_level(self.typical, self.domain.target))).square() + 1e-300
        return (squares / squares.sum(0)).mean(1)

    def _moments(self, points: Tensor) -> _Moments:
        return [operand.moments(points) for operand in self.operands]

    def _given(self, place: int, points: Tensor) -> Tensor:
        missing = [level for operand, level in self.missing if operand == place]
        return ~torch.isin(levels_of(points), torch.tensor(missing, dtype=torch.long))

    def _apply(self, values: Sequence[Tensor], points: Tensor) -> Tensor:
        """The function in model units, of each operand's values (draws, m) in model units."""
        total = points.new_zeros(len(values[0]) if values else 1, len(points))
        for each in values:
            if each.requires_grad:  # One undefined draw would spoil the gradient of all.
                each.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
        for level in (levels := levels_of(points)).unique().tolist():
            rows = slice(None) if (levels == level).all() else levels == level
            own = [p.warp.invert(each[:, rows], level) for p, each in zip(self.operands, values, strict=True)]
            total[:, rows] = self.warp.first.apply(self.function(own, points[rows, :-1], level), level)[0]  # type: ignore[union-attr]
        return total.nan_to_num(self.poor, self.poor, self.poor)

    def _weights(self, points: Tensor) -> list[Tensor]:
        """For each operand, the factor (m) on its deviations. Together they give the target's variance."""
        if not self.operands:
            return []
        at_target = at_level(points[:, :-1], self.domain.target)
        moments, count = self._moments(at_target), len(self.operands)
        steps = torch.eye(count, dtype=torch.float64)
        steps = torch.cat([steps, -steps, 0 * steps[:, :1]], 1)[..., None]
        moved = self._apply(
            [m + v.sqrt() * own for (m, v), own in zip(moments, steps, strict=True)], at_target
        )
        up, down = (moved[:-1] - moved[-1]).split(count)
        squares = up.square() + down.square() + 1e-30
        total = _summary(self.samples_at(at_target, moments))[1] - _LEAST_VARIANCE + 1e-30
        effects = (squares / squares.sum(0) * total.clamp_min(1e-30)).sqrt() * torch.where(up < down, -1, 1)
        return [
            effects[k] / variance.sqrt() * self._given(k, points) for k, (_, variance) in enumerate(moments)
        ]


def samples_of(view: PosteriorView) -> Tensor | None:
    if isinstance(view, _CompositeView):
        return view.samples()
    return view.posterior.samples_at(view.points) if isinstance(view.posterior, CompositePosterior) else None


def _summary(samples: Tensor) -> tuple[Tensor, Tensor]:
    return samples.mean(0), samples.var(0, correction=0) + _LEAST_VARIANCE


class _CompositeView(PosteriorView):
    """A view that keeps one of each operand."""

    posterior: CompositePosterior

    def __init__(self, posterior: CompositePosterior, points: Tensor, views: list[PosteriorView]) -> None:
        super().__init__(posterior, points)
        self._views = views

    def samples(self) -> Tensor:
        return self.posterior.samples_at(self.points, [view.moments() for view in self._views])

    def moments(self) -> tuple[Tensor, Tensor]:
        return _summary(self.samples())

    def follow(self, posterior: Posterior) -> None:
        assert isinstance(posterior, CompositePosterior)
        super().follow(posterior)
        for view, operand in zip(self._views, posterior.operands, strict=True):
            view.follow(operand)

    def replace(self, slots: Tensor, points: Tensor) -> None:
        super().replace(slots, points)
        for view in self._views:
            view.replace(slots, points)
