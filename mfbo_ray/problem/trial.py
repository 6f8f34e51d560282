"""One run of the simulator, and the one place that decides whether its answer is a value."""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from decimal import Decimal
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.parsing import Names
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.statuses import Status as Status
from mfbo_ray.problem.statuses import Verdict, field_reader, verdict_of
from mfbo_ray.problem.variables import Array

#: The statuses of a trial that does not run again.
ENDED = ("done", "failed", "discarded")

#: The `origin` of results that the user brought along.
ADDED = "data"
#: The origins of designs that the user asked for: at any time, and by the setting `first`.
ENQUEUED, FIRST = "enqueued", "first"
#: The key under which an answer holds its derivatives.
GRADIENT = "gradient"


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One run of a design at a fidelity, as it stood at one moment.

    Args:
        id: Its number in the campaign, from 0.
        x: The simulator's inputs by name, in their own units: the design, and any uncertain inputs.
        fidelity: The fidelity's name; or in a `FidelityRange`, a dict with each knob's value.
        status: "running", the default, "done", "failed", "cancelled" or "discarded".
        value: The first objective, in the user's units and sign. It is None, the default, unless the trial is
            done, and also if a cheap run did not give it.
        outputs: By name, every number that the simulator gave, the lists that the problem names, and the
            numbers of `derived`. It is empty by default.
        cost: Its cost in the budget's units; while it runs, what is reserved for it. The default is 0.
        seconds: How long it ran. It is None, the default, if that is not known.
        error: Why it failed. It is None, the default, unless it did.
        stderr: The standard errors of outputs, by name and in their units. It is empty by default.
        gaps: For each objective that is a `Match`, the RMS gap of its list. It is empty by default.
        gradient: The derivatives that the simulator gave, by output and then by variable, in their own units.
            It is empty by default.
        origin: What proposed it. The default, "data", marks a result that the user added, which takes nothing
            from the budget. "enqueued" and "first" mark designs that the user asked for.
        node: The name of the machine that ran it. It is None, the default, if that is not known.
        started: When it started, in seconds since the epoch on `node`. It is None, the default, if that is
            not known.
        finished: When it ended, on the same clock. It is None, the default, if that is not known.
    """

    id: int
    x: Design
    fidelity: Name
    status: Status = "running"
    value: float | None = None
    outputs: dict[str, Any] = field(default_factory=dict)
    cost: float = 0.0
    seconds: float | None = None
    error: str | None = None
    stderr: dict[str, float] = field(default_factory=dict)
    gaps: dict[str, float] = field(default_factory=dict)
    gradient: dict[str, dict[str, Any]] = field(default_factory=dict)
    origin: str = ADDED
    node: str | None = None
    started: float | None = None
    finished: float | None = None

    @property
    def numbers(self) -> dict[str, float]:
        """The outputs without the lists, for each of which a match has its gap."""
        return {name: value for name, value in self.outputs.items() if type(value) is not list} | self.gaps

    @property
    def charge(self) -> Decimal:
        """What the trial takes from the budget. It is a Decimal, so that ten runs of 0.1 make exactly 1."""
        free = self.origin == ADDED or self.status == "cancelled"
        return Decimal(0) if free else exact(self.cost)


def is_chosen(origin: str) -> bool:
    """Whether a trial of this origin was proposed by a model."""
    return origin not in (ADDED, ENQUEUED, FIRST) and not origin.endswith("design")


@lru_cache(maxsize=256, typed=True)
def exact(amount: float) -> Decimal:
    """A cost as the user wrote it."""
    return Decimal(repr(amount))


class BadAnswer(Exception):
    """A simulator gave no usable value. The message is the failed trial's reason."""


def read_outputs(
    answer: object,
    required: Sequence[str],
    cheap: bool = False,
    objectives: Container[str] | None = None,
    lists: Container[str] = (),
    own: Iterable[str] = (),
) -> dict[str, Any]:
    """The outputs in a simulator's answer. A bare number or list fills the first of `required`.

    Further outputs are kept where they are finite numbers, or are among `lists`. A dict under `stderr` gives
    `stderr.NAME`, and one under `gradient` stays there. A `cheap` run may leave out all but one of
    `required`, or give None for them. NaN is still a failure.

    A boolean is refused for `objectives`, by default the first of `required`. Elsewhere it stays a boolean,
    so that what a worker has read can be read again.

    An answer that says that its run failed is refused. `required`, and the user's `own` further names, such
    as those of variables that the answer may echo, say nothing of that.
    """
    if answer is None:
        raise BadAnswer(f"the simulator returned None, not a value for {required[0]!r}")
    given = by_name(answer, required)
    _check_status(given, required, own)
    outputs: dict[str, Any] = {}
    offered = [name for name in required if given.get(name) is not None]
    for name in offered if cheap and offered else required:
        if name not in given:
            raise BadAnswer(f"the output {name!r} is missing from the answer {reprlib.repr(given)}")
        if name in lists and (array := _array(given[name])) is not None:
            if len(faults := np.argwhere(~np.isfinite(array))):
                raise BadAnswer(f"the output {name!r} is not finite at index {faults[0, 0]}")
            outputs[name] = array.tolist()
            continue
        number = _number(given[name])
        if number is None:
            hint = f". Match it, or reduce it in derived, as max({name}) does"
            hint = " or a list of them" if name in lists else hint * (_array(given[name]) is not None)
            raise BadAnswer(f"the output {name!r} is {reprlib.repr(given[name])}, not a number{hint}")
        if isinstance(number, bool) and name in (required[:1] if objectives is None else objectives):
            raise BadAnswer(f"the objective {name!r} is {number}, not a number. Only a limit takes a boolean")
        if not math.isfinite(number):
            hint = ". If this fidelity never computes it, leave it out" if cheap and offered[1:] else ""
            raise BadAnswer(
                f"the output {name!r} is {'NaN or missing' if math.isnan(number) else 'infinite'} "
                f"({number}){hint}"
            )
        outputs[name] = number
    if GRADIENT not in outputs and (gradient := _fields(given.get(GRADIENT))):
        outputs[GRADIENT] = {
            str(name): {str(n): _finite(s, True) for n, s in _fields(part).items()} or _finite(part, True)
            for name, part in gradient.items()
        }
    elif _fields(given.get(f"{GRADIENT}s")):  # These two are passed on, to be warned of.
        outputs.setdefault(GRADIENT, {f"{GRADIENT}s": None})
    elif GRADIENT not in lists and (flat := _array(given.get(GRADIENT))) is not None and flat.size > 1:
        outputs.setdefault(GRADIENT, {required[0]: None})
    nested = {f"stderr.{name}": error for name, error in _fields(given.get("stderr")).items()}
    for name, value in (given | nested).items():
        if name not in outputs and (finite := _finite(value, name in lists)) is not None:
            outputs[str(name)] = finite
    return outputs


def _check_status(given: Mapping[Any, Any], required: Iterable[str], own: Iterable[str]) -> None:
    names = [*required, *own]
    # A part of an answer, such as its "info", counts only where it tells of a failure.
    inner = (_verdict(part, names) for part in given.values() if isinstance(part, Mapping))
    verdict = next((found for found in inner if found.status == "failed"), None) or _verdict(given, names)
    if verdict.status == "unknown":
        raise BadAnswer(
            f"the answer's {verdict.words}, which is not known to mean success. If it does, write done. "
            f"If it says nothing of how the run ended, give it another name"
        )
    if verdict.status not in ("done", "code", "nothing"):
        raise BadAnswer(f"the answer says that it is no result: {verdict.words}")


def _verdict(given: Mapping[Any, Any], own: Iterable[str]) -> Verdict:
    readers = {title: field_reader(title, value) for title, value in given.items() if isinstance(title, str)}
    fields = [(title, scalar(given[title]), read) for title, read in readers.items() if read]
    taken = Names(own if fields else ())
    return verdict_of(found for found in fields if not taken.matches(found[0]))


def by_name(answer: object, names: Sequence[str]) -> dict[Any, Any]:
    """The values in an answer by name. A lone value is the first of `names`, unless labelled as another."""
    parts = _fields(answer)
    if isinstance(answer, Mapping) or any(name in parts for name in names):
        return parts
    return parts if parts and _number(answer) is None else {names[0]: answer}


def scalar(value: Any) -> Any:
    """The plain value in a scalar of NumPy, pandas or torch, or in an array or a table of one element.

    It is NaN for a value that is masked, NA, NaT or a Decimal's NaN. Anything else stays as it is.
    """
    if value is None or type(value) in (float, int, bool, str):
        return value
    inner = value
    with contextlib.suppress(ValueError, RuntimeError, TypeError, AttributeError):  # It is no single value.
        # The mask comes first, since item() gives whatever lies beneath it.
        if np.ma.is_masked(value) and np.size(value) == 1:
            return math.nan
        if callable(getattr(value, "item", None)):
            inner = value.item()
        elif hasattr(value, "__array__") and np.size(value) == 1:
            inner = np.asarray(value).item()
        if type(inner) is not type(value):  # An array of objects may hold a tensor.
            return math.nan if inner is None else scalar(inner)  # NumPy's NaT gives None.
    marked = type(value).__name__ in ("NAType", "NaTType")  # By name, since workers do not import pandas.
    return math.nan if marked or (isinstance(value, Decimal) and value.is_nan()) else inner


def is_missing(value: object) -> bool:
    """Whether a plain value, as `scalar` gives it, is None or NaN."""
    return value is None or (isinstance(value, float) and math.isnan(value))


def split_errors(answer: dict[str, Any], required: Sequence[str]) -> tuple[dict[str, Any], dict[str, float]]:
    """The outputs, and the standard errors among them: `stderr` of the first objective, and `stderr.NAME`."""
    outputs, errors = {}, {}
    for key, value in answer.items():
        name = required[0] if key == "stderr" else key.removeprefix("stderr.")
        if name != key and name in answer and key not in required and isinstance(value, float) and value >= 0:
            errors[name] = value
        else:
            outputs[key] = value
    return outputs, errors


def _fields(answer: Any) -> dict[Any, Any]:
    """The named parts of a dict, Series, DataFrame, named tuple, NumPy record, dataclass or namespace."""
    if isinstance(answer, Mapping):
        return dict(answer)
    if callable(getattr(answer, "keys", None)):
        return {name: answer[name] for name in list(answer.keys()) if isinstance(name, str)}
    if names := getattr(getattr(answer, "dtype", None), "names", None):
        return {name: answer[name] for name in names}
    if isinstance(answer, tuple) and hasattr(answer, "_asdict"):
        return dict(answer._asdict())
    if is_dataclass(answer):
        return {part.name: getattr(answer, part.name, None) for part in fields(answer)}
    return dict(vars(answer)) if isinstance(answer, SimpleNamespace) else {}


def _array(value: Any) -> Array | None:
    """The numbers (n) or the pairs (n, 2) in a list, an array or a table. What is masked is NaN."""
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__"):
        return None
    try:
        array: Any = np.ma.asarray(value.tolist() if hasattr(value, "detach") else value)
        array = array.astype(float).filled(math.nan) if array.dtype.kind in "fiubO" else None
    except (ValueError, TypeError, OverflowError):
        return None
    if array is None or not array.size or array.ndim not in (1, 2):
        return None
    if array.ndim == 2 and array.shape[1] != 2:  # One column, one row, or the two rows of a curve.
        return array.ravel() if 1 in array.shape else array.T if len(array) == 2 else None
    return array


def _finite(value: object, may_be_list: bool) -> Any:
    """The finite number or list that `value` holds, or None."""
    if may_be_list and (array := _array(value)) is not None and array.size > 1:
        return array.tolist() if np.isfinite(array).all() else None
    return number if (number := _number(value)) is not None and math.isfinite(number) else None


def _number(value: object) -> float | None:
    """The float or the boolean that `value` holds, NaN if it is marked as missing, and otherwise None."""
    plain = scalar(value)
    if isinstance(plain, bool):
        return plain
    try:
        return float(plain) if isinstance(plain, numbers.Real | Decimal) else None
    except OverflowError:
        return math.inf
    except (ValueError, TypeError):
        return None
