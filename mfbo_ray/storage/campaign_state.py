"""A campaign's state, rebuilt from its journal. docs/records.md lists the events."""

import os
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar, get_args

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.queued import Queued, still_allowed, take_from
from mfbo_ray.problem.result import Estimate, Figure, Prediction, Rating, Result
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import ADDED, ENDED, FIRST, Status, Trial, is_chosen
from mfbo_ray.storage.event_times import EventTimes
from mfbo_ray.storage.journal import JOURNAL, Event, JournalReader, JournalWriter, event
from mfbo_ray.storage.places import relocated
from mfbo_ray.storage.problem_edits import migrated
from mfbo_ray.storage.problem_schema import AS_BEFORE, ProblemSchema, from_known_fields, problem_from
from mfbo_ray.storage.redaction import scrub
from mfbo_ray.storage.solver.history import FileHistory
from mfbo_ray.storage.tally import Tally
from mfbo_ray.storage.trial_index import TRIAL_FIELDS, TrialIndex, put, trial_from

_STATUSES = get_args(Status)
Rated = TypeVar("Rated", Estimate, Prediction)


def trial_event(trial: Trial, revised: bool = False) -> Event:
    """The line of a trial's state. A `revised` one, which is corrected or discarded, may follow its end."""
    state = {name: getattr(trial, name) for name in TRIAL_FIELDS}
    if trial.error:  # A trial that uses MLflow itself may quote the store's password.
        state["error"] = scrub(trial.error)
    state |= {"revised": True, "requires": ["steering"]} if revised else {}
    return event("trial", **{name: value for name, value in state.items() if value not in (None, {})})


def steer_event(text: str, queued: Sequence[Queued] = (), **fields: Any) -> Event:
    """The line of a steering command: a sentence on it, the designs that it queues, and its `settings`."""
    fields |= {"queued": list(map(asdict, queued))} if queued else {}
    return event("steer", text=text, **fields, requires=["steering"])


def end_event(stop_reason: str, estimate: Estimate | None = None) -> Event:
    return event("end", stop_reason=stop_reason, estimate=estimate and asdict(estimate))


def best_events(result: Result) -> list[Event]:
    """Under noise, the model's choice of the answer, so that `load` needs no fit."""
    if result.predictions is None:
        return []
    return [event("best", predictions=list(map(asdict, result.predictions.values())), requires=["ratings"])]


def _with_figures(kind: type[Rated], table: dict[str, Any]) -> Rated:
    figures = {
        key: {name: from_known_fields(Figure, figure) for name, figure in table[key].items()}
        for key in ("objectives", "constraints")
        if key in table
    }
    solved = {"solved": from_known_fields(Figure, table["solved"])} if table.get("solved") else {}
    return from_known_fields(kind, table | figures | solved)


class Campaign:
    """A campaign's state, read from its journal and brought up to date by `refresh`.

    The problem, source and settings are those of the latest session.
    """

    id: str
    created: float
    problem: Problem
    problem_schema: ProblemSchema
    #: The designs that have target results, but that a `known` function rules out.
    forbidden: list[Design]
    source: str | None
    settings: dict[str, Any]
    #: What the campaign file said when its settings were last taken, if that is known.
    file_settings: dict[str, Any] | None
    #: When the latest session began, and when the latest event was written.
    began: float
    updated: float
    #: The kind of the latest event.
    last_event: str

    def __init__(self, directory: str | os.PathLike[str], *, salvage: bool = False) -> None:
        self.directory = Path(directory).resolve()
        self._reader = JournalReader(self.directory, salvage=salvage)
        self.trials = TrialIndex(self._reader)
        #: By id, when each trial was first journaled.
        self.asked = array("d")
        #: The ids of the trials that are done, failed or discarded, in the order in which they first ended.
        self.finished: list[int] = []
        #: Those of them at the target.
        self.finished_targets = array("q")
        #: The ids of the trials that ran the designs of the setting `first`.
        self.first: list[int] = []
        #: The results that have been corrected or discarded, as they were.
        self.replaced: list[Trial] = []
        #: The designs that the user has asked for, and that have not started.
        self.queue: list[Queued] = []
        #: The time of each steering command and edit of the problem, with a sentence on it.
        self.changes: list[tuple[float, str]] = []
        #: The latest `data` line of each table whose rows it has taken in, by the table's number.
        self.tables: dict[int, Event] = {}
        #: The `steer` lines, by the id of their request.
        self.requests: dict[str, Event] = {}
        #: For each setting that holds as `mfbo-ray set` gave it, the value that its session began with.
        self.overridden: dict[str, Any] = {}
        #: The lines of the running and cancelled trials, by id, and the tally of all others.
        self._open: dict[int, Event] = {}
        self._ended = Tally()
        #: The position among the states at which a model last chose a target trial.
        self._last_choice = 0
        self.stop_reason: str | None = None
        self.estimate: Estimate | None = None
        self.rating: Rating = None
        self.files = FileHistory()
        self.times = EventTimes()
        #: The parts of the strategy that the latest coordinator ran with.
        self.parts: dict[str, Any] = {}
        #: For each session, its time and the number of trials before it.
        self.session_starts: list[tuple[float, int]] = []
        self.sessions = 0
        self._salvage = salvage

    @classmethod
    def open(cls, directory: str | os.PathLike[str], *, salvage: bool = False) -> "Campaign":
        campaign = cls(directory, salvage=salvage)
        if (campaign.directory / JOURNAL).is_file():
            campaign.catch_up()
        if not campaign.sessions:
            raise InputError(
                f"{directory} holds no campaign: it has no {JOURNAL}, or an empty one. Check the path."
            )
        return campaign

    def refresh(self) -> list[Event]:
        """Take in, and return, what has been written since the last call."""
        return list(self._take_new())

    def catch_up(self) -> None:
        """`refresh` without keeping the events, which may be millions."""
        for _ in self._take_new():
            pass

    def is_current(self) -> bool:
        """Whether the folder still holds the journal that this was read from."""
        return self._reader.is_current()

    def writer(self) -> JournalWriter:
        """The journal's writer, which does not check again what this has read."""
        return JournalWriter(self.directory, self._reader)

    def states(self, superseded: bool = True) -> Iterator[Trial]:
        """The trials' states in order, with a corrected or discarded result in place of the first.

        Without `superseded`, it leaves out the earlier states that `TrialHistory.restore` can do without.
        """
        return self.trials.states(0 if superseded else self._last_choice)

    def running(self) -> list[Trial]:
        return list(self.trials.read(sorted(n for n, e in self._open.items() if e["status"] == "running")))

    def tally(self) -> Tally:
        tally = replace(self._ended, counts=self._ended.counts.copy())
        for entry in self._open.values():
            self._count(tally, entry)
        return tally

    def result(self, problem: Problem | None = None) -> Result:
        return Result(
            problem or self.problem,
            self.trials.all(),
            self.settings["budget"],
            self.stop_reason,
            str(self.directory),
            self.estimate,
            tuple(self.finished),
            self.rating,
            changes=self.files.changes(),
        )

    def _take_new(self) -> Iterator[Event]:
        try:
            for entry in self._reader.read():
                try:
                    self._apply(entry)
                except (KeyError, TypeError, ValueError) as error:
                    raise CampaignError(
                        f"{self._reader.path} has a {entry.get('event')!r} line that this release cannot "
                        f"read ({error}). Upgrade mfbo-ray."
                    ) from error
                yield entry
        except OSError as error:
            raise CampaignError(f"cannot read {self._reader.path}: {error.strerror}.") from None

    def _apply(self, entry: Event) -> None:
        """Take in one event. One of an unknown kind is passed over."""
        self.updated, self.last_event = entry["time"], entry["event"]
        self.times.record(entry)
        if entry["event"] == "session":
            self._begin(relocated(entry, self.directory))
        elif not self.sessions:
            raise CampaignError(f"{self._reader.path} has lost its first line. Restore it from a backup.")
        elif entry["event"] == "trial":
            self._record_trial(entry)
        elif entry["event"] == "steer":
            self._steer(entry)
        elif entry["event"] == "coordinator":
            self.parts = entry["parts"]
        elif entry["event"] == "overlap":
            self.files.record_overlap(entry["names"], entry["trials"])
        elif entry["event"] == "written":
            self.files.written.update(entry["names"])
        elif entry["event"] == "files":
            self.files.record_files(entry["fingerprints"], entry["accepted"], entry.get("imported"))
        elif entry["event"] == "data" and "table" in entry:
            self.tables[entry["table"]] = entry
        elif entry["event"] == "best":
            tables = entry["predictions"] if "predictions" in entry else [entry["prediction"]]
            self.rating = [_with_figures(Prediction, table) for table in tables]
        elif entry["event"] == "end":
            self.stop_reason = entry["stop_reason"]
            self.estimate = entry["estimate"] and _with_figures(Estimate, entry["estimate"])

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
        forbidden = entry.get("forbidden", [])
        if not self.sessions or (schema, forbidden) != (self.problem_schema, self.forbidden):
            self.problem_schema, self.forbidden = schema, forbidden
            self.problem = problem_from(schema, forbidden)
            self._target = self.problem.target.name
            self._migrate()
        self.changes += [(entry["time"], edit) for edit in entry.get("edits", [])]
        self.sessions += 1
        self.session_starts.append((entry["time"], len(self.trials)))
        self.file_settings = entry.get("file_settings")
        self.stop_reason = self.estimate = None
        if entry["format"] == 1:  # It chooses no best trial, so an earlier choice would go stale.
            self.rating = None

    def _migrate(self) -> None:
        """Bring the trials and the queue in line with a problem that has been edited."""
        problem = self.problem
        self.trials.edit(problem)
        self.replaced = [migrated(problem, state) for state in self.replaced]
        self.queue = still_allowed(problem, self.queue)

    def _steer(self, entry: Event) -> None:
        self.changes.append((entry["time"], entry["text"]))
        if "request" in entry:
            self.requests[entry["request"]] = entry
        self.queue += [from_known_fields(Queued, table) for table in entry.get("queued", [])]
        for name, value in entry.get("settings", {}).items():
            self.overridden.setdefault(name, self.settings.get(name))
            self.settings = self.settings | {name: value}

    def _record_trial(self, entry: Event) -> None:
        """Take in a trial's line. This runs millions of times in a resume, so it makes no `Trial`."""
        self._check_trial(entry)
        number, trials, ended = entry["id"], self.trials, entry["status"] in ENDED
        was_open = self._open.pop(number, None) is not None
        new = not was_open and (number >= len(self.asked) or number not in trials)
        repeated = not new and not was_open
        if ((repeated and not entry.get("revised")) or number > len(trials)) and not self._salvage:
            raise CampaignError(
                f"{self._reader.path} is damaged: lines before trial {number} are missing or repeated. "
                f"Restore it from a backup, or start a new campaign from its results with "
                f"--data {self.directory}."
            )
        self.files.record_trial(entry, new)
        if repeated:
            self.replaced.append(before := trials[number])
            self._count(self._ended, asdict(before), -1)
            self._count(self._ended, entry)
            trials.revise(number, self._reader.start)
            self.estimate = self.rating = None
            return
        at_target = entry["fidelity"] == self._target
        if new:
            put(self.asked, number, entry["time"])
            if (origin := entry.get("origin", ADDED)) == FIRST:
                self.first.append(number)
            if at_target and is_chosen(origin):
                self._last_choice = trials.state_count
            if self.queue:
                take_from(self.queue, self.problem, trial_from(entry))
        trials.add(number, self._reader.start, new)
        if ended:
            self._count(self._ended, entry)
            self.finished.append(number)
            if at_target:
                self.finished_targets.append(number)
        else:
            self._open[number] = entry

    def _check_trial(self, entry: Event) -> None:
        if (number := entry["id"]) < 0 or "x" not in entry:
            raise ValueError(f"trial {number} has no design, or no proper id")
        if entry["status"] not in _STATUSES:
            raise ValueError(f"trial {number} has the status {entry['status']!r}")
        for name, value in entry["outputs"].items() if "outputs" in entry else ():
            if not isinstance(value, (float, int)) and not (
                isinstance(value, list) and self.problem.is_list(name)
            ):
                raise ValueError(f"trial {number} has an output that is no number")

    def _count(self, tally: Tally, entry: Event, sign: int = 1) -> None:
        group = self.problem.group(entry["fidelity"])
        tally.add(entry["status"], group, entry.get("origin", ADDED), entry.get("cost", 0.0), sign)


def load(directory: str | os.PathLike[str]) -> Result:
    """Read the result of a campaign from its folder, finished or not. It needs no Ray.

    Args:
        directory: The campaign's folder, which holds its journal.
    """
    return Campaign.open(directory).result()
