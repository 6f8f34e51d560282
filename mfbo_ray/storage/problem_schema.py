"""A problem as the journal keeps it: all but its code."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeVar

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import RANGE, RUN_KEYS, Fidelity, FidelityRange, family, label
from mfbo_ray.problem.formula import Formula
from mfbo_ray.problem.known_constraints import Linear, rule_table
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.uncertainty import parse_robustness, parse_source, robustness_table
from mfbo_ray.problem.variables import parse_variable, variable_table
from mfbo_ray.simulators.base import Simulator

ProblemSchema = dict[str, Any]
T = TypeVar("T")
#: What stands for the candidates of the session before.
AS_BEFORE = "as before"
#: A fidelity's keys that are left out unless they are set.
_IF_SET = ("params", "retry_codes", "checkpoints", "start_from", "submit")


def from_known_fields(kind: type[T], table: Mapping[str, Any]) -> T:
    """Make a dataclass from a table of the journal, passing over the fields that a later release adds."""
    return kind(**{f.name: table[f.name] for f in fields(kind) if f.name in table})  # type: ignore[arg-type]


def problem_schema(problem: Problem) -> ProblemSchema:
    describe = problem.evaluate.describe if isinstance(problem.evaluate, Simulator) else lambda _: None
    further = {
        "known": list(map(rule_table, problem.rules[: len(problem.rules) - len(problem.exact_limits)])),
        "derived": problem.derived,
        "candidates": problem.candidates and problem.candidates.columns,
        "reference": problem.reference,
        "uncertain": {name: source.table() for name, source in problem.sources.items()},
        "robust": problem.uncertain and robustness_table(problem.robust),
    }
    return {
        "name": problem.name,
        "variables": {name: variable_table(variable) for name, variable in problem.variables.items()},
        "fidelities": [
            {key: value for key, value in asdict(fidelity).items() if value or key not in _IF_SET}
            for fidelity in problem.fidelities
        ],
        "knobs": {name: variable_table(knob) for name, knob in problem.range.knobs.items()}
        if problem.range
        else {},
        "objectives": {**problem.objectives, **{name: m.table() for name, m in problem.matches.items()}},
        "constraints": {name: _limit_table(limit) for name, limit in problem.constraints.items()},
        "noisy": problem.noisy,
        **({} if problem.detect_penalties else {"detect_penalties": False}),
        "commands": {family(fidelity.name): describe(fidelity.name) for fidelity in problem.fidelities},
        **{key: table for key, table in further.items() if table},
    }


def session_fields(problem: ProblemSchema, earlier: ProblemSchema | None) -> dict[str, Any]:
    """What a session's line says of the problem: `problem`, and `requires` if it uses such features.

    Candidates may be many, so they are written only where they differ from those of the `earlier` session.
    """
    used = {
        "derived": "derived" in problem,
        "candidates": "candidates" in problem,
        "joint": any("joint" in limit for limit in problem["constraints"].values()),
        "params": any("params" in fidelity for fidelity in problem["fidelities"]),
        "match": not all(isinstance(goal, str) for goal in problem["objectives"].values()),
    }
    if used["candidates"] and earlier and earlier.get("candidates") == problem["candidates"]:
        problem = problem | {"candidates": AS_BEFORE}
    requires = [feature for feature, is_used in used.items() if is_used]
    return {"problem": problem} | ({"requires": requires} if requires else {})


def _limit_table(limit: Limit) -> dict[str, Any]:
    table = asdict(limit) | {"joint": limit.joint or None}
    return {key: value for key, value in table.items() if value is not None or key in ("min", "max")}


def has_known_function(table: ProblemSchema) -> bool:
    return any("function" in rule for rule in table.get("known", []))


@dataclass(frozen=True)
class _NoneOf:
    """What the journal knows of the `known` functions: the designs with results that they forbid."""

    designs: frozenset[frozenset[tuple[str, Any]]]

    def __call__(self, x: Design) -> bool:
        return frozenset(x.items()) not in self.designs


def problem_from(table: ProblemSchema, forbidden: Sequence[Design] = ()) -> Problem:
    """The problem without its code. In place of its `known` functions, it rules out `forbidden`."""
    known = [
        rule.get("formula") or Linear(**rule) for rule in table.get("known", []) if "function" not in rule
    ]
    if forbidden:
        known.append(_NoneOf(frozenset(frozenset(x.items()) for x in forbidden)))
    return Problem(
        variables={name: parse_variable(variable) for name, variable in table["variables"].items()},
        fidelities=_range(table)
        if table.get("knobs")
        else [from_known_fields(Fidelity, f) for f in table["fidelities"]],
        objectives={
            name: goal if isinstance(goal, str) else Match(goal["match"], goal.get("weights"), goal.get("at"))
            for name, goal in table["objectives"].items()
        },
        derived=table.get("derived", {}),
        candidates=table.get("candidates"),
        constraints={name: Limit(**limit) for name, limit in table["constraints"].items()},
        noisy=table["noisy"],
        detect_penalties=table.get("detect_penalties", True),
        known=known or None,
        reference=table.get("reference"),
        uncertain={name: parse_source(source) for name, source in table.get("uncertain", {}).items()},
        robust=parse_robustness(table.get("robust", "mean")),
        name=table["name"],
        recorded=True,
    )


def _range(table: ProblemSchema) -> FidelityRange:
    """Rebuild a `FidelityRange` from the journal.

    Its cost function is code, so the recorded costs of the settings that could be proposed stand in.
    """
    costs, target = {label(f["name"]): f["cost"] for f in table["fidelities"]}, table["fidelities"][-1]
    return FidelityRange(
        {name: parse_variable(knob) for name, knob in table["knobs"].items()},  # type: ignore[misc]
        target["name"],
        lambda setting: costs.get(label(setting), target["cost"]),
        **{key: target[key] for key in RUN_KEYS if key in target},
    )


def _named(problem: ProblemSchema) -> set[str]:
    """The names of the outputs that a problem's objectives, limits and formulas use, among others."""
    formulas = map(Formula, problem.get("derived", {}).values())
    return {*problem["objectives"], *problem["constraints"], *(name for f in formulas for name in f.names)}


def differences(
    old: ProblemSchema, new: ProblemSchema, with_results: Set[str], levels: bool = True
) -> Iterator[str]:
    """The changes that make `new` another problem.

    Resources, time limits, known constraints, the rows of candidates and the reference point may change. So
    may the command and the params of a fidelity without results, and formulas may be added. Without
    `levels`, the list of fidelities and their costs are left to the caller.
    """

    def compare(kind: str, before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
        for name in {**before, **after}:
            if name not in after:
                yield f"{kind} {name!r} is gone"
            elif name not in before:
                yield f"{kind} {name!r} is new"
            elif before[name] != after[name]:
                yield f"{kind} {name!r} was {before[name]!s:.200} and is now {after[name]!s:.200}"

    for key in ("variables", "knobs", "objectives", "constraints"):
        yield from compare(key[:-1], old.get(key, {}), new.get(key, {}))
    yield from compare("uncertain input", old.get("uncertain", {}), new.get("uncertain", {}))
    formulas = {n: Formula(t).spelled for n, t in old.get("derived", {}).items()}
    kept = {
        n: Formula(t).spelled for n, t in new.get("derived", {}).items() if n in {*formulas, *_named(old)}
    }
    yield from compare("derived", formulas, kept)
    params = (
        {
            f["name"]: f.get("params", {})
            for f in side["fidelities"]
            if family(f["name"]) in with_results - {RANGE}
        }
        for side in (old, new)
    )
    yield from (change for change in compare("params of", *params) if " was " in change)
    if old.get("robust", "mean") != new.get("robust", "mean"):
        yield f"robust was {old.get('robust', 'mean')}"
    before, after = (
        {label(f["name"]): f"of cost {f['cost']}" for f in side["fidelities"]} for side in (old, new)
    )
    # Of a range's many settings, the dearest are enough to show a change.
    yield from list(compare("fidelity", before, after))[-2 if new["knobs"] else 0 :] * levels
    if levels and list(before) != list(after) and set(before) == set(after):
        yield f"the fidelities were in the order {list(before)}"
    commands = (
        {n: side["commands"].get(n) for n in with_results if n in new["commands"]} for side in (old, new)
    )
    yield from compare("the command of", *commands)
    if old["noisy"] != new["noisy"]:
        yield f"noisy was {old['noisy']}"
