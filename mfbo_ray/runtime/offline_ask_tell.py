"""A campaign that no session runs: trials out, results in, and steering, with no Ray.

Each call restores the optimizer from the journal, and appends to it.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfbo_ray.config.data_origin import checked_origin
from mfbo_ray.config.data_sources import read_new_data
from mfbo_ray.optimizer.strategy import parse_strategy, strategy_table
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.result import FINAL
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.runtime.steering import carry_out
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, best_events, end_event, trial_event
from mfbo_ray.storage.journal import Event
from mfbo_ray.storage.problem_schema import from_known_fields
from mfbo_ray.storage.requests import Request
from mfbo_ray.storage.settings import Settings


def ask(directory: Path, problem: Problem, settings: Settings, count: int, data: Any = None) -> list[Trial]:
    """At most `count` new trials, of the campaign in `directory` or of a new one there."""
    optimizer = _optimizer(problem, settings)
    rows = read_new_data(data, problem, settings, earlier := folder.existing(directory))
    solver = folder.solver_of(problem, directory, earlier)
    settings = checked_origin(data, rows, problem, solver, settings, earlier)
    folder.new_first_designs(earlier, problem, settings)
    with folder.claimed_briefly(directory, problem, earlier):
        earlier = folder.existing(directory, earlier)
        settings = folder.with_store(replace(settings, strategy=strategy_table(optimizer.strategy)), earlier)
        campaign = folder.begin(directory, problem, settings, rows, idle=True, earlier=earlier, solver=solver)
        with _restored(campaign, optimizer, folder.WAITING) as events:
            events += map(trial_event, trials := optimizer.ask(count))
    return trials


def steer(campaign: Campaign, request: Request) -> Event:
    """Carry out a request on a campaign whose folder the caller holds, and return its `steer` line.

    For `tell`, which is routine in such a campaign, that line stays out of the journal.
    """
    settings, last = from_known_fields(Settings, campaign.settings), campaign.stop_reason
    try:
        optimizer = _optimizer(campaign.problem, settings)
    except InputError:  # A part that only the user's program has. No proposal is made here.
        optimizer = _optimizer(campaign.problem, replace(settings, strategy={}))
    telling = request.command == "tell"
    reason = folder.WAITING if telling else "reopened" if last in FINAL else last
    with _restored(campaign, optimizer, reason) as events:
        *states, line = carry_out(optimizer, request)
        events += states if telling else [*states, line]
    return line


def _optimizer(problem: Problem, settings: Settings) -> ResumableOptimizer:
    with located("strategy"):
        strategy = parse_strategy(settings.strategy)
    return ResumableOptimizer(problem, strategy, settings)


@contextlib.contextmanager
def _restored(campaign: Campaign, optimizer: ResumableOptimizer, reason: str | None) -> Iterator[list[Event]]:
    """Restore the optimizer, and afterwards journal the events that are put in the list.

    `reason` is the stop reason if the campaign can go on. It is None for one whose session was killed.
    """
    with campaign.writer() as journal:
        campaign.refresh()
        optimizer.restore(campaign)
        events: list[Event] = []
        yield events
        if events or campaign.last_event != "end":
            result = optimizer.result()
            events += best_events(result)
            if reason := result.stop_reason or reason:
                events.append(end_event(reason, None if optimizer.pending else result.estimate))
            journal.append(events)
