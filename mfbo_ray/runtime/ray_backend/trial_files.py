"""The trials' folders as the `TaskOwner` keeps them: saved outcomes, and files from other nodes' disks."""

import asyncio
import contextlib
import tarfile
from collections.abc import Callable, Container, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ray

from mfbo_ray.runtime.ray_backend.file_transfer import extract
from mfbo_ray.runtime.ray_backend.folder_copy import fetch
from mfbo_ray.runtime.ray_backend.worker import Job
from mfbo_ray.simulators.attempt import Outcome, trial_folder

_LINGER = 2.0  # Seconds for which a solver may still write after its worker has ended.


def reason_of(error: BaseException) -> str:
    cause = getattr(error, "cause", None) or error
    return f"{type(cause).__name__}: {' '.join(str(cause).split())[:300]}"


class TrialFiles:
    """The trials' folders under the campaign's. `note` tells the user of files that could not be kept."""

    def __init__(self, job: Job, note: Callable[[str], None]) -> None:
        self._job = job
        self._note = note
        self._background = ThreadPoolExecutor(1, "forget")
        #: For each unfinished trial with checkpoints on a node's own disk, that node.
        self.checkpoints: dict[int, str] = {}

    def folder(self, number: int) -> Path:
        return trial_folder(self._job.directory, number)

    def saved(self, number: int) -> Outcome | None:
        outcome = Outcome.saved(self.folder(number))
        return outcome if outcome and outcome.trial == number else None  # A solver may copy a whole folder.

    def forget(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self.checkpoints.pop(number, None)
            with contextlib.suppress(OSError):
                Outcome.forget(self.folder(number))

    def forget_later(self, numbers: list[int]) -> None:
        """`forget` without waiting for the disk, for trials that will not run again."""
        if numbers:
            self._background.submit(self.forget, numbers)

    def unpack(self, number: int, files: bytes) -> None:
        try:
            extract(files, self.folder(number))
        except (OSError, tarfile.TarError) as error:
            self._note(f"The files of trial {number} could not be kept: {error}")

    async def fetch(self, number: int, node: str) -> None:
        """Move a trial's whole folder from that node's own disk to the campaign's."""
        source = trial_folder(self._job.scratch, number)
        try:
            await asyncio.to_thread(fetch, node, source, self.folder(number), move=True)
        except (OSError, ray.exceptions.RayError) as error:
            self._note(f"The files of trial {number} could not be kept: {reason_of(error)}")

    async def fetch_checkpoint(self, number: int, live: Container[str]) -> None:
        """Fetch what an attempt that was cut short has left on its node, if that is among the `live`."""
        if (node := self.checkpoints.pop(number, "")) in live:
            await asyncio.sleep(_LINGER)
            await self.fetch(number, node)

    async def close(self, live: Container[str]) -> None:
        await asyncio.to_thread(self._background.shutdown)
        await asyncio.gather(*(self.fetch_checkpoint(number, live) for number in list(self.checkpoints)))
