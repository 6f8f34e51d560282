"""Getting the user's code and files to nodes that do not share this one's file system.

Nothing is packed until a worker says that it lacks them.
"""

import io
import os
import shutil
import site
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ray import cloudpickle

from mfbo_ray.problem.errors import CampaignError, InputError

_MOST_BYTES = 2**29
_MOST_BESIDE_MODULES = 2**20  # For each data file that lies beside a module.
_MOST_RETURNED = 2**24
_MOST_STAMPS = 50


def pickled(value: Any, name: str) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # Objects refuse in their own ways.
        raise InputError(
            f"{name} cannot be sent to other processes: {error}. Open files, locks and connections inside "
            f"the function, not around it."
        ) from None


@dataclass(frozen=True)
class FileBundle:
    """The user's code and files that workers need, which can be packed for a node that lacks them.

    `folders` are sent whole. Of each of `roots`, an entry of the import path, only code and its data are.
    """

    folders: list[str]
    roots: dict[str, set[str]]
    path: list[str]
    #: Size and time of some of their files, by which a node can tell that it has the same ones.
    stamps: dict[str, tuple[int, int] | None]

    @classmethod
    def gather(cls, folders: list[Path]) -> "FileBundle":
        installed = [sys.prefix, sys.base_prefix, site.getusersitepackages(), *site.getsitepackages()]
        # A cluster's environment modules, and layered environments, add installed packages to the path.
        installed += [str(p) for p in map(Path, sys.path) if p.name in ("site-packages", "dist-packages")]
        roots: dict[str, set[str]] = {}
        files = []
        for name, module in list(sys.modules.items()):
            file, parts = getattr(module, "__dict__", {}).get("__file__"), name.split(".")
            if (
                not isinstance(file, str)
                or parts[0] in ("mfbo_ray", "mfbo_problems")
                or not Path(file).is_absolute()
            ):
                continue
            if (
                not file.startswith(tuple(f"{prefix}{os.sep}" for prefix in installed))
                and Path(file).is_file()
            ):
                above = Path(file).parents
                root = above[min(len(parts) - (Path(file).stem != "__init__"), len(above) - 1)]
                roots.setdefault(str(root), set()).add(parts[0])
                files.append(Path(file))
        files = files[:_MOST_STAMPS] + [
            f for folder in folders for f in sorted(folder.iterdir())[:_MOST_STAMPS]
        ]
        path = [str(Path(entry).resolve()) for entry in sys.path]
        return cls(list(map(str, folders)), roots, path, {str(f): _stamp(f) for f in files if f.is_file()})

    @property
    def directories(self) -> list[str]:
        return list(dict.fromkeys([*self.folders, *self.roots]))

    def are_here(self, same_disk: bool) -> bool:
        """Whether this node already has the files.

        `same_disk` says that this node sees the campaign's folder, and so no stale copies.
        """
        exist = all(Path(directory).is_dir() for directory in self.directories)
        return exist and (same_disk or all(_stamp(Path(f)) == stamp for f, stamp in self.stamps.items()))

    def join_path(self, moved: dict[str, str]) -> None:
        """Let this process import what the user's could."""
        wanted = [*(moved.get(entry, entry) for entry in self.path), *(moved.get(r, r) for r in self.roots)]
        sys.path[:0] = [entry for entry in wanted if entry in moved.values() and entry not in sys.path]
        sys.path += [entry for entry in dict.fromkeys(wanted) if entry not in sys.path]

    def pack(self) -> bytes:
        bundle, total = io.BytesIO(), 0
        with tarfile.open(fileobj=bundle, mode="w", dereference=True) as archive:
            for number, directory in enumerate(self.directories):
                for file in (
                    _files(Path(directory))
                    if directory in self.folders
                    else _code(Path(directory), self.roots[directory])
                ):
                    total += file.stat().st_size
                    if total > _MOST_BYTES:
                        raise CampaignError(
                            f"a node lacks {directory}, which is over {_MOST_BYTES >> 20} MB, too much to "
                            f"send. Move large files out of it to a shared file system, or keep the whole "
                            f"campaign on one."
                        )
                    archive.add(file, f"{number}/{file.relative_to(directory)}")
        return bundle.getvalue()

    def moved_to(self, home: Path) -> dict[str, str]:
        return {directory: str(home / str(number)) for number, directory in enumerate(self.directories)}


def extract(bundle: bytes, folder: Path) -> None:
    """Write an archive's files into `folder`, and nothing outside it.

    `extractall` would do, but its safe mode is missing before Python 3.11.4, as in Debian 12.
    """
    with tarfile.open(fileobj=io.BytesIO(bundle)) as archive:
        for member in archive:
            path = (folder / member.name).resolve()
            source = archive.extractfile(member) if member.isfile() or member.islnk() else None
            if source is None or not path.is_relative_to(folder.resolve()):
                raise tarfile.TarError(f"{member.name!r} is not a plain file inside {folder}")
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                shutil.copyfileobj(source, file)
            path.chmod(member.mode & 0o755 | 0o600)
            os.utime(path, (member.mtime, member.mtime))


def unpack(bundle: bytes, home: Path) -> None:
    """Extract a packed `FileBundle` into `home`.

    Several workers of a node may do this at once: `home` appears whole, or not at all.
    """
    with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
        staged = Path(scratch, "files")
        staged.mkdir()
        extract(bundle, staged)
        try:
            staged.rename(home)
        except OSError:
            if not home.is_dir():
                raise


def pack_trial(folder: Path) -> tuple[bytes, bool]:
    """Pack a remote trial's files, smallest first as far as they fit. Also return whether all did."""
    files = sorted(
        (f for f in folder.rglob("*") if f.is_file() and not f.is_symlink()), key=lambda f: f.stat().st_size
    )
    bundle, room = io.BytesIO(), _MOST_RETURNED
    with tarfile.open(fileobj=bundle, mode="w") as archive:
        for file in files:
            room -= file.stat().st_size
            if room >= 0:
                archive.add(file, str(file.relative_to(folder)))
    return bundle.getvalue() if files else b"", room >= 0


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        return file.stat().st_size, int(file.stat().st_mtime)
    except OSError:
        return None


def _wanted(entry: Path) -> bool:
    if entry.name.startswith(".") or entry.name in ("__pycache__", "mlruns"):
        return False
    return not any((entry / marker).exists() for marker in ("journal.jsonl", "pyvenv.cfg", "conda-meta"))


def _files(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The files under a folder, except hidden ones, environments and campaigns.

    Links are followed, but not in circles.
    """
    above |= {folder.resolve()}
    for entry in filter(_wanted, sorted(folder.iterdir())):
        if entry.is_file():
            yield entry
        elif entry.is_dir() and entry.resolve() not in above:
            yield from _files(entry, above)


def _code(root: Path, imported: set[str]) -> Iterator[Path]:
    for entry in filter(_wanted, sorted(root.iterdir())):
        if entry.is_file() and (
            entry.suffix in (".py", ".so") or entry.stat().st_size < _MOST_BESIDE_MODULES
        ):
            yield entry
        elif entry.is_dir() and (entry.name in imported or (entry / "__init__.py").exists()):
            yield from _files(entry)
