"""Restarts: once a basin is settled, it is closed, and the search goes on in the rest of the space.

A model that has seen one deep basin takes its shape for that of the whole function, and would polish it for
ever. So each restart has a new model, of the results outside the closed basins. The last runs of the budget
go back to the model of all results, and refine the best design of any basin.

Where the objective is a sum over small groups of variables, the best basin joins the best of each group, and
a model that knows this needs no restart to find it. So if the results look additive when the first basin is
settled, the search goes on in the whole space with an additive model instead.

A resumed campaign starts with nothing closed. Its models find the basins settled again, one by one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.maximizer import evaluate
from mfbo_ray.proposal.region import Box, Region, Regions
from mfbo_ray.proposal.selector import AcquisitionSelector, Selection
from mfbo_ray.strategy.search.additive import Additive, GroupedRegion, looks_additive, takes_groups
from mfbo_ray.surrogates.base import tensor

_LEAST_ROOM = 0.1  # The share of the space that a restart needs.
# A gain is small below _SMALL, in model units, plus _SHARE of what the basin lacks to be the best.
_SMALL, _SHARE = 0.01, 0.02
_STALL = 3  # A basin is settled after so many target runs, if the last two gained this many small gains.
_RADIUS = 1.2  # Of a basin, in lengthscales. The correlation with its centre is 0.4 there.
_HURRIED_SHARE = 0.04  # Of the budget: what a hurried search spends between restarts, since each takes a fit.
_FINAL = 0.1  # The share of the budget that refines the best design, if that is over a run for each variable.


@dataclass(frozen=True)
class Basin:
    """An ellipsoid around a settled design, and that design's objective, to be minimized."""

    centre: Array
    radii: Array
    loss: float

    def holds(self, units: Array) -> NDArray[np.bool_]:
        return np.square((units - self.centre) / self.radii).sum(-1) < 1


class Remainder(Region):
    """The space outside the `closed` basins. With none, it is the whole space."""

    def __init__(self, problem: Problem, regions: "Restarts", closed: tuple[Basin, ...]) -> None:
        super().__init__(problem, f"restart-{len(closed)}" if closed else "search")
        self.regions = regions
        self.closed = closed

    def excludes(self, units: Array) -> NDArray[np.bool_]:
        return np.logical_or.reduce([basin.holds(units) for basin in self.closed], initial=False)

    def sees(self, trial: Trial) -> bool:
        return not self.closed or not self.excludes(self.problem.space.encode(trial.x))

    def sees_each(self, trials: Sequence[Trial], points: Array) -> NDArray[np.bool_]:
        return ~self.excludes(points[:, :-1]) if self.closed else np.ones(len(trials), dtype=bool)

    def box(self, lengthscales: Array, favourite: Array | None) -> Box:
        whole = super().box(lengthscales, favourite)
        return Box(whole.low, whole.high, excludes=self.excludes) if self.closed else whole


class Restarts(Regions):
    """One region at a time: the whole space, then what each restart leaves, and at last the whole again."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        #: How much of the budget was left at the latest restart.
        self.closed_at = math.inf
        super().__init__([Remainder(problem, self, ())])

    def close(self, basins: tuple[Basin, ...]) -> None:
        """Go on outside the basins. If they leave too little, the restarts are over."""
        region = Remainder(self._problem, self, basins)
        units = np.random.default_rng(0).random((256, self._problem.space.dimension))
        units = self._problem.space.snap(units)
        units = units[self._problem.allowed(units)]
        if len(units) and region.excludes(units).mean() < 1 - _LEAST_ROOM:
            self.live = [region]
        else:
            self.end()

    def end(self, additive: bool = False) -> None:
        """Go back to the whole space for good, with an `additive` model or the plain one."""
        problem = self._problem
        self.live = [GroupedRegion(problem, Additive(), "additive") if additive else Region(problem)]


class RestartingSelector(AcquisitionSelector):
    """Selects as its base does, and tells the `Restarts` when its region's basin is settled."""

    _judged = False

    def select(self, levels: list[int]) -> Selection | None:
        selection, region, history = super().select(levels), self.state.region, self.state.history
        if not isinstance(region, Remainder) or region is not region.regions.live[0]:
            return selection
        # Refining a design takes about a run for each variable, and finding another basin twice that.
        least = max(history.problem.space.dimension, 4)
        final = max(least, _FINAL * history.budget / history.costs.typical(history.target))
        if region.closed and (selection is None or history.runs_left < final + 1):
            region.regions.end()
        elif selection and self._may_restart(region):
            affordable = region.closed or history.runs_left > final + max(2 * least, final)
            if affordable and (basin := self._settled(selection, region.closed)):
                if not region.closed and self._looks_additive():
                    region.regions.end(additive=True)
                else:
                    region.regions.close((*region.closed, basin))
                    region.regions.closed_at = float(history.left)
        return selection

    def _may_restart(self, region: Remainder) -> bool:
        """In a hurry, only a batch's first and best design is judged, and restarts are few."""
        if self.state.pace.hurried:
            first, self._judged = not self._judged, True
            history = self.state.history
            if not first or region.regions.closed_at - float(history.left) < _HURRIED_SHARE * history.budget:
                return False
        return not self._awaits_first_result(region)

    def _awaits_first_result(self, region: Remainder) -> bool:
        """Whether a restart has no result of its own yet, while trials run.

        Running trials make every gain look small, so each proposal would close a basin and fit a model.
        """
        if not region.closed or not self.state.history.pending:
            return False
        return all(trial.origin != region.name for trial in reversed(self.state.models.dataset.trials))

    def _looks_additive(self) -> bool:
        dataset, surrogate = self.state.models.dataset, self.state.parts.surrogate
        plain = not dataset.problem.is_composite(dataset.problem.objective)
        return (
            plain
            and takes_groups(surrogate)
            and looks_additive(dataset.observations(0, moderate=surrogate.moderates), dataset.domain(0))
        )

    def _settled(self, selection: Selection, closed: tuple[Basin, ...]) -> Basin | None:
        """The incumbent's basin, if its last runs gained little and the next is expected to gain little."""
        belief, dataset = self.belief, self.state.models.dataset
        rows = np.flatnonzero(dataset.usable & dataset.at_target)
        searched = (row for row in rows if dataset.trials[row].origin != self.state.region.design)
        if (
            belief.incumbent is None
            or belief.incumbent_x is None
            or len([*islice(searched, _STALL)]) < _STALL
        ):
            return None
        improvement = ExpectedImprovement().score(belief, self._rng)
        gains = tensor([0, _SMALL, math.exp(evaluate(improvement, belief, selection.unit[None])[0])])
        loss, better, expected = belief.objective.warp.invert(
            belief.incumbent - gains, belief.target
        ).tolist()
        small = loss - better + _SHARE * max([0, *(loss - basin.loss for basin in closed)])
        if loss - expected > small:
            return None
        near = rows[:-2][dataset.values[rows[:-2], 0] - loss <= _STALL * small]
        if not any(dataset.problem.feasible(dataset.trials[row].numbers) for row in near):
            return None
        return Basin(belief.incumbent_x[0].numpy(), _RADIUS * belief.objective.lengthscales().numpy(), loss)
