"""Ask and tell: the whole method, with no Ray, MLflow or files."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from mfbo_ray.optimizer import pickling
from mfbo_ray.optimizer.resolution import resolve
from mfbo_ray.optimizer.results import (
    Errors,
    corrected,
    discarded,
    new_trial,
    with_answer,
    with_cost,
    with_error,
)
from mfbo_ray.optimizer.stopping import StoppingRules
from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, unknown, whole
from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.goal import Goal
from mfbo_ray.problem.queued import Queued, take_from
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ENDED, Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.proposer import Proposer
from mfbo_ray.proposal.rating import rated_answer
from mfbo_ray.proposal.repeats import REPEAT, Repeats
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.surrogates.base import at_level, tensor

_MANY_REPEATS = 200


class Optimizer:
    """Proposes trials and learns from their results, in any order and with any number pending.

    Without an `executor`, the same seed and the same calls give the same trials. It can be pickled or
    copied at any time, and then goes on as the original would. A pickle leaves the executor out.

    Args:
        problem: What is optimized.
        budget: What may be spent, in the units of the fidelities' costs, or core-seconds if they have none.
        seed: The seed of all random draws. The default is 0.
        strategy: The parts to propose with. By default all are "auto".
        workers: It has no effect: proposals follow the trials that are really pending.
        wait: With "auto", the default, `ask` may hold back one of the last target runs until pending results
            are in. With "never" it does not.
        max_trials: The most trials to propose. By default only the budget limits them.
        goal: A value of the objective, or a dict of them by objective, that is good enough. The campaign ends
            once the best trial reaches it. By default there is none.
        patience: The campaign ends once trials of this much cost have gained next to nothing, and the model
            expects no more. By default it goes on to the end of the budget.
        executor: Where models are refitted, so that `ask` need not wait for that. By default `ask` refits
            them.
    """

    def __init__(
        self,
        problem: Problem,
        budget: float,
        *,
        seed: int = 0,
        strategy: Strategy | None = None,
        workers: int | None = None,
        wait: Literal["auto", "never"] = "auto",
        max_trials: int | None = None,
        goal: Goal | None = None,
        patience: float | None = None,
        executor: Executor | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem must be a Problem, not {problem!r}. For a name or a file, use load_problem."
            )
        if strategy is not None and not isinstance(strategy, Strategy):
            raise InputError(
                f"strategy must be a Strategy, such as Strategy(search='turbo'), not {strategy!r}."
            )
        if wait not in ("auto", "never"):
            raise unknown("wait", wait, ["auto", "never"])
        if workers is not None:
            whole("workers", workers, least=1)
        problem.warn_of_likely_mistakes()
        self.problem = problem
        self._executor = executor
        self.strategy = strategy or Strategy()
        #: The strategy with every `auto` settled.
        self.resolved_strategy = resolve(self.strategy, problem)
        self._seed, self._wait = whole("seed", seed, least=0), wait == "auto"
        self._queue: list[Queued] = []
        self._start([], budget=budget, max_trials=max_trials, goal=goal, patience=patience)

    def _start(self, states: Iterable[Trial], **limits: Any) -> None:
        """Build all that follows from the trials' states, in their order. Wrong `limits` change nothing."""
        states = list(states)
        history = TrialHistory(self.problem, limits["budget"], limits["max_trials"])
        history.restore(states)
        self._repeats_done = self._repeats_judged = history.repeats
        if self._is_found_noisy(history):
            history = TrialHistory(replace(self.problem, noisy=True), history.budget, history.max_trials)
            history.restore(states)
        rules, parts = StoppingRules(history, limits["goal"], limits["patience"]), self.resolved_strategy
        self._proposer = Proposer(
            history, parts, self.strategy.initial, self._seed, self._wait, self._executor
        )
        self._history, self._rules, self._limits = history, rules, limits
        self._states = states
        self._has_errors = any(map(self._has_error, history.finished))
        for state in states:
            self._proposer.regions.record(state)

    def __getstate__(self) -> bytes:
        return pickling.dumps(vars(self), self._executor)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Optimizer":
        """Unlike a pickle, it shares the simulator and the executor, which may hold anything."""
        memo |= {id(self): (twin := object.__new__(type(self))), id(self._executor): self._executor}
        memo[id(self.problem.evaluate)] = self.problem.evaluate
        vars(twin).update(deepcopy(vars(self), memo))
        return twin

    def __copy__(self) -> "Optimizer":
        """A shallow copy would share the trials, and so be no copy."""
        return deepcopy(self)

    @property
    def trials(self) -> Sequence[Trial]:
        """Every trial as it stands, in the order of their ids. Do not change it."""
        return self._history.trials

    @property
    def pending(self) -> Mapping[int, Trial]:
        """The running trials, by id. Do not change it."""
        return self._history.pending

    @property
    def queue(self) -> Sequence[Queued]:
        """The enqueued designs that `ask` has not given yet. Do not change it."""
        return self._queue

    @property
    def noisy(self) -> bool:
        """Whether the target's results are noisy: as stated, or as repeats or standard errors have shown."""
        return self._history.problem.noisy or self._has_errors

    @property
    def stop_reason(self) -> str | None:
        """Why the campaign is over, or None while a trial is pending or another can start."""
        history = self._history
        if history.pending or self._next_queued():
            return None
        if reason := self._rules.reason(self._result):
            with one_thread():
                return None if any(self._proposer.last_runs(1)) else reason
        if history.used_up or self._proposer.exhausted:
            return history.dead_end
        return history.limit

    def ask(self, count: int = 1) -> list[Trial]:
        """New trials to run. The list is empty when the campaign is over, or must wait for a result.

        Args:
            count: The most trials to give. The default is 1.
        """
        with one_thread():
            return list(map(self.record, self.propose(count)))

    def tell(
        self,
        trial_id: int,
        outputs: Any,
        *,
        cost: float | None = None,
        seconds: float | None = None,
        stderr: Errors = None,
    ) -> Trial:
        """Give a pending trial its result, and return the trial as it ended.

        Args:
            trial_id: The id of a trial from `ask`.
            outputs: A number for the first objective, or outputs by name, as in a dict or a Series. NaN or
                infinity fails the trial. So does a missing output at the target, or having none at all.
            cost: What the run cost, in the budget's units. The default is the fidelity's declared cost.
            seconds: How long the run took. Where costs are learned, it gives the cost. By default it is
                unknown.
            stderr: The standard error of the first objective in its own units, or a dict of them by output.
                By default they are taken from `outputs` under that key, or are 0.
        """
        trial = with_cost(self.problem, self._pending(trial_id), cost, seconds)
        if self.problem.target.cost is None and cost is None and seconds is None:
            raise InputError("this problem's costs are learned, so tell needs seconds= or cost=.")
        return self.record(with_answer(self.problem, trial, outputs, stderr))

    def fail(
        self,
        trial_id: int,
        error: object = "failed",
        *,
        cost: float | None = None,
        seconds: float | None = None,
    ) -> Trial:
        """End a pending trial without a result. It is charged, and the search learns to avoid its like.

        Args:
            trial_id: The id of a trial from `ask`.
            error: The reason, which is kept as text. The default is "failed".
            cost: What the run cost, in the budget's units. The default is the fidelity's declared cost.
            seconds: How long the run took. Where costs are learned, it gives the cost. By default it is
                unknown.
        """
        trial = with_cost(self.problem, self._pending(trial_id), cost, seconds)
        return self.record(with_error(trial, error))

    def add(
        self,
        x: Mapping[str, Any],
        fidelity: Name,
        outputs: Any,
        *,
        cost: float | None = None,
        seconds: float | None = None,
        stderr: Errors = None,
    ) -> Trial:
        """Take in a result from elsewhere. It is not charged, and will not be run again.

        Args:
            x: The design, with a value for each variable.
            fidelity: The fidelity's name, or in a range, its setting.
            outputs: A number for the first objective, or outputs by name, as in a dict or a Series. NaN or
                infinity fails the trial. So does a missing output at the target, or having none at all.
            cost: What the run cost, in the budget's units, from which costs may be learned. By default it is
                unknown.
            seconds: How long the run took. By default it is unknown.
            stderr: The standard error of the first objective in its own units, or a dict of them by output.
                By default they are taken from `outputs` under that key, or are 0.
        """
        level = self.problem.level(fidelity)
        if self.problem.range:
            fidelity = self.problem.range.clean(
                self.problem.fidelities[level].name if level >= 0 else fidelity
            )
        trial = Trial(id=len(self._history.trials), x=self.problem.space.clean(x), fidelity=fidelity)
        trial = with_answer(self.problem, with_cost(self.problem, trial, cost, seconds), outputs, stderr)
        return self.record(trial)

    def enqueue(self, x: Mapping[str, Any], fidelity: Name | None = None) -> None:
        """Have `ask` give this design before any of the model's. It is charged as any trial is.

        It runs even after `goal` or `patience` has ended the search, if the budget allows.

        Args:
            x: The design, with a value for each variable.
            fidelity: The fidelity's name, or in a range, its setting. The default is the target.
        """
        entry = Queued.of(self.problem, x, fidelity)
        entry.check_new(self._history.problem, [*self.trials, *self._queue])
        self._queue.append(entry)

    def discard(self, trial_id: int) -> Trial:
        """Take a trial out of the model and the answer, and return it. Its design may run again.

        Its cost stays spent. A pending trial can be discarded too, and then takes no result.

        Args:
            trial_id: The id of any trial.
        """
        self._revise([trial := discarded(self._trial(trial_id))])
        return deepcopy(trial)

    def correct(self, trial_id: int, outputs: Any) -> Trial:
        """Replace the result of a trial that is done, failed or discarded, and return the trial.

        Args:
            trial_id: The trial's id.
            outputs: A number for the first objective, or outputs by name. Those that are left out keep their
                values, and `derived` formulas are worked out again. A corrected output loses its old
                gradient. NaN fails the trial.
        """
        self._revise([trial := corrected(self.problem, self._trial(trial_id), outputs)])
        return deepcopy(trial)

    def predict(
        self, designs: Sequence[Mapping[str, Any]], fidelity: Name | None = None
    ) -> tuple[Array, Array]:
        """The mean and standard deviation of the first objective, in its own units and without noise.

        Args:
            designs: A list of designs, each with a value for every variable.
            fidelity: The fidelity's name, or in a range, its setting. The default is the target.
        """
        problem, space = self.problem, self.problem.space
        level = problem.level(problem.target.name if fidelity is None else fidelity)
        if level != self._history.target and not self.resolved_strategy.surrogate.multi_fidelity:
            raise InputError(
                f"this surrogate models only the target, not {fidelity!r}. Leave the surrogate at 'auto'."
            )
        if level in self._proposer.evidence.set_aside():
            raise InputError(
                f"{fidelity!r} shows no correlation with the target, so it is not modelled. To keep using "
                f"it, set the strategy's fidelity to 'variance'."
            )
        if isinstance(designs, Mapping):
            raise InputError("predict takes a list of designs. Put the one design in a list.")
        units = [space.encode(space.clean(x)) for x in designs]
        models = self._proposer.evidence.models()
        if not models.dataset.usable.any() or not space.dimension:
            raise InputError("predict needs a finished trial, and a variable that is not pinned.")
        with one_thread():
            posterior = models.update().objective
            x = tensor(np.reshape(units, (len(units), space.dimension)))
            blocks = [
                posterior.warp.moments(*posterior.moments(at_level(b, level)), level) for b in x.split(4096)
            ]
        mean, deviation = (np.concatenate(column) for column in zip(*blocks, strict=True))
        return problem.sign(problem.objective) * mean, deviation

    def result(self) -> Result:
        """The campaign as it stands."""
        return self._result(self.stop_reason)

    def _result(self, stop_reason: str | None = None) -> Result:
        history, surrogate = self._history, self.resolved_strategy.surrogate
        dataset = self._proposer.evidence.dataset()
        return Result(
            self.problem,
            list(history.trials),
            history.budget,
            stop_reason,
            _estimator=partial(self.resolved_strategy.search.estimate, surrogate, dataset),
            _ended=[trial.id for trial in self._states if trial.status in ENDED],
            _chooser=partial(rated_answer, surrogate, dataset) if self.noisy else None,
        )

    def propose(self, count: int) -> Iterator[Trial]:
        """The trials of `ask` one at a time, for a scheduler that starts each as soon as it is ready.

        Pass each to `record` before taking the next. One that is not recorded is forgotten.

        Args:
            count: The most trials to give.
        """
        count = whole("count", count, least=0)
        while count and (entry := self._next_queued()):
            yield new_trial(self._history, entry.x, self.problem.level(entry.fidelity), entry.origin)
            count -= 1
        proposer, closing = self._proposer, self._rules.reason(self._result)
        for proposal in proposer.last_runs(count) if closing else proposer.propose(count):
            yield new_trial(self._history, proposal.x, proposal.level, proposal.origin)
            if self._proposer is not proposer:  # A result has made it start again.
                return

    def record(self, trial: Trial) -> Trial:
        """Take in a new trial, or the next state of one that is running or cancelled, and return it.

        Recording every state of a campaign's trials in their order restores it. A corrected or discarded
        result goes in the place of the one that it replaces. A trial with the status "cancelled" frees its
        cost and its design.

        Args:
            trial: The trial as it stands. Its outputs are taken as they are, unlike those of `tell`.
        """
        trials = self._history.trials
        if trial.id not in range(len(trials) + 1):
            raise InputError(
                f"the next new trial has the id {len(trials)}, not {trial.id!r}. Record them in order."
            )
        if trial.id < len(trials) and trials[trial.id].status in ENDED:
            raise _already_ended(trials[trial.id])
        if trial.id == len(trials):
            take_from(self._queue, self.problem, trial)
        # A copy, since simulators may change the dicts that they are given.
        self._states.append(state := replace(trial, x=dict(trial.x), fidelity=copy(trial.fidelity)))
        self._history.record(state)
        self._proposer.regions.record(state)
        self._proposer.exhausted &= state.status != "cancelled"  # Its design is free again.
        self._has_errors |= self._has_error(state)
        if state.status == "done" and not self.problem.noisy and self._history.is_repeated(state.x):
            self._judge_noise(state)
        return trial if isinstance(trial.fidelity, str) else replace(trial, fidelity=copy(trial.fidelity))

    def can_run(self, x: Mapping[str, Any], fidelity: Name) -> bool:
        """Whether a run would be new, keep the known constraints, and fit the budget and the time left.

        Args:
            x: The design, with a value for each variable.
            fidelity: The fidelity's name, or in a range, its setting.
        """
        return self.problem.level(fidelity) in self._history.open_levels(dict(x), self._history.affordable())

    def limit_time(self, seconds: float) -> None:
        """Propose only trials that can be expected to end in time, until this is called again.

        Args:
            seconds: The time that is left. At first it is endless.
        """
        self._history.seconds_left = seconds

    def _revise(self, trials: Sequence[Trial], **limits: Any) -> None:
        """Start again from states in which these trials have ended so, or under other `limits`.

        The models cannot unlearn a result, so they are fitted anew.
        """
        new, states = {trial.id: trial for trial in trials}, self._states
        states = [new.pop(state.id, state) if state.status in ENDED else state for state in states]
        seconds_left = self._history.seconds_left
        self._start([*states, *new.values()], **self._limits | limits)
        self._history.seconds_left = seconds_left

    def _next_queued(self) -> Queued | None:
        return next(filter(self._history.fits, self._queue), None)

    def _is_found_noisy(self, history: TrialHistory) -> bool:
        """Whether repeated runs have shown a noise that the problem does not state."""
        if self.problem.noisy or not history.repeats:
            return False
        return bool(Repeats.of(self.problem, history.finished).noisy)

    def _judge_noise(self, repeat: Trial) -> None:
        """Start again if this repeat changes the verdict. Of a great many, each tenth more is looked at."""
        self._repeats_done += 1
        if repeat.origin != REPEAT and _MANY_REPEATS < self._repeats_done < 1.1 * self._repeats_judged:
            return
        self._repeats_judged = self._repeats_done
        if self._is_found_noisy(self._history) != self._history.problem.noisy:
            self._revise([])

    def _has_error(self, trial: Trial) -> bool:
        return any(trial.stderr.values()) and trial.fidelity == self.problem.target.name

    def _trial(self, trial_id: int) -> Trial:
        if isinstance(trial_id, Trial):
            raise InputError("expected a trial's id, not the trial. Pass trial.id.")
        if trial_id not in range(len(self._history.trials)):
            raise InputError(f"there is no trial {trial_id!r}. Use the id of a trial from ask, or use add.")
        return self._history.trials[int(trial_id)]

    def _pending(self, trial_id: int) -> Trial:
        if (trial := self._trial(trial_id)).status != "running":
            raise _already_ended(trial)
        return trial


def _already_ended(trial: Trial) -> InputError:
    remedy = "add" if trial.status == "cancelled" else "correct"
    return InputError(
        f"trial {trial.id} has already ended ({trial.status}). To give another result, use {remedy}."
    )
