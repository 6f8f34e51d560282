"""Formulas as users write them. They are parsed and walked as data, and never run as code."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.expressions import CONSTANTS, FUNCTIONS, REDUCTIONS, normal_form, violation
from mfbo_ray.problem.formula_parsing import check_size, parse

_SYNTAX = (
    *(ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.Call, ast.Name, ast.Constant),
    *(ast.boolop, ast.unaryop, ast.Load, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
)
_LONGEST = 20_000  # Characters of the formulas that are written into another. Each level may double it.


def names_in(tree: ast.AST) -> list[str]:
    """The names of the values that an expression uses, in the order in which they are written."""
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]
    return list(dict.fromkeys(node.id for node in sorted(nodes, key=lambda n: (n.lineno, n.col_offset))))


def in_order(needs: Mapping[str, Collection[str]], key: str) -> list[str]:
    """The names of `needs`, each after those that it needs. `key` is what the error calls the formulas."""
    try:
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as cycle:
        raise InputError(f"{key} goes in a circle: {' → '.join(cycle.args[1])}. Remove one link.") from None


@dataclass(frozen=True)
class Formula:
    """An expression in Python's syntax, such as "a * b" or the condition "alloy == 'ti' or span < 2"."""

    text: str

    @cached_property
    def tree(self) -> ast.expr:
        return parse(self.text)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """A copy parses the text again, since a deep tree cannot be pickled."""
        return Formula, (self.text,)

    @property
    def spelled(self) -> str:
        """The text with its spaces, brackets and quotes as Python would write them."""
        return ast.unparse(self.tree)

    @cached_property
    def names(self) -> list[str]:
        return names_in(self.tree)

    @cached_property
    def reductions(self) -> list[ast.Call]:
        """Its calls that reduce a list to a number, such as max(stress)."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if len(call.args) == 1 and ast.unparse(call.func) in REDUCTIONS]

    @cached_property
    def condition(self) -> ast.expr:
        return normal_form(self.tree)

    @property
    def branches(self) -> list["Formula"]:
        """The alternatives of each `or` in it."""
        return [
            Formula(ast.unparse(value))
            for node in ast.walk(self.condition)
            if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or)
            for value in node.values
        ]

    def __call__(self, x: Mapping[str, Any]) -> float | bool:
        """How far x is from keeping the condition: above 0 where it does not. False where it is undefined."""
        try:
            return violation(self.condition, {**CONSTANTS, **x})
        except (ArithmeticError, ValueError):
            return False
        except TypeError as error:
            raise InputError(
                f"the formula {self.text!r:.300} cannot be worked out at {x}: {error}."
            ) from None

    def holds(self, x: Mapping[str, Any]) -> bool:
        """Whether the condition is defined and true."""
        return (excess := self(x)) is not False and excess <= 0

    def with_names(self, texts: Mapping[str, str]) -> "Formula":
        """The formula with each of these names replaced by its text."""

        class Replace(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                return ast.Call(node.func, list(map(self.visit, node.args)), node.keywords)

            def visit_Name(self, node: ast.Name) -> ast.AST:
                return trees.get(node.id, node)

        if texts.keys().isdisjoint(self.names):
            return self
        named = [node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node.id in texts]
        if sum(len(texts[name]) for name in named) > _LONGEST:
            raise InputError(
                f"{self.text!r:.300} is too long with the formulas that it names. Simplify them."
            )
        trees = {name: parse(texts[name]) for name in set(named)}
        tree = Replace().visit(parse(self.text))
        with located("with the formulas that it names"):
            check_size(tree, self.text)
        return Formula(ast.unparse(tree))

    def check_syntax(self, functions: Collection[str] = FUNCTIONS, fix: str = "Use a function.") -> None:
        for node in ast.walk(self.tree):
            if not isinstance(node, _SYNTAX):
                raise InputError(
                    f"{self.text!r:.300} holds more than arithmetic, comparisons, and, or, not. {fix}"
                )
            if (
                isinstance(node, ast.Call)
                and isinstance(node.func, ast.Name)
                and node.func.id not in functions
            ):
                raise unknown("function", node.func.id, functions)

    def check_names(self, variables: Collection[str]) -> None:
        for name in self.names:
            if name not in variables and name not in CONSTANTS:
                raise unknown("variable", name, variables)

    def check_compares(self) -> None:
        tree = self.tree
        if not isinstance(tree, ast.Compare | ast.BoolOp) and type(getattr(tree, "op", None)) is not ast.Not:
            raise InputError(
                f"{self.text!r:.300} compares nothing. Write, for example, '{self.text:.300} <= 0'."
            )
