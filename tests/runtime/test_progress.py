"""What a running campaign says of itself, on standard error and to `status`."""

import json
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import cli, square, until

from mfbo_ray import optimize
from mfbo_ray.runtime import progress


@pytest.mark.slow
def test_a_script_gives_a_sign_of_life_while_a_trial_hangs_and_status_names_that_trial(
    tmp_path, shared_ray, store, monkeypatch, capsys
):
    release, directory, said = tmp_path / "release", tmp_path / "run", []

    def evaluate(x, fidelity):
        while fidelity == "high" and not release.exists():
            time.sleep(0.05)
        return x["a"]

    def observe():
        try:
            until(lambda: said.append(capsys.readouterr().err) or "".join(said).count("| longest") > 2)
            return until(lambda: " on " in (text := cli("status", directory).stdout) and text), json.loads(
                cli("status", directory, "--json").stdout
            )
        finally:
            release.touch()

    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.5)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", (0.5, 0.5))
    with ThreadPoolExecutor() as pool:
        seen = pool.submit(observe)
        result = optimize(square(evaluate), 2.5, workers=1, directory=directory, tracking_uri=store)
    (text, figures), (out, err), host = seen.result(), capsys.readouterr(), socket.gethostname()
    hung = next(trial for trial in result.trials if trial.fidelity == "high")
    assert re.search(
        rf"Time: .* elapsed.*\nRunning longest:\n  trial {hung.id} at high for .* on {host}", text
    )
    assert [(each["id"], each["node"]) for each in figures["running_trials"]] == [(hung.id, host)]
    assert "Starting" in "".join(said) and f"best design: a = {result.best.x['a']:.6g}" in err and not out
    assert not (directory / ".running.json").exists()
    optimize(square(evaluate), 3.5, workers=1, directory=directory, tracking_uri=store, progress=False)
    assert not capsys.readouterr().err
