"""The pool on real Ray, driven by hand."""

import contextlib
import uuid

import pytest
import ray
from support import alive, solver_campaign, solver_record, until

from mfbo_ray import Fidelity, load_problem
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle, pickled
from mfbo_ray.runtime.ray_backend.task_owner import RayPool, TaskOwner
from mfbo_ray.runtime.ray_backend.worker import Job

#: One run takes all that the shared Ray has.
WHOLE = Fidelity("high", 1, cpus=8, resources={"licence": 1})


@pytest.fixture
def pool_of(tmp_path, shared_ray):
    """Makes a pool whose solvers wait while the file `hold` exists."""
    evaluate = pickled(load_problem(solver_campaign(tmp_path)).evaluate, "evaluate")
    job = Job(uuid.uuid4().hex, tmp_path, evaluate, ["value"], "all", FileBundle.gather([]), "high")
    job.marker.touch()
    (tmp_path / "hold").touch()
    with contextlib.ExitStack() as stack:

        def make(fidelity, workers, embedded, **available):
            arguments = job, [fidelity], workers, True, embedded, available, {}
            owner = ray.remote(TaskOwner).options(num_cpus=0).remote(*arguments)
            stack.callback(ray.kill, owner)
            return RayPool(owner)

        yield make


def trials(*ids):
    return [Trial(id=number, x={"a": 0.1 * number, "b": 0.5}, fidelity="high") for number in ids]


def running(home):
    return sorted(entry["trial"] for entry in solver_record(home) if alive(entry["pid"]))


def reported(pool, count):
    reports = []
    until(lambda: reports.extend(pool.exchange([], 0.1).reports) or len(reports) >= count)
    return sorted(report.trial for report in reports if report.outputs)


def test_an_embedded_ray_runs_more_trials_than_it_was_started_for(pool_of, tmp_path):
    pool = pool_of(WHOLE, 1, embedded=True)
    assert pool.exchange(trials(0), 0).room == 0
    pool.resize(3)
    assert pool.exchange([], 0).room == 2
    pool.exchange(trials(1, 2), 0)
    until(lambda: running(tmp_path) == [0, 0, 1, 1, 2, 2])  # Each solver has a child.
    pool.resize(1)
    assert pool.exchange([], 0).room == 0
    (tmp_path / "hold").unlink()
    assert reported(pool, 3) == [0, 1, 2] and pool.exchange([], 0).room == 1


def test_a_resize_takes_no_more_than_a_shared_ray_has(pool_of):
    pool = pool_of(WHOLE, 1, embedded=False)
    pool.resize(3)
    assert pool.exchange([], 0).room == 1


def test_an_abandoned_trial_ends_with_its_processes_and_is_never_reported(pool_of, tmp_path):
    pool = pool_of(Fidelity("high", 1), 2, embedded=False)
    pool.exchange(trials(0, 1), 0)
    until(lambda: running(tmp_path) == [0, 0, 1, 1])
    pool.abandon({0, 99})
    assert pool.exchange([], 0).room == 1
    until(lambda: running(tmp_path) == [1, 1])
    (tmp_path / "hold").unlink()
    until((tmp_path / "trials/00001/.outcome.json").exists)
    pool.abandon([1])  # It has ended, but was not reported yet.
    pool.exchange(trials(2), 0)
    assert reported(pool, 1) == [2] and pool.take_over([0, 1]) == set()


def test_a_trial_that_waits_for_a_licence_takes_no_worker_and_gets_an_abandoned_ones(pool_of, tmp_path):
    pool = pool_of(Fidelity("high", 1, resources={"seat": 1}), 4, embedded=False, seat=2)  # No node has any.
    assert pool.exchange(trials(0, 1, 2, 3), 0).room == 2
    until(lambda: running(tmp_path) == [0, 0, 1, 1])
    pool.abandon([0])
    assert pool.exchange([], 0).room == 2
    until(lambda: running(tmp_path) == [1, 1, 2, 2])
    (tmp_path / "hold").unlink()
    assert reported(pool, 3) == [1, 2, 3]
