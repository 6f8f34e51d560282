"""The keys of a campaign file that state the problem, beside its fidelities and limits."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from mfbo_ray.config.import_path import import_object
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.input_limits import check_variables
from mfbo_ray.problem.known_constraints import Linear
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.parsing import expanded, keyword, respelled, with_keys
from mfbo_ray.problem.uncertainty import parse_robustness, parse_source
from mfbo_ray.problem.variables import parse_variable
from mfbo_ray.tables.problem_tables import read_candidates, read_match


class ProblemKeys(BaseModel):
    """These keys as a campaign file gives them."""

    variables: Any
    candidates: Any = None
    derived: dict[str, str] = {}
    objectives: dict[str, Any] = {"value": "min"}
    known: Any = []
    reference: dict[str, Any] | None = None
    uncertain: dict[str, Any] = {}
    robust: Any = "mean"

    def problem_arguments(self, here: Path) -> dict[str, Any]:
        """Convert the keys to arguments of `Problem`. Modules and tables are looked for in `here`."""
        known, uncertain = [], {}
        for number, entry in enumerate(self.known if isinstance(self.known, list) else [self.known]):
            with located(f"known[{number}]"):
                known.append(_rule(entry, here))
        for name, table in self.uncertain.items():
            with located(f"uncertain.{name}"):
                uncertain[name] = parse_source(table)
        with located("robust"):
            robust = parse_robustness(self.robust)
        objectives = {}
        for name, goal in self.objectives.items():
            with located(f"objectives.{name}"):
                objectives[name] = _match(name, goal, here) if isinstance(goal, dict) else keyword(goal)
        return {
            **self._space(here),
            "derived": self.derived,
            "objectives": objectives,
            "known": known or None,
            "reference": self.reference,
            "uncertain": uncertain,
            "robust": robust,
        }

    def _space(self, here: Path) -> dict[str, Any]:
        names, variables = self.variables, {}
        if isinstance(names, dict):
            check_variables(len(names))
            variables = parse_each("variables", names, parse_variable)
        elif (
            self.candidates is None
            or not isinstance(names, list)
            or not all(isinstance(n, str) for n in names)
        ):
            raise InputError(
                f"variables must be a table, or with candidates a list of its columns' names, not {names!r}."
            )
        candidates = self.candidates
        if isinstance(candidates, str):
            with located(f"candidates ({candidates})"):
                candidates = read_candidates(here / expanded(candidates), names, variables)
        return {"variables": variables or names, "candidates": candidates}


def parse_each(section: str, tables: dict[str, Any], parse: Callable[[Any], Any]) -> dict[str, Any]:
    parsed = {}
    for name, table in tables.items():
        with located(f"{section}.{name}"):
            parsed[name] = parse(table)
    return parsed


def _match(output: str, table: dict[str, Any], here: Path) -> Match:
    """A `Match` from lists of numbers, or from a table's path. For that, texts name its columns."""
    keys = with_keys(table, ["match", "column", "at", "weights"])
    if (source := keys.pop("match", None)) is None:
        raise InputError('match is missing. Write { match = "measured.csv" }, or "min" or "max".')
    if not isinstance(source, str):
        return Match(source, **with_keys(keys, ["at", "weights"]))
    titles = {key: title for key, title in keys.items() if isinstance(title, str) or key == "column"}
    with located(source):
        match = read_match(
            here / expanded(source), output, {key: str(title) for key, title in titles.items()}
        )
    return replace(match, **{key: numbers for key, numbers in keys.items() if key not in titles})


def _rule(entry: object, here: Path) -> Any:
    if isinstance(entry, str):
        entry = {"function" if re.fullmatch(r"[^<>=]+:\w+", entry) else "formula": entry}
    if isinstance(entry, dict):
        entry = respelled(entry, ["formula", "function", "coefficients"])
        if list(entry) == ["formula"] and isinstance(entry["formula"], str):
            return entry["formula"]
        if list(entry) == ["function"] and isinstance(entry["function"], str):
            return import_object(entry["function"], here)
        if "coefficients" in entry:
            return Linear(**with_keys(entry, ["coefficients", "min", "max"]))
    raise InputError(
        'expected "a + 2 * b <= 3", "module:function" or { coefficients = { a = 1, b = 2 }, max = 3 }, '
        f"not {entry!r}."
    )
