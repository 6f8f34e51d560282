"""Designs that differ from the best one in a variable or two, and the axes along which they are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.relevance import slack
from mfbo_ray.problem.errors import unknown
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.variables import Array, Categorical, Integer, Ordinal, Variable
from mfbo_ray.report import style

#: The most variables that get a slice.
SLICES = 8
_STEPS, _CHOICES = 80, 20


@dataclass(frozen=True)
class Sweep:
    """The `values` that one variable takes in a plot. `start` is its value in the design that is varied."""

    name: str
    variable: Variable
    values: list[Any]
    start: Any

    @classmethod
    def of(cls, space: Space, name: str, centre: Array, steps: int = _STEPS) -> "Sweep":
        if name not in space.free:
            raise unknown("variable", name, space.free)
        variable = space.free[name]
        start = variable.decode(float(centre[list(space.free).index(name)]))
        if isinstance(variable, Categorical) and not variable.numeric:
            values = list(variable.choices[:_CHOICES])
            values[-1] = values[-1] if start in values else start
        elif isinstance(variable, Ordinal) and variable.size <= steps:
            values = list(variable.choices)
        else:
            values = sorted({start, *map(variable.decode, np.linspace(0, 1, steps).tolist())})
        return cls(name, variable, values, start)

    @property
    def discrete(self) -> bool:
        """Whether its values are so few that each is drawn by itself."""
        return len(self.values) <= _CHOICES

    @property
    def log(self) -> bool:
        return getattr(self.variable, "log", False)

    @property
    def positions(self) -> Array:
        return np.array(list(map(self.position, self.values)))

    @property
    def own(self) -> float:
        return self.position(self.start)

    def position(self, value: Any) -> float:
        """Where a value lies on the axis. It is NaN for a choice that is not drawn."""
        if self.variable.numeric:
            return float(value)
        return self.values.index(value) if value in self.values else np.nan

    def label(self, axis: Axis) -> None:
        """Give an axis this variable's name, scale and ticks."""
        axis.set_label_text(style.plain(self.name, 30))
        if not self.variable.numeric:
            texts = [style.plain(choice, 14) for choice in self.values]
            crowded = axis is axis.axes.xaxis and len("".join(texts)) > 26
            axis.set_ticks(self.positions, texts, rotation=90 * crowded)
        elif self.log:
            (axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale)("log")
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(0.9, 0.3)))
        elif isinstance(self.variable, Integer):
            axis.set_major_locator(MaxNLocator(6, integer=True))


def designs_along(space: Space, centre: Array, *sweeps: Sweep) -> tuple[Array, Array]:
    """The unit designs for all combinations of the sweeps' values, and which keep the equalities.

    The first sweep varies slowest. Variables that an equality ties to the swept ones make up the difference.
    """
    grids = np.meshgrid(*(list(map(each.variable.encode, each.values)) for each in sweeps), indexing="ij")
    units, fixed = np.tile(centre, (grids[0].size, 1)), [each.name for each in sweeps]
    for name, grid in zip(fixed, grids, strict=True):
        units[:, list(space.free).index(name)] = grid.ravel()
    units, kept = space.with_defaults(units), np.ones(len(units), dtype=bool)
    if tied := space.equalities:
        axes = [list(space.free).index(name) if name in space.free else 0 for name in tied.names]
        movable = tied.real & space.active(units)[:, axes] & ~np.isin(tied.names, fixed)
        values = tied.project(np.column_stack([space.column(name, units) for name in tied.names]), movable)
        for column in np.flatnonzero(tied.real):
            units[:, axes[column]] = list(map(space.free[tied.names[column]].encode, values[:, column]))
        kept = (abs(values @ tied.matrix.T - tied.totals) <= 1e-6 * tied.sizes).all(1)
    return units, kept


def active_among(space: Space, centre: Array, names: Sequence[str]) -> list[str]:
    """Those of the variables that make a difference in a unit design."""
    active = dict(zip(space.free, space.active(centre[None])[0], strict=True))
    return [name for name in names if active[name]]


def slice_panels(count: int) -> tuple[Figure, list[Axes], int]:
    """A figure with a panel for each of `count` slices, and its number of columns."""
    columns = 3 if count in (5, 6) else min(count, 4)
    return *style.panels(count, columns, (min(11 / columns, 5.5), 2.8 if columns > 2 else 3.4)), columns


def anchor(fitted: Fitted) -> tuple[Array, float, str]:
    """The point that slices pass through, the output there, and what to call it.

    On a front, it is the design that is best in an objective, or that comes nearest to a limit.
    """
    result, space, name = fitted.result, fitted.space, fitted.objective
    limit = None if name in result.problem.objectives else result.problem.constraints.get(name)
    if result.problem.uncertain and result.estimate:
        middle = space.decode(np.full(space.dimension, 0.5))
        centre = space.encode(middle | result.estimate.x)
        return centre, float(fitted.interval(centre[None])[1, 0]), "estimated best design"
    if trials := result.pareto or ([result.nearest] if result.nearest else []):
        goal = name if name in result.problem.outputs else result.problem.objective
        sign = result.problem.sign(goal)
        best = min(trials, key=lambda t: slack(limit, t.numbers[name]) if limit else sign * t.numbers[goal])
        return space.encode(best.x), best.numbers[name], "best run" if result.best else "nearest to feasible"
    problem = result.problem
    if name not in problem.objectives and problem.is_composite(problem.objective):
        done, sign = [t for t in result.trials if t.status == "done"], problem.sign(problem.objective)
        centre = space.encode(min(done, key=lambda t: np.inf if t.value is None else sign * t.value).x)
    else:
        leading = fitted if name in problem.objectives else Fitted(result, fitted.model)
        units = leading.data.points[:, :-1].numpy()
        centre = units[(leading.sign * leading.interval(units)[1]).argmin()]
    return centre, float(fitted.interval(centre[None])[1, 0]), "most promising design so far"
