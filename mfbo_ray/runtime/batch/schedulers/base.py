"""What a job asks of any scheduler, and what any scheduler says of a job."""

import math
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import ClassVar

from mfbo_ray.problem.fidelities import Fidelity

_TIMEOUT = 120.0  # Seconds that a scheduler has to answer.
_MARGIN = 300.0  # Seconds that a job asks for beyond the trial's time limit, for `setup` and the outputs.


class SchedulerError(Exception):
    """A scheduler's program failed. The message is what it said."""


class Unavailable(SchedulerError):
    """The scheduler is down or busy, or the user has as many jobs as it allows. That passes by itself."""


class State(Enum):
    WAITING = auto()
    #: It waits for something other than its turn, and so may never start.
    HELD = auto()
    RUNNING = auto()
    #: It has ended by itself, at its time limit, or in any other way.
    EXITED = auto()
    TIMED_OUT = auto()
    STOPPED = auto()


@dataclass(frozen=True)
class Listed:
    """A job as the scheduler lists it. `reason` has the scheduler's words for why it waits or how it ended.

    `seconds` is how long it has run, where that is known.
    """

    id: str
    name: str
    state: State
    reason: str = ""
    seconds: float | None = None

    @property
    def ended(self) -> bool:
        return self.state in (State.EXITED, State.TIMED_OUT, State.STOPPED)


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a fidelity's job asks for. `cpus`, `gpus` and `megabytes` are those of each node.

    Zero and None leave it to the scheduler. Whatever the user's `options` ask for goes before the rest.
    """

    nodes: int
    cpus: int
    gpus: int
    megabytes: int
    minutes: int
    queue: str | None
    account: str | None
    options: Sequence[str]

    @classmethod
    def of(cls, fidelity: Fidelity) -> "Needs":
        submit = fidelity.batch
        assert submit is not None
        return cls(
            nodes=submit.nodes,
            cpus=int(fidelity.cpus) // submit.nodes,
            gpus=int(fidelity.gpus) // submit.nodes,
            megabytes=math.ceil((fidelity.memory or 0) / submit.nodes / 2**20),
            minutes=math.ceil((fidelity.timeout + _MARGIN) / 60) if fidelity.timeout else 0,
            queue=submit.queue,
            account=submit.account,
            options=submit.options,
        )

    def stated(self, *flags: str) -> list[str]:
        """The values that `options` give these flags, as in `-l x`, `-lx`, `--gres x` and `--gres=x`."""
        values = []
        for flag in flags:
            joined = f"{flag}=" if flag.startswith("--") else flag
            for option, following in zip(self.options, [*self.options[1:], ""], strict=False):
                if option == flag:
                    values.append(following)
                elif option.startswith(joined):
                    values.append(option.removeprefix(joined))
        return values


class Scheduler(ABC):
    """A batch scheduler, whose programs run in the user's `environment`."""

    name: ClassVar[str]
    #: Finds, in what a program has said, that the scheduler is `Unavailable`.
    unavailable: ClassVar[str]

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = dict(environment)
        self._environment.pop("RAY_AUTH_TOKEN", None)
        if {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"} & set(
            environment
        ):  # These are the campaign's own GPUs.
            self._environment.pop("CUDA_VISIBLE_DEVICES", None)

    @abstractmethod
    def submit(self, name: str, needs: Needs, script: Path) -> str:
        """Submit a job that runs the bash `script` once, in the user's environment, and return its id."""

    @abstractmethod
    def jobs(self, queues: Collection[str]) -> list[Listed]:
        """The user's jobs, with those in the `queues`. Some that have ended or moved may be missing."""

    @abstractmethod
    def look_up(self, job: str) -> Listed | None:
        """The job with this id, which `jobs` has left out, if the scheduler still knows it."""

    @abstractmethod
    def cancel(self, job: str) -> None:
        """Cancel the job with this id."""

    def _submit(self, command: list[str], pattern: str, folder: Path, script: str = "") -> str:
        """Run the command that submits a job, and find the id in its answer. Sites add lines of their own."""
        said = self._run(command, folder, script)
        if ids := re.findall(pattern, said, re.MULTILINE):
            return ids[-1]
        raise SchedulerError(f"{command[0]} named no job: {said.strip()}")

    def _run(self, command: list[str], folder: Path | None = None, text: str = "") -> str:
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=self._environment,
                input=text.encode(errors="surrogateescape"),
                capture_output=True,
                timeout=_TIMEOUT,
            )
        except OSError as error:
            raise SchedulerError(f"{command[0]}: {error.strerror}") from None
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{command[0]}: no answer in {_TIMEOUT:g} s") from None
        if done.returncode:
            said = " ".join((done.stderr + done.stdout).decode(errors="replace").split())
            kind = Unavailable if re.search(self.unavailable, said, re.IGNORECASE) else SchedulerError
            raise kind(said[:600] or f"{command[0]} ended with exit code {done.returncode}")
        return done.stdout.decode(errors="replace")


def seconds_in(duration: str) -> float | None:
    """The seconds in a text of the form [[days-]hours:]minutes:seconds, or None if it is another."""
    if not (match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", duration)):
        return None
    days, hours, minutes, seconds = map(int, match.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
