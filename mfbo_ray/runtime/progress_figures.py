"""The figures of a campaign's progress in words, for the terminal's display and for `status`."""

from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import duration, number
from mfbo_ray.problem.result import Result
from mfbo_ray.storage.tally import Tally
from mfbo_ray.storage.timing import RunningTrial

#: How many of the longest-running trials are named.
LONGEST = 3


def done_by_fidelity(result: Result, tally: Tally | None = None) -> dict[str, int]:
    counts = (tally or Tally.of(result)).counts
    return {name: counts["done", name] for name in result.problem.groups}


def headline(result: Result, workers: int | None, tally: Tally | None = None) -> dict[str, str]:
    """The figures of a live display, by label. With a `tally`, the result needs only its best trials."""
    best, tally = result.best, tally or Tally.of(result)
    running, done = tally.count("running"), done_by_fidelity(result, tally)
    found = {"best": number(best.value) if best else "none yet"}
    if result.problem.uncertain:
        found = {"best": "estimated at the end"}
    elif len(result.problem.objectives) > 1:
        found["front"] = str(len(result.pareto))
    return {
        "budget": f"{number(float(tally.spent))}/{number(result.budget)}",
        **found,
        "busy workers": f"{min(running, workers)}/{workers}" if workers else str(running),
        "trials": ", ".join(f"{count} {name}" for name, count in done.items()),
        "failures": str(tally.count("failed")),
    }


def running_remark(running: RunningTrial) -> str:
    """A running trial in a few words: its fidelity, its age and its node, and whether it may be hung."""
    trial, location = running.trial, running.location
    remark = f"trial {trial.id} at {label(trial.fidelity)} for {duration(running.seconds)}"
    hung = f" (may be hung: usually {duration(running.usual or 0)})" if running.overdue else ""
    return remark + (f" on {location.node}" if location else "") + hung
