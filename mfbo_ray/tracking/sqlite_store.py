"""An SQLite store as a file: opening it on any disk, and keeping its artifacts beside it."""

import contextlib
import errno
import sqlite3
import sys
import tempfile
import time
from pathlib import Path

#: Beside the database: the folder of its runs' artifacts.
ARTIFACTS = "artifacts"
_STALE_SECONDS = 10.0  # No write of MLflow's takes so long.
_BUSY_SECONDS = 20.0


def database_of(uri: str) -> Path | None:
    """The file that the URI names, if it is a plain one of SQLite."""
    if uri.startswith("sqlite:///") and not uri.startswith("sqlite:///:") and not {"?", "%"} & set(uri):
        return Path(uri.removeprefix("sqlite:///"))
    return None


def local_uri(database: Path) -> str:
    """The database's URI for a process that runs in its folder, since a path may hold what a URI cannot."""
    if _has_locks(database.parent):
        return f"sqlite:///{database.name}"
    return f"sqlite:///file:{database.name}?uri=true&vfs=unix-dotfile"


def _has_locks(folder: Path) -> bool:
    """Whether the disk has the locks that SQLite uses. Without them, it can lock by making a folder."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)
    return True


def clear_stale_lock(database: Path) -> None:
    """Remove the folder that stands for a lock, if a process was killed while it held it."""
    lock, deadline = Path(f"{database}.lock"), time.monotonic() + _STALE_SECONDS
    with contextlib.suppress(OSError):  # There is none, or its holder has let go.
        made = lock.stat().st_mtime_ns
        while lock.stat().st_mtime_ns == made:
            if time.monotonic() > deadline:
                lock.rmdir()
            time.sleep(0.1)


def connect(database: Path) -> "contextlib.closing[sqlite3.Connection]":
    locking = "" if _has_locks(database.parent) else "&vfs=unix-dotfile"
    uri = f"{database.absolute().as_uri()}?mode=rw{locking}"
    return contextlib.closing(sqlite3.connect(uri, _BUSY_SECONDS, uri=True))


def _moved_experiments(connection: sqlite3.Connection, database: Path, own: bool) -> list[tuple[int, str]]:
    """The id and old location of each experiment whose artifacts lay beside the database before a move.

    In a folder's `own` database all are such. In another, their runs' files must have come along.
    """
    home = database.absolute().with_name(ARTIFACTS)
    query = "SELECT experiment_id, artifact_location FROM experiments WHERE artifact_location LIKE ?"

    def came_along(experiment: int) -> bool:
        runs = connection.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", [experiment])
        return any((home / run).exists() for (run,) in runs.fetchall())

    return [
        (experiment, location)
        for experiment, location in connection.execute(query, [f"file:%/{ARTIFACTS}"]).fetchall()
        if location != home.as_uri() and (own or came_along(experiment))
    ]


def follow_move(connection: sqlite3.Connection, database: Path, own: bool) -> None:
    """Point the store at the artifacts beside `database`. MLflow keeps full paths, which it cannot change."""
    home = database.absolute().with_name(ARTIFACTS).as_uri()
    with connection:
        for experiment, old in _moved_experiments(connection, database, own):
            values = {"experiment": experiment, "old": old, "new": home}
            connection.execute(
                "UPDATE experiments SET artifact_location = :new WHERE experiment_id = :experiment", values
            )
            connection.execute(
                "UPDATE runs SET artifact_uri = :new || substr(artifact_uri, length(:old) + 1) "
                "WHERE experiment_id = :experiment AND instr(artifact_uri, :old) = 1",
                values,
            )
