"""Which numbers get a model, and how the posteriors of the objectives and limits follow from those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.problem.array_expressions import as_number, evaluate_arrays
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.curve_components import CurveComponents, least_squares_design
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, tensor
from mfbo_ray.surrogates.composite import CompositePosterior
from mfbo_ray.surrogates.output_transforms import Bilog
from mfbo_ray.surrogates.output_warping import Warp

_FIRST = 12  # The first results, whose spread is the unit of an objective's formula.
_TYPICAL = 16  # The latest designs, at which operands are weighed.
_POOR = 10.0  # In model units: what an undefined formula counts as.


@dataclass(frozen=True)
class Series:
    """A number that gets a model: the column `column` of a dataset, or one `component` of its curves."""

    name: str
    column: int
    component: int | None = None


@dataclass(frozen=True)
class Composition:
    """The `series` that are modelled for a dataset and its successors, and the components of each match."""

    series: list[Series]
    components: dict[str, CurveComponents]

    @classmethod
    def of(cls, dataset: Dataset) -> "Composition":
        problem, components = dataset.problem, {}
        series = [
            Series(n, column) for column, n in enumerate(problem.quantities) if not problem.is_composite(n)
        ]
        for name in problem.matches:
            rows, residuals = dataset.residuals(name)
            components[name] = CurveComponents.of(
                residuals, dataset.points[rows, -1], problem.space.dimension
            )
            series += [Series(name, problem.outputs.index(name), k) for k in range(len(components[name]))]
        return cls(series, components)

    def observations(self, dataset: Dataset, start: int, moderate: bool) -> list[Observations]:
        """The results of each series, from row `start` on."""
        curves = {}
        for name, components in self.components.items():
            rows, residuals = dataset.residuals(name, start)
            curves[name] = tensor(dataset.points[rows]), tensor(components.scores(residuals).T)
        return [
            dataset.observations(each.column, start, moderate)
            if each.component is None
            else Observations(
                points := curves[each.name][0], curves[each.name][1][each.component], 0 * points[:, 0]
            )
            for each in self.series
        ]

    def outputs(self, dataset: Dataset, domain: Domain, fitted: Sequence[Posterior]) -> list[Posterior]:
        """A posterior for each of the problem's `outputs`, from those `fitted` to the series."""
        problem, outputs = dataset.problem, list[Posterior]()
        for column, name in enumerate(problem.outputs):
            places = self._places(problem, name)
            if not problem.is_composite(name):
                outputs.append(fitted[places[0]])
                continue
            function = (
                self.components[name].gap if name in self.components else partial(_formula, problem, name)
            )
            missing = frozenset(
                (operand, level)
                for own, level in dataset.missing_outputs()
                for operand, place in enumerate(places)
                if self.series[place].column == own
            )
            limit = problem.constraints.get(name)
            poor = -_POOR if limit and limit.max is None and name not in problem.objectives else _POOR
            warp = replace(Warp.identity(1), first=_scale(dataset, column))
            operands, typical = tuple(fitted[place] for place in places), dataset.points[-_TYPICAL:, :-1]
            outputs.append(
                CompositePosterior(operands, function, warp, domain, poor, missing, tensor(typical))
            )
        return outputs

    def least_squares_designs(self, dataset: Dataset, fitted: Sequence[Posterior]) -> list[Array]:
        """For each match, the design near the best result whose predicted curve is nearest the data."""
        problem, best = dataset.problem, dataset.best_points(1)[:, :-1]
        scores = ([fitted[place] for place in self._places(problem, name)] for name in self.components)
        return [
            least_squares_design(problem.space, own, x, len(problem.fidelities) - 1)
            for own in scores
            for x in best
        ]

    def missing_levels(self, dataset: Dataset, name: str) -> set[int]:
        """The cheap levels that give nothing on which one of the problem's outputs rests."""
        columns = {self.series[place].column for place in self._places(dataset.problem, name)}
        missing = dataset.missing_outputs()
        return {level for _, level in missing if columns and all((c, level) in missing for c in columns)}

    def _places(self, problem: Problem, name: str) -> list[int]:
        """The places in `series` of those on which one of the problem's outputs rests."""
        names = [name] if name in self.components else problem.formulas.operands(name)
        return [place for each in names for place, series in enumerate(self.series) if series.name == each]


def _scale(dataset: Dataset, column: int) -> Bilog:
    """The model units of a composite output: logarithmic away from its best value or its limit.

    So the draws near a pole cannot outweigh all others. A match's gains count relative to its gap.
    """
    problem, rows = dataset.problem, dataset.given[:, column]
    name, first = problem.outputs[column], dataset.values[rows, column][:_FIRST]
    if name not in problem.objectives:
        return Bilog.of(dataset.observations(column)[:_FIRST], tensor(problem.constraints[name].bounds))
    best = rows & (dataset.points[:, None] == dataset.best_points(1)).all(2).any(1)
    own = dataset.values[best if best.any() else rows, column].min()  # All may lie outside the bounds.
    if name in problem.matches:
        return Bilog(0, own / 4 or 1)
    return Bilog(own, float(np.median(np.abs(first - own))) or 1)


def _formula(problem: Problem, name: str, operands: Sequence[Tensor], x: Tensor, level: int) -> Tensor:
    """A derived output, signed as a loss, from its operands' losses at the designs x."""
    formulas, space = problem.formulas, problem.space
    fidelity = problem.range.setting(level) if problem.range else problem.fidelities[level].name
    known = {key: tensor(as_number(value)) for key, value in formulas.params(fidelity).items()}
    known |= {
        key: problem.sign(key) * each for key, each in zip(formulas.operands(name), operands, strict=True)
    }
    for step, formula in formulas.steps(name).items():
        for key in space.variables.keys() & formula.names:
            axis = list(space.free).index(key) if key in space.free else 0
            known[key] = _values(space.variables[key], x[:, axis])
        known[step] = evaluate_arrays(formula.tree, known, torch)
    return problem.sign(name) * known[name]


def _values(variable: Any, units: Tensor) -> Tensor:
    """A variable's values. Between steps they go on smoothly, as the models do, so that a gradient exists."""
    if variable.size == 1:
        return tensor(as_number(variable.decode(0)))
    fixed = units.detach().numpy()
    if not variable.numeric:
        return tensor(list(map(as_number, variable.choices)))[variable.index(fixed)]
    nearest = variable.numbers(fixed)
    return tensor(nearest) + tensor(variable.slope(nearest)) * (units - tensor(variable.snap(fixed)))
