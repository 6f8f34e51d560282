import contextlib
import ctypes
import os
import subprocess
import sys
import time

import pytest
from support import alive, until
from threadpoolctl import threadpool_info

from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

# These tests use SIGALRM themselves.
pytestmark = pytest.mark.timeout(method="thread")


@pytest.fixture
def run(tmp_path):
    return lambda function, **options: attempt(
        function, ["value"], Run({"a": 1}, "low", tmp_path / "t", **options), "all"
    )


def test_an_exception_gives_its_type_and_the_line_that_raised_it(run, tmp_path):
    def simulate(x, fidelity):
        os.write(2, b"residual 1e9\n")
        return x["a"] / 0

    error = run(simulate).error
    assert error.startswith("ZeroDivisionError: division by zero")
    assert 'return x["a"] / 0' in error and "residual 1e9" in error
    assert "ZeroDivisionError" in (tmp_path / "t/stderr.log").read_text()


def test_sys_exit_fails_the_trial_and_not_the_worker(run):
    assert run(lambda x, fidelity: sys.exit(3)).error.startswith("SystemExit: 3")


def test_a_function_that_overruns_is_ended_with_its_children(run):
    children = []

    def simulate(x, fidelity):
        children.append(subprocess.Popen(["sleep", "600"]))
        with contextlib.suppress(BaseException):
            time.sleep(600)
        return 1.0

    outcome = run(simulate, timeout=0.3)
    assert "time limit of 0.3 s" in outcome.error and not outcome.outputs
    until(lambda: not alive(children[0].pid))
    children[0].wait()


def test_thread_counts_match_the_cpus_and_are_put_back(run):
    def counts(*_):
        pools = {pool["num_threads"] for pool in threadpool_info()}
        return {
            "value": max(pools),
            "least": min(pools),
            "variable": int(os.environ.get("OMP_NUM_THREADS", 0)),
        }

    before = counts()
    assert run(counts, cpus=0.5).outputs == {"value": 1, "least": 1, "variable": 1}
    assert run(counts, cpus=2).outputs["variable"] == 2
    assert counts() == before


def test_what_compiled_code_prints_is_in_its_own_trials_log(run, tmp_path):
    c = ctypes.CDLL(None)
    c.fdopen.restype = ctypes.c_void_p
    buffered = ctypes.c_void_p(c.fdopen(1, b"w"))
    run(lambda x, fidelity: c.fputs(b"residual 1e-9", buffered))
    assert (tmp_path / "t/stdout.log").read_text() == "residual 1e-9"
