"""A campaign on three Ray nodes in network namespaces, logging to `mlflow server` on PostgreSQL.

The namespaces reach only each other. Each worker node has an empty folder mounted over the
campaign's, so it shares no files with the head.
"""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from support import CLI, background, events, solver_campaign, solver_record, until

from mfbo_ray import load

HEAD = "10.77.0.1"
RAY = Path(sys.executable).with_name("ray")
SERVER = f"http://{HEAD}:5000"


def ip(*args):
    subprocess.run(["ip", *args], check=True)


class Network:
    """Three namespaces on a bridge in the first."""

    def __init__(self, stack, home):
        self.stack, self.home, self.started = stack, home, {}
        self.names = [f"mfbo{os.getpid()}-{number}" for number in range(3)]
        (home / "ray_bootstrap_config.yaml").write_text(
            "provider: {type: local}"
        )  # Spares the metadata probe.
        self.env = {
            **os.environ,
            "HOME": str(home),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_health_check_timeout_ms": "3000",
            "RAY_health_check_period_ms": "1000",
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
        hub = self.names[0]
        for number, name in enumerate(self.names):
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ip("-n", name, "link", "set", "lo", "up")
            if number:
                ip(
                    "-n",
                    hub,
                    "link",
                    "add",
                    f"port{number}",
                    "type",
                    "veth",
                    "peer",
                    "name",
                    "lan",
                    "netns",
                    name,
                )
                ip("-n", hub, "link", "set", f"port{number}", "master", "lan", "up")
            else:
                ip("-n", hub, "link", "add", "lan", "address", "02:00:00:00:77:01", "type", "bridge")
            ip("-n", name, "address", "add", f"10.77.0.{number + 1}/24", "dev", "lan")
            ip("-n", name, "link", "set", "lan", "up")

    def on(self, number, *args):
        return ["ip", "netns", "exec", self.names[number], *map(str, args)]

    def run(self, *args, **env):
        return subprocess.run(
            self.on(0, *args), env=self.env | env, capture_output=True, text=True, cwd=self.home
        )

    def start(self, number, name, *args):
        log = self.stack.enter_context((self.home / f"{name}.log").open("w"))
        options = {"env": self.env | {"NODE": name}, "stdout": log, "stderr": log, "cwd": self.home}
        self.started[name] = self.stack.enter_context(background(self.on(number, *args), **options))
        return self.started[name]

    def wait_for_port(self, port):
        def answers():
            for name, process in self.started.items():
                assert process.poll() is None, (self.home / f"{name}.log").read_text()[-3000:]
            time.sleep(0.2)
            return self.run("bash", "-c", f": </dev/tcp/{HEAD}/{port}").returncode == 0

        until(answers)

    def start_ray(self, number, cpus, hidden=()):
        role = ["--address", f"{HEAD}:6379"] if number else ["--head", "--include-dashboard=false"]
        role += [] if number else ["--temp-dir", self.home / "r"]
        args = [
            RAY,
            "start",
            "--block",
            "--node-ip-address",
            f"10.77.0.{number + 1}",
            "--num-cpus",
            cpus,
            *role,
        ]
        mounts = "".join(f"mount -t tmpfs none {folder} && " for folder in hidden)
        args += ["--object-store-memory", 10**8, "--resources", '{"TPU": 0}']
        script = f'{mounts}hostname node{number} && exec "$@"'
        self.start(number, f"node{number}", "unshare", "--mount", "--uts", "sh", "-c", script, "sh", *args)

    def start_mlflow(self):
        programs = Path(subprocess.check_output(["pg_config", "--bindir"], text=True).strip())
        data = self.home / "pg"
        data.mkdir()
        shutil.chown(data, "postgres")
        user = ["setpriv", "--reuid", "postgres", "--regid", "postgres", "--clear-groups"]
        assert self.run(*user, programs / "initdb", "--auth", "trust", "--no-sync", data).returncode == 0
        (data / "pg_hba.conf").write_text(f"host all all {HEAD}/32 trust")
        self.start(0, "postgres", *user, programs / "postgres", "-D", data, "-h", HEAD, "-k", data, "-F")
        until(lambda: self.run(programs / "pg_isready", "-h", HEAD).returncode == 0)
        store = f"postgresql+psycopg2://postgres@{HEAD}/postgres"
        server = ["server", "--backend-store-uri", store, "--host", HEAD, "--port", 5000, "--workers", 1]
        self.start(0, "mlflow", sys.executable, "-m", "mlflow", *server)


@pytest.fixture(scope="module")
def network():
    # Not under pytest's folder, which PostgreSQL's user may not enter, and which is too long for Ray.
    with tempfile.TemporaryDirectory(prefix="mfbo", dir="/tmp") as home, contextlib.ExitStack() as stack:
        Path(home).chmod(0o755)
        network = Network(stack, Path(home))
        network.file = solver_campaign(network.home, seconds=0.3, top="budget = 12")
        network.private = network.home / "private"
        network.private.mkdir()
        (network.home / "r").mkdir()  # Ray's own folder, where an older Ray keeps the address of its node.
        network.hidden = [network.file.parent, network.private, network.home / "r"]
        network.start_ray(0, cpus=0)
        network.start_mlflow()
        network.wait_for_port(6379)
        network.start_ray(1, cpus=2, hidden=network.hidden)
        network.wait_for_port(5000)
        until(lambda: "Ray runtime started" in (network.home / "node1.log").read_text())
        yield network


CHECK = """
import sys, support
from mfbo_ray import load
support.assert_mirrored(sys.argv[1], load(sys.argv[2]))
"""


def test_a_users_modules_reach_a_node_that_lacks_them(network):
    (network.private / "physics").mkdir()
    (network.private / "physics/__init__.py").write_text("")
    (network.private / "physics/late.py").write_text("OFFSET = 5")
    (network.private / "table.txt").write_text("100")
    (network.private / "wing.py").write_text(
        "from pathlib import Path\nfrom mfbo_ray import Problem, Real\n"
        "def simulate(x, fidelity):\n"
        "    from physics.late import OFFSET\n"
        "    return x['a'] + OFFSET + int(Path(__file__).with_name('table.txt').read_text())\n"
        "problem = Problem({'a': Real(0, 1)}, evaluate=simulate, budget=2)\n"
    )
    flags = [
        "--dir",
        network.private / "wing",
        "--address",
        f"{HEAD}:6379",
        "--tracking-uri",
        SERVER,
        "--json",
    ]
    ran = network.run(*CLI, "run", network.private / "wing.py:problem", *flags)
    assert ran.returncode == 0, ran.stderr
    best = json.loads(ran.stdout)["best"]
    assert (best["value"], best["node"]) == (pytest.approx(best["x"]["a"] + 105), "node1")


def test_a_fidelity_that_fits_no_node_is_refused_where_nothing_adds_nodes(network):
    (network.private / "wide.toml").write_text(
        'command = ["true"]\nbudget = 2\n[variables]\na = { low = 0, high = 1 }\n'
        '[[fidelities]]\nname = "wide"\ncost = 1\ncpus = 64\n'
    )
    refused = network.run(*CLI, "run", network.private / "wide.toml", "--address", f"{HEAD}:6379")
    assert refused.returncode == 2 and "no node has more than 2 CPU. Lower" in " ".join(
        refused.stderr.split()
    )


def test_a_client_without_the_token_is_refused(network):
    args = [*CLI, "run", "forrester", "--dir", network.private / "refused", "--address", f"{HEAD}:6379"]
    refused = network.run(*args, RAY_AUTH_TOKEN="0" * 64)
    assert (
        refused.returncode == 1 and "RAY_AUTH_TOKEN" in refused.stderr and "Traceback" not in refused.stderr
    )
    assert not events(network.private / "refused")


def test_a_node_joins_and_another_is_cut_off_and_nothing_is_lost(network):
    home, directory = network.home, network.private / "run"

    def starts(node):
        return [entry for entry in solver_record(home, "start") if entry["node"] == node]

    (home / "hold").touch()
    flags = ["--dir", directory, "--address", f"{HEAD}:6379", "--tracking-uri", SERVER]
    campaign = network.start(0, "campaign", *CLI, "run", network.file, *flags)
    until(lambda: len(starts("node1")) == 2)
    network.start_ray(2, cpus=2, hidden=network.hidden)
    until(lambda: len(starts("node2")) == 2)
    ip("-n", network.names[0], "link", "set", "port1", "down")
    (home / "hold").unlink()
    assert campaign.wait() == 0, (home / "campaign.log").read_text()

    result = load(directory)
    assert result.stop_reason == "budget" and 11 < result.spent <= 12
    assert {(trial.status, trial.node) for trial in result.trials} == {("done", "node2")}
    assert {entry["trial"] for entry in starts("node1")} <= {entry["trial"] for entry in starts("node2")}
    assert {e["trial"]: e["value"] for e in solver_record(home, "end")} == {
        t.id: t.value for t in result.trials
    }
    assert not any(entry["here"].startswith(str(network.file.parent)) for entry in starts("node2"))
    assert float((directory / "trials/00005/stdout.log").read_text()) == result.trials[5].value
    checked = network.run(
        sys.executable, "-c", CHECK, SERVER, directory, PYTHONPATH=str(Path(__file__).parent.parent)
    )
    assert checked.returncode == 0, checked.stderr
