"""Writing a file for the user: whole or not at all, and never in place of one that holds their work."""

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from mfbo_ray.problem.errors import InputError

#: Says whether nothing is lost if the first file gives way to the second.
Spare = Callable[[Path, Path], bool]


@contextlib.contextmanager
def saving(path: Path, is_spare: Spare, advice: str) -> Iterator[Path]:
    """Give a draft to write, which then takes the place of `path`. A device or a pipe is written directly.

    A file that is there already, and is not spare, is refused with the `advice`.
    """
    file = Path(os.path.realpath(path))
    draft = file.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        if path.exists() and not path.is_file():
            yield path
            return
        yield draft
        if file.exists():
            if file.stat().st_size and not is_spare(file, draft):
                raise InputError(f"{path} exists, and may hold work of yours. {advice}")
            file.open("ab").close()  # Renaming would pass over a write protection.
            shutil.copymode(file, draft)
        with draft.open("ab") as written:
            os.fsync(written.fileno())
        draft.replace(file)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


class Written:
    """The checksums of the files that were written from a folder's records, and so can be written again."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / ".written"

    def is_unedited(self, file: Path) -> bool:
        return _checksum(file) in self._checksums().values()

    @contextlib.contextmanager
    def saving(self, path: Path, advice: str, force: bool = False) -> Iterator[Path]:
        """`saving` onto a file that this folder has written, or whose bytes the new one begins with."""

        def is_spare(old: Path, new: Path) -> bool:
            return force or self.is_unedited(old) or _begins_with(new, old)

        with saving(path, is_spare, advice) as draft:
            yield draft
            noted = {os.path.realpath(path): _checksum(draft)} if draft != path else {}
        # The folder may be another user's. The next export then asks for --force.
        with contextlib.suppress(InputError), saving(self.path, lambda old, new: True, "") as draft:
            draft.write_text(json.dumps(self._checksums() | noted))

    def _checksums(self) -> dict[str, str]:
        try:
            return dict(json.loads(self.path.read_bytes()))
        except (OSError, ValueError):
            return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _begins_with(path: Path, start: Path) -> bool:
    size = start.stat().st_size
    with path.open("rb") as file:
        return size <= path.stat().st_size and file.read(size) == start.read_bytes()
