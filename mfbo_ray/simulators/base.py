"""What a simulator is given beyond the design, and the interface of those that are more than a function."""

import logging
import shutil
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.derived import Formulas
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.fidelities import Fidelity, Name, label
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.submit import SCHEDULERS
from mfbo_ray.problem.trial import Trial
from mfbo_ray.simulators.clock import Stopwatch

logger = logging.getLogger(__name__)

_THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "NUMEXPR")


@dataclass(frozen=True)
class Run:
    """One attempt at a trial. `moved` says where the user's folders lie on this node, if elsewhere.

    A `cheap` run is below the target, and need not give every output.
    """

    x: Design
    fidelity: Name
    folder: Path
    trial: int = 0
    cpus: float = 1
    timeout: float | None = None
    moved: Mapping[str, str] = field(default_factory=dict)
    cheap: bool = False
    #: The names that the answer is expected to hold, where they are known.
    outputs: Sequence[str] = ()
    retry_codes: Sequence[int] = ()
    #: Whether an earlier attempt's folder is kept. While the simulator runs: whether there was one.
    resumes: bool = False
    #: The folder of the trial to start from, on this node.
    start: Path | None = None
    #: Whether other trials may start from this one, so that its folder is needed if it succeeds.
    is_start: bool = False
    #: If it is a batch job, the nodes that share its `cpus`.
    nodes: int | None = None
    #: The names of its fidelity's params.
    params: Sequence[str] = ()
    #: While the simulator runs: what gives the outcome's `seconds`.
    stopwatch: Stopwatch | None = None

    @classmethod
    def of(
        cls, trial: Trial, fidelity: Fidelity, folder: Path, moved: Mapping[str, str], cheap: bool
    ) -> "Run":
        """An attempt at the trial, with the settings of its fidelity."""
        own = cls(trial.x, trial.fidelity, folder, trial.id, fidelity.cpus, fidelity.timeout, moved, cheap)
        nodes = fidelity.batch.nodes if fidelity.batch else None
        own = replace(own, retry_codes=fidelity.retry_codes, resumes=fidelity.checkpoints, nodes=nodes)
        return replace(own, params=list(fidelity.params))

    @property
    def threads(self) -> int:
        return max(int(self.cpus), 1)

    @property
    def thread_variables(self) -> dict[str, str]:
        here = max(self.threads // (self.nodes or 1), 1)
        return {f"{library}_NUM_THREADS": str(here) for library in _THREAD_VARIABLES}


class Stopped(Exception):
    """A program was ended by a signal from outside, as a scheduler sends when time is up."""


class Busy(Stopped):
    """A program asks to be tried again later, as when a licence server has none left."""


class StartAnew(Busy):
    """A program has gone on from a checkpoint, and its answer may differ from that of a run in one go."""


class Simulator(ABC):
    """An `evaluate` that keeps its own time limit, and works in the trial's folder."""

    @abstractmethod
    def run(self, run: Run) -> Any:
        """Run one attempt and return its answer, or raise `BadAnswer` to say why there is none."""

    def with_formulas(self, formulas: Formulas) -> "Simulator":
        """The simulator for a problem with these formulas and params. A `Problem` asks for it."""
        return self

    def check(self, problem: Problem, *, local: bool) -> None:  # noqa: B027
        """Raise `InputError` for what would fail every trial. With `local`, trials run on this machine."""

    def doubts(self, problem: Problem) -> list[str]:
        """Warnings about what can run, but may not be what the user meant."""
        return []

    def named_files(self, problem: Problem, fidelity: Name) -> dict[str, dict[Path, Path]]:
        """The user's files and folders on which a fidelity's results depend, by the key that names them.

        Each is listed under a name that stays when the user's folder is moved.
        """
        return {}

    def folders(self) -> list[Path]:
        """The user's folders that it reads."""
        return []

    def describe(self, fidelity: Name) -> Any:
        """A description of the fidelity's simulator, which must suit JSON.

        If it changes, earlier results of the fidelity are stale.
        """
        return None

    def __call__(self, x: Design, fidelity: Name) -> Any:
        with tempfile.TemporaryDirectory(prefix="mfbo-") as folder:
            return self.run(Run(dict(x), fidelity, Path(folder)))


def check_simulator(problem: Problem, *, local: bool) -> None:
    if problem.evaluate is None:
        raise InputError(
            "the problem has no simulator. Give it evaluate=, or in a campaign file, a command for each "
            "fidelity. To run its trials by hand, use `mfbo-ray ask` and `mfbo-ray tell`."
        )
    if sys.platform == "win32":
        raise InputError(
            "trials cannot be run on Windows. Use WSL, or run them yourself with `mfbo-ray ask` and "
            "`mfbo-ray tell` (in Python, Optimizer)."
        )
    for fidelity in problem.fidelities:
        if fidelity.batch and not shutil.which(program := SCHEDULERS[fidelity.batch.scheduler]):
            raise InputError(
                f"fidelity {label(fidelity.name)!r} has submit, but {program} is not found. Start the "
                f"campaign where jobs can be submitted, or leave submit out."
            )
    if isinstance(problem.evaluate, Simulator):
        problem.evaluate.check(problem, local=local)
    elif warm := [fidelity.name for fidelity in problem.fidelities if fidelity.start_from]:
        raise InputError(
            f"fidelity {warm[0]!r} has start_from, but a function is given no folder to start from. Make the "
            f"simulator a Command that uses {{trial.start}}, or leave start_from out."
        )


def warn_of_doubts(problem: Problem) -> None:
    problem.warn_of_likely_mistakes()
    if isinstance(problem.evaluate, Simulator):
        for doubt in dict.fromkeys(problem.evaluate.doubts(problem)):
            logger.warning("%s", doubt)
