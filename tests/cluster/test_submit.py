"""`submit` on a real Slurm of two nodes with two CPUs each, in a network namespace of its own."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pytest
from cluster import test_slurm
from cluster.test_slurm import CONFIG, DAEMONS
from schedulers import Jobs
from support import (
    CLI,
    actor,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    cli,
    events,
    solver_campaign,
    solver_record,
    square,
    until,
)

from mfbo_ray import CampaignError, Fidelity, load, optimize
from mfbo_ray.runtime.pool import Lost

MORE = """
SelectTypeParameters=CR_CPU
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
PartitionName=urgent Nodes=one,two PriorityTier=9 State=UP
PartitionName=short Nodes=one,two MaxTime=1 State=UP
"""
SLURM = {"scheduler": "slurm", "poll": 0.5}
# It notes each call. While a file `before` or `after` exists for it, it fails at that point.
CLIENT = """#!/bin/sh
echo {name} "$@" >> {home}/calls
test -e {home}/{name}.before && echo {name}: Unable to contact slurm controller >&2 && exit 1
nsenter --net --target {pid} {program} "$@" || exit
test -e {home}/{name}.after && echo {name}: Socket timed out >&2 && exit 1
exit 0
"""


class Slurm:
    def __init__(self, home, pid):
        self.home, self.pid, self.path = home, pid, os.environ["PATH"]
        self.env = {**os.environ, "SLURM_CONF": str(home / "slurm.conf")}

    def call(self, *args):
        inside = ["nsenter", "--net", "--target", self.pid, *args]
        options = {"cwd": self.home, "env": self.env, "capture_output": True, "text": True}
        return subprocess.run(list(map(str, inside)), **options).stdout.strip()

    def queue(self, cell="%T"):
        return sorted(self.call("squeue", "-h", "-t", "PENDING,RUNNING", "-o", cell).split())

    def calls(self, name):
        return [line for line in (self.home / "calls").read_text().splitlines() if line.startswith(name)]

    def submitted(self):
        """The trial of each job that was submitted."""
        return sorted(int(re.search(r"name=mfbo(\d+)", line)[1]) for line in self.calls("sbatch"))

    @contextlib.contextmanager
    def failing(self, when):
        (self.home / when).touch()
        yield
        (self.home / when).unlink()


@pytest.fixture(scope="module")
def daemons():
    with tempfile.TemporaryDirectory(prefix="mfbo", dir="/tmp") as scratch:
        home, host = Path(scratch), socket.gethostname().partition(".")[0]
        config = re.sub(r"CPUs=\d+", "CPUs=2", CONFIG.format(home=home, host=host))
        (home / "slurm.conf").write_text(config + MORE)
        private = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "sh", "-c", DAEMONS]
        env = {**os.environ, "SLURM_CONF": str(home / "slurm.conf")}
        with (
            (home / "slurm.log").open("w") as log,
            background(private, cwd=home, env=env, stdout=log, stderr=log) as process,
        ):
            until((home / "ready").exists)
            (home / "bin").mkdir()
            for name in ("sbatch", "squeue", "scancel"):
                text = CLIENT.format(name=name, home=home, pid=process.pid, program=shutil.which(name))
                (home / "bin" / name).write_text(text)
                (home / "bin" / name).chmod(0o755)
            yield Slurm(home, process.pid)


@pytest.fixture
def slurm(daemons, monkeypatch):
    """An idle Slurm, which this process and its children reach."""
    until(lambda: daemons.call("sinfo", "-h", "-p", "all", "-o", "%D %t") == "2 idle")
    (daemons.home / "calls").write_text("")
    monkeypatch.setenv("SLURM_CONF", daemons.env["SLURM_CONF"])
    monkeypatch.setenv("PATH", f"{daemons.home / 'bin'}:{daemons.path}")
    yield daemons
    daemons.call("scancel", "--me")


@pytest.fixture
def jobs(slurm, tmp_path):
    return Jobs(tmp_path, SLURM)


def test_a_job_has_its_nodes_for_srun_and_its_setup_and_nothing_of_an_allocation_around_it(
    slurm, tmp_path, monkeypatch
):
    for name, value in {"SLURM_JOB_ID": "77", "SLURM_CPUS_PER_TASK": "64", "SQUEUE_NAMES": "other"}.items():
        monkeypatch.setenv(name, value)
    jobs, submit = (
        Jobs(tmp_path, SLURM),
        {"nodes": 2, "setup": ["export SEVEN=7"], "options": ["--comment", "a b"]},
    )
    line = (
        "srun printenv SLURMD_NODENAME > ranks; echo {trial.cpus}$SEVEN$OMP_NUM_THREADS$SLURM_CPUS_PER_TASK"
    )
    jobs.start(0, line, submit, cpus=4)
    assert [report.outputs for report in jobs.wait_for("reports")] == [{"value": 471}]
    assert sorted((jobs.home / "trials/00000/ranks").read_text().split()) == ["one", "one", "two", "two"]


def test_the_campaign_file_goes_before_the_users_defaults_for_sbatch(slurm, tmp_path, monkeypatch):
    defaults = {
        "ACCOUNT": "other",
        "PARTITION": "short",
        "TIMELIMIT": "1",
        "MEM_PER_CPU": "7",
        "EXPORT": "NONE",
    }
    defaults |= {"WAIT": "1", "ARRAY_INX": "1-3", "CLUSTERS": "far", "JOB_NAME": "other", "REQUEUE": "1"}
    for name, value in defaults.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    monkeypatch.setenv("SEVEN", "7")
    jobs, held = Jobs(tmp_path, SLURM), {"options": ["--hold"]}
    jobs.start(0, "echo $SEVEN", held | {"account": "wing", "queue": "all"}, timeout=300, memory=50 * 2**20)
    jobs.start(1, "echo $SEVEN", held)
    assert slurm.queue("%a,%P,%l,%m,%K") == ["other,short,1:00,7M,N/A", "wing,all,10:00,50M,N/A"]
    slurm.call("scontrol", "release", slurm.queue("%i")[0])
    assert jobs.wait_for("reports")[0].outputs == {"value": 7}


def test_mpirun_spreads_over_the_jobs_nodes(jobs):
    root = ["export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"]
    line = "mpirun -np {trial.cpus} printenv SLURMD_NODENAME > ranks && echo 1"
    jobs.start(0, line, {"nodes": 2, "setup": root}, cpus=4, timeout=120)
    assert jobs.wait_for("reports")[0].error is None
    assert sorted((jobs.home / "trials/00000/ranks").read_text().split()) == ["one", "one", "two", "two"]


def test_time_in_the_queue_counts_toward_neither_the_time_limit_nor_the_seconds(slurm, jobs):
    jobs.start(0, "echo 1", {"options": ["--hold"]}, timeout=5)
    assert "JobHeldUser" in jobs.wait_for("notes")[0] and slurm.queue("%l") == ["6:00"]
    time.sleep(6)
    released = time.time()
    slurm.call("scontrol", "release", *slurm.queue("%i"))
    (outcome,) = jobs.wait_for("reports")
    assert outcome.error is None and released < outcome.started < time.time() - outcome.seconds
    jobs.start(1, "sleep 600", timeout=0.5)
    assert jobs.wait_for("reports")[0].error.startswith("timed out: the time limit of 0.5 s")


@pytest.mark.parametrize("state", ["PREEMPTED", "NODE_FAIL", "CANCELLED"])
def test_a_job_that_the_cluster_ends_is_lost_and_goes_on_from_its_checkpoint(slurm, jobs, state):
    line = "trap 'exit 1' TERM; echo run >> runs; test $(wc -l < runs) = 2 || sleep 600; wc -l < runs"
    jobs.start(0, line, {"nodes": 2}, cpus=4, checkpoints=True)
    until((jobs.home / "trials/00000/runs").exists)
    if state == "PREEMPTED":
        slurm.call("sbatch", "-p", "urgent", "-N", 2, "-n", 4, "--wrap", "true")
    elif state == "NODE_FAIL":
        slurm.call("scontrol", "update", "NodeName=two", "State=DOWN", "Reason=test")
        slurm.call("scontrol", "update", "NodeName=two", "State=RESUME")
    else:
        slurm.call("scancel", "--me")
    (lost,) = jobs.wait_for("reports")
    assert isinstance(lost, Lost) and lost.reason.endswith(f"ended as {state}")
    jobs.start(0, line, {"nodes": 2}, cpus=4, checkpoints=True)
    assert jobs.wait_for("reports")[0].outputs == {"value": 2}


def test_a_solvers_own_failure_and_the_queues_time_limit_count_against_the_design(slurm, jobs):
    jobs.start(0, "sleep 600", {"queue": "short"})
    jobs.start(1, "echo diverged >&2; exit 3")
    (failed,) = jobs.wait_for("reports")
    assert not failed.signalled and "exit code 3" in failed.error and "diverged" in failed.error
    (late,) = jobs.wait_for("reports")
    assert not late.signalled and "the scheduler's time limit" in late.error and late.seconds > 0


def test_a_scheduler_that_is_down_or_answers_late_loses_no_job_and_gets_none_twice(slurm, jobs, tmp_path):
    line = f"while ! test -e {tmp_path}/go; do sleep 0.1; done; echo 1"
    jobs.start(0, line)
    with slurm.failing("sbatch.after"):
        jobs.start(1, line)
    with slurm.failing("sbatch.before"):
        jobs.start(2, line)
    with slurm.failing("squeue.before"):
        until(lambda: jobs.update().reports or len(slurm.calls("squeue")) > 5)
    assert jobs.wait_for("unsubmitted") == [2] and len(slurm.queue()) == 2
    assert [trial.id for trial in Jobs(tmp_path, SLURM).trials] == [0, 1]
    (tmp_path / "go").touch()
    reports = jobs.wait_for("reports")
    reports += jobs.wait_for("reports") if len(reports) < 2 else []
    assert sorted(report.trial for report in reports if report.outputs) == [0, 1]


def test_one_call_in_each_interval_asks_about_all_jobs_and_a_withdrawn_one_is_cancelled(slurm, jobs):
    for number in range(3):
        jobs.start(number, "sleep 600", {"poll": 3600})
    until(lambda: len(jobs.update().locations) == 3)
    assert len(slurm.calls("squeue")) == 1
    jobs.withdraw(1)
    assert not jobs.update().reports and [name[:5] for name in slurm.queue("%j")] == ["mfbo0", "mfbo2"]


def test_a_first_job_that_the_scheduler_does_not_list_is_not_joined_by_another(slurm, jobs):
    jobs.start(0, "sleep 600", {"options": ["--hold"]})
    slurm.call("scontrol", "update", f"JobId={slurm.queue('%i')[0]}", "JobName=other")
    assert "does not list its job" in jobs.wait_for("fatal")


@pytest.mark.parametrize(
    ("submit", "message"),
    [
        ({"queue": "cfd"}, "invalid partition"),
        ({"setup": ["modul load cfd"]}, "(?s)never began.*modul: command not"),
    ],
)
def test_a_job_that_cannot_run_ends_the_campaign_at_no_charge(slurm, shared_ray, store, submit, message):
    level = Fidelity("high", 1, submit=SLURM | submit)
    with pytest.raises(CampaignError, match=message):
        optimize(square(fidelities=[level]), 2, workers=1, directory="run", tracking_uri=store)
    assert load("run").spent == 0
    mended = square(lambda x, fidelity: int(os.environ["SLURM_JOB_ID"]), [replace(level, submit=SLURM)])
    trials = optimize(mended, 2, directory="run", tracking_uri=store).trials
    assert len({trial.value for trial in trials if trial.status == "done"}) == len(trials) == 2
    assert not Path("run/jobs").exists()


def test_check_runs_a_job(slurm, tmp_path):
    file = solver_campaign(tmp_path)
    file.write_text(file.read_text() + 'submit = { scheduler = "slurm", nodes = 2 }')
    checked = cli("check", file, cwd=tmp_path)
    assert "job: slurm, nodes = 2, cpus = 2 in all\n  read: value = 0.08" in checked.stdout, checked.stderr
    assert slurm.submitted() == [1]


class Scene:
    """A campaign whose target's jobs take a node each, and wait while the file `hold` exists."""

    def __init__(self, home, slurm, address, store, top=""):
        self.home, self.slurm, self.directory, self.store = home, slurm, home / "run", store
        top += f'\nbudget = 4.6\nworkers = 5\nwait = "never"\ntracking_uri = "{store}"'
        top += "\nstrategy.initial = [0, 4]"
        file = solver_campaign(home, top=top)
        submit = 'cpus = 2\nresources = { seat = 1 }\nsubmit = { scheduler = "slurm", poll = 0.5 }'
        file.write_text(file.read_text() + submit)
        self.command = [*CLI, "run", file, "--dir", self.directory, "--address", address]
        (home / "hold").touch()

    @contextlib.contextmanager
    def running(self, *flags):
        sessions = len(events(self.directory, "coordinator"))
        with background([*self.command, *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as driver:
            until(lambda: len(events(self.directory, "coordinator")) > sessions or driver.poll() is not None)
            assert driver.poll() is None, driver.communicate()
            yield driver

    def jobs_began(self):
        high = {trial.id for trial in load(self.directory).trials if trial.fidelity == "high"}
        return sorted(entry["trial"] for entry in solver_record(self.home, "start") if entry["trial"] in high)

    def finish(self):
        (self.home / "hold").unlink(missing_ok=True)
        done = subprocess.run(list(map(str, self.command)), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        result = load(self.directory)
        assert result.stop_reason == "budget" and assert_agrees_with_solver(self.home, result) == 0
        assert_mirrored(self.store, result)
        assert not (self.directory / "jobs").exists()
        return [trial.id for trial in result.trials if trial.fidelity == "high"]


def test_jobs_outlive_the_task_owner_a_killed_driver_and_a_stop_and_run_once(
    slurm, tmp_path, shared_ray, store
):
    scene, states = (
        Scene(tmp_path, slurm, shared_ray, store, "available.seat = 3"),
        ["PENDING", "RUNNING", "RUNNING"],
    )
    with scene.running() as driver:
        until(lambda: slurm.queue() == states and len(scene.jobs_began()) == 2)
        first = slurm.queue("%i")
        actor("TaskOwner").kill()
        until(lambda: len(events(scene.directory, "coordinator")) == 2)
        driver.kill()
    with scene.running("--grace", 0) as driver:
        polls = len(slurm.calls("squeue"))
        until(lambda: len(slurm.calls("squeue")) > polls + 5)
        driver.terminate()
        assert "Batch jobs go on for the trials" in driver.stderr.read()
    assert (slurm.queue(), slurm.queue("%i")) == (states, first)
    (tmp_path / "hold").unlink()
    until(lambda: not slurm.queue())  # They end while nothing else runs.
    assert scene.finish() == slurm.submitted() == scene.jobs_began()


def test_a_stop_does_not_wait_for_jobs_and_only_stop_now_cancels_them(slurm, tmp_path, shared_ray, store):
    scene = Scene(tmp_path, slurm, shared_ray, store, "available.seat = 2")
    only_jobs = ["--fidelity", "target", "--grace", 9999]
    with scene.running(*only_jobs) as driver:
        until(lambda: len(scene.jobs_began()) == 2)
        cli("stop", scene.directory)
        assert driver.wait() == 0 and slurm.queue() == ["RUNNING"] * 2
    assert "To cancel them" in cli("stop", scene.directory).stdout and len(slurm.queue()) == 2
    assert "cancelled: 2" in cli("stop", "--now", scene.directory).stdout and not slurm.queue()
    with scene.running(*only_jobs) as driver:
        until(lambda: len(scene.jobs_began()) == 4)
        cli("discard", scene.directory, 0)
        until(lambda: [name[:5] for name in slurm.queue("%j")] == ["mfbo1", "mfbo2"])  # It has the licence.
        cli("stop", "--now", scene.directory)
        assert driver.wait() == 0 and not slurm.queue()
    assert [trial.status for trial in load(scene.directory).trials] == ["discarded", "cancelled", "cancelled"]
    assert slurm.submitted() == [0, 0, 1, 1, 2]


allocation = test_slurm.slurm


def test_over_a_requeue_of_the_campaigns_own_job_a_trials_job_goes_on_and_a_checkpoint_stays(
    allocation, store
):
    home = allocation.home
    wait = f"touch {home}/{{fidelity}}; while test -e {home}/hold; do sleep 0.1; done"
    (home / "case").mkdir()
    (file := home / "case/runs.toml").write_text(
        f"command = ['sh', '-c', 'echo run >> runs; {wait}; wc -l < runs']\nkeep = 'none'\nworkers = 2\n"
        "variables.a = { low = 0, high = 1 }\nfirst = [{ a = 0.1, fidelity = 'low' }, { a = 0.9 }]\n"
        "[[fidelities]]\nname = 'low'\ncost = 0.1\ncheckpoints = true\n"
        "[[fidelities]]\nname = 'high'\ncost = 1\ncheckpoints = true\nsubmit = { scheduler = 'slurm' }\n"
    )
    (home / "hold").touch()
    allocation.submit(file, 1, 1, "--budget", 2.15, "--max-trials", 3, "--tracking-uri", store)
    allocation.until(lambda: (home / "low").exists() and (home / "high").exists())
    allocation.run_out_of_time()
    allocation.until(lambda: "JobState=PENDING" in allocation.state())
    assert allocation.call("squeue", "-h", "-t", "RUNNING", "-o", "%j").startswith("mfbo1-")
    (home / "hold").unlink()
    allocation.call("scontrol", "update", f"JobId={allocation.job}", "TimeLimit=60", "StartTime=now")
    allocation.until(lambda: "JobState=COMPLETED" in allocation.state())
    assert [(t.fidelity, t.value) for t in load(home / "run").trials[:2]] == [("low", 2), ("high", 1)]
