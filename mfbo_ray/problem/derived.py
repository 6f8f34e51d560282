"""Derived quantities: formulas of variables, outputs, a fidelity's params and each other."""

import contextlib
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mfbo_ray.problem.array_expressions import as_number, evaluate_arrays
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.expressions import CONSTANTS, FUNCTIONS, REDUCTIONS, evaluate
from mfbo_ray.problem.fidelities import Fidelity, Name
from mfbo_ray.problem.formula import Formula, in_order, names_in
from mfbo_ray.problem.formula_types import Values, any_number, check_value, values_of
from mfbo_ray.problem.input_limits import DEEPEST_FORMULA, check_count
from mfbo_ray.problem.validation import check_column
from mfbo_ray.problem.variables import Variable


class Undefined(ArithmeticError):
    """A formula has no finite value. The message says which, and where."""


class Formulas:
    """A problem's `derived` formulas, and what follows from them for the simulator and the models.

    A name in a formula is an input of the simulator, a param, another formula or a constant. Any other is an
    output. `judged` are the objectives and limited outputs, and `matched` the objectives that are a `Match`.
    """

    def __init__(
        self,
        derived: Mapping[str, str],
        inputs: Mapping[str, Variable],
        fidelities: Sequence[Fidelity],
        judged: Sequence[str],
        matched: Collection[str],
    ) -> None:
        self._params = {f.name: dict(f.params) for f in fidelities if isinstance(f.name, str)}
        params = {name for fidelity in fidelities for name in self.params(fidelity.name)}
        self._inputs = list(inputs)
        self._given = {*inputs, *params, *CONSTANTS} - set(judged)
        parsed = {name: _parsed(name, text, {*inputs, *params}) for name, text in derived.items()}
        #: The formulas, each after those that it names.
        self.formulas = {n: parsed[n] for n in in_order({n: f.names for n, f in parsed.items()}, "derived")}
        self._sources: dict[str, list[str]] = {}
        self._operands: dict[str, list[str]] = {}
        for name, formula in self.formulas.items():
            self._sources[name] = _union(map(self.sources, formula.names))
            self._operands[name] = [name] if formula.reductions else _union(map(self.operands, formula.names))
        #: The formulas that need no output.
        self.exact = [name for name in self.formulas if not self._sources[name]]
        numbers = _union(self.operands(name) for name in judged if name not in matched)
        #: The numbers that get a model each: the judged ones that are no formula, and the operands of those.
        self.modelled = numbers
        #: The outputs that the simulator must give at the target.
        self.simulated = _union(map(self.sources, judged))
        self._parts = _union([name] if name in matched else self.operands(name) for name in judged)
        #: The formulas that reduce a list.
        self.reducing = [name for name, formula in self.formulas.items() if formula.reductions]
        reduced = (n for f in self.formulas.values() for call in f.reductions for n in names_in(call))
        #: The outputs that may be lists.
        self.lists = [n for n in _union(map(self.sources, [*matched, *reduced])) if n not in numbers]
        self._check(inputs, fidelities, judged, matched)

    def sources(self, name: str) -> list[str]:
        """The simulator's outputs on which a name rests."""
        return self._sources.get(name, [] if name in self._given else [name])

    def operands(self, name: str) -> list[str]:
        """The modelled numbers on which a name rests. A formula that reduces a list is one itself."""
        return self._operands.get(name, [] if name in self._given else [name])

    def required(self, given: Collection[str]) -> list[str]:
        """`simulated`, but where a `given` number stands in for the list that it was reduced from."""
        reduced = {n for n in self.reducing if n in given and not all(s in given for s in self.sources(n))}
        return _union([name] if name in reduced else self.sources(name) for name in self._parts)

    def params(self, fidelity: Name) -> dict[str, Any]:
        """A fidelity's params, or in a range, its knobs."""
        return self._params.get(fidelity, {}) if isinstance(fidelity, str) else dict(fidelity)

    def of_inputs(self, x: Mapping[str, Any], fidelity: Name) -> dict[str, Any]:
        """The values of the `exact` formulas, which are known before a run. An undefined one is NaN."""
        return dict.fromkeys(self.exact, math.nan) | self.values(x, fidelity, {})

    def values(
        self, x: Mapping[str, Any], fidelity: Name, outputs: Mapping[str, Any], needed: Collection[str] = ()
    ) -> dict[str, Any]:
        """The value of each formula that has one. `Undefined` is raised for one that is `needed`."""
        known = {**CONSTANTS, **self.params(fidelity), **{name: x[name] for name in self._inputs}}
        known |= {n: v for n, v in outputs.items() if n not in self._given and n not in self.formulas}
        faults: dict[str, str] = {}
        for name, formula in self.formulas.items():
            if fault := next((faults[n] for n in formula.names if n in faults), None):
                faults[name] = fault
            elif all(n in known for n in formula.names):
                try:
                    known[name] = _value(formula, known)
                except (ArithmeticError, ValueError, TypeError) as error:
                    at = ", ".join(f"{n} = {known[n]!r:.60}" for n in formula.names)
                    faults[name] = f"{name} = {formula.text} is undefined at {at}: {error}"
            elif formula.reductions and name in outputs:
                known[name] = outputs[name]
        if reason := next((faults[name] for name in needed if name in faults), None):
            raise Undefined(reason)
        return {name: known[name] for name in self.formulas if name in known}

    def written_out(self, fidelity: Name) -> dict[str, str]:
        """The text of each `exact` formula in the simulator's inputs alone, at one fidelity."""
        texts = {name: repr(value) for name, value in self.params(fidelity).items()}
        depths: dict[str, int] = {}
        for name in self.exact:
            depths[name] = 1 + max((depths.get(each, 0) for each in self.formulas[name].names), default=0)
            with located(f"derived {name!r}"):
                check_count("formulas that name each other", depths[name], DEEPEST_FORMULA, "Merge some.")
                texts[name] = self.formulas[name].with_names(texts).text
        return {name: texts[name] for name in self.exact}

    def check_types(self, inputs: Mapping[str, Variable]) -> dict[str, Values]:
        """Check what each formula compares, and give the values that it and each name in it may have."""
        names = values_of(inputs)
        for params in self._params.values():
            names |= {name: names.get(name, frozenset()) | any_number([v]) for name, v in params.items()}
        for name, formula in self.formulas.items():
            with located(f"derived {name!r}"):
                names[name] = check_value(formula, names)
        return names

    def steps(self, name: str) -> dict[str, Formula]:
        """The formulas that lead from the inputs and the operands to a name, in order."""
        needed = {name}
        for each, formula in reversed(self.formulas.items()):
            if each in needed and not formula.reductions:
                needed.update(formula.names)
        return {n: f for n, f in self.formulas.items() if n in needed and not f.reductions}

    def _check(
        self,
        inputs: Mapping[str, Variable],
        fidelities: Sequence[Fidelity],
        judged: Sequence[str],
        matched: Collection[str],
    ) -> None:
        for name in matched:
            if (
                name in self.exact
                or name in self.modelled
                or self.operands(name) == [name] != self.sources(name)
            ):
                raise InputError(
                    f"the objective {name!r} is a match, so it is a list that the simulator gives, or a "
                    f"formula of one. Other formulas must reduce it to a number, as max({name}) does."
                )
        if not self.simulated:
            raise InputError(
                "every objective and limit is a formula of the variables, so a run would tell nothing. Add "
                "one that names an output of the simulator."
            )
        # Each choice has a turn, so that a formula which fails on one fails now.
        lists = [[v.decode(0.5)] if v.ordered else v.values for v in inputs.values()]
        for fidelity, turn in itertools.product(
            fidelities, range(max(map(len, lists)) if self.formulas else 0)
        ):
            known = {name: values[turn % len(values)] for name, values in zip(inputs, lists, strict=True)}
            known = {**CONSTANTS, **self.params(fidelity.name), **known}
            for name, formula in self.formulas.items():
                with located(f"derived {name!r}"):
                    known[name] = self._tried(formula, known, fidelity)
            if wrong := [name for name in judged if isinstance(known.get(name, 0), str | None)]:
                raise InputError(f"derived {wrong[0]!r} is no number, so it can be no objective or limit.")

    def _tried(self, formula: Formula, known: Mapping[str, Any], fidelity: Fidelity) -> Any:
        """A formula's value with 1 for each output."""
        for name in formula.names:
            if name in self._given and name not in known:
                raise InputError(f"the fidelity {fidelity.name!r} has no {name!r} in its params. Add it.")
        if any(not _union(map(self.sources, names_in(call))) for call in formula.reductions):
            raise InputError(
                f"{formula.text!r} reduces no list: only outputs are lists. Did you mean max(a, b)?"
            )
        try:
            with contextlib.suppress(ArithmeticError, ValueError):
                return _value(formula, dict.fromkeys(formula.names, 1.0) | dict(known))
        except TypeError as error:
            raise InputError(f"{formula.text!r:.300} cannot be worked out: {error}.") from None
        return 1.0


def _union(groups: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(itertools.chain.from_iterable(groups)))


def _parsed(name: str, text: object, taken: Collection[str]) -> Formula:
    check_column("derived quantity", name)
    with located(f"derived {name!r}"):
        if name in taken:
            raise InputError("a variable or a param has this name. Rename one.")
        if not isinstance(text, str):
            raise InputError(f"it must be a formula in quotes, such as 'lift / drag', not {text!r}.")
        formula = Formula(text)
        formula.check_syntax([*dict.fromkeys([*FUNCTIONS, *REDUCTIONS])], "Work it out in the simulator.")
    return formula


def _value(formula: Formula, known: Mapping[str, Any]) -> Any:
    """A formula's value. Without lists it keeps Python's types, so that a deck gets 768 and not 768.0.

    Of pairs it takes the values, and a list that it makes of them keeps their abscissae.
    """
    if formula.reductions or any(isinstance(known[name], list) for name in formula.names):
        arrays = {name: np.asarray(as_number(known[name]), dtype=float) for name in formula.names}
        pairs = {name: array for name, array in arrays.items() if array.ndim == 2}
        with np.errstate(all="ignore"):
            result = np.asarray(
                evaluate_arrays(formula.tree, arrays | {n: a[:, 1] for n, a in pairs.items()}, np)
            )
        abscissae = [array[:, 0] for array in pairs.values() if result.shape == (len(array),)]
        value = (np.column_stack([abscissae[0], result]) if abscissae else result).tolist()
    else:
        value = evaluate(formula.tree, known)[0]
    if not isinstance(value, str | None) and not np.isfinite(np.asarray(value, dtype=float)).all():
        raise ValueError("it is not finite")
    return value
