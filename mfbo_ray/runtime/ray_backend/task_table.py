"""Where each trial of the `TaskOwner` stands: in the queue, in a task, or among the reports."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ray

from mfbo_ray.problem.fidelities import Fidelity, family
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.pool import Lost
from mfbo_ray.runtime.trial_queue import TrialQueue
from mfbo_ray.simulators import clock
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.locations import Location


@dataclass
class Task:
    """What holds one worker and its licences: a Ray task for a bundle of trials, or a batch job for one."""

    key: int
    #: Those that are not reported yet, in the order in which they run.
    trials: list[Trial]
    fidelity: Fidelity
    has_job: bool = False
    ref: Any = None
    submitted: float = 0
    avoids: bool = False
    node: str | None = None
    #: When the time limit of its first trial began, by `clock.now`.
    started: float = 0
    location: Location | None = None
    #: Its worker's process id, if that is on the owner's node.
    pid: int | None = None
    #: Whether its worker is being ended for a trial that the user has abandoned.
    abandoned: bool = False


class TaskTable:
    """The queue, the tasks and the reports, and every move of a trial from one of them to another.

    `fidelities` are by family. `saved` gives the outcome that a worker has saved for a trial. A worker
    saves each before it begins the next, so the first trial without one is the last that it may have begun.
    """

    def __init__(self, fidelities: Mapping[str, Fidelity], saved: Callable[[int], Outcome | None]) -> None:
        self._fidelities = fidelities
        self._saved = saved
        self._keys = itertools.count()
        self.queue = TrialQueue(fidelities)
        #: By key: all tasks, and those that have neither begun nor a job.
        self.tasks: dict[int, Task] = {}
        self.waiting: dict[int, Task] = {}
        self.task_of: dict[int, Task] = {}
        #: How many tasks have begun, by node and family.
        self.running: Counter[tuple[str, str]] = Counter()
        self.reports: dict[int, Outcome | Lost] = {}
        self.changed = asyncio.Event()

    async def change(self) -> None:
        """Wait until `changed` is next set, as it is when a task gives up trials."""
        self.changed.clear()
        await self.changed.wait()

    def holds(self, number: int) -> bool:
        """Whether the trial is queued or in a task."""
        return number in self.task_of or number in self.queue

    def add(self, trials: list[Trial]) -> Task:
        task = Task(next(self._keys), trials, self._fidelities[family(trials[0].fidelity)])
        self.tasks[task.key] = self.waiting[task.key] = task
        self.task_of |= {trial.id: task for trial in trials}
        return task

    def begin(self, task: Task, node: str) -> None:
        if self.waiting.pop(task.key, None):
            task.node = node
            self.running[node, family(task.fidelity.name)] += 1
        task.started = clock.now()

    def set_job(self, task: Task, has_job: bool) -> None:
        task.has_job = has_job
        if has_job:
            del self.waiting[task.key]
        else:
            self.waiting[task.key] = task

    def end(self, task: Task, reports: Sequence[Outcome | Lost] = ()) -> None:
        """Free the task's worker, by force if it has a `ref`. Trials with no report go back to the queue."""
        self._remove(task)
        self._release(task.trials, reports)

    def renew(self, task: Task) -> None:
        """Replace a task that has not begun by one that is yet to be submitted."""
        self._remove(task)
        self.add(task.trials)

    def cut_short(self, task: Task, fault: Outcome | Lost | None = None) -> None:
        """End a task that will give no reply. The `fault` goes to the trial that it was at, and no other."""
        saved = {trial.id: self._saved(trial.id) for trial in task.trials}
        reports: list[Outcome | Lost] = [outcome for outcome in saved.values() if outcome]
        if fault and not task.abandoned and (unsaved := [n for n, outcome in saved.items() if not outcome]):
            reports.append(replace(fault, trial=unsaved[0]))
        self.end(task, reports)

    def split(self, task: Task) -> None:
        """Leave a bundle only the trial that it is at. It must be past its cutoff, and so begin no other."""
        saved = (self._saved(trial.id) for trial in task.trials[:-1])
        done = [outcome for outcome in itertools.takewhile(bool, saved) if outcome]
        others = list(task.trials)
        task.trials = [others.pop(len(done))]
        self._release(others, done)
        if done and task.location:
            passed = sum(outcome.seconds or 0 for outcome in done)
            task.started += passed
            task.location = replace(task.location, started=task.location.started + passed)
        self.queue.learn(task.trials[0], clock.now() - task.started)

    def abandon(self, number: int) -> None:
        """Take a trial out of its task, and end that task's worker."""
        task = self.task_of.pop(number)
        task.trials = [trial for trial in task.trials if trial.id != number]
        if not task.trials:
            self.end(task)
        elif task.ref is not None:  # What became of the others is known once the worker is gone.
            task.abandoned = True
            ray.cancel(task.ref, force=True)

    def _remove(self, task: Task) -> None:
        del self.tasks[task.key]
        self.waiting.pop(task.key, None)
        if task.node is not None:
            self.running[task.node, family(task.fidelity.name)] -= 1
        ref, task.ref = task.ref, None
        if ref is not None:
            ray.cancel(ref, force=True)

    def _release(self, trials: Sequence[Trial], reports: Sequence[Outcome | Lost]) -> None:
        by_id = {report.trial: report for report in reports}
        for trial in trials:
            del self.task_of[trial.id]
            if (report := by_id.get(trial.id)) is None:
                self.queue.add([trial])
                continue
            self.reports[trial.id] = report
            if isinstance(report, Outcome) and report.seconds is not None:
                self.queue.learn(trial, report.seconds)
        self.changed.set()
