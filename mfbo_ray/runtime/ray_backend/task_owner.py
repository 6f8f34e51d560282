"""The actor that owns the queued and running attempts.

Ray kills a task when its owner dies. So the coordinator, which may be killed and restarted, does not
own them: this small actor does, and holds each report until the coordinator has journaled it. It
belongs to the driver, so no attempt on Ray outlives that. Batch jobs do, and the next one adopts them.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import psutil
import ray
from ray import cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.problem.fidelities import Fidelity, family
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.background import BackgroundJobs
from mfbo_ray.runtime.batch.jobs import BatchJobs
from mfbo_ray.runtime.pool import GATHER, Lost, PoolEvents
from mfbo_ray.runtime.ray_backend import placement, worker
from mfbo_ray.runtime.ray_backend.nodes import Nodes
from mfbo_ray.runtime.ray_backend.task_table import Task, TaskTable
from mfbo_ray.runtime.ray_backend.trial_files import TrialFiles, reason_of
from mfbo_ray.runtime.starts import StartFolders
from mfbo_ray.runtime.trial_queue import CUTOFF
from mfbo_ray.simulators import clock
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.locations import Location, LocationFile

# Seconds past its time limit after which an attempt that has not ended itself loses its worker.
_FUNCTION_OVERTIME, _PROGRAM_OVERTIME = 2.0, 60.0
_NODE_REFRESH = 1.0  # Seconds between looks at the cluster's nodes.
_REPLAN = 15.0  # Seconds after which a task that still avoids nodes is planned anew.
_MOST_INLINE = 2**16  # Bytes that are sent with each task. More go through the object store.


class TaskOwner:
    """The Ray actor that queues trials, submits them as tasks, and holds their reports for the coordinator.

    `workers` bounds the trials at once; with None the cluster's resources do. `programs` says that the
    simulator is a `Simulator`, which keeps its own time limit. `embedded` says that this Ray was started for
    the campaign, with CPUs and custom resources made up to suit `workers`. The `available` resources are
    counted here. Batch jobs are submitted in the user's `environment`.
    """

    def __init__(
        self,
        job: worker.Job,
        fidelities: Sequence[Fidelity],
        workers: int | None,
        programs: bool,
        embedded: bool,
        available: Mapping[str, float],
        environment: Mapping[str, str],
    ) -> None:
        self._job = job
        # Ray tracks every reference in a task's arguments, which costs more than sending a few kilobytes.
        context = cloudpickle.dumps((job, ray.get_runtime_context().current_actor))
        self._context = context if len(context) < _MOST_INLINE else ray.put(context)
        self._fidelities = {family(fidelity.name): fidelity for fidelity in fidelities}
        self._workers = workers
        self._embedded = embedded
        self._available = available
        self._programs = programs
        self._nodes = Nodes(self._fidelities, available)
        self._notes = self._nodes.refresh()
        self._fatal: str | None = None
        self._stopping = False
        self._watchers: set[asyncio.Task[None]] = set()
        self._packed: list[Any] = []
        #: The nodes that have run a trial, and those of them that do not see the campaign's folder.
        self._used_nodes, self._apart = set[str](), set[str]()
        self._node = ray.get_runtime_context().get_node_id()
        self._starts = StartFolders(job.directory)
        self._files = TrialFiles(job, self._notes.append)
        self._table = TaskTable(self._fidelities, self._files.saved)
        jobs = BatchJobs(job.directory, environment)
        self._left_with_jobs, self._jobs = jobs.trials, BackgroundJobs(jobs)
        self._has_jobs = bool(self._left_with_jobs) or any(fidelity.submit for fidelity in fidelities)
        self._locations = LocationFile(job.directory)
        self._checked = clock.now()

    async def take_over(self, trials: Sequence[int]) -> set[int]:
        table = self._table
        while self._left_with_jobs:
            if (trial := self._left_with_jobs.pop()).id in trials:
                table.set_job(table.add([trial]), True)
            else:
                self._jobs.call(BatchJobs.withdraw, trial.id)
        for number in trials:
            if not table.holds(number) and (outcome := self._files.saved(number)):
                table.reports[number] = outcome
        return {number for number in trials if table.holds(number) or number in table.reports}

    async def exchange(
        self, acknowledged: Sequence[int], start: Sequence[Trial], timeout: float, stopping: bool
    ) -> PoolEvents:
        """While the campaign is `stopping`, trials in the queue or with a job are given up."""
        table = self._table
        self._stopping = stopping
        self._acknowledge(acknowledged, {trial.id for trial in start})
        table.queue.add(t for t in start if not table.holds(t.id) and t.id not in table.reports)
        self._follow_jobs()
        if timeout:
            if start:
                self._schedule()
            await self._wait(timeout)
        if time.monotonic() > self._nodes.refreshed + _NODE_REFRESH:
            self._notes += self._nodes.refresh()
            self._check_tasks()
            self._locations.write({t.trials[0].id: t.location for t in table.tasks.values() if t.location})
        room = self._schedule()
        # While there is room, what stays in the queue waits for a licence.
        queued = len(table.task_of) - len(table.tasks) + (0 if room else len(table.queue))
        notes, self._notes[:] = list(self._notes), []
        return PoolEvents(list(table.reports.values()), room, notes, self._fatal, queued)

    @ray.method(enable_task_events=False)
    async def started(self, key: int, node: str, host: str, pid: int, folder: str | None) -> None:
        self._used_nodes.add(node)
        if folder:
            self._apart.add(node)
        if task := self._table.tasks.get(key):
            self._table.begin(task, node)
            task.pid = pid if node == self._node else None
            task.location = Location(host, time.time(), folder)
            if folder and task.fidelity.checkpoints:
                self._files.checkpoints[task.trials[0].id] = node

    async def resize(self, workers: int) -> None:
        """An autoscaler needs no word of it: it adds nodes for the further trials, which wait in Ray."""
        self._workers = workers
        if self._embedded:
            self._notes += self._nodes.resize(workers)
        self._table.changed.set()

    async def abandon(self, numbers: Collection[int]) -> None:
        table = self._table
        known = [number for number in numbers if table.reports.pop(number, None) or table.holds(number)]
        table.queue.remove(known)
        for number in known:
            if number in table.task_of:
                table.abandon(number)
            self._jobs.call(BatchJobs.withdraw, number)
        self._files.forget(known)
        table.changed.set()

    async def cancel(self) -> None:
        for task in list(self._table.tasks.values()):
            self._table.cut_short(task)
        self._table.queue.clear()

    async def close(self) -> None:
        await self.cancel()
        self._locations.write({})
        await asyncio.to_thread(self._jobs.close)
        await self._files.close(self._nodes.live)
        others = self._used_nodes & set(self._nodes.live) - {self._node}
        affinities = [NodeAffinitySchedulingStrategy(node, soft=False) for node in others]
        cleanups = [
            worker.remove_scratch.options(scheduling_strategy=affinity).remote(self._job)
            for affinity in affinities
        ]
        await asyncio.gather(*cleanups, return_exceptions=True)

    async def _wait(self, timeout: float) -> None:
        """Wait for a change. While over half of the queue is left, gather further reports."""
        table, began = self._table, asyncio.get_running_loop().time()
        half = len(table.queue) // 2
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout) as limit:
                if not table.reports:
                    await table.change()
                limit.reschedule(began + min(GATHER, timeout))
                while len(table.queue) > half:
                    await table.change()

    def _acknowledge(self, numbers: Sequence[int], again: set[int]) -> None:
        """Drop the reports that the journal now has, and the losses of the trials that run `again`."""
        lost = [number for number in again if isinstance(self._table.reports.get(number), Lost)]
        final = []
        for number in {*numbers, *lost}:
            report = self._table.reports.pop(number, None)
            if number in again or self._table.holds(number):
                continue
            if isinstance(report, Outcome) and self._has_jobs:
                self._jobs.call(BatchJobs.forget, number)
            if isinstance(report, Outcome) and not report.signalled:
                final.append(number)
            else:
                self._files.forget([number])
        self._files.forget_later(final)

    def _schedule(self) -> int:
        """Give queued trials to the free workers. Returns the room for more."""
        table = self._table
        # A bundle's outcomes outlive its worker only in the campaign's folder.
        bundled = self._apart.isdisjoint(self._nodes.live)
        while (room := self._place()) and table.queue and not self._stopping:
            licences = Licences(self._available, (task.fidelity for task in table.tasks.values()))
            if not (bundles := table.queue.take(room, len(table.tasks), licences, bundled=bundled)):
                break
            for bundle in bundles:
                table.add(bundle)
        return room

    def _place(self) -> int:
        """Submit the tasks that may go. Returns the room for more."""
        table = self._table
        for task in [task for task in table.waiting.values() if task.fidelity.submit]:
            self._submit_job(task)
        needs, waiting, tasks = self._nodes.needs, list(table.waiting.values()), len(table.tasks)
        plan = placement.plan(
            self._nodes.live,
            [(node, placement.times(needs[name], count)) for (node, name), count in table.running.items()],
            [needs[family(task.fidelity.name)] for task in waiting],
            list(needs.values()),
        )
        for task, avoid in zip(waiting, plan.avoid, strict=True):
            if task.ref is None and avoid is not None:
                self._submit(task, avoid)
        if self._workers is None:  # With nothing to run on, one waiting trial asks an autoscaler for a node.
            jobs = tasks - len(waiting) - table.running.total()
            return max(plan.room - jobs, not tasks)
        limit = max(self._workers - tasks, 0)
        unbounded = self._nodes.autoscaling or not all(needs.values())
        return limit if unbounded else min(limit, max(plan.room, not tasks))

    def _submit_job(self, task: Task) -> None:
        trial, fidelity, files = task.trials[0], task.fidelity, self._job.file_bundle
        request = self._job.request(trial, fidelity, self._starts.nearest(trial, fidelity))
        self._jobs.call(BatchJobs.submit, trial, fidelity, request, [*files.path, *files.roots])
        self._table.set_job(task, True)

    def _follow_jobs(self) -> None:
        table = self._table
        for events in self._jobs.events():
            self._notes += events.notes
            self._fatal = self._fatal or events.fatal
            for number in table.task_of.keys() & events.locations:
                table.task_of[number].location = events.locations[number]
            for number in table.task_of.keys() & events.unsubmitted:
                table.set_job(table.task_of[number], False)
            for report in events.reports:
                if report.trial in table.task_of:
                    table.end(table.task_of[report.trial], [report])
        if self._stopping:
            for task in [task for task in table.tasks.values() if task.has_job]:
                table.end(task)
            table.reports |= {t.id: Lost(t.id, "the campaign has stopped") for t in table.queue.clear()}

    def _submit(self, task: Task, avoid: set[str]) -> None:
        first, fidelity = task.trials[0], task.fidelity
        own = self._files.folder(first.id)
        checkpoint = own if fidelity.checkpoints and own.is_dir() else None
        inputs = worker.Inputs(self._node, self._starts.nearest(first, fidelity), checkpoint)
        function = self._nodes.function(family(fidelity.name), avoid)
        task.ref = function.remote(self._context, task.key, task.trials, fidelity, inputs, self._packed)
        task.submitted, task.avoids = time.monotonic(), bool(avoid)
        watcher = asyncio.create_task(self._watch(task, task.ref))
        self._watchers.add(watcher)
        watcher.add_done_callback(self._watchers.discard)

    async def _watch(self, task: Task, ref: Any) -> None:
        table = self._table
        try:
            reply: worker.Reply | str = await ref
        except (Exception, asyncio.CancelledError) as error:
            reply = f"its worker or node died ({reason_of(error)})"
        if task.ref is ref:
            await self._bring_files(task, reply)
        if task.ref is not ref:
            return
        if isinstance(reply, worker.Reply) and (fatal := reply.fatal or self._pack(reply.lacks_files)):
            self._fatal = fatal
            table.changed.set()
            return
        task.ref = None
        if isinstance(reply, str):
            table.cut_short(task, Lost(task.trials[0].id, reply))
        elif not reply.lacks_files:
            table.end(task, reply.outcomes)
        if table.queue or task.key in table.tasks:
            self._schedule()

    def _pack(self, needed: bool) -> str | None:
        """Pack the user's files if they are `needed`, or else say why that cannot be done."""
        try:
            if needed and not self._packed:
                self._packed = [ray.put(self._job.file_bundle.pack())]
        except (CampaignError, OSError) as error:
            return str(error)
        return None

    async def _bring_files(self, task: Task, reply: worker.Reply | str) -> None:
        """Bring what a task has left on a node's own disk to the campaign's folder."""
        task.started = math.inf  # Its run is over, and so is its time limit.
        if isinstance(reply, str):
            await self._files.fetch_checkpoint(task.trials[0].id, self._nodes.live)
        elif reply.outcomes:
            outcome = reply.outcomes[0]
            self._files.checkpoints.pop(outcome.trial, None)
            if reply.files:
                self._files.unpack(outcome.trial, reply.files)
            if reply.needed_from:
                if not outcome.signalled:  # So that a stop during a long copy does not lose it.
                    outcome.save(self._files.folder(outcome.trial))
                await self._files.fetch(outcome.trial, reply.needed_from)

    def _check_tasks(self) -> None:
        """Resubmit tasks that are stuck in Ray's queue, and end those on dead nodes or past their limit.

        When a node is cut off, Ray's calls to it hang: both its tasks, and requests for its workers.
        """
        table = self._table
        last_death = max(self._nodes.dead.values(), default=0)
        before, self._checked = self._checked, clock.now()
        for task in list(table.tasks.values()):
            if task.fidelity.timeout and task.pid and _is_suspended(task.pid):
                task.started += self._checked - before
            number, limit, ran = task.trials[0].id, task.fidelity.timeout, self._checked - task.started
            if task.node is None:
                stale = task.avoids and time.monotonic() > task.submitted + _REPLAN
                if stale or 0 < task.submitted < last_death:
                    table.renew(task)
            elif task.node in self._nodes.dead:
                table.cut_short(task, Lost(number, "its node died or was cut off"))
            elif task.trials[1:]:
                if ran > CUTOFF:
                    table.split(task)
            elif limit and self._programs:
                # The watchdog has not ended it, so it is suspended by itself, or its node hangs.
                if ran > limit + _PROGRAM_OVERTIME:
                    table.cut_short(task, Lost(number, "it did not report, long after its time limit"))
            elif limit and ran > limit + _FUNCTION_OVERTIME:
                error = f"timed out: the time limit of {limit:g} s was reached, and its worker was ended"
                overrun = Outcome(trial=number, error=error, seconds=ran, started=time.time() - ran)
                table.cut_short(task, overrun)


def _is_suspended(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() == psutil.STATUS_STOPPED)
    except psutil.Error:
        return False


class RayPool:
    """The `Pool` on Ray, which passes the coordinator's calls to a `TaskOwner`.

    `stops` counts the requests to stop that the dispatch loop has heard of.
    """

    def __init__(self, task_owner: Any, stops: Callable[[], int] = lambda: 0) -> None:
        self._task_owner = task_owner
        self._stops = stops
        self._delivered: list[int] = []

    def now(self) -> float:
        return clock.now()

    def take_over(self, trials: Sequence[int]) -> set[int]:
        return ray.get(self._task_owner.take_over.remote(trials))

    def exchange(self, start: Sequence[Trial], timeout: float) -> PoolEvents:
        call = self._task_owner.exchange.remote(self._delivered, start, timeout, bool(self._stops()))
        events: PoolEvents = ray.get(call)
        self._delivered = [report.trial for report in events.reports]
        return events

    def resize(self, workers: int) -> None:
        ray.get(self._task_owner.resize.remote(workers))

    def abandon(self, ids: Collection[int]) -> None:
        ray.get(self._task_owner.abandon.remote(list(ids)))

    def cancel(self) -> None:
        ray.get(self._task_owner.cancel.remote())
