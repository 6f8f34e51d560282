"""What made a campaign's results, by which another campaign can tell whether they hold for it too."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.fidelities import family
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.problem_edits import passes_on, words_of
from mfbo_ray.storage.problem_schema import ProblemSchema, problem_schema
from mfbo_ray.storage.solver.digests import hashed
from mfbo_ray.storage.solver.history import Digests, differing
from mfbo_ray.storage.solver.snapshot import Solver

#: By level, as far as they are known: its `params`, its `command`, the `variables`, its `solvers`, and the
#: parts that were `edited` while a trial ran.
Provenance = dict[str, dict[str, Any]]


def provenance(schema: ProblemSchema, solvers: Mapping[str, list[Digests]]) -> Provenance:
    """The provenance of the levels for which `solvers` has the versions that made results."""
    return {
        level: {
            "params": fidelity.get("params", {}),
            "command": _concealed(schema["commands"].get(level) or []),
            "variables": list(schema["variables"]),
            "solvers": solvers[level],
        }
        for fidelity in schema["fidelities"]
        if (level := family(fidelity["name"])) in solvers
    }


def _concealed(command: list[Any]) -> list[str]:
    """A command's words without their absolute folders, hashed as any may be a secret, with placeholders."""
    words = [re.sub(r"(^|=)/.*/", r"\1", word) for word in words_of(command)]
    return [" ".join([hashed(word), *re.findall(r"\{[^{}]*\}", word)]) for word in words]


def provenance_of(campaign: Campaign) -> Provenance:
    origin = provenance(campaign.problem_schema, campaign.files.used())
    for trial in campaign.trials.read(sorted(campaign.files.overlaps)):
        if trial.status == "done":
            origin[family(trial.fidelity)]["edited"] = sorted(campaign.files.overlaps[trial.id])
    return origin


def mismatches(origin: Provenance, problem: Problem, solver: Solver) -> Iterator[str]:
    """In words, how the problem's params and solver differ from those that made results elsewhere."""
    schema = json.loads(json.dumps(problem_schema(problem)))
    ours = provenance(schema, {level: [] for level in schema["commands"]})
    for level in filter(ours.__contains__, origin):
        old, new, now = origin[level], ours[level], solver.fingerprints.get(level, {})
        if old["params"] != new["params"]:
            yield f"the params of {level!r} were {old['params']} and are now {new['params']}"
        solvers, command = old.get("solvers", []), old.get("command")
        if command and new["command"]:
            added = [name for name in problem.variables if name not in old["variables"]]
            is_same = passes_on(command, new["command"], added)
        elif command:
            is_same = "function" not in now
        else:
            is_same = not (new["command"] and any("function" in digests for digests in solvers))
        names = {name for digests in solvers for name in differing(digests, now)}.union(old.get("edited", []))
        if not is_same:
            yield f"{level!r} had another command or function"
        elif names:
            yield f"the solver of {level!r} differs in {listed(sorted(names), 10)}"
