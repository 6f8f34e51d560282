"""IBM Spectrum LSF."""

import json
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from mfbo_ray.runtime.batch.schedulers.base import Listed, Needs, Scheduler, SchedulerError, State

_FIELDS = "jobid job_name stat run_time exit_reason pend_reason"
#: A job in any other state runs, or is suspended. UNKWN is one whose node does not answer.
_STATES = {
    "PEND": State.WAITING,
    "PSUSP": State.HELD,
    "UNKWN": State.HELD,
    "DONE": State.EXITED,
    "EXIT": State.EXITED,
    "ZOMBI": State.STOPPED,
}


class Lsf(Scheduler):
    name = "lsf"
    unavailable = r"threshold reached|LSF is down|not responding|cannot connect|timed out"

    def __init__(self, environment: Mapping[str, str]) -> None:
        # By default, LSF's programs try for ever while it is down, or the user has too many jobs.
        super().__init__({"LSB_NTRIES": "1", **environment})

    def submit(self, name: str, needs: Needs, script: Path) -> str:
        flags = {
            "-n": str(needs.nodes * needs.cpus),
            "-q": needs.queue,
            "-P": needs.account,
            "-W": f"{needs.minutes // 60}:{needs.minutes % 60:02}" if needs.minutes else None,
            "-gpu": f"num={needs.gpus}" if needs.gpus else None,
            "-env": "all",
            "-o": None if "-oo" in needs.options else "/dev/null",
            "-e": None if "-eo" in needs.options else "/dev/null",
        }
        command = ["bsub"]
        for flag, value in flags.items():
            if value and flag not in needs.options:
                command += [flag, value]
        stated, sections = " ".join(needs.stated("-R")), []
        if "span[" not in stated:
            sections.append(f"span[ptile={needs.cpus}]")
        if needs.megabytes and not re.search(r"rusage\[[^]]*\bmem *=", stated):
            sections.append(f"rusage[mem={needs.megabytes}MB/host]")
        if sections:
            command += ["-R", " ".join(sections)]
        for option in needs.options:
            lacks_gpus = command[-1] == "-gpu" and needs.gpus and "num=" not in option and option != "-"
            command.append(f"num={needs.gpus}:{option}" if lacks_gpus else option)
        command += ["-J", name, "-rn"]
        return self._submit(
            command, r"Job <(\d+)>", script.parent, script.read_text(errors="surrogateescape")
        )

    def jobs(self, queues: Collection[str]) -> list[Listed]:
        try:
            text = self._run(["bjobs", "-a", "-json", "-o", _FIELDS])
        except SchedulerError as error:
            if "No job found" in str(error):
                return []
            raise
        try:  # A site may print lines of its own around the JSON.
            answer, _ = json.JSONDecoder(strict=False).raw_decode(text, text.index("{"))
            return [_listed(record) for record in answer.get("RECORDS", [])]
        except (ValueError, KeyError):
            if not text.strip() or "No job found" in text:
                return []
            raise SchedulerError(f"bjobs gave no list of jobs: {text[:600]}") from None

    def look_up(self, job: str) -> Listed | None:
        """`jobs` has every job that LSF still knows, also one that it has sent to another cluster."""
        return None

    def cancel(self, job: str) -> None:
        self._run(["bkill", job])


def _listed(record: Mapping[str, str]) -> Listed:
    word, ended, waits = record["STAT"], record["EXIT_REASON"], " ".join(record["PEND_REASON"].split())
    state = _STATES.get(word, State.RUNNING)
    if word == "PEND" and "never satisfied" in waits:
        state = State.HELD
    elif word == "EXIT" and re.search("TERM_(RUN|CPU)LIMIT|run time limit", ended):
        state = State.TIMED_OUT
    elif word == "EXIT" and ended and "TERM_CWD_NOTEXIST" not in ended:
        state = State.STOPPED
    seconds = re.match(r"\d+", record["RUN_TIME"])
    reason = ended or waits or word
    return Listed(record["JOBID"], record["JOB_NAME"], state, reason, int(seconds[0]) if seconds else None)
