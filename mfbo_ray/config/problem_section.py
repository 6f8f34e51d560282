"""The keys of a campaign file for known constraints, a reference point and uncertainty."""

import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from mfbo_ray.config.import_path import import_object
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.known_constraints import Linear
from mfbo_ray.problem.parsing import respelled, with_keys
from mfbo_ray.problem.uncertainty import parse_robustness, parse_source


class ProblemKeys(BaseModel):
    """The keys `known`, `reference`, `uncertain` and `robust`, as a campaign file gives them."""

    known: Any = []
    reference: dict[str, Any] | None = None
    uncertain: dict[str, Any] = {}
    robust: Any = "mean"

    def problem_arguments(self, here: Path) -> dict[str, Any]:
        """Convert the keys to arguments of `Problem`. Modules are looked for in `here`."""
        known, uncertain = [], {}
        for number, entry in enumerate(self.known if isinstance(self.known, list) else [self.known]):
            with located(f"known[{number}]"):
                known.append(_rule(entry, here))
        for name, table in self.uncertain.items():
            with located(f"uncertain.{name}"):
                uncertain[name] = parse_source(table)
        with located("robust"):
            robust = parse_robustness(self.robust)
        return {"known": known or None, "reference": self.reference, "uncertain": uncertain, "robust": robust}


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
