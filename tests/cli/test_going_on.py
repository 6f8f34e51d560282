"""What a campaign says when it is started again, and how soon."""

import json
import re
import shlex
import subprocess
import sys
from unittest.mock import Mock

import pytest
from support import assert_mirrored, events

from mfbo_ray import InputError, load, load_problem, optimize
from mfbo_ray.cli import run
from mfbo_ray.runtime import finished, offline_ask_tell
from mfbo_ray.runtime.ray_backend import session
from mfbo_ray.storage.settings import Settings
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
    (done / ".synced").write_text(json.dumps([None, str(done), (done / "journal.jsonl").stat().st_size]))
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


def settings(directory):
    return events(directory, "session")[-1]["settings"]


def test_resume_takes_the_file_s_edits_and_keeps_the_flags_of_earlier_sessions(done, file, command):
    command("resume", done, "--workers", 1, "--grace", 5)
    edit(file, 'wait = "never"', 'keep = "none"')
    for _ in range(2):
        command("resume", done)
        assert settings(done).items() >= {"workers": 1, "grace": 5, "keep": "none", "wait": "auto"}.items()
    edit(file, "workers = 2", "workers = 3\ngrace = 7")
    command("resume", done, "--grace", 9)
    command("resume", done)
    assert settings(done).items() >= {"workers": 3, "grace": 9}.items()


def test_of_an_edit_and_a_set_command_the_later_wins(done, file, command):
    edit(file, "workers = 2", "workers = 3")
    command("set", done, "--workers", 4, "--no-sync")
    command("ask", done, "--no-sync")
    assert settings(done)["workers"] == 4
    edit(file, "workers = 3", "workers = 2")
    command("ask", done, "--no-sync")
    assert settings(done)["workers"] == 2


def test_data_that_is_added_to_the_file_is_taken_in(done, file, command):
    (file.parent / "old.csv").write_text("a,value\n0.123,-1\n")
    edit(file, "budget", 'data = "old.csv"\nbudget')
    command("ask", done, "--no-sync")
    assert load(done).best.value == -1


@pytest.mark.parametrize("words", ["ask run --no-sync", "resume run", "ask c.toml --dir run --no-sync"])
def test_going_on_follows_the_file_s_data_and_outlives_them(done, file, command, shared_ray, words):
    (table := file.parent / "old.csv").write_text("a,value\n0.123,-1\n")
    edit(file, "budget", 'data = "old.csv"\nbudget')
    command("ask", done, "--no-sync")
    edit(table, "-1", "-2")
    command(*words.split())
    assert load(done).best.value == -2
    table.unlink()
    command(*words.split())
    assert load(done).best.value == -2
    edit(file, "old.csv", "typo.csv")
    with pytest.raises(InputError, match="typo"):
        command(*words.split())


def test_the_file_s_data_keep_the_fidelity_that_a_flag_gave_them(file, command):
    edit(file, "[[fid", '[[fidelities]]\nname = "cheap"\ncost = 0.1\n[[fid')
    edit(file, "budget", 'data = "old.csv"\nbudget')
    (file.parent / "old.csv").write_text("a,value\n0.5,1\n")
    (file.parent / "more.csv").write_text("a,value\n0.7,3\n")
    command("ask", file, "--dir", "run", "--data-fidelity", "cheap", "--no-sync")
    command("ask", "run", "--data", "more.csv", "--data-fidelity", "only", "--no-sync")
    edit(file.parent / "old.csv", ",1", ",2")
    command("ask", "run", "--no-sync")
    assert {t.value: t.fidelity for t in load("run").trials if t.status == "done"} == {2: "cheap", 3: "only"}


def test_ask_goes_on_without_the_file_that_named_the_solver(done, file, command):
    moved = file.rename(file.with_name("moved.toml"))
    command("ask", done, "--budget", 3, "--no-sync")
    command("ask", moved, "--dir", done, "--budget", 4, "-n", 1, "--no-sync")
    assert [trial.status for trial in load(done).trials] == ["done", "done", "running", "running"]


def test_after_a_change_nothing_goes_on_until_the_user_has_decided(done, file, command):
    (file.parent / "deck.in").write_text("1{a}")
    for words in (["resume", done], ["run", file, "--dir", done], ["ask", done]):
        with pytest.raises(InputError, match=r"(?s)deck\.in.*trials 0-1.*--accept-changes") as refusal:
            command(*words, "--budget", 3)
    with pytest.raises(InputError, match=r"deck\.in"):
        optimize(load_problem(file), 3, directory=done)
    assert len(load(done).trials) == 2 and "deck.in" in command("status", done).out
    (advice,) = re.findall("mfbo-ray (discard .*)", str(refusal.value))
    command(*shlex.split(advice), "--no-sync")
    command("ask", done, "--budget", 3, "--no-sync")
    assert [trial.status for trial in load(done).trials] == ["discarded", "discarded", "running"]
    (file.parent / "deck.in").write_text("2{a}")
    (file.parent / "told.csv").write_text("trial.id,value\n2,7\n")
    command("tell", done, "told.csv", "--no-sync")
    assert load(done).best.value == 7


def test_a_changed_solver_is_asked_about_on_a_terminal(done, file, command, monkeypatch):
    (file.parent / "deck.in").write_text("1{a}")
    monkeypatch.setattr(run, "is_attended", lambda: True)
    monkeypatch.setattr(run, "confirm", Mock(side_effect=[False, True]))
    with pytest.raises(InputError, match="nothing was started"):
        command("resume", done)
    assert "deck.in" not in command("resume", done).out + command("resume", done).out


def test_accept_changes_left_in_the_file_settles_one_change(done, file, command):
    edit(file, "budget", "accept_changes = true\nbudget")
    (file.parent / "deck.in").write_text("2{a}")
    command("run", file, "--dir", done)
    (file.parent / "deck.in").write_text("3{a}")
    with pytest.raises(InputError, match=r"deck\.in"):
        command("run", file, "--dir", done)
    assert "deck.in" not in command("run", file, "--dir", done, "--accept-changes").out


@pytest.mark.parametrize("given", ["folder", "result", pytest.param("run", marks=pytest.mark.slow)])
def test_data_of_another_solver_or_other_params_is_refused_until_accepted(done, file, command, given):
    if given == "run":
        command("sync", done)
    data = {"folder": done, "result": load(done), "run": done / "mlflow.db"}[given]

    def ask(name, **settings):
        problem = load_problem(file)
        offline_ask_tell.ask(file.parent / name, problem, Settings(budget=9, **settings), 1, data)
        return load(name)

    edit(file, "cost = 1", "cost = 1\nparams = { load = 900 }")
    with pytest.raises(InputError, match=r"the params of 'only' were .* 900.*--accept-changes"):
        ask("new")
    file.write_text(FILE.replace('"cat"', '"tac"'))
    with pytest.raises(InputError, match="another command"):
        ask("new")
    file.write_text(FILE)
    assert ask("same").best.value == load(done).best.value
    (file.parent / "deck.in").write_text("1{a}")
    with pytest.raises(InputError, match=r"differs in deck\.in"):
        ask("new")
    assert not (file.parent / "new").exists()
    assert ask("new", accept_changes=True).best.value == ask("new").best.value == load(done).best.value
    with pytest.raises(InputError, match=r"(?s)deck\.in.*trials 0-1"):  # They are results there too.
        ask("same")


def test_the_refusal_of_other_params_does_not_advise_their_data(done, file, command):
    edit(file, "cost = 1", "cost = 1\nparams = { load = 900 }")
    with pytest.raises(InputError, match="params") as refusal:
        command("resume", done)
    assert "data" not in str(refusal.value).replace(str(done), "")


def test_data_fidelity_without_data_is_refused(file, command):
    with pytest.raises(InputError, match="no data"):
        command("run", file, "--data-fidelity", "only")


def test_a_folder_that_ray_would_delete_is_refused(file, command):
    home = file.parent / "runtime_resources/working_dir_files/_ray_pkg_1/run"
    with pytest.raises(InputError, match="Ray deletes"):
        command("ask", file, "--dir", home)
    assert not home.exists()


SOLVER = """echo $1 >> $2
if test $(wc -l < $2) = 4; then
    sed -i 's/^echo 1$/echo 1000/' {0}
    until grep -q '"overlap"' $3; do sleep 0.1; done
fi
sleep 0.3
echo 1
"""


@pytest.mark.slow
@pytest.mark.parametrize("copied", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_edit_in_mid_session_stops_it_and_leaves_the_running_trial_to_a_decision(
    file, command, mirror, shared_ray, caplog, copied
):
    """The third trial makes the edit. The file of started trials, which grows, is the solver's own."""
    solver, started = file.parent / "solve.sh", file.parent / "started"
    solver.write_text(original := SOLVER.format(solver))
    started.write_text("a\n")
    script = "solve.sh" if copied else "{here}/solve.sh"
    words = json.dumps(["sh", script, "{a}", "{here}/started", "{here}/run/journal.jsonl"])
    words += '\nfiles = ["solve.sh"]' if copied else ""
    file.write_text(FILE.replace('["cat", "deck"]', words))
    result = optimize(load_problem(file), 9, workers=1, directory="run", progress=False)
    assert result.stop_reason == "changed" and "solve.sh" in caplog.text
    assert [trial.value for trial in result.trials if trial.status != "cancelled"] == [1, 1, 1]
    assert len(started.read_text().split()) == 4
    with pytest.raises(InputError, match=r"solve\.sh.*trials 0-2"):
        command("resume", "run")
    solver.write_text(original)
    with pytest.raises(InputError, match=r"solve\.sh.*trial 2\."):
        command("resume", "run")
    command("discard", "run", "--changed", "--no-sync")
    command("resume", "run", "--budget", 5)
    assert [trial.value for trial in load("run").trials if trial.status == "done"] == [1] * 4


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
