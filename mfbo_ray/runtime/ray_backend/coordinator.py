"""The actor that owns the optimizer, the pending trials and the journal.

The driver imports this module too, so whatever needs torch is imported in the actor's own process.
"""

import gc
import logging
import pickle
import queue
import zlib
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle
from mfbo_ray.runtime.ray_backend.task_owner import RayPool
from mfbo_ray.runtime.watched_pool import WatchedPool
from mfbo_ray.storage.campaign_state import Campaign, best_events, end_event, trial_event
from mfbo_ray.storage.journal import Event, event
from mfbo_ray.storage.requests import Inbox
from mfbo_ray.storage.solver.watch import Watch

if TYPE_CHECKING:
    from mfbo_ray.optimizer.ask_tell import Optimizer


class _Notes(logging.Handler):
    """A logging handler that turns warnings, from any thread, into events. One that repeats is kept once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._queue: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() != self._last:
            self._last = record.getMessage()
            self._queue.put(event("note", text=self._last))

    def drain(self) -> list[Event]:
        return [self._queue.get() for _ in range(self._queue.qsize())]


class _NoisyBest:
    """Chooses a noisy campaign's best trial in another thread, so that a running or killed one has it."""

    def __init__(self, optimizer: "Optimizer") -> None:
        self._optimizer = optimizer
        self._thread = ThreadPoolExecutor(1, "best")
        self._job: Future[list[Event]] | None = None
        self._results = self._chosen_at = 0

    def forget(self) -> None:
        """Choose anew, since the trials may have been revised."""
        self._job, self._chosen_at = None, 0

    def poll(self, trials: Sequence[Trial]) -> list[Event]:
        """The events of a finished choice. Another starts when the target's results grow by a tenth."""
        problem, events = self._optimizer.problem, []
        self._results += sum(t.status == "done" and t.fidelity == problem.target.name for t in trials)
        if self._job and self._job.done():
            events, self._job = self._job.result(), None
        if self._optimizer.noisy and not self._job and self._results > 1.1 * self._chosen_at:
            self._job, self._chosen_at = (
                self._thread.submit(best_events, self._optimizer.result()),
                self._results,
            )
        return events


class Coordinator:
    """The Ray actor that runs the optimizer and the dispatch loop, and writes the journal.

    Everything that it knows comes from the journal, so a new one can take a dead one's place.
    """

    def __init__(self) -> None:
        self._stops = 0

    def stop(self, requests: int) -> None:
        self._stops = max(self._stops, requests)

    def run(
        self,
        directory: Path,
        file_bundle: FileBundle,
        definition: bytes,
        task_owner: Any,
        stops: int,
        index: bytes | None,
        elapsed: float = 0,
    ) -> str | None:
        """Run the campaign to its end. Returns the message of an error that ended it early.

        `definition` holds the problem, strategy, settings and solver, pickled: they may need the user's code.
        `index` is the driver's `Campaign`, pickled and compressed, which saves reading a long journal twice.
        `elapsed` is the seconds of `max_seconds` that earlier coordinators have used.
        """
        gc.disable()  # What is imported and restored stays, and collections would only go through it again.
        from mfbo_ray.runtime.dispatcher import Dispatcher
        from mfbo_ray.runtime.steering import carry_out
        from mfbo_ray.runtime.threaded_optimizer import ThreadedOptimizer

        self.stop(stops)
        file_bundle.join_path({})
        problem, strategy, settings, solver = pickle.loads(definition)
        notes = _Notes()
        logging.getLogger("mfbo_ray").addHandler(notes)
        try:
            campaign = pickle.loads(zlib.decompress(index)) if index else Campaign.open(directory)
            with campaign.writer() as journal:

                def write(trials: Sequence[Trial]) -> None:
                    states = map(trial_event, trials)
                    journal.append([*watch.events(), *states, *best.poll(trials), *notes.drain()])

                def steer() -> bool:
                    requests = list(inbox.take())
                    for request in requests:
                        try:
                            journal.append(carry_out(optimizer, request))
                        except InputError as error:
                            inbox.refuse(request, str(error))
                        best.forget()
                    return bool(requests)

                optimizer = ThreadedOptimizer(problem, strategy, settings, ThreadPoolExecutor(1, "refit"))
                best = _NoisyBest(optimizer)
                campaign.catch_up()
                optimizer.restore(campaign)
                inbox, watch = Inbox(directory, campaign.requests), Watch(solver, campaign.files)
                journal.append([event("coordinator", parts=optimizer.parts)])
                del campaign
                gc.freeze()
                gc.enable()
                on_ray = RayPool(task_owner, lambda: self._stops or bool(watch.changed))
                pool = WatchedPool(on_ray, watch, directory)
                loop = Dispatcher(
                    optimizer,
                    pool,
                    settings,
                    write,
                    lambda: self._stops,
                    elapsed,
                    steer=steer,
                    halted=pool.halt,
                )
                reason = loop.run()
                result, hurry = optimizer.result(), self._stops > 1
                estimate, chosen = (None, []) if hurry else (result.estimate, best_events(result))
                journal.append([*chosen, *notes.drain(), end_event(reason, estimate)])
        except CampaignError as error:
            return str(error)
        return None
