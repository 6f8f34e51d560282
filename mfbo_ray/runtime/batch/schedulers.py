"""Submitting, listing and cancelling jobs on Slurm, PBS and LSF.

PSI/J writes the job scripts, and knows the commands that submit and cancel. Its own polling is not used: it
cannot find a job by name, and it fails every job when the scheduler is down for a minute.
"""

import getpass
import math
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.problem.submit import Submit

_TIMEOUT = 120.0  # Seconds that a scheduler has to answer.
_MARGIN = 300.0  # Seconds that a job asks for beyond the trial's time limit, for `setup` and the outputs.
#: Slurm's variables that say which cluster to use. All others describe a job.
_CLUSTER_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")


class SchedulerError(Exception):
    """A scheduler's program failed. The message is what it said."""


@dataclass(frozen=True)
class Listed:
    """A job as the scheduler lists it. `reason` says why it waits, where that is known."""

    id: str
    name: str
    state: str
    reason: str = ""


class Scheduler(ABC):
    """A batch scheduler, whose programs run in the user's `environment`."""

    name: ClassVar[str]
    #: The states of a job that has ended by itself, at its time limit, and in any other way.
    exited: ClassVar[tuple[str, ...]]
    timed_out: ClassVar[tuple[str, ...]] = ()
    stopped: ClassVar[tuple[str, ...]] = ()

    def __init__(self, environment: Mapping[str, str]) -> None:
        # These would filter the lists, or lend a job the shape of the allocation that the campaign runs in.
        foreign = ("SQUEUE_", "SCANCEL_", "RAY_AUTH_TOKEN")
        around = ("SLURM_", "SRUN_", "CUDA_VISIBLE_DEVICES") if "SLURM_JOB_ID" in environment else ()
        self._environment = {
            name: value
            for name, value in environment.items()
            if name in _CLUSTER_VARIABLES or not name.startswith((*foreign, *around))
        }

    def submit(self, name: str, fidelity: Fidelity, script: Path) -> str:
        """Submit a job that runs the bash `script`, and return its id. The job's files go beside that."""
        import psij

        submit = fidelity.batch
        assert submit is not None
        job = psij.Job(psij.JobSpec(attributes=psij.JobAttributes(queue_name=submit.queue)))
        self._describe(job.spec, fidelity, submit)
        context = {"job": job, "psij": {"launch_command": ["bash", script], "script_dir": str(script.parent)}}
        if fidelity.timeout:
            minutes = math.ceil((fidelity.timeout + _MARGIN) / 60)
            context["formatted_job_duration"] = self._duration(*divmod(minutes, 60))
        path, executor = script.with_name("job.sh"), _executor(self.name)
        with path.open("w") as file:
            executor.generate_submit_script(job, context, file)
        program, *arguments = executor.get_submit_command(job, path)
        options = [*submit.options, *self._options(name, fidelity, submit)]
        said = self._hand_over([program, *options, *arguments], path)
        try:
            return str(executor.job_id_from_submit_output(said))
        except (psij.SubmitException, IndexError):
            raise SchedulerError(f"{program} named no job: {said.strip()}") from None

    def cancel(self, job: Listed) -> None:
        self._run(_executor(self.name).get_cancel_command(job.id))

    def has_ended(self, job: Listed) -> bool:
        return job.state in (*self.exited, *self.timed_out, *self.stopped)

    @abstractmethod
    def jobs(self) -> Iterator[Listed]:
        """The user's jobs, from one call. Those that have ended may be missing."""

    @abstractmethod
    def _options(self, name: str, fidelity: Fidelity, submit: Submit) -> list[str]:
        """The options that name the job, keep the scheduler from running it again, and ask for the rest."""

    def _describe(self, spec: Any, fidelity: Fidelity, submit: Submit) -> None:
        """Put what the job holds, and who pays for it, into PSI/J's `spec`."""
        import psij

        spec.attributes.account = submit.account
        spec.resources = psij.ResourceSpecV1(
            node_count=submit.nodes,
            processes_per_node=int(fidelity.cpus) // submit.nodes,
            memory=math.ceil((fidelity.memory or 0) / submit.nodes) or None,
        )

    def _duration(self, hours: int, minutes: int) -> str:
        return f"{hours}:{minutes:02}:00"

    def _hand_over(self, command: list[str], script: Path) -> str:
        return self._run(command, script.parent)

    def _run(self, command: list[str], folder: Path | None = None, text: str = "") -> str:
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=self._environment,
                input=text,
                capture_output=True,
                errors="replace",
                timeout=_TIMEOUT,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            reason = error.strerror if isinstance(error, OSError) else f"no answer in {_TIMEOUT:g} s"
            raise SchedulerError(f"{command[0]}: {reason}") from None
        if done.returncode:
            said = " ".join((done.stderr + done.stdout).split())
            raise SchedulerError(said[:600] or f"{command[0]} ended with exit code {done.returncode}")
        return done.stdout


class _Slurm(Scheduler):
    name, exited, timed_out = "slurm", ("COMPLETED", "FAILED"), ("TIMEOUT",)
    stopped = ("BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED")

    def jobs(self) -> Iterator[Listed]:
        text = self._run(["squeue", "--me", "--all", "--noheader", "--states=all", "--format=%i|%j|%T|%r"])
        return (Listed(*cells) for line in text.splitlines() if len(cells := line.split("|")) == 4)

    def _options(self, name: str, fidelity: Fidelity, submit: Submit) -> list[str]:
        gpus = [f"--gres=gpu:{fidelity.gpus // submit.nodes}"] * bool(fidelity.gpus)
        return [f"--job-name={name}", "--no-requeue", *gpus]


class _Pbs(Scheduler):
    """PBS Professional and OpenPBS."""

    name, exited = "pbs", ("F", "X")

    def jobs(self) -> Iterator[Listed]:
        rows = map(str.split, self._run(["qstat", "-w", "-u", getpass.getuser()]).splitlines())
        return (
            Listed(r[0].partition(".")[0], r[3], r[9]) for r in rows if len(r) == 11 and r[0][0].isdigit()
        )

    def _options(self, name: str, fidelity: Fidelity, submit: Submit) -> list[str]:
        cpus, memory = int(fidelity.cpus) // submit.nodes, math.ceil((fidelity.memory or 0) / submit.nodes)
        chunk = f"ncpus={cpus}:mpiprocs={cpus}:ngpus={fidelity.gpus // submit.nodes}"
        # PSI/J's script has no place for GPUs.
        gpus = ["-l", f"select={submit.nodes}:{chunk}" + f":mem={memory}" * bool(memory)] * bool(
            fidelity.gpus
        )
        return ["-N", name, "-r", "n", *gpus]


class _Lsf(Scheduler):
    name, exited = "lsf", ("DONE", "EXIT")

    def jobs(self) -> Iterator[Listed]:
        try:
            text = self._run(["bjobs", "-noheader", "-o", "jobid job_name stat"])
        except SchedulerError as error:
            if "No unfinished job" not in str(error):
                raise
            text = ""
        return (Listed(*cells) for line in text.splitlines() if len(cells := line.split()) == 3)

    def _describe(self, spec: Any, fidelity: Fidelity, submit: Submit) -> None:
        """Nothing: PSI/J would ask with -nnodes and -G, which few sites accept."""

    def _options(self, name: str, fidelity: Fidelity, submit: Submit) -> list[str]:
        needs = f"span[ptile={int(fidelity.cpus) // submit.nodes}]"
        if fidelity.memory:
            needs += f" rusage[mem={math.ceil(fidelity.memory / submit.nodes / 2**20)}MB/host]"
        options = ["-J", name, "-rn", "-n", str(fidelity.cpus), "-R", needs]
        options += ["-gpu", f"num={fidelity.gpus // submit.nodes}"] * bool(fidelity.gpus)
        return options + (["-P", submit.account] if submit.account else [])

    def _duration(self, hours: int, minutes: int) -> str:
        return f"{hours}:{minutes:02}"

    def _hand_over(self, command: list[str], script: Path) -> str:
        """By default, bsub reads a script's directives only from its standard input."""
        return self._run(command[:-1], script.parent, script.read_text())


def scheduler_named(name: str, environment: Mapping[str, str]) -> Scheduler:
    return next(kind for kind in (_Slurm, _Pbs, _Lsf) if kind.name == name)(environment)


@cache
def _executor(name: str) -> Any:
    import psij

    return psij.JobExecutor.get_instance(name)
