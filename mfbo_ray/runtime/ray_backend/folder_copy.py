"""Copying a folder of any size from another node's disk, a few megabytes at a time."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

_BATCH = 2**23  # Bytes in one reply.
_TIMEOUT = 120.0  # Seconds for one reply. A node that is cut off never gives any.
#: A file's name, and the offset and length of a part of it.
_Piece = tuple[str, int, int]


def fetch(node: str, source: Path, target: Path, *, move: bool = False) -> bool:
    """Replace `target` by the folder `source` of that node, whole or not at all. False if it has none.

    It raises `OSError` or `RayError` if the copy fails.
    """

    def call(function: Any, *args: Any) -> Any:
        affinity = NodeAffinitySchedulingStrategy(node, soft=False)
        return ray.get(function.options(scheduling_strategy=affinity).remote(source, *args), timeout=_TIMEOUT)

    if (listing := call(_list)) is None:
        return False
    folders, links, files = listing
    staged = target.with_name(f"{target.name}.part")
    shutil.rmtree(staged, ignore_errors=True)
    try:
        for name in folders:
            (staged / name).mkdir(parents=True, exist_ok=True)
        for pieces in _batches({name: status.st_size for name, status in files.items()}):
            for (name, _, _), content in zip(pieces, call(_read, pieces), strict=True):
                with (staged / name).open("ab") as file:
                    file.write(content)
        for name, status in files.items():  # Solvers find their latest checkpoint by its time.
            os.utime(staged / name, ns=(status.st_atime_ns, status.st_mtime_ns))
            (staged / name).chmod(status.st_mode & 0o777)
        for name, destination in links.items():
            (staged / name).symlink_to(destination)
        shutil.rmtree(target, ignore_errors=True)
        staged.rename(target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)
    if move:
        call(_remove)
    return True


def _batches(sizes: dict[str, int]) -> Iterator[list[_Piece]]:
    batch: list[_Piece] = []
    total = 0
    for name, size in sizes.items():
        for offset in range(0, max(size, 1), _BATCH):
            batch.append((name, offset, min(size - offset, _BATCH)))
            if (total := total + batch[-1][2]) >= _BATCH:
                yield batch
                batch, total = [], 0
    yield batch


@ray.remote(num_cpus=0, max_retries=0)
def _list(folder: Path) -> tuple[list[str], dict[str, str], dict[str, os.stat_result]] | None:
    """The folders, the links with their destinations, and the files with their status."""
    if not folder.is_dir():
        return None
    folders, links, files = ["."], {}, {}
    for path in folder.rglob("*"):
        name = str(path.relative_to(folder))
        if path.is_symlink():
            to = path.readlink()
            links[name] = os.path.relpath(to, path.parent) if to.is_relative_to(folder) else str(to)
        elif path.is_dir():
            folders.append(name)
        elif path.is_file():
            files[name] = path.stat()
    return folders, links, files


@ray.remote(num_cpus=0, max_retries=0)
def _read(folder: Path, pieces: list[_Piece]) -> list[bytes]:
    contents = []
    for name, offset, length in pieces:
        with (folder / name).open("rb") as file:
            file.seek(offset)
            contents.append(file.read(length))
    return contents


@ray.remote(num_cpus=0, max_retries=0)
def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
