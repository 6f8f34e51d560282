"""The candidate pool: the designs that scores are evaluated on, with their cached cross-covariances."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.optimize import optimize_acquisition
from mfbo_ray.acquisition.reference_points import top_and_random
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.region import Box
from mfbo_ray.surrogates.base import Posterior, PosteriorView, at_level, tensor

_CHANGED_AXES = 20  # With more variables than this, a neighbour changes only about this many.
_ELITE = 16
_CACHED, _FEWEST_ROWS = (
    25_000_000,
    4096,
)  # Covariances that a pool of listed designs keeps, and its least size.
_MINIMA, _NEIGHBOURS = 12, 10


def uniform_candidates(space: Space, box: Box, count: int, rng: np.random.Generator) -> Array:
    """`count` designs drawn uniformly from the box."""
    units = rng.uniform(box.low, box.high, (count, space.dimension))
    units = space.snap(units if box.low.any() or (box.high < 1).any() else space.spread(units))
    return units if box.centre is None else np.where(_some_axes(space, count, rng), units, box.centre)


def listed_candidates(rows: Array, best: Array, results: int, rng: np.random.Generator) -> Array:
    """All of a table's `rows`, if their covariances with so many `results` can be kept. Else as many as can.

    Half of those are the nearest to the `best` designs, and the rest are drawn.
    """
    if (count := max(_CACHED // results, _FEWEST_ROWS)) >= len(rows):
        return rows.copy()
    gaps = torch.cdist(tensor(rows), tensor(best if len(best) else rows[:1])).amin(1).numpy()
    return rows[top_and_random(-gaps, count, rng)]


def perturbed_candidates(
    space: Space, box: Box, parents: Array, count: int, rng: np.random.Generator
) -> Array:
    """Designs near `parents`, at distances from a thousandth of the box to a third."""
    origins = parents[rng.integers(len(parents), size=count)]
    scales = 10 ** rng.uniform(-3, -0.5, (count, 1))
    cells = np.array([0.5 * v.gap for v in space.free.values()])
    steps = np.maximum(scales * (box.high - box.low), cells) * rng.standard_normal(origins.shape)
    units = origins + steps * (_some_axes(space, count, rng) & space.ordered)
    switched = ~space.ordered & (rng.random(units.shape) < 0.5 / max((~space.ordered).sum(), 1))
    return space.snap(np.where(switched, rng.random(units.shape), units).clip(box.low, box.high))


def _some_axes(space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    draws = rng.random((count, space.dimension))
    return (draws < _CHANGED_AXES / space.dimension) | (draws == draws.min(1, keepdims=True))


def diverse_starts(ranked: Array, posterior: Posterior, count: int, gap: float) -> Array:
    """The first `count` designs that are each over `gap` lengthscales from those before."""
    scaled = ranked / posterior.lengthscales().clamp_max(1).numpy()
    chosen: list[int] = []
    free = np.ones(len(scaled), dtype=bool)
    while free.any() and len(chosen) < count:
        chosen.append(int(free.argmax()))
        free &= np.linalg.norm(scaled - scaled[chosen[-1]], axis=1) > gap
    return ranked[chosen]


def local_minima(space: Space, belief: Belief, designs: Array) -> Array:
    """Local minima of the predicted objective, the lowest first, from `designs` that beat their neighbours.

    A model with much data is sure that the slopes of another basin are poor, so no score leads down them.
    """
    if not space.ordered.any() or space.rows is not None:
        return designs[:0]
    belief = Belief(belief.objective, belief.target)
    designs = np.unique(designs, axis=0)
    means = belief.objective.mean(at_level(tensor(designs), belief.target))
    scaled = tensor(designs) / belief.objective.lengthscales().clamp_max(1)
    near = torch.cdist(scaled, scaled).topk(min(_NEIGHBOURS, len(designs)), largest=False).indices
    best = means.argsort()
    starts = designs[best[(means <= means[near].amin(1))[best]][:_MINIMA].numpy()]
    low, high = np.zeros(space.dimension), np.ones(space.dimension)
    minima = optimize_acquisition(
        lambda views: -belief.objective.mean(views[0].points), belief, starts, low, high, space, 20
    )
    minima = minima[belief.objective.mean(at_level(tensor(minima), belief.target)).argsort().numpy()]
    return diverse_starts(minima, belief.objective, _MINIMA, 0.2)


class CandidatePool:
    """Candidate designs that are kept between proposals, with a view of them in each posterior."""

    def __init__(self, space: Space, units: Array, target: int, posteriors: Sequence[Posterior]) -> None:
        self.space = space
        self.units = units
        self.target = target
        self._views = [posterior.track(at_level(tensor(units), target)) for posterior in posteriors]
        #: The scores last seen. They decide which candidates are perturbed and which are replaced.
        self.scores = np.zeros(len(units))
        #: Candidates that may not run.
        self.closed = np.zeros(len(units), dtype=bool)
        #: Local minima of the predicted objective, to search near now and then whatever their scores.
        self.local_minima = units[:0]

    def views(self, posteriors: Sequence[Posterior]) -> list[PosteriorView]:
        for view, posterior in zip(self._views, posteriors, strict=True):
            view.follow(posterior)
        return self._views

    def renew(
        self, box: Box, parents: Array, count: int, rng: np.random.Generator, rework: Callable[[Array], Array]
    ) -> None:
        """Replace `count` candidates: those that are closed or outside the box, then any but the best.

        Half of the new ones are uniform, and half lie near `parents` and the best candidates. All
        pass through `rework`.
        """
        live = box.holds(self.units) & ~self.closed
        elite = np.argsort(np.where(live, -self.scores, np.inf))[:_ELITE]
        elite = elite[live[elite]]
        keep = rng.random(len(live)) + live
        keep[elite] = np.inf
        slots = np.argsort(keep)[: min(count, len(live) - _ELITE)]
        parents = np.concatenate([parents[box.holds(parents)], self.units[elite[:4]]])
        fresh = uniform_candidates(self.space, box, len(slots), rng)
        if len(parents):
            near = len(slots) // 2
            fresh[:near] = perturbed_candidates(self.space, box, parents, near, rng)
        fresh = rework(fresh)
        kept = min(len(parents), len(slots) // 2)
        fresh[:kept] = parents[:kept]
        self.units[slots], self.closed[slots] = fresh, False
        for view in self._views:
            view.replace(torch.from_numpy(slots), at_level(tensor(fresh), self.target))
