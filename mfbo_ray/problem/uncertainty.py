"""Uncertain inputs and tolerances, which the designer cannot choose, and the robust objective."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfbo_ray.problem.distribution import Distribution, parse_distribution
from mfbo_ray.problem.errors import InputError, boolean, finite, located, positive, unknown
from mfbo_ray.problem.parsing import keyword, respelled, with_keys
from mfbo_ray.problem.variables import Categorical, Ordinal, Real, Variable, is_number


@dataclass(frozen=True)
class Interval:
    """An uncertain input that lies anywhere between two bounds, with no probabilities.

    A design is judged at its worst there.

    Args:
        low: The lower bound, in the input's own units.
        high: The upper bound, which must be above `low`.
    """

    low: float
    high: float

    bounded = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", finite("low", self.low))
        object.__setattr__(self, "high", finite("high", self.high))
        if self.low >= self.high:
            raise InputError(f"low ({self.low:g}) must be below high ({self.high:g}). Swap or widen them.")

    def span(self, tail: float) -> tuple[float, float]:
        return self.low, self.high

    def axis(self, tail: float) -> Real:
        return Real(self.low, self.high)

    def table(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}


@dataclass(frozen=True, init=False)
class Scenarios:
    """An uncertain input that takes one of several values, each with a probability.

    Args:
        values: The values, each listed once: strings, numbers, booleans or None. A dict from values to
            weights gives both arguments.
        weights: A number above zero for each value, to which its probability is proportional. By default they
            are equal.
    """

    values: Sequence[Any]
    weights: Sequence[float]

    bounded = True

    def __init__(
        self, values: Sequence[Any] | Mapping[Any, float], weights: Sequence[float] | None = None
    ) -> None:
        if isinstance(values, Mapping):
            if weights is not None:
                raise InputError("the scenarios are a dict that holds their weights. Leave weights out.")
            weights = list(values.values())
            values = list(values)
        with located("scenarios"):
            choices = Categorical(values).choices
        weights = [1.0] * len(choices) if weights is None else weights
        if not isinstance(weights, Sequence | np.ndarray) or len(weights) != len(choices):
            raise InputError(
                f"weights must list one number for each of {len(choices)} scenarios: {weights!r}."
            )
        object.__setattr__(self, "values", choices)
        object.__setattr__(self, "weights", [positive("each of weights", weight) for weight in weights])

    def axis(self, tail: float) -> Categorical:
        return (Ordinal if all(map(is_number, self.values)) else Categorical)(self.values)

    def table(self) -> dict[str, Any]:
        return {"scenarios": list(self.values), "weights": list(self.weights)}


@dataclass(frozen=True)
class Tolerance:
    """How far a real design variable comes out from its nominal value.

    Args:
        deviation: A number t for the interval ±t, an `Interval`, or a distribution of scipy.stats. It is in
            the variable's units, unless it is `relative`.
        relative: Whether the deviation is a fraction of the nominal value. The default is False.
    """

    deviation: Any
    _: KW_ONLY
    relative: bool = False

    def __post_init__(self) -> None:
        boolean("relative", self.relative)
        if isinstance(self.deviation, Scenarios | Tolerance):
            raise InputError(f"a tolerance is a number, an Interval or a distribution: {self.deviation!r}.")
        _ = self.spread

    @cached_property
    def spread(self) -> Interval | Distribution:
        if isinstance(self.deviation, numbers.Real):
            width = positive("a tolerance", self.deviation)
            return Interval(-width, width)
        return self.deviation if isinstance(self.deviation, Interval) else Distribution(self.deviation)

    @property
    def bounded(self) -> bool:
        return self.spread.bounded

    def applied(self, nominal: Any, deviation: Any) -> Any:
        return nominal * (1 + deviation) if self.relative else nominal + deviation

    def widen(self, variable: Real, tail: float) -> Real:
        """The values that the variable can come out at."""
        ends = [self.applied(v, d) for v in (variable.low, variable.high) for d in self.spread.span(tail)]
        low, high = min(*ends, variable.low), max(*ends, variable.high)
        if variable.log and low <= 0:
            raise InputError(
                f"it takes a variable on a log scale down to {low:g}. Narrow it, or make it relative."
            )
        return Real(low, high, variable.log)

    def table(self) -> dict[str, Any]:
        return {"tolerance": self.spread.table(), "relative": self.relative}


@dataclass(frozen=True)
class MeanDeviation:
    """The robust objective of Eq. 67: weight × mean + (1 − weight) × standard deviation.

    The deviation always counts against a design, so it is subtracted from an objective to maximize.

    Args:
        weight: The mean's share, from 0 to 1. The default is 0.5.
    """

    weight: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", finite("weight", self.weight))
        if not 0 <= self.weight <= 1:
            raise InputError(f"weight is the mean's share, so it must be from 0 to 1, not {self.weight:g}.")


Source = Distribution | Interval | Scenarios | Tolerance
Robustness = MeanDeviation | str


def sources_of(uncertain: Mapping[str, Any], variables: Mapping[str, Variable]) -> dict[str, Source]:
    """A problem's `uncertain`, checked, with its distributions wrapped."""
    sources: dict[str, Source] = {}
    for name, given in uncertain.items():
        with located(f"uncertain input {name!r}"):
            if isinstance(given, Tolerance):
                if name not in variables:
                    raise unknown("variable for a tolerance:", name, variables)
                if not isinstance(variables[name], Real):
                    raise InputError("only a real variable can have a tolerance. Remove it.")
            elif name in variables:
                raise InputError("a variable has this name. Rename one, or give the variable a tolerance.")
            own = isinstance(given, Interval | Scenarios | Tolerance)
            sources[name] = given if own else Distribution(given)
    return sources


def axes_of(variables: Mapping[str, Variable], sources: Mapping[str, Source], tail: float) -> dict[str, Any]:
    """All that a simulator is given: the variables, widened by tolerances, then the uncertain inputs."""
    axes: dict[str, Any] = dict(variables)
    for name, source in sources.items():
        with located(f"uncertain input {name!r}"):
            axes[name] = (
                source.widen(axes[name], tail) if isinstance(source, Tolerance) else source.axis(tail)
            )
    return axes


def parse_source(table: object) -> Any:
    """An uncertain input from its table in a campaign file or the journal."""
    kinds = {"tolerance": ["relative"], "scenarios": ["weights"], "low": ["high"], "high": ["low"]}
    if isinstance(table, Mapping):
        table = respelled(table, [*kinds, "relative", "weights", "distribution", "quantiles", "loc", "scale"])
    if isinstance(table, Mapping) and ("distribution" in table or "quantiles" in table):
        return parse_distribution(table)
    if not isinstance(table, Mapping) or not (kind := next((key for key in kinds if key in table), None)):
        raise InputError(
            'expected { distribution = "norm", loc = 0, scale = 1 }, { low = 0, high = 1 }, '
            f"{{ scenarios = [...], weights = [...] }} or {{ tolerance = 0.1 }}, not {table!r}."
        )
    table = with_keys(table, [kind, *kinds[kind]])
    if kind == "scenarios":
        return Scenarios(table["scenarios"], table.get("weights"))
    if kind == "tolerance":
        deviation = table["tolerance"]
        parsed = deviation if isinstance(deviation, int | float) else parse_source(deviation)
        return Tolerance(parsed, relative=table.get("relative", False))
    if len(table) < 2:
        raise InputError(f"{kinds[kind][0]} is missing. An interval needs low and high.")
    return Interval(**table)


def robustness_table(robust: Robustness) -> Any:
    return {"weight": robust.weight} if isinstance(robust, MeanDeviation) else robust


def parse_robustness(table: Any) -> Robustness:
    """The inverse of `robustness_table`."""
    return MeanDeviation(**with_keys(table, ["weight"])) if isinstance(table, Mapping) else keyword(table)
