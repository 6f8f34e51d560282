"""The next trials under uncertainty: first the design, then its uncertain values and fidelity together."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.fidelity_screening import within_allowance
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.selector import Selection, Selector
from mfbo_ray.robust.design_optimization import DesignOptimizer
from mfbo_ray.robust.failing_inputs import FailingInputs
from mfbo_ray.robust.input_samples import UncertainInputs
from mfbo_ray.robust.risk_posterior import RiskPosterior
from mfbo_ray.robust.variance_reduction import variance_reduction
from mfbo_ray.surrogates.base import PosteriorView, tensor

_UNIFORM_POINTS = 12_000  # Points of the posterior that a batch spends on uniform candidates.
_DESCENTS = 8  # Later selections of a batch only perturb the designs that these have found.
_LEVELS = 6  # The most fidelities that are compared.
_KEPT = 6


class RobustSelector(Selector):
    """Selects runs under uncertainty, from one update of the models.

    The design is the best under a lower confidence bound on every statistic. The bound's width is drawn anew
    each time, and shrinks to nothing near the end of the budget, so that the last runs check the answer.
    """

    def __init__(
        self, state: RegionState, optimism: float, rng: np.random.Generator, by_feasibility: bool = False
    ) -> None:
        super().__init__(state, state.models.update(), rng)
        self._optimism = optimism
        inputs, failing = UncertainInputs(state.history.problem), FailingInputs.of(state.dataset())
        self._risk = RiskPosterior(inputs, self.belief, rng, failing=failing)
        for point in self.settled.situation.pending:
            self._pend_failing(point[None])
        self._recent = self._risk.inputs.designs(self.settled.situation.finished[-2 * _KEPT :, :-1].numpy())
        self._selected = 0
        self._by_feasibility = by_feasibility
        if len(remembered := state.memory.get(RobustSelector, self._recent[::-1])):
            self._risk.focus(remembered[0], rng)

    def select(self, levels: list[int]) -> Selection | None:
        """The best run that may still be made, or None if there is none at the best designs."""
        optimism = self._optimism * self._exploration() * np.sqrt(0.25 + 0.75 * self._rng.exponential())
        optimizer = self._solve(optimism)
        self.state.memory[RobustSelector] = optimizer.diverse(_KEPT)
        for design in optimizer.diverse(4 * _KEPT):
            self._risk.focus(design, self._rng)
            self._risk.add_worst_cases(design, -1)
            if selection := self._run_at(design, levels):
                return selection
        return None

    def add_pending(self, unit: Array, level: int) -> None:
        point = tensor(np.append(unit, level)[None])
        self.belief = self._risk.belief = self.state.parts.batch.pend(self.belief, point)
        self._pend_failing(point)

    def _pend_failing(self, point: Tensor) -> None:
        if self._risk.failing:
            self._risk.failing = self._risk.failing.pend(point)

    def _exploration(self) -> float:
        """1 until 40% of the campaign is left, and 0 for its last tenth."""
        history = self.state.history
        left = min(
            float(history.left) / history.budget, 1 - len(history.chosen) / (history.max_trials or np.inf)
        )
        return float(np.clip((left - 0.1) / 0.3, 0, 1))

    def _solve(self, optimism: float) -> DesignOptimizer:
        optimizer, first = DesignOptimizer(self._risk, optimism, self._rng), not self._selected
        self._selected += 1
        remembered = self.state.memory.get(RobustSelector, self._recent[:0])
        optimizer.consider(np.vstack([remembered, self._recent]) if first else remembered)
        optimizer.try_uniform(
            int(np.clip(_UNIFORM_POINTS // self._risk.size, 32, 256)) // (1 if first else 4)
        )
        optimizer.try_perturbed(12)
        if self._selected <= _DESCENTS and len(optimizer.designs):
            optimizer.descend(optimizer.designs[0], 8)
        return optimizer

    def _run_at(self, design: Array, levels: list[int]) -> Selection | None:
        """Under the rule 'variance', the level is chosen here too. Another rule chooses it afterwards."""
        history, joint = self.state.history, self.state.parts.fidelity.variance_per_cost
        compared = self._compared(levels) if joint else levels[-1:]
        units, reductions = variance_reduction(self._risk, design, compared, self._rng, self._by_feasibility)
        merits = reductions / np.array([[history.costs.typical(t, unit) for unit in units] for t in compared])
        for flat in np.argsort(merits, axis=None, kind="stable")[::-1]:  # Of equals, the highest level.
            row, column = divmod(int(flat), len(units))
            x = history.problem.space.decode(units[column])
            if compared[row] in (open_levels := history.open_levels(x, levels)):
                return Selection(
                    x, units[column], open_levels, _negated_mean, compared[row] if joint else None
                )
        return None

    def _compared(self, levels: list[int]) -> list[int]:
        """The levels that the fidelity rule still allows, thinned evenly if they are many."""
        allowed = within_allowance(self.state, self.settled, levels)
        places = np.unique(np.linspace(0, len(allowed) - 1, _LEVELS).round().astype(int))
        return [allowed[place] for place in places]


def _negated_mean(views: Sequence[PosteriorView]) -> Tensor:
    """A selection's score serves to compare regions, and this search has one."""
    return -views[0].moments()[0]
