"""Which variables matter: total Sobol indices of the model's mean at the target."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc

from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array

_SAMPLES = 1024  # For each variable that matters.
_SCREENING, _FEWEST = 8192, 32  # Samples for all variables together, and at least for each.
_REFINED, _NEGLIGIBLE = 12, 1e-3


def importance(result: Result, surrogate: Any = "auto", objective: str | None = None) -> dict[str, float]:
    """For each input that is not pinned, the share of an output's variance that it has a part in.

    The largest comes first. Inputs vary evenly and independently over their ranges, log ones in their
    logarithm. Shares count interactions, so they may add up to more than 1. A variable counts only where
    it is active, and as one moves, those that an equality ties to it make up the difference.

    Args:
        result: A campaign's `Result`, with three finished trials or more.
        surrogate: The model, as in `Strategy`. The default is "auto".
        objective: The name of an objective or a limited output, or for a formula, of one of its operands. The
            default is the first objective.
    """
    named = objective or (result.problem.objective if isinstance(result, Result) else None)
    return importance_of(Fitted(result, surrogate, named))


def importance_of(fitted: Fitted) -> dict[str, float]:
    if fitted.counts[-1] < 2:
        target = label(fitted.result.problem.target.name)
        raise InputError(f"importance needs two results of the target {target!r}. Run more.")
    indices = total_indices(fitted.mean, fitted.space)
    names = list(fitted.space.free)
    return {names[axis]: float(indices[axis]) for axis in np.argsort(-indices, kind="stable")}


def total_indices(model: Callable[[Array], Array], space: Space) -> Array:
    """By Jansen's estimator, E (f(x) − f(x with axis i drawn anew))² / 2 Var f, for each axis.

    Its error is in proportion to the index. So a few samples screen every axis, and only the largest
    indices get many. That keeps the work nearly level up to hundreds of variables.
    """

    def function(units: Array) -> Array:
        return model(space.spread(units) if space.equalities else space.snap(units))

    dimension = space.dimension
    pairs = qmc.Sobol(2 * dimension, rng=np.random.default_rng(0)).random(_SAMPLES).reshape(-1, dimension, 2)
    few = int(np.clip(2 ** np.floor(np.log2(_SCREENING / dimension)), _FEWEST, _SAMPLES))
    effects, order = np.zeros(dimension), np.arange(dimension)
    if few < _SAMPLES:
        base, other = pairs[:few, :, 0], pairs[:few, :, 1]
        values = function(base)
        effects = np.array([_effect(function, base, other, values, axis) for axis in range(dimension)])
        order = np.argsort(-effects, kind="stable")
        # The sequence is most even in its first coordinates, so they go to the axes that matter most.
        pairs = pairs[:, np.argsort(order)]
    base, other = pairs[..., 0], pairs[..., 1]
    values = function(np.concatenate([base, other]))
    if not np.ptp(values) > 1e-12 * np.abs(values).max():
        return np.zeros(dimension)
    spread = math.sqrt(2) * _rms(values - values.mean())
    for axis in order[:_REFINED]:
        if few == _SAMPLES or (effects[axis] / spread) ** 2 > _NEGLIGIBLE:
            effects[axis] = _effect(function, base, other, values[:_SAMPLES], axis)
    return ((effects / spread) ** 2).clip(0, 1)


def _effect(function: Callable[[Array], Array], base: Array, other: Array, values: Array, axis: int) -> float:
    """How far the `values` at `base` move when one axis is taken from `other`."""
    moved = base.copy()
    moved[:, axis] = other[:, axis]
    return _rms(function(moved) - values)


def _rms(values: Array) -> float:
    return math.hypot(*values) / math.sqrt(len(values))  # The squares of huge values would overflow.
