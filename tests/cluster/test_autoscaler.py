"""Campaigns on Ray's real autoscalers, whose provider starts each node as processes on this machine."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from ray.autoscaler._private.fake_multi_node import node_provider
from support import background

from mfbo_ray import load

HEAD = node_provider.FAKE_HEAD_NODE_ID
# The namespaces keep Ray to loopback, and end every node with the campaign.
CLUSTER = """
ip link set lo up
ray start --head --num-cpus 0 --autoscaling-config cluster.json --temp-dir "$PWD/r" \
    --include-dashboard=false --object-store-memory 100000000 --resources '{"TPU": 0}'
exec python campaign.py "$@"
"""
CAMPAIGN = """
import os, sys, time, psutil, ray
from pathlib import Path
from mfbo_ray import Fidelity, Problem, Real, Strategy, optimize

def simulate(x, fidelity, home=Path.cwd(), spot=sys.argv[2] == "2"):
    Path(home, f"{fidelity}-{ray.get_runtime_context().get_node_id()}").touch()
    if not spot and len(list(home.glob("low-*"))) == 1:
        os.system(f"mfbo-ray set {home}/run --workers 3")
    while fidelity == "low" and len(list(home.glob("low-*"))) < 3:
        time.sleep(0.1)
    if spot and fidelity == "high" and len(list(home.glob("high-*"))) == 1:  # The node is taken back.
        next(p for p in psutil.Process().parents() if p.name() == "raylet").kill()
        time.sleep(60)
    return x["a"]

levels = [Fidelity("low", 0.1, resources={"cheap": 1}), Fidelity("high", 1, cpus=2)]
problem, strategy = Problem({"a": Real(0, 1)}, levels, simulate), Strategy(initial={"low": 4, "high": 1})
workers = 3 if sys.argv[2] == "2" else 1
options = {"workers": workers, "max_trials": 5, "max_seconds": 150, "tracking_uri": sys.argv[1]}
optimize(problem, 5, strategy=strategy, directory="run", address="auto", **options)
"""


def group(most, **resources):
    resources |= {"TPU": 0, "object_store_memory": 10**8}
    return {"resources": resources, "node_config": {}, "min_workers": 0, "max_workers": most}


CONFIG = {
    "cluster_name": "test",
    "max_workers": 4,
    "provider": {
        "type": "external",
        "module": f"{node_provider.__name__}.FakeMultiNodeProvider",
        "head_node_id": HEAD,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
        "launch_multiple": True,
    },
    "head_node_type": node_provider.FAKE_HEAD_NODE_TYPE,
    "available_node_types": {
        node_provider.FAKE_HEAD_NODE_TYPE: group(0, CPU=0),
        "small": group(3, CPU=1, cheap=1),
        "large": group(1, CPU=2),
    },
    "auth": {},
    "upscaling_speed": 1,
    "idle_timeout_minutes": 5,
    "file_mounts": {},
    "cluster_synced_files": [],
    "initialization_commands": [],
    "setup_commands": [],
    "head_setup_commands": [],
    "worker_setup_commands": [],
    "head_start_ray_commands": [],
    "worker_start_ray_commands": [],
}


@pytest.mark.parametrize("version", [1, 2])
def test_groups_grow_from_zero_to_the_workers_and_a_lost_node_is_replaced(version, store):
    """Only version 2 loses a node: with this provider, version 1 takes a dead node for a pending one.

    Under version 1 the campaign starts with one worker, and is set to three as it runs.
    """
    with tempfile.TemporaryDirectory(prefix="mfbo", dir="/tmp") as scratch:
        home = Path(scratch)
        (home / "cluster.json").write_text(json.dumps(CONFIG))
        (home / "campaign.py").write_text(CAMPAIGN)
        (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")  # No metadata probe.
        env = {
            **os.environ,
            "HOME": scratch,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": "0" * 64,
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_FAKE_CLUSTER": "1",
            "RAY_OVERRIDE_NODE_ID_FOR_TESTING": HEAD,
            "RAY_enable_autoscaler_v2": str(version - 1),
            "RAY_health_check_period_ms": "500",
            "AUTOSCALER_UPDATE_INTERVAL_S": "1",
            **({"RAY_CLOUD_INSTANCE_ID": HEAD} if version == 2 else {}),  # As `ray up` does.
        }
        private = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "sh", "-ec", CLUSTER, "sh"]
        with background(
            [*private, store, version], cwd=home, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as job:
            said = job.stdout.read()
            assert job.wait() == 0, said
        assert [trial.status for trial in load(home / "run").trials] == ["done"] * 5, said
        assert [len(list(home.glob(f"{level}-*"))) for level in ("low", "high")] == [3, version]
        assert "'high' needs 2 CPU on one node" in said and "wait for the autoscaler" in said
