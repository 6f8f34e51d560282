"""The subset-of-data approximation, which chooses the observations that a model of bounded size keeps."""

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Observations, levels_of


def choose_subset(data: Observations, size: int) -> Tensor:
    """Return the row indices, in order, of at most `size` observations.

    The target comes first, with up to half of the rows, and more if the cheap levels leave any. Within a
    level, half go to the results that matter now: the best at the target, and elsewhere the nearest to
    those, whatever their own values. The other half cover the space, by farthest-point sampling.
    """
    if len(data) <= size:
        return torch.arange(len(data))
    x, values, levels = data.points[:, :-1].numpy(), data.values.numpy(), levels_of(data.points).numpy()
    levels = levels.clip(-1)
    groups = [np.flatnonzero(levels == level) for level in np.unique(levels)[::-1]]
    cheap = sum(map(len, groups[1:]))
    top = groups[0][np.argsort(values[groups[0]], kind="stable")]
    share = min(len(top), max(size // 2, size - cheap))
    kept = [_focus_and_cover(x, top, share)]
    best_designs = torch.from_numpy(x[top[: max(share // 2, 1)]])
    left = size - share
    for done, rows in enumerate(sorted(groups[1:], key=len)):
        share = min(len(rows), left // (len(groups) - 1 - done))
        gaps = torch.cat(
            [torch.cdist(b, best_designs).amin(1) for b in torch.from_numpy(x[rows]).split(2048)]
        )
        kept.append(_focus_and_cover(x, rows[np.argsort(gaps.numpy(), kind="stable")], share))
        left -= share
    return torch.from_numpy(np.sort(np.concatenate(kept)))


def _focus_and_cover(x: np.ndarray, ranked: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` rows: half from the front of `ranked`, and the rest by farthest-point sampling."""
    if count >= len(ranked) or count < 2:
        return ranked[:count]
    focus, others = ranked[: count // 2], np.sort(ranked[count // 2 :])
    # An even sample over time bounds the work. Early results, which fill the space, always stay in.
    if len(others) > 8 * count:
        later = np.linspace(count, len(others) - 1, 7 * count).astype(int)
        others = np.concatenate([others[:count], others[later]])
    pool = x[others]
    norms = (pool**2).sum(1)
    gaps = torch.cdist(torch.from_numpy(pool), torch.from_numpy(x[focus])).amin(1).square().numpy()
    cover = []
    for _ in range(count - len(focus)):
        far = int(gaps.argmax())
        cover.append(others[far])
        np.minimum(gaps, norms + norms[far] - 2 * pool @ pool[far], out=gaps)
        gaps[far] = -1
    return np.concatenate([focus, cover])
