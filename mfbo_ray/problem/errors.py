"""The errors that users see, and the checks that raise them."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress


class InputError(ValueError):
    """A problem, file or argument is wrong. The message names the field and the fix."""


class CampaignError(RuntimeError):
    """A campaign cannot start or go on. What it has recorded is intact."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name outside `known`, with the nearest match."""
    names = list(known)
    alike = [other for other in names if other.casefold() == str(name).strip().casefold()]
    close = alike or difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names) or '(none)'}.")


def listed(items: Sequence[object], most: int = 20) -> str:
    """Join the first `most` items for a message, and say how many more there are."""
    return "; ".join(map(str, items[:most])) + f", and {len(items) - most} more" * (len(items) > most)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Say where an `InputError` arose, in front of its message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def quotes_hint(value: object) -> str:
    """A sentence for the end of a message, if `value` is a number or a boolean in quotes."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if not re.fullmatch(r"true|false|[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text, re.ASCII):
        return ""
    bare = text if text.isalpha() or re.fullmatch(r"-?(0|[1-9]\d*)", text) else repr(float(text))
    return f" The quotes make it text: write {bare} without them."


def boolean(field: str, value: object) -> None:
    """Refuse a `value` that is neither True nor False."""
    if not isinstance(value, bool):
        raise InputError(f"{field} must be true or false, not {value!r}.{quotes_hint(value)}")


def finite(field: str, value: object) -> float:
    """`value` as a float, if it is a finite number."""
    with suppress(OverflowError):  # An integer may be too large for a float.
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise InputError(f"{field} must be a finite number, not {value!r:.200}.{quotes_hint(value)}")


def positive(field: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is above zero."""
    number = finite(field, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{field} must be {'zero or more' if or_zero else 'above zero'}, not {value!r}.")
    return number


def whole(field: str, value: object, *, least: int | None = None) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if not finite(field, value).is_integer():
        raise InputError(f"{field} must be a whole number, not {value!r}.")
    number = int(value)  # type: ignore[call-overload]
    if least is not None and number < least:
        raise InputError(f"{field} must be at least {least}, not {value!r}.")
    return number


def check_name(kind: str, name: object) -> None:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"the name of a {kind} must be text that is not blank, not {name!r}.")


def check_mapping(field: str, value: object, example: str) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{field} must be a dict, such as {example}, not {value!r}.")
