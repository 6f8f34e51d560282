"""Slurm."""

from collections.abc import Collection, Mapping
from pathlib import Path

from mfbo_ray.runtime.batch.schedulers.base import Listed, Needs, Scheduler, SchedulerError, State, seconds_in

#: The variables that would filter the lists, and those under which a trial would not be one job here.
_FILTERS = ("SQUEUE_", "SCANCEL_", "SACCT_")
_UNSUITED = ("SBATCH_ARRAY_INX", "SBATCH_CLUSTERS", "SBATCH_WAIT")
#: Slurm's variables that say which cluster to use. All others describe a job.
_CLUSTER_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
#: Finds the id in the answer of `sbatch`, also under --parsable.
_ID = r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?\s*$"
_GPU_FLAGS = ("-G", "--gpus", "--gpus-per-node", "--gpus-per-socket", "--gpus-per-task")
_STOPPED = ("BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED")
#: A job in any other state runs. So does a REVOKED one, on another cluster of a federation.
_STATES = {
    "PENDING": State.WAITING,
    "COMPLETED": State.EXITED,
    "FAILED": State.EXITED,
    "TIMEOUT": State.TIMED_OUT,
    **dict.fromkeys(_STOPPED, State.STOPPED),
    **dict.fromkeys(("REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"), State.HELD),
}
#: The reasons of a job that only waits for its turn.
_TURN = ("None", "Priority", "Resources", "BeginTime", "Dependency", "FedJobLock", "Licenses", "Reservation")


class Slurm(Scheduler):
    """The user's SBATCH_ variables would override a script's #SBATCH lines, but not the command line."""

    name = "slurm"
    # Every refusal by a policy speaks of a "job submit limit", but only the reason's name tells which it is.
    unavailable = (
        r"SubmitJob|timed out|temporarily|unable to contact|standby mode|zero bytes were transmitted"
    )

    def __init__(self, environment: Mapping[str, str]) -> None:
        super().__init__(environment)
        # A job must not take on the shape of the allocation that the campaign runs in.
        around = ("SLURM_", "SRUN_") if "SLURM_JOB_ID" in environment else ()
        self._environment = {
            name: value
            for name, value in self._environment.items()
            if name in _CLUSTER_VARIABLES or not (name in _UNSUITED or name.startswith((*_FILTERS, *around)))
        }

    def submit(self, name: str, needs: Needs, script: Path) -> str:
        command = ["sbatch", "--export=ALL", "--output=/dev/null", "--error=/dev/null"]
        command += [f"--nodes={needs.nodes}", f"--ntasks={needs.nodes * needs.cpus}"]
        command.append(f"--ntasks-per-node={needs.cpus}")
        if needs.megabytes and not needs.stated("--mem-per-cpu", "--mem-per-gpu"):
            command.append(f"--mem={needs.megabytes}M")
        for flag, value in (("time", needs.minutes), ("partition", needs.queue), ("account", needs.account)):
            if value:
                command.append(f"--{flag}={value}")
        command += needs.options  # Of two values for one flag, the later counts.
        resources = needs.stated("--gres")[-1:]
        if needs.gpus and not needs.stated(*_GPU_FLAGS) and "gpu" not in "".join(resources):
            command.append("--gres=" + ",".join([*resources, f"gpu:{needs.gpus}"]))
        command += [f"--job-name={name}", "--no-requeue", str(script)]
        return self._submit(command, r"^(?:Submitted batch job |(?=[\d;\w]+$))(\d+)", script.parent)

    def jobs(self, queues: Collection[str]) -> list[Listed]:
        command = ["squeue", "--me", "--all", "--federation", "--states=all", "--noheader"]
        rows = [line.split("|") for line in self._run([*command, "--format=%i|%j|%T|%M|%r"]).splitlines()]
        rows = [row for row in rows if len(row) == 5]
        # In a federation, a job may have a row from each cluster. A revoked one counts only by itself.
        rows.sort(key=lambda row: row[2] != "REVOKED")
        return list({row[0]: _listed(*row) for row in rows}.values())

    def look_up(self, job: str) -> Listed | None:
        """`squeue` forgets a job five minutes after its end. The accounts keep it, where there are any."""
        command = ["sacct", f"--jobs={job}", "--federation", "--allocations", "--noheader", "--parsable2"]
        try:
            text = self._run([*command, "--format=JobIDRaw,JobName,State,Elapsed"])
        except SchedulerError:
            return None
        entries = [_listed(*row) for line in text.splitlines() if len(row := line.split("|")) == 4]
        # The accounts may miss a job's end, and then have it as running for ever.
        return next((entry for entry in entries if entry.ended), None)

    def cancel(self, job: str) -> None:
        self._run(["scancel", "-Q", job])


def _listed(job: str, name: str, word: str, elapsed: str, reason: str = "") -> Listed:
    word = word.partition(" ")[0]  # As in "CANCELLED by 1000".
    state = _STATES.get(word, State.RUNNING)
    if state is State.WAITING and reason not in _TURN and "higher priority" not in reason:
        state = State.HELD
    return Listed(job, name, state, reason if word == "PENDING" else word, seconds_in(elapsed))
