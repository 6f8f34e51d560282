"""The posterior of each nominal design's risk measures."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.variables import Array
from mfbo_ray.robust.input_samples import InputSamples, UncertainInputs
from mfbo_ray.robust.risk_measures import RiskMeasure, measures_of
from mfbo_ray.surrogates.base import at_level, tensor

_CASES, _RARE_CASES = 64, 128  # For comparing designs. The answer is worked out on many more.
_BLOCK = 4096  # Points that a posterior is given at once.
_STRIDE = 0.1  # Of each variable's range: the distance over which `scales` looks.


class RiskPosterior:
    """The risk measures under the target's posterior. Designs share their cases, to compare smoothly."""

    def __init__(
        self, inputs: UncertainInputs, belief: Belief, rng: np.random.Generator, effort: int = 1
    ) -> None:
        self.inputs = inputs
        self.belief = belief
        self.measures = measures_of(inputs.problem)
        self.cases = [self.draw(m, effort * (_RARE_CASES if m.risk else _CASES), rng) for m in self.measures]
        #: Added to each loss, where a closer look has shown these cases to be off.
        self.offsets = np.zeros(len(self.measures))

    @property
    def size(self) -> int:
        """The points that it takes to judge one design."""
        return sum(len(cases.settings) for cases in self.cases)

    def draw(self, measure: RiskMeasure, size: int, rng: np.random.Generator) -> InputSamples:
        return self.inputs.cases(size, rng, worst=measure.worst, risk=measure.risk)

    def points(self, designs: Array, cases: InputSamples) -> Tensor:
        """Each design in each case, at the target."""
        return at_level(tensor(self.inputs.units(designs, cases.settings)).flatten(0, 1), self.belief.target)

    def own(self, place: int, values: Tensor, cases: InputSamples) -> Tensor:
        """Values of one output at `points`, from model units to its own, as (designs or draws, I, J)."""
        inverted = self.belief.outputs[place].warp.invert(values, self.belief.target)
        return self.inputs.problem.sign(self.measures[place].output) * inverted.reshape(-1, *cases.shape)

    def by_outer(self, place: int, designs: Array, cases: InputSamples, optimism: float) -> Tensor:
        """One loss (n, I), were the output that many of the model's deviations better than its mean."""
        measure, posterior = self.measures[place], self.belief.outputs[place]
        blocks, weights = self.points(designs, cases).split(_BLOCK), tensor(cases.weights)
        if not optimism:
            mean = torch.cat(list(map(posterior.mean, blocks)))
            return measure.by_outer(self.own(place, mean, cases), weights)
        mean, variance = map(torch.cat, zip(*map(posterior.moments, blocks), strict=True))
        step = self.inputs.problem.sign(measure.output) * optimism * variance.sqrt()
        values, down, up = (self.own(place, mean + shift * step, cases) for shift in (0, -1, 1))
        return measure.by_outer(values, weights, (down, up))

    def losses(self, designs: Array, optimism: float) -> Array:
        """For each design: the objective's loss, those of the limits, and if runs fail, one for that."""
        columns = [
            self.by_outer(place, designs, cases, optimism).amax(-1).numpy() + self.offsets[place]
            for place, cases in enumerate(self.cases)
        ]
        if success := self.belief.success:
            cases = self.cases[0]
            labels = torch.cat(list(map(success.posterior.mean, self.points(designs, cases).split(_BLOCK))))
            columns.append(success.low - (labels.numpy().reshape(-1, *cases.shape) @ cases.weights).mean(-1))
        return np.column_stack(columns)

    def spreads(self) -> Array:
        """For each column of `losses`, how much its output varies over the whole space."""
        ends = [p.warp.invert(tensor([-0.5, 0.5]), self.belief.target) for p in self.belief.outputs]
        return np.array([float(high - low) for low, high in ends] + [1.0] * bool(self.belief.success))

    def scales(self, design: Array) -> Array:
        """For each column of `losses`, how much it varies near the design.

        At an optimum, a constraint's multiplier is a ratio of gradients. So these put all in like units.
        """
        steps = _STRIDE * np.eye(len(design))
        rows = self.losses(
            self.inputs.nominal.space.snap(np.vstack([design, design + steps, design - steps])), 0
        )
        local = np.sqrt(((rows - rows[0]) ** 2).sum(0) / 2)
        return np.where(local > 0, np.maximum(local, 1e-4 * self.spreads()), _STRIDE * self.spreads())

    def add_worst_cases(
        self, design: Array, optimism: float, wider: list[InputSamples] | None = None
    ) -> list[Array]:
        """Add each output's worst outer case at the design to its cases, and return those.

        It is sought one input at a time, from the worst of its cases or of `wider`.
        """
        found = []
        for place, measure in enumerate(self.measures):
            cases = replace(self.cases[place], outer=(wider or self.cases)[place].outer)
            for shares in [np.linspace(0, 1, 9), np.linspace(0, 1, 33)]:
                for column in self.inputs.outer(measure.worst):
                    worst = self._worst(place, design, cases, optimism)
                    values = np.unique(self.inputs.across(column, shares))
                    rows = np.tile(worst, (len(values) + 1, 1))
                    rows[1:, column] = values
                    cases = replace(cases, outer=rows)
            found.append(self._worst(place, design, cases, optimism))
            self.cases[place] = self.cases[place].with_outer(found[-1])
        return found

    def _worst(self, place: int, design: Array, cases: InputSamples, optimism: float) -> Array:
        if len(cases.outer) == 1:
            return cases.outer[0]
        return cases.outer[int(self.by_outer(place, design[None], cases, optimism).argmax())]
