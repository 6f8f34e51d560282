"""Design variables. Each maps its values to the unit interval and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from decimal import Decimal
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.errors import InputError, boolean, finite, located, positive, unknown, whole
from mfbo_ray.problem.parsing import match_name, respelled

Array = NDArray[np.float64]

_OFF_STEP = 1e-6  # Of a step: how far rounding may have moved a value.


def to_unit(value: Any, low: float, high: float, log: bool) -> Any:
    if log:
        value, low, high = np.log(value), np.log(low), np.log(high)
    return (value - low) / (high - low)


def from_unit(unit: Any, low: float, high: float, log: bool) -> Any:
    if log:
        return np.exp(np.log(low) + unit * (np.log(high) - np.log(low)))
    return low + unit * (high - low)


def is_number(value: object) -> bool:
    """Whether a plain value is a number, and no boolean."""
    return isinstance(value, int | float) and not isinstance(value, bool)


@dataclass(frozen=True, repr=False)
class _Variable:
    """What all kinds of variables share: the condition under which one is active."""

    #: Whether its values lie along its axis in an order.
    ordered: ClassVar[bool] = True

    when: str | None = field(default=None, kw_only=True)
    default: Any = field(default=..., kw_only=True)  # None may be a choice.

    def __repr__(self) -> str:
        given = [f for f in fields(self) if not f.kw_only or getattr(self, f.name) is not f.default]
        parts = [f"{f.name}={getattr(self, f.name)!r}" for f in sorted(given, key=lambda f: bool(f.kw_only))]
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def gap(self: Any) -> float:
        """The distance between neighbouring values, in unit coordinates."""
        return 1 / self.size

    @property
    def optional(self) -> bool:
        """Whether it is always active, and has a `default` for the designs and tables that lack it."""
        return self.when is None and self.default is not ...

    def _settle_default(self: Any, first: Any, none_is_a_value: bool = False) -> None:
        unset = self.default is ... or (self.default is None and not none_is_a_value)
        if self.when is not None and not isinstance(self.when, str):
            raise InputError(f"when must be a formula in quotes, such as 'ribs > 0', not {self.when!r}.")
        with located("default"):
            default = self.clean(self.default) if not unset else ... if self.when is None else first
        object.__setattr__(self, "default", default)


class _Range(_Variable):
    """The numbers from `low` to `high`. With a `step`, each value owns one cell of the unit interval."""

    numeric = True
    low: Any
    high: Any
    log: bool
    step: Any

    def _check(self) -> None:
        boolean("log", self.log)
        if self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g}). Swap the bounds.")
        if self.log and self.low <= 0:
            raise InputError(
                f"a log range must lie above zero, but low is {self.low:g}. Raise low, or drop log."
            )
        if not math.isfinite((self.high - self.low) / (self.step or 1)):
            raise InputError("the range from low to high is too wide for a float. Narrow it.")
        if self.size == 1 and self.low < self.high:
            raise InputError(f"step ({self.step:g}) is wider than the range from low to high. Lower it.")
        self._settle_default(self.low)

    @cached_property
    def size(self) -> float:
        """How many values it can take."""
        if self.step is None:
            return 1 if self.low == self.high else math.inf
        if isinstance(self.step, int):
            return (self.high - self.low) // self.step + 1
        return math.floor((self.high - self.low) / self.step + _OFF_STEP) + 1

    @property
    def values(self) -> Sequence[Any]:
        """Its values, if they are finitely many."""
        return [self.low] if self.size == 1 else [self._value(index) for index in range(int(self.size))]

    def encode(self, value: float) -> float:
        return self.locate(min(max(value, self.low), self.high))

    def locate(self, value: float) -> float:
        """`encode`, but a value beyond the bounds lies beyond 0 or 1."""
        return float(to_unit(float(value), *self._ends, self.log))

    def locate_all(self, values: Sequence[float]) -> Array:
        """`locate` for many values."""
        return to_unit(np.array(values, dtype=float), *self._ends, self.log)

    def holds(self, value: Any) -> bool:
        steps = 0 if self.step is None else (value - self.low) / self.step
        return bool(self.low <= value <= self.high and abs(steps - round(steps)) <= _OFF_STEP)

    def decode(self, unit: float) -> Any:
        if self.step is not None:
            return self._value(min(int(self._index(unit)), int(self.size) - 1))
        if not 0 < unit < 1:  # The bounds themselves, free of rounding.
            return self.low if unit <= 0 else self.high
        return min(max(float(from_unit(unit, *self._ends, self.log)), self.low), self.high)

    def snap(self, unit: Array) -> Array:
        return np.clip(unit, 0, 1) if self.step is None else self.units(self.numbers(unit))

    def units(self, values: Any) -> Any:
        """`encode` for arrays. A value beyond the bounds is moved onto them."""
        return to_unit(np.clip(values, float(self.low), float(self.high)), *self._ends, self.log)

    def numbers(self, units: Array) -> Array:
        """`decode` for arrays, up to rounding."""
        if self.step is not None:
            return float(self.low) + float(self.step) * self._index(units)
        inside = np.clip(from_unit(units, *self._ends, self.log), self.low, self.high)
        return np.where(units <= 0, self.low, np.where(units >= 1, self.high, inside))

    def slope(self, value: Any) -> Any:
        """The derivative of the value by its unit coordinate."""
        low, high = self._ends
        return value * math.log(high / low) if self.log else high - low

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The numbers at the unit coordinates 0 and 1."""
        if self.step is None:
            return self.low, self.high
        below = min(self.step, self.low) if self.log else self.step
        return self.low - below / 2, self._value(int(self.size) - 1) + self.step / 2

    def _index(self, unit: Any) -> Any:
        first, shift = divmod(self.low, self.step)  # So that a tie goes to the even value.
        steps = np.rint((from_unit(unit, *self._ends, self.log) - shift) / self.step) - float(first)
        return np.clip(steps, 0, float(self.size - 1))

    def _value(self, index: int) -> Any:
        if isinstance(self.step, int):
            return self.low + index * self.step
        # In decimals, so that three steps of 0.1 make 0.3, and three of a third make 1.
        return min(float(f"{Decimal(repr(self.low)) + index * Decimal(repr(self.step)):.15g}"), self.high)

    def _within(self, value: Any) -> Any:
        near = value
        if self.step is not None and abs(value - min(max(value, self.low), self.high)) < self.step:
            near = self._value(min(max(round((value - self.low) / self.step), 0), int(self.size) - 1))
            near = value if self.step == 1 and isinstance(value, int) else near
            if abs(near - value) <= _OFF_STEP * self.step:
                value = near
        if not self.low <= value <= self.high:
            raise InputError(
                f"{value!r} lies outside the bounds [{self.low!r}, {self.high!r}]. Correct it, or widen them."
            )
        if near != value:
            raise InputError(f"{value!r} is not among the steps of {self.step!r}. The nearest is {near!r}.")
        return value


@dataclass(frozen=True, repr=False)
class Real(_Range):
    """A continuous variable: a float in [low, high]. Equal bounds pin it to that value.

    Args:
        low: The lower bound, in the variable's own units.
        high: The upper bound, in the same units.
        log: Whether it is searched on a log scale, which needs `low` above zero. The default is False.
        step: With it, the only values are `low`, `low + step` and so on, up to `high`. By default any is.
        when: A formula of other variables. Where it is false, this one is inactive. By default it never is.
        default: Its value while it is inactive, and in trials from before it was added to a campaign. With
            `when`, the default is `low`.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", finite("low", self.low))
        object.__setattr__(self, "high", finite("high", self.high))
        if self.step is not None:
            object.__setattr__(self, "step", positive("step", self.step))
        self._check()

    def clean(self, value: object) -> float:
        return self._within(finite("its value", value))


@dataclass(frozen=True, repr=False)
class Integer(_Range):
    """An integer variable, from low to high.

    Args:
        low: The least value, which is included.
        high: The greatest value, which is included. If it equals `low`, the variable is pinned.
        log: Whether it is searched on a log scale, which needs `low` above zero. The default is False.
        step: The distance between its values, counted from `low`. The default is 1.
        when: A formula of other variables. Where it is false, this one is inactive. By default it never is.
        default: Its value while it is inactive, and in trials from before it was added to a campaign. With
            `when`, the default is `low`.
    """

    low: int
    high: int
    log: bool = False
    step: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", whole("low", self.low))
        object.__setattr__(self, "high", whole("high", self.high))
        object.__setattr__(self, "step", whole("step", self.step, least=1))
        self._check()

    @property
    def values(self) -> Sequence[int]:
        return range(self.low, self.high + 1, self.step)

    def nearest(self, unit: Any) -> Any:
        """The released name of `numbers`."""
        return self.numbers(unit)

    def clean(self, value: object) -> int:
        return self._within(whole("its value", value))


def _choices(key: str, given: object) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray):
        raise InputError(f"{key} must be a list, such as ['al', 'ti'], not {given!r}.")
    choices = [c.item() if isinstance(c, np.generic) else c for c in given]
    if not choices:
        raise InputError(f"{key} is empty. List at least one.")
    seen = set()
    for choice in choices:
        if isinstance(choice, float):
            finite(f"each of {key}", choice)
        elif not isinstance(choice, str | int | None):
            raise InputError(
                f"{key} must be strings, numbers, booleans or None, so that they can be recorded, "
                f"not {choice!r}. Give it a name, and look the name up in the simulator."
            )
        if choice in seen:
            raise InputError(f"{key} holds {choice!r} twice. List each once.")
        seen.add(choice)
    return choices


@dataclass(frozen=True, repr=False)
class Categorical(_Variable):
    """A variable that takes one of several values, which have no order.

    Args:
        choices: The values, each listed once: strings, numbers, booleans or None. A single one pins the
            variable.
        when: A formula of other variables. Where it is false, this one is inactive. By default it never is.
        default: Its value while it is inactive, and in trials from before it was added to a campaign. With
            `when`, the default is the first choice.
    """

    ordered: ClassVar[bool] = False

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "choices", _choices("choices", self.choices))
        self._settle_default(self.choices[0], None in self.choices)

    @property
    def size(self) -> float:
        return len(self.choices)

    @property
    def values(self) -> Sequence[Any]:
        return self.choices

    @property
    def numeric(self) -> bool:
        """Whether its values are numbers along an axis, which can be summed and have a slope."""
        return False

    def clean(self, value: object) -> Any:
        if value not in self.choices:
            raise unknown("choice", value, map(str, self.choices))
        return self.choices[self.choices.index(value)]

    def holds(self, value: Any) -> bool:
        return value in self.choices

    def encode(self, value: Any) -> float:
        return float(self._positions[self.choices.index(value)])

    def locate_all(self, values: Sequence[Any]) -> Array:
        """The unit coordinates of many values. An `Ordinal`'s number may lie beyond 0 or 1."""
        units = {value: self._unclipped(value) for value in set(values)}
        return np.array([units[value] for value in values], dtype=float)

    def _unclipped(self, value: Any) -> float:
        return self.encode(value)

    def decode(self, unit: float) -> Any:
        return self.choices[int(self.index(unit))]

    def snap(self, unit: Array) -> Array:
        return self._positions[self.index(unit)]

    def index(self, unit: Any) -> Any:
        """The place among the choices of the one at each unit coordinate."""
        return np.clip(np.floor(unit * len(self.choices)), 0, len(self.choices) - 1).astype(int)

    @cached_property
    def _positions(self) -> Array:
        return (np.arange(len(self.choices)) + 0.5) / len(self.choices)


@dataclass(frozen=True, init=False, repr=False)
class Ordinal(Categorical):
    """A variable that takes one of several values which have an order, such as stock sizes.

    Args:
        values: The values, each listed once. Numbers lie along the axis by their size. Other values, such as
            "soft" and "hard", lie evenly in the order given.
        log: Whether numbers lie on a log scale, which needs them above zero. The default is False.
        when: A formula of other variables. Where it is false, this one is inactive. By default it never is.
        default: Its value while it is inactive, and in trials from before it was added to a campaign. With
            `when`, the default is the lowest.
    """

    ordered: ClassVar[bool] = True

    log: bool = False

    def __init__(
        self, values: Sequence[Any], log: bool = False, *, when: str | None = None, default: Any = ...
    ) -> None:
        boolean("log", log)
        listed = _choices("values", values)
        numbers = list(filter(is_number, listed))
        if 0 < len(numbers) < len(listed):
            raise InputError(f"values mixes numbers with others: {listed!r:.200}. List only the one kind.")
        if log and min(numbers, default=0) <= 0:
            raise InputError("a log scale needs values that are numbers above zero. Drop log.")
        object.__setattr__(self, "log", log)
        super().__init__(sorted(numbers) or listed, when=when, default=default)

    def __repr__(self) -> str:
        return super().__repr__().replace("choices=", "values=", 1)

    @property
    def numeric(self) -> bool:
        return is_number(self.choices[0])

    @property
    def low(self) -> Any:
        return self.choices[0]

    @property
    def high(self) -> Any:
        return self.choices[-1]

    @property
    def gap(self) -> float:
        return float(np.diff(self._positions).max(initial=0))

    def encode(self, value: Any) -> float:
        """A number that is not listed lies between its neighbours, or at the nearer end."""
        if value in self.choices or not self.numeric:
            return super().encode(value)
        return self.locate(min(max(value, self.low), self.high))

    def _unclipped(self, value: Any) -> float:
        return (
            self.locate(value) if self.numeric and not self.low <= value <= self.high else self.encode(value)
        )

    def locate(self, value: float) -> float:
        """Where any number lies along the axis, also beyond 0 or 1."""
        return float(((np.log(value) if self.log else value) - self._line[0]) / np.ptp(self._line))

    def index(self, unit: Any) -> Any:
        return np.searchsorted((self._positions[1:] + self._positions[:-1]) / 2, unit)

    def numbers(self, units: Array) -> Array:
        """`decode` for arrays, of numeric values."""
        return np.array(self.choices, dtype=float)[self.index(units)]

    def slope(self, value: Any) -> Any:
        """The derivative of a numeric value by its unit coordinate."""
        return np.ptp(self._line) * (value if self.log else 1)

    @cached_property
    def _line(self) -> Array:
        """The values on their scale, between two ends that lie half a gap further out."""
        line = np.array(self.choices if self.numeric else range(len(self.choices)), dtype=float)
        line = np.log(line) if self.log else line
        gaps = np.diff(line) if len(line) > 1 else [1]
        return np.concatenate([[line[0] - gaps[0] / 2], line, [line[-1] + gaps[-1] / 2]])

    @cached_property
    def _positions(self) -> Array:
        return (self._line[1:-1] - self._line[0]) / np.ptp(self._line)


Variable = Real | Integer | Categorical

#: For each type of variable: its class, the keys that it needs, and its own further keys.
_KINDS: dict[str, tuple[Any, list[str], list[str]]] = {
    "real": (Real, ["low", "high"], ["log", "step"]),
    "integer": (Integer, ["low", "high"], ["log", "step"]),
    "categorical": (Categorical, ["choices"], []),
    "ordinal": (Ordinal, ["values"], ["log"]),
}


def has_place(variable: Variable, value: Any) -> bool:
    """Whether a model can place a value on the variable's axis, within its bounds or beyond them."""
    if not variable.numeric:
        return variable.holds(value)
    if not is_number(value) or variable.size == 1:
        return is_number(value) and variable.holds(value)
    return value > 0 or not getattr(variable, "log", False)


def variable_table(variable: Variable) -> dict[str, Any]:
    """A variable as campaign files and the journal spell it."""
    table: dict[str, Any] = {"choices": list(variable.choices)} if isinstance(variable, Categorical) else {}
    if isinstance(variable, Ordinal):
        table = {"values": table["choices"], "log": variable.log}
    elif not isinstance(variable, Categorical):
        kind, plain = ("integer", 1) if isinstance(variable, Integer) else ("real", None)
        table = {"type": kind, "low": variable.low, "high": variable.high, "log": variable.log}
        table |= {} if variable.step == plain else {"step": variable.step}
    table |= {} if variable.when is None else {"when": variable.when}
    return table | ({} if variable.default is ... else {"default": variable.default})


def parse_variable(table: object) -> Variable:
    """The inverse of `variable_table`."""
    if not isinstance(table, Mapping):
        raise InputError(
            f"expected {{ low = 0, high = 1 }}, {{ values = [...] }} or {{ choices = [...] }}, not {table!r}."
        )
    keys = respelled(table, ["type", "low", "high", "log", "step", "choices", "values", "when", "default"])
    implied = "categorical" if "choices" in keys else "ordinal" if "values" in keys else "real"
    others = ["choices", "values"] * (implied == "real" and "type" not in keys)
    kind = str(keys.pop("type", implied))
    kind = match_name(kind, _KINDS) or kind
    if kind not in _KINDS:
        raise unknown("type", kind, _KINDS)
    make, needed, optional = _KINDS[kind]
    for key in keys:
        if key not in (known := [*needed, *optional, "when", "default"]):
            raise unknown("key", key, [*known, "type", *others])
    for key in needed:
        if key not in keys:
            raise InputError(f"{key} is missing. A variable of type {kind} needs {' and '.join(needed)}.")
    return make(**keys)
