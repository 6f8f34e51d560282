"""Parsing a formula into a tree that is small and shallow enough to be walked quickly."""

import ast
import re
import sys

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.input_limits import DEEPEST_FORMULA, LONGEST_FORMULA

_TEXT_OR_CARET = re.compile(r""""(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?|\^""")
_GROUP = 64  # Terms of a long sum that are added up first.


def parse(text: str) -> ast.expr:
    """The tree of a formula, in which ^ is a power and `in` is spelled out."""
    if len(text) > LONGEST_FORMULA:
        raise _too_large(text)
    powers = _TEXT_OR_CARET.sub(lambda match: "**" if match[0] == "^" else match[0], text.strip())
    try:
        tree = ast.parse(powers, mode="eval")
    except (SyntaxError, ValueError):
        raise InputError(
            f"{text!r:.300} is no formula. Write one like 'a + 2 * b <= 3' or 'lift / drag'."
        ) from None
    except (RecursionError, MemoryError):
        raise _too_large(text) from None
    _group_long_sums(tree)
    check_size(tree.body, text)
    return _Memberships().visit(tree.body)


def check_size(tree: ast.expr, text: str) -> None:
    """Refuse a tree that is too deep, takes too many steps to work out, or holds too large a number."""
    steps, level = 0, [(tree, 1)]
    for _ in range(DEEPEST_FORMULA):
        steps += sum(times for _, times in level)
        for node, _ in level:
            if isinstance(node, ast.Constant) and _is_beyond_floats(node.value):
                raise InputError(f"{text!r:.100} holds a number beyond 1e308, which is the largest.")
        level = [(part, times * uses) for node, times in level for part, uses in _parts(node)]
        if not level and steps <= LONGEST_FORMULA:
            return
    raise _too_large(text)


def _is_beyond_floats(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) > sys.float_info.max


def _parts(node: ast.expr) -> list[tuple[ast.expr, int]]:
    """The node's operands, each with how often it is worked out. In a < b < c, that is twice for b."""
    if isinstance(node, ast.Compare):
        *middle, last = node.comparators
        members = len(getattr(last, "elts", [last]))
        return [(node.left, members), *((side, 2) for side in middle), (last, 1)]
    return [(part, 1) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]


def _too_large(text: str) -> InputError:
    return InputError(
        f"{text!r:.100} is too large: a formula may have {LONGEST_FORMULA:,} characters or steps, and "
        f"{DEEPEST_FORMULA} levels. Simplify it, or work it out in a function."
    )


def _group_long_sums(tree: ast.Expression) -> None:
    """Put brackets in sums of very many terms, each of which would otherwise be a level of its own."""
    waiting: list[ast.AST] = [tree]
    while waiting:
        node = first = waiting.pop()
        terms = []
        while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Add | ast.Sub):
            terms.append((first.op, first.right))
            first = first.left
        if not terms:
            waiting += ast.iter_child_nodes(node)
            continue
        assert isinstance(node, ast.BinOp) and isinstance(first, ast.expr)
        terms = [(ast.Add(), first), *reversed(terms)]
        waiting += [term for _, term in terms]
        if len(terms) > DEEPEST_FORMULA // 2:
            groups = [_sum(terms[start : start + _GROUP]) for start in range(0, len(terms), _GROUP)]
            node.left = _sum([(ast.Add(), group) for group in groups[:-1]])
            node.op, node.right = ast.Add(), groups[-1]


def _sum(terms: list[tuple[ast.Add | ast.Sub, ast.expr]]) -> ast.expr:
    sign, total = terms[0]
    if isinstance(sign, ast.Sub):
        total = ast.UnaryOp(ast.USub(), total)
    for sign, term in terms[1:]:
        total = ast.BinOp(total, sign, term)
    return total


class _Memberships(ast.NodeTransformer):
    """Turns `a in (b, c)` into `a == b or a == c`, and `not in` into its opposite."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [members]) if getattr(
                members, "elts", None
            ):
                within = isinstance(op, ast.In)
                tests: list[ast.expr] = [
                    ast.Compare(left, [ast.Eq() if within else ast.NotEq()], [member])
                    for member in vars(members)["elts"]
                ]
                return ast.BoolOp(ast.Or() if within else ast.And(), tests) if tests[1:] else tests[0]
        return node
