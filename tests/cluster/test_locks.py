"""A folder's lock where `flock` is missing, or binds one node only, as on Lustre with `localflock`."""

import signal
import subprocess
import sys

import pytest
from support import background, events

from mfbo_ray.storage import locks

START = """
import time
from pathlib import Path
from mfbo_ray import CampaignError
from mfbo_ray.storage import locks
from mfbo_ray.storage.locks import hold, is_held
"""
# No file system here lacks flock, so the call is made to fail as it does on one.
NO_FLOCK = """
import errno, fcntl
def flock(*_):
    raise OSError(errno.{}, "no flock")
fcntl.flock = flock
"""
HOLD = """
with hold(Path(), "campaign", timeout=0):
    print("held", flush=True)
    time.sleep(600)
"""
TRY = """
print(is_held(Path(), "campaign"))
try:
    with hold(Path(), "campaign", timeout=0):
        print("taken")
except CampaignError:
    print("refused")
print(is_held(Path(), "campaign"))
"""
COUNT = """
for _ in range(15):
    with hold(Path(), "campaign", timeout=100):
        count = int(Path("count").read_text())
        time.sleep(0.01)
        Path("count").write_text(str(count + 1))
"""


# This node's clock is ahead of the disk's, or behind it.
SKEW = """
real = time.time
time.time = lambda: real() + {}
time.time_ns = lambda: int(time.time() * 1e9)
"""
WRITE = """
import sys
from mfbo_ray.storage.journal import JournalWriter, event
with JournalWriter(Path()) as journal:
    print("held", flush=True)
    for line in sys.stdin:
        journal.append([event("note", text=line.strip())])
"""
QUICK = START + "locks._RENEWAL, locks._EXPIRY = 0.2, 4.0\n"


def on_node(name, code):
    """On a host of that name, whose `flock` no other host feels, since it has a lock file of its own."""
    script = (
        f'hostname {name} && touch {name} .campaign.lock && mount --bind {name} .campaign.lock && exec "$@"'
    )
    return ["unshare", "--mount", "--uts", "sh", "-c", script, "sh", sys.executable, "-c", code]


def run(command, folder):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.parametrize("fault", ["", "ENOSYS", "ENOLCK"], ids=["localflock", "ENOSYS", "ENOLCK"])
def test_a_holder_excludes_others_until_it_is_killed(fault, tmp_path):
    start = QUICK + (NO_FLOCK.format(fault) if fault else "")
    with background(on_node("one", start + HOLD), cwd=tmp_path, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == "held\n"
        for node in ("one", "two"):
            assert run(on_node(node, start + TRY), tmp_path) == ["True", "refused", "True"]
    assert run(on_node("two", start + TRY), tmp_path)[1:] == ["taken", "False"]


@pytest.mark.parametrize("skew", [3600, -3600])
def test_a_clock_that_differs_changes_nothing(skew, tmp_path):
    other = on_node("two", QUICK + SKEW.format(skew) + TRY)
    with background(on_node("one", QUICK + HOLD), cwd=tmp_path, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == "held\n"
        assert run(other, tmp_path) == ["True", "refused", "True"]
    assert run(other, tmp_path) == ["False", "taken", "False"]


def test_a_suspended_writer_whose_lease_was_taken_over_writes_nothing_more(tmp_path):
    code = QUICK + NO_FLOCK.format("ENOSYS") + WRITE
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with background(on_node("one", code), cwd=tmp_path, **pipes) as first:
        assert first.stdout.readline() == "held\n"
        first.send_signal(signal.SIGSTOP)
        with background(on_node("two", code), cwd=tmp_path, **pipes) as second:
            assert second.stdout.readline() == "held\n"
            print("first", file=first.stdin, flush=True)  # So it writes in the moment that it wakes.
            first.send_signal(signal.SIGCONT)
            assert "has lost its lock" in first.communicate()[1]
            assert second.communicate("second\n")[1] == ""
    assert [note["text"] for note in events(tmp_path, "note")] == ["second"]


def test_looking_at_a_suspended_holder_does_not_cost_it_its_lease(tmp_path):
    start = QUICK + NO_FLOCK.format("ENOSYS")
    look = start + 'for _ in range(10): time.sleep(0.5); is_held(Path(), "journal")'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with background(on_node("one", start + WRITE), cwd=tmp_path, **pipes) as holder:
        assert holder.stdout.readline() == "held\n"
        holder.send_signal(signal.SIGSTOP)
        run(on_node("two", look), tmp_path)
        holder.send_signal(signal.SIGCONT)
        holder.communicate("awake\n")
    assert [note["text"] for note in events(tmp_path, "note")] == ["awake"]


def test_a_holder_that_was_killed_on_this_machine_is_known_to_be_gone(tmp_path):
    code = START + HOLD
    with background([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == "held\n"
        assert locks.is_held(tmp_path, "campaign")
    assert not locks.is_held(tmp_path, "campaign")


def test_nodes_that_come_together_take_turns(tmp_path):
    (tmp_path / "count").write_text("0")
    commands = [on_node(name, START + COUNT) for name in ("one", "two")]
    commands.append(on_node("three", START + NO_FLOCK.format("ENOSYS") + COUNT))
    processes = [subprocess.Popen(command, cwd=tmp_path) for command in commands]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert (tmp_path / "count").read_text() == "45"
