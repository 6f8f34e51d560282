"""The priority of a campaign's processes, on real Rays and without the right to raise it."""

import os
import shutil
import subprocess
import sys

import pytest
import ray

PROGRAM = """
import os, sys, psutil
from mfbo_ray import Fidelity, Problem, Real, optimize
from mfbo_ray.runtime.ray_backend import cluster, priority

def survey(x, fidelity, driver=os.getpid()):
    seen = {}
    for process in psutil.Process(driver).children(recursive=True):
        try:
            if (title := process.name()).startswith(("ray::Coordinat", "ray::TaskOwner")):
                seen[title[5:9]] = max(os.getpriority(0, thread.id) for thread in process.threads())
        except (psutil.Error, OSError):
            pass
    return {"value": x["a"], "own": os.nice(0), **seen}

priority.SYSTEM_CONFIG = eval(sys.argv[1])  # As someone else would have started it.
with cluster.embedded(num_cpus=1):
    problem = Problem({"a": Real(0, 1)}, [Fidelity("only", 1)], survey)
    last = optimize(problem, 2, directory="run", tracking_uri=sys.argv[2], progress=False).trials[-1]
print(*(int(last.outputs[name]) - os.nice(0) for name in ("Coor", "Task", "own")))
"""


def campaign(store, system_config):
    """How much nicer the coordinator, the task owner and a simulation were than the driver; and its log."""
    if os.geteuid() == 0 and not shutil.which("setpriv"):
        pytest.skip("needs setpriv, to give up root's right to raise a priority")
    plain = ["setpriv", "--bounding-set", "-sys_nice", "--inh-caps", "-sys_nice"] * (os.geteuid() == 0)
    command = [*plain, "prlimit", "--nice=0", sys.executable, "-c", PROGRAM, repr(system_config), store]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return list(map(int, done.stdout.split())), done.stderr


def test_the_embedded_ray_keeps_the_users_priority(shared_ray):
    assert ray.get(ray.remote(lambda: os.nice(0)).remote()) == os.nice(0)


@pytest.mark.slow
def test_a_campaign_keeps_the_users_priority_on_a_ray_that_lowers_that_of_its_workers(store):
    assert campaign(store, {}) == ([0, 0, 0], "")


@pytest.mark.slow
def test_a_priority_that_cannot_be_changed_is_told_once_with_the_fix(store):
    niceness, said = campaign(store, {"worker_niceness": 3})
    assert niceness == [3, 3, 3] and said.count("RAY_worker_niceness=0") == 1
