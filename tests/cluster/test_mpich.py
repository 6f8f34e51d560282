"""Trials under MPICH's own launcher."""

import pytest

from mfbo_ray import Command
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

MPIEXEC = ["mpiexec.mpich", "-np", "2"]


@pytest.fixture
def run(tmp_path):
    def run(args, nodes=None, **options):
        trial = Run({}, "low", tmp_path / "trial", cpus=2, timeout=60, nodes=nodes)
        return attempt(Command(args, **options), ["value"], trial, "all")

    return run


@pytest.mark.parametrize(
    "slurm_sets", [{}, {"BOOTSTRAP": "slurm", "LAUNCHER_EXTRA_ARGS": "--external-launcher"}]
)
def test_ranks_stay_on_the_node_in_a_slurm_allocation(run, tmp_path, monkeypatch, slurm_sets):
    (tmp_path / "srun").write_text(f"#!/bin/sh\ntouch {tmp_path}/asked; kill $PPID\n")
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    nodes = "127.0.0.2,127.0.0.3,127.0.0.4"
    job = {"JOBID": "1", "JOB_ID": "1", "NODELIST": nodes, "NNODES": "3", "TASKS_PER_NODE": "1(x3)"}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    for name, value in slurm_sets.items():
        monkeypatch.setenv(f"HYDRA_{name}", value)
    outputs = {"value": {"regex": r"beside (\d+)", "reduce": "sum"}}
    outcome = run([*MPIEXEC, "sh", "-c", "echo beside $MPI_LOCALNRANKS"], outputs=outputs)
    assert (outcome.error, outcome.outputs) == (None, {"value": 4})
    assert not (tmp_path / "asked").exists()


@pytest.mark.parametrize(
    ("rank", "signalled"),
    [("kill -KILL $$", True), ("kill -TERM $$", True), ("kill -SEGV $$", False), ("exit 9", False)],
)
@pytest.mark.parametrize("in_a_script", [False, True])
def test_a_killed_rank_is_a_machines_fault(run, tmp_path, rank, signalled, in_a_script):
    rank = f"sleep 0.5; {rank}"  # The launcher itself crashes if a rank ends before it is set up.
    (tmp_path / "solve.sh").write_text(f"{' '.join(MPIEXEC)} sh -c '{rank}'")
    outcome = run(["sh", str(tmp_path / "solve.sh")] if in_a_script else [*MPIEXEC, "sh", "-c", rank])
    assert outcome.error and outcome.signalled == signalled


def test_a_killed_rank_is_known_without_the_launchers_report(run):
    assert run(["sh", "-c", f"{' '.join(MPIEXEC)} sh -c 'sleep 0.5; kill -KILL $$' > log"]).signalled


@pytest.mark.parametrize("code", [9, 15])
def test_such_an_exit_code_without_a_launcher_is_a_failure(run, code):
    outcome = run(["sh", "-c", f"exit {code}"])
    assert f"exit code {code}" in outcome.error and not outcome.signalled
