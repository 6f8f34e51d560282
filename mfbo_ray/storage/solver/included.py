"""The files and programs that a command uses without listing them, as far as its texts show them."""

import glob
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from mfbo_ray.storage.solver.digests import once_for_each_version

_MOST_READ = 2**22  # Bytes of a file that are searched for what it includes.
_SCRIPTS = (".sh", ".bash", ".csh", ".py", ".pl", ".m", ".jl", ".R", ".tcl", ".lua")
_WORD = re.compile(r"""[^\s"'`=,:;|&<>()@]+""")
_QUOTED = re.compile(r"""["']([^"'\n]+)["']""")
_OUTPUT = re.compile(
    r"""(>+|\btee( -a)?|\s-o|\s--?(out|output|log)(-?file|-?dir)?\b)[\s=]*("[^"]*"|'[^']*'|\S+)"""
)
_VARIABLE = re.compile(r"\$\([^()]*\)|\$\{[^{}]*\}|\$\w+|\{here\}")
#: As Abaqus, Nastran, LS-DYNA, OpenFOAM, LAMMPS, ANSYS, Gmsh and SPICE spell it.
_INCLUDE = re.compile(r"^[ \t]*[#*/.]?(?:include|input\b)[ \t,]*\n?(.*)", re.IGNORECASE | re.MULTILINE)
#: The last argument of a copy, and all those of a command that only writes.
_TARGET = re.compile(
    r"""\b(?:cp|mv|rsync)[ \t][^;&|>\n]*[ \t]("[^"\n]*"|[^\s;&|>"]+)(?<![ \t]\d)"""
    r"|\b(?:touch|rm|flock)[ \t]([^;&|\n]*)"
)
_ASSIGNMENT = re.compile(r"""\b(\w+)=("[^"\n]*"|[^\s;]+)""")
_LAUNCHER = re.compile(r"python[\d.]*|(ba|z|da)?sh|mpirun.*|mpiexec.*|srun|apptainer|singularity")
_SYSTEM = re.compile(r"/(bin|sbin|lib|lib64|etc|proc|sys|dev|usr/(bin|sbin|lib|lib64|libexec|share))/")


def is_script(file: Path) -> bool:
    return file.suffix in _SCRIPTS


def is_installed(file: Path) -> bool:
    """Whether a file comes with the system or a Python environment, or only starts other programs."""
    in_environment = file.parent.name == "bin" and any(
        (file.parents[1] / marker).exists() for marker in ("pyvenv.cfg", "conda-meta")
    )
    is_launcher = _LAUNCHER.fullmatch(file.name) or file.parent == Path(sys.executable).parent
    return bool(in_environment or is_launcher or _SYSTEM.match(os.path.realpath(file)))


def paths_in(text: str, here: Path) -> set[Path]:
    """The absolute paths in arguments or a deck, existing or not. A placeholder matches anything."""
    text = text.replace(f"{here}/", "{here}/")  # `here` may hold spaces.
    paths = set[str]()
    for word in {text, text.partition("=")[2], *_words(text)}:
        if word.startswith(("/", "{here}/")) and "\n" not in word and "{trial." not in word:
            pieces = re.split(r"\{[^{}]*\}", word.replace("{here}", str(here)))
            pattern = "*".join(map(glob.escape, pieces))
            paths.update(glob.glob(pattern) if pieces[1:] else pieces)  # noqa: PTH207 (It is absolute.)
    return {Path(os.path.normpath(path)) for path in paths}


def outputs_in(line: str, here: Path) -> set[Path]:
    """The paths to which a command line sends its output."""
    return {path for match in _OUTPUT.finditer(line) for path in paths_in(match[5], here)}


def programs_in(text: str, search_path: str) -> Iterator[Path]:
    """The programs that the words of a command line or a shell script name."""
    for word in set(re.findall(r"(?<![\w./$-])\w[\w.+-]*(?![\w./=-])", text)):
        if program := shutil.which(word, path=search_path):
            yield Path(program)


def shell_text(file: Path) -> str:
    """The commands of a shell script. Any other file has none."""
    return _mentions(file)[1]


def used_by(file: Path, here: Path, search_path: str) -> Iterator[Path]:
    """The files that a deck includes, or that a shell script names and does not write."""
    named, script = _mentions(file)
    for word in named:
        relative = word.lstrip("/")
        for path in (Path("/", relative), file.parent / relative, here / relative):
            if os.path.isfile(path) and path.suffix != ".log":  # noqa: PTH113
                yield Path(os.path.normpath(path))
                break
    yield from programs_in(script, search_path)


@once_for_each_version
def _mentions(file: Path) -> tuple[set[str], str]:
    """The words of a file that may name another that it reads, and its text if it is a shell script."""
    text = text_of(file)
    if file.suffix not in (".sh", ".bash") and not re.match(r"#!.*\b(ba|z|k|da)?sh\b", text):
        return _words(_VARIABLE.sub("", "\n".join(_INCLUDE.findall(text)))), ""
    text = re.sub(r"(?m)(^|\s)#.*", "", text)
    return _words(_VARIABLE.sub("", text)) - _written_by(text), _VARIABLE.sub("", text)


def _written_by(script: str) -> set[str]:
    """The words of a shell script that name what it writes, directly or through a variable."""
    script = re.sub(r"\$\([^()]*\)", "", script)
    targets = [match[5] for match in _OUTPUT.finditer(script)]
    targets += [match[1] or match[2] for match in _TARGET.finditer(script)]
    variables = {target.strip('"${}') for target in targets if "$" in target}
    targets += [value for name, value in _ASSIGNMENT.findall(script) if name in variables]
    return _words(_VARIABLE.sub("", "\n".join(targets)))


def text_of(file: Path) -> str:
    """The start of a text file, decoded as names of files are. It is empty for any other file."""
    try:
        with file.open("rb") as stream:
            start = stream.read(1024)
            return "" if b"\0" in start else os.fsdecode(start + stream.read(_MOST_READ)).replace("\0", "")
    except OSError:
        return ""


def _words(text: str) -> set[str]:
    return {*_WORD.findall(text), *_QUOTED.findall(text)}
