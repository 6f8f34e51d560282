"""PBS Professional and OpenPBS."""

import contextlib
import getpass
import re
import shlex
from collections.abc import Collection, Mapping
from pathlib import Path

from mfbo_ray.runtime.batch.schedulers.base import Listed, Needs, Scheduler, SchedulerError, State, seconds_in

#: The exit statuses of a job that reached its limit on CPU time, or on wall time.
_TIME_LIMITS = (-28, -29)
#: The variables that PBS, the node or bash gives a job.
_JOBS_OWN = re.compile(
    r"PBS_.*|TMPDIR|NCPUS|OMP_NUM_THREADS|CUDA_VISIBLE_DEVICES|KRB5CCNAME|ENVIRONMENT|HOST|HOSTNAME"
    r"|BASHOPTS|SHELLOPTS|E?UID|PPID|PWD"
)


class Pbs(Scheduler):
    name = "pbs"
    unavailable = (
        r"would exceed|maximum number of jobs|cannot connect|connection refused|communication failure"
        r"|timed out|end of file"
    )

    def submit(self, name: str, needs: Needs, script: Path) -> str:
        """The environment goes into the script, which only the server keeps.

        With -V, `qstat -f` would show its passwords. And OpenPBS 23.06 passes on nothing with -V.
        """
        chunk = f"ncpus={needs.cpus}:mpiprocs={needs.cpus}"
        if needs.megabytes:
            chunk += f":mem={needs.megabytes}mb"
        resources = {"select": f"{needs.nodes}:{chunk}", "place": "scatter:shared"}
        if needs.minutes:
            resources["walltime"] = f"{needs.minutes // 60}:{needs.minutes % 60:02}:00"
        stated = {each.partition("=")[0] for value in needs.stated("-l") for each in value.split(",")}
        options = []
        for resource, value in resources.items():
            if resource not in stated:
                options += ["-l", f"{resource}={value}"]
        flags = {
            "-q": needs.queue,
            "-A": needs.account,
            "-S": "/bin/bash",
            "-o": "/dev/null",
            "-e": "/dev/null",
        }
        for flag, setting in flags.items():
            if setting and not needs.stated(flag):
                options += [flag, setting]
        options = [_with_gpus(option, needs.gpus) for option in [*options, *needs.options]]
        first, _, rest = script.read_text(errors="surrogateescape").partition("\n")
        text = "\n".join([first, *_exports(self._environment), rest])
        return self._submit(["qsub", *options, "-N", name, "-r", "n"], r"^(\d\S*)\s*$", script.parent, text)

    def jobs(self, queues: Collection[str]) -> list[Listed]:
        entries = self._jobs_at("")
        for server in {queue[queue.index("@") :] for queue in queues if "@" in queue}:
            # Its name may be wrong. A job that it has taken has an id, and `look_up` reports the fault.
            with contextlib.suppress(SchedulerError):
                entries += self._jobs_at(server)
        return entries

    def look_up(self, job: str) -> Listed | None:
        """Given an id, `qstat` follows a job to another server. It has a finished one only in its history."""
        try:
            facts = self._facts(job)
        except SchedulerError as error:
            if "Job has finished" not in str(error):
                raise
            facts = self._facts("-x", job)
        if facts.get("job_state") == "M":
            facts = self._facts("-x", f"{job.partition('@')[0]}@{facts['queue'].partition('@')[2]}")
        if facts.get("job_state") in (None, "M"):
            return None
        if facts["job_state"] != "F":
            return _unfinished(job, facts["Job_Name"], facts["job_state"], facts.get("comment", ""))
        seconds = seconds_in(facts.get("resources_used.walltime", ""))
        return Listed(job, facts["Job_Name"], *_ending(facts.get("Exit_status")), seconds)

    def cancel(self, job: str) -> None:
        self._run(["qdel", job])

    def _jobs_at(self, server: str) -> list[Listed]:
        """The unfinished jobs at the `server`, which is "@NAME", or empty for the default one."""
        text = self._run(["qstat", "-w", "-s", "-u", getpass.getuser(), *server.split()])
        entries = []
        for row, comment in re.findall(r"^(\d.*)(?:\n +(.*))?", text, re.MULTILINE):
            if len(cells := row.split()) == 11:
                # The column cuts a long id short, and the number alone will do.
                job = cells[0] if len(cells[0]) < 30 else cells[0].partition(".")[0]
                entries.append(_unfinished(job + server, cells[3], cells[9], comment.strip("- ")))
        return entries

    def _facts(self, *arguments: str) -> dict[str, str]:
        """A job's attributes. There are none if the server does not know the job."""
        try:
            text = self._run(["qstat", "-f", "-w", *arguments])
        except SchedulerError as error:
            if re.search("Unknown Job Id|not configured to maintain job history", str(error)):
                return {}
            raise
        return dict(re.findall(r"^    (\S+) = (.*)", text, re.MULTILINE))


def _with_gpus(option: str, gpus: int) -> str:
    """The option, with the GPUs in each chunk if it is a `select` that asks for none."""
    select = re.search(r"(?:^|^-l|,)select=([^,]+)", option)
    if not gpus or not select or "ngpus=" in select[1]:
        return option
    chunks = "+".join(f"{chunk}:ngpus={gpus}" for chunk in select[1].split("+"))
    return option[: select.start(1)] + chunks + option[select.end(1) :]


def _exports(environment: Mapping[str, str]) -> list[str]:
    """Lines of bash that set the variables, and define the exported functions, such as `module`."""
    lines = []
    for name, value in environment.items():
        if function := re.fullmatch(r"BASH_FUNC_(\w+)(?:%%|\(\))", name):
            lines.append(f"eval {shlex.quote(f'{function[1]} {value}')} && export -f {function[1]}")
        elif re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and not _JOBS_OWN.fullmatch(name):
            lines.append(f"export {name}={shlex.quote(value)}")
    return lines


def _unfinished(job: str, name: str, letter: str, comment: str) -> Listed:
    if letter == "H" or (letter == "Q" and comment.startswith("Can Never Run")):
        return Listed(job, name, State.HELD, comment or "it is held")
    return Listed(job, name, State.WAITING if letter in ("Q", "T", "W") else State.RUNNING, comment)


def _ending(exit_status: str | None) -> tuple[State, str]:
    """A status below 0 is PBS's own, and one above 128 a signal's. A job that never ran has none."""
    if exit_status is None:
        return State.STOPPED, "deleted"
    state = State.EXITED if 0 <= int(exit_status) <= 128 else State.STOPPED
    return State.TIMED_OUT if int(exit_status) in _TIME_LIMITS else state, f"Exit_status {exit_status}"
