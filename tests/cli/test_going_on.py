"""What a campaign says when it is started again, and how soon."""

import json
import shlex
import subprocess
import sys
from unittest.mock import Mock

import pytest
from support import assert_mirrored, events

from mfbo_ray import InputError, load, load_problem, optimize
from mfbo_ray.cli import run
from mfbo_ray.runtime import finished
from mfbo_ray.runtime.ray_backend import session
from mfbo_ray.tracking import launcher

FILE = """budget = 2
workers = 2
wait = "never"
noisy = false
command = ["cat", "deck"]
templates = { deck = "deck.in" }
[variables]
a = { low = 0, high = 1, log = false }
[[fidelities]]
name = "only"
cost = 1
"""


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new, 1))


@pytest.fixture
def file(tmp_path):
    (tmp_path / "deck.in").write_text("{a}")
    (tmp_path / "c.toml").write_text(FILE)
    return tmp_path / "c.toml"


@pytest.fixture
def mirror(monkeypatch):
    """No MLflow, which is slow to start."""
    for module in (session, finished):
        monkeypatch.setattr(module, "SyncProcess", Mock())


@pytest.fixture
def done(file, command, mirror):
    """A finished campaign in the folder `run`."""
    rows = command("ask", file, "--dir", "run", "--no-sync", "--json").out
    (file.parent / "told.csv").write_text(
        "trial.id,value\n" + "".join(f"{t['id']},{t['x']['a']}\n" for t in json.loads(rows)["asked"])
    )
    command("tell", "run", "told.csv", "--no-sync")
    return file.parent / "run"


def test_a_finished_campaign_says_how_to_go_on_without_torch_or_ray(done, file):
    (done / "mlflow.db").touch()
    (done / ".synced").write_text(json.dumps([None, (done / "journal.jsonl").stat().st_size]))
    before = events(done)
    script = f"""
import sys, mfbo_ray, mfbo_ray.cli
mfbo_ray.cli.app(["resume", "run"], standalone_mode=False)
mfbo_ray.cli.app(["run", "c.toml", "--dir", "run"], standalone_mode=False)
mfbo_ray.tracking.launcher.is_synced = mfbo_ray.runtime.finished.is_synced = lambda *_: True
mfbo_ray.optimize(mfbo_ray.load_problem({str(file)!r}), directory="run")
assert not {{"torch", "ray", "mlflow"}} & set(sys.modules)
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.returncode == 0 and ran.stderr.count(f"mfbo-ray resume {done} --budget 4") == 3, ran.stderr
    assert ran.stdout.count("Best value") == 2 and "Waiting for MLflow" not in ran.stderr
    assert [entry["event"] for entry in events(done)[len(before) :]] == ["session", "end"]


def test_a_finished_campaign_lets_a_lagging_store_catch_up(done, file, store, monkeypatch):
    monkeypatch.setattr(finished, "SyncProcess", launcher.SyncProcess)
    assert optimize(load_problem(file), directory=done, tracking_uri=store) == load(done)
    assert_mirrored(store, load(done))
    assert launcher.is_synced(finished.Campaign.open(done), store)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("budget = 2", "budget = 2.5", "budget = 2.5"),
        ("workers = 2", "keep = 'none'", 'no workers; keep = "none"'),
    ],
)
def test_resume_names_the_edits_that_it_ignores_until_its_advice_is_followed(
    done, file, command, old, new, said
):
    assert "last session's" not in command("resume", done, "--workers", 1).err + command("resume", done).err
    edit(file, old, new)
    for _ in range(2):
        (line,) = [line for line in command("resume", done).err.splitlines() if said in line]
    command(*shlex.split(line.partition("file's: mfbo-ray ")[2]))
    name, _, value = new.partition(" = ")
    assert str(events(done, "session")[-1]["settings"][name]) == value.strip("'")
    assert "last session's" not in command("resume", done).err


def test_a_changed_solver_is_asked_about_on_a_terminal_and_goes_on_unattended(
    done, file, command, shared_ray, monkeypatch, caplog
):
    (file.parent / "deck.in").write_text("1{a}")
    assert "trials 0-1" in command("resume", done, "--budget", 3).out and "deck.in" in caplog.text
    assert len(load(done).trials) == 3
    monkeypatch.setattr(run, "is_attended", lambda: True)
    monkeypatch.setattr(run, "confirm", Mock(side_effect=[False, True]))
    with pytest.raises(InputError, match="nothing was started"):
        command("resume", done, "--budget", 4)
    assert "deck.in" not in command("resume", done).out and len(load(done).trials) == 3


def test_accept_changes_left_in_the_file_settles_one_change(done, file, command):
    edit(file, "budget", "accept_changes = true\nbudget")
    for text, flags, reported in [("2", [], False), ("3", [], True), ("3", ["--accept-changes"], False)]:
        (file.parent / "deck.in").write_text(text)
        assert ("deck.in" in command("run", file, "--dir", done, *flags).out) == reported


@pytest.mark.parametrize("setting", ["cost = 1", "low = 0", "log = false", "noisy = false", "workers = 2"])
def test_a_value_in_quotes_is_refused_for_its_quotes(file, command, setting):
    name, _, value = setting.partition(" = ")
    edit(file, setting, f'{name} = "{value}"')
    with pytest.raises(InputError, match=f"{name} must .* write {value} without them.$"):
        command("run", file)


def test_data_fidelity_names_the_level_of_a_table(file, command):
    edit(file, "[[fid", '[[fidelities]]\nname = "cheap"\ncost = 0.1\n[[fid')
    (file.parent / "old.csv").write_text("a,value\n0.5,1\n")
    command("ask", file, "--dir", "run", "--data", "old.csv", "--data-fidelity", "cheap", "--no-sync")
    assert load("run").trials[0].fidelity == "cheap"
    edit(file, "budget", 'data = "old.csv"\ndata_fidelity = "only"\nbudget')
    command("ask", file, "--dir", "other", "--no-sync")
    assert load("other").trials[0].fidelity == "only"


def test_max_trials_is_named_when_it_is_what_stops_a_campaign(done, command, caplog):
    command("resume", done, "--budget", 9, "--max-trials", 2)
    assert "max_trials is reached" in caplog.text and f"{done} --max-trials 4 " in caplog.text
