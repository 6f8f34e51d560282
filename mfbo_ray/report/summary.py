"""A campaign in a few words, or as JSON."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from mfbo_ray.problem.formatting import answer, cautions, duration, printable
from mfbo_ray.problem.result import STOP_REASONS, Result
from mfbo_ray.runtime.progress import LONGEST, done_by_fidelity, headline, running_remark
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.folder import WAITING
from mfbo_ray.storage.timing import Timing


def status_of(campaign: Campaign, result: Result, running: bool, json_output: bool) -> str:
    """What `status` prints of a campaign with this result: text, or one JSON object."""
    timing = Timing.of(campaign, result, running)
    if json_output:
        return json.dumps(as_json(result, timing.active) | _times(timing))
    return describe(result, campaign.settings["workers"], timing.active, _time_lines(timing))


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
    left = "" if timing.left is None else f"; about {duration(timing.left)} left"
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
        "set_aside": result.set_aside,
        "changes": list(map(asdict, result.changes)),
        "feasible": feasible,
        "nearest": nearest and asdict(nearest),
        **(front if several else {}),
        "spent": result.spent,
        "budget": result.budget,
        "stop_reason": result.stop_reason,
        "running": running,
        "trials": {status: statuses[status] for status in ("running", "done", "failed", "cancelled")},
        "fidelities": done_by_fidelity(result),
        "estimate": result.estimate and asdict(result.estimate),
        "directory": result.directory,
    }


def describe(result: Result, workers: int | None, running: bool, more: Sequence[str] = ()) -> str:
    """Summarize a campaign as text: the answer, its budget and trials, `more` lines, its state and folder."""
    figures = headline(result, workers)
    if running:
        state = f"running; busy workers: {figures['busy workers']}"
    elif result.stop_reason == WAITING:
        out = sum(trial.status == "running" for trial in result.trials)
        state = f"trials waiting for `mfbo-ray tell`: {out}" if out else "it goes on with `mfbo-ray ask`"
    elif result.stop_reason is None:
        state = "killed before it could finish, and can be resumed"
    else:
        state = f"stopped: {STOP_REASONS.get(result.stop_reason, result.stop_reason)}"
    lines = [
        *answer(result),
        *cautions(result),
        f"Budget: {figures['budget']} spent",
        f"Trials: {figures['trials']}; {figures['failures']} failed",
        *more,
        f"State: {state}",
        f"Folder: {result.directory}",
    ]
    return printable("\n".join(lines))
