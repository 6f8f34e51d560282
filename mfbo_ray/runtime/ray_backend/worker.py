"""The Ray task that runs one attempt, or a bundle of them in turn. It imports no torch."""

import os
import pickle
import shutil
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import ray

from mfbo_ray.problem.fidelities import Fidelity, Name
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle, pack_trial, unpack
from mfbo_ray.runtime.ray_backend.folder_copy import fetch
from mfbo_ray.runtime.trial_queue import CUTOFF
from mfbo_ray.simulators.attempt import Outcome, attempt, trial_folder
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.batch_attempt import Request


@dataclass(frozen=True)
class Job:
    """What all trials of a session share. `evaluate` stays pickled until its modules can be found."""

    #: Unique to the session. A file of this name in `directory` shows a node that it sees that folder.
    token: str
    directory: Path
    evaluate: bytes
    outputs: list[str]
    keep: str
    file_bundle: FileBundle
    target: Name
    objectives: tuple[str, ...] = ()
    lists: tuple[str, ...] = ()
    #: The fidelities that others start from.
    starts: tuple[str, ...] = ()

    def run(
        self, trial: Trial, fidelity: Fidelity, folder: Path, moved: dict[str, str], start: Path | None
    ) -> Run:
        run = Run.of(trial, fidelity, folder, moved, cheap=trial.fidelity != self.target)
        return replace(run, start=start, is_start=trial.fidelity in self.starts)

    def attempt(self, evaluate: Any, run: Run) -> Outcome:
        return attempt(evaluate, self.outputs, run, self.keep, self.objectives, self.lists)

    def request(self, trial: Trial, fidelity: Fidelity, start: Path | None) -> Request:
        """The attempt for a batch job, whose nodes see the campaign's folder and the user's files."""
        run = self.run(trial, fidelity, trial_folder(self.directory, trial.id), {}, start)
        return Request(self.evaluate, self.outputs, run, self.keep, self.objectives, self.lists)

    @property
    def marker(self) -> Path:
        return self.directory / f".{self.token}"

    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir(), f"mfbo-{self.token}")


@dataclass(frozen=True)
class Inputs:
    """The folders that an attempt begins with, as the `node` that has the campaign's folder names them."""

    node: str
    start: Path | None
    checkpoint: Path | None


@dataclass(frozen=True)
class Reply:
    """A worker's reply to one task.

    It holds one of three things: the outcomes of the trials that it has run, or on another disk that of the
    first with its files; `lacks_files`, if the node needs the user's files first; or the message of a `fatal`
    fault.
    """

    outcomes: list[Outcome] = field(default_factory=list)
    files: bytes = b""
    #: In place of `files`: the node from which the whole folder must be fetched, as later attempts need it.
    needed_from: str | None = None
    lacks_files: bool = False
    fatal: str | None = None


@dataclass(frozen=True)
class _Setup:
    evaluate: Any
    same_disk: bool
    moved: dict[str, str]


_setups: dict[str, _Setup] = {}


def _make_scratch(job: Job) -> None:
    """Its name can be foreseen, so another user may have made it first."""
    job.scratch.mkdir(mode=0o700, exist_ok=True)
    if job.scratch.lstat().st_uid != os.getuid():
        raise OSError(f"{job.scratch} belongs to another user")


def set_up(job: Job, packed: list["ray.ObjectRef[bytes]"]) -> _Setup | None:
    same_disk, moved = job.marker.exists(), {}
    if not job.file_bundle.are_here(same_disk):
        _make_scratch(job)
        home = job.scratch / "files"
        if not home.is_dir():
            if not packed:
                return None
            unpack(ray.get(packed[0]), home)
        moved = job.file_bundle.moved_to(home)
    job.file_bundle.join_path(moved)
    _setups.clear()
    _setups[job.token] = _Setup(pickle.loads(job.evaluate), same_disk, moved)
    return _setups[job.token]


@lru_cache(maxsize=1)
def _unpickled(context: bytes) -> tuple[Job, Any]:
    return pickle.loads(context)


def _simulate(
    context: bytes,
    key: int,
    trials: list[Trial],
    fidelity: Fidelity,
    inputs: Inputs,
    packed: list["ray.ObjectRef[bytes]"],
) -> Reply:
    """Run a bundle of trials on this worker. `context` holds the job and the `TaskOwner`, pickled.

    The user's `packed` files are in a list, so that Ray fetches them only if we ask.
    """
    job, task_owner = _unpickled(context)
    try:
        setup = _setups.get(job.token) or set_up(job, packed)
    except ray.exceptions.RayError:
        raise
    except Exception as error:  # Importing the user's modules may raise anything.
        return Reply(
            fatal=f"a worker on {ray.util.get_node_ip_address()} cannot load the simulator: "
            f"{type(error).__name__}: {error}. Install the packages that it needs on every node, then resume."
        )
    if setup is None:
        return Reply(lacks_files=True)
    folder = trial_folder(job.directory if setup.same_disk else job.scratch, trials[0].id)
    node, cutoff = ray.get_runtime_context().get_node_id(), time.monotonic() + CUTOFF

    def announce() -> None:
        apart = None if setup.same_disk else str(folder)
        task_owner.started.remote(key, node, socket.gethostname(), os.getpid(), apart)

    announce()
    outcomes = []
    try:
        if not setup.same_disk:
            run = job.run(trials[0], fidelity, folder, setup.moved, inputs.start)
            return _attempt_apart(job, setup, run, inputs, node, announce)
        for trial in trials:
            folder = trial_folder(job.directory, trial.id)
            run = job.run(trial, fidelity, folder, setup.moved, inputs.start)
            outcomes.append(outcome := job.attempt(setup.evaluate, run))
            # The owner takes the first trial with no saved outcome for the last that this worker has begun.
            if outcome.signalled or not outcome.save(folder) or time.monotonic() > cutoff:
                break
    except ray.exceptions.RayError:
        raise
    except OSError as error:
        return Reply(
            fatal=f"cannot write {folder} on {ray.util.get_node_ip_address()}: {error.strerror or error}. "
            f"Mend that, then resume."
        )
    return Reply(outcomes)


def _attempt_apart(
    job: Job, setup: _Setup, run: Run, inputs: Inputs, node: str, announce: Callable[[], None]
) -> Reply:
    """Run one attempt on a node that does not see the campaign's folder."""
    folder, copy = run.folder, job.scratch / "starts" / run.folder.name
    _make_scratch(job)
    if inputs.checkpoint and not folder.is_dir():
        fetch(inputs.node, inputs.checkpoint, folder)
    if inputs.start:
        run = replace(run, start=copy if fetch(inputs.node, inputs.start, copy) else None)
    if inputs.checkpoint or inputs.start:
        announce()  # The time limit counts from here.
    outcome = job.attempt(setup.evaluate, run)
    shutil.rmtree(copy, ignore_errors=True)
    if run.resumes if outcome.signalled else run.is_start and outcome.error is None:
        return Reply([outcome], needed_from=node)
    files, complete = pack_trial(folder)
    if complete:
        shutil.rmtree(folder, ignore_errors=True)
    return Reply([outcome], files)


# Ray's own retries stay off: they are unbounded after a kill for memory, and the loop keeps count.
simulate = ray.remote(max_retries=0)(_simulate)
#: For runs on GPUs, whose memory most frameworks hold until their process ends.
simulate_once = ray.remote(max_retries=0, max_calls=1)(_simulate)


@ray.remote(num_cpus=0, max_retries=0)
def warm_up() -> None:
    """Have an idle worker import this module, so that its first trial starts sooner."""


@ray.remote(num_cpus=0, max_retries=0)
def remove_scratch(job: Job) -> None:
    """Remove this node's copy of the user's files. Trials too large to send back stay."""
    for name in ("files", "starts"):
        shutil.rmtree(job.scratch / name, ignore_errors=True)
    for folder in (job.scratch / "trials", job.scratch):
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
