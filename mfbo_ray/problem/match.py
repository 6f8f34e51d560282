"""Calibration: the objective that a list output should match given values."""

import itertools
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError, finite
from mfbo_ray.problem.variables import Array

_OVERHANG = 1e-6  # Of the span of `at`: how far a curve may fall short of it, as by a solver's rounding.


@dataclass(frozen=True, repr=False)
class Match:
    """An objective: the least root-mean-square (RMS) gap between a list output and `values`.

    The gap is √(Σ w (output − value)² / Σ w), in the output's units.

    Args:
        values: The numbers to match, such as a measured curve.
        weights: A weight w for each value, of zero or more. By default they are equal.
        at: The abscissa of each value, such as its time. The output may then be pairs of abscissa and value,
            which are interpolated linearly, and branch by branch if they double back as `at` does. By default
            the output has one number for each value.
    """

    values: Sequence[float]
    weights: Sequence[float] | None = None
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for key in ("values", "weights", "at"):
            if (given := getattr(self, key)) is None and key != "values":
                continue
            items = given.tolist() if hasattr(given, "tolist") else given
            if isinstance(items, str) or not isinstance(items, Sequence) or not items:
                raise InputError(f"{key} must be a list of one number or more, not {reprlib.repr(given)}.")
            object.__setattr__(self, key, tuple(finite(f"{key}[{i}]", item) for i, item in enumerate(items)))
            if len(items) != len(self.values):
                raise InputError(
                    f"{key} has {len(items)} numbers, and values {len(self.values)}. Match them."
                )
        if self.weights is not None and (min(self.weights) < 0 or not any(self.weights)):
            raise InputError("weights must be zero or more, and not all zero. Correct them.")

    def __repr__(self) -> str:
        return f"Match({len(self.values)} values)"

    def table(self) -> dict[str, Any]:
        """The match as campaign files and the journal spell it."""
        parts = {"match": self.values, "weights": self.weights, "at": self.at}
        return {key: list(part) for key, part in parts.items() if part is not None}

    def curve(self, output: Any, stored: bool = False) -> Array:
        """The output where the values lie. A `ValueError` says how it does not suit them.

        A campaign's `stored` result may have been taken with its pairs sorted, and must still be read.
        """
        given = np.asarray(output, dtype=float)
        if given.shape == (len(self.values),):
            return given
        if self.at is None or given.ndim < 2:
            has = "is pairs" if given.ndim == 2 else f"has {given.size} number{'s' * (given.size != 1)}"
            fix = "Give as many, or pairs of abscissa and value" + ", with at in the match" * (
                self.at is None
            )
            raise ValueError(f"{has}, and there are {len(self.values)} values to match. {fix}")
        try:
            return self._along_branches(given)
        except ValueError:
            if not stored:
                raise
        return self._interpolated(given[np.argsort(given[:, 0], kind="stable")], slice(None))

    def _along_branches(self, given: Array) -> Array:
        branches = _branches(given[:, 0])
        if len(branches) == 1:
            return self._interpolated(given, slice(None))
        if np.array_equal(given[:, 0], self._at):
            return given[:, 1]
        measured = _branches(self._at)
        if [rises for _, rises in branches] != [rises for _, rises in measured]:
            raise ValueError(
                f"doubles back. It goes from {_course(given[:, 0], branches)}, and the values to match from "
                f"{_course(self._at, measured)}. Give the points in the order of the measurement"
            )
        # A turning point belongs to the branch that reaches it.
        ends = [0, *(points.stop for points, _ in measured[:-1]), len(self._at)]
        parts = zip(branches, itertools.pairwise(ends), strict=True)
        return np.concatenate([self._interpolated(given[points], slice(*own)) for (points, _), own in parts])

    def _interpolated(self, pairs: Array, values: slice) -> Array:
        """A curve that goes one way, at the abscissae of some of the values."""
        abscissae, ordinates = (pairs if pairs[0, 0] <= pairs[-1, 0] else pairs[::-1]).T
        at = self._at[values][self.scales[values] > 0]
        slack = _OVERHANG * np.ptp(self._at[self.scales > 0])
        if at.size and (at.min() < abscissae[0] - slack or at.max() > abscissae[-1] + slack):
            raise ValueError(
                f"goes from {abscissae[0]:g} to {abscissae[-1]:g}, and the values to match from "
                f"{at.min():g} to {at.max():g}. Extend the run, or leave out the values beyond it"
            )
        return np.interp(self._at[values], abscissae, ordinates)

    def residuals(self, output: Any, stored: bool = False) -> Array:
        """The output less the values, scaled so that the length of this vector is the RMS gap."""
        return self.scales * (self.curve(output, stored) - self._values)

    @cached_property
    def scales(self) -> Array:
        """The root of each value's share of the weights."""
        weights = np.array(self.weights or [1.0] * len(self.values))
        return np.sqrt(weights / weights.sum())

    @cached_property
    def _values(self) -> Array:
        return np.array(self.values)

    @cached_property
    def _at(self) -> Array:
        return np.array(self.at)


def _branches(abscissae: Array) -> list[tuple[slice, bool]]:
    """The points of each stretch over which a curve goes one way, and whether that is up."""
    steps = np.diff(abscissae)
    moves = np.flatnonzero(steps)
    if not moves.size:
        return [(slice(0, len(abscissae)), True)]
    stretches = np.split(moves, np.flatnonzero(np.diff(steps[moves] > 0)) + 1)
    return [(slice(own[0], own[-1] + 2), bool(steps[own[0]] > 0)) for own in stretches]


def _course(abscissae: Array, branches: list[tuple[slice, bool]]) -> str:
    turns = [abscissae[0], *(abscissae[points.stop - 1] for points, _ in branches)]
    return " to ".join(f"{turn:g}" for turn in turns[:6]) + (" and on" if turns[6:] else "")
