"""The problem: what may vary, how it is simulated, and what is wanted of the outputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.errors import InputError, boolean, check_mapping, check_name, finite, positive, unknown
from mfbo_ray.problem.fidelities import Fidelity, FidelityRange, Name
from mfbo_ray.problem.known_constraints import Linear, Rule, excess_of, pins_of, rules_of
from mfbo_ray.problem.space import Design, Space
from mfbo_ray.problem.uncertainty import (
    Interval,
    MeanDeviation,
    Robustness,
    Source,
    Tolerance,
    axes_of,
    sources_of,
)
from mfbo_ray.problem.variables import Array, Variable

RESERVED = ("fidelity", "here")


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The range that an output must keep for a design to be feasible.

    Under uncertainty it must be kept in the worst case, unless `probability` or `deviations` says otherwise.
    Give `min`, `max` or both, and at most one of the other two.

    Args:
        min: The least allowed value, in the output's units. By default there is none.
        max: The greatest allowed value, in the output's units. By default there is none.
        probability: Under uncertainty, the least probability with which the range must be kept (Eq. 68),
            above 0 and below 1. It is unset by default.
        deviations: Under uncertainty, the mean ± this many standard deviations must keep the range (Eq. 67).
            With 0, only the mean must. It is unset by default.
    """

    min: float | None = None
    max: float | None = None
    probability: float | None = None
    deviations: float | None = None

    def __post_init__(self) -> None:
        if self.min is None and self.max is None:
            raise InputError("a limit needs min, max or both, such as Limit(max=250).")
        for key in ("min", "max", "probability", "deviations"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, finite(key, getattr(self, key)))
        if self.bounds[0] >= self.bounds[1]:
            raise InputError(f"min ({self.min:g}) must be below max ({self.max:g}). Swap or widen them.")
        if self.probability is not None and self.deviations is not None:
            raise InputError("a limit takes probability or deviations, not both. Keep one.")
        if self.probability is not None and not 0 < self.probability < 1:
            raise InputError(
                f"probability must lie between 0 and 1, such as 0.99, not {self.probability:g}. For the "
                f"worst case, leave it out."
            )
        if self.deviations is not None:
            positive("deviations", self.deviations, or_zero=True)

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    def allows(self, value: float) -> bool:
        return self.bounds[0] <= value <= self.bounds[1]

    def excess(self, value: float) -> float:
        """How far the value lies outside the range; 0 within."""
        return max(self.bounds[0] - value, value - self.bounds[1], 0.0)


@dataclass(frozen=True)
class Problem:
    """A design problem: the variables, the simulator and its fidelities, and what is wanted of the outputs.

    Args:
        variables: The design variables by name, each a `Real`, an `Integer` or a `Categorical`.
        fidelities: A list of `Fidelity`, or a `FidelityRange`. The last is the target: the one whose optimum
            is wanted. The default is a single fidelity, "target", of cost 1.
        evaluate: The simulator: a `Command`, or a function `evaluate(x, fidelity)` that returns a number, or
            a dict with every objective and constrained output. A cheap fidelity may leave some of them out.
            The default, None, suits a problem whose trials are run by ask and tell.
        objectives: The outputs to optimize by name, each with "min" or "max". The default is {"value":
            "min"}.
        constraints: A `Limit` for each constrained output, by name. By default there are none.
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
    """

    variables: Mapping[str, Variable]
    fidelities: Sequence[Fidelity] = field(default_factory=lambda: [Fidelity("target", cost=1)])
    evaluate: Callable[[Design, Name], Any] | None = None
    objectives: Mapping[str, str] = field(default_factory=lambda: {"value": "min"}, kw_only=True)
    constraints: Mapping[str, Limit] = field(default_factory=dict, kw_only=True)
    noisy: bool = field(default=False, kw_only=True)
    detect_penalties: bool = field(default=True, kw_only=True)
    known: Rule | str | Sequence[Rule | str] | None = field(default=None, kw_only=True)
    reference: Mapping[str, float] | None = field(default=None, kw_only=True)
    uncertain: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    robust: Robustness = field(default="mean", kw_only=True)
    name: str = field(default="campaign", kw_only=True)
    description: str = field(default="", kw_only=True)
    budget: float | None = field(default=None, kw_only=True)
    #: What `load_problem` was given for it. A changed copy has none.
    loaded_from: str | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._check_variables()
        self._check_fidelities()
        self._check_outputs()
        self._check_reference()
        self._check_robustness()
        check_name("problem", self.name)
        for key in ("noisy", "detect_penalties"):
            boolean(key, getattr(self, key))
        if self.evaluate is not None and not callable(self.evaluate):
            raise InputError(f"evaluate must be a function of (x, fidelity), not {self.evaluate!r}.")
        _ = self.rules, self.space  # Making them checks them.
        if self.budget is not None:
            positive("budget", self.budget)

    @cached_property
    def space(self) -> Space:
        """All inputs of the simulator: the variables, widened by tolerances, then the uncertain inputs."""
        return Space(axes_of(self.variables, self.sources, self.tail), pins_of(self.rules, self.variables))

    @cached_property
    def rules(self) -> tuple[Rule, ...]:
        """The `known` constraints, each callable. The linear ones are `Linear`."""
        return rules_of(self.known, self.variables)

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
        """The modelled outputs, objectives first. A target run must give all, and a cheap run any."""
        return list(dict.fromkeys([*self.objectives, *self.constraints]))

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
        """Whether the design keeps the `known` constraints."""
        return all(self._excess(rule, x) <= 0 for rule in self.rules)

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
        return rule({name: self.space.column(name, units) for name in rule.coefficients})

    def _check_variables(self) -> None:
        check_mapping("variables", self.variables, "{'span': Real(1, 4)}")
        if not self.variables:
            raise InputError("variables is empty. Name at least one, with its bounds or choices.")
        for name, variable in self.variables.items():
            _check_column("variable", name)
            if not isinstance(variable, Variable):
                raise InputError(f"variable {name!r} must be a Real, Integer or Categorical: {variable!r}.")
        object.__setattr__(self, "variables", dict(self.variables))
        uncertain = {} if self.uncertain is None else self.uncertain
        check_mapping("uncertain", uncertain, "{'load': scipy.stats.norm(10, 2)}")
        object.__setattr__(self, "uncertain", dict(uncertain))
        for name in self.uncertain:
            _check_column("uncertain input", name)

    def _check_fidelities(self) -> None:
        levels = self.fidelities
        if isinstance(levels, FidelityRange):
            for name in levels.knobs:
                _check_column("knob", name)
                if name in self.variables or name in self.uncertain:
                    raise InputError(f"{name!r} names both a variable and a knob. Rename one.")
            return
        if not isinstance(levels, Sequence) or not levels or not all(isinstance(f, Fidelity) for f in levels):
            raise InputError(f"fidelities must be a list of one Fidelity or more, not {levels!r}.")
        names = [f.name for f in levels]
        for fidelity in levels:
            if names.count(fidelity.name) > 1:
                raise InputError(f"fidelities holds the name {fidelity.name!r} twice. Rename one.")
            for parent in fidelity.parents or ():
                if parent not in names or parent == fidelity.name:
                    others = [name for name in names if name != fidelity.name]
                    raise unknown(f"parent of {fidelity.name!r}:", parent, others)
            for name in fidelity.ignores:
                if name not in [*self.variables, *self.uncertain]:
                    raise unknown(f"variable in ignores of {fidelity.name!r}:", name, self.variables)
            if (fidelity.cost is None) != (levels[-1].cost is None):
                raise InputError(
                    f"only one of the fidelities {fidelity.name!r} and {names[-1]!r} has a cost. Give every "
                    f"fidelity a cost, or none: costs and the budget are then measured core-seconds."
                )
            if fidelity.cost and levels[-1].cost and fidelity.cost > levels[-1].cost:
                raise InputError(
                    f"fidelity {fidelity.name!r} has a higher cost ({fidelity.cost:g}) than the target "
                    f"{names[-1]!r} ({levels[-1].cost:g}). List the fidelities with the target last."
                )
        object.__setattr__(self, "fidelities", list(levels))
        if self.target.ignores:
            raise InputError(
                f"the target {names[-1]!r} ignores {self.target.ignores[0]!r}, so nothing can choose its "
                f"value. Pin or remove that variable."
            )
        try:
            TopologicalSorter(dict(enumerate(self.parents))).prepare()
        except CycleError as cycle:
            raise InputError(
                f"parents make a cycle: {' → '.join(names[level] for level in cycle.args[1])}. Remove one "
                f"of these links. A fidelity without parents refines the one before it; give it "
                f"parents=[] if it does not."
            ) from None

    def _check_outputs(self) -> None:
        check_mapping("objectives", self.objectives, "{'mass': 'min'}")
        check_mapping("constraints", self.constraints, "{'stress': Limit(max=250)}")
        if not self.objectives:
            raise InputError("objectives is empty. Name an output, such as {'mass': 'min'}.")
        for name, direction in self.objectives.items():
            if direction not in ("min", "max"):
                raise unknown(f"direction for objective {name!r}:", direction, ["min", "max"])
        for name, limit in self.constraints.items():
            if not isinstance(limit, Limit):
                raise InputError(f"constraint {name!r} must be a Limit, such as Limit(max=250): {limit!r}.")
        for name in self.outputs:
            _check_column("output", name)
            if name in self.variables or name in self.uncertain:
                raise InputError(
                    f"{name!r} names both a variable and an output, and tables need a column for each. "
                    f"Rename the variable, or name the output in objectives."
                )
        object.__setattr__(self, "objectives", dict(self.objectives))
        object.__setattr__(self, "constraints", dict(self.constraints))

    def _check_reference(self) -> None:
        if self.reference is None:
            return
        check_mapping("reference", self.reference, "{'mass': 10, 'drag': 0.02}")
        if len(self.objectives) < 2:
            raise InputError("reference is for a front, which needs two objectives or more. Remove it.")
        for name in self.reference:
            if name not in self.objectives:
                raise unknown("objective in reference:", name, self.objectives)
        for name in self.objectives:
            if name not in self.reference:
                raise InputError(f"reference lacks the objective {name!r}. Give its worst value of interest.")
        point = {name: finite(f"reference of {name!r}", self.reference[name]) for name in self.objectives}
        object.__setattr__(self, "reference", point)

    def _check_robustness(self) -> None:
        if not isinstance(self.robust, MeanDeviation) and self.robust not in ("mean", "worst"):
            raise InputError(
                f"robust must be 'mean', 'worst' or a MeanDeviation (in a campaign file, "
                f"{{ weight = 0.5 }}), not {self.robust!r}."
            )
        spreads = {n: s.spread if isinstance(s, Tolerance) else s for n, s in self.sources.items()}
        random = any(not isinstance(spread, Interval) for spread in spreads.values())
        endless = next((name for name, spread in spreads.items() if not spread.bounded), None)
        chance = "needs an uncertain input with a distribution or scenarios. Add one to uncertain"
        no_worst = f"{endless!r} has no worst case, as its distribution is unbounded. Bound it"
        if self.robust != "mean" and not self.uncertain:
            raise InputError("robust is set, but nothing is uncertain. Add uncertain, or remove robust.")
        if isinstance(self.robust, MeanDeviation) and not random:
            raise InputError(f"robust: a mean and deviation {chance}, or use 'worst'.")
        if self.robust == "worst" and endless:
            raise InputError(f"robust is 'worst', but {no_worst} (as truncnorm does), or use an interval.")
        for name, limit in self.constraints.items():
            statistical = limit.probability is not None or limit.deviations is not None
            if statistical and not random:
                raise InputError(f"constraint {name!r}: probability or deviations {chance}, or remove it.")
            if endless and not statistical:
                raise InputError(
                    f"constraint {name!r} must always hold, but {no_worst}, or give the limit a probability "
                    f"(such as 0.99) or deviations (0 for the mean)."
                )


def _check_column(kind: str, name: str) -> None:
    check_name(kind, name)
    if name in RESERVED:
        raise InputError(f"{kind} {name!r} has a reserved name ({' and '.join(RESERVED)} are). Rename it.")
