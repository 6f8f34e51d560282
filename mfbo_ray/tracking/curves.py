"""The points of the metrics of a campaign's own run."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal

import numpy as np

from mfbo_ray.problem import pareto
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.result import ReferencePoint, Result, is_verified
from mfbo_ray.problem.trial import Trial
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking.schema import TRIAL_TAG, Point, keys, milliseconds

_READ_AT_ONCE = 250


def corrections(campaign: Campaign, result: Result, latest: Mapping[str, float]) -> list[Point]:
    """Points that take the curves from their `latest` values to the answer, where it is another.

    That is so after steering. It also is under noise, where the curve follows the luckiest result, and once
    a result has been set aside.
    """
    if not campaign.changes and not result.set_aside and not (result.noisy and campaign.stop_reason):
        return []
    steps, now = {"": len(campaign.finished) + 1}, milliseconds(time.time())
    if campaign.changes or result.set_aside:
        steps["_by_cost"] = round(float(_spent_by_ended(campaign)) / _cost_unit(campaign.problem))
    values = {"best": result.best.value if result.best else None}
    values |= {"hypervolume": result.hypervolume} if "hypervolume" in latest else {}
    points = [
        (name + suffix, math.nan if value is None else value, now, step)
        for name, value in values.items()
        for suffix, step in steps.items()
    ]
    return [p for p in points if not np.isclose(latest.get(p[0], math.nan), p[1], 1e-12, 0, equal_nan=True)]


def _cost_unit(problem: Problem) -> float:
    return problem.target.cost / 100 if problem.target.cost else 1


def _spent_by_ended(campaign: Campaign) -> Decimal:
    return campaign.tally().spent - sum(trial.charge for trial in campaign.running())


class _Volumes:
    """The curves of hypervolume. Their points are held back until the reference point has settled."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._reference = ReferencePoint(problem)
        self.held: list[tuple[list[Trial], int, int, int]] = []
        self._front: list[Trial] = []

    def after(self, trial: Trial, when: int, step: int, cost: int) -> list[Point]:
        problem = self._problem
        if trial.status != "done" or trial.fidelity != problem.target.name:
            return []
        self._reference.add(trial)
        if is_verified(problem, trial):
            self._front = pareto.non_dominated(problem, [*self._front, trial])
        self.held.append((self._front, when, step, cost))
        points: list[Point] = []
        while self._reference.settled and self._reference.point and self.held:
            trials, when, step, cost = self.held.pop(0)
            volume = pareto.hypervolume(problem, trials, self._reference.point)
            points += [("hypervolume", volume, when, step), ("hypervolume_by_cost", volume, when, cost)]
        return points


def _value_names(problem: Problem) -> dict[str, str]:
    """For each group of fidelities, the parent run's metric that has its trials' values."""
    names = keys(f"trial.value.{group}" for group in problem.groups)
    return dict(zip(problem.groups, names.values(), strict=True))


def revised_values(campaign: Campaign, replaced: Sequence[Trial], steps: int) -> list[Point]:
    """New points, among the first `steps`, for the trials whose results were `replaced`. NaN is no value."""
    numbers = {trial.id for trial in replaced if trial.value != campaign.trials[trial.id].value}
    names, now = _value_names(campaign.problem), milliseconds(time.time())
    ended = enumerate(campaign.finished[:steps] if numbers else [], start=1)
    trials = ((step, campaign.trials[number]) for step, number in ended if number in numbers)
    return [
        (names[campaign.problem.group(t.fidelity)], math.nan if t.value is None else t.value, now, step)
        for step, t in trials
    ]


def in_batches(campaign: Campaign, numbers: Sequence[int]) -> Iterator[list[Trial]]:
    """These trials, a few at a time and not kept, since a campaign may have a million."""
    for first in range(0, len(numbers), _READ_AT_ONCE):
        yield list(campaign.trials.read(numbers[first : first + _READ_AT_ONCE]))


class _Progress:
    """The curves' state after some of the trials that have ended."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign, self._problem = campaign, campaign.problem
        self._names, self._unit = _value_names(self._problem), _cost_unit(self._problem)
        self.volumes = _Volumes(self._problem)
        self.step, self.spent = 0, Decimal(0)
        self._best: float | None = None

    def after(self, trial: Trial) -> list[Point]:
        """Take in the next trial, and return its points."""
        problem, before, value = self._problem, (self._best, self._cost()), trial.value
        self.step, self.spent = self.step + 1, self.spent + trial.charge
        step, cost = self.step, self._cost()
        when = milliseconds(trial.finished or self._campaign.asked[trial.id])
        points = [(TRIAL_TAG, trial.id, when, step), ("spent", round(float(self.spent), 9), when, step)]
        if value is not None:
            points.append((self._names[problem.group(trial.fidelity)], value, when, step))
            sign = problem.sign(problem.objective)
            if is_verified(problem, trial) and (self._best is None or sign * value < sign * self._best):
                self._best = value
        if self._best is not None:
            points.append(("best", self._best, when, step))
            if (self._best, cost) != before:  # Many cheap trials may share a step.
                points.append(("best_by_cost", self._best, when, cost))
        if len(problem.objectives) > 1:
            points += self.volumes.after(trial, when, step, cost)
        return points

    def _cost(self) -> int:
        return round(float(self.spent) / self._unit)


def progress(campaign: Campaign, start: int = 0) -> Iterator[list[Point] | None]:
    """Yield the metrics of each trial that has ended, after the first `start`, for ever.

    It yields None while none is new, and empty lists while it works its way to `start`.

    `trial.id`, the trial's value, `best` and `spent` step by trial. `best_by_cost` steps by hundredths of a
    target run, or by core-seconds where costs are learned. With several objectives, `hypervolume` and
    `hypervolume_by_cost` do the same after each target trial.
    """
    state = _Progress(campaign)
    if 0 < start <= len(campaign.finished):  # Of the earlier trials, only those at the target need be read.
        later, spent = set(campaign.finished[start:]), _spent_by_ended(campaign)
        for trials in in_batches(campaign, [n for n in campaign.finished_targets if n not in later]):
            for trial in trials:
                state.after(trial)
            yield []
        for trials in in_batches(campaign, sorted(later)):
            spent -= sum(trial.charge for trial in trials)
            yield []
        state.step, state.spent = start, spent
        if state.volumes.held:  # These points are yet to come, and need their true steps.
            state = _Progress(campaign)
    while True:
        for trials in in_batches(campaign, campaign.finished[state.step :]):
            for points in map(state.after, trials):
                yield points if state.step > start else []
        if state.step == len(campaign.finished):
            yield None
