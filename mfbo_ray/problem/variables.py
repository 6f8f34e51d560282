"""Design variables. Each maps its values to the unit interval and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.errors import InputError, boolean, finite, unknown, whole
from mfbo_ray.problem.parsing import match_name, respelled

Array = NDArray[np.float64]


def _check_range(low: float, high: float, log: object) -> None:
    boolean("log", log)
    if low > high:
        raise InputError(f"low ({low:g}) is above high ({high:g}). Swap the bounds.")
    if log and low <= 0:
        raise InputError(f"a log range must lie above zero, but low is {low:g}. Raise low, or drop log.")
    if not math.isfinite(high - low):
        raise InputError("the range from low to high is too wide for a float. Narrow it.")


def _within(value: float, low: float, high: float) -> Any:
    if not low <= value <= high:
        raise InputError(f"{value!r} lies outside the bounds [{low!r}, {high!r}]. Correct it, or widen them.")
    return value


def to_unit(value: Any, low: float, high: float, log: bool) -> Any:
    if log:
        value, low, high = np.log(value), np.log(low), np.log(high)
    return (value - low) / (high - low)


def from_unit(unit: Any, low: float, high: float, log: bool) -> Any:
    if log:
        return np.exp(np.log(low) + unit * (np.log(high) - np.log(low)))
    return low + unit * (high - low)


@dataclass(frozen=True)
class Real:
    """A continuous variable: a float in [low, high]. Equal bounds pin it to that value.

    Args:
        low: The lower bound, in the variable's own units.
        high: The upper bound, in the same units.
        log: Whether it is searched on a log scale, which needs `low` above zero. The default is False.
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", finite("low", self.low))
        object.__setattr__(self, "high", finite("high", self.high))
        _check_range(self.low, self.high, self.log)

    @property
    def size(self) -> float:
        """How many values it can take."""
        return 1 if self.low == self.high else math.inf

    def clean(self, value: object) -> float:
        return _within(finite("its value", value), self.low, self.high)

    def encode(self, value: float) -> float:
        return float(to_unit(value, self.low, self.high, self.log))

    def decode(self, unit: float) -> float:
        if not 0 < unit < 1:  # The bounds themselves, free of rounding.
            return self.low if unit <= 0 else self.high
        return min(max(float(from_unit(unit, self.low, self.high, self.log)), self.low), self.high)

    def snap(self, unit: Array) -> Array:
        return np.clip(unit, 0, 1)


@dataclass(frozen=True)
class Integer:
    """An integer variable, from low to high. Each value owns one cell of the unit interval.

    Args:
        low: The least value, which is included.
        high: The greatest value, which is included. If it equals `low`, the variable is pinned.
        log: Whether it is searched on a log scale, which needs `low` above zero. The default is False.
    """

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", whole("low", self.low))
        object.__setattr__(self, "high", whole("high", self.high))
        _check_range(self.low, self.high, self.log)

    @property
    def size(self) -> float:
        return self.high - self.low + 1

    @property
    def values(self) -> Sequence[int]:
        return range(self.low, self.high + 1)

    def clean(self, value: object) -> int:
        return _within(whole("its value", value), self.low, self.high)

    def encode(self, value: int) -> float:
        return float(self.units(float(value)))

    def decode(self, unit: float) -> int:
        return min(max(int(self.nearest(unit)), self.low), self.high)

    def snap(self, unit: Array) -> Array:
        return self.units(self.nearest(unit))

    def units(self, value: Any) -> Any:
        """`encode` for arrays."""
        return to_unit(value, self.low - 0.5, self.high + 0.5, self.log)

    def nearest(self, unit: Any) -> Any:
        """`decode` for arrays."""
        value = from_unit(unit, self.low - 0.5, self.high + 0.5, self.log)
        return np.clip(np.rint(value), float(self.low), float(self.high))


@dataclass(frozen=True)
class Categorical:
    """A variable that takes one of several values, which have no order.

    Args:
        choices: The values, each listed once: strings, numbers, booleans or None. A single one pins the
            variable.
    """

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.choices, str) or not isinstance(self.choices, Sequence | np.ndarray):
            raise InputError(f"choices must be a list, such as ['al', 'ti'], not {self.choices!r}.")
        choices = [c.item() if isinstance(c, np.generic) else c for c in self.choices]
        if not choices:
            raise InputError("choices is empty. List at least one.")
        for choice in choices:
            if isinstance(choice, float):
                finite("each of choices", choice)
            elif not isinstance(choice, str | int | None):
                raise InputError(
                    f"choices must be strings, numbers, booleans or None, so that they can be recorded, "
                    f"not {choice!r}. Give it a name, and look the name up in the simulator."
                )
            if choices.count(choice) > 1:
                raise InputError(f"choices holds {choice!r} twice. List each once.")
        object.__setattr__(self, "choices", choices)

    @property
    def size(self) -> float:
        return len(self.choices)

    @property
    def values(self) -> Sequence[Any]:
        return self.choices

    def clean(self, value: object) -> Any:
        if value not in self.choices:
            raise unknown("choice", value, map(str, self.choices))
        return self.choices[self.choices.index(value)]

    def encode(self, value: Any) -> float:
        return (self.choices.index(value) + 0.5) / len(self.choices)

    def decode(self, unit: float) -> Any:
        return self.choices[int(self._index(unit))]

    def snap(self, unit: Array) -> Array:
        return (self._index(unit) + 0.5) / len(self.choices)

    def _index(self, unit: Any) -> Any:
        return np.clip(np.floor(unit * len(self.choices)), 0, len(self.choices) - 1)


Variable = Real | Integer | Categorical


def variable_table(variable: Variable) -> dict[str, Any]:
    """A variable as campaign files and the journal spell it."""
    if isinstance(variable, Categorical):
        return {"choices": list(variable.choices)}
    kind = "integer" if isinstance(variable, Integer) else "real"
    return {"type": kind, "low": variable.low, "high": variable.high, "log": variable.log}


def parse_variable(table: object) -> Variable:
    """The inverse of `variable_table`."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected {{ low = 0, high = 1 }} or {{ choices = [...] }}, not {table!r}.")
    kinds: dict[str, Any] = {"real": Real, "integer": Integer, "categorical": Categorical}
    fields = respelled(table, ["type", "low", "high", "log", "choices"])
    typed = "type" in fields
    kind = str(fields.pop("type", "categorical" if "choices" in fields else "real"))
    kind = match_name(kind, kinds) or kind
    if kind not in kinds:
        raise unknown("type", kind, kinds)
    needed, optional = (["choices"], []) if kind == "categorical" else (["low", "high"], ["log"])
    for key in fields:
        if key not in needed + optional:
            others = ["type"] if kind == "categorical" or typed else ["type", "choices"]
            raise unknown("key", key, needed + optional + others)
    for key in needed:
        if key not in fields:
            raise InputError(f"{key} is missing. A {kind} variable needs {' and '.join(needed)}.")
    return kinds[kind](**fields)
