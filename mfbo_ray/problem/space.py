"""The design space as a unit cube, with one axis for each variable that is not pinned."""

import itertools
import math
from array import array
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.equalities import Equalities
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.formula import Formula, in_order
from mfbo_ray.problem.variables import Array, Real, Variable

Design = dict[str, Any]

#: Reals that agree to this many decimals of their range are one design.
DECIMALS = 7


def conditions_of(variables: Mapping[str, Variable]) -> dict[str, Formula]:
    """The `when` of each variable that has one, checked, and after those of the variables that it names."""
    conditions = {name: Formula(v.when) for name, v in variables.items() if v.when is not None}
    for name, condition in conditions.items():
        with located(f"variable {name!r}: when"):
            condition.check_syntax(fix="Write a condition like \"rib == 'box' or rib == 'tube'\".")
            condition.check_names(variables)
            condition({n: variables[n].decode(0.5) for n in condition.names if n in variables})
    return {name: conditions[name] for name in in_order({n: c.names for n, c in conditions.items()}, "when")}


def _columns(variables: Mapping[str, Variable], designs: Sequence[Design]) -> Array:
    """Where the designs lie along the axes of the variables: (designs, variables)."""
    columns = [variable.locate_all([x[name] for x in designs]) for name, variable in variables.items()]
    return np.reshape(columns, (len(variables), len(designs))).T


class Space:
    """Translates between a user's designs and rows of unit coordinates.

    `pins` are single values of real variables that a known constraint asks for. They decode exactly.
    `equalities` are the linear ones that tie real variables, as `Equalities` takes them.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        pins: Mapping[str, list[float]] | None = None,
        equalities: Sequence[Mapping[str, float]] = (),
    ) -> None:
        self.variables = dict(variables)
        self.free = {name: v for name, v in variables.items() if v.size > 1}
        self.dimension = len(self.free)
        sizes = [v.size for v in self.free.values()]
        #: The number of designs. Conditions may leave fewer.
        self.size = math.inf if math.inf in sizes else math.prod(sizes)
        #: For each axis, its number of categories; 0 where the values have an order.
        self.categories = [0 if v.ordered else int(v.size) for v in self.free.values()]
        self.ordered = np.array(self.categories) == 0
        #: For each variable that has pins, their values by their unit coordinates.
        self.pins = {
            name: {variable.encode(value): value for value in values}
            for name, values in (pins or {}).items()
            if isinstance(variable := self.free[name], Real)
        }
        self.conditions = {n: c for n, c in conditions_of(self.variables).items() if n in self.free}
        self.equalities = Equalities(equalities, self.variables) if equalities else None
        #: If only listed designs may run, their unit coordinates (n, d).
        self.rows: Array | None = None
        #: The names in a design that are no variables: the further columns of listed designs.
        self.labels: list[str] = []
        self._axes = {name: axis for axis, name in enumerate(self.free)}
        self._discrete = [(i, v) for i, v in enumerate(self.free.values()) if v.size < math.inf]
        self._reals = {name: v for name, v in self.free.items() if isinstance(v, Real) and not v.step}
        self._others = [name for name in self.free if name not in self._reals]

    def clean(self, x: object) -> Design:
        """A user's design, checked, with the right types.

        Pinned and inactive variables may be left out, and so may those with a `default` and no `when`.
        """
        if not isinstance(x, Mapping):
            raise InputError(f"a design must be a dict from variable names to values, not {x!r}.")
        for name in x:
            if name not in self.variables and name not in self.labels:
                raise unknown("variable", name, [*self.variables, *self.labels])
        design = dict.fromkeys(self.variables)
        for name in [*(n for n in self.variables if n not in self.conditions), *self.conditions]:
            variable = self.variables[name]
            if not self.is_active(name, design) or (name not in x and variable.optional):
                design[name] = variable.default
                continue
            if name not in x and name in self.free:
                raise InputError(f"the design lacks the variable {name!r}. Give it a value.")
            with located(f"variable {name!r}"):
                design[name] = variable.clean(x[name]) if name in x else variable.decode(0)
        return design

    def is_active(self, name: str, x: Design) -> bool:
        """Whether the variable makes a difference in the design."""
        return name not in self.conditions or self.conditions[name].holds(x)

    def holds(self, x: Design) -> bool:
        """Whether a design belongs to the space. One from before the problem was edited may not."""
        return all(variable.holds(x[name]) for name, variable in self.variables.items() if name in x)

    def within(self, units: Array) -> NDArray[np.bool_]:
        """For the rows of `units` (n, d), as `locate` gives them, whether they keep the bounds and steps."""
        return np.abs(self.snap_axes(units) - units).max(1, initial=0) < 1e-9

    def encode(self, x: Design) -> Array:
        """The unit coordinates of a design, moved onto the bounds if it lies beyond them."""
        return np.array([v.encode(x[name]) for name, v in self.free.items()], dtype=float)

    def locate(self, x: Design) -> Array:
        """`encode` for a model's data: a design beyond the bounds keeps its place outside the unit cube."""
        unit = self.encode(x)
        for axis, (name, variable) in enumerate(self.free.items()):
            if variable.numeric and not variable.low <= x[name] <= variable.high:  # type: ignore[union-attr]
                unit[axis] = variable.locate(x[name])  # type: ignore[union-attr]
        return unit

    def locate_all(self, designs: Sequence[Design]) -> Array:
        """`locate` (n, d) for many designs."""
        if self.rows is not None:
            return np.reshape(list(map(self.locate, designs)), (len(designs), self.dimension))
        return _columns(self.free, designs)

    def decode(self, unit: Array) -> Design:
        coordinates = dict(zip(self.free, unit.tolist(), strict=True))
        design = {name: v.decode(coordinates.get(name, 0)) for name, v in self.variables.items()}
        for name, pins in self.pins.items():
            design[name] = pins.get(coordinates[name], design[name])
        for name in self.conditions:
            design[name] = design[name] if self.is_active(name, design) else self.free[name].default
        if tied := self.equalities:
            movable = tied.real & [self.is_active(name, design) for name in tied.names]
            values = tied.polish(np.array([design[name] for name in tied.names], dtype=float), movable)
            design |= itertools.compress(zip(tied.names, values.tolist(), strict=True), movable)
        return design

    def column(self, name: str, units: Array) -> Array:
        """The values of a numeric variable at the rows of `units` (n, d)."""
        variable: Any = self.variables[name]
        if name not in self.free:
            return np.full(len(units), float(variable.low))
        coordinates = units[:, self._axes[name]]
        values = variable.numbers(coordinates)
        for unit, value in self.pins.get(name, {}).items():
            values[coordinates == unit] = value
        return values

    def snap_axes(self, units: Array) -> Array:
        """Move each coordinate of `units` (n, d) to the nearest value of its variable."""
        snapped = np.clip(units, 0, 1)
        for axis, variable in self._discrete:
            snapped[:, axis] = variable.snap(snapped[:, axis])
        return snapped

    def snap(self, units: Array) -> Array:
        """Move each row of `units` (n, d) to the nearest design that keeps the equalities."""
        snapped = self.snap_axes(units)
        if tied := self.equalities:
            axes = [self._axes.get(name, 0) for name in tied.names]
            movable = tied.real & self.active(snapped)[:, axes]
            snapped = self.with_defaults(snapped)
            values = tied.project(
                np.column_stack([self.column(name, snapped) for name in tied.names]), movable
            )
            for column in np.flatnonzero(tied.real):
                moved = self.free[tied.names[column]].units(values[:, column])  # type: ignore[union-attr]
                snapped[:, axes[column]] = moved
        return self.with_defaults(snapped)

    def spread(self, units: Array) -> Array:
        """Rows that fill the cube, moved to fill the part of it that the equalities leave."""
        if not (tied := self.equalities):
            return units
        units = units.copy()
        for name, real, ends in zip(tied.names, tied.real, np.transpose(tied.implied_bounds()), strict=True):
            if real:
                low, high = map(self.free[name].encode, ends)
                units[:, self._axes[name]] = low + (high - low) * units[:, self._axes[name]]
        return self.snap(units)

    def active(self, units: Array) -> NDArray[np.bool_]:
        """For the rows of `units` (n, d), on which axes the variable makes a difference."""
        return self._conditioned(units)[1]

    def with_defaults(self, units: Array) -> Array:
        """The rows with each inactive variable at its default, which is all that a model sees of it."""
        return self._conditioned(units)[0] if self.conditions else units

    def key(self, x: Design, ignored: Sequence[str] = ()) -> Any:
        """A hashable identity of the design, for a fidelity that takes no notice of some variables.

        Its reals are packed into bytes, since a campaign keeps a key for each of its trials.
        """
        reals = [round(v.locate(x[n]) * 10**DECIMALS) for n, v in self._reals.items() if n not in ignored]
        return self._with_others(array("d", reals).tobytes(), x, ignored)

    def keys(self, designs: Sequence[Design], ignored: Sequence[str] = ()) -> list[Hashable]:
        """`key` for many designs."""
        units = _columns({name: v for name, v in self._reals.items() if name not in ignored}, designs)
        rows = np.rint(units * 10**DECIMALS) + 0  # The sum turns −0 into 0.
        return [self._with_others(row.tobytes(), x, ignored) for row, x in zip(rows, designs, strict=True)]

    def designs(self) -> Iterator[Design]:
        """Every design of a space whose `size` is finite."""

        def completed(x: Design, names: list[str]) -> Iterator[Design]:
            if not names:
                yield x
                return
            variable = self.free[names[0]]
            for value in variable.values if self.is_active(names[0], x) else [variable.default]:
                yield from completed(x | {names[0]: value}, names[1:])

        axes = [[None] if name in self.conditions else v.values for name, v in self.variables.items()]
        for values in itertools.product(*axes):
            yield from completed(dict(zip(self.variables, values, strict=True)), list(self.conditions))

    def _with_others(self, reals: bytes, x: Design, ignored: Sequence[str]) -> Hashable:
        if not self._others and not self.labels:
            return reals
        return reals, *[x[name] for name in self._others if name not in ignored], *map(x.get, self.labels)

    def _conditioned(self, units: Array) -> tuple[Array, NDArray[np.bool_]]:
        """`with_defaults` and `active`. A condition is worked out once for each case that the rows hold."""
        units, active = units.copy(), np.ones(units.shape, dtype=bool)
        pinned = {name: v.decode(0) for name, v in self.variables.items() if name not in self.free}
        for name, condition in self.conditions.items() if len(units) else ():
            named = {n: self.free[n] for n in condition.names if n in self.free}
            columns = [0 * units[:, 0], *(v.snap(units[:, self._axes[n]]) for n, v in named.items())]
            cases, rows = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
            designs = (
                pinned | {n: v.decode(u) for (n, v), u in zip(named.items(), case[1:], strict=True)}
                for case in cases.tolist()
            )
            axis = self._axes[name]
            active[:, axis] = np.array(list(map(condition.holds, designs)))[rows]
            units[~active[:, axis], axis] = self.free[name].encode(self.free[name].default)
        return units, active
