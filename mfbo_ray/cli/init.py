"""`init`: a first campaign to run and then change."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.formatting import printable

_TEMPLATES = Path(__file__).with_name("templates")
_FILES = ("campaign.toml", "solve.py")


def init(
    directory: Annotated[
        Path, Argument(metavar="[DIR]", help="Where to write them. Default: here.")
    ] = Path(),
) -> None:
    """Write a campaign file and a small solver to start from. They run as they are."""
    file, solver = (directory / name for name in _FILES)
    for path in (file, solver):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and is left as it is. Name a new folder: mfbo-ray init DIR")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            with (directory / name).open("xb") as new:
                new.write((_TEMPLATES / name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write in {directory}: {error.strerror}. Choose another folder.") from None
    steps = [("check", file), ("run", file), ("report", directory / "runs/beam")]
    commands = [f"  mfbo-ray {command} {shlex.quote(str(path))}" for command, path in steps]
    print(printable("\n".join([f"Wrote {file} and {solver}. Next:", *commands])))
