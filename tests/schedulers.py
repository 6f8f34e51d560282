"""A site with a stand-in for a scheduler, and a campaign's jobs that each run a shell's line."""

import contextlib
import json
import os
import pickle
import subprocess
import sys

import psutil
import scheduler_programs
from scheduler_programs import PROGRAMS, opened
from support import until

from mfbo_ray import Command, Fidelity
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.jobs import BatchJobs, JobEvents
from mfbo_ray.simulators.attempt import trial_folder
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.batch_attempt import Request


class Site:
    """Its jobs start and end when the test says so. A job's `index` is its place among those submitted.

    Of its settings, `history` says that it keeps finished jobs, and `later` that `squeue` has forgotten them.
    `limit` bounds a user's unfinished jobs, of which `others` are not the campaign's.
    """

    def __init__(self, home, scheduler):
        self.scheduler, self.programs, self._state = scheduler, home / "bin", home / "site.json"
        self._processes = {}
        settings = {"history": True, "later": False, "limit": 99, "others": 0, "refusal": None}
        settings |= {"down": False, "sibling_down": False}
        self._state.write_text(json.dumps({"scheduler": scheduler, "jobs": [], **settings}))
        self.programs.mkdir()
        for program in PROGRAMS[scheduler]:
            run = f"'{sys.executable}' -IS '{scheduler_programs.__file__}' '{self._state}' {program.__name__}"
            (file := self.programs / program.__name__).write_text(f'#!/bin/bash\nexec {run} "$@"\n')
            file.chmod(0o755)

    @property
    def jobs(self):
        with opened(self._state) as site:
            return site["jobs"]

    @property
    def states(self):
        return [job["state"] for job in self.jobs]

    def set(self, **settings):
        with opened(self._state) as site:
            site.update(settings)

    def change(self, index, **facts):
        with opened(self._state) as site:
            site["jobs"][index].update(facts)

    def start(self, index):
        """Run the job's script, from a copy as a scheduler does, and in another folder."""
        job, spool = self.jobs[index], self.programs / f"script{index}"
        spool.write_text(job["script"])
        spool.chmod(0o700)
        self._processes[index] = subprocess.Popen([spool], cwd="/", env=job["environment"])
        self.change(index, state="running")

    def finish(self, index):
        self.change(index, state="failed" if self._processes.pop(index).wait() else "done")

    def run(self, index):
        self.start(index)
        self.finish(index)

    def kill(self, index, state):
        process = self._processes.pop(index)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        for each in family:
            with contextlib.suppress(psutil.Error):
                each.kill()
        process.wait()
        self.change(index, state=state)

    def close(self):
        for index in list(self._processes):
            self.kill(index, "cancelled")


class Jobs(BatchJobs):
    """Jobs that run a shell's line, in a folder with an awkward name. `submit` has the `defaults`."""

    def __init__(self, home, defaults):
        self.home, self.defaults = home / "it's a run", defaults
        self.seen = JobEvents()
        super().__init__(self.home, os.environ)

    def start(self, number, line, submit=(), name="high", **settings):
        fidelity = Fidelity(name, 1, submit=self.defaults | dict(submit), **settings)
        trial = Trial(id=number, x={"a": 0.5}, fidelity=name)
        run = Run.of(trial, fidelity, trial_folder(self.home, number), {}, cheap=False)
        request = Request(pickle.dumps(Command(["sh", "-c", line])), ["value"], run, "all", ["value"], [])
        self.submit(trial, fidelity, request, sys.path)

    def wait_for(self, kind):
        """What the jobs next tell of this kind. Nothing is reported meanwhile."""

        def look():
            self.seen = self.update()
            assert kind == "reports" or not self.seen.reports
            assert kind == "fatal" or not self.seen.fatal
            return getattr(self.seen, kind)

        return until(look, 240)

    def polls(self, count=3):
        """All that so many updates tell. Three that miss a job settle its fate."""
        told = JobEvents()
        for events in [self.update() for _ in range(count)]:
            told.reports += events.reports
            told.unsubmitted += events.unsubmitted
            told.notes += events.notes
            told.fatal = told.fatal or events.fatal
        return told
