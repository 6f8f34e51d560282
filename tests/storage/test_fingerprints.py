"""Which edits count as a change of the solver, and which trials they concern."""

import shutil
import sys
from dataclasses import replace

import pytest
from support import ROOT, square

from mfbo_ray import Categorical, Command, Trial, load
from mfbo_ray.problem.formatting import cautions
from mfbo_ray.report.summary import as_json
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tracking.schema import description

OWN = ["solve.py", "deck.in", "high.msh", "ti.mat", "post.sh", "case/deep/grid", "case/new"]
OTHER = ["low.msh", "driver.py", "log", "case/__pycache__/x", "case/run/notes", "unnamed", "../program"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    home = tmp_path / "my home"
    for name in [*OWN[:-1], *OTHER]:
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text("1")
    (tmp_path / "program").chmod(0o755)
    (home / "link").symlink_to(tmp_path / "program")
    monkeypatch.setattr(sys.modules["__main__"], "__file__", str(home / "driver.py"), raising=False)
    return home


def problem_in(home):
    args = ["{here}/../program", "{here}/link", "{here}/solve.py", "{here}/driver.py", "{here}/{alloy}.mat"]
    args += ["--mesh={here}/{fidelity}.msh", "true && '{here}/post.sh' > {here}/log"]
    problem = square(Command(args, here=home, templates={"deck": "deck.in"}, files=["case"]))
    return replace(problem, variables={**problem.variables, "alloy": Categorical(["ti", "al", "fe"])})


def session(home, *levels, **settings):
    """Start a session and finish a trial at each level. Returns the changes as (files, trials)."""
    directory = home / "case/run"
    count = len(folder.begin(directory, problem_in(home), Settings(budget=9, **settings), []).trials)
    with JournalWriter(directory) as journal:
        for number, level in enumerate(levels, count):
            trial = Trial(id=number, x={"a": 0, "b": 0, "alloy": "al"}, fidelity=level, origin="design")
            done = replace(trial, status="done", value=number, outputs={"value": number})
            journal.append(map(trial_event, [trial, done]))
    return [(change.files, change.trials) for change in load(directory).changes]


@pytest.mark.parametrize("name", OWN + OTHER)
def test_only_the_solver_s_own_files_at_levels_with_results_count(home, name):
    session(home, "high")
    (home / name).write_text("2")
    assert session(home) == ([((name,), (0,))] if name in OWN else [])


def test_moving_the_folder_or_writing_the_same_content_is_no_change(home):
    session(home, "low", "high")
    (home / "deck.in").write_text("1")
    assert session(home.rename(home.with_name("moved"))) == []


def test_a_change_is_reported_until_it_is_undone_or_accepted_and_the_next_is_reported_again(home):
    session(home, "low", "high")
    (home / "deck.in").write_text("2")
    assert session(home, "high") == session(home) == [(("deck.in",), (0, 1))]
    campaign = folder.existing(home / "case/run")
    for text in (" ".join(cautions(campaign.result())), description(campaign, campaign.result())):
        assert all(
            part in text for part in ("deck.in", "trials 0-1", "The best, trial 1", "--accept-changes")
        )
    assert as_json(campaign.result())["changes"] == [{"files": ("deck.in",), "trials": (0, 1)}]
    (home / "deck.in").write_text("1")
    assert session(home) == [(("deck.in",), (2,))]
    assert session(home, accept_changes=True) == session(home) == []
    (home / "low.msh").write_text("2")
    assert session(home) == [(("low.msh",), (0,))]


def test_an_edit_during_a_session_is_found_at_its_end(home, caplog):
    session(home, "high")
    (home / "deck.in").write_text("2")
    folder.record_edits(folder.existing(home / "case/run"), problem_in(home))
    assert "deck.in" in caplog.text and load(home / "case/run").changes


def test_results_of_format_1_count_as_made_with_the_first_fingerprints(home):
    shutil.copy(ROOT / "tests/fixtures/format-1/journal.jsonl", home / "case/run")
    old = load(home / "case/run")
    problem = replace(old.problem, evaluate=Command(["{here}/solve.py"], here=home))
    assert not folder.begin(home / "case/run", problem, Settings(budget=20), []).result().changes
    (home / "solve.py").write_text("2")
    (change,) = folder.begin(home / "case/run", problem, Settings(budget=20), []).result().changes
    assert list(change.trials) == [t.id for t in old.trials if t.status == "done" and t.origin != "data"]
