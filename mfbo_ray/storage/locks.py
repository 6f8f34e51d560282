"""Locks in a campaign's folder, which are freed when their holder dies, however that happens.

A lock has two parts. `flock` is exact, but some file systems lack it, and on others, such as Lustre with
`localflock`, it binds one node only. So the holder also keeps a lease: a file that names it, and that it
renews. A dead holder's lease is taken over at once on its own machine, and on another once it has expired.
Machines' clocks may differ, so a lease is judged only by watching whether its file changes.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from mfbo_ray.problem.errors import CampaignError

# Seconds between a lease's renewals, and without one until it expires. All releases must agree on the second.
_RENEWAL, _EXPIRY = 1.0, 20.0
#: The renewals that a holder must miss in a row before `is_held` takes it for dead.
_MISSED = 5

#: This process's leases, each with the folder that it is in.
_leases: dict[SoftFileLease, Path] = {}
_leases_guard = threading.Lock()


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
            lease = _lease(directory, name)
            stack.enter_context(lease.acquire(timeout if timeout < 0 else longer))
        except Timeout:
            raise CampaignError(
                f"{directory} is in use: another process is running this campaign and holds its {name} lock. "
                f"Let it finish, end it with `mfbo-ray stop {directory}`, or choose another folder."
            ) from None
        with _leases_guard:
            _leases[lease] = directory.resolve()
        try:
            yield
        finally:
            with _leases_guard:
                del _leases[lease]


def check_leases(directory: Path) -> None:
    """Refuse to go on if this process has lost a lease in the folder. Call it before changing anything."""
    resolved = directory.resolve()
    with _leases_guard:
        lost = any(_is_lost(lease) for lease, folder in _leases.items() if folder == resolved)
    if lost:
        raise CampaignError(
            f"this process has lost its lock on {directory}, as happens if the campaign is resumed elsewhere "
            f"while it is suspended. It stops, and writes nothing more. If no other runs there, resume."
        )


def is_held(directory: Path, name: str) -> bool:
    """Whether a process holds the lock. If that is on another machine, it takes some seconds to tell."""
    lease = _path(directory, name, "lease")
    try:
        if _path(directory, name, "lock").exists():
            with _flocked(directory, name, timeout=0):
                pass
    except Timeout:
        return True
    except OSError:
        return False
    if (renewed := _renewed(lease)) is None:
        return False
    # This fails if the holder may be alive, and in a folder that we may only read.
    with suppress(OSError), _lease(directory, name).acquire(timeout=0.1):
        return False
    return _is_renewed_after(lease, renewed)


@lru_cache  # So that a dead holder is waited for only once.
def _is_renewed_after(lease: Path, renewed: int) -> bool:
    deadline = time.monotonic() + _MISSED * _RENEWAL
    while (latest := _renewed(lease)) == renewed and time.monotonic() < deadline:
        time.sleep(_RENEWAL / 10)
    return latest not in (renewed, None)


def _renewed(lease: Path) -> int | None:
    """The lease's time, or None if there is none. NFS gives a file's present time only once it is opened."""
    try:
        with lease.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None


def _is_lost(lease: SoftFileLease) -> bool:
    """filelock notices a loss only after two renewals, so the file is asked too."""
    if lease.compromise:
        return True
    try:
        return str(lease.token).encode() not in Path(lease.lock_file).read_bytes()
    except OSError:
        return True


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
    path = _path(directory.resolve(), name, "lease")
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
