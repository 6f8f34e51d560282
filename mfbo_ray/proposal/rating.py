"""Under noise, what the model expects of a design's outputs, and how sure it is that each limit is kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtr

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.pareto import non_dominated_rows
from mfbo_ray.problem.result import Figure, Prediction
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.proposal.repeats import Repeats, latest_confirmations, readings, runs_by_design
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.surrogates.base import FitError, Surrogate, at_level, levels_of, tensor

#: The standard deviations from the middle of a 95% interval to its ends.
SURE = 1.96
_BLOCK = 4096
_POOLED = 5


@dataclass(frozen=True)
class Ratings:
    """What a model expects of some designs, in the outputs' own units.

    Args:
        intervals: By output, a row (low, value, high) for each design.
        losses: The objectives' values (designs, objectives), negated where needed so that lower is better.
        distances: The standard deviations (designs, limits) by which each limit is expected to be kept.
        doubts: The model's variance (designs, limits) of each limited output, over that of one run's noise.
    """

    intervals: dict[str, Array]
    losses: Array
    distances: Array
    doubts: Array

    @property
    def margins(self) -> Array:
        """For each design, the distance of its closest limit."""
        return self.distances.min(1, initial=np.inf)

    def chances(self, runs: int) -> Array:
        """For each design, the chance that it is sure to keep the limits after so many more runs of it."""
        left = 1 / (1 + runs * self.doubts)
        return ndtr((self.distances - SURE * np.sqrt(left)) / np.sqrt(1 - left + 1e-12)).prod(1)


class Rater:
    """Rates designs by a `belief` that has learned from `dataset`."""

    def __init__(self, belief: Belief, dataset: Dataset) -> None:
        self.belief, self._dataset, self._problem = belief, dataset, dataset.problem
        problem = dataset.problem
        limits = [name for name in problem.constraints if name not in problem.exact_limits]
        self._posteriors = dict(zip([*problem.objectives, *limits], belief.outputs, strict=True))
        #: The trials with real results at the target, with those of one design together.
        self.designs = _designs_of(dataset)
        #: The limits that one reading does not settle. A flag is one once it has differed in a repeat.
        self.noisy_limits = _noisy_limits(problem, self.designs)
        self._by_readings = [name for name in limits if name not in self.noisy_limits]
        #: Of the others, those that designs keep at best exactly, as they do a flag such as `converged`.
        self.flags = [name for name in self._by_readings if _is_flag(problem, self.designs, name)]

    @cached_property
    def answerable(self) -> list[list[Trial]]:
        """Those of `designs` that may be the answer, if the model agrees."""
        return list(filter(self._was_seen_feasible, self.designs))

    @property
    def has_broken_flags(self) -> bool:
        """Whether some run has broken a flag, so that others may have kept it by luck."""
        runs, limits = list(chain(*self.designs)), self._problem.constraints
        return any(not all(map(limits[name].allows, readings(runs, name))) for name in self.flags)

    def rate_runs(self, designs: Sequence[Sequence[Trial]]) -> Ratings:
        """The ratings of some of `designs`."""
        space = self._problem.space
        return self.rate(space.locate_all([runs[0].x for runs in designs]), self.noisy_limits)

    def rate(self, units: Array, limits: Sequence[str] | None = None) -> Ratings:
        """The ratings of the designs (m, d), with margins on these `limits`, or on all but `flags`."""
        problem = self._problem
        if limits is None:
            limits = [name for name in self.noisy_limits + self._by_readings if name not in self.flags]
        intervals, doubts = {}, {}
        for name in dict.fromkeys([*problem.objectives, *limits]):
            ends, doubts[name] = self._expected(name, units)
            intervals[name] = np.sort(problem.sign(name) * ends)
        distances = [_distance(problem.constraints[name], *intervals[name].T) for name in limits]
        losses = [problem.sign(name) * intervals[name][:, 1] for name in problem.objectives]
        shape = len(limits), len(units)
        return Ratings(
            intervals,
            np.column_stack(losses),
            np.reshape(distances, shape).T,
            np.reshape([doubts[name] for name in limits], shape).T,
        )

    def predictions(self) -> tuple[Prediction, ...]:
        """The answer: the best design or the front, among those that are sure to keep the limits.

        A best design is one that the campaign's last runs have confirmed, if they have confirmed any. If no
        design is sure to keep the limits, the one that is most likely to is given alone.
        """
        if not (designs := self.answerable):
            return ()
        ratings = self.rate_runs(designs)
        rows = np.flatnonzero(ratings.margins >= SURE).tolist()
        if not rows:
            rows = [int(ratings.margins.argmax())]
        elif len(self._problem.objectives) > 1:
            rows = [rows[place] for place in non_dominated_rows(ratings.losses[rows])]
        else:
            newest_first = sorted(self._dataset.trials, key=lambda trial: -trial.id)
            last = {trial.id for trial in latest_confirmations(newest_first)}
            confirmed = [row for row in rows if any(run.id in last for run in designs[row])]
            rows = [min(confirmed or rows, key=lambda row: ratings.losses[row, 0])]
        return tuple(self._prediction(designs[row], ratings, row) for row in rows)

    def _prediction(self, runs: Sequence[Trial], ratings: Ratings, row: int) -> Prediction:
        """The design's most typical feasible run stands for them all."""
        problem, figures = self._problem, {}
        for name, intervals in ratings.intervals.items():
            low, value, high = intervals[row].tolist()
            figures[name] = Figure("mean", value, low, high)
        first = figures[problem.objective]
        feasible = [run for run in runs if problem.feasible(run.numbers)]
        typical = min(feasible, key=lambda run: abs(run.numbers[problem.objective] - first.value))
        limits = {name: figures[name] for name in self.noisy_limits}
        objectives = {name: figures[name] for name in problem.objectives}
        return Prediction(typical.id, first.value, first.low, first.high, objectives, limits, len(runs))

    def _was_seen_feasible(self, runs: Sequence[Trial]) -> bool:
        problem = self._problem
        return (
            any(problem.feasible(run.numbers) for run in runs)
            and all(all(map(problem.constraints[n].allows, readings(runs, n))) for n in self._by_readings)
            and problem.allows(runs[0].x)
        )

    def _expected(self, name: str, units: Array) -> tuple[Array, Array]:
        """For each design, the mean of many runs (low, value, high) as a loss in own units, and its doubt.

        Noise that is symmetric in model units is skewed in own units, so the mean is not the median.
        """
        posterior, target = self._posteriors[name], self.belief.target
        data = self._dataset.observations(self._problem.outputs.index(name))
        data = data[levels_of(data.points) == target]
        stated = (posterior.warp.apply(data.values, target)[1] * data.errors).square()
        typical = stated.median() if len(data) else 0
        means, doubts = [], []
        for points in at_level(tensor(units), target).split(_BLOCK):
            (mean, variance), noise = posterior.moments(points), posterior.noise(points) + typical
            ends = [mean + score * variance.sqrt() for score in (-SURE, 0, SURE)]
            means.append(torch.stack([posterior.warp.moments(end, noise, target)[0] for end in ends], 1))
            doubts.append(variance / noise)
        return torch.cat(means).numpy(), torch.cat(doubts).numpy()


def _designs_of(dataset: Dataset) -> list[list[Trial]]:
    return runs_by_design(dataset.problem, compress(dataset.trials, dataset.usable))


def _is_flag(problem: Problem, designs: list[list[Trial]], name: str) -> bool:
    low, high = problem.constraints[name].bounds
    values = readings(list(chain(*designs)), name)
    return bool(np.isin(values, [low, high]).any() and not ((low < values) & (values < high)).any())


def _noisy_limits(problem: Problem, designs: list[list[Trial]]) -> list[str]:
    """The limits that one reading does not settle."""
    runs = list(chain(*designs))
    with_errors = {name for run in runs for name, error in run.stderr.items() if error}
    limits = [name for name in problem.constraints if name not in problem.exact_limits]
    repeats = Repeats.of(problem, runs if limits else [])
    exact = repeats.exact if problem.noisy else set(limits)
    return [
        name
        for name in limits
        if (name not in exact or with_errors.intersection(problem.formulas.operands(name)))
        and (name in repeats.noisy or not _is_flag(problem, designs, name))
    ]


def _distance(limit: Limit, low: Array, value: Array, high: Array) -> Array:
    least, most = limit.bounds
    with np.errstate(divide="ignore", invalid="ignore"):
        return SURE * np.fmin((value - least) / (value - low), (most - value) / (high - value))


def _with_pooled_errors(dataset: Dataset) -> Dataset:
    """The dataset with the standard errors of each limited output averaged over the nearest target runs.

    A run's own error often grows with its value, as a waiting time's does. Lucky runs would then weigh most.
    """
    problem, errors = dataset.problem, dataset.errors.copy()
    for name in problem.constraints:
        column = problem.outputs.index(name)
        rows = np.flatnonzero(dataset.at_target & (errors[:, column] > 0))
        if len(rows) > 1:
            units = dataset.points[rows, :-1]
            nearest = KDTree(units).query(units, min(_POOLED, len(rows)))[1]
            errors[rows, column] = np.sqrt(np.square(errors[rows[nearest], column]).mean(1))
    return replace(dataset, errors=errors)


def rater_of(surrogate: Surrogate, dataset: Dataset) -> Rater | None:
    """The rater by a fresh fit. It is None until two target results give the models a scale."""
    if np.sum(dataset.usable & dataset.at_target) < 2 or not dataset.sufficient:
        return None
    dataset = _with_pooled_errors(dataset)
    try:
        return Rater(ModelManager(surrogate, dataset).update(), dataset)
    except FitError:
        return None


def rated_answer(surrogate: Surrogate, dataset: Dataset) -> tuple[Prediction, ...] | None:
    """`Rater.predictions`. Without a model no noisy limit is sure to be kept, and else this is None."""
    problem = dataset.problem
    if problem.uncertain or not problem.space.dimension:
        return None
    with one_thread():
        if rater := rater_of(surrogate, dataset):
            return rater.predictions()
    return () if _noisy_limits(problem, _designs_of(dataset)) else None
