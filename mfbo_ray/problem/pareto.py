"""Dominance and hypervolume among trials that have every objective. moocore does the geometry."""

from collections.abc import Mapping, Sequence

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array

#: Without a given reference point, it settles when this many feasible target trials have finished.
SETTLED = 5
_MARGIN = 0.1


def losses(problem: Problem, outputs: Sequence[Mapping[str, float]]) -> Array:
    """The objectives (n, m), negated where needed so that lower is better."""
    rows = [[problem.sign(name) * given[name] for name in problem.objectives] for given in outputs]
    return np.array(rows, dtype=float).reshape(len(outputs), len(problem.objectives))


def non_dominated(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The trials that no other dominates, sorted by their first objective. Equal ones are all kept."""
    if not trials:
        return []
    return [trials[row] for row in non_dominated_rows(losses(problem, [trial.numbers for trial in trials]))]


def non_dominated_rows(values: Array) -> list[int]:
    """`non_dominated` for rows of `losses`."""
    if values.shape[1] == 1:
        kept = values[:, 0] == values.min()
    else:
        import moocore  # Slow to import, and workers never need it.

        kept = moocore.is_nondominated(values, keep_weakly=True)
    return [row for row in np.lexsort(values.T[::-1]).tolist() if kept[row]]


def hypervolume(problem: Problem, trials: Sequence[Trial], reference: Mapping[str, float]) -> float:
    """The volume that the trials dominate, up to the reference point."""
    import moocore

    values, corner = losses(problem, [trial.numbers for trial in trials]), losses(problem, [reference])[0]
    inside = values[(values < corner).all(axis=1)]
    return float(moocore.hypervolume(inside, ref=corner)) if len(inside) else 0.0


def is_within(problem: Problem, trial: Trial, reference: Mapping[str, float]) -> bool:
    """Whether the trial beats the reference point in every objective, and so adds to the hypervolume."""
    return all(
        problem.sign(name) * (reference[name] - trial.numbers[name]) > 0 for name in problem.objectives
    )


def reference_beyond(problem: Problem, trials: Sequence[Trial]) -> dict[str, float]:
    """A point a tenth of each objective's range beyond its worst value, in the user's units."""
    values = losses(problem, [trial.numbers for trial in trials])
    return {
        name: problem.sign(name) * float(column.max() + _MARGIN * (np.ptp(column) or abs(column[0]) or 1))
        for name, column in zip(problem.objectives, values.T, strict=True)
    }
