"""The programs and files that a command's arguments name."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from mfbo_ray.problem.errors import InputError
from mfbo_ray.simulators import shell


def check_program(
    key: str, line: str, args: list[str], here: Path, provided: set[str], path: str | None
) -> None:
    """Refuse a command that no trial could start. `line` is its first word as it was written.

    `provided` are the names in a trial's folder. Programs are looked for on `path`, if trials run here.
    """
    program, absent = Path(args[0]), path is not None and not shutil.which(args[0], path=path)
    if absent and not provided & set(program.parts[:1]) and len(args) == 1 and " " in line:
        raise InputError(f"{key} takes all of {line!r} for a program's name. {shell.as_list(line)}")
    if os.sep in args[0] and not program.is_absolute():
        if program.parts[0] not in provided:
            raise InputError(f"{key} runs {args[0]!r} in the trial's folder. Write '{{here}}/{program}'.")
    elif absent:
        raise InputError(
            f"{key} runs {args[0]!r}, which is not found or not executable. Install it, or give its path, as "
            f"in '{{here}}/{program.name}'."
        )
    for arg in args[1:2]:  # A script for an interpreter.
        if Path(arg).suffix in (".py", ".sh") and Path(arg).parts[0] not in provided:
            if not Path(arg).is_absolute() and (here / arg).exists():
                raise InputError(f"{key} looks for {arg!r} in the trial's folder. Write '{{here}}/{arg}'.")
            if Path(arg).is_relative_to(here) and not Path(arg).exists():
                raise InputError(f"{key} needs {arg}, which does not exist. Correct the name.")


def own_files(arg: str, here: Path) -> Iterator[Path]:
    """The files under `here` that an argument names: whole, after =, or as words of a shell's line.

    Where output is redirected to is left out, and so are the programs of a Python environment.
    """
    text = re.sub(r">\s*\S+", " ", arg.replace(f"{here}/", "\0/"))  # `here` may hold spaces.
    quoted = re.findall(r"""["']([\0/][^"']*)["']""", text)
    for word in {text, text.partition("=")[2], *quoted, *re.split(r"""[\s"'=,:;|&<()@]|(?=\0)""", text)}:
        path = Path(word.replace("\0", str(here)))
        if not path.is_absolute() or not os.path.isfile(path):  # noqa: PTH113 (A long word is no error.)
            continue
        if ".." in path.parts or not path.is_relative_to(here):
            path = path.parent.resolve() / path.name
        installed = any(
            (above / m).exists() for above in path.parents[:2] for m in ("pyvenv.cfg", "conda-meta")
        )
        if path.is_relative_to(here) and not installed:
            yield path
