"""What a campaign has found."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mfbo_ray.problem import advice, pareto, penalties
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.gains import Gains
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.trial_table import table_of

if TYPE_CHECKING:
    import pandas

#: Each `stop_reason`, in words.
STOP_REASONS = {
    "budget": "the budget is spent",
    "exhausted": "the design space is exhausted: every design has been run at the target",
    "no_room": "no new design was found that keeps the known constraints. To go on, loosen `known`",
    "max_trials": "max_trials is reached",
    "max_seconds": "max_seconds is reached",
    "goal": "the goal is reached",
    "converged": "it has converged: the last runs gained next to nothing, and no more is expected",
    "reopened": "it was steered after its end, and can be resumed",
    "interrupted": "it was interrupted, and can be resumed",
    "changed": "the solver was changed while it ran",
    "failures": "every trial so far has failed",
    "error": "an error ended it, and it can be resumed",
}
#: The stop reasons that another session with the same settings would meet again.
FINAL = ("budget", "max_trials", "exhausted", "goal", "converged")


@dataclass(frozen=True)
class Figure:
    """An estimated `statistic` of a constrained output, with its 95% interval."""

    statistic: str
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Estimate:
    """The model's own best design: a prediction at the target, with its 95% interval.

    Args:
        x: The design. Under uncertainty it is the nominal one.
        value: The predicted objective, in the user's units and sign. Under uncertainty it is the objective's
            `statistic`.
        low: The lower end of the 95% interval of `value`.
        high: The upper end of that interval.
        statistic: What `value` is of the objective, in words. The default, "value", is the objective itself.
        constraints: Under uncertainty, the `Figure` by which each limit is judged, by the output's name. It
            is empty by default.
        feasible: It is True by default. If the model expects no design to keep every limit, it is False and
            `x` comes nearest.
        gain: By how much the model expects the most promising further target run to improve on the best, in
            the objective's units. It is None, the default, if that is not known.
        solved: Under uncertainty, the `Figure` of the probability that the solver gives a result at `x`. It
            is None, the default, unless the solver has been found to fail in some region.
    """

    x: Design
    value: float
    low: float
    high: float
    statistic: str = "value"
    constraints: dict[str, Figure] = field(default_factory=dict)
    feasible: bool = True
    gain: float | None = field(default=None, kw_only=True)
    solved: Figure | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Prediction:
    """Under noise, what the model expects of the design of a finished trial, in the mean of many runs.

    Args:
        trial: The trial's id.
        value: The first objective, in the user's units and sign.
        low: The lower end of the 95% interval of `value`.
        high: The upper end of that interval.
        objectives: The `Figure` of each objective, by name. It is empty by default.
        constraints: The `Figure` of each limited output that is noisy, by name. It is empty by default.
        runs: How many finished target trials have this design. The default is 1.
    """

    trial: int
    value: float
    low: float
    high: float
    objectives: dict[str, Figure] = field(default_factory=dict)
    constraints: dict[str, Figure] = field(default_factory=dict)
    runs: int = 1

    def keeps_limits(self, problem: Problem) -> bool:
        """Whether each interval lies within its limit."""
        return all(
            limit.allows(figure.low) and limit.allows(figure.high)
            for name, limit in problem.constraints.items()
            if (figure := self.constraints.get(name))
        )


#: Under noise, the predictions of the designs that make the answer. None if no model has rated the trials.
Rating = Sequence[Prediction] | None


@dataclass(frozen=True)
class Change:
    """What has changed of the solver (`files`, settings and code), and the earlier `trials`, by id."""

    files: tuple[str, ...]
    trials: tuple[int, ...]


@dataclass(frozen=True)
class Result:
    """The trials of a campaign, and the answers that follow from them.

    Args:
        problem: The problem that was optimized.
        trials: Every trial, in the order of their ids.
        budget: What may be spent in all, in the units of the fidelities' costs.
        stop_reason: Why it stopped: "budget", "exhausted", "no_room", "max_trials", "max_seconds", "goal",
            "converged", "interrupted", "failures" or "error"; "changed" if the solver was edited while it
            ran; "waiting" between `mfbo-ray ask` and `tell`; or "reopened" if it was steered after its end.
            It is None, the default, while it can go on.
        directory: The path of the campaign's folder. It is None, the default, if there is none.
        changes: Each `Change` of the solver's files since results were made with them, unless the user has
            accepted it. By default there are none.
    """

    problem: Problem = field(repr=False, compare=False)
    trials: Sequence[Trial] = field(repr=False)
    budget: float
    stop_reason: str | None = None
    directory: str | None = field(default=None, compare=False)
    _estimator: Callable[[], Estimate | None] | Estimate | None = field(
        default=None, repr=False, compare=False
    )
    #: The ids of the trials that have ended, in that order, where it is known.
    _ended: Sequence[int] = field(default=(), repr=False, compare=False)
    #: The model's rating of noisy trials, or a function that makes it.
    _chooser: Callable[[], Rating] | Rating = field(default=None, repr=False, compare=False)
    changes: Sequence[Change] = field(default=(), kw_only=True, repr=False, compare=False)

    @cached_property
    def estimate(self) -> Estimate | None:
        """The model's own answer, worked out when first read."""
        return self._estimator() if callable(self._estimator) else self._estimator

    @cached_property
    def predictions(self) -> dict[int, Prediction] | None:
        """Under noise, the model's values for `best`, `pareto` or `nearest`, by the trials' ids.

        It is None if the results are not noisy, or if no model has rated them.
        """
        rating = self._chooser() if callable(self._chooser) else self._chooser
        return None if rating is None else {prediction.trial: prediction for prediction in rating}

    @property
    def best_prediction(self) -> Prediction | None:
        """Under noise, the model's values for `best`, with their 95% intervals."""
        return self.predictions[self.best.id] if self.predictions and self.best else None

    @property
    def noisy(self) -> bool:
        """Whether the results are noisy: as the problem states, or as the campaign has found."""
        return self.problem.noisy or self.predictions is not None

    def expected(self, trial: Trial) -> dict[str, float]:
        """A trial's numbers, with the model's values in place of those that `predictions` has.

        Args:
            trial: A trial of this result.
        """
        rated = (self.predictions or {}).get(trial.id)
        if rated is None:
            return trial.numbers
        values = {name: figure.value for name, figure in (rated.objectives | rated.constraints).items()}
        return trial.numbers | values | {self.problem.objective: rated.value}

    @cached_property
    def set_aside(self) -> dict[int, str]:
        """By id, why each finished trial that the model counts as a failure was not believed."""
        return penalties.set_aside(self.problem, self.trials)

    @cached_property
    def spent(self) -> float:
        """The cost of the running, finished, failed and discarded trials."""
        return float(sum(trial.charge for trial in self.trials))

    @property
    def advice(self) -> tuple[str, ...]:
        """Sentences on going on: whether more budget looks worthwhile, and which bounds hold `best` back."""
        problem, best, sentences = self.problem, self.best, list[str]()
        if best and self.stop_reason in ("budget", "max_trials", "max_seconds"):
            gains = Gains(problem)
            for trial in self.in_order_of_ending(t for t in self.trials if t.status in ("done", "failed")):
                gains.add(trial, is_verified(problem, trial) and trial.id not in self.set_aside)
            expected = self.estimate.gain if self.estimate else None
            sentences += advice.on_budget(problem, gains, expected, self.reference)
        if best and len(problem.objectives) == 1:
            sentences += advice.on_bounds(problem, best.x)
        return tuple(sentences)

    @cached_property
    def best(self) -> Trial | None:
        """The best feasible trial that finished at the target.

        Under noise it is the one that the model rates best among those whose 95% intervals keep every limit,
        and its `value` is still the observed one. Under uncertainty it is None: a run shows one case of many,
        so the answer is `estimate`.
        """
        return min(self._contenders, key=self._losses, default=None)

    @property
    def pareto(self) -> list[Trial]:
        """The feasible target trials that no other one dominates, by their first objective.

        Under noise the model judges both, as it does for `best`.
        """
        if self.predictions is None:
            return pareto.non_dominated(self.problem, self.verified)
        return sorted(self._contenders, key=self._losses)

    @property
    def nearest(self) -> Trial | None:
        """If there is no `best`, the target trial that breaks the limits least, or is likeliest to keep them.

        Each excess counts in standard deviations of its output among the target trials.
        """
        if self.best:
            return None
        problem, rated = self.problem, self.predictions or {}
        trials = [t for t in self.trials if _at_target(problem, t) and t.id not in self.set_aside]
        trials = [trial for trial in trials if trial.id in rated] or trials
        if not trials:
            return None
        violation = np.zeros(len(trials))
        for name, limit in problem.constraints.items():
            values = [trial.numbers[name] for trial in trials]
            violation += np.array(list(map(limit.excess, values))) / (np.std(values) or 1)
        # Added data, and trials from before an edit, can break a known constraint or the bounds.
        return trials[min(range(len(trials)), key=lambda i: (not problem.allows(trials[i].x), violation[i]))]

    @cached_property
    def reference(self) -> dict[str, float] | None:
        """With several objectives, the point up to which `hypervolume` is measured.

        Unless the problem gives one, it lies a tenth of each objective's range beyond its worst value, among
        the target trials up to the fifth feasible one. From then on it moves only outwards, to cover the
        front.
        """
        if len(self.problem.objectives) < 2:
            return None
        reference = ReferencePoint(self.problem)
        for trial in self.in_order_of_ending(t for t in self.trials if t.id not in self.set_aside):
            reference.add(trial)
        return reference.point

    @property
    def hypervolume(self) -> float | None:
        """With several objectives, the volume between `pareto` and `reference`."""
        if len(self.problem.objectives) < 2:
            return None
        return self.hypervolume_up_to(self.reference) if self.reference else 0.0

    def hypervolume_up_to(self, reference: Mapping[str, float]) -> float:
        """The volume between `pareto` and another reference point. Under noise it is by the model's values.

        Args:
            reference: A value of each objective.
        """
        front = [replace(trial, outputs=self.expected(trial), gaps={}) for trial in self.pareto]
        return pareto.hypervolume(self.problem, front, reference)

    def in_order_of_ending(self, trials: Iterable[Trial]) -> list[Trial]:
        """Sort trials by the order in which they ended.

        Where that is not known, they stay in the order given.

        Args:
            trials: Trials of this result.
        """
        positions = {number: position for position, number in enumerate(self._ended)}
        return sorted(trials, key=lambda trial: positions.get(trial.id, 0))

    def table(self, nested: bool = False) -> tuple[list[str], list[list[Any]]]:
        """The trials as a table: the columns' names, and a row for each trial. An empty cell is None.

        Args:
            nested: Whether a trial's gradient is one cell, with a dict. By default each derivative has a
                column, such as `gradient.fuel.alpha`.
        """
        return table_of(self.problem, self.trials, nested)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The trials as a pandas DataFrame, with a row for each.

        It has a column for each variable and output, `fidelity`, and `trial.id`, `trial.cost` and so on.
        A list output is a list in its cell, and a match's gap is under `gap.NAME`.
        """
        import pandas  # Slow to import, and workers never need it.

        names, rows = self.table()
        return pandas.DataFrame(rows, columns=names)

    @cached_property
    def verified(self) -> list[Trial]:
        """The target trials whose own results keep every limit, and are not `set_aside`."""
        return [t for t in self.trials if is_verified(self.problem, t) and t.id not in self.set_aside]

    @cached_property
    def _contenders(self) -> list[Trial]:
        if (rated := self.predictions) is None:
            return self.verified
        return [t for t in self.verified if t.id in rated and rated[t.id].keeps_limits(self.problem)]

    def _losses(self, trial: Trial) -> tuple[float, ...]:
        numbers = self.expected(trial)
        return tuple(self.problem.sign(name) * numbers[name] for name in self.problem.objectives)


def is_verified(problem: Problem, trial: Trial) -> bool:
    """Whether the trial finished at the target and keeps every limit. No one run can, under uncertainty."""
    return _at_target(problem, trial) and problem.feasible(trial.numbers) and problem.allows(trial.x)


def _at_target(problem: Problem, trial: Trial) -> bool:
    """Whether it finished at the target with every output. One from before a new limit may lack that."""
    finished = trial.status == "done" and trial.fidelity == problem.target.name and not problem.uncertain
    return finished and all(name in trial.outputs for name in problem.constraints)


class ReferencePoint:
    """The point up to which hypervolume is measured, as `Result.reference` defines it, trial by trial."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.point = dict(problem.reference) if problem.reference else None
        #: Whether it moves no more, but to cover the front.
        self.settled = self.point is not None
        self._early: list[Trial] = []
        self._front: list[Trial] = []

    def add(self, trial: Trial) -> None:
        """Take in the next trial that has ended."""
        problem = self._problem
        if problem.reference or not _at_target(problem, trial):
            return
        if verified := is_verified(problem, trial):
            self._front.append(trial)
        if not self.settled or self.point is None:
            self._early.append(trial)
            self.point, self.settled = (
                pareto.reference_beyond(problem, self._early),
                len(self._front) == pareto.SETTLED,
            )
        elif verified and not pareto.is_within(problem, trial, self.point):
            self._front = pareto.non_dominated(problem, self._front)
            if any(trial is member for member in self._front):
                wider = pareto.reference_beyond(problem, self._front)
                self.point = {
                    n: max(end, wider[n], key=lambda v: problem.sign(n) * v) for n, end in self.point.items()
                }
