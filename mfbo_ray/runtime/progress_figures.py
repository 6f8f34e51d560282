"""The figures of a campaign's progress in words, for the terminal's display and for `status`."""

from collections import Counter

from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import duration, number
from mfbo_ray.problem.result import Result
from mfbo_ray.storage.timing import RunningTrial

#: How many of the longest-running trials are named.
LONGEST = 3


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


def running_remark(running: RunningTrial) -> str:
    """A running trial in a few words: its fidelity, its age and its node, and whether it may be hung."""
    trial, location = running.trial, running.location
    remark = f"trial {trial.id} at {label(trial.fidelity)} for {duration(running.seconds)}"
    hung = f" (may be hung: usually {duration(running.usual or 0)})" if running.overdue else ""
    return remark + (f" on {location.node}" if location else "") + hung
