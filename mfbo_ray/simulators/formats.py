"""Refusing a placeholder's format under which the solver would not get the number that is recorded."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Categorical, is_number

_OF_RANGE = 5e-3  # Rounding may move a value by this share of its range, which leaves a hundred values.
_OF_GAP = 1e-2  # And by this share of the distance to the next value, or on a log scale, of itself.
_OF_CONSTANT = 1e-3
_SAMPLES = 64
_PARTS = re.compile(r"(?P<flags>[<>^]?\+?[#0]?)(?P<width>\d*)(?:\.\d+)?(?P<kind>[a-zA-Z]?)")


def sample_designs(problem: Problem) -> list[Design]:
    """Designs that span the space: some of its corners, and points that spread evenly along each axis."""
    space, rng = problem.space, np.random.default_rng(0)
    corners = rng.integers(2, size=(_SAMPLES // 2, space.dimension))
    even = (np.arange(_SAMPLES)[:, None] + rng.random((_SAMPLES, space.dimension))) / _SAMPLES
    return [space.decode(unit) for unit in np.vstack([corners, 1 - corners, rng.permuted(even, axis=0)])]


@dataclass(frozen=True)
class Spread:
    """The values that a placeholder takes, and what it takes to tell them apart."""

    values: Sequence[Any]
    log: bool = False
    #: The least distance between two values, if they are discrete.
    gap: float = math.inf
    #: The values that must not become zero.
    exact: Sequence[Any] = ()

    @classmethod
    def of(cls, problem: Problem, name: str, values: Sequence[Any]) -> "Spread":
        """The spread of a variable, knob, param or formula that has these `values` at some designs."""
        knobs = problem.range.knobs if problem.range else {}
        variables: dict[str, Any] = {**knobs, **problem.space.variables}
        variable = knobs.get(name.removeprefix("fidelity.")) or variables.get(name)
        if variable is None:
            inputs = [n for formula in problem.formulas.steps(name).values() for n in formula.names]
            return cls(values, log=any(getattr(variables.get(n), "log", False) for n in inputs))
        if isinstance(variable, Categorical):
            numbers = sorted(filter(is_number, variable.choices))
            gap = min((above - below for below, above in itertools.pairwise(numbers)), default=math.inf)
            return cls(variable.choices, gap=gap, exact=numbers)
        return cls(values, variable.log, variable.step or math.inf, [variable.low, variable.high])

    def fault(self, spec: str) -> str | None:
        """What is wrong with the format, if anything."""
        numbers = [value for value in self.values if is_number(value) and math.isfinite(value)]
        others = [str(v).lower() if isinstance(v, bool) else v for v in self.values if not is_number(v)]
        texts = {}
        for value in [*numbers, *others]:
            try:
                texts[value] = format(value, spec)
            except (TypeError, ValueError):
                return f"does not suit the value {value!r}"
        if len({texts[other] for other in others}) < len(set(others)):
            return "gives two choices the same text"
        low, high = min(numbers, default=0), max(numbers, default=0)
        for value in numbers:
            sent = float(texts[value])
            is_lost = sent == 0 and value != 0 and value in self.exact
            if is_lost or abs(sent - value) > self._allowed_error(value, low, high):
                return f"would send {value:.12g} as {texts[value].strip()}"
        longest, width = max(texts.values(), key=len, default=""), _width(spec)
        if width and len(longest) > width:
            return f"would send {longest}, which overflows its {width} characters"
        return None

    def better(self, spec: str) -> str | None:
        """A format that has no fault, if possible of the same width."""
        if not _width(spec):
            specs = [".6e", ".16e"]
        else:
            kinds = ["d", "s", *(f".{digits}{kind}" for digits in range(16, -1, -1) for kind in "ef")]
            widths = range(_width(spec), _width(spec) + 24)
            specs = [f"{_parts(spec)['flags']}{width}{kind}" for width in widths for kind in kinds]
            specs = list(filter(_width, specs))
        return next((each for each in specs if not self.fault(each)), None)

    def _allowed_error(self, value: float, low: float, high: float) -> float:
        if low == high:
            return _OF_CONSTANT * abs(value)
        gap = min(self.gap, value) if self.log and low > 0 else self.gap
        return min(_OF_RANGE * (high - low), _OF_GAP * gap)


def check_format(name: str, spec: str, spread: Spread) -> None:
    if fault := spread.fault(spec):
        better = spread.better(spec)
        advice = f"Write {{{name}:{better}}}" if better else f"Write {{{name}}}"
        if _parts(spec)["kind"] == "d" or spec.endswith(".0f"):
            advice += ". For whole numbers, use an integer variable, or round() in a formula"
        raise InputError(f"the format in {{{name}:{spec}}} {fault}. {advice}.")


def _width(spec: str) -> int:
    """The width of the format's field. One that not even 0 fits, as in 1.4f, stands for no field."""
    parts = _parts(spec)
    width = int(parts["width"] or 0)
    return width if parts["kind"] == "s" or len(format(0, spec)) <= width else 0


def _parts(spec: str) -> re.Match[str]:
    parts = _PARTS.fullmatch(spec)
    assert parts
    return parts
