"""The output transforms of SCBO (Eriksson and Poloczek 2021), which magnify where the answer is decided."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, levels_of, tensor


class GaussianCopula:
    """The map of an objective's values to the normal scores of their ranks, at each level by itself.

    It is linear between the observed values, and goes on beyond them at its mean slope.
    """

    def __init__(self, data: Observations, domain: Domain) -> None:
        self._domain = domain
        scales = domain.scale_of(levels_of(data.points))
        self._knots = [_knots(data.values[scales == scale]) for scale in range(domain.scales)]

    def apply(self, values: Tensor, levels: Tensor | int) -> tuple[Tensor, Tensor]:
        scales = self._domain.scale_of(torch.as_tensor(levels).expand(values.shape))
        mapped, slopes = values.clone(), values.clone()
        for scale, knots in enumerate(self._knots):
            mapped[scales == scale], slopes[scales == scale] = _interpolate(values[scales == scale], *knots)
        return mapped, slopes

    def invert(self, values: Tensor, level: int) -> Tensor:
        own, scores = self._knots[int(self._domain.scale_of(torch.tensor(level)))]
        return _interpolate(values, scores, own)[0]


def _knots(values: Tensor) -> tuple[Tensor, Tensor]:
    distinct, counts = values.unique(return_counts=True)
    if len(distinct) < 2:
        return tensor([0, 1]), tensor([0, 1])
    scores = torch.special.ndtri((counts.cumsum(0) - tensor(counts) / 2) / len(values))
    own, scores = (torch.cat([2 * v[:1] - v[-1:], v, 2 * v[-1:] - v[:1]]) for v in (distinct, scores))
    return own, scores


def _interpolate(at: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    right = torch.searchsorted(x, at.contiguous()).clamp(1, len(x) - 1)
    slope = (y[right] - y[right - 1]) / (x[right] - x[right - 1])
    return y[right] + slope * (at - x[right]), slope


@dataclass(frozen=True)
class Bilog:
    """The map sign(u) log(1 + |u|) of a limited output, with u = (value − limit) / `unit`.

    The paper's unit is 1. Here it is the median distance from the limit, so that the user's units do not
    matter. A limit with two sides counts from its middle.
    """

    limit: float
    unit: float

    @classmethod
    def of(cls, data: Observations, bounds: Tensor) -> "Bilog":
        limit = float(bounds[bounds.isfinite()].mean())
        return cls(limit, float((data.values - limit).abs().median()) or 1.0)

    def apply(self, values: Tensor, levels: Tensor | int) -> tuple[Tensor, Tensor]:
        u = (values - self.limit) / self.unit
        return u.sign() * u.abs().log1p(), 1 / (self.unit * (1 + u.abs()))

    def invert(self, values: Tensor, level: int) -> Tensor:
        return self.limit + self.unit * values.sign() * values.abs().expm1()
