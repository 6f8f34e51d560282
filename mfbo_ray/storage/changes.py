"""What a campaign does about a change of its solver: it goes on only once the user has decided."""

import shlex

from mfbo_ray.problem.errors import InputError, listed
from mfbo_ray.problem.fidelities import family
from mfbo_ray.problem.formatting import change_remark
from mfbo_ray.problem.result import Change
from mfbo_ray.simulators.attempt import Outcome, trial_folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import Event, event
from mfbo_ray.storage.solver.snapshot import Solver


def changes_of(campaign: Campaign, solver: Solver | None = None) -> tuple[Change, ...]:
    """How the `solver`, or else the one last seen, differs from that with which results were made."""
    files, now = campaign.files, solver.fingerprints if solver else None
    return () if files.is_uniform(now) else files.changes(now, under_way(campaign))


def under_way(campaign: Campaign) -> dict[int, str]:
    """The levels of unfinished trials that would go on from a batch job, a checkpoint or a saved result."""
    problem, levels = campaign.problem, {}
    has_jobs = any(campaign.directory.glob("jobs/*"))
    for trial in campaign.trials.read(sorted(set(campaign.trials).difference(campaign.finished))):
        fidelity = problem.fidelities[problem.level(trial.fidelity)]
        home = trial_folder(campaign.directory, trial.id)
        saved = Outcome.saved(home)
        has_result = saved is not None and saved.error is None
        if has_result or (fidelity.submit and has_jobs) or (fidelity.checkpoints and home.is_dir()):
            levels[trial.id] = family(trial.fidelity)
    return levels


def choices(campaign: Campaign) -> str:
    """What the user may do about a change."""
    files = campaign.files
    unsure = sorted({n for change in changes_of(campaign) for n in change.trials} & files.overlaps.keys())
    remark = f" These ran during the edit, and will still need a decision: trials {listed(unsure)}."
    return (
        "Choose one:\n"
        "  Those results still hold: add --accept-changes (in Python, accept_changes=True).\n"
        f"  They are wrong: mfbo-ray discard {shlex.quote(str(campaign.directory))} --changed\n"
        "  Keep them apart: run with --dir NEW (in Python, another directory=).\n"
        f"  The change was a mistake: undo it.{remark if unsure else ''}"
    )


def require_decision(campaign: Campaign, solver: Solver, accepted: bool) -> None:
    """Refuse to go on after a change that is not `accepted`. The caller holds the campaign's folder.

    The journal is told of the change, so that `status` shows it and `discard --changed` knows its trials.
    """
    if accepted or not (changes := changes_of(campaign, solver)):
        return
    record(campaign, solver)
    remarks = "\n".join(map(change_remark, changes))
    raise InputError(f"nothing was started. {remarks}\n{choices(campaign)}")


def stop_remark(campaign: Campaign) -> str:
    """Why a session has stopped whose solver was edited, and how to go on."""
    said = "The campaign has stopped, as its solver changed while it ran."
    if not (changes := changes_of(campaign)):
        return f"{said} No result depends on the change, so it can be resumed."
    remarks = "\n".join(map(change_remark, changes))
    return f"{said}\n{remarks}\nIt can be resumed once you have decided. {choices(campaign)}"


def record(campaign: Campaign, solver: Solver, accept: bool = False) -> None:
    """Journal the solver's fingerprints, if they are new or a change in them is accepted."""
    if events := files_events(campaign, solver, accept):
        with campaign.writer() as journal:
            journal.append(events)
        campaign.catch_up()


def files_events(campaign: Campaign | None, solver: Solver, accept: bool) -> list[Event]:
    """The event that records the solver's fingerprints, if they are new or a change in them is accepted."""
    now, latest = solver.fingerprints, campaign.files.latest if campaign else {}
    accepted = bool(accept and campaign and changes_of(campaign, solver))
    if accepted or (now and now != latest):
        return [event("files", fingerprints=now or latest, accepted=accepted)]
    return []
