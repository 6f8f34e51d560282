"""Which of a large campaign's results are kept at hand, and which of those a model holds.

A proposal must cost no more at a million results than at a few thousand. So a dataset is thinned once it has
`MOST_ROWS`, and a model holds a subset of what is left. The campaign itself keeps every trial.
"""

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.surrogates.core.subset_of_data import Rows, choose_rows, nearest

MOST_ROWS = 10_000
#: Results from which a proposal has too few starts to find other basins by itself.
CROWDED = 400
#: So many of the newest rows always stay, so that a model can still append them.
NEWEST = 1000
_EARLIEST = 256  # Of each level. They show its range, and how it agrees with the target.
_EACH = 1000  # Rows that stay for each other reason.
_SAMPLE = 3000
_GOLDEN = (5**0.5 - 1) / 2
_NEIGHBOURS = 32


def thinned(dataset: Dataset) -> Dataset:
    """The dataset, or if it has too many rows, about two thirds of `MOST_ROWS`.

    They are the earliest and the newest, the best of the target and of the cheap levels, those that a model
    would hold, and an even sample of all, in which failures have their share.
    """
    if len(dataset) <= MOST_ROWS:
        return dataset
    levels, promising = dataset.points[:, -1], _promising(dataset)
    ids = np.fromiter((trial.id for trial in dataset.trials), float, len(dataset))
    kept = [
        np.arange(len(dataset) - NEWEST, len(dataset)),
        np.argpartition(ids * _GOLDEN % 1, _SAMPLE)[:_SAMPLE],
        dataset.ranked()[:_EACH],
        model_rows(dataset, dataset.usable, _EACH),
    ]
    distinct = np.unique(levels.clip(-1))
    for level in distinct:
        kept.append(np.flatnonzero(levels.clip(-1) == level)[: min(_EARLIEST, _EACH // len(distinct))])
        kept.append(promising[levels[promising] == level][: _EACH // max(len(distinct) - 1, 1)])
    return dataset.take(np.unique(np.concatenate(kept)))


def model_rows(dataset: Dataset, given: NDArray[np.bool_], size: int) -> Rows:
    """The rows that a model of `size` results holds, among those that have `given` its output.

    Which results are the best is judged by the objectives and the limits together, whatever the output.
    """
    rows = np.flatnonzero(given)
    if len(rows) <= size:
        return rows
    best, promising = dataset.ranked(int(dataset.points[rows, -1].max())), _promising(dataset)
    ranked = np.concatenate([best[given[best]], np.setdiff1d(rows, best, assume_unique=True)])
    return choose_rows(dataset.points, ranked, size, promising[given[promising]])


def promising_designs(dataset: Dataset, count: int) -> Array:
    """Up to `count` of each cheap level's most promising designs, once there are too many to come upon."""
    rows = _promising(dataset) if len(dataset) >= CROWDED else np.zeros(0, dtype=int)
    points = dataset.points[rows]
    own = [points[points[:, -1] == level][:count] for level in np.unique(points[:, -1])]
    designs = np.concatenate([points[:0], *own])[:, :-1]
    return designs[dataset.problem.space.within(designs)]


def _promising(dataset: Dataset) -> Rows:
    """The cheap results, within each level the most promising first.

    Those are its best, unless it has the opposite sign: it is then poor where the target is at its best.
    """
    x, losses, best = dataset.points[:, :-1], dataset.values[:, 0], dataset.ranked()
    ordered = [best[:0]]
    for level in np.unique(dataset.points[~dataset.at_target, -1].clip(-1))[::-1]:
        rows = dataset.ranked(int(level))
        rows = rows[dataset.given[rows, 0]] if level >= 0 else rows[:0]
        if len(rows) and len(best):
            gaps = nearest(x[rows], x[best[: min(len(best) // 4 + 1, _NEIGHBOURS)]])[0]
            near = rows[np.argsort(gaps)[:_NEIGHBOURS]]
            if np.median(losses[near]) > np.median(losses[rows]):
                rows = rows[np.argsort(-losses[rows], kind="stable")]
        ordered.append(rows)
    return np.concatenate(ordered)
