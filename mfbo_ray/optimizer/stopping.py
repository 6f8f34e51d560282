"""The rules that end a campaign before its budget does: `goal` and `patience`."""

from collections.abc import Callable

from mfbo_ray.problem.errors import InputError, positive
from mfbo_ray.problem.gains import Gains
from mfbo_ray.problem.goal import Goal, goal_by_name, reaches
from mfbo_ray.problem.result import ReferencePoint, Result, is_verified
from mfbo_ray.proposal.history import TrialHistory

_GROWTH = 1.02  # A model that said "go on" is asked again when the target's results have grown so.


class StoppingRules:
    """Judges from a campaign's finished trials whether it has reached its `goal`, or has converged."""

    def __init__(self, history: TrialHistory, goal: Goal | None, patience: float | None) -> None:
        self._history, self._problem = history, history.problem
        self._goal = None if goal is None else goal_by_name(self._problem, goal)
        self._patience = None if patience is None else positive("patience", patience)
        if self._problem.uncertain and (goal, patience) != (None, None):
            raise InputError(
                f"{'patience' if goal is None else 'goal'} is judged by the best run, and under uncertainty "
                f"no one run is the best. Leave it out, and set the budget."
            )
        self._gains, self._reference = Gains(self._problem), ReferencePoint(self._problem)
        self._reached = False
        self._reason: str | None = None
        self._read = self._target_results = 0
        #: For each rule, how many target results there were when the model last said "go on".
        self._refused = {"goal": 0, "converged": 0}

    def reason(self, result: Callable[[], Result]) -> str | None:
        """The stop reason, if a rule holds. `result` is called only where the model has to agree."""
        problem, new = self._problem, self._history.finished[self._read :]
        if not new or (self._goal is None and self._patience is None):
            return self._reason
        self._read += len(new)
        for trial in new:
            self._gains.add(trial, verified := is_verified(problem, trial))
            self._reached |= bool(verified and self._goal and reaches(problem, trial.numbers, self._goal))
            self._target_results += trial.fidelity == problem.target.name
            if len(problem.objectives) > 1:
                self._reference.add(trial)
        if self._reached and self._agrees("goal", lambda: self._is_no_luck(result())):
            self._reason = "goal"
        elif self._has_stalled() and self._agrees("converged", lambda: self._expects_nothing(result())):
            self._reason = "converged"
        else:
            self._reason = None
        return self._reason

    def _agrees(self, rule: str, verdict: Callable[[], bool]) -> bool:
        if self._target_results <= _GROWTH * self._refused[rule]:
            return False
        if not (agrees := verdict()):
            self._refused[rule] = self._target_results
        return agrees

    def _is_no_luck(self, result: Result) -> bool:
        """The answer must reach the goal: under noise, both as observed and as the model rates it."""
        problem, goal = self._problem, self._goal or {}
        if result.noisy and result.predictions is None:
            return False
        return any(
            reaches(problem, trial.numbers, goal) and reaches(problem, result.expected(trial), goal)
            for trial in result.pareto
        )

    def _has_stalled(self) -> bool:
        reference = self._reference.point if len(self._problem.objectives) > 1 else None
        gain = self._gains.over(self._patience, reference) if self._patience else None
        return gain is not None and gain <= self._gains.tolerance(reference)

    def _expects_nothing(self, result: Result) -> bool:
        if result.best is None:
            return False
        if len(self._problem.objectives) > 1:  # The model's estimate is of one objective.
            return True
        gain = result.estimate.gain if result.estimate else None
        return gain is not None and gain <= self._gains.tolerance()
