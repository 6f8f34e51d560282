"""The queue and its bundles on real Ray, driven by hand. A trial's design says what it is to do."""

import ctypes
import os
import signal
import time
import uuid
from collections import Counter

import pytest
import ray
from support import until

from mfbo_ray import Fidelity
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.pool import Lost
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle, pickled
from mfbo_ray.runtime.ray_backend.task_owner import RayPool, TaskOwner
from mfbo_ray.runtime.ray_backend.worker import Job


class Farm:
    """A pool of one worker that has seen a quick run, and the worker's own record of what it began."""

    def __init__(self, home, shared=True, timeout=None):
        def evaluate(x, fidelity):
            with (home / "record").open("a") as record:
                record.write(f"{x['id']} {ray.get_runtime_context().get_task_id()}\n")
            if x["do"] == "crash":
                os.kill(os.getpid(), signal.SIGKILL)
            if x["do"] == "suspend":
                os.system("(sleep 6; kill -CONT $PPID) & kill -STOP $PPID")
            while x["do"] == "wait" and not (home / "go").exists():
                time.sleep(0.01)
            if x["do"] == "hang":  # As compiled code does, it holds the interpreter and heeds no signal.
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
                ctypes.PyDLL(None).sleep(600)
            return x["id"]

        files = FileBundle([], {}, [], {})
        job = Job(uuid.uuid4().hex, home, pickled(evaluate, "evaluate"), ["value"], "all", files, "high")
        if shared:
            job.marker.touch()
        arguments = job, [Fidelity("high", 1, timeout=timeout)], 1, False, False, {}, {}
        self.owner = ray.remote(TaskOwner).options(num_cpus=0).remote(*arguments)
        self.home, self.stops, self.reports = home, 0, {}
        self.pool = RayPool(self.owner, lambda: self.stops)
        self.start(range(100, 140))  # A worker's first runs are slow.
        self.collect(range(100, 140))
        self.reports.clear()
        (home / "record").write_text("")

    def start(self, ids, **special):
        actions = {number: action for action, number in special.items()}
        return self.exchange(
            [Trial(id=n, x={"id": n, "do": actions.get(n)}, fidelity="high") for n in ids], 0
        )

    def exchange(self, trials, timeout):
        events = self.pool.exchange(trials, timeout)
        assert self.reports.keys().isdisjoint(report.trial for report in events.reports)
        self.reports |= {report.trial: report for report in events.reports}
        return events

    def collect(self, ids):
        until(lambda: self.exchange([], 0.1) and self.reports.keys() >= set(ids))

    def done(self):
        return sorted(n for n, r in self.reports.items() if getattr(r, "outputs", None) == {"value": n})

    def record(self):
        return [line.split() for line in (self.home / "record").read_text().splitlines()]

    def runs(self):
        return Counter(int(number) for number, _ in self.record())

    def shared_a_task(self, *ids):
        return len({task for number, task in self.record() if int(number) in ids}) == 1


@pytest.fixture
def farm_of(tmp_path, shared_ray):
    farms = []
    yield lambda **options: farms.append(Farm(tmp_path, **options)) or farms[-1]
    ray.get(farms[0].owner.close.remote())
    ray.kill(farms[0].owner)


def test_short_trials_share_tasks_and_a_crash_falls_on_one_of_them(farm_of, tmp_path):
    farm = farm_of()
    assert farm.start(range(60), crash=1).queued == 59
    until(lambda: len(farm.record()) == 60)  # With no further word from the coordinator.
    farm.collect(range(60))
    assert isinstance(farm.reports[1], Lost) and farm.done() == [0, *range(2, 60)]
    assert farm.runs() == Counter(range(60)) and farm.shared_a_task(0, 1)
    assert len({task for _, task in farm.record()}) < 30
    farm.exchange([], 0)
    until(lambda: not list(tmp_path.glob("trials/*/.outcome.json")))


def test_a_slow_trial_holds_up_no_other_of_its_bundle_and_a_stop_gives_up_the_queue(farm_of, tmp_path):
    farm = farm_of()
    farm.start(range(6), wait=1)
    farm.collect([0])
    assert farm.shared_a_task(0, 1)
    farm.pool.abandon([5])
    farm.stops = 1
    farm.collect([2, 3, 4])
    assert all(isinstance(farm.reports[number], Lost) for number in (2, 3, 4))
    (tmp_path / "go").touch()
    farm.collect([1])
    assert farm.done() == [0, 1] and farm.runs() == Counter([0, 1]) and 5 not in farm.reports


@pytest.mark.slow
def test_a_trial_that_hangs_in_a_bundle_times_out_alone_and_the_next_has_its_whole_time(farm_of):
    farm = farm_of(timeout=1)
    farm.start(range(5), hang=1)
    farm.collect(range(5))
    assert "timed out" in farm.reports[1].error and farm.done() == [0, 2, 3, 4]
    assert farm.runs() == Counter(range(5)) and farm.shared_a_task(0, 1)


@pytest.mark.slow
def test_abandoning_a_trial_of_a_bundle_blames_no_other(farm_of):
    farm = farm_of()
    farm.start(range(5), wait=1)
    until(lambda: len(farm.record()) == 2)
    farm.pool.abandon([1])
    farm.collect([0, 2, 3, 4])
    assert farm.done() == sorted(farm.reports) == [0, 2, 3, 4]
    assert farm.runs() == Counter(range(5)) and farm.shared_a_task(0, 1)


@pytest.mark.slow
def test_a_node_that_cannot_save_outcomes_gets_no_bundles(farm_of):
    farm = farm_of(shared=False)
    farm.start(range(10), crash=4)
    farm.collect(range(10))
    assert isinstance(farm.reports[4], Lost) and len(farm.done()) == 9
    assert len({task for _, task in farm.record()}) == len(farm.record()) == 10


@pytest.mark.slow
def test_neither_a_suspended_worker_nor_a_jump_of_the_wall_clock_times_a_trial_out(farm_of, tmp_path):
    def jump(_):
        real = time.time
        time.time = lambda: real() + 86400

    farm = farm_of(timeout=3)
    farm.start([0], suspend=0)
    until(farm.record)
    ray.get(farm.owner.__ray_call__.remote(jump))
    farm.collect([0])
    assert farm.done() == [0] and farm.reports[0].seconds < 3
