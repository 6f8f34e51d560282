"""Numbers, tables and a campaign's answer as plain text, for the terminal and for MLflow."""

import itertools
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.pareto import is_within
from mfbo_ray.problem.penalties import REMEDY
from mfbo_ray.problem.result import Change, Estimate, Figure, Prediction, Result
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.trial_table import label_titles, titled

#: What to do about a change of the solver's files, for messages.
CHANGE_REMEDY = (
    "If those results still hold, say so with --accept-changes (in Python, accept_changes=True). If not, "
    "undo the change, or take them out with `mfbo-ray discard DIR --changed`."
)
_FRONT_ROWS, _LABELS = 12, 12


def printable(text: str) -> str:
    """Replace the control characters in users' text, which a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", text)


def number(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def duration(seconds: float) -> str:
    """A time in its two largest units, such as "45 s" or "2 h 5 min"."""
    if seconds < 9.95:
        return f"{seconds:.2g} s" if seconds >= 0.001 else "0 s"
    if round(seconds) < 60:
        return f"{round(seconds)} s"
    if round(seconds) < 3600:
        return "{} min {} s".format(*divmod(round(seconds), 60)).removesuffix(" 0 s")
    if round(seconds / 60) < 24 * 60:
        return "{} h {} min".format(*divmod(round(seconds / 60), 60)).removesuffix(" 0 min")
    return "{} d {} h".format(*divmod(round(seconds / 3600), 24)).removesuffix(" 0 h")


def rough_duration(seconds: float) -> str:
    """`duration` for an estimate, which is rounded to about a twentieth."""
    step = max(step for step in (0, 1, 10, 60, 300, 1800) if step <= seconds / 10)
    return duration(round(seconds / step) * step if step else seconds)


def dated(when: float, sentence: str) -> str:
    return f"{time.strftime('%Y-%m-%d %H:%M', time.localtime(when))}  {sentence}"


def aligned(rows: Sequence[Sequence[str]], justify: Callable[[str, int], str] = str.ljust) -> list[str]:
    """Format rows as lines of text whose columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in rows]


def bounds(limit: Limit) -> str:
    ends = {"at least": limit.min, "at most": limit.max}
    kept = " and ".join(f"{words} {number(end)}" for words, end in ends.items() if end is not None)
    chance = "joint probability" if limit.joint else "probability"
    return f"{kept} with {chance} {limit.probability:.10g}" if limit.probability else kept


def cells_of(problem: Problem, x: Design, inactive: Any = "inactive") -> Design:
    """A design under the titles of its columns, with a mark in place of each inactive variable's value."""
    space = problem.space
    return titled(problem, x) | {name: inactive for name in space.conditions if not space.is_active(name, x)}


def design_line(problem: Problem, x: Design, most: int = 8) -> str:
    """A design on one line, without its inactive variables, and with `most` of the others."""
    cells = [f"{name} = {number(v)}" for name, v in cells_of(problem, x, ...).items() if v is not ...]
    return ", ".join(cells[:most]) + f" and {len(cells) - most} more" * (len(cells) > most)


def formulas_of(problem: Problem, trial: Trial) -> dict[str, str]:
    """As text, the value in a trial of each formula that has one."""
    values = problem.formulas.values(trial.x, trial.fidelity, trial.outputs) | trial.outputs
    return {
        name: f"a list of {len(value)}" if isinstance(value := values[name], list) else number(value)
        for name in problem.derived
        if name in values
    }


def answer(result: Result) -> list[str]:
    """The lines that give the best design, the front or the estimate; or say why there is none."""
    if result.problem.uncertain:
        return _estimate(result)
    if result.best is None:
        return _nearest(result)
    return _front(result) if len(result.problem.objectives) > 1 else _best(result)


def _best(result: Result) -> list[str]:
    problem, best = result.problem, result.best
    assert best is not None
    formulas = {
        name: text for name, text in formulas_of(problem, best).items() if name not in problem.matches
    }
    names = problem.quantities[problem.objective not in formulas :]
    others = {name: number(best.numbers[name]) for name in names} | formulas
    return [
        f"Best {_called(problem, problem.objective)}: {number(best.value)} "
        f"(trial {best.id}, at {label(best.fidelity)})",
        *_design(problem, best.x),
        *(_output(problem, name, value) for name, value in others.items()),
        *([noise_remark(result)] if result.noisy else []),
        *_rated_limits(result, best),
    ]


def noise_remark(result: Result) -> str:
    """How far the answer's values can be trusted, under noise."""
    if (rated := result.best_prediction) is None:
        return "Results are noisy and no model has rated them, so the answer owes something to luck."
    if len(result.problem.objectives) > 1:
        kept = ", and each design keeps its limits with 95% confidence" if rated.constraints else ""
        return f"Results are noisy. So the values are the model's{kept}."
    one = "one noisy result" if rated.runs == 1 else f"one of {rated.runs} noisy results of this design"
    return f"That is {one}. The model rates this design best, at {number(rated.value)} ({_interval(rated)})."


def _rated_limits(result: Result, trial: Trial) -> list[str]:
    """Under noise, a line with the model's interval for each limit."""
    rated, limits = (result.predictions or {}).get(trial.id), result.problem.constraints
    figures = rated.constraints if rated else {}
    return [
        f"  {name} (must be {bounds(limit)}), {_figure(figures[name])}"
        for name, limit in limits.items()
        if name in figures
    ]


def cautions(result: Result) -> list[str]:
    """Sentences on whatever a reader must know before trusting the answer."""
    lines = list(map(change_remark, result.changes))
    if result.changes:
        if result.best and any(result.best.id in change.trials for change in result.changes):
            lines[-1] += f" The best, trial {result.best.id}, is from before a change."
        lines.append(CHANGE_REMEDY)
    if result.set_aside:
        trials = listed([f"trial {number}: {reason}" for number, reason in result.set_aside.items()], 5)
        lines.append(f"Set aside, and counted as failures by the model: {trials}. {REMEDY}")
    if any(trial.gradient for trial in result.trials):
        from mfbo_ray.problem.gradients import contradictions  # Slow to import.

        lines += contradictions(result.problem, result.trials)
    if reference := result.problem.reference:
        beyond = sum(not is_within(result.problem, trial, reference) for trial in result.pareto)
        lines += [
            f"Designs of the front that lie beyond reference, and add no hypervolume: {beyond}."
        ] * bool(beyond)
    return lines


def change_remark(change: Change) -> str:
    """Which of the solver's files have changed, and which trials came before."""
    runs = [
        [n for _, n in run] for _, run in itertools.groupby(enumerate(change.trials), lambda p: p[1] - p[0])
    ]
    spans = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs]
    shown = ", ".join(spans if len(spans) <= 20 else [*spans[:15], "...", spans[-1]])
    return (
        f"The solver has changed: {listed(change.files, 10)}. Results from before the change was seen are "
        f"still in use: trial{'s' * (len(change.trials) > 1)} {shown}."
    )


def _nearest(result: Result) -> list[str]:
    problem, nearest = result.problem, result.nearest
    limits = " within the limits" if problem.constraints or nearest else ""
    lines = [f"No best design: no run of {label(problem.target.name)!r} has finished{limits}."]
    if nearest is None:
        return lines
    if result.verified:
        lines = ["No best design: results are noisy, and no design keeps its limits with 95% confidence."]
    fault = "breaks a known constraint" if problem.space.holds(nearest.x) else "lies outside the design space"
    forbidden = "" if problem.allows(nearest.x) else f", which {fault}"
    lines += [f"Nearest to feasible: trial {nearest.id}{forbidden}", *_design(problem, nearest.x)]
    for name in problem.outputs:
        value, limit = nearest.numbers[name], problem.constraints.get(name)
        miss = (
            limit and limit.excess(value) and f" (must be {bounds(limit)}: off by {limit.excess(value):.3g})"
        )
        lines.append(_output(problem, name, number(value)) + (miss or ""))
    return lines + _rated_limits(result, nearest)


def _front(result: Result) -> list[str]:
    """A table of the front. A long one is thinned evenly, and keeps its ends."""
    problem, front = result.problem, result.pareto
    count = min(len(front), _FRONT_ROWS)
    shown = [front[round(row * (len(front) - 1) / max(count - 1, 1))] for row in range(count)]
    names = [*problem.outputs, *list(label_titles(problem).values())[:2]]
    names += problem.variables if len(problem.variables) <= 6 else []
    cells = {t.id: result.expected(t) | _limit_cells(result, t) | cells_of(problem, t.x) for t in shown}
    rows = [
        ["trial", *names],
        *([str(key), *(number(own.get(n)) for n in names)] for key, own in cells.items()),
    ]
    reference = ", ".join(f"{name} = {number(value)}" for name, value in (result.reference or {}).items())
    return [
        f"Pareto front: {len(front)} design{'s' * (len(front) > 1)} at {label(problem.target.name)}"
        + (f", of which {count} are shown" if count < len(front) else ""),
        *(f"  {line}" for line in aligned(rows, str.rjust)),
        f"Hypervolume: {number(result.hypervolume)} (up to {reference})",
        *([noise_remark(result)] if result.noisy else []),
    ]


def _limit_cells(result: Result, trial: Trial) -> dict[str, str]:
    rated = (result.predictions or {}).get(trial.id)
    figures = rated.constraints if rated else {}
    return {name: f"{number(f.value)} ({number(f.low)} to {number(f.high)})" for name, f in figures.items()}


def _estimate(result: Result) -> list[str]:
    problem, estimate = result.problem, result.estimate
    if estimate is None:
        return ["No estimate yet: it is made when the campaign stops, and needs two finished target runs."]
    lines = [] if estimate.feasible else ["No design is expected to keep the limits. This one comes nearest."]
    lines += [f"Estimate for {problem.objective}, {_figure(estimate)}", *_design(problem, estimate.x)]
    for name, figure in estimate.constraints.items():
        lines.append(f"  {name} (must be {bounds(problem.constraints[name])}), {_figure(figure)}")
    if estimate.solved:
        lines.append(f"  The solver gives a result, {_figure(estimate.solved)}")
    return [*lines, "These are the model's estimates over the uncertain inputs, not results of a run."]


def _figure(figure: Estimate | Figure) -> str:
    return f"{figure.statistic}: {number(figure.value)} ({_interval(figure)})"


def _interval(figure: Estimate | Figure | Prediction) -> str:
    return f"95% interval {number(figure.low)} to {number(figure.high)}"


def _design(problem: Problem, x: Design) -> list[str]:
    """A line for each of a candidate's first further columns, and for each variable."""
    titles, space = label_titles(problem), problem.space
    lines = [f"  {title} = {number(x.get(name))}" for name, title in list(titles.items())[:_LABELS]]
    for name in (name for name in x if name not in titles):
        lines.append(f"  {name} = {number(x[name])}" if space.is_active(name, x) else f"  {name} is inactive")
    return lines


def _output(problem: Problem, name: str, value: str) -> str:
    formula = f" = {problem.derived[name]}" if name in problem.derived and name not in problem.matches else ""
    return f"  {_called(problem, name)}{formula} = {value}"


def _called(problem: Problem, name: str) -> str:
    return f"RMS gap of {name}" if name in problem.matches else name
