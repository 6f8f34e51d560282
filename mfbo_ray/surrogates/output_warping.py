"""The monotone map from an output's own units to model units, one for each fidelity.

With u the position of a value between its fidelity's lowest and highest,

    w(u) = log(1 + (eˢ − 1) u) / s,

continued as a straight line outside [0, 1], then standardized. The *bend* s is a hyperparameter
(Snelson et al. 2004, warped GPs). At 0 the map is linear; above, it is a shifted logarithm that
tames a heavy upper tail; below, the mirror image. The family is closed under shifts, changes of
units and negation, so two fidelities that are linear in each other can stay so.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = (torch.from_numpy(a) for a in np.polynomial.hermite_e.hermegauss(48))


def _bend(u: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """Return the warping function w(u) for the bend s, and its slope."""
    inside = u.clamp(0, 1)
    rise = torch.expm1(s)
    slope = rise / (s * (1 + rise * inside))
    return torch.log1p(rise * inside) / s + slope * (u - inside), slope


@dataclass(frozen=True)
class Extent:
    """The range of the observed values at each fidelity. Every field has one entry for each fidelity."""

    low: Tensor
    width: Tensor
    #: Whether the fidelity has two different values, and so a scale of its own.
    varied: Tensor

    @classmethod
    def of(cls, values: Tensor, levels: Tensor, count: int) -> "Extent":
        """Measure the range of `values` at each of `count` levels.

        A level without a scale borrows its nearest neighbour's, which is likely in the same units.
        """
        groups = [values[levels == level] for level in range(count)]
        spans = {t: (g.min().item(), (g.max() - g.min()).item()) for t, g in enumerate(groups) if len(g)}
        # Differences near the rounding error of the values are no signal.
        varied = {t: span for t, span in spans.items() if span[1] > 1e-14 * abs(span[0])}
        rows = []
        for level in range(count):
            candidates = varied or spans or {level: (0.0, 0.0)}
            low, width = candidates[min(candidates, key=lambda t: abs(t - level))]
            if level not in varied:
                centre = spans[level][0] if level in spans else low + width / 2
                width = width if varied else max(abs(centre), 1.0)
                low = centre - width / 2
            rows.append((low, width))
        table = torch.tensor(rows, dtype=torch.float64)
        return cls(table[:, 0], table[:, 1], torch.tensor([level in varied for level in range(count)]))


class OutputTransform(Protocol):
    """A fixed monotone map of an output's own units, which a `Warp` may begin with."""

    def apply(self, values: Tensor, levels: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the mapped values, and the slope of the map at each."""

    def invert(self, values: Tensor, level: int) -> Tensor: ...


@dataclass(frozen=True)
class Warp:
    """An output warping: the monotone map from an output's own units to model units.

    `low` and `width` take a value to u, `bend` is s, and `centre` and `spread` standardize w(u). Every
    field has one entry for each fidelity, or a single entry that all fidelities share. `first` is a
    transform that comes before all that.
    """

    low: Tensor
    width: Tensor
    bend: Tensor
    centre: Tensor
    spread: Tensor
    first: OutputTransform | None = None

    @classmethod
    def identity(cls, count: int) -> "Warp":
        zeros = torch.zeros(count, dtype=torch.float64)
        return cls(zeros, zeros + 1, zeros + 1e-12, zeros, zeros + 1)

    def apply(self, values: Tensor, levels: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the values in model units, and the slope of the map at each."""
        values, first_slope = self.first.apply(values, levels) if self.first else (values, 1)
        levels = levels * (len(self.low) > 1)
        width, spread = self.width[levels], self.spread[levels]
        bent, slope = _bend((values - self.low[levels]) / width, self.bend[levels])
        return (bent - self.centre[levels]) / spread, first_slope * slope / (width * spread)

    def invert(self, values: Tensor, level: int) -> Tensor:
        """Map values of one level from model units back to the output's own units."""
        row = level * (len(self.low) > 1)
        s = self.bend[row]
        bent = values * self.spread[row] + self.centre[row]
        inside = bent.clamp(0, 1)
        u = (torch.expm1(s * inside) + s * torch.exp(s * inside) * (bent - inside)) / torch.expm1(s)
        own = self.low[row] + self.width[row] * u
        return self.first.invert(own, level) if self.first else own

    def moments(self, mean: Tensor, variance: Tensor, level: int) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation, in own units, of a Gaussian given in model units.

        They are computed by Gauss–Hermite quadrature.
        """
        weights = _WEIGHTS / _WEIGHTS.sum()
        values = self.invert(mean[:, None] + variance.sqrt()[:, None] * _NODES, level)
        own = values @ weights
        # The width is divided out, so that squares of huge values stay finite.
        width = self.width[level * (len(self.low) > 1)]
        return own, (((values - own[:, None]) / width).square() @ weights).sqrt() * width


class Standardizer:
    """A factory of warps under which `values` have mean 0 and variance 1 at each level.

    All the values must lie within `extent`.
    """

    def __init__(self, extent: Extent, values: Tensor, levels: Tensor) -> None:
        self._extent = extent
        self._levels = levels
        self._width = extent.width[levels]
        self._u = (values - extent.low[levels]) / self._width
        member = torch.nn.functional.one_hot(levels, len(extent.low)).double()
        varied = extent.varied & (
            (member * (self._u - self._u[member.argmax(0)][levels]).abs()[:, None]).sum(0) > 0
        )
        self._share = member / member.sum(0).clamp_min(1) * varied
        # A level without a spread of its own sits in the middle of its extent, which is four deviations wide.
        self._centre, self._variance = ~varied * 0.5, ~varied / 16

    def __call__(self, bend: Tensor) -> tuple[Warp, Tensor, Tensor]:
        """Return the warp, the values in model units, and its slope at each, differentiable in `bend`."""
        bend = bend + 2e-6 * (bend.detach().abs() < 1e-6)  # w is smooth at 0, but its formula is 0/0 there.
        s = bend[self._levels]
        rise = torch.expm1(s)
        lifted = rise * self._u
        bent = torch.log1p(lifted) / s
        centre = bent @ self._share + self._centre
        offsets = bent - centre[self._levels]
        spread = (offsets.square() @ self._share + self._variance).sqrt()
        spreads = spread[self._levels]
        warp = Warp(self._extent.low, self._extent.width, bend, centre, spread)
        return warp, offsets / spreads, rise / (s * (1 + lifted) * spreads * self._width)
