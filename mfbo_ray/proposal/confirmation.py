"""Runs that guard the answer against luck: a repeat if noise is suspected, and last runs that confirm it."""

import math
from collections.abc import Collection

import numpy as np

from mfbo_ray.problem.pareto import non_dominated_rows
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.candidate_pool import listed_candidates, perturbed_candidates
from mfbo_ray.proposal.evidence import Evidence
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.rating import SURE, Rater, rater_of
from mfbo_ray.proposal.region import Box
from mfbo_ray.proposal.repeats import CONFIRMATION, REPEAT, Repeats, latest_confirmations
from mfbo_ray.surrogates.base import at_level, tensor

_MOST_REPEATS = 3
_SHARE, _MOST_RUNS = 0.15, 30  # Of the campaign, counted in target runs: what confirms the answer.
# A design's chance of being confirmed: what is sought, what will do, and what is better than no answer.
_SAFE, _LIKELY, _POSSIBLE = 0.85, 0.7, 0.1
_ROUNDS, _CANDIDATES, _PARENTS = 4, 512, 8


class Confirmation:
    """Chooses the target runs that test for noise, and those that confirm a noisy answer's limits.

    The search gathers its runs where a limit is only just kept, so half of them break it. The last runs go to
    a design a little further inside, and show whether the model is right about it.
    """

    def __init__(self, history: TrialHistory, evidence: Evidence) -> None:
        self._history, self._problem, self._evidence = history, history.problem, evidence
        #: The latest rater, and the number of target results that it has.
        self._rater: Rater | None = None
        self._rated = 0
        self._shown_exact: frozenset[str] = frozenset()
        #: The ids of the trials that have tested for noise, among the first `_read`.
        self._repeats: list[int] = []
        self._read = 0

    def design_to_repeat(self, suspected: Collection[str]) -> Design | None:
        """The best design, if running it again would settle whether the `suspected` outputs are noisy."""
        history = self._history
        if self._problem.noisy or self._problem.uncertain or self._shown_exact.issuperset(suspected):
            return None
        self._repeats += [trial.id for trial in history.trials[self._read :] if trial.origin == REPEAT]
        self._read = len(history.trials)
        tried = [history.trials[n] for n in self._repeats if history.trials[n].status != "cancelled"]
        if len(tried) >= _MOST_REPEATS or any(trial.status == "running" for trial in tried):
            return None
        if tried:
            self._shown_exact = Repeats.of(self._problem, history.finished).exact
            if self._shown_exact.issuperset(suspected):
                return None
        dataset = self._evidence.dataset()
        own = (dataset.trials[row].x for row in dataset.ranked() if not dataset.imported[row])
        return next(filter(history.has_room_for, own), None)

    def is_due(self, closing: bool) -> bool:
        """Whether it is time for the last runs: near the end of the budget, or when `closing` before it."""
        history, problem = self._history, self._problem
        limits = problem.constraints.keys() - problem.exact_limits.keys()
        if not problem.noisy or problem.uncertain or not limits or not problem.space.dimension:
            return False
        left = self._runs_left()
        spent = history.budget / float(history.costs.reserve(history.target)) - history.target_runs_left
        needed = min(math.ceil(_SHARE * (spent if closing else spent + left)), _MOST_RUNS)
        if closing:
            return len(latest_confirmations(reversed(history.trials))) < needed
        return left < needed + 1

    @property
    def awaits_results(self) -> bool:
        """Whether trials of the search are running, whose results may change the design to confirm."""
        return any(trial.origin != CONFIRMATION for trial in self._history.pending.values())

    def design_to_confirm(self, closing: bool) -> Design | None:
        """The design of the next of the last runs. When `closing`, it is one of the present answer.

        The first half of them seek the design that promises most. The second half stay with one design, but
        on a front each fills a gap. It is None if no limit is noisy, or no design is likely to be confirmed.
        """
        history, dataset = self._history, self._evidence.dataset()
        if self._rated != (count := int(dataset.at_target.sum())):
            self._rater, self._rated = rater_of(self._evidence.surrogate, dataset), count
        rater = self._rater
        if rater is None or not rater.designs or not (rater.noisy_limits or rater.has_broken_flags):
            return None
        latest = [trial.x for trial in latest_confirmations(reversed(history.trials))]
        answer = [each for each in rater.predictions() if closing or each.keeps_limits(self._problem)]
        designs = sorted((history.trials[each.trial].x for each in answer), key=latest.count)
        seeking = not closing and bool(rater.noisy_limits)
        if seeking and len(self._problem.objectives) > 1:
            running = [trial.x for trial in history.pending.values() if trial.origin == CONFIRMATION]
            designs = self._promising(rater, designs + running, 1) + designs
        elif seeking:
            left = max(int(self._runs_left()), 1)
            sure = [runs[0].x for runs in rater.answerable if runs[0].x not in latest]
            if len(latest) >= left:
                designs = self._likely(rater, latest, left + len(history.pending)) + designs
            if len(latest) < left or not designs:
                designs = self._promising(rater, sure, left) + designs
        return next(filter(history.has_room_for, designs), None)

    def _runs_left(self) -> float:
        """The target runs for which there is budget, and time with the workers that seem to be there."""
        history = self._history
        if seconds := history.costs.seconds(history.target):
            return min(history.runs_left, history.seconds_left / seconds * (len(history.pending) + 1))
        return history.runs_left

    def _likely(self, rater: Rater, designs: list[Design], runs: int) -> list[Design]:
        """Those of these designs that so many runs will probably confirm, the best first."""
        running = [trial.x for trial in self._history.pending.values()]
        standing = running + [each[0].x for each in rater.answerable]
        if not (designs := [x for x in designs if x in standing]):
            return []
        ratings = rater.rate(self._problem.space.locate_all(designs), rater.noisy_limits)
        likely = ratings.chances(runs) >= _LIKELY
        return [designs[row] for row in ratings.losses[:, 0].argsort() if likely[row]]

    def _promising(self, rater: Rater, rivals: list[Design], runs: int) -> list[Design]:
        """Designs by their gain on the `rivals` that are sure, times the chance that `runs` confirm them."""
        problem, space, success = self._problem, self._problem.space, rater.belief.success
        losses = rater.rate_runs(rater.designs).losses
        scale = np.ptp(losses, axis=0) + 1e-300
        front = losses.max(0, keepdims=True) + scale  # Any design gains on having none.
        if rivals:
            ratings = rater.rate(space.locate_all(rivals), rater.noisy_limits)
            front = np.concatenate([front, ratings.losses[ratings.margins >= SURE]])
        least = _LIKELY if len(front) > 1 else _POSSIBLE
        front = front[non_dominated_rows(front)]

        def best_of(units: Array) -> Array:
            units = units[problem.allowed(units)]
            if success and len(units):
                means = success.posterior.mean(at_level(tensor(units), rater.belief.target))
                units = units[means.numpy() >= success.low]
            if not len(units):
                return units
            ratings = rater.rate(units)
            # How far each lies ahead of the front: its additive epsilon indicator.
            gains, chances = ((front - ratings.losses[:, None]) / scale).max(2).min(1), ratings.chances(runs)
            order = np.lexsort((-gains * chances, -chances.clip(max=_SAFE)))
            return units[order[(gains[order] >= 0) & (chances[order] >= least)][:_PARENTS]]

        # A model cannot tell where a flag is kept, so only designs that have kept it are tried again.
        if rater.flags:
            best = best_of(space.locate_all([each[0].x for each in rater.answerable]))
            return list(map(space.decode, best))
        parents = space.locate_all([each[0].x for each in rater.designs])
        best, rng = best_of(parents), np.random.default_rng(len(self._history.trials))
        box = Box(np.zeros(space.dimension), np.ones(space.dimension))
        for _ in range(_ROUNDS):
            if space.rows is None:
                new = perturbed_candidates(space, box, parents, _CANDIDATES, rng)
            else:
                new = listed_candidates(space.rows, parents, self._evidence.dataset().values.size, rng)
            best = best_of(np.concatenate([best, new]))
            parents = best if len(best) else parents
        return list(map(space.decode, best))
