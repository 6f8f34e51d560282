"""The table of all trials, as data for a page's script."""

from collections.abc import Iterable, Sequence
from typing import Any

from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import bounds, cells_of
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.trial_table import label_titles
from mfbo_ray.report.trial_tables import reason_of
from mfbo_ray.tracking.schema import shorten

_CELLS = 600_000  # Of inputs and further outputs. More would make the page slow to open.
_ERRORS = 100  # A report has the whole message of so many of the latest failures.
_RECORD = ("cost", "seconds", "origin", "node", "error")

#: A column's kind ("judged", "input", "further" or "record"), and its name.
Column = tuple[str, str]


class TrialRows:
    """The columns that suit a result, and the rows of its trials under them.

    A row begins with the trial's id, status and fidelity. No column is empty.
    """

    def __init__(self, result: Result) -> None:
        self._problem = problem = result.problem
        self._filled = self._filled_by(result.trials)
        inputs = [("input", name) for name in [*label_titles(problem).values(), *problem.space.variables]]
        optional = [column for column in inputs if column in self._filled]
        optional += [column for column in self._filled if column[0] == "further"]
        room = max(_CELLS // max(len(result.trials), 1), 10)
        judged, record = (("judged", name) for name in problem.outputs), (("record", n) for n in _RECORD)
        self._columns = [each for each in [*judged, *optional[:room], *record] if each in self._filled]
        #: The `columns`' headings and `kinds`, the `limits`, and how many columns are `left_out`.
        self.layout = {
            "columns": [
                *("trial", "status", "fidelity"),
                *("trial." * (kind == "record") + name for kind, name in self._columns),
            ],
            "kinds": [None, None, None, *(kind for kind, _ in self._columns)],
            "limits": {
                name: [limit.min, limit.max, bounds(limit)] for name, limit in problem.constraints.items()
            },
            "left_out": max(len(optional) - room, 0),
        }

    def suit(self, trials: Iterable[Trial]) -> bool:
        """Whether further trials need no new column."""
        return self._filled_by(trials).keys() <= self._filled.keys()

    def rows(self, trials: Sequence[Trial]) -> list[list[Any]]:
        return [
            [trial.id, self._status(trial), label(trial.fidelity), *map(_cell, map(cells.get, self._columns))]
            for trial, cells in zip(trials, map(self.cells, trials), strict=True)
        ]

    def cells(self, trial: Trial) -> dict[Column, Any]:
        """All that a trial has to show, in full."""
        problem, judged = self._problem, self._problem.outputs
        cells: dict[Column, Any] = {("input", n): v for n, v in cells_of(problem, trial.x, None).items()}
        cells |= {("judged" if n in judged else "further", n): v for n, v in trial.numbers.items()}
        cells |= {("record", name): getattr(trial, name) for name in _RECORD}
        return cells | {("record", "error"): reason_of(trial) if trial.error else None}

    def _filled_by(self, trials: Iterable[Trial]) -> dict[Column, None]:
        return {column: None for t in trials for column, cell in self.cells(t).items() if cell is not None}

    def _status(self, trial: Trial) -> str:
        if trial.status != "done":
            return trial.status
        problem, numbers = self._problem, trial.numbers
        if any(n in numbers and not limit.allows(numbers[n]) for n, limit in problem.constraints.items()):
            return "infeasible"
        return "done" if problem.space.holds(trial.x) else "out of bounds"


def full_errors(result: Result) -> dict[int, str]:
    """By id, the messages of the latest failures."""
    failed = [trial for trial in result.trials if trial.error][-_ERRORS:]
    return {trial.id: shorten(trial.error or "") for trial in failed}


def _cell(value: Any) -> Any:
    """Round a float to ten digits, which keep the order of results that have all but converged."""
    return float(f"{value:.10g}") if isinstance(value, float) else value
