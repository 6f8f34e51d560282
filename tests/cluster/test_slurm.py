"""deploy/slurm/campaign.sbatch on a real Slurm of two nodes, in a network namespace of its own."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import (
    ROOT,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    events,
    solver_campaign,
    solver_record,
    until,
)

from mfbo_ray import load

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/ctld.pid
SlurmdPidFile={home}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=3
SelectType=select/cons_tres
NodeName=one NodeHostname={host} NodeAddr=127.0.0.1 Port=17001 CPUs=4 RealMemory=8000
NodeName=two NodeHostname={host} NodeAddr=127.0.0.1 Port=17002 CPUs=1 RealMemory=8000
PartitionName=all Nodes=one,two Default=YES State=UP
"""
# Slurm resolves addresses only on a host that has one beside loopback.
DAEMONS = """
ip link set lo up && ip link add lan type bridge && ip address add 10.77.1.1/24 dev lan && ip link set lan up
mkdir state spool-one spool-two && mungekey --create --keyfile munge.key
munged -F -f --socket "$PWD/munge.socket" --key-file munge.key --seed-file seed --pid-file munge.pid &
while ! test -S munge.socket; do sleep 0.1; done
slurmctld -D & slurmd -D -N one & slurmd -D -N two &
touch ready; wait
"""


class Slurm:
    """Slurm's commands, on the daemons that `process` runs."""

    def __init__(self, process, home, env):
        self.process, self.home, self.env = process, home, env

    def call(self, *args):
        inside = ["nsenter", "--net", "--target", self.process.pid, *args]
        options = {"cwd": self.home, "env": self.env, "capture_output": True, "text": True}
        return subprocess.run(list(map(str, inside)), **options).stdout.strip()

    def submit(self, file, nodes, cpus, *flags, options=()):
        script = [ROOT / "deploy/slurm/campaign.sbatch", file, self.home / "run", *flags]
        self.job = self.call("sbatch", "--parsable", "-N", nodes, "-c", cpus, "-t", 60, *options, *script)

    def state(self):
        return self.call("scontrol", "show", "job", self.job)

    def logs(self):
        return "".join(file.read_text()[-3000:] for file in sorted(self.home.glob("slurm*.[lo][ou][gt]")))

    def until(self, condition):
        """Wait for something that the job must bring about before it ends."""

        def met():
            state = self.state()
            assert condition() or re.search("JobState=(RUNNING|PENDING|SIGNALING|COMPLETING)", state), (
                state + self.logs()
            )
            return condition()

        until(met, 240)

    def run_out_of_time(self):
        """With the limit this near, Slurm sends the script's signal at its next check."""
        self.call("scontrol", "update", f"JobId={self.job}", "TimeLimit=5")
        self.until(lambda: "Restarts=1" in self.state())


@pytest.fixture
def slurm():
    with tempfile.TemporaryDirectory(prefix="mfbo", dir="/tmp") as scratch:
        home = Path(scratch)
        host = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIG.format(home=home, host=host))
        (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")  # No metadata probe.
        env = {
            **os.environ,
            "SLURM_CONF": str(home / "slurm.conf"),
            "HOME": scratch,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HEAD_ADDRESS": "10.77.1.1",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "GRACE": "1",
        }
        # Slurm detaches its steps. In a process namespace of their own, they all end with the daemons.
        private = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "sh", "-c", DAEMONS]
        with (
            (home / "slurm.log").open("w") as log,
            background(private, cwd=home, env=env, stdout=log, stderr=log) as process,
        ):
            slurm = Slurm(process, home, env)
            until(lambda: (home / "ready").exists() and slurm.call("sinfo", "-h", "-o", "%D %t") == "2 idle")
            yield slurm


def test_the_job_drains_before_its_time_limit_requeues_and_resumes(slurm, store):
    home = slurm.home
    (home / "hold").touch()
    slurm.submit(solver_campaign(home), 2, 1, "--budget", 4, "--tracking-uri", store)
    slurm.until(lambda: len(solver_record(home, "start")) == 2)  # One on each node, as each has one CPU.
    slurm.run_out_of_time()
    assert events(home / "run", "end")[0]["stop_reason"] == "interrupted"
    (home / "hold").unlink()
    slurm.until(lambda: "JobState=PENDING" in slurm.state())
    slurm.call("scontrol", "update", f"JobId={slurm.job}", "TimeLimit=60", "StartTime=now")
    slurm.until(lambda: "JobState=COMPLETED" in slurm.state())
    result = load(home / "run")
    assert result.stop_reason == "budget" and assert_agrees_with_solver(home, result) == 0
    assert_mirrored(store, result)


def test_the_requeue_does_not_wait_for_mlflow_to_catch_up(slurm, store):
    """MLflow would need most of an hour for these rows."""
    rows = np.random.default_rng(0).random((20_000, 2))
    (slurm.home / "old.csv").write_text(
        "a,b,fidelity,value\n" + "".join(f"{a},{b},low,{a}\n" for a, b in rows)
    )
    (slurm.home / "hold").touch()
    slurm.submit(
        solver_campaign(slurm.home), 1, 1, "--budget", 4, "--data", "old.csv", "--tracking-uri", store
    )
    slurm.until(lambda: solver_record(slurm.home, "start"))
    slurm.run_out_of_time()
    assert "are unsynced" in slurm.logs() and load(slurm.home / "run").stop_reason == "interrupted"


# What the job's Ray gives a user without the token: each port that serves metrics, then the head's answer.
OUTSIDER = """
import contextlib, os, sys, urllib.request, psutil

for socket in psutil.net_connections():
    if socket.status == "LISTEN" and socket.laddr.port not in (6817, 17001, 17002):  # Those are Slurm's.
        with contextlib.suppress(Exception):
            page = urllib.request.urlopen(f"http://10.77.1.1:{socket.laddr.port}/metrics", timeout=2)
            print("metrics", socket.laddr.port, page.read(40))
os.environ["RAY_AUTH_MODE"] = "disabled"
from ray._raylet import GcsClient

try:
    GcsClient(address=sys.argv[1]).get_all_node_info(timeout=10)
except Exception as error:
    print("refused" if "uthentica" in str(error) else error)
"""


def test_ray_knows_the_jobs_memory_and_is_closed_to_other_users(slurm, store):
    home = slurm.home
    (home / "hold").touch()
    # Under a list, as under NONE, `srun` by default passes on none of the script's own variables.
    only = "--export=" + ",".join(name for name in slurm.env if name.isidentifier())
    flags = ["--budget", 4, "--tracking-uri", store]
    slurm.submit(solver_campaign(home), 1, 2, *flags, options=["--mem-per-cpu=1500", only])
    slurm.until(lambda: solver_record(home, "start"))
    processes = psutil.Process(slurm.process.pid).children(recursive=True)
    (raylet,) = [process for process in processes if process.name() == "raylet"]
    assert re.search(r",memory,(\d+)", " ".join(raylet.cmdline()))[1] == str(2 * 1500 * 800_000)
    token = raylet.environ()["RAY_AUTH_TOKEN"]
    assert not [process for process in processes if process.is_running() and token in str(process.cmdline())]
    temp = Path(re.search(r"--temp_dir=(\S+)", " ".join(raylet.cmdline()))[1])
    assert temp.parent.stat().st_mode & 0o077 == 0
    assert slurm.call(sys.executable, "-c", OUTSIDER, f"10.77.1.1:{20000 + int(slurm.job)}") == "refused"


# A rank of a real MPI program. It waits for the ranks of the other trial, and they sum their numbers.
RANK = """
import ctypes, ctypes.util, json, os, sys, time
from pathlib import Path

mpi = ctypes.CDLL(ctypes.util.find_library("mpi"), ctypes.RTLD_GLOBAL)
world, integer, add = (
    ctypes.byref(ctypes.c_char.in_dll(mpi, f"ompi_mpi_{name}")) for name in ("comm_world", "int", "op_sum")
)
mpi.MPI_Init(None, None)
home, rank, total = Path(sys.argv[1]), ctypes.c_int(), ctypes.c_int()
mpi.MPI_Comm_rank(world, ctypes.byref(rank))
while not (home / "go").exists():
    core = int(Path("/proc/self/stat").read_text().split()[38])
    seen = [core, sorted(os.sched_getaffinity(0)), os.environ["OMP_NUM_THREADS"]]
    Path(f"{rank.value}").write_text(json.dumps(seen))
    Path(f"{rank.value}").replace(home / f"rank-{sys.argv[2]}-{rank.value}")
    time.sleep(0.05)
mpi.MPI_Allreduce(ctypes.byref(ctypes.c_int(rank.value + 1)), ctypes.byref(total), 1, integer, add, world)
mpi.MPI_Finalize()
if not rank.value:
    print(total.value)
"""


def test_two_mpi_trials_run_side_by_side_on_different_cores(slurm, store):
    home = slurm.home
    (home / "case").mkdir()
    (home / "case/rank.py").write_text(RANK)
    command = ["mpirun", "--allow-run-as-root", "-np", "{trial.cpus}", "python", "{here}/rank.py"]
    (home / "case/mpi.toml").write_text(
        f"command = {json.dumps([*command, str(home), '{trial.id}'])}\n"
        '[variables]\na = { low = 0, high = 1 }\n[[fidelities]]\nname = "only"\ncost = 1\ncpus = 2\n'
    )
    slurm.submit(home / "case/mpi.toml", 1, 4, "--budget", 2, "--wait", "never", "--tracking-uri", store)

    def ranks():
        return [json.loads(file.read_text()) for file in sorted(home.glob("rank-*"))]

    slurm.until(lambda: len(ranks()) == 4)
    assert [rank[1:] for rank in ranks()] == [[sorted(os.sched_getaffinity(0)), "1"]] * 4
    slurm.until(lambda: len({core for core, *_ in ranks()[::2]}) == 2)  # The first rank of each trial.
    (home / "go").touch()
    slurm.until(lambda: "JobState=COMPLETED" in slurm.state())
    assert [trial.value for trial in load(home / "run").trials] == [1 + 2] * 2
