"""The trials so far, and what the budget still allows."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, positive, whole
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.queued import Queued, takes_design
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import ADDED, Trial, exact, is_chosen
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.cost_model import CostModel
from mfbo_ray.proposal.feasible_sampling import MOST_LISTED
from mfbo_ray.proposal.room import Room

_BLOCK = 2**14  # Trials whose points and keys `restore` works out at once.


class TrialHistory:
    """Every trial of a campaign, with the budget that they have used and the levels that it still allows."""

    #: How much the campaign has of the resources that its running trials share, such as licences.
    available: Mapping[str, float] = {}

    def __init__(self, problem: Problem, budget: float, max_trials: int | None) -> None:
        self.problem = problem
        self.budget = positive("budget", budget)
        if self.budget < (problem.target.cost or 0):
            raise InputError(
                f"budget ({self.budget:g}) is less than one run of the target {problem.target.name!r} "
                f"({problem.target.cost:g}). Raise it: it is in the units of cost."
            )
        self.max_trials = None if max_trials is None else whole("max_trials", max_trials, least=1)
        self.room = Room.of(problem)
        self.costs = CostModel(problem, self.budget)
        self.levels = range(len(problem.fidelities))
        self.target = self.levels[-1]
        #: The time within which a new trial must be expected to end.
        self.seconds_left = math.inf
        self.trials: list[Trial] = []
        self._points = np.zeros((0, problem.space.dimension + 1))
        self.pending: dict[int, Trial] = {}
        #: Trials that are done or failed, in the order in which they ended.
        self.finished: list[Trial] = []
        self.left = exact(self.budget)
        self.cheap_spent = Decimal(0)
        #: The level of each trial that a model proposed, and what the latest cheap ones in a row cost.
        self.chosen: list[int] = []
        self.cheap_streak = 0.0
        #: How many times a trial was cancelled or discarded, which frees its design.
        self.cancelled = 0
        self._launched = 0
        #: By level, the number of pending trials.
        self._running: Counter[int] = Counter()
        #: By level and design, the number of trials that keep it from running again.
        self._taken: defaultdict[int, dict[Hashable, int]] = defaultdict(dict)
        #: How many target trials have the design of an earlier one.
        self.repeats = 0
        self._discarded: set[tuple[int, Hashable]] = set()
        #: In a finite space, the target's designs that lie outside the problem's bounds or candidates.
        self._unlisted: set[Hashable] = set()

    @property
    def points(self) -> Array:
        """A row for each trial: its unit coordinates and then its level."""
        return self._points[: len(self.trials)]

    def record(self, trial: Trial) -> None:
        """Take in a new trial, or the next state of a known one."""
        level = self.problem.level(trial.fidelity)
        key = self._key(trial.x, level)
        if trial.id == len(self.trials):
            if trial.id == len(self._points):
                self._points = np.pad(self._points, [(0, 16 + trial.id // 2), (0, 0)])
            self._points[trial.id] = *self.problem.space.locate(trial.x), level
            self.trials.append(trial)
            self._begin(trial, level)
        else:
            self._count(self.trials[trial.id], level, key, -1)
            self.trials[trial.id] = trial
        self._count(trial, level, key, 1)
        self.pending.pop(trial.id, None)
        self._list(trial, level)

    def restore(self, states: Sequence[Trial]) -> None:
        """Fill an empty history as `record` would for each of the states, but many times faster.

        States that a later one supersedes may be missing, up to the latest target trial that a model chose.
        """
        count, space = 1 + max((state.id for state in states), default=-1), self.problem.space
        first, latest = [*states[:1]] * count, [*states[:1]] * count
        for early, late in zip(reversed(states), states, strict=True):
            first[early.id], latest[late.id] = early, late
        self.trials, levels = latest, self._levels_of(latest)
        self._points = np.zeros((count + count // 8, space.dimension + 1))
        self.points[:, -1] = levels
        for start in range(0, count, _BLOCK):
            block = slice(start, start + _BLOCK)
            self.points[block, :-1] = space.locate_all([trial.x for trial in latest[block]])
            for level in set(levels[block]):
                trials = [trial for trial in latest[block] if levels[trial.id] == level]
                keys = space.keys([trial.x for trial in trials], self._ignored(level))
                for trial, key in zip(trials, keys, strict=True):
                    self._count(trial, level, key, 1)
        for trial, level in zip(first, levels, strict=True):
            self._begin(trial, level)
        for state in states:
            if state is latest[state.id]:
                self._list(state, levels[state.id])

    @property
    def limit(self) -> str | None:
        """What keeps another run of the target from starting, if anything."""
        if self.costs.reserve(self.target) > self.left:
            return "budget"
        if self._launched >= (self.max_trials or math.inf):
            return "max_trials"
        return "max_seconds" if self.costs.seconds(self.target) >= self.seconds_left else None

    def affordable(self) -> list[int]:
        """The levels that the next trial may have. A cheap one must leave room for the target after it."""
        if self.limit:
            return []
        if self._launched + 1 == self.max_trials:
            return [self.target]
        cost = self.left - self.costs.reserve(self.target)
        seconds = self.seconds_left - self.costs.seconds(self.target)
        cheap = [
            t for t in self.levels[:-1] if self.costs.reserve(t) <= cost and self.costs.seconds(t) < seconds
        ]
        return [*cheap, self.target]

    def unlicensed(self) -> set[int]:
        """The levels for which the pending trials leave too little of what is `available`."""
        if not self.available:
            return set()
        fidelities, left = self.problem.fidelities, Licences(self.available)
        for level, runs in self._running.items():
            left.take(fidelities[max(level, 0)], runs)
        return {level for level in self.levels if left.lacking(fidelities[level])}

    def reserve(self, x: Design, level: int) -> Decimal:
        """What a run takes from the budget until it ends."""
        return self.costs.reserve(level, self.problem.space.encode(x))

    @property
    def target_runs_left(self) -> float:
        return float(self.left / self.costs.reserve(self.target))

    @property
    def runs_left(self) -> float:
        """Target runs that both the budget and `max_trials` still allow."""
        return min(self.target_runs_left, (self.max_trials or math.inf) - self._launched)

    def has_run(self, x: Design, level: int) -> bool:
        """Whether the design is finished or pending at the level."""
        return self._key(x, level) in self._taken[level]

    def is_repeated(self, x: Design) -> bool:
        """Whether several target trials have the design."""
        return self.repeats > 0 and self._taken[self.target].get(self._key(x, self.target), 0) > 1

    def was_discarded(self, x: Design, level: int) -> bool:
        return bool(self._discarded) and (level, self._key(x, level)) in self._discarded

    def fits(self, entry: Queued) -> bool:
        """Whether the budget, `max_trials` and the time left allow this one run, whatever may follow it."""
        level, unit = self.problem.level(entry.fidelity), self.problem.space.encode(entry.x)
        in_time = self.costs.seconds(level, unit) < self.seconds_left
        return (
            in_time
            and self.costs.reserve(level, unit) <= self.left
            and self._launched < (self.max_trials or math.inf)
        )

    def open_levels(self, x: Design, levels: list[int]) -> list[int]:
        """Those of `levels` at which x may run: none, unless the target could still follow."""
        if not self.problem.noisy:
            levels = [] if self.has_run(x, self.target) else [t for t in levels if not self.has_run(x, t)]
        return levels if levels and self.has_room_for(x) else []

    def has_room_for(self, x: Design) -> bool:
        """Whether the known constraints, the budget and the time left allow a target run of x."""
        if not self.problem.allows(x):
            return False
        unit = self.problem.space.encode(x)
        fits = self.costs.reserve(self.target, unit) <= self.left
        return fits and self.costs.seconds(self.target, unit) < self.seconds_left

    @property
    def used_up(self) -> bool:
        listed = len(self._taken[self.target]) - len(self._unlisted)
        return not self.problem.noisy and listed >= self.problem.space.size

    @property
    def dead_end(self) -> str:
        """The stop reason once no new design is found. "exhausted" means that none can have been missed."""
        missed = self.problem.rules and self.problem.space.size > MOST_LISTED and not self.used_up
        return "no_room" if missed else "exhausted"

    def _key(self, x: Design, level: int) -> Hashable:
        return self.problem.space.key(x, self._ignored(level))

    def _ignored(self, level: int) -> Sequence[str]:
        return self.problem.fidelities[max(level, 0)].ignores

    def _levels_of(self, trials: Sequence[Trial]) -> list[int]:
        known: dict[Hashable, int] = {}
        levels = []
        for trial in trials:
            name = trial.fidelity if isinstance(trial.fidelity, str) else tuple(trial.fidelity.items())
            if name not in known:
                known[name] = self.problem.level(trial.fidelity)
            levels.append(known[name])
        return levels

    def _begin(self, trial: Trial, level: int) -> None:
        """Take note of a trial's first state."""
        if is_chosen(trial.origin):
            self.chosen.append(level)
            self.cheap_streak = 0 if level == self.target else self.cheap_streak + trial.cost

    def _list(self, trial: Trial, level: int) -> None:
        """List a trial as pending or finished, and learn from its cost."""
        if trial.status == "running":
            self.pending[trial.id] = trial
        elif trial.status in ("done", "failed"):
            self.finished.append(trial)
            if level >= 0:
                self.costs.learn(trial, level, self._points[trial.id, :-1])

    def _count(self, trial: Trial, level: int, key: Hashable, sign: int) -> None:
        """Count in, or with a `sign` of −1 count out, what a state takes: its cost and its design."""
        if trial.origin != ADDED and trial.status != "cancelled":
            charge = sign * exact(trial.cost)
            self.left -= charge
            self._launched += sign
            if level != self.target:
                self.cheap_spent += charge
        if trial.status == "running":
            self._running[level] += sign
        if takes_design(self.problem, trial):
            taken, space = self._taken[level], self.problem.space
            taken[key] = holders = taken.get(key, 0) + sign
            if not holders:
                del taken[key]
            if level == self.target and max(holders, holders - sign) > 1:
                self.repeats += sign
            if level == self.target and not holders:
                self._unlisted.discard(key)
            elif level == self.target and space.size < math.inf and not space.holds(trial.x):
                self._unlisted.add(key)
        elif sign > 0:
            self.cancelled += 1
            if trial.status == "discarded":
                self._discarded.add((level, key))
