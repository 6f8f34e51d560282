"""A campaign's folder: claiming it, and opening and closing a session in its journal."""

import contextlib
import itertools
import json
import logging
import os
import re
import shlex
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.queued import Queued, first_designs, still_allowed
from mfbo_ray.problem.result import FINAL, Estimate
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import ADDED
from mfbo_ray.simulators.attempt import trial_folder
from mfbo_ray.simulators.process import STDERR
from mfbo_ray.storage import changes, requests
from mfbo_ray.storage.campaign_state import Campaign, end_event, steer_event, trial_event
from mfbo_ray.storage.earlier_data import Intake, intake
from mfbo_ray.storage.journal import FORMAT, JOURNAL, JournalWriter, event
from mfbo_ray.storage.locks import hold, is_held
from mfbo_ray.storage.problem_edits import Edits, migrated
from mfbo_ray.storage.problem_schema import has_known_function, problem_schema, session_fields
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.tracking_uri import DATABASE, choose_store
from mfbo_ray.tables.row_parser import Row

logger = logging.getLogger(__name__)

#: The `stop_reason` of a campaign that goes on by `ask` and `tell`.
WAITING = "waiting"
_LOCK = "campaign"
_QUEUE_TIMEOUT = 600.0  # Seconds that a brief claim waits for the other brief claims.


def named_directory(name: str) -> Path:
    """A folder under runs/ for a problem, whatever its name holds. From Ray's cache, runs/ moves home."""
    base = Path.home() if _is_in_rays_cache(Path()) else Path()
    return Path(base, "runs", re.sub(r"[^\w-]+", "-", name).strip("-")[:50] or "campaign")


def _is_in_rays_cache(path: Path) -> bool:
    """Whether the path lies in the copy of a job's `--working-dir`, where `ray job submit` runs it."""
    return "/runtime_resources/working_dir_files/" in path.resolve().as_posix()


@contextlib.contextmanager
def fresh_directory(name: str) -> Iterator[Path]:
    """A new folder under runs/, which stays only if a campaign has begun in it."""
    stem = named_directory(name)
    for number in itertools.count(1):
        path = Path(f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}{f'-{number}' * (number > 1)}")
        with _writable(path), contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    path = path.resolve()
    try:
        yield path
    finally:
        if not (path / JOURNAL).exists():
            shutil.rmtree(path, ignore_errors=True)


def is_running(directory: Path) -> bool:
    return is_held(directory, _LOCK)


def protect_records(output: Path) -> None:
    """Refuse an output path that would overwrite a campaign's journal or MLflow database."""
    file = output.resolve()
    if file.name in (JOURNAL, DATABASE) and (file.parent / JOURNAL).exists():
        raise InputError(f"{output} is a campaign's own record. Choose another name.")


def existing(directory: Path, earlier: Campaign | None = None) -> Campaign | None:
    """The campaign in the folder, if its first line was ever written whole.

    Here and below, `earlier` is the campaign if the caller has read it before. It is brought up to date, so
    that a long journal is read once.
    """
    campaign = earlier if earlier and earlier.is_current() else Campaign(directory)
    if (directory / JOURNAL).is_file():
        campaign.catch_up()
    return campaign if campaign.sessions else None


@contextlib.contextmanager
def claimed(
    directory: Path, problem: Problem | None = None, earlier: Campaign | None = None
) -> Iterator[None]:
    """Lock the folder against other processes, once short commands have left it.

    It must be free of campaigns on any other problem.
    """
    with contextlib.ExitStack() as stack:
        with _turn(directory):
            stack.enter_context(_locked(directory))
        if problem and (campaign := existing(directory, earlier)):
            check_problem(campaign, problem)
        yield


def check_problem(campaign: Campaign, problem: Problem) -> list[str]:
    """Sentences on how the problem has been edited. An edit that makes old results wrong is refused."""
    if json.loads(json.dumps(problem_schema(problem))) == campaign.problem_schema:
        return []
    if _is_rebuilt(problem, campaign):
        return []
    schema, trials, used = campaign.problem_schema, campaign.trials.values(), campaign.files.used()
    begun = changes.under_way(campaign)
    edits = Edits(schema, problem, trials, [*used, *begun.values()])
    if edits.refused:
        other = "Or start afresh with --dir NEW (in Python, another directory=)."
        if begun and not Edits(schema, problem, trials, used).refused:
            words = ["mfbo-ray", "discard", str(campaign.directory), *map(str, begun)]
            other = f"Or give up the trials that have begun with the old one: {shlex.join(words)}"
        raise InputError(
            f"{campaign.directory} holds a campaign on a different problem: {'; '.join(edits.refused)}. Undo "
            f"the change to resume it. {other}"
        )
    return edits.allowed


def _is_rebuilt(problem: Problem, campaign: Campaign) -> bool:
    """Whether the problem is the campaign's own as its journal gives it, which is without its code."""
    bare = problem.loaded_from is None and problem.evaluate is None
    return bare and problem_schema(problem) == problem_schema(campaign.problem)


def new_first_designs(campaign: Campaign | None, problem: Problem, settings: Settings) -> list[Queued]:
    """The designs of the setting `first` that the campaign has yet to queue. Wrong ones are refused."""
    if not campaign or not settings.first:
        return first_designs(problem, settings.first, [])

    def lacking(numbers: Iterable[int]) -> list[Queued]:
        trials = (migrated(problem, trial) for trial in campaign.trials.read(numbers))
        return first_designs(problem, settings.first, [*trials, *campaign.queue])

    # Only a design that has not run as one of `first` needs to be compared with all trials.
    return lacking(campaign.first) and lacking(campaign.trials)


def as_steered(settings: Settings, campaign: Campaign | None) -> Settings:
    """The settings with what `mfbo-ray set` gave, where they only repeat what that was given in place of.

    So a script that is run again, as after a requeue, does not undo it. Once the campaign is over, it does.
    """
    if campaign is None or campaign.stop_reason in FINAL:
        return settings
    kept = {
        name: campaign.settings[name]
        for name, given in campaign.overridden.items()
        if getattr(settings, name) == given != campaign.settings[name] and name not in settings.resumed_with
    }
    for name, value in kept.items():
        logger.warning("%s stays at %s, as `mfbo-ray set` gave it.", name, value)
    return replace(settings, **kept)


def solver_of(problem: Problem, directory: Path | None, campaign: Campaign | None) -> Solver:
    return Solver(problem, directory, campaign.files.written if campaign else ())


@contextlib.contextmanager
def claimed_briefly(
    directory: Path, problem: Problem | None = None, earlier: Campaign | None = None
) -> Iterator[None]:
    """Lock the folder as `claimed` does, for a short command such as `ask` or `tell`.

    Such commands queue for the lock, as a scheduler's jobs may end together.
    """
    with _turn(directory), _locked(directory):
        if problem and (campaign := existing(directory, earlier)):
            check_problem(campaign, problem)
        yield


@contextlib.contextmanager
def claimed_if_idle(directory: Path) -> Iterator[bool]:
    """Lock the folder as `claimed_briefly` does, unless a session runs in it. It gives whether it did."""
    with _turn(directory), contextlib.ExitStack() as stack:
        if idle := not is_running(directory):
            stack.enter_context(_locked(directory))
        yield idle


@contextlib.contextmanager
def _turn(directory: Path) -> Iterator[None]:
    """The lock that a short command holds throughout, and a session only while it claims the folder."""
    if _is_in_rays_cache(directory):
        raise InputError(
            f"{directory} lies in the job's working folder, which Ray deletes after the job, results and "
            f"all. Give an absolute path outside it with --dir (in Python, directory=)."
        )
    with contextlib.ExitStack() as stack:
        with _writable(directory):
            directory.mkdir(parents=True, exist_ok=True)
            stack.enter_context(hold(directory, "turn", timeout=_QUEUE_TIMEOUT))
        yield


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with _writable(directory):
            stack.enter_context(hold(directory, _LOCK, timeout=2))
        requests.clear(directory)
        yield


def with_store(settings: Settings, earlier: Campaign | None) -> Settings:
    """Fill in the MLflow store and experiment: as given, or else the campaign's, or the environment's."""
    recorded = earlier.settings if earlier else {}
    usual = recorded.get("experiment") if earlier else os.environ.get("MLFLOW_EXPERIMENT_NAME")
    experiment = settings.experiment or usual
    store = choose_store(settings.tracking_uri, recorded.get("tracking_uri"))
    return replace(settings, tracking_uri=store, experiment=experiment or None)


@contextlib.contextmanager
def marked(marker: Path) -> Iterator[None]:
    """Keep an empty file while a session lasts, and clear those of sessions that were killed."""
    with _writable(marker.parent):
        for old in marker.parent.glob("." + "[0-9a-f]" * 32):
            old.unlink()
        marker.touch()
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


def begin(
    directory: Path,
    problem: Problem,
    settings: Settings,
    data: Sequence[Row],
    *,
    idle: bool = False,
    earlier: Campaign | None = None,
    solver: Solver | None = None,
) -> Campaign:
    """Journal a new session, with what is new or edited in `data`.

    An `idle` one runs no trials itself, and is journaled only if something has changed. `solver` is the
    problem's, if the caller has it. If that has changed, nothing begins until the user has decided.
    """
    old = existing(directory, earlier)
    solver = solver or solver_of(problem, directory, old)
    if old:
        changes.require_decision(old, solver, settings.accept_changes)
    with old.writer() if old else JournalWriter(directory) as journal:
        old = existing(directory, old)
        settings = as_steered(settings, old)
        state: dict[str, Any] = {
            "source": problem.loaded_from,
            "problem": problem_schema(problem),
            "settings": settings.public(),
            "file_settings": settings.file_settings,
        }
        if old and idle and _is_rebuilt(problem, old):
            state |= {"source": old.source, "problem": old.problem_schema}
        taken = intake(problem, data, directory, old)
        if taken.revised:
            logger.warning("%s", taken.remark)
        last = old and [old.source, old.problem_schema, old.settings, old.file_settings]
        forbidden = _forbidden(problem, old, taken) if has_known_function(state["problem"]) else []
        events = changes.files_events(old, solver, settings.accept_changes)
        if first := new_first_designs(old, problem, settings):
            events.insert(0, steer_event(f"Queued {len(first)} of the designs in first.", first))
        if (
            not idle
            or taken.new
            or taken.revised
            or first
            or (old and forbidden != old.forbidden)
            or last != json.loads(json.dumps(list(state.values())))
        ):
            name = old.id if old else uuid.uuid4().hex
            state |= session_fields(state["problem"], old.problem_schema if old else None)
            if edits := _edits(old, problem) if old else []:
                state |= {"edits": edits, "requires": [*state.get("requires", []), "steering"]}
                logger.warning("The problem has been edited, and keeps its results. %s", " ".join(edits))
            state["directory"] = str(directory.resolve())
            if forbidden:
                state["forbidden"] = forbidden
            session = event("session", format=FORMAT, campaign=name, version=version("mfbo-ray"), **state)
            events.insert(0, session)
        if settings.imports_results and taken.new:
            ids = [taken.new[0].id, taken.new[-1].id + 1]
            known = solver.fingerprints or (old.files.latest if old else {})
            events.append(event("files", fingerprints=known, accepted=False, imported=ids))
        journal.append(itertools.chain(events, taken.events()))
    if old is None:
        return Campaign.open(directory)
    old.catch_up()
    return old


def _forbidden(problem: Problem, campaign: Campaign | None, taken: Intake) -> list[Design]:
    """The designs of target results that may not run, such as earlier data, which the journal has to list."""
    earlier = campaign.trials.read(campaign.finished_targets) if campaign else ()
    trials = itertools.chain((migrated(problem, trial) for trial in earlier), taken.revised, taken.new)
    return [
        {name: trial.x[name] for name in problem.variables}
        for trial in trials
        if trial.status == "done" and trial.fidelity == problem.target.name and not problem.allows(trial.x)
    ]


def _edits(campaign: Campaign, problem: Problem) -> list[str]:
    edits = Edits(campaign.problem_schema, problem, campaign.trials.values()).allowed
    dropped = len(campaign.queue) - len(still_allowed(problem, campaign.queue)) if edits else 0
    return edits + [f"{dropped} of the queued designs may no longer run, and left the queue."] * bool(dropped)


def end(campaign: Campaign, stop_reason: str, estimate: Estimate | None = None) -> None:
    """Close the session in the journal, if its coordinator could not."""
    campaign.refresh()
    if campaign.stop_reason is None:
        # On a full disk this fails as well. The journal is then that of a killed campaign, which resumes.
        with contextlib.suppress(CampaignError), campaign.writer() as journal:
            campaign.refresh()
            cancelled = [trial_event(replace(trial, status="cancelled")) for trial in campaign.running()]
            journal.append([*cancelled, end_event(stop_reason, estimate)])
        campaign.refresh()


def first_failure(campaign: Campaign) -> str | None:
    """If no trial has succeeded, the first error and where its log is."""
    ended = []
    for trial in campaign.trials.read(reversed(campaign.finished)):
        if trial.origin != ADDED and trial.status == "done":
            return None
        ended += [trial] * (trial.origin != ADDED and trial.status == "failed")
    if not ended:
        return None
    first = min(ended, key=lambda trial: trial.id)
    log = trial_folder(campaign.directory, first.id) / STDERR
    where = log if log.exists() else campaign.directory / JOURNAL
    return f"All {len(ended)} trials failed. The first was trial {first.id}: {first.error}\nIts log: {where}"


@contextlib.contextmanager
def _writable(directory: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CampaignError(
            f"cannot write in {directory}: {error.strerror}. Mend that, or choose another folder."
        ) from None
