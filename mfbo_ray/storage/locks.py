"""Locks in a campaign's folder. The system frees one when its holder dies, however that happens."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from mfbo_ray.problem.errors import CampaignError


def _path(directory: Path, name: str) -> Path:
    return directory / f".{name}.lock"


@contextmanager
def hold(directory: Path, name: str, timeout: float) -> Iterator[None]:
    lock = FileLock(_path(directory, name), timeout=timeout)
    try:
        lock.acquire()
    except Timeout:
        raise CampaignError(
            f"{directory} is in use: another process is running this campaign and holds its {name} lock. "
            f"Let it finish, end it with `mfbo-ray stop {directory}`, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def is_held(directory: Path, name: str) -> bool:
    if not _path(directory, name).exists():
        return False
    try:
        with hold(directory, name, timeout=0):
            return False
    except CampaignError:
        return True
    except OSError:  # A folder that we may only read.
        return False
