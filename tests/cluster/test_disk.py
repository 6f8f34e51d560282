import errno
import os
import subprocess

import pytest
from support import CLI, assert_agrees_with_solver, background, cli, solver_campaign, solver_record, until

from mfbo_ray import Command, load
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run


def test_a_full_disk_stops_the_campaign_with_its_cause_and_it_resumes(tmp_path, shared_ray, store):
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "none", disk], check=True)
    try:
        args = [
            *CLI,
            "run",
            solver_campaign(tmp_path, 0.2),
            "--budget",
            8,
            "--workers",
            2,
            "--dir",
            disk / "run",
        ]
        with background(
            [*args, "--address", shared_ray, "--tracking-uri", store], stderr=subprocess.PIPE
        ) as driver:
            until(lambda: len(solver_record(tmp_path, "end")) >= 5)
            with (disk / "ballast").open("wb") as ballast:
                os.write(ballast.fileno(), bytes(2**22))
            said = driver.stderr.read()
            assert driver.wait() == 1 and "No space left on device" in said and "Traceback" not in said
        stopped = load(disk / "run")
        done = [trial for trial in stopped.trials if trial.status == "done"]
        assert len(done) >= 3 and "failed" not in {trial.status for trial in stopped.trials}
        (disk / "ballast").unlink()
        assert cli("resume", disk / "run").returncode == 0
        result = load(disk / "run")
        assert result.stop_reason == "budget" and all(trial in result.trials for trial in done)
        assert assert_agrees_with_solver(tmp_path, result) <= 2
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("then", ["exit 0", "sleep 600", "rm field"])
def test_a_log_that_a_full_disk_has_cut_is_no_result(tmp_path, then):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "none", tmp_path], check=True)
    try:
        line = "head -c 9000000 /dev/zero > field; truncate -s -8192 field; seq -f 'cd = %.3f' 0.001 0.001 2"
        command = Command(["sh", "-c", f"exec 2>/dev/null; {line}; {then}"], outputs={"value": r"cd = (\S+)"})
        try:
            outcome = attempt(command, ["value"], Run({}, "low", tmp_path / "trial"), "all")
        except OSError as error:
            assert error.errno == errno.ENOSPC
        else:
            assert then == "rm field" and outcome.signalled and not outcome.outputs
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
