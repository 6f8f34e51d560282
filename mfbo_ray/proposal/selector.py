"""Selecting the next designs of one region, from one update of its models."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.acquisition.fantasy import resolved_share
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

        super().__init__(state, state.models.update(new_pool, patient=not state.history.hurried), rng)
        self._maximizer = Maximizer(state, self.settled, self._scored, count, rng)
        self._update_progress(designs=self._maximizer.designs)
        self._selected = 0
        self._unconditioned: list[Array] = []
        self._independent = parts.acquisition.independent and count > 2 * _BLOCK
        self._scores = [
            (each, each.batch(self._scored, count, rng)) for each in parts.acquisition.nominators()
        ]

    def select(self, levels: list[int]) -> Selection | None:
        acquisition, runs_left = self.state.parts.acquisition, self.state.history.runs_left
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
        belief, ei = self.belief, ExpectedImprovement()
        plain = ei.score(belief, self._rng)

        def bold(views: Sequence[PosteriorView]) -> Tensor:
            return plain([_Widened(views[0]), *views[1:]])

        def score(views: Sequence[PosteriorView]) -> Tensor:
            return bold(views) + resolved_share(belief, views, level).log()

        if (first := self._maximizer.rank(ei, bold, belief, _SHORTLIST)) is None:
            return None
        ranking = replace(
            first, scores=evaluate(score, belief, first.units), score=score, level=level
        ).sorted()
        self._selected += 1
        return self._first_open([ranking], levels, plain)

    def add_pending(self, unit: Array, level: int) -> None:
        self._unconditioned.append(np.append(unit, level))
        if len(self._unconditioned) == (_BLOCK if self._independent else 1):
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
        return self._first_open(rankings, levels, own)

    def _first_open(self, rankings: list[Ranking], levels: list[int], score: Score) -> Selection | None:
        """The best design of any ranking that may run."""
        history = self.state.history
        owners = np.concatenate([np.full(len(r.scores), number) for number, r in enumerate(rankings)])
        places = np.concatenate([np.arange(len(ranking.scores)) for ranking in rankings])
        for flat in np.argsort(-np.concatenate([ranking.scores for ranking in rankings]), kind="stable"):
            ranking, place = rankings[owners[flat]], places[flat]
            x = history.problem.space.decode(ranking.units[place])
            open_levels = history.open_levels(x, levels)
            if open_levels and ranking.level in (None, *open_levels):
                return Selection(x, ranking.units[place].copy(), open_levels, score, ranking.level)
            if not open_levels and ranking.rows[place] >= 0:
                self._maximizer.close(ranking.rows[place])
        return None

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


class _Widened(PosteriorView):
    """A view whose deviations are wider than the posterior's."""

    def __init__(self, view: PosteriorView) -> None:
        super().__init__(view.posterior, view.points)
        self._view = view

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._view.moments()
        return mean, _WIDENING**2 * variance
