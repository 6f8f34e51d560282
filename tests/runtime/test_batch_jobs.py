"""Batch jobs on stand-ins for Slurm, PBS and LSF. tests/cluster runs them on a real Slurm."""

import json
import os
import shutil
import threading

import pytest
from schedulers import Jobs, Site
from support import cli, events, square, until

from mfbo_ray import CampaignError, Fidelity, load, optimize
from mfbo_ray.runtime.batch import jobs as jobs_module
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.batch.jobs import JobEvents, delay_remarks, left_jobs_remark
from mfbo_ray.runtime.pool import Lost
from mfbo_ray.simulators.attempt import Outcome

NOTHING = JobEvents()
ONE_DAY_AND_MORE = 93784  # The seconds that the stand-ins give for any job.


def only(*schedulers):
    return pytest.mark.parametrize("site", schedulers, indirect=True)


@pytest.fixture(params=["slurm", "pbs", "lsf"])
def site(request, tmp_path, monkeypatch):
    site = Site(tmp_path, request.param)
    monkeypatch.setenv("PATH", f"{site.programs}:{os.environ['PATH']}")
    yield site
    site.close()


@pytest.fixture
def session(site, tmp_path):
    """Starts a session's jobs, which ask the scheduler at each update."""
    return lambda home=tmp_path: Jobs(home, {"scheduler": site.scheduler, "poll": 1e-9})


@pytest.fixture
def jobs(session):
    return session()


def begin(site, jobs, index=0):
    """Leave the marks of a job whose trial has begun, without the cost of running it."""
    site.change(index, state="running")
    folder = jobs.home / "jobs" / site.jobs[index]["name"]
    (folder / "job.log").touch()
    (folder / "started.json").write_text(json.dumps({"node": "n1", "started": 0}))
    assert jobs.polls(1) == NOTHING


def test_a_job_runs_its_setup_and_its_trial_in_the_users_environment(site, session, monkeypatch):
    monkeypatch.setenv("AWKWARD", 'it\'s "a", $b\n#PBS -q c')
    monkeypatch.setenv("BASH_FUNC_module%%", "() {  export LOADED=$2\n}")
    jobs = session()
    jobs.start(0, 'printf %s "$AWKWARD" > seen; echo $LOADED', {"setup": ["module load 7"]})
    assert jobs.polls(1) == NOTHING
    site.run(0)
    assert [report.outputs for report in jobs.polls(1).reports] == [{"value": 7}]
    assert (jobs.home / "trials/00000/seen").read_text() == os.environ["AWKWARD"]
    assert not [file for file in jobs.home.glob("jobs/*/*") if b"AWKWARD=" in file.read_bytes()]


@pytest.mark.parametrize("history", [True, False])
def test_nodes_that_do_not_see_the_folder_stop_the_campaign_and_fail_no_trial(site, jobs, history):
    site.set(history=history, later=True)
    for index in range(1 if history else 2):
        jobs.start(0, "echo 1")
        assert jobs.polls(1) == NOTHING
        site.change(index, state="failed")
        told = jobs.polls()
        assert not told.reports and bool(told.fatal) != bool(told.unsubmitted)
    assert "never began" in told.fatal and "that the nodes see" in told.fatal


@pytest.mark.slow
@only("pbs")
def test_a_trial_that_never_begins_is_not_charged_though_others_have_run(site, jobs):
    jobs.start(0, "echo 1")
    begin(site, jobs)
    for index in range(1, 7):
        jobs.start(1, "echo 1", {"setup": ["false"]})
        site.run(index)
        told = jobs.polls()
        assert not told.reports and bool(told.fatal) == (index == 6)
    assert "never began, in any of 6 jobs" in told.fatal


@only("slurm")
def test_a_disk_that_a_job_cannot_write_stops_the_campaign_and_fails_no_trial(site, jobs):
    jobs.start(0, "echo 1")
    (jobs.home / "trials").touch()
    site.run(0)
    told = jobs.polls()
    assert not told.reports and "could not write" in told.fatal and "Not a directory" in told.fatal


def test_a_time_limit_that_was_reached_while_the_campaign_was_stopped_fails_the_trial(site, session):
    first = session()
    first.start(0, "echo 1")
    begin(site, first)
    site.change(0, state="time")
    site.set(later=True)
    (late,) = session().polls(1).reports
    assert "the scheduler's time limit" in late.error and not late.signalled
    assert late.seconds == ONE_DAY_AND_MORE


@pytest.mark.parametrize("end", ["memory", "node", "cancelled"])
def test_a_solver_that_fails_as_the_cluster_ends_its_job_is_not_at_fault(site, jobs, end):
    jobs.start(0, "echo 1")
    begin(site, jobs)
    Outcome(trial=0, error="exit code 1").save(JobFolder.all_in(jobs.home)[0].path)
    site.change(0, state=end)
    (lost,) = jobs.polls(1).reports
    assert isinstance(lost, Lost) and "ended as" in lost.reason


@only("pbs", "lsf")
@pytest.mark.parametrize("history", [True, False])
def test_a_solvers_own_failure_is_reported_as_it_is(site, jobs, history):
    site.set(history=history)
    jobs.start(0, "exit 3")
    site.run(0)
    (failed,) = jobs.polls(1).reports
    assert "exit code 3" in failed.error and not failed.signalled


@pytest.mark.parametrize("fault", [{"others": 99}, {"down": True}], ids=["limit", "down"])
def test_a_first_job_that_meets_a_passing_fault_is_submitted_later(site, jobs, fault):
    site.set(**fault)
    jobs.start(0, "echo 1")
    assert "refused, and to be submitted again" in delay_remarks(jobs.home)[0]
    told = jobs.polls(1)
    assert not told.fatal and "tried again later" in told.notes[0]
    site.set(others=0, down=False)
    assert jobs.polls().unsubmitted == [0]
    jobs.start(0, "echo 1")
    assert site.states == ["queued"]


@only("slurm")
def test_a_sites_own_words_for_its_limit_stop_nothing_while_our_jobs_fill_it(site, jobs):
    jobs.start(0, "echo 1", name="low")
    site.set(refusal="Sorry, one at a time.")
    jobs.start(1, "echo 1")
    told = jobs.polls()
    assert (told.fatal, told.unsubmitted) == (None, [1])
    jobs.withdraw(0)
    jobs.start(1, "echo 1")
    assert "one at a time" in jobs.update().fatal


def test_a_request_that_the_scheduler_does_not_allow_stops_the_campaign(site, jobs):
    jobs.start(0, "echo 1", {"queue": "wrong"})
    assert "Correct the fidelity's submit" in jobs.update().fatal


def test_no_job_is_given_up_while_the_scheduler_is_down(site, jobs):
    jobs.start(0, "echo 1")
    site.set(down=True)
    told = jobs.polls(4)
    assert (told.reports, told.unsubmitted, told.fatal, len(told.notes)) == ([], [], None, 1)
    assert "does not answer" in delay_remarks(jobs.home)[0]
    with pytest.raises(CampaignError, match="could not be cancelled"):
        jobs.cancel_all()
    site.set(down=False)
    assert jobs.cancel_all() == 1 and site.states == ["deleted"]


@pytest.mark.parametrize(
    ("site", "settings"),
    [("slurm", {}), ("slurm", {"sibling_down": True}), ("pbs", {}), ("pbs", {"history": False})],
    indirect=["site"],
)
def test_a_job_that_moves_to_another_cluster_is_followed_and_can_be_cancelled(site, session, settings):
    site.set(**settings)
    jobs = session()
    jobs.start(0, "echo 1")
    begin(site, jobs)
    site.change(0, server="other")
    assert jobs.polls() == session().polls() == NOTHING
    assert session().cancel_all() == 1 and site.states == ["cancelled"]


@only("slurm", "pbs")
def test_the_end_of_a_job_that_moved_is_learned_from_the_other_cluster(site, jobs):
    jobs.start(0, "echo 1")
    begin(site, jobs)
    site.change(0, server="other", state="time")
    assert "time limit" in jobs.polls(1).reports[0].error


@only("pbs")
def test_a_job_in_another_servers_queue_is_found_there_even_without_its_id(site, session):
    session().start(0, "echo 1", {"queue": "big@other"})
    next(session().home.glob("jobs/*/id.txt")).unlink()
    jobs = session()
    assert jobs.polls() == NOTHING
    assert jobs.cancel_all() == 1 and site.states == ["deleted"]


def test_a_job_that_is_renamed_is_followed_but_an_old_id_is_not_trusted(site, session):
    jobs = session()
    jobs.start(0, "echo 1")
    assert jobs.polls(1) == NOTHING
    site.change(0, name="another")
    assert jobs.polls() == NOTHING
    session().cancel_all()
    assert site.states == ["queued"]


@pytest.mark.parametrize("state", ["held", "impossible"])
def test_a_job_that_may_never_start_is_noted_once_and_shown_until_it_does(site, jobs, state):
    jobs.start(0, "echo 1")
    site.change(0, state=state)
    (note,) = jobs.polls(2).notes
    (remark,) = delay_remarks(jobs.home)
    assert "may never start" in note and remark.endswith(note.partition("never start")[2])
    begin(site, jobs)
    assert not delay_remarks(jobs.home)


def test_any_wait_is_shown_and_a_long_one_is_noted(site, jobs, monkeypatch):
    jobs.start(0, "echo 1")
    assert jobs.polls(1) == NOTHING and "waiting in the queue" in delay_remarks(jobs.home)[0]
    monkeypatch.setattr(jobs_module, "_LONG_WAIT", 0)
    (note,) = jobs.polls(2).notes
    assert "over an hour" in note


def test_a_job_that_an_earlier_release_left_in_the_queue_is_found(site, session):
    """Its folder has no id, its record no queue, and its script no first line for bash."""
    session().start(0, "echo 1")
    (folder,) = session().home.glob("jobs/*")
    (folder / "id.txt").unlink()
    (folder / "run.sh").write_text((folder / "run.sh").read_text().removeprefix("#!/bin/bash\n"))
    trial = {"id": 0, "x": {"a": 0.5}, "fidelity": "high"}
    record = {"trial": trial, "scheduler": site.scheduler, "poll": 1e-9, "checkpoints": False}
    (folder / "job.json").write_text(json.dumps(record))
    jobs = session()
    jobs.start(0, "echo 1")
    assert jobs.polls() == NOTHING and site.states == ["queued"]
    assert session().cancel_all() == 1 and site.states == ["deleted"]


@only("slurm")
def test_a_copy_of_a_campaign_leaves_the_originals_jobs_alone_and_a_moved_one_cancels_its_own(
    site, session, tmp_path
):
    original = session()
    original.start(0, "echo 1")
    original.start(1, "echo 1")
    site.run(1)
    shutil.copytree(original.home, tmp_path / "copy" / original.home.name)
    copy = session(tmp_path / "copy")
    assert [trial.id for trial in copy.trials] == [1] and not left_jobs_remark(copy.home)
    assert copy.cancel_all() == 0 and site.states == ["queued", "done"]
    (tmp_path / "moved").mkdir()
    original.home.rename(tmp_path / "moved" / original.home.name)
    moved = session(tmp_path / "moved")
    assert [report.trial for report in moved.polls(1).reports] == [1] and site.states == ["deleted", "done"]


@pytest.mark.slow
@only("pbs", "lsf")
def test_a_campaign_goes_on_at_a_submit_limit_and_status_shows_a_held_job(site, shared_ray, store, tmp_path):
    site.set(limit=1)
    submit = {"scheduler": site.scheduler, "poll": 0.2}
    problem = square(lambda x, fidelity: x["a"], [Fidelity("high", 1, submit=submit)])
    directory, shown = tmp_path / "run", []

    def operate():
        until(lambda: site.jobs)
        site.change(0, state="held")
        until(lambda: any("never start" in note["text"] for note in events(directory, "note")))
        shown.append(cli("status", directory).stdout)
        for index in range(2):
            until(lambda index=index: len(site.jobs) > index)
            site.run(index)

    threading.Thread(target=operate, daemon=True).start()
    optimize(problem, 2, workers=2, wait="never", directory=directory, tracking_uri=store)
    assert [(trial.status, trial.value) for trial in load(directory).trials] == [
        ("done", trial.x["a"]) for trial in load(directory).trials
    ]
    assert site.states == ["done", "done"] and "are held back, and may never start" in shown[0]
