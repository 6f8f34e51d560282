"""The statements with which a script builds a variable before its campaign starts."""

import ast
import copy
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from mfbo_ray.storage.solver.python_source import names_in

MUTATORS = {
    *("append", "appendleft", "extend", "insert", "add", "update", "setdefault", "put", "fill", "sort"),
    *("pop", "popleft", "popitem", "remove", "discard", "clear", "reverse", "move_to_end"),
}
_STARTS = {"optimize", "compare", "Optimizer"}


class _Step(NamedTuple):
    #: A simple statement, after the heads of the loops and conditions in which it lies.
    code: list[ast.AST]
    writes: set[str]


def is_budget(name: object) -> bool:
    return isinstance(name, str) and name.lower() == "budget"


class Script:
    """The top-level statements of a file in their order, with those of a `main` that they call."""

    def __init__(self, tree: ast.Module) -> None:
        self._helpers = {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}
        #: The expressions that are given as a budget.
        self.budgets = {
            ast.unparse(node.value)
            for node in ast.walk(tree)
            if isinstance(node, ast.keyword) and is_budget(node.arg)
        }
        steps = list(self._flatten(tree.body, [], ()))
        starts = [number for number, step in enumerate(steps) if _called(step.code[-1]) & _STARTS]
        self._steps = steps[: max(starts, default=None)]
        self._early = steps[: min(starts, default=None)]
        self._bindings = Counter(name for step in steps for name in _bound(step.code))

    def building(self, name: str) -> tuple[list[ast.AST], list[ast.AST], set[str]]:
        """The code that builds a variable, that of it which precedes all results, and the names it rebinds.

        A name that is bound again may have lost the value that went in, so what builds it is included.
        """
        rebound, steps = {name}, list[_Step]()
        for step in reversed(self._steps):
            if step.writes & rebound:
                steps.insert(0, step)
                rebound |= _bound(step.code)
                rebound |= {n for part in step.code for n in names_in(part) if self._bindings[n] > 1}
        code = [_without_budget(part) for step in steps for part in step.code]
        return code, [part for step in steps if step in self._early for part in step.code], rebound

    def _flatten(
        self, body: list[ast.stmt], heads: list[ast.AST], within: tuple[str, ...]
    ) -> Iterator[_Step]:
        for node in body:
            match node:
                case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                    pass
                case ast.If(test) | ast.While(test):
                    head = [] if "__name__" in names_in(test) else [test]
                    yield from self._flatten(node.body + node.orelse, [*heads, *head], within)
                case ast.For(target, values):
                    yield from self._flatten(node.body + node.orelse, [*heads, target, values], within)
                case ast.With(items):
                    yield from self._flatten(node.body, [*heads, *items], within)
                case ast.Try():
                    handling = [each for handler in node.handlers for each in handler.body]
                    yield from self._flatten(
                        node.body + handling + node.orelse + node.finalbody, heads, within
                    )
                case ast.Assign([ast.Tuple(names)], ast.Tuple(values)) if len(names) == len(values):
                    pairs = zip(names, values, strict=True)
                    yield from self._flatten([ast.Assign([n], value) for n, value in pairs], heads, within)
                case ast.Assign([ast.Subscript(slice=ast.Constant(key))]) if is_budget(key):
                    pass
                case _:
                    called = sorted(_called(node) & self._helpers.keys() - {*within})
                    mains = [name for name in called if _called(self._helpers[name]) & _STARTS]
                    for name in mains:
                        yield from self._flatten(self._helpers[name].body, heads, (*within, name))
                    if not mains:
                        yield _Step([*heads, node], _written(node) | self._filled_by_helper(node))

    def _filled_by_helper(self, statement: ast.stmt) -> set[str]:
        """The variables that a statement such as `set_up()` or `fill(options)` writes to."""
        match statement:
            case ast.Expr(ast.Call(ast.Name(name), args, keywords)) if name in self._helpers:
                helper = self._helpers[name]
                parameters = [node.arg for node in ast.walk(helper.args) if isinstance(node, ast.arg)]
                given = dict(zip(parameters, args, strict=False)) | {str(k.arg): k.value for k in keywords}
                shared = {n for node in ast.walk(helper) if isinstance(node, ast.Global) for n in node.names}
                written = _written(helper) - (_bound([helper]) - shared)
                return {_root(given[each]) if each in given else each for each in written}
        return set()


def _called(code: ast.AST) -> set[str]:
    calls = (node.func for node in ast.walk(code) if isinstance(node, ast.Call))
    return {getattr(function, "attr", getattr(function, "id", "")) for function in calls}


def _bound(code: list[ast.AST]) -> set[str]:
    names = (node for part in code for node in ast.walk(part) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def _root(node: ast.AST) -> str:
    """The variable with which a chain of attributes and keys begins."""
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return getattr(node, "id", "")


def _written(code: ast.AST) -> set[str]:
    return {
        _root(node)
        for node in ast.walk(code)
        if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)
        or getattr(node, "attr", "") in MUTATORS
    } - {""}


def _without_budget(code: ast.AST) -> ast.AST:
    code = copy.deepcopy(code)
    for node in ast.walk(code):
        if isinstance(node, ast.keyword) and is_budget(node.arg):
            node.value = ast.Constant(None)
        elif isinstance(node, ast.Dict):
            for number, key in enumerate(node.keys):
                if is_budget(getattr(key, "value", None)):
                    node.values[number] = ast.Constant(None)
    return code
