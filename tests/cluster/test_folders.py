"""`start_from` and `checkpoints` on nodes that share no disk with the head, nor with each other."""

import contextlib
import os
import signal
import tempfile
from pathlib import Path

import pytest
from cluster.test_nodes import HEAD, Network
from support import CLI, until

from mfbo_ray import load

# Its field is larger than what is sent back of an ordinary trial.
SOLVER = """
set -e; home=$1 start=$2
test -z "$start" || (cd "$start/case" && test -d empty -a -L latest -a -x run && md5sum --quiet -c sum)
if test -d case; then (cd case && md5sum --quiet -c sum); else
    mkdir -p case/empty; (cd case; head -c 20000000 /dev/urandom > field; md5sum field > sum)
    (cd case; ln -s field latest; touch run; chmod +x run)
fi
echo $NODE >> nodes
while test -e $home/hold; do echo $$ > $home/pid; mv $home/pid $home/waiting; sleep 0.1; done
from=$(cat "$start/nodes" 2>/dev/null | tail -n 1 | tr -dc 0-9)
echo '{"value": 1, "from":' ${from:-0} ', "nodes":' $(tr -dc 0-9 < nodes) '}'
"""


@pytest.fixture(scope="module")
def network():
    """The first node has one CPU, and the second two."""
    with tempfile.TemporaryDirectory(prefix="mfbo", dir="/tmp") as home, contextlib.ExitStack() as stack:
        network = Network(stack, Path(home))
        network.hidden = [network.home / "private", network.home / "tmp"]
        for folder in network.hidden:
            folder.mkdir()
        network.env["TMPDIR"] = str(network.hidden[1])
        (network.hidden[0] / "solve.sh").write_text(SOLVER)
        network.start_ray(0, cpus=0)
        network.wait_for_port(6379)
        join(network, 1)
        yield network


def join(network, number):
    if f"node{number}" not in network.started:
        network.start_ray(number, cpus=number, hidden=network.hidden)
        until(lambda: "Ray runtime started" in (network.home / f"node{number}.log").read_text())


def campaign(network, name, text):
    """The command that runs the campaign, and its folder."""
    file = network.hidden[0] / f"{name}.toml"
    file.write_text(
        f'command = ["sh", "{{here}}/solve.sh", "{network.home}", "{{trial.start}}"]\nkeep = "none"\n'
        f"variables.a = {{ low = 0, high = 1 }}\n{text}"
    )
    return [*CLI, "run", file, "--dir", file.with_suffix(""), "--address", f"{HEAD}:6379"], file.with_suffix(
        ""
    )


def test_a_checkpoint_outlasts_a_killed_solver_and_a_stop_and_moves_to_another_node(network):
    level = 'budget = 1\ngrace = 0\n[[fidelities]]\nname = "only"\ncost = 1\ncheckpoints = true\n'
    (network.home / "hold").touch()
    command, directory = campaign(network, "resumed", level)
    first = network.start(0, "resumed", *command)
    until((waiting := network.home / "waiting").exists)
    os.kill(solver := int(waiting.read_text()), signal.SIGKILL)
    until(lambda: int(waiting.read_text()) != solver)
    first.terminate()
    assert first.wait() == 0
    (network.home / "hold").unlink()
    join(network, 2)
    assert network.run(*campaign(network, "resumed", level + "cpus = 2")[0]).returncode == 0
    assert [trial.outputs["nodes"] for trial in load(directory).trials] == [112]


def test_a_trial_starts_from_one_that_ran_on_another_node(network):
    join(network, 2)
    command, directory = campaign(
        network,
        "warm",
        'budget = 3\nworkers = 1\n[[fidelities]]\nname = "low"\ncost = 0.1\n'
        'resources = { "node:10.77.0.2" = 0.1 }\n'
        '[[fidelities]]\nname = "high"\ncost = 1\ncpus = 2\nstart_from = "low"\n',
    )
    assert network.run(*command, "--max-trials", 7).returncode == 0
    trials = load(directory).trials
    assert {trial.status for trial in trials} == {"done"}
    assert [trial for trial in trials if trial.fidelity == "high"][-1].outputs == {
        "value": 1,
        "from": 1,
        "nodes": 2,
    }
    assert not list(directory.glob("trials/*"))
