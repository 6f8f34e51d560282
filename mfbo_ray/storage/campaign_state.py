"""A campaign's state, rebuilt from its journal. docs/records.md lists the events."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, get_args

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.queued import Queued, still_allowed, take_from
from mfbo_ray.problem.result import Estimate, Figure, Prediction, Result
from mfbo_ray.problem.trial import ENDED, Status, Trial
from mfbo_ray.storage.event_times import EventTimes
from mfbo_ray.storage.fingerprints import FileHistory
from mfbo_ray.storage.journal import JOURNAL, Event, JournalReader, event
from mfbo_ray.storage.problem_edits import migrated
from mfbo_ray.storage.problem_schema import AS_BEFORE, ProblemSchema, from_known_fields, problem_from

_TRIAL_FIELDS = [f.name for f in fields(Trial)]


def trial_event(trial: Trial, revised: bool = False) -> Event:
    """The line of a trial's state. A `revised` one, which is corrected or discarded, may follow its end."""
    state = {name: getattr(trial, name) for name in _TRIAL_FIELDS}
    state |= {"revised": True, "requires": ["steering"]} if revised else {}
    return event("trial", **{name: value for name, value in state.items() if value not in (None, {})})


def steer_event(text: str, queued: Sequence[Queued] = (), **fields: Any) -> Event:
    """The line of a steering command: a sentence on it, the designs that it queues, and its `settings`."""
    fields |= {"queued": list(map(asdict, queued))} if queued else {}
    return event("steer", text=text, **fields, requires=["steering"])


def end_event(stop_reason: str, estimate: Estimate | None = None) -> Event:
    return event("end", stop_reason=stop_reason, estimate=estimate and asdict(estimate))


def best_events(result: Result) -> list[Event]:
    """On a noisy problem, the model's choice of the best trial, so that `load` needs no fit."""
    return [event("best", prediction=asdict(rated))] if (rated := result.best_prediction) else []


def trial_from(entry: Event) -> Trial:
    trial = from_known_fields(Trial, entry)
    if trial.status not in get_args(Status):
        raise ValueError(f"trial {trial.id} has the status {trial.status!r}")
    return trial


def _estimate_from(table: dict[str, Any]) -> Estimate:
    figures = {name: from_known_fields(Figure, f) for name, f in table.get("constraints", {}).items()}
    return replace(from_known_fields(Estimate, table), constraints=figures)


class Campaign:
    """A campaign's state, read from its journal and brought up to date by `refresh`.

    The problem, source and settings are those of the latest session.
    """

    id: str
    created: float
    problem: Problem
    problem_schema: ProblemSchema
    source: str | None
    settings: dict[str, Any]
    #: What the campaign file said when its settings were last taken, if that is known.
    file_settings: dict[str, Any] | None
    #: When the latest session began, and when the latest event was written.
    began: float
    updated: float

    def __init__(self, directory: str | os.PathLike[str], *, salvage: bool = False) -> None:
        self.directory = Path(directory).resolve()
        self.trials: dict[int, Trial] = {}
        #: When each trial was first journaled.
        self.asked: dict[int, float] = {}
        #: The ids of the trials that are done, failed or discarded, in the order in which they first ended.
        self.finished: list[int] = []
        #: Every state of every trial in order, with a corrected or discarded result in place of the first.
        self.states: list[Trial] = []
        #: The results that have been corrected or discarded, as they were.
        self.replaced: list[Trial] = []
        #: The designs that the user has asked for, and that have not started.
        self.queue: list[Queued] = []
        #: The time of each steering command and edit of the problem, with a sentence on it.
        self.changes: list[tuple[float, str]] = []
        #: The `steer` lines, by the id of their request.
        self.requests: dict[str, Event] = {}
        #: For each setting that holds as `mfbo-ray set` gave it, the value that its session began with.
        self.overridden: dict[str, Any] = {}
        self._ends: dict[int, int] = {}
        self.stop_reason: str | None = None
        self.estimate: Estimate | None = None
        self.best_prediction: Prediction | None = None
        self.files = FileHistory()
        self.times = EventTimes()
        #: The parts of the strategy that the latest coordinator ran with.
        self.parts: dict[str, Any] = {}
        self.sessions = 0
        self._salvage = salvage
        self._reader = JournalReader(self.directory, salvage=salvage)

    @classmethod
    def open(cls, directory: str | os.PathLike[str], *, salvage: bool = False) -> "Campaign":
        campaign = cls(directory, salvage=salvage)
        if (campaign.directory / JOURNAL).is_file():
            campaign.refresh()
        if not campaign.sessions:
            raise InputError(
                f"{directory} holds no campaign: it has no {JOURNAL}, or an empty one. Check the path."
            )
        return campaign

    def refresh(self) -> list[Event]:
        """Take in, and return, what has been written since the last call."""
        try:
            events = list(self._reader.read())
        except OSError as error:
            raise CampaignError(f"cannot read {self._reader.path}: {error.strerror}.") from None
        self.take(events)
        return events

    def take(self, events: Iterable[Event]) -> None:
        """Take in the next events, for a caller that has read them itself."""
        for entry in events:
            try:
                self._apply(entry)
            except (KeyError, TypeError, ValueError) as error:
                raise CampaignError(
                    f"{self._reader.path} has a {entry.get('event')!r} line that this release cannot read "
                    f"({error}). Upgrade mfbo-ray."
                ) from error

    def result(self, problem: Problem | None = None) -> Result:
        return Result(
            problem or self.problem,
            [self.trials[number] for number in sorted(self.trials)],
            self.settings["budget"],
            self.stop_reason,
            str(self.directory),
            self.estimate,
            tuple(self.finished),
            self.best_prediction,
            changes=self.files.changes(),
        )

    def _apply(self, entry: Event) -> None:
        """Take in one event. One of an unknown kind is passed over."""
        self.updated = entry["time"]
        self.times.record(entry)
        if entry["event"] == "session":
            self._begin(entry)
        elif not self.sessions:
            raise CampaignError(f"{self._reader.path} has lost its first line. Restore it from a backup.")
        elif entry["event"] == "trial":
            self._record_trial(trial_from(entry), entry["time"], entry.get("revised", False))
        elif entry["event"] == "steer":
            self._steer(entry)
        elif entry["event"] == "coordinator":
            self.parts = entry["parts"]
        elif entry["event"] == "files":
            self.files.record_files(entry["fingerprints"], entry["accepted"])
        elif entry["event"] == "best":
            self.best_prediction = from_known_fields(Prediction, entry["prediction"])
        elif entry["event"] == "end":
            self.stop_reason = entry["stop_reason"]
            self.estimate = entry["estimate"] and _estimate_from(entry["estimate"])

    def _begin(self, entry: Event) -> None:
        if not self.sessions:
            self.id, self.created = entry["campaign"], entry["time"]
        self.overridden = {
            name: value
            for name, value in self.overridden.items()
            if entry["settings"].get(name) == self.settings[name]
        }
        self.began, self.source, self.settings = entry["time"], entry["source"], entry["settings"]
        schema = entry["problem"]
        if schema.get("candidates") == AS_BEFORE:
            schema = schema | {"candidates": self.problem_schema["candidates"]}
        if not self.sessions or schema != self.problem_schema:
            self.problem_schema, self.problem = schema, problem_from(schema)
            self._migrate()
        self.changes += [(entry["time"], edit) for edit in entry.get("edits", [])]
        self.sessions += 1
        self.file_settings = entry.get("file_settings")
        self.stop_reason = self.estimate = None
        if entry["format"] == 1:  # It chooses no best trial, so an earlier choice would go stale.
            self.best_prediction = None

    def _migrate(self) -> None:
        """Bring the trials and the queue in line with a problem that has been edited."""
        problem = self.problem
        self.states = [migrated(problem, state) for state in self.states]
        self.replaced = [migrated(problem, state) for state in self.replaced]
        self.trials.update((state.id, state) for state in self.states)
        self.queue = still_allowed(problem, self.queue)

    def _steer(self, entry: Event) -> None:
        self.changes.append((entry["time"], entry["text"]))
        if "request" in entry:
            self.requests[entry["request"]] = entry
        self.queue += [from_known_fields(Queued, table) for table in entry.get("queued", [])]
        for name, value in entry.get("settings", {}).items():
            self.overridden.setdefault(name, self.settings.get(name))
            self.settings = self.settings | {name: value}

    def _record_trial(self, trial: Trial, time: float, revised: bool) -> None:
        for name, value in trial.outputs.items():
            if not isinstance(value, int | float) and not (
                isinstance(value, list) and self.problem.is_list(name)
            ):
                raise ValueError(f"trial {trial.id} has an output that is no number")
        before = self.trials.get(trial.id)
        repeated = before is not None and before.status in ENDED
        if ((repeated and not revised) or trial.id > len(self.trials)) and not self._salvage:
            raise CampaignError(
                f"{self._reader.path} is damaged: lines before trial {trial.id} are missing or repeated. "
                f"Restore it from a backup, or start a new campaign from its results with "
                f"--data {self.directory}."
            )
        self.trials[trial.id] = trial
        self.files.record_trial(trial)
        self.asked.setdefault(trial.id, time)
        if before and trial.id in self._ends:
            self.states[self._ends[trial.id]] = trial
            self.replaced.append(before)
            self.estimate = self.best_prediction = None
            return
        if before is None:
            take_from(self.queue, self.problem, trial)
        if trial.status in ENDED:
            self._ends[trial.id] = len(self.states)
            self.finished.append(trial.id)
        self.states.append(trial)


def load(directory: str | os.PathLike[str]) -> Result:
    """Read the result of a campaign from its folder, finished or not. It needs no Ray.

    Args:
        directory: The campaign's folder, which holds its journal.
    """
    return Campaign.open(directory).result()
