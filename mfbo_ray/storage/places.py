"""Where the paths in a journal lead, once its folder or the whole project has been moved or copied."""

import os
from pathlib import Path

from mfbo_ray.storage.journal import JOURNAL, Event

_SQLITE = "sqlite:///"


def relocated(session: Event, directory: Path) -> Event:
    """A session's line, with its source, data and SQLite store as they are seen from `directory` today."""
    source, settings, in_file = session["source"], session["settings"], session.get("file_settings")
    file = source_file(source)
    if "directory" in session:
        former = Path(session["directory"])
    else:
        former = _likely_former(file, directory) if file else directory
    if former == directory:
        return session
    if file:
        # A copy never falls back on the original's file. If it has none of its own, the user must name one.
        beside = _beside(file, former, directory)
        if os.path.lexists(beside) or _holds_original(former, directory):
            source = str(beside) + source.removeprefix(str(file))
            data = Path((in_file or {}).get("data", ""))
            if data.is_relative_to(file.parent):
                in_file = (in_file or {}) | {"data": str(beside.parent / data.relative_to(file.parent))}
    if (settings.get("tracking_uri") or "").startswith(f"{_SQLITE}/"):
        beside = _beside(Path(settings["tracking_uri"].removeprefix(_SQLITE)), former, directory)
        if os.path.lexists(beside):
            settings = settings | {"tracking_uri": f"{_SQLITE}{beside}"}
    return session | {"source": source, "settings": settings, "file_settings": in_file}


def source_file(source: str | None) -> Path | None:
    """The campaign file or Python file of a problem that was loaded from one."""
    if not source or not Path(source).is_absolute():
        return None
    module = source.rpartition(":")[0]
    return Path(module if module.endswith(".py") else source)


def _beside(path: Path, former: Path, directory: Path) -> Path:
    """What lies to `directory` as `path` lay to the `former` one."""
    return Path(os.path.normpath(directory / os.path.relpath(path, former)))


def _holds_original(former: Path, directory: Path) -> bool:
    """Whether another folder holds the same campaign, so that `directory` is a copy."""
    try:
        with (former / JOURNAL).open("rb") as theirs, (directory / JOURNAL).open("rb") as ours:
            return not former.samefile(directory) and theirs.readline() == ours.readline()
    except OSError:
        return False


def _likely_former(file: Path, directory: Path) -> Path:
    """Where a folder was whose journal does not say so, judged by a namesake of its source above it."""
    for project in [directory, *directory.parents]:
        for old_project in file.parents:
            former = old_project / directory.relative_to(project)
            has_namesake = os.path.lexists(project / file.relative_to(old_project))
            if has_namesake and (not os.path.lexists(file) or _holds_original(former, directory)):
                return former
    return directory
