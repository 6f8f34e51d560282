"""Selecting the next designs of one region, from one update of its models."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.acquisition.fantasy import distinct_runs, resolved_share
from mfbo_ray.acquisition.multi_objective import improvement_for
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.candidate_pool import listed_candidates, uniform_candidates
from mfbo_ray.proposal.fidelity_screening import design_to_promote
from mfbo_ray.proposal.maximizer import Maximizer, Ranking, evaluate
from mfbo_ray.proposal.region import Box
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.surrogates.base import PosteriorView, tensor

_BLOCK = 16  # Independent draws need earlier selections only for the fidelity, and take them in blocks.
_SHORTLIST = 96  # Candidates on which a cost-weighted rule compares the levels.
_RESERVES = 3  # A block is chosen from this many times as many of the best designs.
_WIDENING = 3  # An exploring run takes the objective for this many times as uncertain as the model does.
_LAST_RUNS = 2  # Target runs at the end that go by EI, under a score that only seeks knowledge.


@dataclass(frozen=True)
class Selection:
    """A design that may run, as the user sees it and in unit coordinates, and the score that chose it."""

    x: Design
    unit: Array
    #: The levels at which it may run, the target last.
    levels: list[int]
    score: Score
    #: The one of them that was chosen along with it, if any.
    level: int | None = None


class Selector(ABC):
    """Selects a batch of designs in one region, one at a time.

    `settled` is the belief without the pending trials, and `belief` the one with them.
    """

    def __init__(self, state: RegionState, settled: Belief, rng: np.random.Generator) -> None:
        self.state = state
        self._rng = rng
        self.settled = replace(settled, progress=state.progress())
        pending = self.settled.situation.pending
        self.belief = state.parts.batch.pend(self.settled, pending) if len(pending) else self.settled

    @abstractmethod
    def select(self, levels: list[int]) -> Selection | None:
        """The best design that may still run at one of `levels`, or None if it finds none."""

    @abstractmethod
    def add_pending(self, unit: Array, level: int) -> None:
        """Take a run into account that has just been proposed."""

    def explore(self, level: int, levels: list[int]) -> Selection | None:
        """A design where a run of the cheap `level` may find what the model has missed, or None."""
        return None


class AcquisitionSelector(Selector):
    """Selects up to `count` designs by maximizing the strategy's acquisition function."""

    def __init__(self, state: RegionState, count: int, rng: np.random.Generator) -> None:
        parts, space = state.parts, state.history.problem.space

        def new_pool() -> Array:
            if space.rows is not None:
                dataset = state.models.dataset
                results = dataset.values.size + len(state.history.pending)
                return listed_candidates(
                    state.history.room.starts, dataset.best_points(8)[:, :-1], results, rng
                )
            box = Box(np.zeros(space.dimension), np.ones(space.dimension))
            units = uniform_candidates(space, box, parts.acquisition_optimizer.candidates, rng)
            return space.snap(state.region.place(units))

        super().__init__(state, state.models.update(new_pool, state.pace), rng)
        self._maximizer = Maximizer(state, self.settled, self._scored, count, rng)
        self._update_progress(designs=self._maximizer.designs)
        self._selected = 0
        self._unconditioned: list[Array] = []
        #: What is left of each block, by the level that it explores or else None, and the open levels.
        self._blocks: dict[tuple[int | None, ...], Iterator[Selection]] = {}
        self._independent = parts.acquisition.independent and count > 2 * _BLOCK
        self._scores = [
            (each, each.batch(self._scored, count, rng)) for each in parts.acquisition.nominators()
        ]

    def select(self, levels: list[int]) -> Selection | None:
        acquisition, runs_left = self.state.parts.acquisition, self.state.history.runs_left
        if runs_left >= _LAST_RUNS + 1 and (selection := self._from_block(None, levels)):
            return selection
        if not self._independent:
            self._condition()
        self._update_progress(runs_left=runs_left)
        scores = self._scores
        # A front consists of target runs, so one that is forced on a cost-weighted rule should add to it.
        forced = self.belief.others and self.state.parts.fidelity.cost_weighted and not levels[1:]
        if not acquisition.exploits and (forced or runs_left < _LAST_RUNS + 1):
            ei = improvement_for(len(self.belief.objectives))
            scores = [(ei, ei.batch(self._scored, 1, self._rng))]
            levels = levels if ei.fidelity_aware else levels[-1:]
        nominees = [self._nominate(member, score(self._scored), levels) for member, score in scores]
        self._selected += 1
        if (first := nominees[0]) and (
            unit := design_to_promote(self.state, self.belief, first.unit)
        ) is not None:
            return Selection(self.state.history.problem.space.decode(unit), unit, levels[-1:], first.score)
        if len(nominees) == 1 or None in nominees:
            return first
        designs = tensor(np.array([nominee.unit for nominee in nominees if nominee]))
        return nominees[acquisition.judge(self.belief, designs, self._rng)]

    def explore(self, level: int, levels: list[int]) -> Selection | None:
        """By EI under wider deviations, times the share of the variance that the run would remove."""
        if selection := self._from_block(level, levels):
            return selection
        if not self._independent:
            self._condition()
        belief, ei, block = self.belief, ExpectedImprovement(), self.state.pace.exploring_block
        plain = ei.score(belief, self._rng)

        def bold(views: Sequence[PosteriorView]) -> Tensor:
            return plain([_Widened(views[0]), *views[1:]])

        def score(views: Sequence[PosteriorView]) -> Tensor:
            return bold(views) + resolved_share(belief, views, level).log()

        if (first := self._maximizer.rank(ei, bold, belief, max(_SHORTLIST, 2 * block))) is None:
            return None
        ranking = replace(
            first, scores=evaluate(score, belief, first.units), score=score, level=level
        ).sorted()
        return self._first_open([ranking], levels, plain, block, level)

    def add_pending(self, unit: Array, level: int) -> None:
        self._unconditioned.append(np.append(unit, level))
        if len(self._unconditioned) >= max(_BLOCK * self._independent, self.state.pace.exploring_block):
            self._condition()

    def _condition(self) -> None:
        """Bring the belief up to date with the runs that have been proposed."""
        if self._unconditioned:
            points = tensor(np.array(self._unconditioned))
            self.belief = self.state.parts.batch.pend(self.belief, points)
            self._update_progress(pending=torch.cat([self.belief.situation.pending, points]))
            self._unconditioned.clear()

    @property
    def _scored(self) -> Belief:
        """The belief that scores read."""
        return self.belief if self.state.parts.batch.conditions else self.settled

    def _update_progress(self, **changes: Any) -> None:
        progress = replace(self.belief.situation, **changes)
        self.settled = replace(self.settled, progress=progress)
        self.belief = replace(self.belief, progress=progress)

    def _nominate(self, acquisition: Acquisition, own: Score, levels: list[int]) -> Selection | None:
        parts, maximizer = self.state.parts, self._maximizer
        pending, score = self.belief.situation.pending, own
        by_level = parts.fidelity.cost_weighted and len(levels) > 1
        adjusted = len(pending) and not parts.batch.conditions
        if by_level or adjusted:
            score = acquisition.as_logarithm(score, self._scored)
        if adjusted:
            score = parts.batch.adjust(score, self.settled, pending, self._rng)
        views = maximizer.views if self._independent else None
        first = maximizer.rank(acquisition, score, self._scored, _SHORTLIST if by_level else None, views)
        if first is None:
            return None
        rankings = self._by_level(first, levels) if by_level else [first]
        if self._selected < maximizer.effort.refined and acquisition.differentiable:
            rankings[:2] = [maximizer.refine(ranking, self._scored) for ranking in rankings[:2]]
        # A posterior draw has one best design, and so has each member of a portfolio.
        single = acquisition.posterior_draw or len(self._scores) > 1
        return self._first_open(rankings, levels, own, 1 if single else self.state.pace.block)

    def _from_block(self, explored: int | None, levels: list[int]) -> Selection | None:
        return next(self._blocks.get((explored, *levels), iter(())), None)

    def _first_open(
        self,
        rankings: list[Ranking],
        levels: list[int],
        score: Score,
        block: int,
        explored: int | None = None,
    ) -> Selection | None:
        """The best design of any ranking that may run. The rest of its `block` is kept for later calls."""
        runs = _in_order(rankings)
        first = next(self._open(runs, levels, score), None)
        if first and block > 1:
            runs_after = list(itertools.islice(runs, _RESERVES * block))
            points = [_point(first.unit, first.level, levels)]
            points += [_point(ranking.units[place], ranking.level, levels) for ranking, place in runs_after]
            apart = distinct_runs(self.belief, tensor(np.array(points)), block)
            rest = (runs_after[row - 1] for row in apart[1:])
            self._blocks[explored, *levels] = self._open(rest, levels, score)
        return first

    def _open(
        self, runs: Iterator[tuple[Ranking, int]], levels: list[int], score: Score
    ) -> Iterator[Selection]:
        """Those of the ranked designs that may run when their turn comes."""
        history = self.state.history
        for ranking, place in runs:
            x = history.problem.space.decode(ranking.units[place])
            open_levels = history.open_levels(x, levels)
            if open_levels and ranking.level in (None, *open_levels):
                yield Selection(x, ranking.units[place].copy(), open_levels, score, ranking.level)
            elif not open_levels and ranking.rows[place] >= 0:
                self._maximizer.close(ranking.rows[place])

    def _by_level(self, first: Ranking, levels: list[int]) -> list[Ranking]:
        """A ranking for each level, the best first. Of many levels, a few designs pick three cheap ones."""
        rule, costs, belief = self.state.parts.fidelity, self.state.history.costs, self._scored
        scores = {t: rule.level_score(self.belief, first.score, t, costs.typical(t)) for t in levels}
        if len(levels) > 4:
            cheap = sorted(levels[:-1], key=lambda t: -evaluate(scores[t], belief, first.units[:8]).max())
            levels = [*cheap[:3], levels[-1]]
        rankings = [
            Ranking(first.units, evaluate(scores[t], belief, first.units), first.rows, scores[t], t)
            for t in levels
        ]
        return sorted((ranking.sorted() for ranking in rankings), key=lambda ranking: -ranking.scores[0])


def _in_order(rankings: list[Ranking]) -> Iterator[tuple[Ranking, int]]:
    """The designs of all the rankings, the best first, each as its ranking and its place there."""
    owners = np.concatenate([np.full(len(r.scores), number) for number, r in enumerate(rankings)])
    places = np.concatenate([np.arange(len(ranking.scores)) for ranking in rankings])
    for flat in np.argsort(-np.concatenate([ranking.scores for ranking in rankings]), kind="stable"):
        yield rankings[owners[flat]], places[flat]


def _point(unit: Array, level: int | None, levels: list[int]) -> Array:
    return np.append(unit, levels[-1] if level is None else level)


class _Widened(PosteriorView):
    """A view whose deviations are wider than the posterior's."""

    def __init__(self, view: PosteriorView) -> None:
        super().__init__(view.posterior, view.points)
        self._view = view

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._view.moments()
        return mean, _WIDENING**2 * variance
