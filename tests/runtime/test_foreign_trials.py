"""A trial never takes over what another journal's trial of its number has left."""

import os
import shutil

import pytest
from schedulers import Jobs, Site
from support import square

from mfbo_ray import Command, Fidelity, optimize
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.foreign_trials import set_aside_foreign_trials
from mfbo_ray.simulators.attempt import trial_folder
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.settings import Settings


def session(home, name, count, *, released=False):
    """Begin a session that starts so many trials. Each leaves the session's name in its folder."""
    campaign = folder.begin(home, square(), Settings(budget=9), [])
    if not released:
        set_aside_foreign_trials(campaign)
    found = owners(home)
    with campaign.writer() as journal:
        for number in range(len(campaign.trials), len(campaign.trials) + count):
            journal.append(
                [trial_event(Trial(id=number, x={"a": 0, "b": 0}, fidelity="low", origin="design"))]
            )
            trial_folder(home, number).mkdir(parents=True)
            (trial_folder(home, number) / "state").write_text(name)
    return found


def owners(home, pattern="trials/*/state"):
    return "".join(path.read_text() for path in sorted(home.glob(pattern)))


@pytest.mark.parametrize("released", [False, True])
def test_a_campaign_keeps_its_own_folders_and_a_new_one_gets_none_of_them(tmp_path, released):
    session(tmp_path, "a", 2, released=released)
    assert session(tmp_path, "b", 1, released=released) == "aa"
    assert session(tmp_path, "c", 0, released=released) == "aab"
    shutil.copytree(tmp_path, moved := tmp_path / "copy")
    assert session(moved, "d", 0) == "aab"
    (tmp_path / JOURNAL).unlink()
    assert session(tmp_path, "e", 3) == ""
    assert owners(tmp_path, "set-aside-*/trials/*/state") == "aab"


def test_a_restored_journal_keeps_the_folders_up_to_where_it_parts_from_them(tmp_path):
    journal = tmp_path / JOURNAL
    session(tmp_path, "a", 4)
    whole = journal.read_bytes()
    journal.write_bytes(b"".join(whole.splitlines(keepends=True)[:-2]))
    assert session(tmp_path, "b", 3) == "aa"
    journal.write_bytes(whole)
    assert session(tmp_path, "c", 0) == "aa"
    assert sorted(owners(tmp_path, "set-aside-*/trials/*/state")) == list("aabbb")


def test_another_journals_jobs_are_cancelled_and_not_adopted_and_their_folders_are_kept(
    tmp_path, monkeypatch
):
    site = Site(tmp_path, "slurm")
    monkeypatch.setenv("PATH", str(site.programs), prepend=os.pathsep)
    jobs = Jobs(tmp_path, {"scheduler": "slurm"})
    session(jobs.home, "a", 1)
    jobs.start(0, "echo 1")
    session(jobs.home, "b", 0)
    assert site.states != ["deleted"] and Jobs(tmp_path, {}).trials
    (jobs.home / JOURNAL).unlink()
    session(jobs.home, "c", 1)
    assert site.states == ["deleted"] and not Jobs(tmp_path, {}).trials
    assert list(jobs.home.glob("set-aside-*/jobs/*/run.sh"))


@pytest.mark.slow
def test_a_new_campaign_does_not_go_on_from_an_old_ones_checkpoint(shared_ray, store, tmp_path):
    solver = Command(["sh", "-c", "test -e state || echo {a} > state; cat state"])
    problem, home = square(solver, [Fidelity("only", 1, checkpoints=True)]), tmp_path / "run"
    (old,) = optimize(problem, 1, directory=home, tracking_uri=store).trials
    (home / JOURNAL).unlink()
    (new,) = optimize(problem, 1, directory=home, tracking_uri=store, seed=1).trials
    assert new.value == new.x["a"] != old.value
    assert float(owners(home, "set-aside-*/trials/*/state")) == old.value
