"""The steering commands, on a stopped campaign and on a running one."""

import subprocess
import threading

import pytest
from support import CLI, actor, alive, background, events, solver_campaign, solver_record, tracked, until

from mfbo_ray import InputError, load
from mfbo_ray.runtime.steering_client import deliver
from mfbo_ray.storage import folder, requests
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.locations import LocationFile

FILE = """
budget = 3
directory = "run"
goal = 0.5
[variables]
span = { low = 1, high = 3 }
ribs = { type = "integer", low = 1, high = 5 }
skin = { choices = ["al", "7075", true] }
[objectives]
mass = "min"
[[first]]
span = 2
ribs = 3
skin = "al"
"""


@pytest.fixture
def steer(command, tmp_path):
    """A campaign by ask and tell, whose first design has reached the goal by a slip of the pen."""
    (tmp_path / "wing.toml").write_text(FILE)
    assert "0,2.0,3,al" in command("ask", "wing.toml", "--no-sync").out
    (tmp_path / "told.csv").write_text("span,ribs,skin,mass\n2,3,al,0.172\n")
    command("tell", "run", "told.csv", "--no-sync")
    assert load("run").stop_reason == "goal" and load("run").trials[0].origin == "first"
    return lambda *args: command(*args, "--no-sync").out


def test_a_correction_reopens_the_campaign_and_the_old_table_cannot_undo_it(steer):
    assert steer("correct", "run", 0, "mass=1.72") == "Corrected trial 0: mass = 1.72. It was mass = 0.172.\n"
    assert (load("run").best.value, load("run").stop_reason) == (1.72, "reopened")
    assert "1 known already" in steer("tell", "run", "told.csv")
    steer("ask", "wing.toml")
    assert load("run").best.value == 1.72
    assert [trial.origin for trial in load("run").trials] == ["first", "design"]


def test_a_goal_is_named_and_turned_off(steer):
    steer("set", "run", "--goal", "mass=0.1")
    assert (Campaign.open("run").settings["goal"], load("run").stop_reason) == ({"mass": 0.1}, "reopened")
    assert steer("set", "run", "--goal", "none").endswith("to none.\n")


def test_a_discarded_result_stays_out_when_its_table_is_told_again(steer):
    with pytest.raises(InputError, match="there is no trial 7"):
        steer("discard", "run", 0, 7)
    assert load("run").best and steer("discard", "run", 0) == "Discarded trial 0 (done).\n"
    assert "1 known already" in steer("tell", "run", "told.csv")
    assert (load("run").best, load("run").spent) == (None, 1)


def test_enqueued_values_take_their_variables_types_and_wait_for_the_budget(steer):
    for skin in ("7075", "true", "al"):
        said = steer("enqueue", "run", "span=1.5", "ribs=2", f"skin={skin}")
    assert said == "Queued span = 1.5, ribs = 2, skin = al at target.\n"
    steer("ask", "run", "-n", 5)
    assert [t.x for t in load("run").trials[1:]] == [
        {"span": 1.5, "ribs": 2, "skin": s} for s in ("7075", True)
    ]
    assert "It waits" in steer("enqueue", "run", "span=1", "ribs=1", "skin=al")
    assert steer("set", "run", "--budget", 4) == "Set budget from 3 to 4.\n"
    steer("ask", "wing.toml", "-n", 5)  # The file still says 3.
    assert (load("run").trials[3].x["skin"], load("run").budget, len(Campaign.open("run").queue)) == (
        "al",
        4,
        1,
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["enqueue", "span", "2"], "expected NAME=VALUE"),
        (["enqueue", "spam=2"], "Did you mean 'span'"),
        (["enqueue", "span=two"], "must be a number"),
        (["enqueue", "span=2", "ribs=2.5", "skin=al"], "whole number"),
        (["enqueue", "span=2", "ribs=3", "skin=al"], "is trial 0"),
        (["correct", 0, "mass=heavy"], "expected a number"),
        (["correct", 0, "mas=1"], "Did you mean 'mass'"),
        (["set"], "no setting is given"),
        (["set", "--workers", 0], "at least 1"),
        (["set", "--budget", 0.5], "less than one run"),
    ],
)
def test_a_wrong_command_changes_nothing(steer, words, message):
    before = events("run")
    with pytest.raises(InputError, match=message):
        steer(words[0], "run", *words[1:])
    assert events("run") == before


def test_a_request_that_a_dying_session_leaves_is_carried_out_once_by_its_sender(steer, tmp_path):
    home, lines = tmp_path / "run", []
    request = requests.Request("enqueue", {"x": {"span": 1, "ribs": 1, "skin": "al"}, "fidelity": None})
    sender = threading.Thread(target=lambda: lines.append(deliver(Campaign.open(home), lambda: request)))
    with folder.claimed(home):
        sender.start()
        until(lambda: list(home.glob(".requests/*.json")))
        assert not lines and not Campaign.open(home).queue
    sender.join()
    assert lines[0]["request"] == request.id and len(Campaign.open(home).queue) == 1
    assert not list(home.glob(".requests/*"))


@pytest.mark.slow
def test_a_running_campaign_is_steered(command, tmp_path, shared_ray, store):
    file, home = solver_campaign(tmp_path, 0, "budget = 4\n[[first]]\na = 0.9\nb = 0.1"), tmp_path / "run"
    file.write_text("\n".join([*(lines := file.read_text().splitlines())[:1], *lines[4:], *lines[1:4]]))
    (tmp_path / "hold").touch()
    args = [
        *CLI,
        "run",
        file,
        "--dir",
        home,
        "--workers",
        1,
        "--address",
        shared_ray,
        "--tracking-uri",
        store,
    ]
    with background(args, stdout=subprocess.DEVNULL) as driver:
        (hung,) = until(lambda: solver_record(tmp_path, "start"))
        command("enqueue", home, "a=0.3", "b=0.7")
        with pytest.raises(InputError, match="queued already"):
            command("enqueue", home, "a=0.3", "b=0.7")
        assert Campaign.open(home).queue
        until(LocationFile(home).read)
        command("discard", home, 0)
        until(lambda: not alive(hung["pid"]) and len(solver_record(tmp_path, "start")) == 2)
        command("set", home, "--workers", 3, "--budget", 6)
        until(lambda: len(solver_record(tmp_path, "start")) == 4)
        (tmp_path / "lab.csv").write_text("a,b,fidelity,value\n0.5,0.5,high,-5\n")
        assert "1 added as data" in command("tell", home, "lab.csv").out
        until(lambda: actor("Coordinator")).kill()
        command("correct", home, 4, "value=0.08")
        (tmp_path / "hold").unlink()
        assert driver.wait() == 0
    result = load(home)
    assert [(t.origin, t.status) for t in result.trials[:2]] == [("first", "discarded"), ("enqueued", "done")]
    assert (result.best.id, result.trials[4].value, result.budget) == (1, 0.08, 6) and result.spent > 5
    assert sum(trial.origin in ("first", "enqueued", "data") for trial in result.trials) == 3
    assert result.trials[0].node and result.trials[0].seconds > 0
    _, runs = tracked(store, home)
    assert (runs[0].info.status, runs[4].data.metrics["value"]) == ("KILLED", 0.08)
