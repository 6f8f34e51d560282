"""Refusing formulas that cannot mean what they say, such as a comparison with a misspelt choice.

Each part of a formula gets the set of the values that it may have. In such a set, `float` stands for any
number, and `str` for any text.
"""

import ast
import math
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise
from typing import Any

from mfbo_ray.problem.errors import InputError, unknown
from mfbo_ray.problem.formula import Formula
from mfbo_ray.problem.variables import Categorical, Variable

Values = frozenset[Any]

NUMBERS: Values = frozenset([float])
_MOST_JOINED = 10_000  # Characters in all the texts that a + may give, up to which they are listed.


def values_of(variables: Mapping[str, Variable]) -> dict[str, Values]:
    return {n: frozenset(v.choices) if isinstance(v, Categorical) else NUMBERS for n, v in variables.items()}


def any_number(values: Iterable[Any]) -> Values:
    """The values, with any number in place of each of their numbers."""
    return frozenset(float if _is_number(value) else value for value in values)


def check_value(formula: Formula, names: Mapping[str, Values]) -> Values:
    """The values that the formula may have. A name that is not among `names` is a number."""
    return any_number(_values(formula.tree, names))


def check_condition(formula: Formula, names: Mapping[str, Values]) -> None:
    _condition(formula.tree, names)


def _values(node: ast.expr, names: Mapping[str, Values]) -> Values:
    match node:
        case ast.Name(name):
            return names.get(name, NUMBERS)
        case ast.Constant(str() | int() | float() | None as value):
            return frozenset([value])
        case ast.IfExp(condition, body, otherwise):
            _condition(condition, names)
            return any_number(_values(body, names) | _values(otherwise, names))
        case ast.BoolOp(ast.Or(), [ast.Compare(), *_]):
            _condition(node, names)
        case ast.BoolOp(_, operands):
            return any_number(value for operand in operands for value in _values(operand, names))
        case ast.UnaryOp(ast.Not(), operand):
            _condition(operand, names)
        case ast.UnaryOp(_, operand):
            _need_numbers(node, [(operand, _values(operand, names))])
        case ast.BinOp(left, op, right):
            first, second = _values(left, names), _values(right, names)
            if isinstance(op, ast.Add) and _texts(first) and _texts(second):
                return _joined(first, second)
            _need_numbers(node, [(left, first), (right, second)])
        case ast.Call(_, arguments):
            _need_numbers(node, [(argument, _values(argument, names)) for argument in arguments])
        case ast.Compare(left, ops, others):
            sides = [(side, _values(side, names)) for side in [left, *others]]
            for test, pair in zip(ops, pairwise(sides), strict=True):
                if isinstance(test, ast.Eq | ast.NotEq):
                    _need_overlap(*pair)
                else:
                    _need_order(node, pair)
        case _:
            raise InputError(f"{_shown(node)} is neither a real number nor a text.")
    return NUMBERS


def _condition(node: ast.expr, names: Mapping[str, Values]) -> None:
    if isinstance(node, ast.BoolOp):
        for operand in node.values:
            _condition(operand, names)
    elif all(_is_text(value) and value for value in _values(node, names)):
        example = f"{node.id} == '...'" if isinstance(node, ast.Name) else f"... == {ast.unparse(node):.100}"
        raise InputError(f'a text is always true. Compare it, as in "{example}".')


def _need_numbers(node: ast.expr, operands: Iterable[tuple[ast.expr, Values]]) -> None:
    for operand, values in operands:
        if not any(map(_is_number, values)):
            raise InputError(
                f"{_shown(node)} cannot be worked out, since {_shown(operand)} is no number. Give each "
                f"choice a number, as in \"2.7 if alloy == 'al' else 4.5\"."
            )


def _need_order(node: ast.expr, sides: Iterable[tuple[ast.expr, Values]]) -> None:
    for side, values in sides:
        if not any(map(_is_number, values)):
            example = f"{ast.unparse(side):.100} == '...'" if isinstance(side, ast.Name) else "grade == '...'"
            raise InputError(
                f"{_shown(node)} cannot be worked out: it would compare texts by their spelling, or with a "
                f'number. Name the values, as in "{example} or {example}".'
            )


def _need_overlap(*sides: tuple[ast.expr, Values]) -> None:
    (subject, own), (other, given) = sorted(sides, key=lambda side: isinstance(side[0], ast.Constant))
    if own & given or _may_meet(own, given) or _may_meet(given, own):
        return
    if isinstance(other, ast.Constant) and own.isdisjoint([float, str]):
        raise unknown(f"choice of {_shown(subject)}:", other.value, sorted(map(str, own)))
    raise InputError(
        f"{_shown(subject)} can never equal {_shown(other)}, since it is {_described(own)}. Check the names. "
        f"Only variables, params and formulas can be texts."
    )


def _may_meet(own: Values, given: Values) -> bool:
    """Whether values may be equal although none is listed on both sides."""
    numbers = [value for value in given if _is_number(value)]
    if (str in own and _texts(given)) or (float in own and numbers):
        return True
    if len(numbers) != 1 or float in given:
        return False
    return any(math.isclose(value, numbers[0], rel_tol=1e-12) for value in own if _is_number(value))


def _joined(first: Values, second: Values) -> Values:
    starts, ends = _texts(first), _texts(second)
    numbers = NUMBERS if any(map(_is_number, first)) and any(map(_is_number, second)) else frozenset()
    if str in first | second or len(ends) * _length(starts) + len(starts) * _length(ends) > _MOST_JOINED:
        return numbers | {str}
    return numbers | {start + end for start in starts for end in ends}


def _length(texts: Collection[str]) -> int:
    return sum(map(len, texts))


def _texts(values: Values) -> list[Any]:
    return list(filter(_is_text, values))


def _is_text(value: Any) -> bool:
    return value is str or isinstance(value, str)


def _is_number(value: Any) -> bool:
    return value is float or isinstance(value, int | float)


def _described(values: Values) -> str:
    kinds = ["a number" if v is float else "a text" if v is str else repr(v) for v in values]
    return f"{' or '.join(sorted(kinds)):.200}"


def _shown(node: ast.expr) -> str:
    return f"{ast.unparse(node) if not isinstance(node, ast.Constant) else node.value!r:.100}"
