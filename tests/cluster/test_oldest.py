"""The oldest Ray and MLflow that pyproject.toml allows, which `make install-oldest` installs.

That Ray has the extras for jobs and for `ray://`, so those two ways in are tested here as well.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import (
    ROOT,
    assert_agrees_with_solver,
    assert_mirrored,
    background,
    solver_campaign,
    until,
)

from mfbo_ray import load

OLDEST = ROOT / ".venv/oldest/bin"
CLI = [OLDEST / "python", "-m", "mfbo_ray"]


def call(*args, **options):
    done = subprocess.run(list(map(str, args)), capture_output=True, text=True, **options)
    return done.returncode, " ".join((done.stdout + done.stderr).split())


def test_a_campaign_runs_and_a_database_that_a_newer_mlflow_has_opened_is_explained(tmp_path):
    floors = re.findall(r'"(mlflow|ray)>=(\d+\.\d+),', (ROOT / "pyproject.toml").read_text())
    code = "from importlib.metadata import version; print(version('mlflow'), version('ray'))"
    assert call(OLDEST / "python", "-c", code)[1].split() == [f"{floor}.0" for _, floor in floors]

    directory, database = tmp_path / "run", tmp_path / "run/mlflow.db"
    status, said = call(
        *CLI, "run", solver_campaign(tmp_path), "--budget", 6, "--workers", 2, "--dir", directory
    )
    assert status == 0 and "MLflow at" not in said, said
    result = load(directory)
    assert result.stop_reason == "budget" and assert_agrees_with_solver(tmp_path, result) == 0
    assert_mirrored(f"sqlite:///{database}", result)  # This MLflow migrates the database.

    status, said = call(*CLI, "sync", directory)
    assert status == 1 and "another version of MLflow" in said and "tried again" not in said, said
    assert "another version of MLflow" in call(*CLI, "ui", directory, "--no-browser")[1]
    database.rename(tmp_path / "kept.db")  # As the message says.
    assert call(*CLI, "sync", directory)[0] == 0


PRIVATE = """
import os, subprocess, sys, time, urllib.request, psutil, ray
from mfbo_ray import Fidelity
from mfbo_ray.runtime.ray_backend import cluster

STRANGER = "import ray, sys; ray._raylet.GcsClient(address=sys.argv[1]).get_all_job_info(timeout=10)"
with cluster.connected(None, [Fidelity("only", 1)], 1):
    print(ray.get(ray.remote(lambda: "ran").remote()))
    args = [sys.executable, "-c", STRANGER, ray.get_runtime_context().gcs_address]
    print("AuthenticationError" in subprocess.run(args, capture_output=True, text=True).stderr)
    time.sleep(5)  # For Ray's agents to open their ports.
    links = [link for child in psutil.Process().children(recursive=True) for link in child.net_connections()]
    for port in {link.laddr.port for link in links if link.status == "LISTEN"}:
        try:
            print(urllib.request.urlopen(f"http://127.0.0.1:{port}/", timeout=5).status)
        except Exception as error:  # Most of them do not speak HTTP/1.
            print(getattr(error, "code", ""))
"""


def test_the_private_ray_answers_nobody_who_lacks_its_token(tmp_path):
    (tmp_path / ".ray").mkdir()
    (token := tmp_path / ".ray/auth_token").write_text("0" * 64)  # As that Ray leaves it, for all to read.
    env = {**os.environ, "HOME": str(tmp_path), "RAY_AUTH_MODE": "disabled"}
    done = subprocess.run([OLDEST / "python", "-c", PRIVATE], env=env, capture_output=True, text=True)
    assert done.stdout.split()[:2] == ["ran", "True"], done.stdout + done.stderr
    assert set(done.stdout.split()[2:]) == {"401"}
    assert token.stat().st_mode & 0o077 == 0


@pytest.fixture(scope="module")
def head():
    """A head with its job and client servers, in namespaces of its own. Yields a `call` that runs there."""
    with tempfile.TemporaryDirectory(prefix="mfbo", dir="/tmp") as scratch:
        home = Path(scratch)
        (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")  # No metadata probe.
        env = {
            **os.environ,
            "HOME": scratch,
            "PATH": f"{OLDEST}:{os.environ['PATH']}",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        }
        script = """
            ip link set lo up
            ray start --head --num-cpus 2 --temp-dir "$PWD/r" --object-store-memory 100000000 \\
                --resources '{"TPU": 0, "cluster": 2}'
            until (: </dev/tcp/127.0.0.1/8265) 2>/dev/null; do sleep 0.2; done
            touch ready; sleep infinity
        """
        private = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "bash", "-ec", script]
        with background(private, cwd=home, env=env) as ray:
            until(lambda: (home / "ready").exists() or ray.poll() is not None)
            inside = ["nsenter", "--net", "--target", ray.pid]
            yield lambda *args: call(*inside, *args, env=env, cwd=home)


JOB = """
import json, sys, ray
from mfbo_ray import Problem, Real, optimize
from physics import OFFSET

def simulate(x, fidelity):
    return OFFSET + ray.cluster_resources().get("cluster", 0)

problem = Problem({"a": Real(0, 1)}, evaluate=simulate, budget=1)
store = f"sqlite:///{sys.argv[1]}/mlflow.db"
private = {"address": "local", "directory": f"{sys.argv[1]}/x"}
results = [optimize(problem, tracking_uri=store, **options) for options in ({}, private)]
json.dump([[r.best.value, str(r.directory)] for r in results], open(f"{sys.argv[1]}/seen.json", "w"))
"""


def test_a_submitted_job_joins_its_cluster_and_keeps_out_of_rays_cache(head, tmp_path):
    (case := tmp_path / "case").mkdir()
    (case / "job.py").write_text(JOB)
    (case / "physics.py").write_text("OFFSET = 10")
    submit = ["ray", "job", "submit", "--address", "http://127.0.0.1:8265", "--working-dir", case]
    status, said = head(*submit, "--", "python", "job.py", tmp_path)
    assert status == 0, said
    (joined, kept), (private, _) = json.loads((tmp_path / "seen.json").read_text())
    assert (joined, private) == (12, 10)
    assert Path(kept).parent == Path(head("sh", "-c", "echo $HOME")[1], "runs")


CLIENT = """
import ray
from mfbo_ray import InputError, load_problem, optimize
ray.init("ray://127.0.0.1:10001")
try:
    optimize(load_problem("forrester"), 2)
except InputError as error:
    print(error)
"""


def test_a_program_that_is_a_ray_client_is_told_where_to_run(head):
    status, said = head("python", "-c", CLIENT)
    assert status == 0 and "ray job submit" in said, said


def test_files_are_unpacked_by_a_python_whose_tarfile_has_no_filters(tmp_path):
    """Debian 12 has Python 3.11.2."""
    probe = "import sys, tarfile; print(*sys.version_info[:2], hasattr(tarfile, 'data_filter'))"
    if call("/usr/bin/python3", "-c", probe)[1] != "{} {} False".format(*sys.version_info):
        pytest.skip("needs such a Python, of this one's minor version")
    (tmp_path / "deck").write_text("1")
    code = (
        "from pathlib import Path; from mfbo_ray.runtime.ray_backend.file_transfer import pack_trial, unpack;"
        "unpack(pack_trial(Path())[0], Path('copy').resolve())"
    )
    path = [str(ROOT), *(entry for entry in sys.path if entry.endswith("site-packages"))]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(path)}
    assert call("/usr/bin/python3", "-c", code, env=env, cwd=tmp_path) == (0, "")
    assert (tmp_path / "copy/deck").read_text() == "1"
