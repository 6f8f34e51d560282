"""The trials so far, and what the budget still allows."""

import math
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, positive, whole
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.queued import Queued, takes_design
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import ADDED, ENQUEUED, FIRST, Trial, exact
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.cost_model import CostModel
from mfbo_ray.proposal.feasible_sampling import MOST_LISTED
from mfbo_ray.proposal.room import Room

_FARM, _RUSH = 16, 4  # Pending trials, and results a second.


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
        #: For each trial, its unit coordinates and then its level.
        self.points: list[Array] = []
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
        #: By level and design, the ids of the trials that keep it from running again.
        self._taken: defaultdict[int, dict[tuple[Any, ...], set[int]]] = defaultdict(dict)
        self._discarded: set[tuple[Any, ...]] = set()
        #: The target's designs that lie outside the problem's bounds or candidates.
        self._unlisted: set[tuple[Any, ...]] = set()

    def record(self, trial: Trial) -> None:
        """Take in a new trial, or the next state of a known one."""
        level = self.problem.level(trial.fidelity)
        if trial.id == len(self.trials):
            self.trials.append(trial)
            self.points.append(np.append(self.problem.space.locate(trial.x), level))
            if trial.origin not in (ADDED, ENQUEUED, FIRST) and not trial.origin.endswith("design"):
                self.chosen.append(level)
                self.cheap_streak = 0 if level == self.target else self.cheap_streak + trial.cost
        else:
            self._count(self.trials[trial.id], -1)
            self.trials[trial.id] = trial
        self._count(trial, 1)
        self.pending.pop(trial.id, None)
        key = self._key(trial.x, level)
        if takes_design(self.problem, trial):
            self._taken[level].setdefault(key, set()).add(trial.id)
            if level == self.target and not self.problem.space.holds(trial.x):
                self._unlisted.add(key)
        else:
            self._free(key, level, trial)
        if trial.status == "running":
            self.pending[trial.id] = trial
        elif trial.status in ("done", "failed"):
            self.finished.append(trial)
            if level >= 0:
                self.costs.learn(trial, level, self.points[trial.id][:-1])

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
        fidelities = self.problem.fidelities
        holders = (fidelities[max(int(self.points[number][-1]), 0)] for number in self.pending)
        left = Licences(self.available, holders)
        return {level for level in self.levels if self.available and left.lacking(fidelities[level])}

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

    @property
    def hurried(self) -> bool:
        """Whether a farm's results come so fast that a more careful proposal would leave workers idle."""
        if len(self.pending) < _FARM:
            return False
        recent = [trial.seconds for trial in self.finished[-_FARM:] if trial.seconds is not None]
        return bool(recent) and len(self.pending) > _RUSH * float(np.mean(recent))

    def has_run(self, x: Design, level: int) -> bool:
        """Whether the design is finished or pending at the level."""
        return self._key(x, level) in self._taken[level]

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
        if not levels or not self.problem.allows(x):
            return []
        unit = self.problem.space.encode(x)
        fits = self.costs.reserve(self.target, unit) <= self.left
        return levels if fits and self.costs.seconds(self.target, unit) < self.seconds_left else []

    @property
    def used_up(self) -> bool:
        listed = len(self._taken[self.target]) - len(self._unlisted)
        return not self.problem.noisy and listed >= self.problem.space.size

    @property
    def dead_end(self) -> str:
        """The stop reason once no new design is found. "exhausted" means that none can have been missed."""
        missed = self.problem.rules and self.problem.space.size > MOST_LISTED and not self.used_up
        return "no_room" if missed else "exhausted"

    def _key(self, x: Design, level: int) -> tuple[Any, ...]:
        return self.problem.space.key(x, self.problem.fidelities[max(level, 0)].ignores)

    def _free(self, key: tuple[Any, ...], level: int, trial: Trial) -> None:
        self.cancelled += 1
        if trial.status == "discarded":
            self._discarded.add((level, key))
        (holders := self._taken[level].get(key, set())).discard(trial.id)
        if not holders:
            self._taken[level].pop(key, None)
            if level == self.target:
                self._unlisted.discard(key)

    def _count(self, trial: Trial, sign: int) -> None:
        self.left -= sign * trial.charge
        self.cheap_spent += sign * trial.charge * (trial.fidelity != self.problem.target.name)
        self._launched += sign * (trial.origin != ADDED and trial.status != "cancelled")
