"""One session of a campaign, as the driver sees it: the folder, the actors, and the mirror."""

import contextlib
import logging
import math
import os
import threading
import time
import uuid
import zlib
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.problem.result import Result
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.batch.jobs import BatchJobs, left_jobs_remark
from mfbo_ray.runtime.callbacks import Callback, CallbackRunner, Watcher
from mfbo_ray.runtime.first_trials import FirstTrials
from mfbo_ray.runtime.foreign_trials import set_aside_foreign_trials
from mfbo_ray.runtime.ray_backend import cluster
from mfbo_ray.runtime.ray_backend.coordinator import Coordinator
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle, pickled
from mfbo_ray.runtime.ray_backend.priority import ActorStarter
from mfbo_ray.runtime.ray_backend.task_owner import RayPool, TaskOwner
from mfbo_ray.runtime.ray_backend.worker import Job, warm_up
from mfbo_ray.runtime.starts import PAUSES, remove_start_folders
from mfbo_ray.simulators import clock
from mfbo_ray.simulators.base import Simulator
from mfbo_ray.storage import changes, folder
from mfbo_ray.storage.campaign_state import Campaign, trial_event
from mfbo_ray.storage.journal import event
from mfbo_ray.storage.locks import check_leases
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.solver.watch import Watch
from mfbo_ray.storage.stop_requests import StopRequests
from mfbo_ray.tables.row_parser import Row
from mfbo_ray.tracking.launcher import SyncProcess

logger = logging.getLogger(__name__)

_TICK = 0.1
_RESTARTS = 5  # In a row, with no trial ending in between.
_HEAD_START = 1.0  # Seconds that the first trials have to start, before the coordinator competes for cores.
_STOP_TIMEOUT = 5.0  # Seconds that a coordinator has to stop at once, before it is killed.


class Session:
    """One session of a campaign on Ray, which starts and supervises the actors and the MLflow mirror.

    The constructor refuses whatever cannot be sent to Ray's processes. `run` starts them.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        strategy: Strategy,
        settings: Settings,
        data: Sequence[Row],
        watcher: Watcher | None,
        callback: Callback | None = None,
    ) -> None:
        self.problem = problem
        self.solver = solver
        self.strategy = strategy
        self.settings = settings
        self.data = data
        self.watcher = watcher
        self._callback_runner = CallbackRunner(callback)
        self._embedded = cluster.is_embedded(settings.address)
        # A synchronous batch may be larger than the initial design, and cannot be filled up later.
        self._starts_early = FirstTrials.serves(problem, strategy) and not (settings.synchronous or data)
        self._environment = dict(os.environ)
        self._evaluate = pickled(problem.evaluate, "evaluate")
        public = replace(settings, tracking_uri=None)
        definition = replace(problem, evaluate=None), strategy, public, solver
        self._definition = pickled(definition, "known, or the strategy,")

    def run(self, directory: Path, earlier: Campaign | None = None) -> Result:
        """Run the session. `earlier` is the folder's campaign, if the caller has read it."""
        problem, settings, stops = self.problem, self.settings, StopRequests(directory)
        file_bundle = FileBundle.gather(
            problem.evaluate.folders() if isinstance(problem.evaluate, Simulator) else []
        )
        job = Job(
            uuid.uuid4().hex,
            directory,
            self._evaluate,
            problem.formulas.simulated,
            settings.keep,
            file_bundle,
            problem.target.name,
            tuple(problem.objectives),
            tuple(problem.formulas.lists),
            tuple(fidelity.start_from for fidelity in problem.fidelities if fidelity.start_from),
        )
        if self._starts_early:  # The Sobol sequence's module loads while this thread waits for Ray.
            threading.Thread(target=import_module, args=["scipy.stats"]).start()
        with (
            folder.claimed(directory, problem, earlier),
            stops.listening(),
            contextlib.ExitStack() as after_ray,
            cluster.connected(settings.address, self._on_nodes(), settings.workers),
        ):
            if settings.workers is None and cluster.autoscales():
                logger.warning("To have the autoscaler add nodes, set workers: how many trials run at once.")
            campaign = folder.begin(
                directory, problem, settings, self.data, earlier=earlier, solver=self.solver
            )
            self._callback_runner.skip(campaign)
            after_ray.callback(self._leave_jobs, campaign, stops)
            try:
                set_aside_foreign_trials(campaign, self._environment)
                with folder.marked(job.marker):
                    self._supervise(campaign, job, stops, after_ray)
            finally:
                folder.end(campaign, "interrupted" if stops.count else "error")
            remove_start_folders(campaign)
            self._record_edits(campaign)
            self._callback_runner.call(campaign)
        if self._callback_runner.error:
            raise self._callback_runner.error
        if failure := folder.first_failure(campaign):
            logger.warning("%s", failure)
        return campaign.result(problem)

    def _record_edits(self, campaign: Campaign) -> None:
        """Journal the solver as the session leaves it, and say what to do if its change has stopped that."""
        self.solver.note_written(campaign.files.written)
        # The next session refuses to start without a file that has gone.
        with contextlib.suppress(CampaignError, InputError):
            self.solver.settle()
            changes.record(campaign, self.solver)
        if campaign.stop_reason == "changed":
            logger.warning("%s", changes.stop_remark(campaign))

    def _on_nodes(self) -> list[Fidelity]:
        """The fidelities, with only what Ray's nodes must have for them."""
        counted = self.settings.available or {}
        return [
            replace(fidelity, cpus=0, gpus=0, memory=None, resources={}, submit=None)
            if fidelity.submit
            else replace(
                fidelity, resources={n: a for n, a in fidelity.resources.items() if n not in counted}
            )
            for fidelity in self.problem.fidelities
        ]

    def _supervise(
        self, campaign: Campaign, job: Job, stops: StopRequests, after_ray: contextlib.ExitStack
    ) -> None:
        """Run a coordinator to the campaign's end, and replace it or the `TaskOwner` if either dies."""
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        starter = ActorStarter(num_cpus=0, scheduling_strategy=here)
        restarts, finished = 0, len(campaign.finished)
        with contextlib.ExitStack() as actors:
            task_owner = self._new_task_owner(starter, job, stops, actors)
            if self._starts_early and not (campaign.trials or stops.count):
                self._start_first_trials(campaign, task_owner)
            # Only now, since the imports of MLflow and torch would hold up the first trials.
            mirror = SyncProcess(campaign, self.settings.tracking_uri)
            after_ray.callback(self._catch_up, mirror, stops)
            # The first coordinator goes on from this reading of the journal. A later one reads it anew.
            index: bytes | None = zlib.compress(pickled(campaign, "the campaign"), 1)
            stopwatch = clock.Stopwatch()
            while True:
                elapsed = stopwatch.seconds
                coordinator, _ = starter.start(Coordinator, max_concurrency=2)
                try:
                    call = coordinator.run.remote(
                        job.directory,
                        job.file_bundle,
                        self._definition,
                        task_owner,
                        stops.count,
                        index,
                        elapsed,
                    )
                    index = None
                    if not self._follow(campaign, coordinator, call, stops, mirror):
                        return
                    if message := ray.get(call):
                        raise CampaignError(message)
                    return
                except ray.exceptions.RayError as error:
                    if stops.count or campaign.stop_reason:
                        return
                    restarts = 1 if len(campaign.finished) > finished else restarts + 1
                    finished = len(campaign.finished)
                    cause = getattr(error, "cause", None)
                    if restarts > _RESTARTS or (cause and not isinstance(cause, ray.exceptions.RayError)):
                        raise CampaignError(
                            f"the coordinator failed. The journal is intact.\n{error}"
                        ) from None
                    logger.warning("The coordinator was lost, and restarts from the journal.")
                finally:
                    ray.kill(coordinator)
                if not _is_alive(task_owner):
                    task_owner = self._new_task_owner(starter, job, stops, actors)

    def _new_task_owner(
        self, starter: ActorStarter, job: Job, stops: StopRequests, actors: contextlib.ExitStack
    ) -> Any:
        """Start a `TaskOwner` that ends with the `actors`, and wait until it runs or a stop is requested."""
        fidelities, available = list(self.problem.fidelities), self.settings.available or {}
        programs = isinstance(self.problem.evaluate, Simulator)
        arguments = job, fidelities, self.settings.workers, programs, self._embedded, available
        task_owner, niceness = starter.start(TaskOwner, *arguments, self._environment)
        if self._embedded:
            warm_up.remote()
        actors.callback(_close, task_owner, any(fidelity.checkpoints for fidelity in fidelities))
        with contextlib.suppress(ray.exceptions.RayError):  # `_supervise` replaces it.
            while not stops.count:
                if ray.wait([niceness], timeout=_TICK)[0]:
                    starter.warn_if_lower(ray.get(niceness))
                    break
        return task_owner

    def _start_first_trials(self, campaign: Campaign, task_owner: Any) -> None:
        """Journal and start a first trial for each free worker, which the coordinator then takes over."""
        watch = Watch(self.solver, campaign.files)
        watch.look()
        if watch.changed:  # While Ray started. The coordinator stops for it.
            return
        pool, first = RayPool(task_owner), FirstTrials(self.problem, self.strategy, self.settings)
        with contextlib.suppress(ray.exceptions.RayError), campaign.writer() as journal:
            events = pool.exchange([], 0)
            trials = first.take(0 if events.fatal else events.room, campaign.queue)
            journal.append(list(map(trial_event, trials)))
            notes = [*events.notes, *pool.exchange(trials, _HEAD_START if trials else 0).notes]
            journal.append([event("note", text=note) for note in notes])

    def _follow(
        self, campaign: Campaign, coordinator: Any, call: Any, stops: StopRequests, mirror: SyncProcess
    ) -> bool:
        """Pass on notes and requests to stop until the call ends. False if it would not stop when told."""
        told, deadline = 0, math.inf
        while clock.now() < deadline:
            check_leases(campaign.directory)
            over = ray.wait([call], timeout=_TICK)[0]
            for entry in campaign.refresh():
                if entry["event"] == "note":
                    logger.warning("%s", entry["text"])
            if self.watcher:
                self.watcher.running(campaign)
            if over:
                return True
            self._callback_runner.call(campaign)
            if self._callback_runner.stopped:
                stops.ask_once()
            if stops.count > told:
                told = stops.count
                coordinator.stop.remote(told)
                grace = self.settings.grace if told == 1 else 0
                deadline = min(deadline, clock.now() + grace + _STOP_TIMEOUT)
                logger.log(
                    logging.INFO if self._callback_runner.stopped and told == 1 else logging.WARNING,
                    f"Stopping: running trials have {grace:g} s to finish. Ask again to stop at once."
                    if grace
                    else "Stopping at once. Resuming will run the unfinished trials again.",
                )
            mirror.keep_alive()
        return False

    def _leave_jobs(self, campaign: Campaign, stops: StopRequests) -> None:
        """Cancel the batch jobs that remain, or else say that they go on."""
        jobs = BatchJobs(campaign.directory, self._environment)
        if stops.now or campaign.stop_reason not in PAUSES:
            jobs.cancel_all()
            return
        if campaign.stop_reason == "changed":  # A job that waits would run the changed solver.
            for job in JobFolder.all_in(campaign.directory):
                if not job.location():
                    jobs.withdraw(job.trial.id)
            jobs.cancel_withdrawn()
        if remark := left_jobs_remark(campaign.directory):
            logger.warning("%s", remark)

    def _catch_up(self, mirror: SyncProcess, stops: StopRequests) -> None:
        """Wait for MLflow to catch up with the journal.

        A further request to stop cuts the wait short, and one to stop at once leaves it little time.
        """
        before = stops.count
        deadline = time.monotonic() + (2 * _STOP_TIMEOUT if before > 1 else math.inf)

        def tick(left: int | None) -> bool:
            if self.watcher:
                self.watcher.syncing(left)
            return stops.count == before and time.monotonic() < deadline

        mirror.finish(tick)


def _is_alive(task_owner: Any) -> bool:
    try:
        ray.get(task_owner.__ray_ready__.remote())
    except ray.exceptions.RayError:
        return False
    return True


def _close(task_owner: Any, checkpoints: bool) -> None:
    """End the `TaskOwner`, which may first have `checkpoints` to fetch from other nodes."""
    ray.wait([task_owner.close.remote()], timeout=60 if checkpoints else 10)
    ray.kill(task_owner)
