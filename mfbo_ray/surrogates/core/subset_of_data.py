"""The subset-of-data approximation, which chooses the observations that a model of bounded size keeps."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import Observations

Rows = NDArray[np.intp]

# Rows for each promising result. Alone, the extremes would make a model overshoot between them.
_NEIGHBOURS = 16


def choose_subset(data: Observations, size: int) -> Tensor:
    """Return the row indices, in order, of at most `size` observations, of which the lowest are the best."""
    if len(data) <= size:
        return torch.arange(len(data))
    ranked = np.argsort(data.values.numpy(), kind="stable")
    return torch.from_numpy(choose_rows(data.points.numpy(), ranked, size))


def choose_rows(points: Array, ranked: Rows, size: int, promising: Rows | None = None) -> Rows:
    """Return at most `size` of the `ranked` rows of `points`, in order. At each level, the best come first.

    The target has up to half of the rows, and more if the cheap levels leave any. Within a level, half go to
    the results that matter now: the best at the target, and elsewhere the nearest to those, whatever their
    own values, and to the level's most `promising`. The others cover the space, by farthest-point sampling.
    """
    if len(ranked) <= size:
        return np.sort(ranked)
    x, levels = points[:, :-1], points[:, -1].clip(-1)
    top, *groups = (ranked[levels[ranked] == level] for level in np.unique(levels[ranked])[::-1])
    share = min(len(top), max(size // 2, size - sum(map(len, groups))))
    kept, best_designs = [_focus_and_cover(x, top, share)], x[top[: max(share // 2, 1)]]
    left = size - share
    for done, rows in enumerate(sorted(map(np.sort, groups), key=len)):
        share = min(len(rows), left // (len(groups) - done))
        rows = rows[np.argsort(nearest(x[rows], best_designs)[0], kind="stable")]
        if promising is not None and len(own := promising[levels[promising] == levels[rows[0]]]):
            centres = x[own[: share // 4 // _NEIGHBOURS + 1]]
            own = rows[np.argsort(nearest(x[rows], centres)[0], kind="stable")[: share // 4]]
            rows = np.concatenate([own, rows[~np.isin(rows, own)]])
        kept.append(_focus_and_cover(x, rows, share))
        left -= share
    return np.sort(np.concatenate(kept))


def nearest(x: Array, others: Array) -> tuple[Array, Rows]:
    """Return the squared distance from each of `x` to the nearest of `others`, and which one that is."""
    squares, which = np.einsum("ij,ij->i", x, x), np.empty(len(x), dtype=np.intp)
    norms, twice, step = np.einsum("ij,ij->i", others, others), -2 * others.T, 2**16 // len(others) + 1
    for start in range(0, len(x), step):
        gaps = x[start : start + step] @ twice
        gaps += norms
        which[start : start + step] = own = gaps.argmin(1)
        squares[start : start + step] += gaps[np.arange(len(gaps)), own]
    return squares.clip(0), which


def _focus_and_cover(x: Array, ranked: Rows, count: int) -> Rows:
    """Choose `count` rows: half from the front of `ranked`, and the rest by farthest-point sampling."""
    if count >= len(ranked) or count < 2:
        return ranked[:count]
    focus, others = ranked[: count // 2], np.sort(ranked[count // 2 :])
    # An even sample over time bounds the work. Early results, which fill the space, always stay in.
    if len(others) > 8 * count:
        later = np.linspace(count, len(others) - 1, 7 * count).astype(int)
        others = np.concatenate([others[:count], others[later]])
    pool, gaps = np.asfortranarray(x[others]), nearest(x[others], x[focus])[0]
    norms = (pool**2).sum(1)
    cover = []
    for _ in range(count - len(focus)):
        far = int(gaps.argmax())
        cover.append(others[far])
        np.minimum(gaps, pool @ (-2 * pool[far]) + norms + norms[far], out=gaps)
        gaps[far] = -1
    return np.concatenate([focus, cover])
