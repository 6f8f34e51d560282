"""How the answer compares with the user's own design, which the setting `first` gave."""

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.formatting import number
from mfbo_ray.problem.result import Result, is_verified
from mfbo_ray.problem.trial import FIRST, Trial


def baseline_of(result: Result) -> Trial | None:
    """The earliest of the `first` designs that has finished at the target."""
    target = result.problem.target.name
    return next(
        (t for t in result.trials if (t.origin, t.status, t.fidelity) == (FIRST, "done", target)), None
    )


def baseline_remark(result: Result) -> str:
    """A sentence on how the best design compares with the baseline. It is empty while either is lacking."""
    problem, first = result.problem, baseline_of(result)
    if first is None or result.best is None:
        return ""
    called = f"your first design (trial {first.id})"
    if first.id in [trial.id for trial in result.pareto]:
        return f"Nothing has beaten {called}{' in every objective' * (len(problem.objectives) > 1)}."
    rivals = [trial for trial in result.pareto if _no_worse(problem, trial, first)] or [result.best]
    rival = rivals[len(rivals) // 2]
    changes = "; ".join(_change(problem, name, first, rival) for name in problem.objectives)
    subject = "The best" if len(problem.objectives) == 1 else f"Trial {rival.id} of the front"
    return f"{subject} against {called}: {changes}.{_fault(problem, first)}"


def _no_worse(problem: Problem, trial: Trial, other: Trial) -> bool:
    return all(problem.sign(n) * (trial.numbers[n] - other.numbers[n]) <= 0 for n in problem.objectives)


def _change(problem: Problem, name: str, first: Trial, best: Trial) -> str:
    """A share is given only where the value keeps its sign."""
    old, new = first.numbers[name], best.numbers[name]
    if old == new:
        return f"{name} stays at {number(old)}"
    size = f"{100 * abs(new / old - 1):.3g}%" if old * new > 0 and new / old < 10 else f"{abs(new - old):.3g}"
    verdict = "better" if problem.sign(name) * (new - old) < 0 else "worse"
    return f"{name} goes from {number(old)} to {number(new)}, which is {size} {verdict}"


def _fault(problem: Problem, first: Trial) -> str:
    if is_verified(problem, first):
        return ""
    numbers = first.numbers
    broken = [n for n, limit in problem.constraints.items() if n in numbers and not limit.allows(numbers[n])]
    if broken:
        return f" Your first design breaks the limit on {listed(broken, 5)}."
    return " Since the problem was edited, your first design cannot be the answer."
