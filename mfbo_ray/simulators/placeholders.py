"""Filling `{name}` and `{name:.6e}` in commands and input decks.

Braces around anything that could not be a name are left alone, as solvers' decks are full of them.
"""

import ast
import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

from mfbo_ray.problem.errors import InputError, listed, unknown

_NAME = r"[^\W\d][\w.-]*"
_SPEC = r"[<>^]?[+]?[#0]?\d*(?:\.\d+)?[deEfFgGs]|[<>^]\d+"
_BRACES = re.compile(r"(?<![${])\{([\w .+*/^%(),-]{1,200})(![rs]|:[\w.,<>^+#%-]{1,12})?\}")
_NO_FORMULAS = (
    "A placeholder is a name and perhaps a format, such as :.6e, but no formula. Give the formula a name "
    "in derived, and put that name in the braces."
)


@dataclass(frozen=True)
class Unknown:
    """What stands for a formula that has no value before the run, since it `needs` outputs."""

    needs: Sequence[str]


def fill(text: str, values: Mapping[str, Any], *, deck: bool = False) -> str:
    """`text` with its placeholders replaced. `{{name}}` gives a literal `{name}`.

    In a command that holds `{{`, every doubled brace gives a single one, as in Python's `format`.
    """

    def replace(match: re.Match[str]) -> str:
        if escaped := match["escape"]:
            return escaped[0] if len(escaped) == 2 else escaped[1:-1]
        name = match["name"]
        if name not in values:
            if match["dollar"]:  # A variable of the solver's own.
                return match[0]
            error = unknown("placeholder", f"{{{name}}}", (f"{{{known}}}" for known in values))
            formula = f" {_NO_FORMULAS}" * ("-" in name and bool(_values_in(name, values)))
            raise InputError(f"{error}{formula} For literal braces, write {{{{{name}}}}}.")
        if isinstance(value := values[name], Unknown):
            raise InputError(
                f"the placeholder {{{name}}} has no value before the run: its formula names "
                f"{value.needs[0]!r}, which is no variable or param. Correct the formula."
            )
        try:
            return format(str(value).lower() if isinstance(value, bool) else value, match["spec"] or "")
        except (TypeError, ValueError):
            better = f"{name}:.9e" if isinstance(value, float) else name
            raise InputError(
                f"the format in {match[0]} does not suit the value {value!r}. Write {{{better}}}."
            ) from None

    return _placeholders(text, values, deck).sub(replace, text)


def formats_in(text: str, values: Mapping[str, Any], *, deck: bool = False) -> list[tuple[str, str]]:
    """The name and the format, which may be empty, of each placeholder that `fill` would replace."""
    matches = _placeholders(text, values, deck).finditer(text)
    found = {(match["name"], match["spec"] or ""): None for match in matches if match["name"] in values}
    return [(name, spec) for name, spec in found if not isinstance(values[name], Unknown)]


def _placeholders(text: str, values: Mapping[str, Any], deck: bool) -> re.Pattern[str]:
    names = "|".join([*map(re.escape, sorted(values, key=len, reverse=True)), _NAME])
    escape = r"\{\{|\}\}" if "{{" in text and not deck else rf"\{{\{{(?:{names})\}}\}}"
    return re.compile(rf"(?P<escape>{escape})|(?P<dollar>\$)?\{{(?P<name>{names})(?::(?P<spec>{_SPEC}))?\}}")


def unfilled(text: str, values: Mapping[str, Any], understood: Set[str] = frozenset()) -> str | None:
    """A message if braces hold a formula of the values, such as `{root/2}`, which `fill` leaves alone.

    One with no format, and only of names that the solver has `understood`, is taken for the solver's own.
    """
    left: dict[str, str] = {}  # The advice for each.
    for match in _BRACES.finditer(text):
        names = _values_in(match[1], values)
        is_filled = match[1] in values and re.fullmatch(rf"|:(?:{_SPEC})", match[2] or "")
        if names and not is_filled and (match[2] or not names <= understood):
            name = match[1].strip()
            is_spaced = name != match[1] and name in values
            left[match[0]] = f"Remove the spaces, as in {{{name}}}." if is_spaced else _NO_FORMULAS
    if not left:
        return None
    advice = " ".join(dict.fromkeys(list(left.values())[:5]))
    return f"the solver gets {listed(list(left), 5)} as written, with nothing filled in. {advice}"


def understood_names(text: str, values: Mapping[str, Any]) -> set[str]:
    """The values that a solver may know by name, as after `.param root={root}` in a SPICE deck."""
    words = set(re.findall(r"\w+", _BRACES.sub(" ", text)))
    return {name for name, _ in formats_in(text, values, deck=True)} & words


def _values_in(formula: str, values: Mapping[str, Any]) -> set[str]:
    try:
        tree = ast.parse(formula.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return set()
    names = {ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Name | ast.Attribute)}
    return set() if isinstance(tree, ast.Tuple) else names & values.keys()
