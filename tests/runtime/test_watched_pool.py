"""What becomes of running trials and batch jobs when the solver is edited."""

import json
import time
from unittest.mock import Mock

import pytest
from support import square

from mfbo_ray import Command, Fidelity, Trial
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.pool import Lost, PoolEvents
from mfbo_ray.runtime.watched_pool import WatchedPool
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.batch_attempt import STARTED, Request
from mfbo_ray.storage.solver.history import FileHistory
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.solver.watch import Watch


@pytest.mark.parametrize(("edited", "marked"), [("high.sh", {0, 1, 2}), ("deck", set()), ("low.sh", {4})])
def test_only_what_has_not_begun_is_given_up_and_what_may_read_the_edit_is_marked(tmp_path, edited, marked):
    for name in ("low.sh", "high.sh", "deck"):
        (tmp_path / name).write_text("echo 1")
    command = Command(["sh", "{here}/{fidelity}.sh"], here=tmp_path, files=["deck"])
    watch, inner = Watch(Solver(square(command)), FileHistory()), Mock(now=time.monotonic)
    pool, long_ago = WatchedPool(inner, watch, tmp_path), time.time() - 100
    trials = [Trial(id=n, x={}, fidelity="low" if n == 4 else "high") for n in range(6)]
    submit = Fidelity("high", submit={"scheduler": "slurm"}).batch
    request = Request(b"", [], Run({}, "high", tmp_path), "all", (), ())
    begun, _ = (JobFolder.create(tmp_path, trial, submit, request, []) for trial in trials[2:4])
    (begun.path / STARTED).write_text(json.dumps({"node": "n", "started": long_ago}))
    inner.exchange.return_value = PoolEvents([], 0)
    pool.exchange(trials[:5], 0)
    assert pool.halt() is None and not watch.events()

    (tmp_path / edited).write_text("echo 2")
    success = Outcome(trial=0, outputs={"value": 1}, started=long_ago, seconds=200)
    failure = Outcome(trial=1, error="a crash", started=long_ago, seconds=200)
    inner.exchange.return_value = PoolEvents([success, failure], 0)
    reports = pool.exchange(trials[5:], 0).reports
    assert pool.halt() == "changed" and inner.exchange.call_args.args[0] == []
    inner.abandon.assert_called_once_with([3])
    assert success in reports and (failure in reports) == (1 not in marked)
    assert {report.trial for report in reports if isinstance(report, Lost)} == {3, 5} | (marked & {1})
    assert {number for line in watch.events() for number in line["trials"]} == marked
