"""A match's curves in a few principal components, each of which gets a model (Higdon et al. 2008).

What is decomposed is a run's *residual*: its curve less the data, scaled so that its length is the RMS gap.
Near the optimum, the gap depends on how the curve moves around the best run. So the components span the
directions from the best run to the others, near or far alike, and the best run's own residual. The length of
whatever they leave out is modelled as one more number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import Posterior, at_level, tensor

_SPARE, _FEWEST, _MOST = 3, 6, 12  # Components beyond one for each variable, and the bounds on their number.
_RUNS = 128  # The best runs, from which the directions are taken.
_NEGLIGIBLE = 1e-3  # Of the strongest direction.
_STEP = 1e-4  # Of a finite difference, in unit coordinates.
_FIRST = 16  # The first runs, whose gaps say what a large one is.


@dataclass(frozen=True)
class CurveComponents:
    """A map from residuals to a few numbers, from which their length follows.

    `basis` is (components, values). A residual longer than `knee` is shortened to a logarithmic scale first,
    so that a run which blows up does not spoil the models.
    """

    basis: Array
    knee: float
    has_remainder: bool

    @classmethod
    def of(cls, residuals: Array, levels: Array, variables: int) -> "CurveComponents":
        """The components of `residuals` (runs, values), which were run at these `levels`."""
        gaps = np.linalg.norm(residuals, axis=1)
        whole = cls(np.eye(0), float(np.median(gaps[:_FIRST])) or 1.0, False)
        shortened, directions = whole._shortened(residuals), []
        for level in np.unique(levels):
            rows = np.flatnonzero(levels == level)
            own = shortened[rows[np.argsort(gaps[rows], kind="stable")[:_RUNS]]]
            directions.append(_unit(own[1:] - own[0]))
        directions.append(_unit(own[:1]) * len(residuals) ** 0.5)
        _, strengths, span = np.linalg.svd(np.vstack(directions), full_matrices=False)
        most = int(np.clip(variables + _SPARE, _FEWEST, _MOST))
        span = span[: np.clip(np.sum(strengths > _NEGLIGIBLE * strengths[0]), 1, most)]
        within = shortened @ span.T
        # The models are independent, so the components are turned until the results show no correlation.
        basis = np.linalg.eigh(np.atleast_2d(np.cov(within.T, bias=True)))[1].T[::-1] @ span
        basis *= np.sign(basis[np.arange(len(basis)), np.abs(basis).argmax(1)])[:, None]
        return cls(basis, whole.knee, len(basis) < residuals.shape[1])

    def __len__(self) -> int:
        return len(self.basis) + self.has_remainder

    def scores(self, residuals: Array) -> Array:
        """The numbers (runs, len(self)) that are modelled."""
        shortened = self._shortened(residuals)
        scores = shortened @ self.basis.T
        remainder = np.linalg.norm(shortened - scores @ self.basis, axis=1, keepdims=True)
        return np.hstack([scores, remainder]) if self.has_remainder else scores

    def gap(self, scores: Sequence[Tensor], *_: object) -> Tensor:
        """The RMS gap that follows from each of the `scores`."""
        length = (torch.stack(list(scores)).square().sum(0) + 1e-300).sqrt()
        return self.knee * (length / self.knee).clamp_max(30).sinh()

    def _shortened(self, residuals: Array) -> Array:
        lengths = np.linalg.norm(residuals, axis=1, keepdims=True) / self.knee + 1e-300
        return residuals * (np.arcsinh(lengths) / lengths)


def least_squares_design(space: Space, scores: Sequence[Posterior], start: Array, target: int) -> Array:
    """The design near `start` at which the means of a curve's `scores` are least, by Gauss–Newton steps.

    A gap's valleys are too narrow for the few steps that an acquisition is given.
    """
    free = np.flatnonzero(space.active(start[None])[0] & [v.size == np.inf for v in space.free.values()])

    def means(rows: Array) -> Array:
        units = np.tile(start, (len(rows), 1))
        units[:, free] = rows
        points = at_level(tensor(space.snap(units) if space.equalities else units), target)
        return np.array(
            [posterior.warp.invert(posterior.mean(points), target).numpy() for posterior in scores]
        )

    def jacobian(row: Array) -> Array:
        ahead, behind = np.split(
            means(row + _STEP * np.vstack([np.eye(len(row)), -np.eye(len(row))])), 2, axis=1
        )
        return (ahead - behind) / (2 * _STEP * size)

    design, size = start.copy(), np.linalg.norm(means(start[None, free])) or 1
    if len(free):
        design[free] = scipy.optimize.least_squares(
            lambda row: means(row[None])[:, 0] / size, start[free].clip(0, 1), jacobian, (0, 1), max_nfev=12
        ).x
    return design


def _unit(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
