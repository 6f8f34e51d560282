"""Which of a large campaign's results are kept at hand, and which of those a model holds.

A proposal must cost no more at a million results than at a few thousand. So a dataset is thinned once it has
`MOST_ROWS`, and a model holds a subset of what is left. The campaign itself keeps every trial.
"""

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.surrogates.core.subset_of_data import Rows, around, by_level, choose_rows

MOST_ROWS = 10_000
#: Results from which a proposal has too few starts to find other basins by itself.
CROWDED = 400
#: So many of the newest rows always stay, so that a model can still append them.
NEWEST = 1000
_EARLIEST = 256  # Of each level. They show its range, and how it agrees with the target.
_EACH = 1000  # Rows that stay for each other reason.
_SAMPLE = 3000
_GOLDEN = (5**0.5 - 1) / 2


def thinned(dataset: Dataset) -> Dataset:
    """The dataset, or if it has too many rows, about two thirds of `MOST_ROWS`.

    They are the earliest and the newest, the best of the target and of the cheap levels, those that a model
    would hold, and an even sample of all, in which failures have their share.
    """
    if len(dataset) <= MOST_ROWS:
        return dataset
    x, levels = dataset.points[:, :-1], _by_level(dataset, dataset.usable)
    ids = np.fromiter((trial.id for trial in dataset.trials), float, len(dataset))
    kept = [
        np.arange(len(dataset) - NEWEST, len(dataset)),
        np.argpartition(ids * _GOLDEN % 1, _SAMPLE)[:_SAMPLE],
    ]
    if levels:
        kept.append(choose_rows(x, levels, _EACH, dataset.problem.noisy))
    for place, rows in enumerate(levels):
        count = _EACH // (len(levels) - 1 if place else 1)
        kept.append(np.sort(rows)[: min(_EARLIEST, count)])
        kept.append((around(x, rows, count) if dataset.problem.noisy else rows)[:count])
    return dataset.take(np.unique(np.concatenate(kept)))


def model_rows(dataset: Dataset, given: NDArray[np.bool_], size: int) -> Rows:
    """The rows that a model of `size` results holds, among those that have `given` its output.

    Which results are the best is judged by the objectives and the limits together, whatever the output.
    """
    if given.sum() <= size:
        return np.flatnonzero(given)
    return choose_rows(dataset.points[:, :-1], _by_level(dataset, given), size, dataset.problem.noisy)


def promising_designs(dataset: Dataset, count: int) -> Array:
    """Up to `count` of each cheap level's most promising designs, once there are too many to come upon."""
    levels = _by_level(dataset, dataset.given[:, 0]) if len(dataset) >= CROWDED else []
    rows = [row for own in levels for row in own[:count] if not dataset.at_target[row]]
    return (designs := dataset.points[rows, :-1])[dataset.problem.space.within(designs)]


def _by_level(dataset: Dataset, given: NDArray[np.bool_]) -> list[Rows]:
    """The `given` rows of each level. Those outside the bounds, or at a setting of their own, come last."""
    ranked = np.concatenate([dataset.ranked(level) for level in range(len(dataset.problem.fidelities))])
    rows = np.concatenate([ranked[given[ranked]], np.setdiff1d(np.flatnonzero(given), ranked)])
    return by_level(dataset.points, dataset.values[:, 0], rows)
