"""The report's tables of trials: failures by reason, spending by fidelity, and every trial."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import cells_of
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.problem.trial_table import label_titles
from mfbo_ray.tracking.schema import shorten

_CELLS = 600_000  # Of inputs and further outputs. More would make the page slow to open.
_LONGEST_REASON = 240
# An exit code or a signal names a cause. Other numbers tell one case of it from the next.
_NUMBER = re.compile(
    r"(exit code \d+|signal \d+)|(?<![\w.])[-+]?(?:0x[0-9a-f]+|\d+\.?\d*(?:e[-+]?\d+)?)", re.I
)
_LOG = re.compile(r"^End of \S+:$", re.MULTILINE)


@dataclass(frozen=True)
class Failures:
    """Trials that failed alike. Where their messages differ in a number, `reason` has #."""

    reason: str
    trials: list[Trial]
    fidelities: dict[str, int]

    @property
    def cost(self) -> float:
        return float(sum(trial.charge for trial in self.trials))

    @property
    def example(self) -> str:
        return shorten(self.trials[0].error or "")


def reason_of(trial: Trial) -> str:
    """A short reason for a trial's failure: the first line of its error.

    A program's exit code says little, so the last line of its log follows.
    """
    lines = [line.strip() for line in (trial.error or "").splitlines() if line.strip()] or ["no reason given"]
    told = re.search(r"exit code \d+$|by signal \d+", lines[0]) and _LOG.search(trial.error or "")
    reason = f"{lines[0]}: {lines[-1]}" if told else lines[0]
    return reason if len(reason) <= _LONGEST_REASON else f"{reason[:_LONGEST_REASON]}…"


def failures(result: Result) -> list[Failures]:
    """The failed trials, grouped by reason, with the most frequent first."""
    groups: defaultdict[str, list[Trial]] = defaultdict(list)
    for trial in result.trials:
        if trial.status == "failed":
            groups[_NUMBER.sub(lambda match: match[1] or "#", reason_of(trial))].append(trial)
    return [
        Failures(
            reasons.pop() if len(reasons := set(map(reason_of, trials))) == 1 else pattern,
            trials,
            Counter(result.problem.group(trial.fidelity) for trial in trials),
        )
        for pattern, trials in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]


def spending(result: Result) -> list[dict[str, Any]]:
    """For each fidelity, its trials by status, those that were given as data, and what the others cost."""
    groups: dict[str, list[Trial]] = {name: [] for name in result.problem.groups}
    for trial in result.trials:
        groups[result.problem.group(trial.fidelity)].append(trial)
    return [
        {
            "name": name,
            "counts": Counter(ADDED if trial.origin == ADDED else trial.status for trial in trials),
            "cost": float(sum(trial.charge for trial in trials)),
        }
        for name, trials in groups.items()
    ]


def trial_table(result: Result) -> dict[str, Any]:
    """The table of all trials, for the page's script.

    It holds `columns`, `rows`, the ids that are `marked`, and the number of columns `left_out`.
    """
    problem, trials = result.problem, result.trials
    inputs = [*label_titles(problem).values(), *problem.space.variables]
    numbers, designs = [t.numbers for t in trials], [cells_of(problem, t.x, None) for t in trials]
    further = list(dict.fromkeys(n for own in numbers for n in own if n not in problem.outputs))
    room, width = max(_CELLS // max(len(trials), 1), 10), len(inputs) + len(further)
    inputs = inputs[:room]
    outputs, further = problem.outputs, further[: room - len(inputs)]
    columns: list[tuple[str, list[Any]]] = [
        ("trial", [trial.id for trial in trials]),
        ("status", [_status(result, trial) for trial in trials]),
        ("fidelity", [label(trial.fidelity) for trial in trials]),
        *((name, [own.get(name) for own in numbers]) for name in outputs),
        *((name, [x.get(name) for x in designs]) for name in inputs),
        *((name, [own.get(name) for own in numbers]) for name in further),
        *((f"trial.{n}", [getattr(t, n) for t in trials]) for n in ("cost", "seconds", "origin", "node")),
        ("trial.error", [reason_of(trial) if trial.error else None for trial in trials]),
    ]
    columns[3:] = [(name, cells) for name, cells in columns[3:] if any(cell is not None for cell in cells)]
    return {
        "columns": [name for name, _ in columns],
        "rows": list(zip(*([_cell(cell) for cell in cells] for _, cells in columns), strict=True)),
        "marked": [trial.id for trial in result.pareto],
        "left_out": width - len(inputs) - len(further),
    }


def _status(result: Result, trial: Trial) -> str:
    broken = trial.status == "done" and any(
        name in trial.numbers and not limit.allows(trial.numbers[name])
        for name, limit in result.problem.constraints.items()
    )
    return "infeasible" if broken else trial.status


def _cell(value: Any) -> Any:
    """Round a float to ten digits, which keep the order of results that have all but converged."""
    return float(f"{value:.10g}") if isinstance(value, float) else value
