"""A trial's own copy of the folder that it starts from, which other trials start from too."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from mfbo_ray.simulators.base import Run


@contextlib.contextmanager
def with_own_start(run: Run, without: Sequence[str]) -> Iterator[Run]:
    """The run, with a `start` that it may write to. The copy lacks the files that are named in `without`."""
    if run.start is None or run.start.parent != run.folder.parent:  # One from another node is a copy.
        yield run
        return
    home = run.folder.with_name(f"{run.folder.name}.start")
    copy = home / run.start.name
    shutil.rmtree(home, ignore_errors=True)
    try:
        shutil.copytree(
            run.start, copy, symlinks=True, ignore=lambda folder, names: _left_out(folder, without)
        )
        for link in _links(copy):
            target = _target(run.start / link.relative_to(copy))
            _point(link, copy / target.relative_to(run.start) if target.is_relative_to(run.start) else target)
        yield replace(run, start=copy)
    finally:
        for link in _links(run.folder):  # What the solver has linked to must outlast the copy.
            if (target := _target(link)).is_relative_to(copy):
                _point(link, run.start / target.relative_to(copy))
        shutil.rmtree(home, ignore_errors=True)


def _left_out(folder: str, without: Sequence[str]) -> list[str]:
    """The names that are not copied: also pipes and sockets, which cannot be."""
    special = [path.name for path in Path(folder).iterdir() if path.is_fifo() or path.is_socket()]
    return [*without, *special]


def _links(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_symlink()]


def _target(link: Path) -> Path:
    return Path(os.path.normpath(link.parent / link.readlink()))


def _point(link: Path, target: Path) -> None:
    link.unlink()
    link.symlink_to(target)
