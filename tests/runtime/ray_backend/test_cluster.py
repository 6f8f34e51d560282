"""Starting and joining Ray, with faults in its real processes."""

import subprocess
import sys

import pytest
from support import CLI, background, free_port

from mfbo_ray import Fidelity
from mfbo_ray.runtime.ray_backend import cluster

# The first raylet stands still, as it does on a cold network disk.
PROGRAM = """
import contextlib, signal, ray
from ray._private import services
from mfbo_ray import CampaignError, Fidelity
from mfbo_ray.runtime.ray_backend import cluster

start, raylets = services.start_raylet, []

def stalled(*args, **options):
    raylets.append(start(*args, **options))
    if len(raylets) == 1:
        raylets[0].process.send_signal(signal.SIGSTOP)
    return raylets[-1]

services.start_raylet = stalled
with cluster.connected(None, [Fidelity("only", 1)], 1):
    print(ray.get(ray.remote(lambda: "ran").remote()), raylets[0].process.poll() is not None)
try:
    cluster._start_embedded(contextlib.ExitStack(), {"object_store_memory": 1})  # Ray refuses so little.
except CampaignError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("slurm", "mebibytes"),
    [
        ({"MEM_PER_NODE": "4096"}, 3840),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "3"}, 2816),
        ({"MEM_PER_GPU": "1024", "GPUS_ON_NODE": "2"}, 1792),
        ({"MEM_PER_NODE": "0"}, None),  # The whole node.
    ],
)
def test_the_private_ray_offers_the_job_s_memory_less_its_object_store(slurm, mebibytes, monkeypatch):
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert cluster._size([Fidelity("only", 1)], 1)["_memory"] == (mebibytes and mebibytes * 2**20)


@pytest.mark.slow
def test_a_start_that_times_out_is_tried_again_and_no_other():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.stdout.startswith("ran True\nthe embedded Ray did not start"), done.stdout + done.stderr
    assert done.stderr.count("Trying again") == 1


@pytest.mark.slow
def test_an_address_where_no_head_answers_is_named_at_once(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    args = [*CLI, "run", "forrester", "--address", address]
    with background(args, cwd=tmp_path, stderr=subprocess.PIPE) as run:
        first = next(line for line in run.stderr if address in line)
    assert first.startswith(f"No Ray head answers at {address}")
