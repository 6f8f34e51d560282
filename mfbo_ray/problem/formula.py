"""Formulas as users write them. They are parsed and walked as data, and never run as code."""

import ast
import copy
import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

from mfbo_ray.problem.errors import InputError, unknown
from mfbo_ray.problem.expressions import CONSTANTS, FUNCTIONS, REDUCTIONS, normal_form, violation
from mfbo_ray.problem.variables import Variable

_SYNTAX = (
    *(ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.Call, ast.Name, ast.Constant),
    *(ast.boolop, ast.unaryop, ast.Load, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
)
_LONGEST = 20_000  # Characters of a formula with others written into it. Each level may double it.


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
        try:
            return ast.parse(self.text.strip().replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                f"{self.text!r:.300} is no formula. Write one like 'a + 2 * b <= 3' or 'lift / drag'."
            ) from None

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
            raise InputError(f"the formula {self.text!r} cannot be worked out at {x}: {error}.") from None

    def holds(self, x: Mapping[str, Any]) -> bool:
        """Whether the condition is defined and true."""
        return (excess := self(x)) is not False and excess <= 0

    def with_names(self, texts: Mapping[str, str]) -> "Formula":
        """The formula with each of these names replaced by its text."""

        class Replace(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                return ast.Call(node.func, list(map(self.visit, node.args)), node.keywords)

            def visit_Name(self, node: ast.Name) -> ast.AST:
                return Formula(texts[node.id]).tree if node.id in texts else node

        if texts.keys().isdisjoint(self.names):
            return self
        if len(text := ast.unparse(Replace().visit(copy.deepcopy(self.tree)))) > _LONGEST:
            raise InputError(f"{self.text!r} is too long with the formulas that it names. Simplify them.")
        return Formula(text)

    def check_syntax(self, functions: Collection[str] = FUNCTIONS, fix: str = "Use a function.") -> None:
        for node in ast.walk(self.tree):
            if not isinstance(node, _SYNTAX):
                raise InputError(
                    f"{self.text!r} holds more than arithmetic, comparisons, and, or, not. {fix}"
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

    def check_choices(self, choices: Mapping[str, Collection[Any]]) -> None:
        """Refuse a comparison of a variable with a value that is none of its `choices`, as a typo gives."""
        for node in ast.walk(self.condition):
            sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
            for name, other in itertools.permutations(sides, 2):
                own = choices.get(name.id) if isinstance(name, ast.Name) else None
                if (
                    own
                    and isinstance(other, ast.Constant)
                    and isinstance(other.value, str)
                    and other.value not in own
                ):
                    raise unknown(f"choice of {ast.unparse(name)!r}:", other.value, map(str, own))

    def check_texts(self, variables: Mapping[str, Variable]) -> None:
        """Refuse <, > and their like on an ordinal variable of texts, which would compare their spelling."""
        for node in (node for node in ast.walk(self.tree) if isinstance(node, ast.Compare)):
            if all(isinstance(op, ast.Eq | ast.NotEq) for op in node.ops):
                continue
            for name in (side.id for side in [node.left, *node.comparators] if isinstance(side, ast.Name)):
                if (own := variables.get(name)) and own.ordered and isinstance(own.decode(0), str):
                    raise InputError(
                        f"{ast.unparse(node)!r} would compare texts by their spelling. Name the values, as "
                        f'in "{name} == {own.decode(0)!r} or {name} == {own.decode(1)!r}".'
                    )

    def check_compares(self) -> None:
        tree = self.tree
        if not isinstance(tree, ast.Compare | ast.BoolOp) and type(getattr(tree, "op", None)) is not ast.Not:
            raise InputError(f"{self.text!r} compares nothing. Write, for example, '{self.text} <= 0'.")
