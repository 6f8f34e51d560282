"""Evaluating a parsed formula with a running bound on its rounding error, so that 0.1 + 0.2 == 0.3."""

import ast
import itertools
import math
import operator
import sys
from collections.abc import Callable, Mapping
from typing import Any

from mfbo_ray.problem.input_limits import LONGEST_TEXT

#: The relative error that any float is taken to have: some tens of roundings.
ROUNDING = 1e-14

FUNCTIONS: dict[str, Any] = {"min": min, "max": max, "abs": abs} | {
    name: getattr(math, name) for name in ("sqrt", "log", "exp", "sin", "cos", "tan")
}
#: The functions that reduce one list to a number.
REDUCTIONS = ("max", "min", "sum", "mean")
CONSTANTS = {"pi": math.pi}

#: A value, and how far rounding may have moved it.
_Rounded = tuple[Any, float]


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent if abs(exponent) <= 64 else float(base) ** exponent  # No endless integers.


OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: _power},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert, ast.Not: operator.not_},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}
_OPPOSITES: dict[type, Any] = {ast.Lt: ast.GtE, ast.Gt: ast.LtE, ast.Eq: ast.NotEq}
_OPPOSITES |= {opposite: op for op, opposite in _OPPOSITES.items()}


def normal_form(node: ast.expr, negated: bool = False) -> ast.expr:
    """A condition in negation normal form: `and` and `or` of single comparisons."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return normal_form(node.operand, not negated)
    if isinstance(node, ast.BoolOp):
        op = ast.And() if isinstance(node.op, ast.And) != negated else ast.Or()
        return ast.BoolOp(op, [normal_form(value, negated) for value in node.values])
    if not isinstance(node, ast.Compare):
        return ast.UnaryOp(ast.Not(), node) if negated else node
    sides = zip(itertools.pairwise([node.left, *node.comparators]), node.ops, strict=True)
    links: list[ast.expr] = [
        ast.Compare(a, [_OPPOSITES[type(op)]() if negated else op], [b]) for (a, b), op in sides
    ]
    return ast.BoolOp(ast.Or() if negated else ast.And(), links) if links[1:] else links[0]


def violation(node: ast.expr, names: Mapping[str, Any]) -> float:
    """How far a condition in normal form is from holding: above 0 where it is false."""
    if isinstance(node, ast.Compare):
        return _compare(type(node.ops[0]), evaluate(node.left, names), evaluate(node.comparators[0], names))
    if not isinstance(node, ast.BoolOp):
        return float(not evaluate(node, names)[0])
    either, parts = isinstance(node.op, ast.Or), list[float]()
    for value in node.values:
        try:
            parts.append(violation(value, names))
        except (ArithmeticError, ValueError, TypeError):
            if either or max(parts, default=0) <= 0:  # Otherwise Python would not have come this far.
                raise
        if either and parts[-1] <= 0:
            return parts[-1]
    if either:  # Unlike the least of them, this falls as any branch comes nearer.
        return max(1 / sum(1 / part for part in parts), math.ulp(0))
    return sum(part for part in parts if part > 0) or max(parts)


def evaluate(node: ast.expr, names: Mapping[str, Any]) -> _Rounded:
    """An expression's value and error. Where it is undefined, an ArithmeticError or ValueError is raised."""
    match node:
        case ast.Name(name):
            return _given(names[name])
        case ast.Constant(value):
            return _given(value)
        case ast.BinOp(left, op, right):
            return _arithmetic(type(op), evaluate(left, names), evaluate(right, names))
        case ast.UnaryOp(op, operand):
            return _apply(OPERATORS[type(op)], evaluate(operand, names))
        case ast.Call(ast.Name("min" | "max" as name), [_, _, *_] as arguments):
            return FUNCTIONS[name](evaluate(argument, names) for argument in arguments)
        case ast.Call(ast.Name(name), arguments) if name in FUNCTIONS:
            return _apply(FUNCTIONS[name], *(evaluate(argument, names) for argument in arguments))
        case ast.IfExp(test, body, otherwise):
            return evaluate(body if evaluate(test, names)[0] else otherwise, names)
        case ast.Compare():
            return violation(normal_form(node), names) <= 0, 0
        case ast.BoolOp(op, operands):
            for operand in operands:
                if bool((last := evaluate(operand, names))[0]) == isinstance(op, ast.Or):
                    break
            return last
    raise TypeError(f"{ast.unparse(node)!r} is no arithmetic. Is a * missing, or a list?")


def _given(value: Any) -> _Rounded:
    return value, ROUNDING * abs(value) if isinstance(value, float) else 0


def _arithmetic(op: type, left: _Rounded, right: _Rounded) -> _Rounded:
    if isinstance(left[0], str) or isinstance(right[0], str):
        return _joined(op, left[0], right[0]), 0
    error = left[1] + right[1]
    if error and op in (ast.Add, ast.Sub):
        value = OPERATORS[op](left[0], right[0])
        return (0.0, 0) if abs(value) < error else (value, error)
    if error and op in (ast.Mod, ast.FloorDiv):
        ratio, spread = _apply(operator.truediv, left, right)
        whole = round(ratio) if abs(ratio - round(ratio)) < spread else math.floor(ratio)
        if op is ast.FloorDiv:
            return whole, 0
        return _arithmetic(ast.Sub, left, (whole * right[0], abs(whole) * right[1]))
    return _apply(OPERATORS[op], left, right)


def _joined(op: type, left: Any, right: Any) -> str:
    if op is not ast.Add:
        raise TypeError("a text is no number")
    if len(text := left + right) > LONGEST_TEXT:
        raise TypeError(f"it makes a text of more than {LONGEST_TEXT:,} characters")
    return text


def _apply(function: Callable[..., Any], *arguments: _Rounded) -> _Rounded:
    """A function's value, with the errors of its arguments carried through by finite differences."""
    values = [value for value, _ in arguments]
    result, error = _given(function(*values))
    if isinstance(result, complex):
        raise ValueError("not a real number")
    if isinstance(result, int) and abs(result) > sys.float_info.max:
        raise OverflowError("it is too large")
    if not isinstance(result, float):
        return result, 0
    for i, (value, shift) in enumerate(arguments):
        if shift:
            error += abs(
                function(*values[:i], value + math.copysign(shift, value), *values[i + 1 :]) - result
            )
    return result, min(error, 1e-9 * max(abs(result), 1))  # At a pole it would excuse anything.


def _compare(op: type, left: _Rounded, right: _Rounded) -> float:
    if not isinstance(left[0], int | float) or not isinstance(right[0], int | float):
        return float(not OPERATORS[op](left[0], right[0]))
    gap = float(_arithmetic(ast.Sub, left, right)[0])
    if math.isnan(gap):
        raise ValueError("not a number")
    if op in (ast.Eq, ast.NotEq):
        return abs(gap) if op is ast.Eq else float(gap == 0)
    if gap == 0:
        return math.ulp(0) if op in (ast.Lt, ast.Gt) else 0.0
    return gap if op in (ast.Lt, ast.LtE) else -gap
