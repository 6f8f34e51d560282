"""The optimizer as the dispatch loop needs it: built from settings, and restored from a journal."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from mfbo_ray.optimizer.ask_tell import Optimizer
from mfbo_ray.optimizer.results import with_answer, with_cost, with_error
from mfbo_ray.optimizer.strategy import Strategy, strategy_table
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.input_limits import check_variables
from mfbo_ray.problem.trial import GRADIENT, Trial
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables.row_parser import Row


class ResumableOptimizer(Optimizer):
    """An `Optimizer` that takes a session's settings, and can cancel, restart and replay trials."""

    def __init__(
        self,
        problem: Problem,
        strategy: Strategy | None,
        settings: Settings,
        background: Executor | None = None,
    ) -> None:
        check_variables(len(problem.variables))
        super().__init__(
            problem,
            settings.budget,
            seed=settings.seed,
            strategy=strategy,
            # Against a deadline, a free worker is the greater waste.
            wait="never" if settings.max_seconds else settings.wait,
            max_trials=settings.max_trials,
            executor=background,
        )
        self._history.available = settings.available or {}

    @property
    def parts(self) -> dict[str, Any]:
        """The strategy as a table, with each `auto` replaced by the part that was chosen."""
        return strategy_table(self.resolved_strategy)

    def ask_interruptibly(self, count: int, while_proposing: Callable[[list[Trial]], bool]) -> list[Trial]:
        """Propose trials as `ask` does.

        A long call may hand the trials so far to `while_proposing`, and gives up if that returns False.
        """
        return self.ask(count)

    def replay(self, states: Iterable[Trial]) -> None:
        """Restore a campaign from every state of its trials, in the order in which they arose."""
        for trial in states:
            self.record(trial)

    def cancel(self, number: int) -> Trial:
        return self.record(replace(self.trials[number], status="cancelled"))

    def can_restart(self, number: int) -> bool:
        trial = self.trials[number]
        return trial.status == "cancelled" and self.can_run(trial.x, trial.fidelity)

    def restart(self, number: int) -> Trial:
        return self.record(replace(self.trials[number], status="running"))

    def finish(self, outcome: Outcome) -> Trial:
        """End a trial as a worker's attempt at it did."""
        trial = with_cost(self.problem, self.trials[outcome.trial], None, outcome.seconds)
        ended = None if outcome.started is None else outcome.started + (outcome.seconds or 0)
        trial = replace(trial, node=outcome.node, started=outcome.started, finished=ended)
        if outcome.error is not None:
            return self.record(with_error(trial, outcome.error))
        return self.record(with_answer(self.problem, trial, outcome.outputs))

    def finish_from_row(self, trial: Trial, run: Row) -> Trial:
        """End a trial, or take in one that is new, as a row of a table says."""
        trial = with_cost(self.problem, trial, run.cost, run.seconds)
        if run.error is not None:
            return self.record(with_error(trial, run.error))
        return self.record(
            with_answer(self.problem, trial, {GRADIENT: run.gradient, **run.outputs}, run.stderr)
        )
