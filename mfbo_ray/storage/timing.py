"""A campaign's timing: how long it has run, how long it will, and which trials are slow."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.locations import Location, LocationFile

_RECENT = 2000  # The latest trials, from which the usual durations are taken.
_PACE, _ROUNDS = 50, 4  # The pace is that of so many of the latest trials, or of so many for each worker.
# A trial is overdue at this multiple of a slow run of its fidelity, and no sooner than these seconds after.
_OVERDUE, _SLACK = 3, 10.0
_LONG = 5.0  # Seconds of a trial beside which the time to choose the next one does not count.


@dataclass(frozen=True)
class RunningTrial:
    """A trial that has not ended.

    `seconds` count from its start at its `location`, or while that is unknown, from when it was handed out
    or the campaign resumed.
    `usual` is the median of the finished runs of its fidelity. An `overdue` one takes far longer than they.
    """

    trial: Trial
    seconds: float
    location: Location | None
    usual: float | None
    overdue: bool


@dataclass(frozen=True)
class Timing:
    """A campaign's state in time, in seconds.

    `elapsed` leaves out the pauses between sessions. `left` is an estimate, which is None unless the campaign
    is `active` and one of its trials has ended. The longest of the `running` trials comes first.
    """

    active: bool
    elapsed: float
    left: float | None = None
    running: list[RunningTrial] = field(default_factory=list)

    @classmethod
    def of(cls, campaign: Campaign, result: Result, active: bool, now: float | None = None) -> "Timing":
        """The timing of a campaign with this `result`. It is `active` if a process is running it."""
        if not active or campaign.stop_reason is not None:
            return cls(False, campaign.times.elapsed())
        now = time.time() if now is None else now
        latest = campaign.trials.read(campaign.finished[-_RECENT:])
        recent = [trial for trial in latest if trial.origin != ADDED and trial.seconds is not None]
        running = _running(campaign, recent, now)
        left = _time_left(campaign, result, recent, running, now) if recent else None
        return cls(True, campaign.times.elapsed(now), left, running)


def _running(campaign: Campaign, recent: list[Trial], now: float) -> list[RunningTrial]:
    problem, locations = campaign.problem, LocationFile(campaign.directory).read()
    durations: defaultdict[str, list[float]] = defaultdict(list)
    for trial in recent:
        if trial.status == "done":
            durations[problem.group(trial.fidelity)].append(trial.seconds or 0)
    quantiles = {name: np.quantile(own, [0.5, 0.9]).tolist() for name, own in durations.items()}
    running = []
    for trial in campaign.running():
        dispatched, location = campaign.times.dispatched[trial.id], locations.get(trial.id)
        location = location if location and location.started >= dispatched else None
        seconds = max(now - (location.started if location else max(dispatched, campaign.began)), 0)
        usual, slow = quantiles.get(problem.group(trial.fidelity), (None, math.inf))
        overdue = location is not None and seconds > max(_OVERDUE * slow, slow + _SLACK)
        running.append(RunningTrial(trial, seconds, location, usual, overdue))
    located = [each for each in running if each.location]
    free = max((campaign.settings["workers"] or len(running)) - len(located), 0)  # The rest are queued.
    running = located + [each for each in running if not each.location][:free]
    return sorted(running, key=lambda each: (-each.seconds, each.trial.id))


def _time_left(
    campaign: Campaign, result: Result, recent: list[Trial], running: list[RunningTrial], now: float
) -> float:
    """The seconds until the budget, `max_trials` or `max_seconds` ends the campaign, at its latest pace.

    Nothing says when an overdue trial will end, so it only counts as a worker that is lost.
    """
    settings, tally = campaign.settings, campaign.tally()
    seconds, cost = sum(trial.seconds or 0 for trial in recent), sum(trial.cost for trial in recent)
    mean, per_cost = seconds / len(recent), seconds / (cost or math.inf)
    work = max(result.budget - float(tally.spent), 0) * per_cost
    if most := settings.get("max_trials"):
        work = min(work, max(most - tally.launched, 0) * mean)
    working = [each for each in running if not each.overdue]
    rests = [max((each.usual or each.trial.cost * per_cost) - each.seconds, 0) for each in working]
    busy = max(_busy_workers(campaign, recent, working, now), len(working) if mean >= _LONG else 0)
    busy = min(busy or 1, settings["workers"] or math.inf)
    left = max([(work + sum(rests)) / busy, *rests])
    return max(min(left, campaign.began + (settings.get("max_seconds") or math.inf) - now), 0)


def _busy_workers(campaign: Campaign, recent: list[Trial], working: list[RunningTrial], now: float) -> float:
    """The mean number of trials that ran at once, over the latest of this session."""
    times = campaign.times
    latest = recent[-max(_PACE, _ROUNDS * len(working)) :]
    spans = [
        (trial.started - times.skew, trial.finished - times.skew)
        for trial in latest
        if trial.started is not None and trial.finished is not None
        if times.period_of[trial.id] == len(times.periods) - 1
    ]
    if not spans:
        return len(working)
    # Trials that ended before these are not among them, so the window opens when the first of these ended.
    opens = min(end for _, end in spans) if len(latest) < len(recent) else min(start for start, _ in spans)
    spans += [(now - each.seconds, now) for each in working]
    closes = max(end for _, end in spans)
    return sum(end - max(start, opens) for start, end in spans) / (closes - opens) if closes > opens else 0
