"""Evaluating a parsed formula by element, on NumPy's arrays or on torch's tensors."""

import ast
import functools
import itertools
import zlib
from collections.abc import Mapping
from typing import Any

from mfbo_ray.problem.expressions import CONSTANTS, OPERATORS, REDUCTIONS, ROUNDING


def as_number(value: Any) -> Any:
    """A number that stands for a text or None, so that it can be compared. Other values stay."""
    return 2.0**32 + zlib.crc32(ascii(value).encode()) if isinstance(value, str | None) else value


def evaluate_arrays(node: ast.expr, names: Mapping[str, Any], xp: Any) -> Any:
    """An expression's values, given arrays of the library `xp` that broadcast. Undefined ones are NaN."""

    def of(part: ast.expr) -> Any:
        return evaluate_arrays(part, names, xp)

    def array(value: Any) -> Any:
        return xp.asarray(as_number(value), dtype=xp.float64)

    match node:
        case ast.Name(name):
            return names[name] if name in names else array(CONSTANTS[name])
        case ast.Constant(value):
            return array(value)
        case ast.BinOp(left, op, right):
            return (
                of(left) ** of(right) if isinstance(op, ast.Pow) else OPERATORS[type(op)](of(left), of(right))
            )
        case ast.UnaryOp(op, operand):
            return array(of(operand) == 0) if isinstance(op, ast.Not) else OPERATORS[type(op)](of(operand))
        case ast.Call(ast.Name(name), [argument]):
            return getattr(xp, name)(of(argument))
        case ast.Call(ast.Name("log"), [argument, base]):
            return xp.log(of(argument)) / xp.log(of(base))
        case ast.Call(ast.Name("min" | "max" as name), arguments) if arguments:
            return functools.reduce(getattr(xp, f"{name}imum"), map(of, arguments))
        case ast.IfExp(test, body, otherwise):
            return xp.where(of(test) != 0, of(body), of(otherwise))
        case ast.BoolOp(op, operands):
            either = isinstance(op, ast.Or)
            return functools.reduce(lambda a, b: xp.where((a != 0) == either, a, b), map(of, operands))
        case ast.Compare(left, ops, others):
            truth = array(1)
            for each, (a, b) in zip(ops, itertools.pairwise(map(of, [left, *others])), strict=True):
                gap = xp.where(abs(a - b) <= ROUNDING * (abs(a) + abs(b)), array(0), a - b)
                truth = truth * array(OPERATORS[type(each)](gap, 0))
            return truth
    takes = (
        "one list" if ast.unparse(getattr(node, "func", node)) in REDUCTIONS else "other arguments, or a *"
    )
    raise TypeError(f"{ast.unparse(node)!r} needs {takes}")
