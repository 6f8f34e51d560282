"""The acquisition optimizer: its options, and gradient ascent on a score from several starts at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from numpy.typing import NDArray

from mfbo_ray.acquisition.base import Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.errors import whole
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import tensor


@dataclass(frozen=True, kw_only=True)
class AcquisitionOptimizer:
    """How hard a proposal searches: it scores a pool of candidates, and refines the best by L-BFGS-B.

    An option that is left out shrinks as the model passes 250 results, or when results come so fast that
    workers would wait. One that is given holds throughout.

    Args:
        candidates: The number of designs in the pool, at least 64. The default is 1,024.
        restarts: The number of best candidates that L-BFGS-B starts from, or 0 to take the best as it is.
            The default falls from 4 to 1, and refines only the first 8 to 1 designs of a batch.
        steps: The most evaluations of the score by L-BFGS-B. The default falls from 25 to 8.
    """

    candidates: int = 1024
    restarts: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        for key, least in (("candidates", 64), ("restarts", 0), ("steps", 1)):
            if key == "candidates" or getattr(self, key) is not None:
                object.__setattr__(self, key, whole(key, getattr(self, key), least=least))


def optimize_acquisition(
    score: Score, belief: Belief, starts: Array, low: Array, high: Array, space: Space, steps: int
) -> Array:
    """Where L-BFGS-B takes each of `starts` (k, d) within the box, moving the active, ordered axes.

    The starts are optimized as one sum, so a step costs one call of the score. Each axis is measured
    in lengthscales, so that the first step of the optimizer, of unit length, stays near its start. Where
    the space has equalities, SLSQP keeps them.
    """
    free = space.ordered & space.active(starts)
    unit = 0.1 * belief.objective.lengthscales().clamp_max(2).numpy()

    def loss(flat: Array) -> tuple[float, Array]:
        x = tensor(flat.reshape(starts.shape) * unit).requires_grad_()
        total = score(belief.views(x)).sum()
        if not total.requires_grad:
            return -total.item(), np.zeros_like(flat)
        (gradient,) = torch.autograd.grad(total, x)
        return -total.item(), np.nan_to_num(-gradient.numpy() * unit).ravel()

    method: dict[str, Any] = {
        "method": "L-BFGS-B",
        "options": {"maxfun": steps, "maxiter": steps, "maxls": 8, "ftol": 1e-6, "gtol": 1e-5},
    }
    if tied := space.equalities:
        free[
            :, [axis for axis, (n, v) in enumerate(space.free.items()) if n in tied.names and v.size < np.inf]
        ] = False
        kept = _equalities(space, starts, free, unit)
        method = {
            "method": "SLSQP",
            "constraints": kept,
            "options": {"maxiter": steps // 2 + 1, "ftol": 1e-6},
        }
    lower, upper = (np.where(free, bound, starts) / unit for bound in (low, high))
    with torch.enable_grad(), np.errstate(invalid="ignore"):  # Far in a tail, a slope may be infinite.
        end = scipy.optimize.minimize(
            loss,
            np.clip(starts / unit, lower, upper).ravel(),
            jac=True,
            bounds=scipy.optimize.Bounds(lower.ravel(), upper.ravel()),
            **method,
        )
    x = np.nan_to_num(end.x.reshape(starts.shape))
    # The bounds themselves, free of rounding.
    return np.where(free, np.where(x <= lower, low, np.where(x >= upper, high, x * unit)), starts)


def _equalities(space: Space, starts: Array, free: NDArray[np.bool_], unit: Array) -> list[dict[str, Any]]:
    """The space's equalities as constraints on the stacked starts, in multiples of `unit`.

    They are linearized at each start, which is exact unless a variable has a log scale.
    """
    tied, blocks = space.equalities, []
    assert tied is not None
    for start, movable in zip(starts, free, strict=True):
        slopes = np.zeros((len(tied.matrix), space.dimension))
        for axis, (name, variable) in enumerate(space.free.items()):
            if name in tied.names and movable[axis]:
                own: Any = variable
                slopes[:, axis] = tied.matrix[:, tied.names.index(name)] * own.slope(own.decode(start[axis]))
        blocks.append(scipy.linalg.orth((slopes / tied.sizes[:, None] * unit).T).T)
    matrix, origin = scipy.linalg.block_diag(*blocks), (starts / unit).ravel()
    return [{"type": "eq", "fun": lambda flat: matrix @ (flat - origin), "jac": lambda _: matrix}] * bool(
        len(matrix)
    )
