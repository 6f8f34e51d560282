"""Locks in a campaign's folder, which are freed when their holder dies, however that happens.

A lock has two parts. `flock` is exact, but some file systems lack it, and on others, such as Lustre with
`localflock`, it binds one node only. So the holder also keeps a lease: a file that names it, and that it
renews. A dead holder's lease is taken over at once on its own machine, and on another once it has expired.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from mfbo_ray.problem.errors import CampaignError

# Seconds between a lease's renewals, and without one until it expires. All releases must agree on the second.
_RENEWAL, _EXPIRY = 1.0, 20.0


@contextmanager
def hold(directory: Path, name: str, timeout: float) -> Iterator[None]:
    """Hold the lock, after waiting for it up to `timeout` seconds, or for ever if that is negative.

    The wait is longer where only the lease's expiry can tell whether its holder lives.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(_flocked(directory, name, timeout))
            _drop_if_empty(_path(directory, name, "lease"))
            longer = timeout + _EXPIRY + 2 * _RENEWAL
            stack.enter_context(_lease(directory, name).acquire(timeout if timeout < 0 else longer))
        except Timeout:
            raise CampaignError(
                f"{directory} is in use: another process is running this campaign and holds its {name} lock. "
                f"Let it finish, end it with `mfbo-ray stop {directory}`, or choose another folder."
            ) from None
        yield


def is_held(directory: Path, name: str) -> bool:
    """Whether a process holds the lock. One that was killed on another machine counts until its expiry."""
    try:
        if _path(directory, name, "lock").exists():
            with _flocked(directory, name, timeout=0):
                pass
        renewed = _path(directory, name, "lease").stat().st_mtime
    except Timeout:
        return True
    except OSError:
        return False
    # This fails if the holder may be alive, and in a folder that we may only read.
    with suppress(OSError), _lease(directory, name).acquire(timeout=0.1):
        return False
    return time.time() - renewed < _EXPIRY


def _path(directory: Path, name: str, part: str) -> Path:
    return directory / f".{name}.{part}"


def _drop_if_empty(lease: Path) -> None:
    """Remove a lease whose holder was killed before it could write its name. filelock never takes it over."""
    with suppress(OSError):
        if not (before := lease.stat()).st_size:
            time.sleep(2 * _RENEWAL)
            if (now := lease.stat()).st_mtime_ns == before.st_mtime_ns and not now.st_size:
                lease.unlink()


def _lease(directory: Path, name: str) -> SoftFileLease:
    path = _path(directory, name, "lease")
    return SoftFileLease(path, lease_duration=_EXPIRY, heartbeat_interval=_RENEWAL, thread_local=False)


@contextmanager
def _flocked(directory: Path, name: str, timeout: float) -> Iterator[None]:
    """Hold `flock`, or on Windows its like, unless the file system declines."""
    lock = FileLock(_path(directory, name, "lock"), preserve_lock_file=True, thread_local=False)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock.acquire(timeout))
        except Timeout:
            raise
        except OSError:  # ENOSYS on Lustre, ENOLCK on NFS, and others. A disk's fault stops the lease too.
            pass
        yield
