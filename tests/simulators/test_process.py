"""Starting a program under its watchdog."""

import os
import subprocess

import pytest

from mfbo_ray.simulators.base import Stopped
from mfbo_ray.simulators.process import Process


@pytest.mark.parametrize("gone", [True, False], ids=["before it is told the job", "as it starts"])
def test_a_watchdog_that_is_killed_before_the_program_starts_is_the_machines_fault(
    gone, tmp_path, monkeypatch
):
    class Killed(subprocess.Popen):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            self.kill()
            if gone:
                self.wait()

    monkeypatch.setattr(subprocess, "Popen", Killed)
    with pytest.raises(Stopped, match="watchdog"):
        Process(["true"], tmp_path, os.environ)
