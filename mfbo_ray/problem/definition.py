"""The problem: what may vary, how it is simulated, and what is wanted of the outputs."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem import validation
from mfbo_ray.problem.candidates import Candidates, CandidateSpace
from mfbo_ray.problem.derived import Formulas
from mfbo_ray.problem.equalities import TOLERANCE
from mfbo_ray.problem.errors import InputError, boolean, check_mapping, check_name, located, positive, unknown
from mfbo_ray.problem.fidelities import Fidelity, FidelityRange, Name
from mfbo_ray.problem.formula import Formula
from mfbo_ray.problem.formula_types import check_condition
from mfbo_ray.problem.input_limits import MOST_CHOICES, MOST_LIMITS, check_count
from mfbo_ray.problem.known_constraints import (
    Linear,
    Rule,
    checked_rule,
    equalities_of,
    excess_of,
    listed_rules,
    pins_of,
    rules_of,
)
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.space import Design, Space
from mfbo_ray.problem.uncertainty import Robustness, Source, axes_of, sources_of
from mfbo_ray.problem.variables import Array, Variable, is_number

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Problem:
    """A design problem: the variables, the simulator and its fidelities, and what is wanted of the outputs.

    Args:
        variables: The design variables by name, each a `Real`, an `Integer`, an `Ordinal` or a `Categorical`.
            With `candidates` it may be a list of their columns, whose values then give the kinds and bounds.
        fidelities: A list of `Fidelity`, or a `FidelityRange`. The last is the target: the one whose optimum
            is wanted. The default is a single fidelity, "target", of cost 1.
        evaluate: The simulator: a `Command`, or a function `evaluate(x, fidelity)` that returns a number, or
            a dict with every objective and constrained output. A cheap fidelity may leave some of them out.
            The default, None, suits a problem whose trials are run by ask and tell.
        objectives: The outputs to optimize by name, each with "min", "max" or a `Match`. The default is
            {"value": "min"}.
        constraints: A `Limit` for each constrained output, by name. By default there are none.
        derived: Formulas by name, such as {"ratio": "lift / drag"}, of variables, outputs, a fidelity's
            params and each other. Objectives, limits, `known` and placeholders may name them. By default
            there are none.
        candidates: The only designs that may run: a DataFrame or a list of dicts, with a column for each
            variable. Further columns reach the simulator in `x`. By default any design may run.
        noisy: Whether a design may give another result when run again, which allows repeats. The default is
            False.
        detect_penalties: Whether a value such as 1e10, far beyond all others, is taken for the simulator's
            way of saying that it failed, and kept out of the model. The default is True.
        known: Constraints on the design alone, one or a list. Each is a `Linear`, a formula such as "a * b <=
            3", or a function that returns True, or a number up to 0, to allow the design. By default there
            are none.
        reference: With several objectives, the worst value of interest of each, by name and in its own units.
            Hypervolume is measured up to it. By default it follows from the first target trials: see
            `Result.reference`.
        uncertain: Maps further inputs of the simulator to a distribution of scipy.stats, an `Interval` or
            `Scenarios`, and variables to a `Tolerance`. By default nothing is uncertain.
        robust: What is optimized of the objective under uncertainty: "mean", the default, "worst" or a
            `MeanDeviation`.
        name: Names the campaign's folder and MLflow experiment, unless those are given. The default is
            "campaign".
        description: A line about the problem, which `mfbo-ray list` shows. It is empty by default.
        budget: The suggested budget, in the units of the fidelities' costs. `optimize`, `compare` and the
            command line use it when given none. By default there is none.
        recorded: Whether it is read from a campaign's journal, which must open even if a formula holds a
            misspelt choice. The default is False.
    """

    variables: Mapping[str, Variable]
    fidelities: Sequence[Fidelity] = field(default_factory=lambda: [Fidelity("target", cost=1)])
    evaluate: Callable[[Design, Name], Any] | None = None
    objectives: Mapping[str, str | Match] = field(default_factory=lambda: {"value": "min"}, kw_only=True)
    constraints: Mapping[str, Limit] = field(default_factory=dict, kw_only=True)
    derived: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    candidates: Any = field(default=None, kw_only=True)
    noisy: bool = field(default=False, kw_only=True)
    detect_penalties: bool = field(default=True, kw_only=True)
    known: Rule | str | Sequence[Rule | str] | None = field(default=None, kw_only=True)
    reference: Mapping[str, float] | None = field(default=None, kw_only=True)
    uncertain: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    robust: Robustness = field(default="mean", kw_only=True)
    name: str = field(default="campaign", kw_only=True)
    description: str = field(default="", kw_only=True)
    budget: float | None = field(default=None, kw_only=True)
    recorded: bool = field(default=False, kw_only=True, repr=False, compare=False)
    #: What `load_problem` was given for it. A changed copy has none.
    loaded_from: str | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key in ("uncertain", "derived"):
            if getattr(self, key) is None:
                object.__setattr__(self, key, {})
        if self.candidates is not None:
            with located("candidates"):
                object.__setattr__(self, "candidates", Candidates.of(self.candidates))
                if isinstance(self.variables, list | tuple):
                    object.__setattr__(self, "variables", self.candidates.variables(self.variables))
        validation.check_inputs(self.variables, self.uncertain)
        inputs = dict.fromkeys([*self.variables, *self.uncertain])
        validation.check_fidelities(self.fidelities, inputs)
        if not self.range:
            object.__setattr__(self, "fidelities", list(self.fidelities))
            validation.check_acyclic(self.parents, self.fidelities)
        validation.check_outputs(self.objectives, self.constraints, inputs)
        check_mapping("derived", self.derived, "{'ratio': 'lift / drag'}")
        for key in ("variables", "uncertain", "objectives", "constraints", "derived"):
            object.__setattr__(self, key, dict(getattr(self, key)))
        if self.reference is not None:
            point = validation.checked_reference(self.reference, self.objectives)
            object.__setattr__(self, "reference", point)
        validation.check_robustness(self.robust, self.constraints, self.sources)
        check_name("problem", self.name)
        for key in ("noisy", "detect_penalties"):
            boolean(key, getattr(self, key))
        if self.evaluate is not None and not callable(self.evaluate):
            raise InputError(f"evaluate must be a function of (x, fidelity), not {self.evaluate!r}.")
        _ = self.formulas, self.rules, self.space  # Making them checks them.
        if not self.recorded:
            self._check_types()
            choices = sum(self.space.categories)
            check_count("choices", choices, MOST_CHOICES, "Describe them by numbers, or give them an order.")
            check_count("limits", len(self.constraints), MOST_LIMITS, "Limit the greatest of a list output.")
        if self.sources:
            validation.check_certain(self._space_of(self.variables), self.sources, self.matches)
        if self.derived or any(fidelity.params for fidelity in self.fidelities):
            bind = getattr(self.evaluate, "with_formulas", lambda _: self.evaluate)
            object.__setattr__(self, "evaluate", bind(self.formulas))
        if self.budget is not None:
            positive("budget", self.budget)

    def _check_types(self) -> None:
        """Refuse a formula that compares what can never be equal, or computes with a text."""
        names = self.formulas.check_types(self._inputs)
        for number, rule in enumerate(listed_rules(self.known)):
            if isinstance(rule, str):
                with located(f"known[{number}]"):
                    check_condition(Formula(rule), names)
        for name, variable in self.variables.items():
            if variable.when is not None:
                with located(f"variable {name!r}: when"):
                    check_condition(Formula(variable.when), names)

    @cached_property
    def space(self) -> Space:
        """All inputs of the simulator: the variables, widened by tolerances, then the uncertain inputs."""
        return self._space_of(self._inputs)

    @cached_property
    def formulas(self) -> Formulas:
        """The `derived` formulas, and what follows from them for the simulator and the models."""
        return Formulas(self.derived, self._inputs, self.fidelities, self.outputs, self.matches)

    @cached_property
    def rules(self) -> tuple[Rule, ...]:
        """The `known` constraints, then the `exact_limits`, each callable. The linear ones are `Linear`."""
        return (*rules_of(self.known, self.variables, self._exact_texts), *self.exact_limits.values())

    @cached_property
    def exact_limits(self) -> dict[str, Rule]:
        """The limits on formulas of the variables alone, by name. They are kept as known constraints are."""
        rules = {}
        for name, limit in self.constraints.items():
            if name in self._exact_texts:
                ends = [
                    f"{limit.min!r} <= " * (limit.min is not None),
                    f" <= {limit.max!r}" * (limit.max is not None),
                ]
                with located(f"constraint {name!r}"):
                    text = f"({self._exact_texts[name]})".join(ends)
                    rules[name] = checked_rule(text, self.variables, {})
        return rules

    @cached_property
    def matches(self) -> dict[str, Match]:
        """The objectives that are a `Match`."""
        return {name: goal for name, goal in self.objectives.items() if isinstance(goal, Match)}

    @cached_property
    def sources(self) -> dict[str, Source]:
        """The `uncertain` inputs, with their distributions wrapped."""
        return sources_of(self.uncertain, self.variables)

    @property
    def tail(self) -> float:
        """The probability at which an unbounded distribution's tail is cut off.

        It lies far below any risk that a limit accepts.
        """
        risks = [1 - limit.probability for limit in self.constraints.values() if limit.probability]
        return min([1e-4, *(risk / 100 for risk in risks)])

    @property
    def target(self) -> Fidelity:
        return self.fidelities[-1]

    @property
    def range(self) -> FidelityRange | None:
        return self.fidelities if isinstance(self.fidelities, FidelityRange) else None

    @property
    def groups(self) -> dict[str, Fidelity]:
        """The fidelities by the names under which tables and plots group trials.

        A range has two groups: "target", and "cheap" for all other settings, for which the cheapest stands.
        """
        if self.range:
            return {"cheap": self.fidelities[0], "target": self.target}
        return {fidelity.name: fidelity for fidelity in self.fidelities}

    def group(self, fidelity: Name) -> str:
        """The one of `groups` that a fidelity belongs to."""
        if self.range:
            return "target" if fidelity == self.target.name else "cheap"
        return str(fidelity)

    @property
    def parents(self) -> tuple[tuple[int, ...], ...]:
        """For each level, those that it refines."""
        return tuple(
            (level - 1,)[:level] if fidelity.parents is None else tuple(map(self.level, fidelity.parents))
            for level, fidelity in enumerate(self.fidelities)
        )

    @property
    def objective(self) -> str:
        """The name of the first objective, which fills `Trial.value`."""
        return next(iter(self.objectives))

    @property
    def outputs(self) -> list[str]:
        """The objectives, then the limited outputs. A target run has all, and a cheap run any."""
        return list(dict.fromkeys([*self.objectives, *self.constraints]))

    @cached_property
    def quantities(self) -> list[str]:
        """`outputs`, then the further numbers that are modelled because their formulas name them."""
        return list(dict.fromkeys([*self.outputs, *self.formulas.modelled]))

    def is_list(self, output: str) -> bool:
        """Whether a trial keeps a list under this name."""
        return output in self.matches or output in self.formulas.lists

    def is_composite(self, output: str) -> bool:
        """Whether one of `outputs` has no model of its own: it is a match, or a formula of modelled ones."""
        return output not in self.formulas.modelled

    def warn_once(self, topic: str, message: str) -> None:
        """Log a warning, unless this problem has had one on the topic."""
        if topic not in (topics := vars(self).setdefault("_warned", set())):
            topics.add(topic)
            logger.warning("%s", message)

    def warn_of_likely_mistakes(self) -> None:
        """Warn of statements that are valid, but seldom meant."""
        for name, limit in self.constraints.items():
            if limit.probability is not None and limit.probability < 0.5:
                self.warn_once(
                    f"probability of {name}",
                    f"The probability of the limit on {name} is the chance that it is kept, so it may be "
                    f"broken most of the time. If {limit.probability:g} is the chance of failure that you "
                    f"allow, give {1 - limit.probability:.15g}.",
                )
        unordered = {name: v.values for name, v in self.variables.items() if not v.ordered and v.size > 2}
        if names := ", ".join(name for name, values in unordered.items() if all(map(is_number, values))):
            self.warn_once(
                "numeric choices",
                f"The choices of {names} are numbers, but choices are unordered, so the model cannot tell "
                f"which lie near each other. If they are sizes, use Ordinal, or in a campaign file, values.",
            )

    def sign(self, output: str) -> float:
        """The factor that turns `output` into something to minimize."""
        return -1.0 if self.objectives.get(output) == "max" else 1.0

    def level(self, fidelity: object) -> int:
        """The position of a fidelity, from its name or its setting."""
        if self.range:
            return self.range.level(fidelity)
        names = [f.name for f in self.fidelities]
        if fidelity not in names:
            raise unknown("fidelity", fidelity, names)
        return names.index(fidelity)

    def feasible(self, outputs: Mapping[str, float]) -> bool:
        """Whether the outputs show that every limit is kept."""
        return all(
            name in outputs and limit.allows(outputs[name]) for name, limit in self.constraints.items()
        )

    def allows(self, x: Design) -> bool:
        """Whether the design keeps the `known` constraints, and is among any `candidates`."""
        return self.space.holds(x) and all(self._excess(rule, x) <= 0 for rule in self.rules)

    def excess(self, x: Design) -> Array:
        """For each `known` constraint, a number that is above 0 by as much as x breaks it.

        One that answers only True or False gives 0 or 1.
        """
        return np.array([self._guarded(rule, x) for rule in self.rules])

    def excesses(self, units: Array) -> Array:
        """`excess` (n, constraints) at the rows of `units` (n, d)."""
        linear = all(isinstance(rule, Linear) for rule in self.rules)
        designs = [] if linear else list(map(self.space.decode, units))
        columns = [
            self._linear(rule, units)
            if isinstance(rule, Linear)
            else [self._guarded(rule, x) for x in designs]
            for rule in self.rules
        ]
        return np.array(columns, dtype=float).reshape(len(self.rules), len(units)).T

    def allowed(self, units: Array) -> NDArray[np.bool_]:
        """`allows` for each row of `units` (n, d). Functions see only rows that keep the linear ones."""
        mask = np.ones(len(units), dtype=bool)
        for rule in self.rules:
            if isinstance(rule, Linear):
                mask &= self._linear(rule, units) <= 0
        if others := [rule for rule in self.rules if not isinstance(rule, Linear)]:
            designs = map(self.space.decode, units[mask])
            mask[np.flatnonzero(mask)] = [all(self._excess(rule, x) <= 0 for rule in others) for x in designs]
        return mask

    def _excess(self, rule: Rule, x: Design) -> float:
        return excess_of(rule, {name: value for name, value in x.items() if name in self.variables})

    def _guarded(self, rule: Rule, x: Design) -> float:
        """`_excess`, for a rule that may count on those before it to keep from it what it cannot judge."""
        try:
            return self._excess(rule, x)
        except Exception:  # A user's function may raise anything.
            if self.allows(x):  # This raises it again, unless an earlier rule forbids x.
                raise
            return 1.0

    def _linear(self, rule: Linear, units: Array) -> Array:
        excess = rule({name: self.space.column(name, units) for name in rule.coefficients})
        if rule.min == rule.max and (tied := self.space.equalities):  # Decoding takes out this rounding.
            excess[excess < TOLERANCE * tied.sizes.min()] = 0
        return excess

    @cached_property
    def _inputs(self) -> dict[str, Variable]:
        return axes_of(self.variables, self.sources, self.tail)

    @cached_property
    def _exact_texts(self) -> dict[str, str]:
        """The formulas of variables that are certain, written out at the target."""
        texts = self.formulas.written_out(self.target.name)
        return {
            name: text for name, text in texts.items() if self.sources.keys().isdisjoint(Formula(text).names)
        }

    def _space_of(self, axes: Mapping[str, Variable]) -> Space:
        if self.candidates is None:
            return Space(axes, pins_of(self.rules, self.variables), equalities_of(self.rules, self.variables))
        with located("candidates"):
            return CandidateSpace({name: axes[name] for name in self.variables}, self.candidates)
