"""The columns that a problem's tables have, and finding them under the titles that people give them."""

import logging
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.fidelities import Name, knob_column, label
from mfbo_ray.problem.parsing import parse_number, with_keys
from mfbo_ray.problem.trial_table import label_titles, named_outputs
from mfbo_ray.problem.variables import Categorical
from mfbo_ray.tables.cells import Choices
from mfbo_ray.text_tables.titles import Titles, without_unit

logger = logging.getLogger(__name__)

ID, STATUS, ERROR, COST, SECONDS = (f"trial.{name}" for name in ("id", "status", "error", "cost", "seconds"))
STDERR = "trial.stderr."


class Columns(Titles):
    """The columns that a problem's tables may have, and the titles that stand for them.

    Each column has one name here, whatever its title. A knob's column has the knob's own name.
    `fidelity` is the level of the whole table, which then needs no column for it.
    """

    def __init__(self, problem: Problem, fidelity: Name | None = None) -> None:
        self.problem = problem
        self.knobs = dict(problem.range.knobs) if problem.range else {}
        #: The values that hold for the whole table, by column: its fidelity, or some or all of the knobs.
        self.common = {} if fidelity is None else self._fidelity_values(fidelity)
        levels = self.knobs or ["fidelity"] * (len(problem.fidelities) > 1)
        space, simulated, labels = problem.space, problem.formulas.simulated, label_titles(problem)
        #: What says which run a row is. A variable with a `when` joins them in the rows where it is active.
        self.inputs = [
            *(n for n, v in space.free.items() if n not in space.conditions and not v.optional),
            *(n for n in levels if n not in self.common),
        ]
        #: The outputs that are read. Formulas are worked out again, but for those whose lists are lacking.
        self.outputs = [*named_outputs(problem), *problem.formulas.reducing]
        own = [*space.variables, *labels.values(), *self.knobs, *self.outputs, *problem.derived, "fidelity"]
        aliases = {knob_column(knob): knob for knob in self.knobs}
        aliases["stderr"] = STDERR + simulated[0]
        aliases |= {start + n: STDERR + n for n in self.outputs for start in ("stderr.", STDERR)}
        aliases |= {name: name for name in [*own, ID, STATUS, ERROR, COST, SECONDS]}
        variables = problem.space.variables.values()
        words = [
            *(c for v in variables if isinstance(v, Categorical) for c in v.choices),
            *(f.name for f in problem.fidelities),
        ]
        super().__init__([*self.inputs, *simulated], map(str, words), aliases)
        self.labels = labels

    def find(self, header: Sequence[str]) -> dict[str, int]:
        positions = super().find(header)
        with_units = [
            f"{header[position]!r} as {name}"
            for name, position in positions.items()
            if without_unit(header[position]) != header[position].strip() and without_unit(name) == name
        ]
        if with_units:
            logger.warning("Reading the columns %s. No unit is converted.", ", ".join(with_units))
        return positions

    def advice(self, on_fidelity: str) -> dict[str, str]:
        """For `require`, what to say if the fidelity, a knob or a formula's output has no column."""
        levels = " or ".join(str(level.name) for level in self.problem.fidelities)
        advice = {"fidelity": f" It holds {levels}.{on_fidelity}"} | dict.fromkeys(self.knobs, on_fidelity)
        for name in (name for name in self.problem.outputs if name in self.problem.derived):
            sentence = f" The formula {name!r} is worked out from it, and is never read."
            advice |= dict.fromkeys(self.problem.formulas.sources(name), sentence)
        return advice

    @property
    def fidelity_advice(self) -> str:
        """How to name the level of a whole table, for the error that says its column is missing."""
        example = shlex.quote(label(self.problem.target.name).replace(", ", ","))
        return (
            f" If all rows are of one level, name it with the setting data_fidelity, or as in "
            f"--data-fidelity {example}."
        )

    def further(self, header: Sequence[str]) -> list[int]:
        """The positions of the columns whose titles are none of the problem's names."""
        return [position for position, title in enumerate(header) if not self._names.matches(title)]

    def _fidelity_values(self, fidelity: Name) -> dict[str, Any]:
        """The values of the fidelity's columns. A setting may be text, and a lone knob's a bare number."""
        if not self.knobs:
            names = [level.name for level in self.problem.fidelities]
            if len(found := Choices(names).matches(fidelity)) != 1:
                raise unknown("fidelity", fidelity, names)
            return {"fidelity": found[0]}
        if not isinstance(fidelity, Mapping):
            pairs = [part.rpartition("=") for part in str(fidelity).split(",")]
            lone = next(iter(self.knobs)) if len(self.knobs) == 1 else ""
            setting = {name.strip() or lone: parse_number(value) for name, _, value in pairs}
            if len(setting) < len(pairs) or "" in setting or None in setting.values():
                example = label(self.problem.target.name)
                raise InputError(f"expected the knobs' values, such as {example!r}, not {fidelity!r}.")
            fidelity = setting
        values = {}
        for name, value in with_keys(fidelity, list(self.knobs)).items():
            with located(f"knob {name!r}"):
                values[name] = self.knobs[name].clean(value)
        return values
