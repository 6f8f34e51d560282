"""Following a campaign's batch jobs, from submission to outcome, over any number of sessions."""

import contextlib
import math
import shlex
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mfbo_ray.problem.errors import CampaignError, listed
from mfbo_ray.problem.fidelities import Fidelity, family, label
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.batch.schedulers import scheduler_named
from mfbo_ray.runtime.batch.schedulers.base import (
    Listed,
    Needs,
    Scheduler,
    SchedulerError,
    State,
    Unavailable,
)
from mfbo_ray.runtime.pool import Lost
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.simulators.batch_attempt import Request
from mfbo_ray.storage.locations import Location

#: Polls in a row that find a job gone and no outcome, before it is lost. Lists and network disks may lag.
_MISSES = 3
#: How often a trial is submitted again after a job in which it never began, if others of its fidelity have.
_FALSE_STARTS = 5
#: Seconds in the queue after which a wait is noted, whatever its reason.
_LONG_WAIT = 3600.0

#: What a scheduler says of a job: its entry, that it knows none, or that it cannot tell.
_Found = Listed | None | SchedulerError


@dataclass
class JobEvents:
    """What has happened to the jobs since they were last asked about."""

    reports: list[Outcome | Lost] = field(default_factory=list)
    #: The trials that never began in a job that is gone, or was never queued. They may be submitted anew.
    unsubmitted: list[int] = field(default_factory=list)
    locations: dict[int, Location] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fatal: str | None = None


@dataclass(eq=False)
class _Job:
    folder: JobFolder
    #: Whether this session submitted it, and so with the fidelity's present settings.
    fresh: bool = False
    #: What the scheduler last said of it in this session.
    entry: Listed | None = None
    since: float = field(default_factory=time.monotonic)
    misses: int = 0
    reported: bool = False

    @property
    def queued(self) -> bool:
        """Whether the scheduler has it, as far as we know."""
        return self.folder.id is not None and not self.reported and not self.misses

    @property
    def title(self) -> str:
        return f"its job {self.folder.id or self.folder.name}"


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
        self._withdrawn = [_Job(folder) for folder in folders if not folder.wanted]
        #: The fidelities of which the scheduler has taken a job, and those of which a job has begun.
        self._accepted = {
            family(job.folder.trial.fidelity) for job in self._jobs.values() if job.folder.location()
        }
        self._begun = set(self._accepted)
        #: Whether the scheduler's list has shown a job of this campaign.
        self._any_listed = False
        self._false_starts = Counter[int]()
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
            self._jobs[trial.id] = _Job(folder, fresh=True)
            folder.note_id(self._scheduler(folder).submit(folder.name, Needs.of(fidelity), folder.script))
            self._accepted.add(family(trial.fidelity))
        except OSError as error:
            self._events.fatal = (
                f"cannot write in {self._directory}: {error.strerror}. Mend that, then resume."
            )
        except SchedulerError as error:
            # It may have been queued all the same. The next poll tells.
            refusal = f"The scheduler did not take a job of {label(trial.fidelity)!r}: {error}"
            # A site may word its limit on a user's jobs in any way. That passes as our other jobs end.
            passing = isinstance(error, Unavailable) or any(job.queued for job in self._jobs.values())
            if passing or family(trial.fidelity) in self._accepted:
                folder.note_delay(f"refused, and to be submitted again: {error}")
                self._note(f"{refusal}\nIt is tried again later.")
            else:
                self._give_up(trial, f"{refusal}\nCorrect the fidelity's submit, cpus, memory or timeout.")

    def withdraw(self, number: int) -> None:
        """Have the next `update` cancel the trial's job, if it has one."""
        if job := self._jobs.pop(number, None):
            job.folder.withdraw()
            self._withdrawn.append(job)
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
        jobs = [*(job for job in running if not job.reported), *self._withdrawn]
        if jobs and time.monotonic() >= self._polled + min(job.folder.poll for job in jobs):
            for scheduler, its_jobs in self._by_scheduler(jobs):
                self._poll(scheduler, its_jobs)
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
        refusal = None
        for scheduler, jobs in self._by_scheduler(self._withdrawn):
            for job, entry in _find(scheduler, jobs):
                refusal = self._cancel(job, scheduler, entry) or refusal
        if refusal:
            raise CampaignError(
                f"the batch jobs {', '.join(job.folder.name for job in self._withdrawn)} could not be "
                f"cancelled: {refusal}\nCancel them yourself, or try `mfbo-ray stop --now` again."
            )

    def _poll(self, scheduler: Scheduler, jobs: list[_Job]) -> None:
        for job, entry in _find(scheduler, jobs):
            if job in self._withdrawn:
                if refusal := self._cancel(job, scheduler, entry):
                    self._note(f"A job could not be cancelled, which is tried again later: {refusal}")
            elif isinstance(entry, SchedulerError):
                job.folder.note_delay(f"out of sight, as the scheduler does not answer: {entry}")
                self._note(f"The scheduler does not answer, and is asked again later: {entry}")
            else:
                if entry:
                    self._take_in(job, entry)
                if not entry or entry.ended:
                    self._judge(job, scheduler)

    def _cancel(self, job: _Job, scheduler: Scheduler, entry: _Found) -> SchedulerError | None:
        """Cancel a withdrawn job, and remove its folder. Returns the error if that has to wait."""
        if isinstance(entry, SchedulerError):
            return entry
        try:
            if entry and not entry.ended:
                scheduler.cancel(job.folder.id or entry.id)
        except SchedulerError as error:
            return error
        job.folder.remove()
        self._withdrawn.remove(job)
        return None

    def _take_in(self, job: _Job, entry: Listed) -> None:
        """Keep what the scheduler says of the job, and tell the user of one that may wait for ever."""
        fidelity = job.folder.trial.fidelity
        job.entry, self._any_listed = entry, True
        self._accepted.add(family(fidelity))
        job.folder.note_id(job.folder.id or entry.id)
        if not entry.ended:
            job.misses = 0
        delay, reason = "", entry.reason or "no reason is given"
        if entry.state is State.HELD:
            delay = f"held back, and may never start: {reason}"
            self._note(f"Jobs of {label(fidelity)!r} are {delay}")
        elif entry.state is State.WAITING:
            delay = f"waiting in the queue: {reason}"
            if time.monotonic() - job.since > _LONG_WAIT:
                text = f"Jobs of {label(fidelity)!r} have waited for over an hour: {reason}"
                self._note(text, topic=f"the long wait of {family(fidelity)}")
        job.folder.note_delay(delay)

    def _judge(self, job: _Job, scheduler: Scheduler) -> None:
        """Deal with a job that has ended, or that the scheduler does not know."""
        folder, trial, entry = job.folder, job.folder.trial, job.entry
        job.misses += 1
        outcome, location = folder.outcome(), folder.location()
        if outcome and outcome.error is None:
            self._report(job, outcome)
        elif location and entry and entry.state is State.TIMED_OUT and not folder.checkpoints:
            error = f"timed out: {job.title} reached the scheduler's time limit"
            began = Outcome(
                trial=trial.id, seconds=entry.seconds, started=location.started, node=location.node
            )
            self._report(job, replace(outcome or began, error=error, signalled=False, busy=False))
        elif location and entry and entry.state in (State.STOPPED, State.TIMED_OUT):
            # The solver may have failed a moment before, for the same cause.
            self._report(job, Lost(trial.id, f"{job.title} ended as {entry.reason}"))
        elif outcome:
            self._report(job, outcome)
        elif job.misses >= _MISSES:
            if entry and not entry.ended:  # It has only vanished, and must not run beside the next one.
                with contextlib.suppress(SchedulerError):
                    scheduler.cancel(folder.id or entry.id)
            self._judge_silent(job, began=location is not None)

    def _judge_silent(self, job: _Job, began: bool) -> None:
        """Deal with a job that is gone, and has left no outcome. A trial that never began is not at fault."""
        folder, trial, log = job.folder, job.folder.trial, job.folder.log()
        said = f"\nEnd of its log:\n{log}" if log else ""
        ended = f" It ended as {job.entry.reason}." if job.entry and job.entry.ended else ""
        advice = f"Check that submit's setup works, and that the nodes see {self._directory} and this Python."
        ran = log is not None or (job.entry is not None and job.entry.state is State.EXITED)
        proven = family(trial.fidelity) in self._begun
        if folder.disk_failed and job.fresh:
            fault = f"trial {trial.id} could not write in {self._directory} from {job.title}."
            self._give_up(trial, f"{fault} Mend that, then resume.{said}")
        elif not (began or ran or folder.id):
            self._submit_again(trial)
        elif job.fresh and ran and not (began or proven):
            self._give_up(
                trial, f"trial {trial.id} never began, though {job.title} ran.{ended} {advice}{said}"
            )
        elif job.fresh and folder.id and not self._any_listed:
            # Another job would only join one that may be running.
            lost = f"trial {trial.id} has no outcome, and the scheduler does not list {job.title}"
            self._give_up(trial, f"{lost} as {folder.name}. If it runs, cancel it. {advice}{said}")
        elif began:
            self._report(job, Lost(trial.id, f"{job.title} ended without an outcome{said}"))
        elif self._false_starts[trial.id] < (_FALSE_STARTS if proven else 1):
            self._false_starts[trial.id] += 1
            self._note(f"Trial {trial.id} never began in {job.title}, and is submitted again.{ended}{said}")
            self._submit_again(trial)
        else:
            count = self._false_starts[trial.id] + 1
            self._give_up(
                trial, f"trial {trial.id} never began, in any of {count} jobs.{ended} {advice}{said}"
            )

    def _submit_again(self, trial: Trial) -> None:
        self._jobs.pop(trial.id).folder.remove()
        self._events.unsubmitted.append(trial.id)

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

    def _by_scheduler(self, jobs: list[_Job]) -> list[tuple[Scheduler, list[_Job]]]:
        groups: dict[str, list[_Job]] = {}
        for job in jobs:
            groups.setdefault(job.folder.scheduler, []).append(job)
        return [(self._scheduler(group[0].folder), group) for group in groups.values()]

    def _note(self, text: str, topic: str | None = None) -> None:
        """Tell the user, once for each text or `topic`."""
        if (topic or text) not in self._noted:
            self._noted.add(topic or text)
            self._events.notes.append(text)


def _find(scheduler: Scheduler, jobs: list[_Job]) -> list[tuple[_Job, _Found]]:
    """What the scheduler says of each job.

    A job is known by its name, since an old id may by now be another job's. An id is trusted only if this
    session has seen it with that name.
    """
    try:
        entries = scheduler.jobs({job.folder.queue for job in jobs if job.folder.queue})
    except SchedulerError as error:
        return [(job, error) for job in jobs]
    by_name, by_id = {entry.name: entry for entry in entries}, {entry.id: entry for entry in entries}

    def find(job: _Job) -> _Found:
        if job.folder.name in by_name:
            return by_name[job.folder.name]
        if job.entry and job.entry.ended:
            return job.entry
        if job.entry and job.entry.id in by_id:
            return by_id[job.entry.id]
        try:
            entry = scheduler.look_up(job.folder.id) if job.folder.id else None
        except SchedulerError as error:
            return error
        return entry if entry and (job.entry or entry.name == job.folder.name) else None

    return [(job, find(job)) for job in jobs]


def left_jobs_remark(directory: Path) -> str | None:
    """What to tell the user of the jobs that a stopped campaign has left, if any has no outcome yet."""
    left = [folder for folder in JobFolder.all_in(directory) if folder.wanted and not folder.outcome()]
    if not left:
        return None
    return (
        f"Batch jobs go on for the trials {listed([folder.trial.id for folder in left])}. A resume takes "
        f"their results. To cancel them: mfbo-ray stop --now {shlex.quote(str(directory))}"
    )


def delay_remarks(directory: Path) -> list[str]:
    """What the jobs of a running campaign wait for, with a line for each reason."""
    trials: dict[str, list[int]] = {}
    for folder in JobFolder.all_in(directory):
        if folder.wanted and (delay := folder.delay):
            trials.setdefault(delay, []).append(folder.trial.id)
    return [f"The jobs of the trials {listed(sorted(ids))} are {delay}" for delay, ids in trials.items()]
