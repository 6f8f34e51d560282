"""A campaign in a few words, or as JSON."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from mfbo_ray.problem.formatting import answer, cautions, number, printable
from mfbo_ray.problem.result import STOP_REASONS, Result
from mfbo_ray.storage.folder import WAITING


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


def done_by_fidelity(result: Result) -> dict[str, int]:
    done = Counter(result.problem.group(t.fidelity) for t in result.trials if t.status == "done")
    return {name: done[name] for name in result.problem.groups}


def headline(result: Result, workers: int | None) -> dict[str, str]:
    """The figures of a live display, by label."""
    best, statuses = result.best, Counter(trial.status for trial in result.trials)
    found = {"best": number(best.value) if best else "none yet"}
    if result.problem.uncertain:
        found = {"best": "estimated at the end"}
    elif len(result.problem.objectives) > 1:
        found["front"] = str(len(result.pareto))
    return {
        "budget": f"{number(result.spent)}/{number(result.budget)}",
        **found,
        "busy workers": f"{statuses['running']}/{workers}" if workers else str(statuses["running"]),
        "trials": ", ".join(f"{count} {name}" for name, count in done_by_fidelity(result).items()),
        "failures": str(statuses["failed"]),
    }


def describe(result: Result, workers: int | None, running: bool) -> str:
    """Summarize a campaign as text: the answer first, then its budget, trials, state and folder."""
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
        f"State: {state}",
        f"Folder: {result.directory}",
    ]
    return printable("\n".join(lines))
