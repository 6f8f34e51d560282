"""Maximizing a score within one region: over its candidate pool, then by gradient from the best few."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.multi_objective import improvement_for
from mfbo_ray.acquisition.optimize import AcquisitionOptimizer, optimize_acquisition
from mfbo_ray.acquisition.reference_points import top_and_random
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.candidate_pool import diverse_starts
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.feasible_sampling import bisect_to_boundary, pin_forbidden
from mfbo_ray.proposal.model_manager import MAX_OBSERVATIONS
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.surrogates.base import PosteriorView, at_level, tensor


@dataclass(frozen=True)
class _Effort:
    """The acquisition optimizer's options, settled for one batch.

    Scoring a new candidate costs the square of the model's rows. So a large model gets less of everything,
    and leans on its pool, which has had many proposals to gather near the best designs. So does a farm
    whose results come fast.
    """

    new_candidates: int
    #: How many of the batch's designs are refined by gradient.
    refined: int
    restarts: int
    steps: int

    @classmethod
    def of(cls, options: AcquisitionOptimizer, rows: int, count: int, frugal: bool) -> "_Effort":
        share = min((250 / rows) ** 2, 0.2 if frugal else np.inf)
        refined, restarts, steps = (
            int(np.clip(most * share, least, most)) for least, most in [(1, 8), (1, 4), (8, 25)]
        )
        if options.restarts is not None:
            refined, restarts = count if options.restarts else 0, options.restarts
        new = max(int(options.candidates * 5 / 16 * share), 24 + 2 * count)
        return cls(new, refined, restarts, options.steps or steps)


@dataclass(frozen=True)
class Ranking:
    """Designs with their scores, for runs at `level` if it is given.

    `rows` are their places in the pool, or −1 for those that gradient ascent found.
    """

    units: Array
    scores: Array
    rows: np.ndarray
    score: Score
    level: int | None = None

    def sorted(self) -> "Ranking":
        order = np.argsort(-self.scores, kind="stable")
        return replace(self, units=self.units[order], scores=self.scores[order], rows=self.rows[order])


class Maximizer:
    """Ranks a region's designs by a score, for a batch of up to `count` proposals.

    Making one renews part of the pool within the region's box, unless the problem lists its candidates.
    `settled` is the belief without the pending
    trials, and `belief` the one that scores read.
    """

    def __init__(
        self, state: RegionState, settled: Belief, belief: Belief, count: int, rng: np.random.Generator
    ) -> None:
        self._region, self._rng = state.region, rng
        self._problem = state.history.problem
        self._space = self._problem.space
        self._rare = state.history.room.rare
        self._pool, dataset = state.models.candidates, state.models.dataset
        best = dataset.best_points(16 if self._problem.noisy else 1)
        favourite = best[int(settled.objective.mean(tensor(best)).argmin()), :-1] if len(best) else None
        self._box = state.region.box(belief.objective.lengthscales().numpy(), favourite)
        rows = min(len(dataset), MAX_OBSERVATIONS) + len(settled.situation.pending)
        self.effort = _Effort.of(state.parts.acquisition_optimizer, rows, count, state.pace.frugal)
        #: The pool under the belief at the start of the batch.
        self.views = self._pool.views(belief.posteriors)
        if self._space.rows is None:
            self._renew(settled, self._parents(settled, dataset, state.models.least_squares_designs()))

    @property
    def designs(self) -> Tensor:
        """The candidates that may run, or all of them if none may."""
        return tensor(self._pool.units[live] if len(live := self._live()) else self._pool.units)

    def rank(
        self,
        acquisition: Acquisition,
        score: Score,
        belief: Belief,
        most: int | None,
        views: list[PosteriorView] | None = None,
    ) -> Ranking | None:
        """The candidates that may run, at `most` so many, best first. None if there are none.

        A slow score is evaluated only on some, which EI and chance select. With `views`, the pool is not
        brought up to date with `belief`.
        """
        pool, rows = self._pool, self._live()
        if not len(rows):
            return None
        slow = acquisition.max_candidates
        sieve = improvement_for(len(belief.objectives)).score(belief, self._rng) if slow else score
        pool.scores = _numbers(sieve(views or pool.views(belief.posteriors)))
        if most := min(filter(None, [most, slow]), default=None):
            rows = rows[top_and_random(pool.scores[rows], most, self._rng)]
        units = pool.units[rows]
        return Ranking(
            units, evaluate(score, belief, units) if slow else pool.scores[rows], rows, score
        ).sorted()

    def refine(self, ranking: Ranking, belief: Belief) -> Ranking:
        """The ranking with the local maxima added that gradient ascent reaches from its best designs."""
        box, space, effort = self._box, self._space, self.effort
        if not space.ordered.any() or space.rows is not None:
            return ranking
        starts = diverse_starts(
            ranking.units[: max(256, 16 * effort.restarts)], belief.objective, effort.restarts, 0.2
        )
        maxima = optimize_acquisition(ranking.score, belief, starts, box.low, box.high, space, effort.steps)
        maxima = space.snap(self._region.place(maxima))
        if self._problem.rules:
            maxima = bisect_to_boundary(self._problem, maxima, starts, 20)
        if box.excludes and not len(maxima := maxima[~box.excludes(maxima)]):
            return ranking
        return replace(
            ranking,
            units=np.concatenate([maxima, ranking.units]),
            scores=np.concatenate([evaluate(ranking.score, belief, maxima), ranking.scores]),
            rows=np.concatenate([np.full(len(maxima), -1), ranking.rows]),
        )

    def close(self, row: int) -> None:
        """Take a candidate that may not run out of the pool."""
        self._pool.closed[row] = True

    def _live(self) -> np.ndarray:
        inside = self._space.rows is not None or self._box.holds(self._pool.units)
        return np.flatnonzero(inside & ~self._pool.closed)

    def _close_forbidden(self) -> None:
        if self._problem.rules:
            live = self._live()
            self._pool.closed[live] = ~self._problem.allowed(self._pool.units[live])

    def _renew(self, settled: Belief, parents: Array) -> None:
        region, problem, rng = self._region, self._problem, self._rng
        self._close_forbidden()
        anchors = parents[:0]
        if problem.rules:
            anchors = np.concatenate([parents, self._rare, settled.situation.finished[-64:, :-1].numpy()])
            anchors = anchors[self._box.holds(anchors) & problem.allowed(anchors)]

        def rework(units: Array) -> Array:
            units = self._space.snap(region.place(region.vary(units, parents, settled.objective, rng)))
            if not len(anchors):
                return pin_forbidden(problem, units)
            return bisect_to_boundary(problem, units, anchors[rng.integers(len(anchors), size=len(units))], 5)

        count = max(self.effort.new_candidates, len(self._pool.units) // 2 - len(self._live()))
        self._pool.renew(self._box, parents, count, rng, rework)
        self._close_forbidden()

    def _parents(self, settled: Belief, dataset: Dataset, fits: list[Array]) -> Array:
        """What to perturb: the best target designs, recent ones with a good mean, minima and `fits`."""
        recent = settled.situation.finished[-64:, :-1].numpy()
        means = settled.objective.mean(at_level(tensor(recent), settled.target))
        promising = recent[torch.argsort(means)[:4].numpy()]
        best = dataset.best_points(4 if settled.front is None else max(len(settled.front), 4))
        if len(best) > 32:
            best = self._rng.choice(best, 32, replace=False)
        if len(minima := self._pool.local_minima):
            minima = np.concatenate([minima[:1], self._rng.permutation(minima[1:])[:2]])
        if len(minima := np.vstack([minima, *fits])):
            minima = self._space.snap(self._region.place(minima))
        return np.concatenate([best[:, :-1], promising, minima])


def evaluate(score: Score, belief: Belief, units: Array) -> Array:
    """The score of each design (m, d). NaN counts as the worst."""
    return _numbers(score(belief.views(tensor(units))))


def _numbers(scores: Tensor) -> Array:
    return np.nan_to_num(scores.detach().numpy(), nan=-np.inf)
