"""A problem as the journal keeps it: all but its code."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import asdict, fields
from typing import Any, TypeVar

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import Fidelity, FidelityRange, family, label
from mfbo_ray.problem.known_constraints import Linear, rule_table
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.uncertainty import parse_robustness, parse_source, robustness_table
from mfbo_ray.problem.variables import parse_variable, variable_table
from mfbo_ray.simulators.base import Simulator

ProblemSchema = dict[str, Any]
T = TypeVar("T")


def from_known_fields(kind: type[T], table: Mapping[str, Any]) -> T:
    """Make a dataclass from a table of the journal, passing over the fields that a later release adds."""
    return kind(**{f.name: table[f.name] for f in fields(kind) if f.name in table})  # type: ignore[arg-type]


def problem_schema(problem: Problem) -> ProblemSchema:
    describe = problem.evaluate.describe if isinstance(problem.evaluate, Simulator) else lambda _: None
    further = {
        "known": list(map(rule_table, problem.rules)),
        "reference": problem.reference,
        "uncertain": {name: source.table() for name, source in problem.sources.items()},
        "robust": problem.uncertain and robustness_table(problem.robust),
    }
    return {
        "name": problem.name,
        "variables": {name: variable_table(variable) for name, variable in problem.variables.items()},
        "fidelities": [asdict(fidelity) for fidelity in problem.fidelities],
        "knobs": {name: variable_table(knob) for name, knob in problem.range.knobs.items()}
        if problem.range
        else {},
        "objectives": dict(problem.objectives),
        "constraints": {name: _limit_table(limit) for name, limit in problem.constraints.items()},
        "noisy": problem.noisy,
        **({} if problem.detect_penalties else {"detect_penalties": False}),
        "commands": {family(fidelity.name): describe(fidelity.name) for fidelity in problem.fidelities},
        **{key: table for key, table in further.items() if table},
    }


def _limit_table(limit: Limit) -> dict[str, Any]:
    return {key: value for key, value in asdict(limit).items() if value is not None or key in ("min", "max")}


def problem_from(table: ProblemSchema) -> Problem:
    known = [
        rule.get("formula") or Linear(**rule) for rule in table.get("known", []) if "function" not in rule
    ]
    return Problem(
        variables={name: parse_variable(variable) for name, variable in table["variables"].items()},
        fidelities=_range(table)
        if table.get("knobs")
        else [from_known_fields(Fidelity, f) for f in table["fidelities"]],
        objectives=table["objectives"],
        constraints={name: Limit(**limit) for name, limit in table["constraints"].items()},
        noisy=table["noisy"],
        detect_penalties=table.get("detect_penalties", True),
        known=known or None,
        reference=table.get("reference"),
        uncertain={name: parse_source(source) for name, source in table.get("uncertain", {}).items()},
        robust=parse_robustness(table.get("robust", "mean")),
        name=table["name"],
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
        **{key: target[key] for key in ("cpus", "gpus", "memory", "resources", "timeout")},
    )


def differences(old: ProblemSchema, new: ProblemSchema, with_results: Set[str]) -> Iterator[str]:
    """The changes that make `new` another problem.

    Resources, time limits, known constraints and the reference point may change, and so may the command
    of a fidelity without results.
    """

    def compare(kind: str, before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
        for name in {**before, **after}:
            if name not in after:
                yield f"{kind} {name!r} is gone"
            elif name not in before:
                yield f"{kind} {name!r} is new"
            elif before[name] != after[name]:
                yield f"{kind} {name!r} was {before[name]} and is now {after[name]}"

    for key in ("variables", "knobs", "objectives", "constraints"):
        yield from compare(key[:-1], old.get(key, {}), new.get(key, {}))
    yield from compare("uncertain input", old.get("uncertain", {}), new.get("uncertain", {}))
    if old.get("robust", "mean") != new.get("robust", "mean"):
        yield f"robust was {old.get('robust', 'mean')}"
    before, after = (
        {label(f["name"]): f"of cost {f['cost']}" for f in side["fidelities"]} for side in (old, new)
    )
    # Of a range's many settings, the dearest are enough to show a change.
    yield from list(compare("fidelity", before, after))[-2 if new["knobs"] else 0 :]
    if list(before) != list(after) and set(before) == set(after):
        yield f"the fidelities were in the order {list(before)}"
    commands = (
        {n: side["commands"].get(n) for n in with_results if n in new["commands"]} for side in (old, new)
    )
    yield from compare("the command of", *commands)
    if old["noisy"] != new["noisy"]:
        yield f"noisy was {old['noisy']}"
