"""A solver's fingerprints as they are now, and the files to watch for a change in them."""

import hashlib
import os
import sys
import time
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import Name, family
from mfbo_ray.simulators.base import Simulator
from mfbo_ray.simulators.command import Command, Commands
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.places import source_file
from mfbo_ray.storage.solver import included
from mfbo_ray.storage.solver.digests import WRITTEN, Stamp, hashed, is_credential, spelled, stamp
from mfbo_ray.storage.solver.function_parts import FunctionParts
from mfbo_ray.storage.solver.history import COPIED, Digests, Fingerprints
from mfbo_ray.storage.solver.python_source import (
    added_to_path,
    file_digest,
    imported,
    modules_reached,
    parse,
    tree_of,
    with_packages,
)
from mfbo_ray.storage.solver.values import Spelling

_CLUTTER = ("__pycache__", ".git", ".DS_Store", "*.swp", "*~", ".#*", "#*#", ".ipynb_checkpoints", ".nfs*")
_RECORDS = ("journal.*", "mlflow.db*", "report.html", "trials", "artifacts", "jobs", ".*")

#: Files by the names that they have in the journal.
_Files = dict[str, Path]


class Solver:
    """The simulator of the campaign in `directory`, with its `fingerprints`.

    The program or file that defines the campaign is left out, as its budget and settings may be edited. So
    are the campaign's records, and the files that are known to be `written` by the solver. A function is
    read once, here, so that another process can `refresh` the rest.
    """

    def __init__(
        self, problem: Problem, directory: Path | None = None, written: Collection[str] = ()
    ) -> None:
        self._directory = directory and directory.resolve()
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        self._definitions = {Path(f).resolve() for f in (script, source_file(problem.loaded_from)) if f}
        self._import_path = [Path(entry).resolve() for entry in sys.path]
        self._environment = {name: os.environ.get(name, "") for name in ("PATH", "PYTHONPATH")}
        self._levels = {family(fidelity.name): fidelity.name for fidelity in problem.fidelities}
        self._problem = problem if isinstance(problem.evaluate, Simulator) else None
        self._parts: dict[str, str] = {}
        self._modules: dict[str, frozenset[str] | None] = {}
        if problem.evaluate is not None and self._problem is None:
            function = FunctionParts(problem.evaluate)
            self._parts, self._modules = function.digests, function.modules
        commands = {level: command for level in self._levels if (command := self._command(level))}
        self._settings = {level: _settings(command) for level, command in commands.items()}
        self._outputs: _Files = {}
        for command in commands.values():
            self._outputs |= _outputs(command, written)
        self.written = {*written, *self._outputs}
        self.refresh()

    def note_written(self, names: Collection[str]) -> None:
        """Take these for the solver's own files from the next `refresh` on."""
        self.written = self.written.union(names)

    def settle(self) -> None:
        """`refresh` after a session. A file that is still blank was no output, and may yet be an input."""
        self.written = self.written - {name for name, file in self._outputs.items() if _is_blank(file)}
        self.refresh()

    def refresh(self) -> None:
        """Read the files again."""
        self.taken = time.time()
        self.fingerprints: Fingerprints = {}
        #: The files that a command reads where they lie.
        self.read_in_place: _Files = {}
        #: Those of the files that the fingerprints cover, and of the folders in which a new one would count.
        self.stamps: dict[Path, Stamp] = {}
        #: The digest of a module that also defines the campaign. Workers import it, so it is watched, but
        #: between sessions only the function's own parts count.
        self.watched_only: dict[str, str] = {}
        if self._parts:
            modules = modules_reached(self._modules, self._import_path, self._definitions)
            digests = {name: self._digest(file, names) for name, (file, names) in modules.items()}
            for name, (file, _) in modules.items():
                if file.resolve() in self._definitions:
                    self.watched_only[name] = digests.pop(name)
            self.fingerprints = {level: {"function": self._parts, "uses": digests} for level in self._levels}
        elif self._problem and all(home.is_dir() for home in self._simulator.folders()):
            self.fingerprints = {level: self._digests(level, name) for level, name in self._levels.items()}

    @property
    def _simulator(self) -> Simulator:
        assert self._problem and isinstance(self._problem.evaluate, Simulator)
        return self._problem.evaluate

    def _command(self, level: str) -> Command | None:
        simulator = self._problem and self._problem.evaluate
        if isinstance(simulator, Commands):
            return simulator.by_fidelity[level]
        return simulator if isinstance(simulator, Command) else None

    def _digests(self, level: str, fidelity: Name) -> Digests:
        assert self._problem
        named: dict[str, _Files] = {}
        for key, paths in self._simulator.named_files(self._problem, fidelity).items():
            named[key] = {}
            for name, path in paths.items():
                if key == "files":  # A pattern may come to match another.
                    self.stamps[path.parent] = stamp(path.parent)
                for file in filter(self._counts, _walk(path)):
                    if file.is_dir():
                        self.stamps[file] = stamp(file)
                    elif not self._is_program(file):
                        named[key][str(name / file.relative_to(path))] = file
        if command := self._command(level):
            named["uses"] = self._used(command, named, fidelity)
        digests = {
            key: {
                name: self._digest(file)
                for name, file in files.items()
                if key in COPIED or name not in self.written
            }
            for key, files in named.items()
        }
        if command:
            digests["uses"] |= dict.fromkeys(sorted(self.written), WRITTEN)
            self.read_in_place |= named.get("command", {}) | named["uses"]
        return digests | self._settings.get(level, {})

    def _digest(self, file: Path, names: Collection[str] | None = None) -> str:
        self.stamps[file] = stamp(file)
        return file_digest(file, names)

    def _counts(self, path: Path) -> bool:
        real = Path(os.path.realpath(path))
        if self._directory and real.is_relative_to(self._directory) and real != self._directory:
            top = Path(real.relative_to(self._directory).parts[0])
            shared = any(home.is_relative_to(self._directory) for home in self._simulator.folders())
            if not shared or any(map(top.match, _RECORDS)):
                return False
        return real not in self._definitions

    def _is_program(self, file: Path) -> bool:
        """Whether it is a program outside the user's folder, which counts among what a command uses."""
        real = Path(os.path.realpath(file))
        return os.access(real, os.X_OK) and not any(map(real.is_relative_to, self._simulator.folders()))

    def _used(self, command: Command, named: Mapping[str, _Files], fidelity: Name) -> _Files:
        """The programs that the command runs, and all that they and its `named` files include or import."""
        here, steps = Path(command.here), _steps(command)
        own = {name: str(value).replace("{here}", str(here)) for name, value in command.env.items()}
        search_path = (self._environment | own)["PATH"]
        words = [word for step in steps for word in step]
        decks = [included.text_of(here / source) for source in command.templates.values()]
        texts = [
            *words,
            *_env(command),
            *(line for deck in decks for line in deck.split("\n") if "{here}" in line),
        ]
        listed = {file for files in named.values() for file in files.values()}
        waiting = sorted(listed)
        for text in texts:
            waiting += sorted(included.paths_in(text.replace("{fidelity}", family(fidelity)), here))
        for word in words:
            for path in sorted(included.paths_in(word.replace("{fidelity}", family(fidelity)), here)):
                if here in path.parents and _name(path, here) not in self.written:
                    waiting += _walk(path)
        waiting += sorted(included.programs_in(" ".join(words), search_path))
        roots = [Path(entry) for entry in (self._environment | own)["PYTHONPATH"].split(os.pathsep) if entry]
        roots += [here, *self._import_path]
        found = self._imported(_modules_run(steps), roots)
        seen = set()
        while waiting:
            file = waiting.pop()
            if file in seen or not os.path.isfile(file) or not self._counts(file):  # noqa: PTH113
                continue
            seen.add(file)
            if included.is_installed(file):
                continue
            name = _name(file, here)
            found[str(file) if found.get(name, file) != file else name] = file
            if tree := tree_of(file):
                script_roots = [file.resolve().parent, *added_to_path(tree, file), *roots]
                found |= self._imported(list(imported([tree])), script_roots)
            else:
                waiting += sorted(included.used_by(file, here, search_path))
                found |= self._imported(_modules_run([[included.shell_text(file)]]), [file.parent, *roots])
        return {name: file for name, file in sorted(found.items()) if file not in listed}

    def _imported(self, modules: list[str], roots: list[Path]) -> _Files:
        reached = modules_reached(dict.fromkeys(modules), roots, self._definitions)
        return {name: file for name, (file, _) in reached.items()}


def _name(file: Path, here: Path) -> str:
    """A file's name in the journal, which stays if the project is moved."""
    return str(file.relative_to(here)) if file.is_relative_to(here) else f".../{file.name}"


def _outputs(command: Command, written: Collection[str]) -> _Files:
    """The files that a command is given to write: logs, targets, and those that hold nothing yet."""
    here, found = Path(command.here), {}
    for step in _steps(command):
        targets = included.outputs_in(" ".join(step).replace(f"{here}/", "{here}/"), here)
        for word in [*step[1:], *_env(command)]:
            for path in included.paths_in(word, here):
                if not (path.is_relative_to(here) or (path.parent.name and stamp(path.parent))):
                    continue  # It only looks like a path, and may be a piece of a secret.
                name, is_new = _name(path, here), _is_blank(path) and not included.is_script(path)
                if is_new or path in targets or path.suffix == ".log" or name in written:
                    found[name] = path
    return found


def _is_blank(path: Path) -> bool:
    version = stamp(path)
    return version is None or (
        not version[0] if path.is_file() else path.is_dir() and not any(path.glob("*"))
    )


def _steps(command: Command) -> list[list[str]]:
    return [list(map(str, step)) for step in command.steps or [command.args]]


def _env(command: Command) -> list[str]:
    return [str(value) for name, value in command.env.items() if not is_credential(name)]


def _modules_run(steps: list[list[str]]) -> list[str]:
    """The modules that `python -m` runs, and those that `python -c` imports."""
    modules = []
    for step in steps:
        words = " ".join(step).split()
        for flag, module in pairwise(words):
            modules += with_packages(f"{module}.__main__") if flag == "-m" else []
        for flag, code in pairwise(step):
            if flag == "-c" and (tree := parse(code)):
                modules += imported([tree])
    return modules


def _settings(command: Command) -> Digests:
    """The digests of a command's own keys. An output may be added or dropped, so each stands alone."""
    env = {name: str(value) for name, value in command.env.items() if not is_credential(name)}
    if os.environ.keys() <= command.env.keys():  # It passes on the job's own variables too.
        env = {name: value for name, value in env.items() if value != os.environ.get(name)}
    settings = {f"env.{name}": _concealed(name, value, Path(command.here)) for name, value in env.items()}
    others = {
        "stdin": command.stdin,
        "outputs": bool(command.outputs),
        "templates": _sorted(command.templates),
    }
    for key, value in others.items():
        settings[key] = spelled({"value": hashed(str(value).replace(f"{command.here}/", ""))})
    outputs = {
        f"outputs.{name}": _sorted(spec if isinstance(spec, Mapping) else {"regex": spec})
        for name, spec in command.outputs.items()
    }
    return {
        "settings": settings,
        "outputs": {n: spelled({"value": hashed(str(s))}) for n, s in outputs.items()},
    }


def _sorted(table: Mapping[str, Any]) -> list[tuple[str, str]]:
    return sorted((name, str(value)) for name, value in table.items())


def _concealed(name: str, value: str, here: Path) -> str:
    """The digest of a variable that may hold a secret under any name. It is slow, so that guessing is too."""
    spelling = Spelling(here)
    ways = spelling.ways(str(spelling.plain(value)))
    return spelled({way: _slow_hash(name, text) for way, text in ways.items()})


def _slow_hash(salt: str, text: str) -> str:
    return hashlib.pbkdf2_hmac("sha256", text.encode(), hashed(salt).encode(), 20_000, dklen=4).hex()


def _walk(path: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The file, or the folder and all under it, less campaigns and what editors and interpreters leave."""
    if path.is_file():
        yield path
    elif path.is_dir() and path.resolve() not in above and not (above and (path / JOURNAL).exists()):
        yield path
        for entry in sorted(path.glob("*")):
            if not any(map(entry.match, _CLUTTER)):
                yield from _walk(entry, above | {path.resolve()})
