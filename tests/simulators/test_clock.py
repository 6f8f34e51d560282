"""Time limits and `seconds`, when processes are suspended or the wall clock jumps."""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from support import alive, until

from mfbo_ray.simulators.clock import Stopwatch

LIMIT = 2
#: An attempt as a batch job makes it. The solver works in short turns, until the test lets it end.
JOB = """
import json, os, sys, time
from pathlib import Path
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.command import Command

def function(x, fidelity):
    Path("began").touch()
    while not Path("done").exists():
        time.sleep(0.02)
    return 1

line = "touch ../began; until test -e ../done; do sleep 0.02; done; echo 1"
solver = function if sys.argv[1] == "function" else Command(["sh", "-c", line])
run = Run({}, "low", Path("trial").resolve(), timeout=float(sys.argv[2]), nodes=1)
print(json.dumps(vars(attempt(solver, ["value"], run, "all"))))
"""


def in_session(leader):
    """A job's processes, as PBS finds them."""
    found = []
    for pid in psutil.pids():
        with contextlib.suppress(OSError):
            if os.getsid(pid) == leader and alive(pid):
                found.append(pid)
    return found


def send(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


@pytest.fixture
def start(tmp_path):
    jobs = []

    def start(kind):
        args = [sys.executable, "-c", JOB, kind, str(LIMIT)]
        jobs.append(subprocess.Popen(args, cwd=tmp_path, stdout=subprocess.PIPE, start_new_session=True))
        until((tmp_path / "began").exists)
        return jobs[0]

    yield start
    send(in_session(jobs[0].pid), signal.SIGKILL)
    jobs[0].wait()
    jobs[0].stdout.close()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "number"),
    [("program", signal.SIGSTOP), ("program", signal.SIGTSTP), ("function", signal.SIGSTOP)],
)
@pytest.mark.parametrize("hangs", [False, True])
def test_a_suspended_job_is_not_timed_out_or_charged_but_a_hang_still_is(
    start, tmp_path, kind, number, hangs
):
    job = start(kind)
    send(members := in_session(job.pid), number)
    time.sleep(LIMIT + 0.5)
    assert kind == "function" or "stopped" in {psutil.Process(p).status() for p in members[2:] if alive(p)}
    send(in_session(job.pid), signal.SIGCONT)
    if not hangs:
        time.sleep(0.3)
        (tmp_path / "done").touch()
    outcome = json.loads(job.communicate()[0])
    if hangs:
        assert outcome["error"].startswith("timed out") and outcome["seconds"] >= LIMIT
    else:
        assert (outcome["error"], outcome["outputs"]) == (None, {"value": 1}) and outcome["seconds"] < LIMIT
    until(lambda: not in_session(job.pid))


@pytest.mark.slow
def test_a_solver_that_runs_on_while_its_owner_is_suspended_is_charged_for_that(start, tmp_path):
    job = start("program")
    job.send_signal(signal.SIGSTOP)
    time.sleep(1.2)
    (tmp_path / "done").touch()
    job.send_signal(signal.SIGCONT)
    assert json.loads(job.communicate()[0])["seconds"] >= 1


@pytest.mark.slow
def test_a_solver_in_the_jobs_session_ends_when_the_jobs_group_is_killed(start):
    job = start("program")
    assert "sh" in {psutil.Process(pid).name() for pid in in_session(job.pid)[:3]}
    os.killpg(job.pid, signal.SIGKILL)
    job.wait()
    until(lambda: not in_session(job.pid))


def test_compiled_code_that_holds_the_interpreters_lock_is_not_taken_for_a_suspension():
    stopwatch = Stopwatch()
    ctypes.PyDLL(None).usleep(1_200_000)
    assert stopwatch.seconds > 0.8
