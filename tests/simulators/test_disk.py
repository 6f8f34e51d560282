"""What a disk that was full for a while has cut is the machine's fault. Real disks are in tests/cluster."""

import errno
import os

import pytest

from mfbo_ray import Command
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

HISTORY = "seq -f 'cd = %.3f' 0.001 0.001 2"


@pytest.mark.parametrize(
    ("line", "file"),
    [
        (f"ulimit -f 8; trap '' XFSZ; {HISTORY} 2>/dev/null; exit 0", "stdout.log"),
        (f"ulimit -f 8; trap '' XFSZ; {HISTORY} > forces 2>/dev/null; exit 0", "forces"),
        (f"ulimit -f 8; {HISTORY}", "stdout.log"),
        (f"echo cd = 1; {HISTORY} > /dev/full; exit 0", "stdout.log"),
        (f"{HISTORY} > /dev/full", "stdout.log"),
    ],
)
def test_output_that_was_cut_is_no_result_and_no_failure_of_the_design(tmp_path, line, file):
    def run(line):
        command = Command(["sh", "-c", line], outputs={"value": {"file": file, "regex": r"cd = (\S+)"}})
        return attempt(command, ["value"], Run({}, "low", tmp_path / "trial"), "all")

    outcome = run(line)
    assert outcome.signalled and not outcome.outputs
    assert run(f"{HISTORY} >> {file}").outputs == {"value": 2}


def test_a_function_that_meets_a_quota_has_not_failed_by_its_design(tmp_path):
    def simulate(x, fidelity):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    assert attempt(simulate, ["value"], Run({}, "low", tmp_path / "trial"), "all").signalled
