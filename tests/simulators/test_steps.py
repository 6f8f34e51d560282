"""Several programs in one trial, programs that ask for another try, and MPI."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import assert_mirrored, square

from mfbo_ray import Command, Fidelity, InputError, optimize
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

needs_mpi = pytest.mark.skipif(
    not shutil.which("mpirun") and not os.environ.get("CI"), reason="needs Open MPI"
)
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


@pytest.fixture
def run(tmp_path):
    def run(*lines, keep="all", **settings):
        command = Command(steps=[["sh", "-c", line] for line in lines])
        return attempt(command, ["value"], Run({"a": 0.25}, "low", tmp_path / "trial", **settings), keep)

    return run


def test_steps_run_in_turn_in_one_folder_and_the_first_that_fails_ends_the_trial(run, tmp_path):
    assert run("echo {a} > mesh", "cat mesh").outputs == {"value": 0.25}
    assert run("true", "echo folded >&2; exit 3", "touch solved").error.startswith(
        "step 2 (sh) ended with exit code 3\nEnd of stderr.log:\nfolded"
    )
    assert not (tmp_path / "trial/solved").exists()


def test_steps_share_the_time_limit(run):
    assert run("sleep 0.7", "sleep 0.7", "sleep 0.7; echo 1", timeout=1.5).error.startswith("timed out")


@pytest.mark.parametrize(("name", "signalled"), [("KILL", True), ("TERM", True), ("SEGV", False)])
def test_a_kill_behind_a_shell_is_a_machines_fault_and_a_crash_is_not(run, name, signalled):
    assert run(f"sh -c 'kill -{name} $$'; exit $?").signalled == signalled


@pytest.mark.parametrize(("checkpoints", "count"), [(True, 2), (False, 1)])
def test_a_trial_that_runs_again_keeps_its_folder_only_with_checkpoints(run, checkpoints, count):
    assert run("echo step >> checkpoint; kill -KILL $$", keep="none", resumes=checkpoints).signalled
    assert run("echo step >> checkpoint; wc -l < checkpoint", resumes=checkpoints).outputs == {"value": count}


@pytest.mark.slow
def test_a_busy_solver_is_tried_beyond_retries_at_no_charge_and_goes_on_from_its_checkpoint(
    shared_ray, store, caplog
):
    solver = Command(["sh", "-c", "echo try >> tries; test $(wc -l < tries) -ge 3 || exit 75; echo {a}"])
    problem = square(solver, [Fidelity("only", 1, retry_codes=[75], checkpoints=True)])
    result = optimize(problem, budget=2, workers=2, retries=1, tracking_uri=store)
    assert [(t.status, t.value) for t in result.trials] == [("done", t.x["a"]) for t in result.trials]
    assert result.spent == 2 and "runs again in 2 s at no charge: sh ended with exit code 75" in caplog.text
    assert_mirrored(store, result)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Command(["true"], steps=[["true"]]), "both a command and steps"),
        (lambda: Command(steps=["ccx", "job"]), "steps must be a list of commands"),
        (
            lambda: Command(steps=["cgx -bg a", "ccx job"]),
            r'steps\[0\] must be a list.*\["cgx", "-bg", "a"\]',
        ),
        (lambda: Command(steps=[["true"], []]), r"steps\[1\] is empty"),
        (lambda: Command(steps=[["true"], ["cxx"]]).check(square(), local=True), r"steps\[1\] runs 'cxx'"),
        (
            lambda: Command(steps=[["true"], ["true", "{c}"]]).check(square(), local=True),
            "unknown placeholder",
        ),
        (lambda: Fidelity("a", retry_codes=75), "retry_codes must be a list"),
        (lambda: Fidelity("a", retry_codes=[0]), "at least 1"),
        (lambda: Fidelity("a", checkpoints="yes"), "checkpoints must be true or false"),
    ],
)
def test_what_would_fail_every_trial_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@needs_mpi
def test_mpi_trials_side_by_side_in_a_slurm_job_have_all_cores_and_one_thread_a_rank(tmp_path, monkeypatch):
    job = {"JOBID": "1", "JOB_ID": "1", "NODELIST": "localhost", "TASKS_PER_NODE": "1", "CPUS_PER_TASK": "1"}
    for name, value in {**job, "CONF": os.devnull}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    rank = "echo threads $OMP_NUM_THREADS cores $(env -u OMP_NUM_THREADS nproc)"
    outputs = {name: {"regex": rf"{name} (\d+)", "reduce": "sum"} for name in ("threads", "cores")}
    command = Command(["mpirun", "-np", "{trial.cpus}", "sh", "-c", rank], env=AS_ROOT, outputs=outputs)

    def trial(number):
        return attempt(command, ["threads"], Run({}, "low", tmp_path / str(number), cpus=2), "all")

    with ThreadPoolExecutor(2) as pool:
        for outcome in pool.map(trial, range(2)):
            assert (outcome.error, outcome.outputs) == (
                None,
                {"threads": 2, "cores": 2 * len(os.sched_getaffinity(0))},
            )


@needs_mpi
def test_a_rank_that_is_killed_is_a_machines_fault(tmp_path):
    command = Command(["mpirun", "-np", "1", "sh", "-c", "kill -KILL $$"], env=AS_ROOT)
    assert attempt(command, ["value"], Run({}, "low", tmp_path / "trial"), "all").signalled
