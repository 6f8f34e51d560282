"""Following a campaign's batch jobs, from submission to outcome, over any number of sessions."""

import math
import re
import shlex
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mfbo_ray.problem.errors import CampaignError, listed
from mfbo_ray.problem.fidelities import Fidelity, family, label
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.batch.schedulers import Listed, Scheduler, SchedulerError, scheduler_named
from mfbo_ray.runtime.pool import Lost
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.simulators.batch_attempt import Request
from mfbo_ray.storage.locations import Location

#: Polls in a row that find a job gone and no outcome, before it is lost. Lists and network disks may lag.
_MISSES = 3
#: Reasons for waiting that no free node will end.
_STUCK = re.compile(r"Partition|PerJob|Invalid|BadConstraints|[Hh]eld")


@dataclass
class JobEvents:
    """What has happened to the jobs since they were last asked about."""

    reports: list[Outcome | Lost] = field(default_factory=list)
    #: The trials whose job proves never to have reached the scheduler. They may be submitted anew.
    unsubmitted: list[int] = field(default_factory=list)
    locations: dict[int, Location] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fatal: str | None = None


@dataclass
class _Job:
    folder: JobFolder
    #: Its id, once the scheduler has accepted or listed it in this session.
    id: str | None = None
    state: str | None = None
    misses: int = 0
    reported: bool = False


class BatchJobs:
    """The batch jobs of the campaign in `directory`, with those that earlier sessions have left.

    Its methods wait for the scheduler, and only one may run at a time. A success is seen in the job's folder
    at once. All else is judged by one list of the user's jobs in each `poll` seconds.
    """

    def __init__(self, directory: Path, environment: Mapping[str, str]) -> None:
        self._directory = directory
        self._environment = environment
        folders = JobFolder.all_in(directory)
        self._jobs = {folder.trial.id: _Job(folder) for folder in folders if folder.wanted}
        self._withdrawn = [folder for folder in folders if not folder.wanted]
        #: The fidelities of which the scheduler has taken a job, and those of which a job has begun.
        self._accepted = {
            family(job.folder.trial.fidelity) for job in self._jobs.values() if job.folder.location()
        }
        self._begun = set(self._accepted)
        #: Whether the scheduler's list has shown a job of this campaign.
        self._any_listed = False
        self._polled = -math.inf
        self._events = JobEvents()
        self._noted: set[str] = set()

    @property
    def trials(self) -> list[Trial]:
        """The trials that have a job."""
        return [job.folder.trial for job in self._jobs.values()]

    def submit(self, trial: Trial, fidelity: Fidelity, request: Request, import_path: Sequence[str]) -> None:
        """Submit a job for the trial, unless it has one."""
        assert fidelity.batch is not None
        if trial.id in self._jobs:
            self._jobs[trial.id].reported = False
            return
        if self._events.fatal:
            return
        try:
            folder = JobFolder.create(self._directory, trial, fidelity.batch, request, import_path)
            job = self._jobs[trial.id] = _Job(folder)
            job.id = self._scheduler(folder).submit(folder.name, fidelity, folder.script)
            self._accepted.add(family(trial.fidelity))
        except OSError as error:
            self._events.fatal = (
                f"cannot write in {self._directory}: {error.strerror}. Mend that, then resume."
            )
        except SchedulerError as error:
            # It may have been queued all the same. The next poll tells.
            refusal = f"The scheduler did not take a job of {label(trial.fidelity)!r}: {error}"
            if family(trial.fidelity) in self._accepted:
                self._note(f"{refusal}\nIt is tried again later.")
            else:
                self._give_up(trial, f"{refusal}\nCorrect the fidelity's submit, cpus, memory or timeout.")

    def withdraw(self, number: int) -> None:
        """Have the next `update` cancel the trial's job, if it has one."""
        if job := self._jobs.pop(number, None):
            job.folder.withdraw()
            self._withdrawn.append(job.folder)
            self._polled = -math.inf

    def forget(self, number: int) -> None:
        """Remove the folder of a job whose outcome the journal now has."""
        if number in self._jobs and self._jobs[number].reported:
            self._jobs.pop(number).folder.remove()

    def update(self) -> JobEvents:
        running = [job for job in self._jobs.values() if not job.reported]
        for job in running:
            trial = job.folder.trial
            if location := job.folder.location():
                self._events.locations[trial.id] = location
                self._begun.add(family(trial.fidelity))
            if (outcome := job.folder.outcome()) and outcome.error is None:
                self._report(job, outcome)
        folders = [*(job.folder for job in running if not job.reported), *self._withdrawn]
        if folders and time.monotonic() >= self._polled + min(folder.poll for folder in folders):
            for scheduler in {folder.scheduler: self._scheduler(folder) for folder in folders}.values():
                try:
                    self._poll(scheduler)
                except SchedulerError as error:
                    self._note(f"The scheduler does not answer, and is asked again later: {error}")
            self._polled = time.monotonic()
        events, self._events = self._events, JobEvents()
        return events

    def cancel_all(self) -> int:
        """Cancel every job that has no result yet, and return their number."""
        for number, job in list(self._jobs.items()):
            if not (outcome := job.folder.outcome()) or outcome.signalled:
                self.withdraw(number)
        count = len(self._withdrawn)
        self.cancel_withdrawn()
        return count

    def cancel_withdrawn(self) -> None:
        try:
            for scheduler in {f.scheduler: self._scheduler(f) for f in self._withdrawn}.values():
                self._cancel(scheduler, list(scheduler.jobs()))
        except SchedulerError as error:
            raise CampaignError(
                f"the batch jobs {', '.join(folder.name for folder in self._withdrawn)} could not be "
                f"cancelled: {error}\nCancel them yourself, or try `mfbo-ray stop --now` again."
            ) from None

    def _poll(self, scheduler: Scheduler) -> None:
        entries = list(scheduler.jobs())
        by_name = {entry.name: entry for entry in entries}
        for job in list(self._jobs.values()):
            if job.folder.scheduler == scheduler.name and not job.reported:
                self._judge(job, scheduler, by_name.get(job.folder.name))
        self._cancel(scheduler, entries)

    def _cancel(self, scheduler: Scheduler, entries: list[Listed]) -> None:
        """Cancel the withdrawn jobs. They are known by name, since an old id may by now be another job's."""
        queued = {entry.name: entry for entry in entries if not scheduler.has_ended(entry)}
        refusal = None
        for folder in [folder for folder in self._withdrawn if folder.scheduler == scheduler.name]:
            try:
                if folder.name in queued:
                    scheduler.cancel(queued[folder.name])
            except SchedulerError as error:
                refusal = error
            else:
                folder.remove()
                self._withdrawn.remove(folder)
        if refusal:
            raise refusal

    def _judge(self, job: _Job, scheduler: Scheduler, entry: Listed | None) -> None:
        folder, trial = job.folder, job.folder.trial
        if entry:
            job.id, job.state, self._any_listed = entry.id, entry.state, True
            self._accepted.add(family(trial.fidelity))
            if not scheduler.has_ended(entry):
                job.misses = 0
                if _STUCK.search(entry.reason):
                    self._note(
                        f"Jobs of {label(trial.fidelity)!r} may never start, as they wait for: {entry.reason}"
                    )
                return
        job.misses += 1
        outcome, location = folder.outcome(), folder.location()
        which, stopped = f"its job {job.id or folder.name}", job.state in scheduler.stopped
        if outcome and outcome.error is None:
            self._report(job, outcome)
        elif job.state in scheduler.timed_out and location and not folder.checkpoints:
            error = f"timed out: {which} reached the scheduler's time limit"
            began = Outcome(
                trial=trial.id,
                seconds=time.time() - location.started,
                started=location.started,
                node=location.node,
            )
            self._report(job, replace(outcome or began, error=error, signalled=False, busy=False))
        elif stopped or job.state in scheduler.timed_out:
            # The solver may have failed a moment before, for the same cause.
            self._report(job, Lost(trial.id, f"{which} ended as {job.state}"))
        elif outcome:
            self._report(job, outcome)
        elif job.misses >= _MISSES:
            self._judge_silent(job, scheduler)

    def _judge_silent(self, job: _Job, scheduler: Scheduler) -> None:
        """Deal with a job that is not in the queue, and has left no outcome."""
        folder, trial, log = job.folder, job.folder.trial, job.folder.log()
        which, said = f"its job {job.id or folder.name}", f"\nEnd of its log:\n{log}" if log else ""
        advice = f"Check that submit's setup works, and that the nodes see {self._directory} and this Python."
        ran = log is not None or job.state in scheduler.exited
        if job.id is None and folder.location() is None:
            self._jobs.pop(trial.id).folder.remove()
            self._events.unsubmitted.append(trial.id)
        elif ran and family(trial.fidelity) not in self._begun:
            self._give_up(trial, f"trial {trial.id} never began, though {which} ran. {advice}{said}")
        elif job.id and not self._any_listed:  # Another job would only join one that may be running.
            lost = (
                f"trial {trial.id} has no outcome, and the scheduler does not list {which} as {folder.name}"
            )
            self._give_up(trial, f"{lost}. If that job runs, cancel it. {advice}{said}")
        else:
            self._report(job, Lost(trial.id, f"{which} ended without an outcome{said}"))

    def _give_up(self, trial: Trial, message: str) -> None:
        self.withdraw(trial.id)
        self._events.fatal = message

    def _report(self, job: _Job, report: Outcome | Lost) -> None:
        """A trial's result stays on disk until `forget`. A trial that is to run again needs a new job."""
        job.reported = True
        self._events.reports.append(report)
        if isinstance(report, Lost) or report.signalled:
            self.forget(report.trial)

    def _scheduler(self, folder: JobFolder) -> Scheduler:
        return scheduler_named(folder.scheduler, self._environment)

    def _note(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            self._events.notes.append(text)


def left_jobs_remark(directory: Path) -> str | None:
    """What to tell the user of the jobs that a stopped campaign has left, if any has no outcome yet."""
    left = [folder for folder in JobFolder.all_in(directory) if folder.wanted and not folder.outcome()]
    if not left:
        return None
    return (
        f"Batch jobs go on for the trials {listed([folder.trial.id for folder in left])}. A resume takes "
        f"their results. To cancel them: mfbo-ray stop --now {shlex.quote(str(directory))}"
    )
