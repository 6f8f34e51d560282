"""The optimizer as the dispatch loop needs it: built from settings, and restored from a journal."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from mfbo_ray.optimizer.ask_tell import Optimizer
from mfbo_ray.optimizer.results import with_answer, with_cost, with_error
from mfbo_ray.optimizer.strategy import Strategy, strategy_table
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.input_limits import check_variables
from mfbo_ray.problem.queued import Queued, first_designs
from mfbo_ray.problem.trial import ENQUEUED, FIRST, Trial
from mfbo_ray.proposal.region import Regions
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.settings import STEERED, Settings


class ResumableOptimizer(Optimizer):
    """An `Optimizer` that takes a session's settings, and can be restored from a journal and steered."""

    def __init__(
        self,
        problem: Problem,
        strategy: Strategy | None,
        settings: Settings,
        background: Executor | None = None,
    ) -> None:
        check_variables(len(problem.variables))
        self.settings = settings
        super().__init__(
            problem,
            seed=settings.seed,
            strategy=strategy,
            # Against a deadline, a free worker is the greater waste.
            wait="never" if settings.max_seconds else settings.wait,
            executor=background,
            **_limits(settings),
        )

    def _start(self, states: Iterable[Trial], **limits: Any) -> None:
        super()._start(states, **limits)
        self._history.available = self.settings.available or {}

    @property
    def parts(self) -> dict[str, Any]:
        """The strategy as a table, with each `auto` replaced by the part that was chosen."""
        return strategy_table(self.resolved_strategy)

    def ask_interruptibly(self, count: int, while_proposing: Callable[[list[Trial]], bool]) -> list[Trial]:
        """Propose trials as `ask` does.

        A long call may hand the trials so far to `while_proposing`, and gives up if that returns False.
        """
        return self.ask(count)

    def restore(self, campaign: Campaign) -> None:
        """Take up a campaign's trials and queue, and the settings that may have been steered."""
        steered: dict[str, Any] = {name: campaign.settings.get(name) for name in STEERED}
        self.settings = replace(self.settings, **steered)
        follows = type(self._proposer.regions).record is not Regions.record  # Such regions see every state.
        self._start(campaign.states(superseded=follows), **_limits(self.settings))
        self._queue = [entry for entry in campaign.queue if self.problem.allows(entry.x)]
        if len(self._queue) < len(campaign.queue):  # A command has only the journal, which holds no function.
            self.problem.warn_once("queue", "A queued design breaks a known constraint, and does not run.")

    def change(self, settings: Settings) -> None:
        """Go on with other values of the settings that can be steered."""
        if _limits(settings) != self._limits:
            self._revise([], **_limits(settings))
        self.settings = settings

    def trial(self, number: int) -> Trial:
        return self._trial(number)

    def revise(self, trials: Sequence[Trial]) -> None:
        """Take in trials that are corrected or discarded."""
        self._revise(trials)

    def fits(self, entry: Queued) -> bool:
        return self._history.fits(entry)

    def queue_first(self) -> None:
        """Queue the designs of the setting `first`, for a campaign that has no journal to hold them."""
        self._queue += first_designs(self.problem, self.settings.first, [*self.trials, *self._queue])

    def cancel(self, number: int) -> Trial:
        return self.record(replace(self.trials[number], status="cancelled"))

    def can_restart(self, number: int) -> bool:
        trial = self.trials[number]
        if trial.status != "cancelled":
            return False
        if trial.origin in (ENQUEUED, FIRST):
            entry = Queued(trial.x, trial.fidelity)
            return (
                self.fits(entry)
                and self.problem.allows(trial.x)
                and not entry.repeats(self.problem, self.trials)
            )
        if self._rules.reason(self._result):
            return False
        history, level = self._history, self.problem.level(trial.fidelity)
        # No new cheap run would follow the target's at one design. This one came first, or is its pair.
        cheap = level in history.affordable()[:-1]
        if cheap and not history.has_run(trial.x, level) and history.has_run(trial.x, history.target):
            return self.problem.allows(trial.x)
        return self.can_run(trial.x, trial.fidelity)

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


def _limits(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in ("budget", "max_trials", "goal", "patience")}
