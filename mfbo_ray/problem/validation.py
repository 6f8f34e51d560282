"""Checks that the parts of a problem fit together. Each raises an `InputError` that names the fix."""

from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from mfbo_ray.problem.errors import InputError, check_mapping, check_name, finite, unknown
from mfbo_ray.problem.fidelities import Fidelity, FidelityRange
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.uncertainty import Interval, MeanDeviation, Robustness, Source, Tolerance
from mfbo_ray.problem.variables import Variable

RESERVED = ("fidelity", "here")


def check_inputs(variables: Mapping[str, Variable], uncertain: Mapping[str, Any]) -> None:
    """Check the simulator's inputs: the variables, and the names of the uncertain ones."""
    check_mapping("variables", variables, "{'span': Real(1, 4)}")
    if not variables:
        raise InputError("variables is empty. Name at least one, with its bounds or choices.")
    for name, variable in variables.items():
        check_column("variable", name)
        if not isinstance(variable, Variable):
            raise InputError(
                f"variable {name!r} must be a Real, Integer, Ordinal or Categorical: {variable!r}."
            )
    check_mapping("uncertain", uncertain, "{'load': scipy.stats.norm(10, 2)}")
    for name in uncertain:
        check_column("uncertain input", name)


def check_fidelities(levels: Sequence[Fidelity], inputs: Collection[str]) -> None:
    """Check the fidelities against each other, and against the names of the simulator's inputs."""
    if isinstance(levels, FidelityRange):
        for name in levels.knobs:
            check_column("knob", name)
            if name in inputs:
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
        if fidelity.start_from not in (None, *(earlier := names[: names.index(fidelity.name)])):
            error = unknown(f"start_from of {fidelity.name!r}:", fidelity.start_from, earlier)
            raise InputError(f"{error} It must be a cheaper fidelity, which is listed before this one.")
        for name in fidelity.ignores:
            if name not in inputs:
                raise unknown(f"variable in ignores of {fidelity.name!r}:", name, inputs)
        for name in fidelity.params:
            check_column("param", name)
            if name in inputs:
                raise InputError(
                    f"{name!r} names both a variable and a param of {fidelity.name!r}. Rename one."
                )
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
    if levels[-1].ignores:
        raise InputError(
            f"the target {names[-1]!r} ignores {levels[-1].ignores[0]!r}, so nothing can choose its "
            f"value. Pin or remove that variable."
        )


def check_acyclic(parents: Sequence[Sequence[int]], levels: Sequence[Fidelity]) -> None:
    """Check that no fidelity refines itself. `parents` has, for each level, those that it refines."""
    try:
        TopologicalSorter(dict(enumerate(parents))).prepare()
    except CycleError as cycle:
        raise InputError(
            f"parents make a cycle: {' → '.join(levels[level].name for level in cycle.args[1])}. Remove one "
            f"of these links. A fidelity without parents refines the one before it; give it "
            f"parents=[] if it does not."
        ) from None


def check_outputs(
    objectives: Mapping[str, str | Match], constraints: Mapping[str, Limit], inputs: Collection[str]
) -> None:
    """Check the objectives and limits, and that no output has the name of an input."""
    check_mapping("objectives", objectives, "{'mass': 'min'}")
    check_mapping("constraints", constraints, "{'stress': Limit(max=250)}")
    if not objectives:
        raise InputError("objectives is empty. Name an output, such as {'mass': 'min'}.")
    for name, direction in objectives.items():
        if not isinstance(direction, Match) and direction not in ("min", "max"):
            raise unknown(f"direction for objective {name!r}:", direction, ["min", "max"])
    for name, limit in constraints.items():
        if not isinstance(limit, Limit):
            raise InputError(f"constraint {name!r} must be a Limit, such as Limit(max=250): {limit!r}.")
    for name in [*objectives, *constraints]:
        check_column("output", name)
        if name in inputs:
            raise InputError(
                f"{name!r} names both a variable and an output, and tables need a column for each. "
                f"Rename the variable, or name the output in objectives."
            )


def checked_reference(reference: Mapping[str, float], objectives: Mapping[str, Any]) -> dict[str, float]:
    """The reference point of a front, as finite numbers in the order of the objectives."""
    check_mapping("reference", reference, "{'mass': 10, 'drag': 0.02}")
    if len(objectives) < 2:
        raise InputError("reference is for a front, which needs two objectives or more. Remove it.")
    for name in reference:
        if name not in objectives:
            raise unknown("objective in reference:", name, objectives)
    for name in objectives:
        if name not in reference:
            raise InputError(f"reference lacks the objective {name!r}. Give its worst value of interest.")
    return {name: finite(f"reference of {name!r}", reference[name]) for name in objectives}


def check_robustness(
    robust: Robustness, constraints: Mapping[str, Limit], sources: Mapping[str, Source]
) -> None:
    """Check that the uncertain inputs give a meaning to the robust objective and to each limit."""
    if not isinstance(robust, MeanDeviation) and robust not in ("mean", "worst"):
        raise InputError(
            f"robust must be 'mean', 'worst' or a MeanDeviation (in a campaign file, "
            f"{{ weight = 0.5 }}), not {robust!r}."
        )
    spreads = {n: s.spread if isinstance(s, Tolerance) else s for n, s in sources.items()}
    random = any(not isinstance(spread, Interval) for spread in spreads.values())
    endless = next((name for name, spread in spreads.items() if not spread.bounded), None)
    chance = "needs an uncertain input with a distribution or scenarios. Add one to uncertain"
    no_worst = f"{endless!r} has no worst case, as its distribution is unbounded. Bound it"
    if robust != "mean" and not sources:
        raise InputError("robust is set, but nothing is uncertain. Add uncertain, or remove robust.")
    if isinstance(robust, MeanDeviation) and not random:
        raise InputError(f"robust: a mean and deviation {chance}, or use 'worst'.")
    if robust == "worst" and endless:
        raise InputError(f"robust is 'worst', but {no_worst} (as truncnorm does), or use an interval.")
    joint = {name: limit.probability for name, limit in constraints.items() if limit.joint}
    if len(set(joint.values())) > 1:
        given = ", ".join(f"{name} has {probability}" for name, probability in joint.items())
        raise InputError(f"joint limits share one probability, but {given}. Give them all the same.")
    for name, limit in constraints.items():
        statistical = limit.probability is not None or limit.deviations is not None
        if statistical and not random:
            raise InputError(f"constraint {name!r}: probability or deviations {chance}, or remove it.")
        if endless and not statistical:
            raise InputError(
                f"constraint {name!r} must always hold, but {no_worst}, or give the limit a probability "
                f"(such as 0.99) or deviations (0 for the mean)."
            )


def check_certain(space: Space, sources: Mapping[str, Source], matches: Collection[str]) -> None:
    """Refuse what has no meaning together with these uncertain inputs. `space` is that of the variables."""
    if sources and space.rows is not None:
        raise InputError(
            "candidates allows only its rows, so no uncertain input could vary. Remove one of them."
        )
    if sources and matches:
        raise InputError(
            "a match fits one curve, and under uncertainty a design has many. Remove one of them."
        )
    switching = {name for own, condition in space.conditions.items() for name in (own, *condition.names)}
    for name in sources:
        if name in switching or (space.equalities and name in space.equalities.names):
            raise InputError(
                f"{name!r} has a tolerance, which would break the "
                f"{'when' if name in switching else 'equality'} that it is part of. Remove one of them."
            )


def check_column(kind: str, name: str) -> None:
    """Check a name that tables and placeholders use."""
    check_name(kind, name)
    if name in RESERVED:
        raise InputError(f"{kind} {name!r} has a reserved name ({' and '.join(RESERVED)} are). Rename it.")
