"""The design space as a unit cube, with one axis for each variable that is not pinned."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.variables import Array, Real, Variable

Design = dict[str, Any]

# Reals that agree to this many decimals of their range are one design.
_DECIMALS = 7


class Space:
    """Translates between a user's designs and rows of unit coordinates.

    `pins` are single values of real variables that a known constraint asks for. They decode exactly.
    """

    def __init__(
        self, variables: Mapping[str, Variable], pins: Mapping[str, list[float]] | None = None
    ) -> None:
        self.variables = dict(variables)
        self.free = {name: v for name, v in variables.items() if v.size > 1}
        self.dimension = len(self.free)
        self.size = math.prod(v.size for v in self.free.values())
        #: For each axis, its number of categories; 0 where the values have an order.
        self.categories = [0 if v.ordered else int(v.size) for v in self.free.values()]
        self.ordered = np.array(self.categories) == 0
        #: For each variable that has pins, their values by their unit coordinates.
        self.pins = {
            name: {variable.encode(value): value for value in values}
            for name, values in (pins or {}).items()
            if isinstance(variable := self.free[name], Real)
        }
        self._discrete = [(i, v) for i, v in enumerate(self.free.values()) if v.size < math.inf]

    def clean(self, x: object) -> Design:
        """A user's design, checked, with the right types. Pinned variables may be left out."""
        if not isinstance(x, Mapping):
            raise InputError(f"a design must be a dict from variable names to values, not {x!r}.")
        for name in x:
            if name not in self.variables:
                raise unknown("variable", name, self.variables)
        design = {}
        for name, variable in self.variables.items():
            if name not in x and name in self.free:
                raise InputError(f"the design lacks the variable {name!r}. Give it a value.")
            with located(f"variable {name!r}"):
                design[name] = variable.clean(x[name]) if name in x else variable.decode(0)
        return design

    def encode(self, x: Design) -> Array:
        return np.array([v.encode(x[name]) for name, v in self.free.items()], dtype=float)

    def decode(self, unit: Array) -> Design:
        coordinates = dict(zip(self.free, unit.tolist(), strict=True))
        design = {name: v.decode(coordinates.get(name, 0)) for name, v in self.variables.items()}
        for name, pins in self.pins.items():
            design[name] = pins.get(coordinates[name], design[name])
        return design

    def column(self, name: str, units: Array) -> Array:
        """The values of a numeric variable at the rows of `units` (n, d)."""
        variable: Any = self.variables[name]
        if name not in self.free:
            return np.full(len(units), float(variable.low))
        coordinates = units[:, list(self.free).index(name)]
        values = variable.numbers(coordinates)
        for unit, value in self.pins.get(name, {}).items():
            values[coordinates == unit] = value
        return values

    def snap(self, units: Array) -> Array:
        """Move each row of `units` (n, d) to the nearest design."""
        snapped = np.clip(units, 0, 1)
        for axis, variable in self._discrete:
            snapped[:, axis] = variable.snap(snapped[:, axis])
        return snapped

    def key(self, x: Design, ignored: Sequence[str] = ()) -> tuple[Any, ...]:
        """A hashable identity of the design, for a fidelity that takes no notice of some variables."""
        return tuple(
            round(v.encode(x[name]), _DECIMALS) if v.size == math.inf else x[name]
            for name, v in self.free.items()
            if name not in ignored
        )

    def designs(self) -> Iterator[Design]:
        """Every design of a space whose `size` is finite."""
        axes = [v.values for v in self.variables.values()]
        for values in itertools.product(*axes):
            yield dict(zip(self.variables, values, strict=True))
