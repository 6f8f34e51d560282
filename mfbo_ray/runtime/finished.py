"""A campaign that is started again with nothing left to run. Answering it needs neither torch nor Ray."""

import contextlib
import json
import math
import shlex
from collections.abc import Sequence
from dataclasses import replace

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.formatting import number
from mfbo_ray.problem.result import FINAL, STOP_REASONS, Result
from mfbo_ray.problem.trial import exact
from mfbo_ray.runtime.callbacks import Watcher
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.earlier_data import intake
from mfbo_ray.storage.problem_schema import problem_schema
from mfbo_ray.storage.settings import Settings, without_defaults
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.tally import Tally
from mfbo_ray.tables.row_parser import Row
from mfbo_ray.tracking.launcher import SyncProcess, is_synced


def reason_to_stop(campaign: Campaign, problem: Problem, settings: Settings) -> str | None:
    """Why a session with these settings could start no trial, if the journal alone shows that."""
    last, tally = campaign.stop_reason, campaign.tally()
    if last not in FINAL or settings.budget < (problem.target.cost or 0):
        return None
    if campaign.queue or folder.new_first_designs(campaign, problem, settings):
        return None
    if folder.check_problem(campaign, problem):  # The edited problem may have more to run.
        return None
    if last in ("goal", "converged"):
        same = all(getattr(settings, name) == campaign.settings.get(name) for name in ("goal", "patience"))
        return last if same else None
    if last == "exhausted":
        coded = any("function" in rule for rule in campaign.problem_schema.get("known", []))
        return last if _is_unchanged(campaign, problem, settings) and not coded else None
    if _lacks_budget(campaign, tally, settings) or (
        last == "budget" and settings.budget <= campaign.settings["budget"]
    ):
        return "budget"
    return "max_trials" if tally.launched >= (settings.max_trials or math.inf) else None


def advice(campaign: Campaign, reason: str, settings: Settings) -> str:
    """The message that says why nothing runs, and how to go on."""
    spent = float((tally := campaign.tally()).spent)
    said = f"Nothing to run: {STOP_REASONS[reason]}"
    if reason == "exhausted":
        return f"{said}. To search further, widen the variables, and run it again."
    if reason in ("goal", "converged"):
        setting, off = ("goal", "none") if reason == "goal" else ("patience", "inf")
        return (
            f"{said}. To go on, change {setting} or turn it off, as in: mfbo-ray resume DIR --{setting} {off}"
        )
    raised: dict[str, float] = {}
    if reason == "budget" or _lacks_budget(campaign, tally, settings):
        raised["budget"] = math.ceil(2 * max(spent, settings.budget))
    if tally.launched >= (settings.max_trials or math.inf):
        raised["max_trials"] = 2 * tally.launched
    if reason == "budget":
        said += f" ({number(spent)} of {number(settings.budget)}, with no room for a target run)"
    call = ", ".join(f"{name}={value}" for name, value in raised.items())
    if campaign.source is None:
        return f"{said}. To go on, raise the total, as in optimize(..., {call})."
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in raised.items())
    command = f"mfbo-ray resume {shlex.quote(str(campaign.directory))} {flags}"
    return f"{said}. To go on, raise the total, as in: {command} (in Python, {call})"


def reopen(
    campaign: Campaign,
    reason: str,
    problem: Problem,
    solver: Solver,
    settings: Settings,
    data: Sequence[Row],
    watcher: Watcher | None,
) -> Result | None:
    """Journal what is new in the settings or the solver's files, and let MLflow catch up if it may lag.

    It returns None, and does nothing, if new data or a new strategy or problem need the model.
    """
    updated = campaign.updated
    with folder.claimed(campaign.directory, problem, campaign):
        if campaign.updated != updated or not _is_unchanged(campaign, problem, settings):
            return None
        taken = intake(problem, data, campaign.directory, campaign)
        if taken.new or taken.revised:
            return None
        settings = replace(settings, strategy=campaign.settings["strategy"])
        estimate = campaign.estimate
        campaign = folder.begin(
            campaign.directory, problem, settings, [], idle=True, earlier=campaign, solver=solver
        )
        folder.end(campaign, reason, estimate)
        if not is_synced(campaign, settings.tracking_uri):

            def tick(left: int | None) -> bool:
                if watcher:
                    watcher.syncing(left)
                return True

            with contextlib.closing(SyncProcess(campaign, settings.tracking_uri)) as mirror:
                mirror.finish(tick)
    return campaign.result(problem)


def _is_unchanged(campaign: Campaign, problem: Problem, settings: Settings) -> bool:
    same = without_defaults(settings.strategy) == without_defaults(campaign.settings["strategy"])
    return same and json.loads(json.dumps(problem_schema(problem))) == campaign.problem_schema


def _lacks_budget(campaign: Campaign, tally: Tally, settings: Settings) -> bool:
    return exact(settings.budget) - tally.spent < exact(campaign.problem.target.cost or 0)
