"""Known constraints: those on the variables alone, which need no simulation."""

import ast
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError, check_mapping, finite, located, unknown
from mfbo_ray.problem.expressions import CONSTANTS, ROUNDING, evaluate
from mfbo_ray.problem.formula import Formula
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Real, Variable

#: Of a design, True or a number up to 0 to allow it.
Rule = Callable[[Design], Any]

_LARGEST = 10**150  # Coefficient of a linear form, so that the ratio of two is still a float.

EQUALITY_FIX = (
    "write a linear one with ==, as in 'a + b == 1'. For any other, remove one of them, work it out from the "
    "others in derived, and keep its bounds as a limit."
)


@dataclass(frozen=True)
class Linear:
    """A known constraint that is linear in the variables: min ≤ Σ coefficient × variable ≤ max.

    Give `min`, `max` or both, which may be equal. A sum that misses a bound only by rounding keeps it.

    Args:
        coefficients: A factor for each numeric variable in the sum, by name. It multiplies the value
            in the variable's own units.
        min: The least allowed sum. By default there is none.
        max: The greatest allowed sum. By default there is none.
    """

    coefficients: Mapping[str, float]
    _: KW_ONLY
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        check_mapping("coefficients", self.coefficients, "{'a': 1, 'b': 2}")
        terms = {name: finite(f"the coefficient of {name!r}", c) for name, c in self.coefficients.items()}
        if not any(terms.values()):
            raise InputError("a linear constraint needs a coefficient other than zero, such as {'a': 1}.")
        object.__setattr__(self, "coefficients", terms)
        if self.min is None and self.max is None:
            raise InputError("a linear constraint needs min, max or both, such as max=3.")
        for key in ("min", "max"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, finite(key, getattr(self, key)))
        if self.bounds[0] > self.bounds[1]:
            raise InputError(f"min ({self.min:g}) is above max ({self.max:g}). Swap them.")

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    def __call__(self, x: Mapping[str, Any]) -> Any:
        """How far the sum lies outside its bounds; negative within. The values of `x` may be arrays."""
        total = size = 0.0
        for name, coefficient in self.coefficients.items():  # In one order, so that arrays round alike.
            term = coefficient * x[name]
            total, size = total + term, size + abs(term)
        excess = np.maximum(self.bounds[0] - total, total - self.bounds[1])
        return excess * (abs(excess) >= ROUNDING * (size + abs(total)))

    def check(self, variables: Mapping[str, Variable]) -> None:
        corners = {}
        for name, coefficient in self.coefficients.items():
            if name not in variables:
                raise unknown("variable", name, variables)
            variable: Any = variables[name]
            if not variable.numeric:
                raise InputError(f"{name!r} is categorical, so it cannot be summed. Use a function.")
            corners[name] = np.array([variable.low, variable.high], dtype=float)[
                :: -1 if coefficient < 0 else 1
            ]
        ends = sum((self.coefficients[name] * corners[name] for name in corners), np.zeros(2))
        if (ends[0] > self.bounds[1] or ends[1] < self.bounds[0]) and self(corners).min() > 0:
            raise InputError(
                f"no design keeps it: within the variables' bounds, the sum goes from {ends[0]:g} to "
                f"{ends[1]:g}. Widen the constraint or the bounds."
            )


def _thresholds(formula: Formula, variables: Mapping[str, Variable]) -> Iterator[tuple[str, float, bool]]:
    """A formula's bounds on single variables that are not strict: the name, the bound, and if it is upper."""
    for node in ast.walk(formula.condition):
        for form in _inequalities(node, variables):
            if len(names := form.keys() - {""}) == 1:
                (name,) = names
                yield name, float(-form[""] / form[name]), form[name] > 0


def _as_linear(formula: Formula, variables: Mapping[str, Variable]) -> Linear | None:
    """The same constraint as a `Linear`, if it is one with plain numbers.

    A `Linear` is checked more strictly, so taking in more would refuse formulas that journals hold.
    """
    nodes = list(ast.walk(formula.tree))
    named = any(isinstance(node, ast.Name) and node.id not in variables for node in nodes)
    if named or not isinstance(formula.tree, ast.Compare) or any(type(node) is ast.Pow for node in nodes):
        return None
    parts = [_inequalities(link, variables) for link in _conjuncts(formula.condition)]
    forms = [form for part in parts for form in part]
    if not all(parts) or len(forms) > 2:
        return None
    first, terms = ({name: float(c) for name, c in forms[i].items() if name} for i in (0, -1))
    if not terms or (forms[1:] and first != {name: -c for name, c in terms.items()}):
        return None
    return Linear(terms, min=float(forms[0][""]) if forms[1:] else None, max=float(-forms[-1][""]))


def _conjuncts(node: ast.expr) -> list[ast.expr]:
    """The parts of a condition that must all hold."""
    both = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And)
    return [part for value in node.values for part in _conjuncts(value)] if both else [node]  # type: ignore[attr-defined]


def _inequalities(node: ast.AST, variables: Mapping[str, Variable]) -> list[dict[str, Fraction]]:
    """A single linear comparison by <=, >= or == as affine forms that are at most 0. Any other has none."""
    if not isinstance(node, ast.Compare) or len(node.ops) > 1:
        return []
    form = _affine(ast.BinOp(node.left, ast.Sub(), node.comparators[0]), variables)
    if form and any(c and not 1 / _LARGEST < abs(c) < _LARGEST for c in form.values()):
        return []
    signs: dict[type, list[int]] = {ast.LtE: [1], ast.GtE: [-1], ast.Eq: [1, -1]}
    return [
        {"": Fraction()} | {name: sign * c for name, c in form.items() if c}
        for sign in signs.get(type(node.ops[0]), [])
        if form is not None
    ]


def _affine(node: ast.expr, names: Mapping[str, Variable]) -> dict[str, Fraction] | None:
    """The coefficients of an expression, with its constant under "", or None if it is not affine.

    They are worked out from the decimals as written, so that gathering the terms adds no rounding.
    """
    if isinstance(node, ast.Name) and node.id in names:
        return {node.id: Fraction(1)} if names[node.id].numeric else None
    if isinstance(node, ast.Constant | ast.Name | ast.Call) or type(getattr(node, "op", None)) is ast.Pow:
        constants = {name: value for name, value in CONSTANTS.items() if name not in names}
        with contextlib.suppress(KeyError, ArithmeticError, ValueError, TypeError):
            return {"": Fraction(str(evaluate(node, constants)[0] + 0))}
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _affine(ast.BinOp(ast.Constant(-1), ast.Mult(), node.operand), names)
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _affine(node.left, names), _affine(node.right, names)
    if left is None or right is None:
        return None
    if isinstance(node.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(node.op, ast.Add) else -1
        return {name: left.get(name, Fraction()) + sign * right.get(name, 0) for name in left | right}
    if isinstance(node.op, ast.Mult) and [""] in (list(left), list(right)):
        factor, terms = (left[""], right) if list(left) == [""] else (right[""], left)
        return {name: factor * c for name, c in terms.items()}
    if isinstance(node.op, ast.Div) and list(right) == [""] and right[""]:
        return {name: c / right[""] for name, c in left.items()}
    return None


def listed_rules(known: object) -> Sequence[Any]:
    """A problem's `known`, which may be one rule or None, as a list."""
    if isinstance(known, Sequence) and not isinstance(known, str):
        return known
    return [] if known is None else [known]


def rules_of(
    known: object, variables: Mapping[str, Variable], derived: Mapping[str, str]
) -> tuple[Rule, ...]:
    """A problem's `known`, checked. Its formulas may name those of `derived`."""
    rules = []
    for number, rule in enumerate(listed_rules(known)):
        if not callable(rule) and not isinstance(rule, str):
            raise InputError(
                f"known must be a function of the design, a Linear, a formula, or a list of them: {known!r}."
            )
        with located(f"known[{number}]"):
            rules.append(checked_rule(rule, variables, derived))
    return tuple(rules)


def checked_rule(rule: Rule | str, variables: Mapping[str, Variable], derived: Mapping[str, str]) -> Rule:
    """The rule as a callable. A formula has `derived` written into it, and may become `Linear`."""
    if isinstance(rule, str):
        Formula(rule).check_syntax()
        formula = Formula(rule).with_names(derived)
        formula.check_names([*variables, *derived])
        formula.check_compares()
        rule = _as_linear(formula, variables) or formula
    if isinstance(rule, Linear):
        rule.check(variables)
    return rule


def equalities_of(rules: Sequence[Rule], variables: Mapping[str, Variable]) -> list[dict[str, float]]:
    """The linear equalities that must always hold and tie a real variable, as `Equalities` takes them."""
    forms: list[Mapping[str, Any]] = []
    for rule in rules:
        if isinstance(rule, Linear) and rule.min == rule.max:
            forms.append({**rule.coefficients, "": -rule.bounds[0]})
        elif isinstance(rule, Formula):
            pairs = (_inequalities(part, variables) for part in _conjuncts(rule.condition))
            forms += [pair[0] for pair in pairs if len(pair) == 2]
    return [
        {name: float(c) for name, c in form.items()}
        for form in forms
        if any(name and c and variables[name].size == math.inf for name, c in form.items())
    ]


def pins_of(rules: Sequence[Rule], variables: Mapping[str, Variable]) -> dict[str, list[float]]:
    """For real variables, the single values at which a rule may hold them, as "h == 2" does.

    Those are the values that are a bound from both above and below, the variable's own bounds included.
    """
    reals = {name: v for name, v in variables.items() if isinstance(v, Real) and v.size == math.inf}
    bounds = {bound for name, v in reals.items() for bound in [(name, v.low, False), (name, v.high, True)]}
    for rule in rules:
        if isinstance(rule, Formula):
            bounds.update(_thresholds(rule, variables))
        elif isinstance(rule, Linear) and len(rule.coefficients) == 1:
            ((name, factor),) = rule.coefficients.items()
            for end, above in zip(rule.bounds, [factor < 0, factor > 0], strict=True):
                if math.isfinite(end):
                    bounds.add((name, float(Fraction(str(end)) / Fraction(str(factor))), above))
    pins: dict[str, list[float]] = {}
    for name, value, above in sorted(bounds):
        closed = above and (name, value, False) in bounds
        if closed and name in reals and reals[name].low <= value <= reals[name].high:
            pins.setdefault(name, []).append(value)
    return pins


def excess_of(rule: Rule, x: Design) -> float:
    """The rule's answer as a number that is above 0 where it forbids x. True is 0, and False or NaN is 1."""
    answer = rule(x)
    answer = answer.item() if hasattr(answer, "item") else answer
    if isinstance(answer, bool):
        return float(not answer)
    try:
        return 1.0 if math.isnan(answer) else float(answer)
    except TypeError:
        raise InputError(
            f"the known constraint {rule!r} returned {answer!r}. Return True, False or a number."
        ) from None


def rule_label(rule: Rule) -> str:
    """A rule as messages spell it."""
    if not isinstance(rule, Linear):
        return rule.text if isinstance(rule, Formula) else f"the function {rule_table(rule)['function']}"
    sign = -1 if max(rule.coefficients.values()) <= 0 else 1
    low, high = sorted(sign * end + 0 for end in rule.bounds)
    terms = [name if sign * c == 1 else f"{sign * c:g} * {name}" for name, c in rule.coefficients.items()]
    total = " + ".join(terms).replace("+ -", "- ")
    if high == math.inf or low == high:
        return f"{total} {'==' if low == high else '>='} {low:.12g}"
    return f"{low:.12g} <= " * (low > -math.inf) + f"{total} <= {high:.12g}"


def rule_table(rule: Rule) -> dict[str, Any]:
    """A rule as the journal spells it. Of a function, which is code, only the name is kept."""
    if isinstance(rule, Linear):
        return {"coefficients": dict(rule.coefficients), "min": rule.min, "max": rule.max}
    if isinstance(rule, Formula):
        return {"formula": rule.text}
    named = rule if hasattr(rule, "__qualname__") else type(rule)
    return {"function": f"{named.__module__}:{named.__qualname__}"}
