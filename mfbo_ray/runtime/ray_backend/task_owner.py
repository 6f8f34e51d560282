"""The actor that owns the running attempts.

Ray kills a task when its owner dies. So the coordinator, which may be killed and restarted, does not
own them: this small actor does, and holds each report until the coordinator has journaled it. It
belongs to the driver, so no attempt on Ray outlives that. Batch jobs do, and the next one adopts them.
"""

import asyncio
import contextlib
import math
import tarfile
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.problem.fidelities import Fidelity, family
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.background import BackgroundJobs
from mfbo_ray.runtime.batch.jobs import BatchJobs
from mfbo_ray.runtime.pool import Lost, PoolEvents
from mfbo_ray.runtime.ray_backend import cluster, placement, worker
from mfbo_ray.runtime.ray_backend.file_transfer import extract
from mfbo_ray.runtime.ray_backend.folder_copy import fetch
from mfbo_ray.runtime.starts import StartFolders
from mfbo_ray.simulators.attempt import Outcome, trial_folder
from mfbo_ray.storage.locations import Location, LocationFile

# Seconds past its time limit after which an attempt that has not ended itself loses its worker.
_FUNCTION_OVERTIME, _PROGRAM_OVERTIME = 2.0, 60.0
_NODE_REFRESH = 1.0  # Seconds between looks at the cluster's nodes.
_AVOID_DEAD_NODE = 600.0  # Seconds for which new attempts name a dead node, to keep off Ray's queue for it.
_LINGER = 2.0  # Seconds for which a solver may still write after its worker has ended.
_REPLAN = 15.0  # Seconds after which an attempt that still avoids nodes is planned anew.


@dataclass
class _Attempt:
    trial: Trial
    fidelity: Fidelity
    #: Whether it holds its share of what is `available`. Until then it takes no worker.
    licensed: bool = False
    #: Whether a batch job has been made for it.
    has_job: bool = False
    ref: Any = None
    submitted: float = 0
    avoids: bool = False
    node: str | None = None
    started: float = 0
    location: Location | None = None


class TaskOwner:
    """The Ray actor that submits attempts as tasks, and holds their reports for the coordinator.

    `workers` bounds the trials at once; with None the cluster's resources do. `programs` says that the
    simulator is a `Simulator`, which keeps its own time limit. `embedded` says that this Ray was started for
    the campaign, with CPUs and custom resources made up to suit `workers`. The `available` resources are
    counted here, and asked of Ray only if a node has declared them. Batch jobs are submitted in the user's
    `environment`.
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
        self._job_ref = ray.put(job)
        self._fidelities = {family(fidelity.name): fidelity for fidelity in fidelities}
        self._workers = workers
        self._embedded = embedded
        self._available = available
        self._undeclared = set(available)
        #: Amounts that stand in for the embedded Ray's own after a resize. Ray is not asked for these.
        self._resized: dict[str, float] = {}
        self._overtime = _PROGRAM_OVERTIME if programs else _FUNCTION_OVERTIME
        self._attempts: dict[int, _Attempt] = {}
        self._reports: dict[int, Outcome | Lost] = {}
        self._notes: list[str] = []
        self._fatal: str | None = None
        self._wakeup = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._bundle: list[Any] = []
        self._used_nodes: set[str] = set()
        self._unschedulable: set[str] = set()
        self._nodes: dict[str, placement.Resources] = {}
        self._dead: dict[str, float] = {}
        self._refreshed = 0.0
        self._node = ray.get_runtime_context().get_node_id()
        self._starts = StartFolders(job.directory)
        #: For each unfinished trial with checkpoints on a node's own disk, that node.
        self._checkpoints: dict[int, str] = {}
        jobs = BatchJobs(job.directory, environment)
        self._left_with_jobs, self._jobs = jobs.trials, BackgroundJobs(jobs)
        self._locations = LocationFile(job.directory)
        self._refresh_nodes()

    async def take_over(self, trials: Sequence[int]) -> set[int]:
        while self._left_with_jobs:
            if (trial := self._left_with_jobs.pop()).id in trials:
                fidelity = self._fidelities[family(trial.fidelity)]
                self._attempts[trial.id] = _Attempt(trial, fidelity, licensed=True, has_job=True)
            else:
                self._jobs.call(BatchJobs.withdraw, trial.id)
        for number in trials:
            if number not in self._attempts and (outcome := self._saved(number)):
                self._reports[number] = outcome
        return {*self._attempts, *self._reports} & set(trials)

    async def exchange(
        self, acknowledged: Sequence[int], start: Sequence[Trial], timeout: float, stopping: bool
    ) -> PoolEvents:
        """While the campaign is `stopping`, trials with a job are given up, so that it need not wait."""
        for trial in start:
            if isinstance(self._reports.get(trial.id), Lost) or trial.id in acknowledged:
                self._reports.pop(trial.id, None)
            if trial.id not in self._attempts and trial.id not in self._reports:
                self._attempts[trial.id] = _Attempt(trial, self._fidelities[family(trial.fidelity)])
        if start:
            self._schedule()
        for number in set(acknowledged) - set(self._attempts):
            if isinstance(self._reports.pop(number, None), Outcome):
                self._jobs.call(BatchJobs.forget, number)
            self._forget(number)
        self._follow_jobs(stopping)
        if not self._reports and timeout:
            self._wakeup.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wakeup.wait(), timeout)
        if time.monotonic() > self._refreshed + _NODE_REFRESH:
            self._refresh_nodes()
            self._check_attempts()
            self._locations.write({n: a.location for n, a in self._attempts.items() if a.location})
        room = self._schedule()
        notes, self._notes = self._notes, []
        return PoolEvents(list(self._reports.values()), room, notes, self._fatal)

    async def started(self, number: int, node: str, host: str, folder: str | None) -> None:
        self._used_nodes.add(node)
        if attempt := self._attempts.get(number):
            attempt.node, attempt.started = node, time.time()
            attempt.location = Location(host, attempt.started, folder)
            if folder and attempt.fidelity.checkpoints:
                self._checkpoints[number] = node

    async def resize(self, workers: int) -> None:
        """An autoscaler needs no word of it: it adds nodes for the further trials, which wait in Ray."""
        self._workers = workers
        if self._embedded:
            needs = list(map(self._needs, self._fidelities.values()))
            names = {name for each in needs for name in each} - {"GPU", "memory"}
            self._resized = {name: workers * max(each.get(name, 0) for each in needs) for name in names}
            self._refresh_nodes()
        self._wakeup.set()

    async def abandon(self, numbers: Collection[int]) -> None:
        for number in numbers:
            if attempt := self._attempts.get(number):
                self._drop(attempt)
            if self._reports.pop(number, None) or attempt:
                self._jobs.call(BatchJobs.withdraw, number)
                self._forget(number)
        self._wakeup.set()

    async def cancel(self) -> None:
        for number, attempt in list(self._attempts.items()):
            self._drop(attempt)
            if outcome := self._saved(number):
                self._reports[number] = outcome

    async def close(self) -> None:
        await self.cancel()
        self._locations.write({})
        await asyncio.to_thread(self._jobs.close)
        await asyncio.gather(*map(self._fetch_checkpoint, list(self._checkpoints)))
        others = self._used_nodes & set(self._nodes) - {self._node}
        affinities = [NodeAffinitySchedulingStrategy(node, soft=False) for node in others]
        cleanups = [
            worker.remove_scratch.options(scheduling_strategy=affinity).remote(self._job_ref)
            for affinity in affinities
        ]
        await asyncio.gather(*cleanups, return_exceptions=True)

    def _schedule(self) -> int:
        """Submit the attempts that may go. Returns the room for more."""
        attempts, shapes = self._licensed(), list(map(self._needs, self._fidelities.values()))
        for attempt in attempts:
            if attempt.fidelity.submit and not attempt.has_job:
                self._submit_job(attempt)
        waiting = [attempt for attempt in attempts if attempt.node is None and not attempt.has_job]
        plan = placement.plan(
            self._nodes,
            [(a.node, self._needs(a.fidelity)) for a in attempts if a.node is not None],
            [self._needs(attempt.fidelity) for attempt in waiting],
            shapes,
        )
        for attempt, avoid in zip(waiting, plan.avoid, strict=True):
            if attempt.ref is None and avoid is not None:
                self._submit(attempt, avoid)
        if self._workers is None:  # With nothing to run on, one waiting trial asks an autoscaler for a node.
            return max(plan.room - sum(attempt.has_job for attempt in attempts), not attempts)
        limit = max(self._workers - len(attempts), 0)
        return limit if self._autoscaling or not all(shapes) else min(limit, max(plan.room, not attempts))

    def _licensed(self) -> list[_Attempt]:
        """The attempts that hold their licences, after the free ones have gone to those that came first."""
        attempts, awaited = self._attempts.values(), set[str]()
        left = Licences(self._available, (attempt.fidelity for attempt in attempts if attempt.licensed))
        for attempt in attempts:
            if not attempt.licensed:
                awaited |= left.lacking(attempt.fidelity)
                if awaited.isdisjoint(attempt.fidelity.needs):
                    attempt.licensed = True
                    left.take(attempt.fidelity)
        return [attempt for attempt in attempts if attempt.licensed]

    def _needs(self, fidelity: Fidelity) -> placement.Resources:
        """What a run needs of a node of Ray's."""
        needs = {} if fidelity.submit else fidelity.needs
        return {name: amount for name, amount in needs.items() if name not in self._undeclared}

    def _submit_job(self, attempt: _Attempt) -> None:
        trial, fidelity, bundle = attempt.trial, attempt.fidelity, self._job.file_bundle
        request = self._job.request(trial, fidelity, self._starts.nearest(trial, fidelity))
        self._jobs.call(BatchJobs.submit, trial, fidelity, request, [*bundle.path, *bundle.roots])
        attempt.has_job = True

    def _follow_jobs(self, stopping: bool) -> None:
        for events in self._jobs.events():
            self._notes += events.notes
            self._fatal = self._fatal or events.fatal
            for number in self._attempts.keys() & events.locations:
                self._attempts[number].location = events.locations[number]
            for number in self._attempts.keys() & events.unsubmitted:
                self._attempts[number].has_job = False
            for report in events.reports:
                if report.trial in self._attempts:
                    self._report(self._attempts[report.trial], report)
        for number, attempt in list(self._attempts.items()) if stopping else ():
            if attempt.has_job or not attempt.licensed:
                self._report(attempt, Lost(number, "the campaign has stopped"))

    def _submit(self, attempt: _Attempt, avoid: set[str]) -> None:
        fidelity = attempt.fidelity
        needs = {name: amount for name, amount in self._needs(fidelity).items() if name not in self._resized}
        options: dict[str, Any] = {"num_cpus": needs.pop("CPU", 0), "num_gpus": needs.pop("GPU", None)}
        options |= {"memory": int(needs.pop("memory", 0)) or None, "resources": needs}
        if excluded := sorted({*avoid, *self._dead}):
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(excluded)})"}
        task = worker.simulate_once if fidelity.gpus else worker.simulate
        me = ray.get_runtime_context().current_actor
        own = trial_folder(self._job.directory, attempt.trial.id)
        checkpoint = own if fidelity.checkpoints and own.is_dir() else None
        inputs = worker.Inputs(self._node, self._starts.nearest(attempt.trial, fidelity), checkpoint)
        arguments = self._job_ref, attempt.trial, fidelity, inputs, me, self._bundle
        attempt.ref = task.options(**options).remote(*arguments)
        attempt.submitted, attempt.avoids = time.monotonic(), bool(avoid)
        watcher = asyncio.create_task(self._watch(attempt))
        self._tasks.add(watcher)
        watcher.add_done_callback(self._tasks.discard)

    async def _watch(self, attempt: _Attempt) -> None:
        number, ref = attempt.trial.id, attempt.ref
        try:
            reply: worker.AttemptReply = await ref
        except (Exception, asyncio.CancelledError) as error:
            reason = _reason(error)
            if attempt.ref is ref:
                await self._fetch_checkpoint(number)
            if attempt.ref is ref:
                self._report(
                    attempt, self._saved(number) or Lost(number, f"its worker or node died ({reason})")
                )
            return
        if attempt.ref is ref and reply.outcome is not None:
            self._checkpoints.pop(number, None)
            if reply.needed_from:
                if not reply.outcome.signalled:  # So that a stop during a long copy does not lose it.
                    reply.outcome.save(trial_folder(self._job.directory, number))
                await self._fetch(number, reply.needed_from)
        if attempt.ref is not ref:
            return
        try:
            if reply.outcome is not None:
                self._keep_files(number, reply.files)
                self._report(attempt, reply.outcome)
            elif reply.lacks_files:
                self._bundle = self._bundle or [ray.put(self._job.file_bundle.pack())]
                attempt.ref = None
                self._schedule()
            else:
                raise CampaignError(reply.fatal)
        except (CampaignError, OSError) as error:
            self._fatal = str(error)
            self._wakeup.set()

    async def _fetch(self, number: int, node: str) -> None:
        """Move a trial's whole folder from that node's own disk to the campaign's."""
        source, target = (trial_folder(home, number) for home in (self._job.scratch, self._job.directory))
        if attempt := self._attempts.get(number):
            attempt.started = math.inf  # Its run is over, and so is its time limit.
        try:
            await asyncio.to_thread(fetch, node, source, target, move=True)
        except (OSError, ray.exceptions.RayError) as error:
            self._notes.append(f"The files of trial {number} could not be kept: {_reason(error)}")

    async def _fetch_checkpoint(self, number: int) -> None:
        """Fetch what an attempt that was cut short has left on its node, if that node lives."""
        if (node := self._checkpoints.pop(number, None)) in self._nodes:
            await asyncio.sleep(_LINGER)
            await self._fetch(number, node)

    def _keep_files(self, number: int, files: bytes) -> None:
        try:
            if files:
                extract(files, trial_folder(self._job.directory, number))
        except (OSError, tarfile.TarError) as error:
            self._notes.append(f"The files of trial {number} could not be kept: {error}")

    def _report(self, attempt: _Attempt, report: Outcome | Lost) -> None:
        self._attempts.pop(attempt.trial.id, None)
        self._reports[attempt.trial.id] = report
        self._wakeup.set()

    def _drop(self, attempt: _Attempt) -> None:
        del self._attempts[attempt.trial.id]
        ref, attempt.ref = attempt.ref, None
        if ref is not None:
            ray.cancel(ref, force=True)

    def _saved(self, number: int) -> Outcome | None:
        return Outcome.saved(trial_folder(self._job.directory, number))

    def _forget(self, number: int) -> None:
        self._checkpoints.pop(number, None)
        with contextlib.suppress(OSError):
            Outcome.forget(trial_folder(self._job.directory, number))

    def _refresh_nodes(self) -> None:
        before, growth = self._nodes, cluster.node_types()
        self._nodes = {node: {**has, **self._resized} for node, has in cluster.live_nodes().items()}
        self._autoscaling, self._refreshed = bool(growth), time.monotonic()
        self._dead = {
            node: when for node, when in self._dead.items() if when > self._refreshed - _AVOID_DEAD_NODE
        }
        self._dead |= dict.fromkeys(set(before) - set(self._nodes), self._refreshed)
        kinds = [*self._nodes.values(), *growth]
        self._undeclared = self._undeclared.difference(*kinds)
        unschedulable = {
            n
            for n, f in self._fidelities.items()
            if not any(placement.fits(self._needs(f), k) for k in kinds)
        }
        self._notes += [
            f"No node can run {name!r} now. Its trials wait for one."
            for name in unschedulable - self._unschedulable
        ]
        self._unschedulable = unschedulable

    def _check_attempts(self) -> None:
        """Resubmit attempts that are stuck in the queue, and end those on dead nodes or past their limit.

        When a node is cut off, Ray's calls to it hang: both its tasks, and requests for its workers.
        """
        last_death = max(self._dead.values(), default=0)
        for number, attempt in list(self._attempts.items()):
            limit, ran = attempt.fidelity.timeout, time.time() - attempt.started
            if attempt.node is None:
                stale = attempt.avoids and time.monotonic() > attempt.submitted + _REPLAN
                if stale or 0 < attempt.submitted < last_death:
                    self._drop(attempt)
                    self._attempts[number] = _Attempt(attempt.trial, attempt.fidelity)
            elif attempt.node in self._dead:
                self._drop(attempt)
                self._report(attempt, self._saved(number) or Lost(number, "its node died or was cut off"))
            elif limit and ran > limit + self._overtime:
                self._drop(attempt)
                error = f"timed out: the time limit of {limit:g} s was reached, and its worker was ended"
                overrun = Outcome(trial=number, error=error, seconds=ran, started=attempt.started)
                self._report(attempt, self._saved(number) or overrun)


def _reason(error: BaseException) -> str:
    cause = getattr(error, "cause", None) or error
    return f"{type(cause).__name__}: {' '.join(str(cause).split())[:300]}"


class RayPool:
    """The `Pool` on Ray, which passes the coordinator's calls to a `TaskOwner`.

    `stops` counts the requests to stop that the dispatch loop has heard of.
    """

    def __init__(self, task_owner: Any, stops: Callable[[], int] = lambda: 0) -> None:
        self._task_owner = task_owner
        self._stops = stops
        self._delivered: list[int] = []

    def now(self) -> float:
        return time.monotonic()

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
