"""A campaign in a few words, or as JSON."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, get_args

from mfbo_ray.problem.baseline import baseline_of, baseline_remark
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import (
    answer,
    cautions,
    dated,
    design_line,
    duration,
    printable,
    rough_duration,
)
from mfbo_ray.problem.result import STOP_REASONS, Result
from mfbo_ray.problem.trial import Status
from mfbo_ray.runtime.progress_figures import LONGEST, done_by_fidelity, headline, running_remark
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.folder import WAITING
from mfbo_ray.storage.timing import Timing


def status_of(campaign: Campaign, result: Result, running: bool, json_output: bool) -> str:
    """What `status` prints of a campaign with this result: text, or one JSON object."""
    timing = Timing.of(campaign, result, running)
    if json_output:
        return json.dumps(as_json(result, timing.active) | _times(timing) | _steering(campaign))
    more = [*_time_lines(timing), *_steering_lines(campaign)]
    return describe(result, campaign.settings["workers"], timing.active, more)


def _steering(campaign: Campaign) -> dict[str, Any]:
    changes = [{"time": when, "text": sentence} for when, sentence in campaign.changes]
    return {"queue": list(map(asdict, campaign.queue)), "steering": changes}


def _steering_lines(campaign: Campaign) -> list[str]:
    """The first of the queued designs, and the latest of the changes."""
    queue, changes, lines = campaign.queue, campaign.changes, []
    if queue:
        lines.append(f"Queued: {len(queue)}")
        lines += [f"  {design_line(campaign.problem, e.x)} at {label(e.fidelity)}" for e in queue[:LONGEST]]
    if changes:
        lines.append("Changes:" if len(changes) <= LONGEST else f"The latest of {len(changes)} changes:")
        lines += [f"  {dated(*change)}" for change in changes[-LONGEST:]]
    return lines


def _times(timing: Timing) -> dict[str, Any]:
    return {
        "elapsed_seconds": timing.elapsed,
        "seconds_left": timing.left,
        "running_trials": [
            {
                "id": each.trial.id,
                "fidelity": each.trial.fidelity,
                "seconds": each.seconds,
                "node": each.location and each.location.node,
                "overdue": each.overdue,
            }
            for each in timing.running
        ],
    }


def _time_lines(timing: Timing) -> list[str]:
    left = "" if timing.left is None else f"; about {rough_duration(timing.left)} left"
    lines = [f"Time: {duration(timing.elapsed)} elapsed{left}"]
    if timing.running:
        lines += ["Running longest:", *(f"  {running_remark(each)}" for each in timing.running[:LONGEST])]
    return lines


def as_json(result: Result, running: bool = False) -> dict[str, Any]:
    best, statuses = result.best, Counter(trial.status for trial in result.trials)
    nearest, several = result.nearest, len(result.problem.objectives) > 1
    front = {
        "pareto": list(map(asdict, result.pareto)),
        "hypervolume": result.hypervolume,
        "reference": result.reference,
    }
    if result.problem.uncertain:
        feasible = result.estimate.feasible if result.estimate else None
    else:
        feasible = best is not None if best or nearest else None
    return {
        "best": best and asdict(best),
        "best_prediction": result.best_prediction and asdict(result.best_prediction),
        "predictions": result.predictions and list(map(asdict, result.predictions.values())),
        "set_aside": result.set_aside,
        "changes": list(map(asdict, result.changes)),
        "feasible": feasible,
        "nearest": nearest and asdict(nearest),
        **(front if several else {}),
        "spent": result.spent,
        "budget": result.budget,
        "stop_reason": result.stop_reason,
        "running": running,
        "trials": {status: statuses[status] for status in get_args(Status)},
        "first": (first := baseline_of(result)) and asdict(first),
        "advice": list(result.advice),
        "fidelities": done_by_fidelity(result),
        "estimate": result.estimate and asdict(result.estimate),
        "directory": result.directory,
    }


def describe(result: Result, workers: int | None, running: bool, more: Sequence[str] = ()) -> str:
    """Summarize a campaign as text: the answer, its budget and trials, `more` lines, its state and folder."""
    figures = headline(result, workers)
    discarded = sum(trial.status == "discarded" for trial in result.trials)
    out = sum(trial.status == "running" for trial in result.trials)
    if running:
        state = f"running; busy workers: {figures['busy workers']}"
    elif result.stop_reason == WAITING:
        state = f"trials waiting for `mfbo-ray tell`: {out}" if out else "it goes on with `mfbo-ray ask`"
    elif result.stop_reason is None:
        state = "killed before it could finish, and can be resumed"
        state += f"; unfinished trials, whose cost counts as spent: {out}" * bool(out)
    else:
        state = f"stopped: {STOP_REASONS.get(result.stop_reason, result.stop_reason)}"
    lines = [
        *answer(result),
        *cautions(result),
        *filter(None, [baseline_remark(result)]),
        *result.advice,
        f"Budget: {figures['budget']} spent",
        f"Trials: {figures['trials']}; {figures['failures']} failed"
        + f"; {discarded} discarded" * bool(discarded),
        *more,
        f"State: {state}",
        f"Folder: {result.directory}",
    ]
    return printable("\n".join(lines))
