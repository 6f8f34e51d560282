"""Undoing a spreadsheet's rounding of a design: to its step, its equalities or its row of the candidates."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.space import Design, Space
from mfbo_ray.problem.variables import Categorical
from mfbo_ray.tables.cells import Choices, is_blank, loose_number

#: A value that comes back may have been rounded by this share of its variable's range.
ROUNDING = 1e-3
_OF_GAP = 0.1  # And by this share of the distance to the next value, if there is a next.
_SINGLE = 2e-7  # The error of a number that has been through single precision.
_EXACT = 1e-14  # An equality that is missed by less holds.


def is_rounded(variable: Any, value: float, told: float) -> bool:
    """Whether `told` is a numeric variable's `value` with fewer digits, and enough of them."""
    reach = value * math.log(variable.high / variable.low) if variable.log else variable.high - variable.low
    if not math.isclose(told, value, rel_tol=1e-9, abs_tol=ROUNDING * reach):
        return False
    last_digit = 10.0 ** int(Decimal(repr(told)).normalize().as_tuple().exponent)
    return math.isclose(told, value, rel_tol=_SINGLE, abs_tol=max(last_digit, _SINGLE * reach))


def unrounded(variable: Any, told: float) -> float:
    """The step, listed number or bound of which `told` is a rounding, or else `told`."""
    if isinstance(variable, Categorical):
        nearest, *others = sorted(variable.choices, key=lambda choice: abs(choice - told))
        gap = abs(others[0] - nearest) if others else math.inf
    elif variable.step and variable.size > 1:
        nearest, gap = variable.decode(variable.encode(told)), variable.step
    else:
        nearest, gap = min(max(told, variable.low), variable.high), math.inf
    return nearest if abs(told - nearest) <= _OF_GAP * gap and is_rounded(variable, nearest, told) else told


def balanced(space: Space, x: Design) -> Design:
    """The design on its equalities, if rounding explains by how much it misses them. Bounds stay."""
    assert space.equalities is not None
    tied = space.equalities
    values = np.array([x[name] for name in tied.names], dtype=float)
    if not _EXACT < (abs(tied.matrix @ values - tied.totals) / tied.sizes).max() <= ROUNDING:
        return x
    movable = tied.real & (tied.low < values) & (values < tied.high)
    movable &= [space.is_active(name, x) for name in tied.names]
    values = tied.polish(tied.project(values[None], movable[None])[0], movable)
    return x | {n: v for n, v, moves in zip(tied.names, values.tolist(), movable, strict=True) if moves}


def label_miss(value: Any, cell: Any) -> float:
    """How far a cell is from a candidate's further value: 0 if the same, and infinity if it is another."""
    if str(cell) == str(value) or (value is None and is_blank(cell)):
        return 0
    if is_blank(cell):
        return 1
    if isinstance(value, float) and (told := loose_number(cell)) is not None:
        return abs(told - value) / (abs(told) + abs(value) or 1)
    return 0.5 if Choices([value]).matches(cell) else math.inf


class CandidateFinder:
    """A finder of the row of the candidates that a table's row stands for.

    `titles` has the title of each further column.
    """

    def __init__(self, space: Space, titles: Mapping[str, str]) -> None:
        from scipy.spatial import KDTree  # Slow to import.

        self._space, self._titles, self._tree = space, titles, KDTree(space.rows)

    def find(self, x: Design, labels: Mapping[str, Any]) -> Design:
        """The nearest row within rounding that has the `labels`. If none has, the design is kept as given."""
        space, ranked = self._space, []
        unit = Space.encode(space, x)
        for row in self._tree.data[self._tree.query_ball_point(unit, ROUNDING, math.inf)]:
            design = space.decode(row)
            if not all(is_rounded(v, design[n], x[n]) for n, v in space.free.items() if v.numeric):
                continue
            if (miss := sum(label_miss(design[name], cell) for name, cell in labels.items())) < math.inf:
                ranked.append(((miss, abs(Space.encode(space, design) - unit).max()), design))
        if not ranked:
            return x | {name: None if is_blank(cell := labels.get(name)) else cell for name in space.labels}
        (rank, first), *others = sorted(ranked, key=lambda each: each[0])
        if others and others[0][0] == rank:
            name = next(name for name in [*space.labels, *x] if first[name] != others[0][1][name])
            raise InputError(
                f"it fits two of the candidates, with {name} = {first[name]!r:.80} and "
                f"{others[0][1][name]!r:.80}. Say which in the column {self._titles.get(name, name)!r}."
            )
        return first
