"""The posterior of each nominal design's risk measures."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.variables import Array
from mfbo_ray.robust.failing_inputs import FailingInputs
from mfbo_ray.robust.importance_sampling import design_points
from mfbo_ray.robust.input_samples import InputSamples, UncertainInputs
from mfbo_ray.robust.risk_measures import RiskMeasure, measures_of, risk_of_failing
from mfbo_ray.surrogates.base import Posterior, at_level, tensor

T = TypeVar("T")

_CASES, _RARE_CASES = 64, 128  # For comparing designs. The answer is worked out on many more.
_RARE = 0.005  # Up to this risk, times the effort, design points are worth finding.
#: The probability with which the solver may fail at a design, if no limit and no worst case says otherwise.
SELDOM = 0.01
_BLOCK = 4096  # Points that a posterior is given at once.
_WARY = -0.5  # The most optimism about the solver. Hope would send run after run to where it fails.
_SURVEYED = 32  # Designs among which the safest is sought.
_STRIDE = 0.1  # Of each variable's range: the distance over which `scales` looks.
#: An output's values (…, I, J) in its own units, and the band around them, as `RiskMeasure.by_outer` takes
#: them.
Values = tuple[Tensor, tuple[Tensor, Tensor] | None]


class RiskPosterior:
    """The risk measures under the target's posterior. Designs share their cases, to compare smoothly.

    With `failing`, inputs at which the solver fails break every limit that has a probability. The last
    measure is then that of the solver giving a result, since no statistic knows the outputs where it fails.
    """

    def __init__(
        self,
        inputs: UncertainInputs,
        belief: Belief,
        rng: np.random.Generator,
        effort: int = 1,
        failing: FailingInputs | None = None,
    ) -> None:
        self.inputs = inputs
        self.belief = belief
        self.failing = failing
        self.measures = measures_of(inputs.problem)
        if failing:
            risk = risk_of_failing(inputs.problem) or max(SELDOM, self._unavoidable(failing, rng))
            self.measures.append(RiskMeasure("", ((1.0, 0.0),), risk=risk))
        self._joint = [place for place, measure in enumerate(self.measures) if measure.joint]
        #: For each measure, the first that has the same loss. Only joint limits share one.
        self.leaders = [self._joint[0] if m.joint else place for place, m in enumerate(self.measures)]
        self._effort, self._centres = effort, dict[int, Array]()
        self.cases = self.each(lambda place: self._own_cases(place, rng))
        #: Added to each loss, where a closer look has shown these cases to be off.
        self.offsets = np.zeros(len(self.measures))

    def _unavoidable(self, failing: FailingInputs, rng: np.random.Generator) -> float:
        """A probability of failing that the safest designs can keep, so that the objective still counts."""
        space = self.inputs.nominal.space
        cases = self.inputs.cases(_RARE_CASES, rng, worst=False, risk=None)
        designs = space.snap(rng.random((_SURVEYED, space.dimension)))
        fails = failing.mean(self.points(designs, cases)).reshape(-1, *cases.shape).numpy() > 0
        return min(2 * float((fails @ cases.weights).max(1).min()), 0.9)

    @property
    def posteriors(self) -> list[Posterior | FailingInputs]:
        """One for each of `measures`."""
        return [*self.belief.outputs, self.failing] if self.failing else [*self.belief.outputs]

    @property
    def size(self) -> int:
        """The points that it takes to judge one design."""
        return sum(len(cases.settings) for cases in self.cases)

    def each(self, work: Callable[[int], T]) -> list[T]:
        """`work` for the place of each measure. For joint limits it is done once."""
        done = {place: work(place) for place in dict.fromkeys(self.leaders)}
        return [done[place] for place in self.leaders]

    def draw(self, place: int, size: int, rng: np.random.Generator) -> InputSamples:
        measure, centres = self.measures[place], self._centres.get(place)
        return self.inputs.cases(size, rng, worst=measure.worst, risk=measure.risk, centres=centres)

    def focus(self, design: Array, rng: np.random.Generator) -> None:
        """From now on, draw the cases of rare failures around where the model expects this design to fail."""

        def focused(place: int) -> InputSamples:
            cases, risk = self.cases[place], self.measures[place].risk
            if not risk or risk > _RARE * self._effort or not cases.sampled:
                return cases

            def excess(normals: Array) -> Array:
                tried = replace(cases, inner=self.inputs.at_normals(normals))
                measure, values, _ = self.judged(
                    place, lambda each: self.values(each, design[None], tried, 0)
                )
                return measure.excess(values)[0].amax(0).numpy()

            self._centres[place] = design_points(excess, cases.inner.shape[1], risk, rng)
            return replace(self._own_cases(place, rng), outer=cases.outer)

        self.cases = self.each(focused)

    def _own_cases(self, place: int, rng: np.random.Generator) -> InputSamples:
        return self.draw(place, self._effort * (_RARE_CASES if self.measures[place].risk else _CASES), rng)

    def points(self, designs: Array, cases: InputSamples) -> Tensor:
        """Each design in each case, at the target."""
        return at_level(tensor(self.inputs.units(designs, cases.settings)).flatten(0, 1), self.belief.target)

    def own(self, place: int, values: Tensor, cases: InputSamples) -> Tensor:
        """Values of one output at `points`, from model units to its own, as (designs or draws, I, J)."""
        inverted = self.posteriors[place].warp.invert(values, self.belief.target)
        return self.inputs.problem.sign(self.measures[place].output) * inverted.reshape(-1, *cases.shape)

    def judged(
        self, place: int, values_of: Callable[[int], Values]
    ) -> tuple[RiskMeasure, Tensor, tuple[Tensor, Tensor] | None]:
        """The measure of one loss, and the values and band to apply it to, given those of any output.

        Joint limits all hold just where their greatest excess is at most 0. Each is in units of its spread.
        """
        measure, members = self.measures[place], self._members(place)
        if members == [place]:
            return measure, *values_of(place)
        excesses = (self.measures[each].excess(*values_of(each)) / self._spread(each) for each in members)
        return replace(measure, sides=((1.0, 0.0),)), reduce(torch.maximum, excesses), None

    def _members(self, place: int) -> list[int]:
        """The places of the outputs that must all keep their bounds for one measure to be kept."""
        members, last = self._joint if self.measures[place].joint else [place], len(self.measures) - 1
        return [*members, last] if self.failing and self.measures[place].risk and place != last else members

    def by_outer(self, place: int, designs: Array, cases: InputSamples, optimism: float) -> Tensor:
        """One loss (n, I), were the output that many of the model's deviations better than its mean."""
        measure, values, band = self.judged(place, lambda each: self.values(each, designs, cases, optimism))
        return measure.by_outer(values, tensor(cases.weights), band)

    def values(self, place: int, designs: Array, cases: InputSamples, optimism: float) -> Values:
        """One output's predicted values, with a band of so many of the model's deviations."""
        measure, posterior = self.measures[place], self.posteriors[place]
        blocks = self.points(designs, cases).split(_BLOCK)
        if posterior is self.failing:
            optimism = min(optimism, _WARY)
        if not optimism:
            return self.own(place, torch.cat(list(map(posterior.mean, blocks))), cases), None
        mean, variance = map(torch.cat, zip(*map(posterior.moments, blocks), strict=True))
        step = self.inputs.problem.sign(measure.output) * optimism * variance.sqrt()
        values, down, up = (self.own(place, mean + shift * step, cases) for shift in (0, -1, 1))
        return values, (down, up)

    def losses(self, designs: Array, optimism: float) -> Array:
        """For each design, the loss of each measure."""
        columns = self.each(
            lambda at: (
                self.by_outer(at, designs, self.cases[at], optimism).amax(-1).numpy() + self.offsets[at]
            )
        )
        return np.column_stack(columns)

    def spreads(self) -> Array:
        """For each column of `losses`, how much its output varies over the whole space."""
        places = range(len(self.measures))
        return np.array([self._spread(place) if self._members(place) == [place] else 1.0 for place in places])

    def _spread(self, place: int) -> float:
        return float(self.posteriors[place].warp.invert(tensor([-0.5, 0.5]), self.belief.target).diff())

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
