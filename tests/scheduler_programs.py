"""Stand-ins for the programs of Slurm, PBS and LSF, written from their manuals. A `Site` runs the jobs.

Usage: scheduler_programs.py STATE PROGRAM ARGUMENT... Each takes only the options that we use.
"""

import fcntl
import json
import os
import sys
from contextlib import contextmanager

UNFINISHED = ("queued", "held", "impossible", "running")
OWN_SERVER = "a-server-with-a-long-name.example"


@contextmanager
def opened(path):
    """The site's state, which is saved afterwards."""
    with open(path, "r+") as file:  # noqa: PTH123 (pathlib is slow to import)
        fcntl.flock(file, fcntl.LOCK_EX)
        site = json.load(file)
        try:
            yield site
        finally:
            file.seek(0)
            file.truncate()
            json.dump(site, file)


def fail(message, code=1):
    print(message, file=sys.stderr)
    sys.exit(code)


def known(site):
    return [job for job in site["jobs"] if job["state"] in UNFINISHED or site["history"]]


def is_full(site):
    return sum(job["state"] in UNFINISHED for job in site["jobs"]) + site["others"] >= site["limit"]


def queue(site, name, request, script, environment, server=OWN_SERVER):
    job = {"number": 101 + len(site["jobs"]), "name": name, "state": "queued", "request": request}
    job |= {"script": script, "environment": environment, "origin": server, "server": server}
    site["jobs"].append(job)
    return job


def numbered(site, text):
    number = text.partition("@")[0].partition(".")[0]
    return next((job for job in known(site) if str(job["number"]) == number), None)


def cancel(job):
    if job and job["state"] in UNFINISHED:
        job["state"] = "cancelled" if job["state"] == "running" else "deleted"
        return True
    return False


# Slurm. A job's `server` is its cluster in a federation.
SLURM = {
    "queued": ("PENDING", "Priority"),
    "held": ("PENDING", "JobHeldAdmin"),
    "impossible": ("PENDING", "AssocGrpBillingMinutes"),
    "running": ("RUNNING", "None"),
    "done": ("COMPLETED", "None"),
    "failed": ("FAILED", "NonZeroExitCode"),
    "time": ("TIMEOUT", "TimeLimit"),
    "memory": ("OUT_OF_MEMORY", "OutOfMemory"),
    "node": ("NODE_FAIL", "NodeDown"),
    "cancelled": ("CANCELLED", "None"),
    "deleted": ("CANCELLED", "None"),
}
POLICY = (
    "sbatch: error: {}\nsbatch: error: Batch job submission failed: Job violates accounting/QOS policy "
    "(job submit limit, user's size and/or time limits)"
)


def sbatch(site, arguments):
    *options, script = arguments
    request = dict(option.partition("=")[::2] for option in options)
    if {"--mem", "--mem-per-cpu"} <= set(request):
        fail("sbatch: fatal: --mem, --mem-per-cpu, and --mem-per-gpu are mutually exclusive.")
    if request.get("--partition") == "wrong":
        fail(POLICY.format("QOSMaxWallDurationPerJobLimit"))
    if is_full(site):
        fail(POLICY.format("QOSMaxSubmitJobPerUserLimit"))
    with open(script) as file:  # noqa: PTH123
        job = queue(site, request["--job-name"], request, file.read(), dict(os.environ))
    print(f"Submitted batch job {job['number']}")


def squeue(site, arguments):
    assert "--format=%i|%j|%T|%M|%r" in arguments
    for job in site["jobs"]:
        if job["state"] in UNFINISHED or not site["later"]:
            moved = job["server"] != OWN_SERVER
            if not moved or ("--federation" in arguments and not site["sibling_down"]):
                print("{}|{}|{}|1-02:03:04|{}".format(job["number"], job["name"], *SLURM[job["state"]]))
            if moved and "--all" in arguments:
                print(f"{job['number']}|{job['name']}|REVOKED|0:00|None")


def sacct(site, arguments):
    assert "--format=JobIDRaw,JobName,State,Elapsed" in arguments
    if not site["history"]:
        fail("Slurm accounting storage is disabled")
    if job := numbered(site, arguments[0].removeprefix("--jobs=")):
        state = SLURM[job["state"]][0].replace("CANCELLED", "CANCELLED by 1000")
        print(f"{job['number']}|{job['name']}|{state}|1-02:03:04")


def scancel(site, arguments):
    cancel(numbered(site, arguments[-1]))


# PBS. A job that has moved keeps the id that its first server gave it.
PBS_UNFINISHED = {
    "queued": ("Q", "Not Running: Insufficient amount of resource: ncpus"),
    "held": ("H", "job held, too many failed attempts to run"),
    "impossible": ("Q", "Can Never Run: Insufficient amount of resource: mem (R: 9tb A: 1tb T: 1tb)"),
    "running": ("R", "Job run at Sat Jan 02 at 10:00 on (n1:ncpus=1)"),
}
PBS_EXIT = {"done": 0, "failed": 1, "time": -29, "memory": -27, "node": -14, "cancelled": 271}


def qsub(site, arguments):
    request = {}
    for flag, value in zip(arguments[::2], arguments[1::2], strict=True):
        assert flag in ("-l", "-q", "-A", "-S", "-o", "-e", "-N", "-r"), flag
        for key, setting in (
            [each.split("=", 1) for each in value.split(",")] if flag == "-l" else [(flag, value)]
        ):
            assert key not in request, key
            request[key] = setting
    name, _, server = request.get("-q", "").partition("@")
    if name == "wrong":
        fail("qsub: Unknown queue", 170)
    if is_full(site):
        fail("qsub: would exceed queue generic's per-user limit", 38)
    # Without -V, a job has nothing of the environment in which it was submitted.
    environment = {"PATH": "/usr/bin:/bin", "PBS_JOBID": "the job's own", "TMPDIR": "/tmp"}
    job = queue(site, request["-N"], request, sys.stdin.read(), environment, server or OWN_SERVER)
    print(f"{job['number']}.{job['origin']}")


def qstat(site, arguments):
    server = arguments[-1].partition("@")[2]
    if "-x" in arguments and not site["history"]:
        fail("qstat: PBS is not configured to maintain job history", 35)
    if "-f" in arguments:
        qstat_in_full(numbered(site, arguments[-1]), arguments[-1], server, "-x" in arguments)
        return
    assert arguments[:3] == ["-w", "-s", "-u"]
    jobs = [
        job for job in site["jobs"] if job["state"] in UNFINISHED and job["server"] == (server or OWN_SERVER)
    ]
    if jobs:
        print(f"\n{server or OWN_SERVER}:\n{'':98}Req'd  Req'd   Elap")
        print("Job ID  Username  Queue  Jobname  SessID  NDS  TSK  Memory Time  S Time\n" + "------ " * 11)
    for job in jobs:
        full, (letter, comment) = f"{job['number']}.{job['origin']}", PBS_UNFINISHED[job["state"]]
        shown = full if len(full) <= 30 else full[:29] + "*"
        print(f"{shown:30} {arguments[3]:15} workq {job['name']:15}   --   1   1   --  01:00 {letter}  --")
        print(f"   {comment}")


def qstat_in_full(job, asked, server, history):
    if not job:
        fail(f"qstat: Unknown Job Id {asked}", 153)
    if job["state"] not in UNFINISHED and not history:
        fail(f"qstat: {asked} Job has finished, use -x or -H to obtain historical job information", 35)
    facts = {"Job_Name": job["name"], "queue": "workq"}
    if history and (server or job["origin"]) != job["server"]:
        facts |= {"job_state": "M", "queue": f"workq@{job['server']}"}
    elif job["state"] in UNFINISHED:
        facts["job_state"], facts["comment"] = PBS_UNFINISHED[job["state"]]
    else:
        facts["job_state"] = "F"
        if job["state"] in PBS_EXIT:
            facts |= {"resources_used.walltime": "26:03:04", "Exit_status": PBS_EXIT[job["state"]]}
    print(f"Job Id: {job['number']}.{job['origin']}")
    for key, value in facts.items():
        print(f"    {key} = {value}")


def qdel(site, arguments):
    job = numbered(site, arguments[0])
    # A number alone means a job of the default server.
    asked = arguments[0].partition("@")[2] or arguments[0].partition(".")[2] or OWN_SERVER
    if not job or asked not in (job["origin"], job["server"]) or not cancel(job):
        fail(f"qdel: Unknown Job Id {arguments[0]}", 153)


# LSF. It goes on listing a job that it has forwarded to another cluster.
LSF = {
    "queued": ("PEND", "", "New job is waiting for scheduling;\n Not enough job slot(s): 3 hosts;"),
    "held": ("PSUSP", "", "Job was suspended by LSF admin or root while pending;"),
    "impossible": ("PEND", "", "Dependency condition invalid or never satisfied;"),
    "running": ("RUN", "", ""),
    "done": ("DONE", "", ""),
    "failed": ("EXIT", "", ""),
    "time": ("EXIT", "TERM_RUNLIMIT: job killed after reaching LSF run time limit", ""),
    "memory": ("EXIT", "TERM_MEMLIMIT: job killed after reaching LSF memory usage limit", ""),
    "node": ("ZOMBI", "", ""),
    "cancelled": ("EXIT", "TERM_OWNER: job killed by owner", ""),
    "deleted": ("EXIT", "TERM_OWNER: job killed by owner", ""),
}


def bsub(site, arguments):
    arguments.remove("-rn")
    request = {}
    for flag, value in zip(arguments[::2], arguments[1::2], strict=True):
        assert flag == "-R" or flag not in request, flag
        request[flag] = f"{request.get(flag, '')} {value}".strip()
    if request.get("-R", "").count("span[") > 1:
        fail("Error near 'span': duplicate section. Job not submitted.", 255)
    if request.get("-q") == "wrong":
        fail("wrong: No such queue. Job not submitted.", 255)
    if is_full(site):
        assert os.environ.get("LSB_NTRIES"), "bsub would try again for ever"
        fail("User <user>: Pending job threshold reached. Job not submitted.", 255)
    job = queue(site, request["-J"], request, sys.stdin.read(), dict(os.environ))
    print(f"Job <{job['number']}> is submitted to default queue <normal>.")


def bjobs(site, arguments):
    assert "-json" in arguments
    records = []
    for job in known(site):
        if job["state"] in UNFINISHED or "-a" in arguments:
            fields = dict(zip(["stat", "exit_reason", "pend_reason"], LSF[job["state"]], strict=True))
            fields |= {"jobid": str(job["number"]), "job_name": job["name"], "run_time": "93784 second(s)"}
            records.append({name.upper(): fields[name] for name in arguments[-1].split()})
    if not records:
        fail("No job found", 255)
    print(json.dumps({"COMMAND": "bjobs", "JOBS": len(records), "RECORDS": records}, indent=2))


def bkill(site, arguments):
    if not cancel(numbered(site, arguments[0])):
        fail(f"Job <{arguments[0]}>: Job has already finished", 255)


PROGRAMS = {
    "slurm": [sbatch, squeue, sacct, scancel],
    "pbs": [qsub, qstat, qdel],
    "lsf": [bsub, bjobs, bkill],
}
DOWN = {
    "slurm": "error: Socket timed out on send/recv operation",
    "pbs": "Connection refused\ncannot connect to server (errno=15010)",
    "lsf": "LSF is down. Please wait ...",
}


def main(state, name, *arguments):
    with opened(state) as site:
        if site["down"]:
            fail(DOWN[site["scheduler"]])
        if site["refusal"] and name == PROGRAMS[site["scheduler"]][0].__name__:
            fail(site["refusal"])
        globals()[name](site, list(arguments))


if __name__ == "__main__":
    main(*sys.argv[1:])
