"""A limit on an output."""

import math
from dataclasses import dataclass

from mfbo_ray.problem.errors import InputError, boolean, finite, positive


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The range that an output must keep for a design to be feasible.

    Under uncertainty it must be kept in the worst case, unless `probability` or `deviations` says otherwise.
    Give `min`, `max` or both, and at most one of the other two.

    Args:
        min: The least allowed value, in the output's units. By default there is none.
        max: The greatest allowed value, in the output's units. By default there is none.
        probability: Under uncertainty, the least probability with which the range must be kept (Eq. 68),
            above 0 and below 1. It is unset by default.
        deviations: Under uncertainty, the mean ± this many standard deviations must keep the range (Eq. 67).
            With 0, only the mean must. It is unset by default.
        joint: Whether `probability` is that of keeping all limits marked so at once, and not this one alone.
            They must have the same probability. The default is False.
    """

    min: float | None = None
    max: float | None = None
    probability: float | None = None
    deviations: float | None = None
    joint: bool = False

    def __post_init__(self) -> None:
        if self.min is None and self.max is None:
            raise InputError("a limit needs min, max or both, such as Limit(max=250).")
        for key in ("min", "max", "probability", "deviations"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, finite(key, getattr(self, key)))
        if self.bounds[0] >= self.bounds[1]:
            raise InputError(f"min ({self.min:g}) must be below max ({self.max:g}). Swap or widen them.")
        if self.probability is not None and self.deviations is not None:
            raise InputError("a limit takes probability or deviations, not both. Keep one.")
        if self.probability is not None and not 0 < self.probability < 1:
            raise InputError(
                f"probability must lie between 0 and 1, such as 0.99, not {self.probability:g}. For the "
                f"worst case, leave it out."
            )
        boolean("joint", self.joint)
        if self.joint and self.probability is None:
            raise InputError("a joint limit needs a probability, such as 0.99. Add it, or remove joint.")
        if self.deviations is not None:
            positive("deviations", self.deviations, or_zero=True)

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    def allows(self, value: float) -> bool:
        return self.bounds[0] <= value <= self.bounds[1]

    def excess(self, value: float) -> float:
        """How far the value lies outside the range; 0 within."""
        return max(self.bounds[0] - value, value - self.bounds[1], 0.0)
