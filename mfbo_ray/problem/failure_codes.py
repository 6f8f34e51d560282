"""Telling a failure code, such as a drag of −1, from a very good result.

A code is a number that somebody typed, and it is cut off from the numbers that the simulator computes. A
floor or a cap is typed too, but the other values approach it, or it carries them on in their own direction,
as a run-out life of 1e7 does. The bottom of a narrow well is cut off, but it is not typed.
"""

import math
from typing import Protocol

import numpy as np

from mfbo_ray.problem.variables import Array

LARGE = 999  # The smallest number that is a code by its size.
HUGE = 1e30  # From here on, any number may be a computer's stand-in for infinity.
_MOST_CODES = 4  # At one end of an output's values.
_DWARFS = 10  # The ratio at which two numbers are of different sizes.
_HIGHEST_CAP = 1e7  # As a multiple of the other values.
_CHANCE = 0.1  # A gap less likely than this is none of chance. Each value is another try to close it.
_LEAST_GAP = 0.15  # Of the distance to the middle value. Values may thin out towards a floor.
_COUNT_GAP = 10  # The gap that small counts may leave.


class Runs(Protocol):
    """What the runs of one output say of a value."""

    def repeat(self, value: float) -> bool:
        """Whether more than one design has given it."""

    def dwell_on(self, value: float) -> bool:
        """Whether the search has gone to it again and again."""

    def choose(self, value: float) -> bool:
        """Whether it comes with one value of a variable, such as a choice or a bound, and with no other."""


def leading_codes(values: Array, expected: list[float], runs: Runs) -> Array:
    """The failure codes with which the distinct `values` begin. They are sorted, in either direction.

    The output is `expected` to reach some numbers, namely its limits.
    """
    typed = 0
    while typed < min(len(values), _MOST_CODES) and _looks_typed(float(values[typed])):
        typed += 1
    for count in range(typed, 0, -1):
        codes, real = values[:count], values[count:]
        if all(_is_code(code, real, expected, runs) for code in codes.tolist()):
            return codes
    return values[:0]


def _looks_typed(value: float) -> bool:
    if abs(value) >= LARGE:
        return abs(value) >= HUGE or _is_round(value) or _is_nines(value) or _is_error_number(value)
    return value == 0 or _is_error_number(value)


def _is_error_number(value: float) -> bool:
    """Whether it is like −1, −99 or −32768."""
    return -1e5 < value < 0 and value.is_integer()


def _is_round(value: float) -> bool:
    return math.isclose(value, float(f"{value:.0e}"), rel_tol=1e-7)  # Single precision is enough.


def _is_nines(value: float) -> bool:
    """Whether it is like 999, −9999.9 or 9.99e20."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return abs(value) >= LARGE and len(digits) >= 3 and set(digits) == {"9"}


def _is_code(value: float, real: Array, expected: list[float], runs: Runs) -> bool:
    """Whether a typed value is cut off from the `real` ones, the nearest of which comes first."""
    if not len(real):
        return value < 0 and (_is_nines(value) or (value <= -HUGE and _is_round(value)))
    counts = bool((real == real.round()).all())
    low, high = sorted([value, float(real[0])])
    real = np.concatenate([[limit for limit in expected if low <= limit <= high], real])
    with np.errstate(over="ignore"):
        distances = np.abs(real - value)
    size, smallest, largest = abs(value), float(np.abs(real).min()), float(np.abs(real).max())
    dwarfs = size > _DWARFS * largest
    never_negative = real.min() >= 0 and all(limit > 0 for limit in expected)
    wrong_sign = bool(never_negative if value < 0 else real.max() < 0)
    chance = _chance_of_gap(distances)
    cut_off = chance < _CHANCE / len(real)

    if _is_nines(value):
        return dwarfs or wrong_sign or (cut_off and runs.repeat(value))
    if size >= LARGE and size > _HIGHEST_CAP * max(largest, 1):
        return True
    if size >= LARGE and (_is_round(value) or size >= HUGE):
        is_cap = not wrong_sign if value > 0 else real.max() <= 0
        return not is_cap and (dwarfs or (wrong_sign and runs.repeat(value)))
    if counts and distances.min() <= (2 if value == -1 else _COUNT_GAP):
        return False
    if value == 0 and runs.choose(value):
        return False  # A part that is left out has no mass, power or price.
    if value == -1 and wrong_sign:
        if not runs.repeat(value):
            return len(real) > 1 and (dwarfs or smallest > _DWARFS)
        is_far = dwarfs or largest > _DWARFS or chance < _CHANCE or 0 < np.ptp(real) < distances.min()
        return bool(is_far) or runs.dwell_on(value)
    if value < 0 and real.max() <= 0 and (not dwarfs or size * smallest < largest * largest):
        return False  # A cap, or the floor of a well whose sides span more decades than the gap does.
    if not cut_off and len(real) > 1 and distances.min() > _LEAST_GAP * distances.max():
        # A search that believes a code stays on it, and learns no more. One that doubts a floor goes to its
        # edge, and the results there close the gap.
        cut_off = runs.dwell_on(value)
    return cut_off and runs.repeat(value)


def _chance_of_gap(distances: Array) -> float:
    """How likely values that approach a floor are to stay as far from it as these.

    If k values lie evenly between the floor and a further one, they all miss a share q of that stretch with
    probability (1 − q)^k. The middle value is tried as well as the furthest, which may be wild.
    """
    ordered, count = np.sort(distances), len(distances)
    if count < 3 or ordered[0] <= _LEAST_GAP * ordered[count // 2]:
        return 1.0
    return min(float(1 - ordered[0] / ordered[k]) ** k for k in (max(count // 2, 2), count - 1))
