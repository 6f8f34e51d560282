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


def choose_subset(data: Observations, size: int, noisy: bool = False) -> Tensor:
    """Return the row indices, in order, of at most `size` observations, of which the lowest are the best."""
    if len(data) <= size:
        return torch.arange(len(data))
    points, losses = data.points.numpy(), data.values.numpy()
    levels = by_level(points, losses, np.argsort(losses, kind="stable"))
    return torch.from_numpy(choose_rows(points[:, :-1], levels, size, noisy))


def by_level(points: Array, losses: Array, ranked: Rows) -> list[Rows]:
    """Return the `ranked` rows of each level, from the highest level down, the most promising first.

    Those are its best, unless it has the opposite sign: it is then poor where the highest is at its best.
    """
    x, levels = points[:, :-1], points[ranked, -1].clip(-1)
    groups = [ranked[levels == level] for level in np.unique(levels)[::-1]]
    for place, rows in enumerate(groups[1:], 1):
        best = x[groups[0][: min(len(groups[0]) // 4 + 1, _NEIGHBOURS)]]
        own = np.nan_to_num(losses[rows])
        if np.median(own[np.argsort(nearest(x[rows], best)[0])[: 2 * _NEIGHBOURS]]) > np.median(own):
            groups[place] = rows[np.argsort(-own, kind="stable")]
    return groups


def choose_rows(x: Array, levels: list[Rows], size: int, noisy: bool) -> Rows:
    """Return at most `size` rows of the designs `x`, in order. `levels` are as `by_level` gives them.

    The target has up to half of the rows, and more if the cheap levels leave any. Within a level, half go to
    the results that matter now: the best at the target, and elsewhere the nearest to those, whatever their
    own values, and to the level's most promising. The others cover the space, by farthest-point sampling.
    The best of `noisy` results are mostly the luckiest, so the target then keeps their neighbours instead.
    """
    top, *groups = levels
    share = min(len(top), max(size // 2, size - sum(map(len, groups))))
    best = top[: max(share // 2, 1)]
    kept, left = [_focus_and_cover(x, around(x, top, share // 2) if noisy else top, share)], size - share
    for done, rows in enumerate(sorted(groups, key=len)):
        share = min(len(rows), left // (len(groups) - done))
        own, rows = around(x, rows, share // 4)[: share // 4], np.sort(rows)
        rows = rows[np.argsort(nearest(x[rows], x[best])[0], kind="stable")]
        kept.append(_focus_and_cover(x, np.concatenate([own, rows[~np.isin(rows, own)]]), share))
        left -= share
    return np.sort(np.concatenate(kept))


def around(x: Array, ranked: Rows, count: int) -> Rows:
    """Return the rows in an order in which the first `count` are the best few and their neighbours."""
    centres = x[ranked[: count // _NEIGHBOURS + 1]]
    return ranked[np.argsort(nearest(x[ranked], centres)[0], kind="stable")]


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
