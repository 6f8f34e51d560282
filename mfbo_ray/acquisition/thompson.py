"""Thompson sampling (the review's Algorithm 2) on pathwise draws."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.errors import boolean
from mfbo_ray.surrogates.base import PosteriorView

_INFEASIBLE = 1e3  # In model units: worse than any draw of the objective.
_DEPTH = 2  # Deviations: how far into its tail the minimum of a tempered draw lies.


class _Draws:
    """Functions drawn for a whole batch. They share their features, and one pass over the candidates."""

    def __init__(self, belief: Belief, count: int, tempered: bool | None, rng: np.random.Generator) -> None:
        self._spread = min(_DEPTH / len(belief.objective.lengthscales()) ** 0.5, 1) if tempered else 1
        self._requirements = belief.requirements
        self._paths = [posterior.paths(count, rng) for posterior in belief.posteriors]
        self._pool: tuple[PosteriorView, list[Tensor]] | None = None

    def values(self, views: Sequence[PosteriorView], index: int) -> tuple[Tensor | None, Tensor]:
        """One draw's total violation, if there is anything to violate, and its objective."""
        if self._pool is None:
            self._pool = (views[0], self._sample(views, slice(None)))
        if self._pool[0] is views[0]:
            objective, *others = (values[index] for values in self._pool[1])
        else:
            objective, *others = (values[0] for values in self._sample(views, slice(index, index + 1)))
        violations = [r.violation(draw) for r, draw in zip(self._requirements, others, strict=True)]
        return torch.stack(violations).sum(0) if violations else None, objective

    def _sample(self, views: Sequence[PosteriorView], chosen: slice) -> list[Tensor]:
        draws = [view.sample(paths, chosen) for view, paths in zip(views, self._paths, strict=True)]
        if self._spread == 1:
            return draws
        return [view.moments()[0].lerp(own, self._spread) for view, own in zip(views, draws, strict=True)]


@dataclass(frozen=True)
class _Draw:
    draws: _Draws
    index: int

    def __call__(self, views: Sequence[PosteriorView]) -> Tensor:
        violation, objective = self.draws.values(views, self.index)
        return (
            -objective
            if violation is None
            else -torch.where(violation > 0, _INFEASIBLE + violation, objective)
        )


@dataclass(frozen=True)
class Thompson(Acquisition):
    """Thompson sampling: each proposal minimizes its own posterior draw of the target.

    Constraints are drawn too: the best design that is feasible in the draw wins, or else the one
    of least violation (Eriksson and Poloczek 2021).

    Args:
        tempered: Whether a draw's distance from the mean is scaled by 2 / √d, with more than four variables.
            The minimum of an exact draw lies about √d deviations into its tail, which among many variables is
            mostly a poor design. The default is True under the search `turbo`, and False under any other.
    """

    independent: ClassVar[bool] = True
    posterior_draw: ClassVar[bool] = True

    tempered: bool | None = None

    def __post_init__(self) -> None:
        if self.tempered is not None:
            boolean("tempered", self.tempered)

    def for_trust_region(self) -> Acquisition:
        return replace(self, tempered=self.tempered is not False)

    def score(self, belief: Belief, rng: np.random.Generator) -> Score:
        return _Draw(_Draws(belief, 1, self.tempered, rng), 0)

    def batch(self, belief: Belief, count: int, rng: np.random.Generator) -> Callable[[Belief], Score]:
        draws, indices = _Draws(belief, count, self.tempered, rng), itertools.count()
        return lambda _: _Draw(draws, next(indices))

    def sample_value(
        self, belief: Belief, score: Score, x: Tensor, rng: np.random.Generator
    ) -> tuple[float, float]:
        assert isinstance(score, _Draw)
        violation, objective = score.draws.values(belief.views(x), score.index)
        return float(violation or 0), float(belief.objective.warp.invert(objective, belief.target))
