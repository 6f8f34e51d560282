"""A cache of columns of V, the whitened cross-covariance that posterior.py defines.

A column costs the square of the model's rows, and a proposal wants the same ones many times: to score a
design, to choose its fidelity, at each later proposal while it is pending, and for its result.
"""

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.problem.variables import Array

_COLUMNS = 1024  # The cache holds the latest columns that were used: at least so many, and about twice that.
_MOST_NEW_ROWS = 0.5  # A column that lacks more than this share of the rows is not worth completing.


def shared_rows(update_ids: Tensor, others: Tensor) -> int:
    """Return how many leading rows of L the posteriors with these `update_ids` have in common."""
    count = min(len(update_ids), len(others))
    return int((update_ids[:count] == others[:count]).sum())


class ColumnCache:
    """The latest columns by their points, each with the `update_ids` of the posterior that gave it."""

    def __init__(self) -> None:
        self._newer: dict[bytes, tuple[Array, Tensor]] = {}
        self._older: dict[bytes, tuple[Array, Tensor]] = {}

    def find(self, points: Tensor, update_ids: Tensor) -> tuple[Tensor, Tensor]:
        """Return which points have a column, and as rows, the part of those that holds for `update_ids`."""
        entries = [self._newer.get(key) or self._older.get(key) for key in _keys(points)]
        sources = {id(entry[1]): entry[1] for entry in entries if entry}
        shared = {source: shared_rows(update_ids, ids) for source, ids in sources.items()}
        shared = {source: rows for source, rows in shared.items() if rows > _MOST_NEW_ROWS * len(update_ids)}
        rows = min(shared.values(), default=0)
        found = [entry is not None and id(entry[1]) in shared for entry in entries]
        top = [entry[0][:rows] for entry, valid in zip(entries, found, strict=True) if entry and valid]
        return torch.tensor(found, dtype=torch.bool), torch.from_numpy(np.reshape(top, (len(top), rows)))

    def keep(self, points: Tensor, columns: Tensor, update_ids: Tensor) -> None:
        """Keep the points' `columns`, which are given as rows."""
        if len(self._newer) > _COLUMNS:
            self._older, self._newer = self._newer, {}
        self._newer.update(zip(_keys(points), ((row, update_ids) for row in columns.numpy()), strict=True))


def _keys(points: Tensor) -> list[bytes]:
    return [point.tobytes() for point in points.numpy()]
