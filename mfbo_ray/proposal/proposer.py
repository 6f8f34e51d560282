"""Proposing the next trials: from which region, which design, at which fidelity, or none for now."""

import contextlib
import itertools
import logging
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfbo_ray.problem.penalties import describe_set_aside, reasons_of
from mfbo_ray.problem.space import Design
from mfbo_ray.proposal.confirmation import Confirmation
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.evidence import Evidence
from mfbo_ray.proposal.fidelity_screening import (
    Probation,
    is_overdue,
    level_to_explore,
    may_fill_cheaply,
    needs_screening,
    rated_design,
    verdict_is_pending,
    within_allowance,
)
from mfbo_ray.proposal.gradient_policy import GradientPolicy
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.initial_design import InitialDesign, Sizes, design_seed
from mfbo_ray.proposal.pace import Pace
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.repeats import CONFIRMATION, REPEAT
from mfbo_ray.proposal.retention import thinned
from mfbo_ray.proposal.search import ResolvedStrategy
from mfbo_ray.proposal.selector import Selection, Selector
from mfbo_ray.surrogates.base import tensor

logger = logging.getLogger(__name__)

#: A worker may wait only when the budget left is at most this many target runs for each pending trial.
FEW_RUNS = 4
_BLIND = 0.55  # A target run should wait if pending trials will leave less than this of its variance.
_STAND_IN_SHARE = 0.5  # Of the budget: what cheap runs may reach while the target waits for a licence.
_CHUNK = 100_000  # Results that are taken in between two thinnings, which bounds the memory of a resume.
_BATCH = 128  # The most proposals from one update of the models and their candidate pools.


@dataclass(frozen=True)
class Proposal:
    """A design, the level to run it at, and the `origin` of its trial."""

    x: Design
    level: int
    origin: str


class _Wait(Exception):
    """Pending results are worth more than another trial now."""


class Proposer:
    """Turns the trial history into proposals.

    Args:
        history: The campaign's trials and budget.
        strategy: The parts to propose with.
        initial: The sizes of the initial design, or None for sizes that follow the budget.
        seed: The seed of all random draws.
        wait: Whether it may hold back one of the last target runs until pending results are in.
        background: Where refits run, or None to run them in line.
    """

    def __init__(
        self,
        history: TrialHistory,
        strategy: ResolvedStrategy,
        initial: Sizes | None,
        seed: int,
        wait: bool,
        background: Executor | None,
    ) -> None:
        self.history = history
        self.strategy = strategy
        self.regions = strategy.search.start(history.problem)
        #: Whether no design is left that may run at the target.
        self.exhausted = False
        self._levels = list(history.levels) if strategy.fidelity.multi_fidelity else [history.target]
        self._initial = InitialDesign(history, self._levels, initial, strategy.fidelity.screens_levels)
        self._single_fidelity = strategy.surrogate.single_fidelity()
        offered = strategy.search.allows_probation and self._single_fidelity is not None
        screened = offered and strategy.fidelity.screens_levels and initial is None
        self._dataset = Dataset.none(history.problem)
        tested, sizes = self._levels[:-1] if screened else [], partial(self._initial_sizes, self._levels)
        self._probation = Probation(history, tested, self._results, sizes)
        self._gradients = GradientPolicy(history, strategy)
        self.evidence = Evidence(history, strategy.surrogate, self._probation.set_aside)
        self._confirmation = Confirmation(history, self.evidence)
        self._initial_sizes(self._levels)  # Wrong ones are refused now.
        self._set_aside: set[int] = set()
        self._seed = seed
        self._wait = wait
        self._background = background
        #: By the name of a live region: its state, and that with a model of the target alone.
        self._states: dict[str, RegionState] = {}
        self._target_states: dict[str, RegionState] = {}
        #: The further levels of a design that runs at several. None until the first proposal.
        self._queue: deque[Proposal] | None = None

    def propose(self, count: int) -> Iterator[Proposal]:
        """Up to `count` proposals. The caller records each in the history before taking the next."""
        rng = np.random.default_rng([self._seed, 0, len(self.history.trials)])
        states, pace = self._live_states(), Pace.of(self.history, count)
        levels_set_aside = self._probation.set_aside()
        for state in [*states, *self._target_states.values()]:
            state.pace = pace
            state.set_aside(levels_set_aside)
        self._tell_of_penalties(states)
        self._gradients.update([*states, *self._target_states.values()])
        selectors: list[Selector] = []
        for made in range(count):
            levels = self._open_levels()
            if not levels or self.exhausted or self.history.used_up:
                return
            if made % _BATCH == 0:
                selectors.clear()
            doubted = self._probation.levels(
                lambda t: sum(state.lacking(self._initial_sizes(self._levels))[t] for state in states),
                len(self.history.pending) + count - made,
            )
            trusted = [level for level in levels if level not in doubted]
            alone = doubted and len(doubted) == len(self._levels) - 1
            searching = list(map(self._target_state, states)) if alone else states
            selectors[:] = [selector for selector in selectors if selector.state in searching]
            try:
                proposal = (
                    self._from_queue(levels, self.history.unlicensed())
                    or self._to_confirm(levels, closing=False)
                    or self._from_probation(doubted, states[0], levels)
                    or self._from_initial_design(states, levels, doubted)
                    or self._stand_in(searching, selectors, trusted, min(count - made, _BATCH), rng)
                    or self._from_models(searching, selectors, trusted, min(count - made, _BATCH), rng)
                    or self._space_filling(states[0], trusted)
                )
            except _Wait:
                return
            if proposal is None:
                self.exhausted = True
                return
            yield proposal

    def last_runs(self, count: int) -> Iterator[Proposal]:
        """As `propose`, for a campaign that ends before its budget: only the runs that confirm its answer."""
        with contextlib.suppress(_Wait):
            for _ in range(count):
                if (proposal := self._to_confirm(self._open_levels(), closing=True)) is None:
                    return
                yield proposal

    def _open_levels(self) -> list[int]:
        unlicensed = self.history.unlicensed()
        return [t for t in self.history.affordable() if t in self._levels and t not in unlicensed]

    def _to_confirm(self, levels: list[int], closing: bool) -> Proposal | None:
        """One of the last runs under noise. Raises `_Wait` if they are due, but had better not start yet."""
        if not self._confirmation.is_due(closing):
            return None
        if self.history.target not in levels or (self._wait and self._confirmation.awaits_results):
            raise _Wait
        x = self._confirmation.design_to_confirm(closing)
        return None if x is None else Proposal(x, self.history.target, CONFIRMATION)

    def _results(self) -> Dataset:
        """The finished trials of all regions."""
        while new := self.history.finished[self._dataset.total : self._dataset.total + _CHUNK]:
            self._dataset = thinned(self._dataset.plus(new, self.history.points[[trial.id for trial in new]]))
        return self._dataset

    def _live_states(self) -> list[RegionState]:
        known, self._states = self._states, {}
        for region in self.regions.live:
            seed = design_seed(self._seed, region.design)
            self._states[region.name] = known.get(region.name) or RegionState(
                region, self.history, self.strategy, seed, self._background, self._results()
            )
        self._target_states = {n: state for n, state in self._target_states.items() if n in self._states}
        return list(self._states.values())

    def _tell_of_penalties(self, states: list[RegionState]) -> None:
        """Warn once of each result that a region's model has set aside."""
        for dataset in (state.dataset() for state in states):
            reasons = reasons_of(dataset.problem, dataset.trials, dataset.penalties)
            if new := {number: reason for number, reason in reasons.items() if number not in self._set_aside}:
                logger.warning("%s", describe_set_aside(new))
                self._set_aside.update(new)

    def _target_state(self, state: RegionState) -> RegionState:
        """The region with a model of the target alone, which unrelated cheap results would only blur."""
        if (name := state.region.name) not in self._target_states:
            assert self._single_fidelity is not None
            parts = replace(self.strategy, surrogate=self._single_fidelity)
            self._target_states[name] = RegionState(
                state.region, self.history, parts, [self._seed, 0], self._background, self._results()
            )
        return self._target_states[name]

    def _from_queue(self, levels: list[int], unlicensed: set[int]) -> Proposal | None:
        if self._queue is None:
            self._queue = deque(self._interrupted_levels())
        while self._queue and self._queue[0].level not in unlicensed:
            proposal = self._queue.popleft()
            if proposal.level in self.history.open_levels(proposal.x, levels):
                return proposal
        return None

    def _interrupted_levels(self) -> list[Proposal]:
        """Under a cumulative rule, the levels that the last design still lacked when the campaign stopped.

        The history does not say how far up the design was to run. So the rule is asked again, with a model
        of the trials before that design's.
        """
        history, rule = self.history, self.strategy.fidelity
        if not rule.cumulative or not history.chosen or history.chosen[-1] == history.target:
            return []
        last = history.trials[-1]
        if last.origin not in self._states:
            return []
        earlier = TrialHistory(history.problem, history.budget, history.max_trials)
        for trial in itertools.takewhile(
            lambda trial: trial.x != last.x or trial.origin != last.origin, history.trials
        ):
            earlier.record(trial)
        state = RegionState(self._states[last.origin].region, earlier, self.strategy, [self._seed], None)
        unit, top = history.points[last.id][:-1], history.target
        with contextlib.suppress(Exception):  # A part that fails is reported by the next proposal.
            if state.ready and not is_overdue(earlier, rule):
                belief = self.strategy.search.selector(state, 1, np.random.default_rng(self._seed)).belief
                costs = {level: history.costs.typical(level, unit) for level in self._levels}
                top = rule.choose(belief, tensor(unit[None]), costs)
        return [Proposal(last.x, level, last.origin) for level in range(history.chosen[-1] + 1, top + 1)]

    def _initial_sizes(self, levels: list[int]) -> list[int]:
        """The sizes of the initial design. They follow the costs, which may still be being learned."""
        pairs = 0 if self._gradients.at_every_level else self._probation.pairs_needed
        return self._initial.sizes(levels, max(len(self.regions.live), pairs), self._gradients.initial_sizes)

    def _from_probation(self, doubted: list[int], state: RegionState, levels: list[int]) -> Proposal | None:
        for level in doubted:
            if level in levels and (x := self._probation.repeat(level)):
                return Proposal(x, level, state.region.design)
        return None

    def _from_initial_design(
        self, states: list[RegionState], levels: list[int], doubted: list[int]
    ) -> Proposal | None:
        sizes = self._initial_sizes([level for level in self._levels if level not in doubted])
        for state in states:
            rated = partial(rated_design, state)
            if run := self._initial.next(state.design, sizes, state.lacking, levels, doubted, rated):
                return Proposal(*run, state.region.design)
        return None

    def _stand_in(
        self,
        states: list[RegionState],
        selectors: list[Selector],
        levels: list[int],
        count: int,
        rng: np.random.Generator,
    ) -> Proposal | None:
        """While the target lacks a licence, an exploring run of the best of the cheap `levels`.

        Raises `_Wait` if there is none, or if such runs would leave the target too little of the budget.
        """
        history = self.history
        if history.target in levels:
            return None
        if not levels or (self._wait and float(history.cheap_spent) >= _STAND_IN_SHARE * history.budget):
            raise _Wait
        level = levels[-1]
        with contextlib.suppress(Exception):  # A part that fails is reported by the target's next proposal.
            ready = [state for state in states if state.ready]
            selectors[:] = selectors or [self.strategy.search.selector(state, count, rng) for state in ready]
            selector = selectors[len(history.trials) % len(selectors)] if selectors else None
            if selector and (selection := selector.explore(level, [level, history.target])):
                selector.add_pending(selection.unit, level)
                return Proposal(selection.x, level, selector.state.region.name)
        if x := states[0].design.next(level):
            return Proposal(x, level, states[0].region.design)
        raise _Wait

    def _from_models(
        self,
        states: list[RegionState],
        selectors: list[Selector],
        levels: list[int],
        count: int,
        rng: np.random.Generator,
    ) -> Proposal | None:
        """The best selection of any region. `selectors` is filled on first use, for `count` proposals."""
        ready, strategy = [state for state in states if state.ready], self.strategy
        if not ready:
            if self._may_wait():
                raise _Wait
            return None
        try:
            selectors[:] = selectors or [strategy.search.selector(state, count, rng) for state in ready]
            suspected = set().union(*(state.models.suspected_of_noise() for state in ready))
            if x := self._confirmation.design_to_repeat(suspected):
                return Proposal(x, self.history.target, REPEAT)
            levels = levels[-1:] if is_overdue(self.history, strategy.fidelity) else levels
            offers = [(selector, offer) for selector in selectors if (offer := _offer(selector, levels))]
            if not offers:
                logger.info("No candidate may run, so a space-filling design stands in.")
                stand_in = self._space_filling(ready[0], levels)
                return stand_in and replace(stand_in, origin=ready[0].region.last)
            if len(offers) > 1:
                draw = strategy.acquisition.sample_value
                offers.sort(
                    key=lambda pair: draw(pair[0].belief, pair[1].score, tensor(pair[1].unit[None]), rng)
                )
            selector, selection = offers[0]
            level = self._level_for(selector, selection)
            runs = [t for t in selection.levels if t <= level] if strategy.fidelity.cumulative else [level]
            for each in runs if count > len(runs) else []:
                selector.add_pending(selection.unit, each)
            new = [Proposal(selection.x, each, selector.state.region.name) for each in runs]
            self._queue = deque([*new, *(self._queue or ())])
            return self._queue.popleft()
        except _Wait:
            raise
        except Exception as error:  # A user's part may raise anything.
            logger.warning("The model gave no proposal (%r). A space-filling design stands in.", error)
            logger.debug("The failed proposal:", exc_info=True)
            selectors.clear()
            return None

    def _level_for(self, selector: Selector, selection: Selection) -> int:
        """The level of the selection's run. Raises `_Wait` if a target run had better wait."""
        history, x, level = self.history, tensor(selection.unit[None]), selection.level
        allowed = within_allowance(selector.state, selector.settled, selection.levels)
        if allowed != selection.levels and needs_screening(history, selector.belief, x):
            allowed = selection.levels
        if level is None:
            costs = {t: history.costs.typical(t, selection.unit) for t in allowed}
            level = (
                self.strategy.fidelity.choose(selector.belief, x, costs) if allowed[1:] else history.target
            )
        if level == history.target and self._may_wait():
            settled, believed = (b.views(x)[0].moments()[1] for b in (selector.settled, selector.belief))
            if believed < _BLIND * settled or (
                allowed != selection.levels and verdict_is_pending(selector.state)
            ):
                raise _Wait
        return level

    def _may_wait(self) -> bool:
        return self._wait and self.history.target_runs_left <= FEW_RUNS * len(self.history.pending)

    def _space_filling(self, state: RegionState, levels: list[int]) -> Proposal | None:
        """A space-filling design: a cheap one while there is no model, else one that can be the answer."""
        for level in [levels[0], levels[-1]] if may_fill_cheaply(state, levels[0]) else levels[-1:]:
            if x := state.design.next(level):
                return Proposal(x, level, state.region.design)
        return None


def _offer(selector: Selector, levels: list[int]) -> Selection | None:
    """A region's next run: an exploring one if a cheap level has one due, and else its best design."""
    level = level_to_explore(selector.state, selector.settled, levels)
    return (None if level is None else selector.explore(level, levels)) or selector.select(levels)
