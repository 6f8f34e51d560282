"""One attempt at a trial: from a simulator and a folder to an outcome, whatever the simulator does."""

import contextlib
import json
import shutil
import socket
import time
import traceback
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import BadAnswer, read_outputs
from mfbo_ray.simulators import disk
from mfbo_ray.simulators.base import Busy, Run, Simulator, StartAnew, Stopped
from mfbo_ray.simulators.clock import Stopwatch
from mfbo_ray.simulators.function import call
from mfbo_ray.simulators.output_parsing import tail
from mfbo_ray.simulators.process import STDERR, STDOUT
from mfbo_ray.simulators.start_copy import with_own_start

#: Which trials keep their folders.
KEEP = ("all", "failed", "none")
#: Marks a trial's folder that outlasts `keep` because other trials may start from it.
FOR_STARTS = ".for-starts"
_SAVED = ".outcome.json"
#: Marks a folder whose checkpoint the next attempt must not go on from.
_ANEW = ".start-anew"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The result of one attempt at a trial, which has either `outputs` or an `error`.

    `signalled` marks a program that was ended from outside, or that was `busy` and asks for another try.
    """

    trial: int
    outputs: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    signalled: bool = False
    busy: bool = False
    seconds: float | None = None
    started: float | None = None
    node: str | None = None

    def save(self, folder: Path) -> bool:
        """Write it to the trial's folder, where it outlives every process until the journal has it.

        It is only a spare copy, so a failure just returns False.
        """
        with contextlib.suppress(OSError):
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
            (folder / _SAVED).write_bytes(json.dumps(vars(self)).encode())
            return True
        return False

    @classmethod
    def saved(cls, folder: Path) -> "Outcome | None":
        try:
            return cls(**json.loads((folder / _SAVED).read_bytes()))
        except (OSError, ValueError, TypeError):  # None was saved, or only in part.
            return None

    @staticmethod
    def forget(folder: Path) -> None:
        (folder / _SAVED).unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # It holds other files, or is gone.
            folder.rmdir()


def trial_folder(directory: Path, trial: int) -> Path:
    return directory / "trials" / f"{trial:05d}"


def attempt(
    evaluate: Callable[[Design, str], Any],
    required: Sequence[str],
    run: Run,
    keep: str,
    objectives: Container[str] | None = None,
    lists: Container[str] = (),
) -> Outcome:
    """Run the simulator. An `OSError` means that this machine's disk is at fault, and not the design.

    `required`, `objectives` and `lists` are as `read_outputs` takes them.
    """
    checkpoints = run.resumes
    resumes = checkpoints and run.folder.is_dir() and not (run.folder / _ANEW).exists()
    if not resumes:
        _fresh_folder(run.folder, keep)
    outputs, error, signalled, busy = {}, None, False, False
    started, stopwatch = time.time(), Stopwatch()
    run = replace(run, outputs=required, resumes=resumes, stopwatch=stopwatch)
    with with_own_start(run, without=(_SAVED, FOR_STARTS)) as run:
        try:
            answer = evaluate.run(run) if isinstance(evaluate, Simulator) else call(evaluate, run)
            outputs = read_outputs(answer, required, run.cheap, objectives, lists, [*run.x, *run.params])
        except (BadAnswer, Stopped) as reason:
            error, signalled, busy = str(reason), isinstance(reason, Stopped), isinstance(reason, Busy)
            if isinstance(reason, StartAnew):
                (run.folder / _ANEW).touch()
                error = f"it must start anew, as {error}"
        except (Exception, SystemExit) as raised:
            if isinstance(raised, disk.DiskFull) or _is_shutdown(raised):
                raise
            error = _explain(raised)
        seconds = stopwatch.seconds
        if error is not None:
            disk.check_room(run.folder)
    if error is not None:
        error = _with_log(error, run.folder)
        signalled = signalled or bool(disk.complaint(error))
    kept = keep == "all" or (keep == "failed" and error is not None) or (checkpoints and signalled)
    if not kept and run.is_start and error is None:
        kept = True
        (run.folder / FOR_STARTS).touch()
    _clean_folder(run.folder, kept)
    node = socket.gethostname()
    return Outcome(
        trial=run.trial,
        outputs=outputs,
        error=error,
        signalled=signalled,
        busy=busy,
        seconds=seconds,
        started=started,
        node=node,
    )


def attempt_of(problem: Problem, run: Run, keep: str) -> Outcome:
    """`attempt` with the problem's simulator and outputs."""
    assert problem.evaluate is not None
    formulas = problem.formulas
    return attempt(problem.evaluate, formulas.simulated, run, keep, problem.objectives, formulas.lists)


def _fresh_folder(folder: Path, keep: str) -> None:
    """Make an empty folder for an attempt, and move an earlier attempt's aside.

    The earlier files must not pass for this attempt's, but their logs may say why it was lost.
    """
    if folder.exists():
        earlier = folder.with_name(f"{folder.name}.lost")
        shutil.rmtree(earlier, ignore_errors=True)
        folder.rename(earlier)
        _clean_folder(earlier, keep != "none")
        Outcome.forget(earlier)
    folder.mkdir(parents=True, exist_ok=True)


def _clean_folder(folder: Path, keep: bool) -> None:
    if not keep:
        shutil.rmtree(folder, ignore_errors=True)
    for log in (folder / STDOUT, folder / STDERR):
        if log.is_file() and not log.stat().st_size:
            log.unlink()


def _is_shutdown(raised: BaseException) -> bool:
    """Whether the exception is Ray's shutdown of this worker, and not the simulator's own.

    Ray ends a worker that gets SIGTERM by raising SystemExit from its signal handler.
    """
    frames = traceback.extract_tb(raised.__traceback__)
    return isinstance(raised, SystemExit) and any(frame.name == "sigterm_handler" for frame in frames)


def _explain(raised: BaseException) -> str:
    """The exception, then the traceback from the simulator's own code down."""
    frames = traceback.extract_tb(raised.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    summary = "".join(traceback.format_exception_only(raised)).strip()
    return "\n".join([summary, "".join(traceback.format_list(own)).rstrip()]).strip()


def _with_log(error: str, folder: Path) -> str:
    """The error, followed by the end of the simulator's log. The error is noted in the folder too."""
    name = STDERR if tail(folder / STDERR) else STDOUT
    said = tail(folder / name)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / STDERR).open("a", encoding="utf-8", errors="replace") as log:
        log.write(f"\nmfbo-ray: {error}\n")
    return f"{error}\nEnd of {name}:\n{said}" if said else error
