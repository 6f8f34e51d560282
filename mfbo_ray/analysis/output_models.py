"""The models of a result's outputs together, which predict formulas and limits too."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mfbo_ray.analysis.cross_validation import MODEL_ERRORS, MOST_OUTPUTS
from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.relevance import foremost, modelled_for, output_roles, roles_of
from mfbo_ray.problem.array_expressions import as_number, evaluate_arrays
from mfbo_ray.problem.variables import Array


class OutputModels:
    """Predictions at the target for each objective and limited output whose models are among `fits`.

    `first` is the model that chooses the design to look at, and the variables that matter.
    """

    def __init__(self, first: Fitted, fits: Mapping[str, Fitted]) -> None:
        self.first, self.result, self._fits = first, first.result, {**fits, first.objective: first}

    @classmethod
    def beside(cls, first: Fitted) -> "OutputModels":
        """Fit a model of the same kind to each of the other outputs that a report shows."""
        fits = {}
        for name in foremost(roles_of(first.result), MOST_OUTPUTS, first.objective):
            try:
                fits[name] = first if name == first.objective else Fitted(first.result, first.model, name)
            except MODEL_ERRORS:
                continue
        return cls(first, fits)

    @cached_property
    def roles(self) -> dict[str, str]:
        """The role of each output that can be predicted, binding limits first."""
        problem, roles = self.result.problem, output_roles(self.result).items()
        return {name: role for name, role in roles if set(modelled_for(problem, name)) <= set(self._fits)}

    @property
    def limits(self) -> list[str]:
        """The limited outputs that can be predicted, binding ones first."""
        return [name for name in self.roles if name in self.result.problem.constraints]

    def median(self, output: str, units: Array) -> Array:
        """An output at each row of `units` (n, d). A formula is applied to the medians of its operands."""
        if output in self._fits:
            return self._fits[output].interval(units)[1]
        problem = self.result.problem
        formulas, space = problem.formulas, problem.space
        known: dict[str, Any] = {n: as_number(v) for n, v in formulas.params(problem.target.name).items()}
        known |= {name: self.median(name, units) for name in formulas.operands(output)}
        designs = list(map(space.decode, units))
        for step, formula in formulas.steps(output).items():
            for name in space.variables.keys() & formula.names:
                known[name] = np.array([as_number(x[name]) for x in designs], dtype=float)
            with np.errstate(all="ignore"):
                known[step] = evaluate_arrays(formula.tree, known, np)
        return np.broadcast_to(np.where(np.isfinite(known[output]), known[output], np.nan), len(units))

    def slack(self, output: str, units: Array) -> Array:
        """How far a limited output lies within its limit. It is negative outside."""
        values, (low, high) = self.median(output, units), self.result.problem.constraints[output].bounds
        return np.minimum(values - low, high - values)
