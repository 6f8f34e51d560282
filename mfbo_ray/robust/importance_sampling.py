"""Importance sampling of rare failures, in standard normal space.

An event of probability `risk` lies about β = −Φ⁻¹(risk) from the origin. Its *design points* are the places
at that distance where the limit is broken most. Most failures lie around them (Melchers 1989).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtri

from mfbo_ray.problem.variables import Array

_TRIED, _STARTS, _ASCENTS = 128, 8, 6
_STEP = 0.2  # Of the finite differences. It is long, so that a discrete input has a slope too.


def importance_sample(normals: Array, risk: float | None, centres: Array | None) -> tuple[Array, Array]:
    """Standard `normals` (n, k), moved to where the event lies, and relative weights that undo the move.

    Without `centres`, all get a variance of 1 + β² / k. With them, half are centred on those, a quarter are
    widened so, in case a design point was missed, and a quarter stay, which keeps the weights below 4.
    """
    count, width = normals.shape
    wide = np.sqrt(1 + ndtri(min(risk or 0.5, 0.5)) ** 2 / width)
    if centres is None:
        return wide * normals, np.exp((1 - wide**2) / 2 * (normals**2).sum(1))
    means, scales = np.vstack([np.zeros((2, width)), centres]), np.array([1, wide, *[1] * len(centres)])
    # Each part takes a run of rows, since a run of a Sobol sequence is evenly spread by itself.
    halves = 2 * (np.arange(count) + 0.5) / count
    parts = np.where(halves < 1, 2 * halves, 2 + (halves - 1) * len(centres)).astype(int)
    moved = means[parts] + scales[parts, None] * normals
    logs = -0.5 * (((moved[:, None] - means) / scales[:, None]) ** 2).sum(2) - width * np.log(scales)
    return moved, np.exp(logs[:, 0] - logsumexp(logs, 1, np.bincount(parts, minlength=len(means)) / count))


def design_points(
    excess: Callable[[Array], Array], width: int, risk: float, rng: np.random.Generator
) -> Array:
    """The local maxima of `excess`, a function of rows (n, width), on the sphere of radius β.

    They are found by the advanced mean value iteration (Wu et al. 1990), damped, from several starts. Those
    that would need over one more deviation to fail as the worst does are left out.
    """
    beta = -ndtri(risk)

    def directions(rows: Array) -> Array:
        return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)

    points = beta * directions(rng.standard_normal((_TRIED, width)))
    points = points[np.argsort(-excess(points))[: 2 * _STARTS : 2]]
    steps = _STEP * np.vstack([np.zeros(width), np.eye(width), -np.eye(width)])
    for _ in range(_ASCENTS):
        values = excess((points[:, None] + steps).reshape(-1, width)).reshape(len(points), -1)
        slopes = (values[:, 1 : width + 1] - values[:, width + 1 :]) / (2 * _STEP)
        points = beta * directions(points / beta + 2 * directions(slopes))
    values = excess(points)
    return points[values + np.linalg.norm(slopes, axis=1) >= values.max()]
