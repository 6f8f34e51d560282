"""An external program as a simulator."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import sys
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.derived import Formulas
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.fidelities import Name, family, knob_columns
from mfbo_ray.problem.parsing import encoding_of, read_bytes, with_keys
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.problem.variables import Categorical
from mfbo_ray.simulators import disk, mpi, shell
from mfbo_ray.simulators.answer_files import LOGS, AnswerFiles
from mfbo_ray.simulators.arguments import check_program, own_files
from mfbo_ray.simulators.base import Busy, Run, Simulator, Stopped
from mfbo_ray.simulators.checkpoints import EarlierOutput, check_patterns
from mfbo_ray.simulators.clock import Stopwatch
from mfbo_ray.simulators.formats import Spread, check_format, sample_designs
from mfbo_ray.simulators.output_parsing import RESULT, read_answer
from mfbo_ray.simulators.patterns import Pattern
from mfbo_ray.simulators.placeholders import Unknown, fill, formats_in, understood_names, unfilled
from mfbo_ray.simulators.process import STDERR, STDOUT, Exit, Process

INPUT = "input.json"
#: SIGHUP, SIGINT, SIGKILL, SIGTERM, and SIGXFSZ for a limit on file sizes. Windows has no names for some.
_FROM_OUTSIDE = (1, 2, 9, 15, 25)
_SHELL = 128  # A shell or mpirun adds this to the signal that killed its child.


@dataclass(frozen=True)
class Command(Simulator):
    """An external program as a simulator. It runs without a shell, in a folder of its own with input.json.

    Args:
        args: The program and its arguments, as a list. Placeholders such as `{span}`, `{fidelity}` and
            `{here}` are filled for each trial.
        steps: In place of `args`, several such lists, which run in turn. The first that fails ends the trial.
        here: The folder to which `files` and templates are relative, and for which `{here}` stands. The
            default is the working folder at the time that the command is made.
        env: Further environment variables, whose values may hold placeholders. By default there are none.
        files: What is copied into the trial's folder: files, folders or patterns. By default nothing is.
        templates: Maps a file to write in the trial's folder to the template that fills it. By default there
            are none.
        stdin: A file in the trial's folder to feed to the first program. By default its input is empty.
        outputs: Maps an output to a regular expression for the program's standard output, whose last match
            gives it in its first group. Or to a dict of `regex` or `column`, and `file`, `after`, `until`,
            `reduce` and `last`. By default the outputs are read from result.json, or else from the last line
            of standard output.
    """

    args: Sequence[str | float] = ()
    steps: Sequence[Sequence[str | float]] = field(default=(), kw_only=True)
    here: str | os.PathLike[str] = field(default=".", kw_only=True)
    env: Mapping[str, str | float] = field(default_factory=dict, kw_only=True)
    files: Sequence[str] = field(default=(), kw_only=True)
    templates: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    stdin: str | None = field(default=None, kw_only=True)
    outputs: Mapping[str, str | Mapping[str, Any]] = field(default_factory=dict, kw_only=True)
    _formulas: Formulas | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.args and self.steps:
            raise InputError("it has both a command and steps. Make the command one of the steps.")
        if isinstance(self.steps, str) or (
            self.steps and all(isinstance(s, str) and " " not in s for s in self.steps)
        ):
            raise InputError(
                'steps must be a list of commands, such as [["mesh", "a.geo"], ["solve", "a.msh"]].'
            )
        for key, args in self._commands().items():
            if isinstance(args, str):
                raise InputError(f"{key} must be a list, as it runs without a shell. {shell.as_list(args)}")
            if not args or not isinstance(args, Sequence):
                raise InputError(f"{key} is empty. List the program and its arguments.")
        if isinstance(self.files, str):
            raise InputError(f"files must be a list. Write [{self.files!r}].")
        for name in self.templates:
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"templates writes {name!r}, outside the trial's folder. Use a plain name.")
        object.__setattr__(self, "here", Path(self.here).resolve())
        self.patterns()

    def with_formulas(self, formulas: Formulas) -> "Command":
        return replace(self, _formulas=formulas)

    def run(self, run: Run) -> Any:
        patterns = self.patterns()
        names = {RESULT, *(pattern.file for pattern in patterns.values())}
        self._prepare(run, names)
        earlier = EarlierOutput(run.folder, patterns) if run.resumes else None
        files = AnswerFiles(run.folder, names)
        self._run_steps(run, files)
        disk.check_whole([run.folder / name for name in names | {STDOUT}], files.printed(STDERR))
        unwritten = files.unwritten()
        for name in names.intersection(unwritten):  # A template has made it, or an earlier attempt.
            (run.folder / name).rename(run.folder / f"{name}.unchanged")
        if earlier:
            return earlier.answer(run, unwritten)
        return read_answer(run.folder, patterns, run.cheap, run.outputs)

    def _prepare(self, run: Run, answers: Set[str]) -> None:
        """Put the inputs in the trial's folder, but none of the files that will hold the `answers`."""
        values = self._values(run)
        params = self._params(run) if isinstance(run.fidelity, str) else {}
        inputs = json.dumps({**params, **run.x, "fidelity": run.fidelity}, indent=2)
        # An earlier attempt's copies are whole if it wrote the input. The solver may have changed them.
        has_copies = run.resumes and (run.folder / INPUT).exists()
        old = {RESULT}
        for source, copy in self._copies(Path(values["here"])):
            if not (has_copies and (run.folder / copy).exists()):
                (run.folder / copy).parent.mkdir(parents=True, exist_ok=True)
                if source.is_dir():
                    shutil.copytree(source, run.folder / copy, dirs_exist_ok=True)
                else:
                    shutil.copy(source, run.folder / copy)
                old |= {name for name in {*answers, *LOGS} if Path(name).is_relative_to(copy)}
        for name in old:
            (run.folder / name).unlink(missing_ok=True)
        for name, content in {INPUT: inputs.encode(), **self._decks(values)}.items():
            (run.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (run.folder / name).write_bytes(content)
            if name in self.templates:
                shutil.copymode(Path(values["here"], self.templates[name]), run.folder / name)

    def _run_steps(self, run: Run, files: AnswerFiles) -> None:
        stopwatch, steps = run.stopwatch or Stopwatch(), self.arguments(run)
        began = stopwatch.seconds
        for number, args in enumerate(steps):
            left = run.timeout and max(run.timeout - (stopwatch.seconds - began), 1e-3)
            stdin = self.stdin if self.stdin and not number else os.devnull
            with Process(args, run.folder, self._environment(run, args), left, stdin) as process:
                before = stopwatch.seconds
                end = disk.wait_with_room(process, run.folder)
            stopwatch.set(before + end.seconds)  # Of this process and the program, only one may be suspended.
            program = f"step {number + 1} ({args[0]})" if steps[1:] else args[0]
            _check_exit(end, program, run, end.code and mpi.rank_kill(args, end.code, files.printed(STDOUT)))

    def arguments(self, run: Run) -> list[list[str]]:
        """Each step's program and arguments, filled for the run."""
        values = self._values(run)
        return [[fill(str(arg), values) for arg in args] for args in self._commands().values()]

    def check(self, problem: Problem, *, local: bool) -> None:
        for fidelity in problem.fidelities:
            self.check_fidelity(problem, fidelity.name, local=local)

    def check_fidelity(self, problem: Problem, fidelity: Name, *, local: bool) -> None:
        here = Path(self.here)
        run, level = self._sample_run(problem, fidelity), problem.fidelities[problem.level(fidelity)]
        with located("steps" if self.steps else "command"):
            steps = self.arguments(run)
        with located("env"):
            environment = self._environment(run)
        decks, warm = self._decks(self._values(run)), replace(run, start=here / "start")
        filled = self.arguments(warm), self._own_variables(warm), self._decks(self._values(warm))
        if level.start_from and filled == (steps, self._own_variables(run), decks):
            raise InputError(
                f"{fidelity!r} has start_from, but the solver is never told the folder. Put {{trial.start}} "
                f"in the command, env or a template."
            )
        provided = {name.parts[0] for _, name in self._copies(here)} | {
            Path(n).parts[0] for n in self.templates
        }
        if self.stdin and self.stdin != INPUT and Path(self.stdin).parts[0] not in provided:
            raise InputError(f"stdin names {self.stdin!r}, which no trial's folder holds. List it in files.")
        for number, ((key, given), args) in enumerate(zip(self._commands().items(), steps, strict=True)):
            # An earlier step may make a later one's program.
            made = (
                {Path(args[0]).parts[0]}
                if number and os.sep in args[0] and not Path(args[0]).is_absolute()
                else set()
            )
            path = environment["PATH"] if local and not level.submit else None
            check_program(key, str(given[0]), args, here, provided | made, path)
        self._check_placeholders(problem, run)
        if level.checkpoints:
            check_patterns(self.patterns())

    def _check_placeholders(self, problem: Problem, run: Run) -> None:
        """Refuse braces through which the solver would not get the value that is recorded."""
        values, texts = self._values(run), self._texts()
        understood = understood_names("\n".join(text for _, text in texts), values)
        formats = {}
        for where, text in texts:
            if message := unfilled(text, values, understood):
                raise InputError(f"{where}: {message}")
            for name, spec in formats_in(text, values, deck=where.startswith("template")):
                if spec and not name.startswith("trial."):
                    formats[name, spec] = where
        if not formats:
            return
        settings = itertools.cycle([each.name for each in problem.range or []] or [run.fidelity])
        samples = [self._values(replace(run, x=x, fidelity=next(settings))) for x in sample_designs(problem)]
        for (name, spec), where in formats.items():
            with located(where):
                check_format(name, spec, Spread.of(problem, name, [sample[name] for sample in samples]))

    def _texts(self) -> list[tuple[str, str]]:
        """Each text that may hold placeholders, after what a message calls its place."""
        words = {**self._commands(), "env": list(self.env.values())}
        texts = [(key, str(word)) for key, each in words.items() for word in each]
        for source in self.templates.values():
            raw = read_bytes(Path(self.here, source))
            texts.append((f"template {source}", raw.decode(encoding_of(raw), "replace")))
        return texts

    def doubts(self, problem: Problem) -> list[str]:
        values = self._values(self._sample_run(problem, problem.target.name))
        found = [f"{where}: {doubt}" for where, text in self._texts() if (doubt := unfilled(text, values))]
        commands = [list(map(str, args)) for args in self._commands().values()]
        return [*filter(None, map(shell.stray_operator, commands)), *found]

    def named_files(self, problem: Problem, fidelity: Name) -> dict[str, dict[Path, Path]]:
        here, run = Path(self.here), self._sample_run(problem, fidelity)
        # An argument may name a file by a choice, as {here}/{alloy}.mat does, or by a range's setting.
        runs = [
            replace(run, x=run.x | {name: choice})
            for name, variable in problem.variables.items()
            if isinstance(variable, Categorical)
            for choice in variable.choices
        ]
        runs += [replace(run, fidelity=setting.name) for setting in problem.range or []]
        args: set[str] = set()
        for each in [run, *runs]:
            with contextlib.suppress(InputError):  # A format that suits only some choices.
                args.update(*self.arguments(each))
        named = {
            "command": [file for arg in args for file in own_files(arg, here)],
            "templates": [here / source for source in self.templates.values()],
            "files": [source for source, _ in self._copies(here)],
        }
        return {
            key: {path.relative_to(here) if path.is_relative_to(here) else path: path for path in paths}
            for key, paths in named.items()
        }

    def folders(self) -> list[Path]:
        return [Path(self.here)]

    def describe(self, fidelity: Name) -> Any:
        steps = [list(map(str, args)) for args in self._commands().values()]
        return steps if steps[1:] else steps[0]

    def _commands(self) -> dict[str, Sequence[str | float]]:
        """The steps, or the one command, by what a message calls each."""
        return {f"steps[{number}]": args for number, args in enumerate(self.steps)} or {"command": self.args}

    def _sample_run(self, problem: Problem, fidelity: Name) -> Run:
        """A run at the middle of the space, with an id that no trial has."""
        x = problem.space.decode(np.full(problem.space.dimension, 0.5))
        return Run(x, fidelity, Path(self.here, "trial"), trial=-1)

    def _values(self, run: Run) -> dict[str, Any]:
        here = run.moved.get(str(self.here), str(self.here))
        trial = {"trial.id": run.trial, "trial.cpus": run.threads, "trial.folder": str(run.folder)}
        trial["trial.start"] = str(run.start or "")
        knobs = {} if isinstance(run.fidelity, str) else run.fidelity
        spelled = {"fidelity": json.dumps(knobs) if knobs else run.fidelity}
        own = {**knobs, **run.x}
        if self._formulas:
            own = {**self._params(run), **own, **self._formulas.of_inputs(run.x, run.fidelity)}
            own = {n: Unknown(self._formulas.sources(n)) for n in self._formulas.formulas} | own
        return {**trial, **own, **spelled, **knob_columns(run.fidelity), "here": here}

    def _params(self, run: Run) -> dict[str, Any]:
        return self._formulas.params(run.fidelity) if self._formulas else {}

    def _environment(self, run: Run, args: Sequence[str] = ()) -> dict[str, str]:
        # Last on the path, so that `python` is found in an environment that was never activated.
        path = os.pathsep.join([os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)])
        inherited = {name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"}
        # Under a launcher the cores go to ranks, and not to the threads of each.
        threads = (replace(run, cpus=1) if mpi.has_launcher(args) else run).thread_variables
        if not run.nodes:  # A batch job's allocation is the trial's own.
            inherited = mpi.on_this_node(inherited)
        return {**inherited, "PATH": path, "PWD": str(run.folder), **threads, **self._own_variables(run)}

    def _own_variables(self, run: Run) -> dict[str, str]:
        values = self._values(run)
        return {name: fill(str(value), values) for name, value in self.env.items()}

    def _copies(self, here: Path) -> list[tuple[Path, Path]]:
        """Each file or folder to copy, with its name in the trial's folder."""
        copies = {}
        for pattern in self.files:
            exact = here / pattern
            sources = (
                [exact]
                if exact.exists()
                else sorted(Path(exact.anchor).glob(str(exact)[len(exact.anchor) :]))
            )
            if not sources:
                raise InputError(f"files lists {pattern!r}, but nothing in {here} matches. Correct it.")
            for source in sources:
                inside = source.is_relative_to(here) and ".." not in source.parts
                name = source.relative_to(here) if inside else Path(source.name)
                if not name.parts or name.parts == ("..",):
                    raise InputError(
                        f"files lists {pattern!r}, which may hold the trials themselves. Name its parts."
                    )
                copies[name] = source
        return [(source, name) for name, source in copies.items() if not set(name.parents) & set(copies)]

    def _decks(self, values: Mapping[str, Any]) -> dict[str, bytes]:
        """Each template filled, and otherwise byte for byte as it was."""
        decks = {}
        for name, source in self.templates.items():
            with located(f"template {source}"):
                raw = read_bytes(Path(values["here"], source))
                encoding = encoding_of(raw)
                text = fill(raw.decode(encoding, "surrogateescape"), values, deck=True)
                decks[name] = text.encode(encoding, "surrogateescape")
        return decks

    def patterns(self) -> dict[str, Pattern]:
        """Where each of `outputs` is found."""
        patterns = {}
        for name, spec in self.outputs.items():
            with located(f"outputs.{name}"):
                keys = [each.name for each in fields(Pattern)]
                patterns[name] = (
                    Pattern(**with_keys(spec, keys)) if isinstance(spec, Mapping) else Pattern(spec)
                )
        return patterns


def _check_exit(end: Exit, program: str, run: Run, rank_kill: int | None) -> None:
    """Raise the reason for which a program that has ended gave no answer, if there is one."""
    if end.timed_out:
        raise BadAnswer(f"timed out: the time limit of {run.timeout:g} s was reached")
    if end.code in run.retry_codes:
        raise Busy(f"{program} ended with exit code {end.code}, which is among retry_codes")
    if rank_kill:
        raise Stopped(f"a rank of {program} was killed by signal {rank_kill} ({signal.strsignal(rank_kill)})")
    if end.code < 0 or end.code - _SHELL in _FROM_OUTSIDE:
        number = -end.code if end.code < 0 else end.code - _SHELL
        reason = f"{program} was killed by signal {number} ({signal.strsignal(number)})"
        raise Stopped(reason) if number in _FROM_OUTSIDE else BadAnswer(reason)
    if end.code:
        raise BadAnswer(f"{program} ended with exit code {end.code}")


@dataclass(frozen=True)
class Commands(Simulator):
    """A simulator with a `Command` for each named fidelity, or one for a whole range: see `family`."""

    by_fidelity: Mapping[str, Command]
    outputs: Sequence[str]
    timeouts: Mapping[str, float | None]

    def with_formulas(self, formulas: Formulas) -> "Commands":
        commands = {name: command.with_formulas(formulas) for name, command in self.by_fidelity.items()}
        return replace(self, by_fidelity=commands, outputs=formulas.simulated)

    def run(self, run: Run) -> Any:
        timed = replace(run, timeout=run.timeout or self.timeouts[family(run.fidelity)], outputs=self.outputs)
        return self.by_fidelity[family(run.fidelity)].run(timed)

    def check(self, problem: Problem, *, local: bool) -> None:
        for name, command in self.by_fidelity.items():
            with located("fidelities" if problem.range else f"fidelity {name!r}"):
                command.check_fidelity(problem, problem.target.name if problem.range else name, local=local)

    def doubts(self, problem: Problem) -> list[str]:
        return [doubt for command in self.by_fidelity.values() for doubt in command.doubts(problem)]

    def named_files(self, problem: Problem, fidelity: Name) -> dict[str, dict[Path, Path]]:
        return self.by_fidelity[family(fidelity)].named_files(problem, fidelity)

    def folders(self) -> list[Path]:
        return list({Path(command.here): None for command in self.by_fidelity.values()})

    def describe(self, fidelity: Name) -> Any:
        return self.by_fidelity[family(fidelity)].describe(fidelity)
