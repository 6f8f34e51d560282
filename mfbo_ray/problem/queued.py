"""Designs that the user has asked for, and that wait for a worker."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.fidelities import Name, label
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import ENQUEUED, FIRST, Trial


@dataclass(frozen=True)
class Queued:
    """A design that runs before any that the model proposes, and the `origin` that its trial will have."""

    x: Design
    fidelity: Name
    origin: str = ENQUEUED

    @classmethod
    def of(
        cls, problem: Problem, x: Mapping[str, Any], fidelity: Name | None, origin: str = ENQUEUED
    ) -> "Queued":
        """A user's design, checked. An uncertain input that is left out takes the middle of its range."""
        level = problem.level(problem.target.name if fidelity is None else fidelity)
        if level < 0:
            raise InputError(
                f"the setting {label(fidelity)} is not among those that the campaign runs. Choose from: "
                f"{'; '.join(label(each.name) for each in problem.fidelities)}."
            )
        axes = problem.space.variables
        middle = {name: axis.decode(0.5) for name, axis in axes.items() if name not in problem.variables}
        if problem.candidates and isinstance(x, Mapping) and not x.keys() >= problem.space.free.keys():
            # A further column, such as a name, may be enough to find the row.
            rows = [
                d
                for d in problem.space.designs()
                if all(v in (d.get(n), str(d.get(n))) for n, v in x.items())
            ]
            x = rows[0] if len(rows) == 1 else x
        design = problem.space.clean(middle | dict(x) if isinstance(x, Mapping) else x)
        if not problem.allows(design):
            fault = "breaks a known constraint" if problem.space.holds(design) else "is no row of candidates"
            raise InputError(f"the design {fault}, so it may not run. Correct it, or change the problem.")
        return cls(design, problem.fidelities[level].name, origin)

    def repeats(self, problem: Problem, runs: "Iterable[Trial | Queued]") -> "Trial | Queued | None":
        """The one of the trials or queued designs that makes this run needless, if any does."""
        same = (run for run in runs if (run.x, run.fidelity) == (self.x, self.fidelity))
        standing = (run for run in same if isinstance(run, Queued) or takes_design(problem, run))
        return None if problem.noisy else next(standing, None)

    def check_new(self, problem: Problem, runs: "Iterable[Trial | Queued]") -> None:
        """Refuse a run that `repeats` one."""
        if isinstance(run := self.repeats(problem, runs), Queued):
            raise InputError("the design is queued already. To repeat runs, state the problem as noisy.")
        if run:
            raise InputError(
                f"the design is trial {run.id} ({run.status}). To run it again, discard that trial first."
            )


def takes_design(problem: Problem, trial: Trial) -> bool:
    """Whether the trial keeps its design from running again at its fidelity.

    A target run from before a limit was added does not, if it lacks that limit's output.
    """
    if trial.status == "done" and trial.fidelity == problem.target.name:
        return all(name in trial.outputs for name in problem.constraints)
    return trial.status not in ("cancelled", "discarded")


def take_from(queue: list[Queued], problem: Problem, trial: Trial) -> None:
    """Remove from the queue the design that a new trial runs, or has made needless."""
    for position, entry in enumerate(queue):
        own = Queued(trial.x, trial.fidelity, trial.origin)
        if entry == own or entry.repeats(problem, [trial]):
            del queue[position]
            return


def still_allowed(problem: Problem, queue: Sequence[Queued]) -> list[Queued]:
    """Those of the queued designs that may run in an edited problem, with its new variables."""
    kept = []
    for entry in queue:
        with contextlib.suppress(InputError):
            kept.append(Queued.of(problem, entry.x, entry.fidelity, entry.origin))
    return kept


def first_designs(
    problem: Problem, first: Sequence[Mapping[str, Any]], runs: "Sequence[Trial | Queued]"
) -> list[Queued]:
    """Those designs of the setting `first` that the campaign's `runs` lack.

    One that was queued before is not checked again, since the bounds may have changed.
    """
    earlier, new = [run for run in runs if run.origin == FIRST], list[Queued]()
    for number, given in enumerate(first):
        x = dict(given)
        fidelity = None if "fidelity" in problem.space.variables else x.pop("fidelity", None)
        wanted = problem.target.name if fidelity is None else fidelity
        if same := [run for run in earlier if run.fidelity == wanted and x.items() <= run.x.items()]:
            earlier.remove(same[0])
            continue
        with located(f"first[{number}]"):
            entry = Queued.of(problem, x, fidelity, FIRST)
        if same := [run for run in earlier if (run.x, run.fidelity) == (entry.x, entry.fidelity)]:
            earlier.remove(same[0])
        elif not entry.repeats(problem, [*runs, *new]):
            new.append(entry)
    return new
