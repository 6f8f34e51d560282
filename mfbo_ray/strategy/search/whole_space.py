"""The default search."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mfbo_ray.aliases import former_arguments
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import boolean
from mfbo_ray.proposal.region import Region, Regions
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.search import Search
from mfbo_ray.proposal.selector import Selector
from mfbo_ray.strategy.search.restarts import RestartingSelector, Restarts
from mfbo_ray.surrogates.core.kernels import MANY


@dataclass(frozen=True)
class GlobalSearch(Search):
    """One region that covers the whole design space, with one model of all results.

    Args:
        restarts: Whether to go on in other basins once little is left to gain near the best design. It acts
            with one objective, fewer than twelve variables and no `candidates`. The default is False; `auto`
            takes True.
    """

    allows_probation: ClassVar[bool] = True
    takes_candidates: ClassVar[bool] = True
    restarts: bool = False

    def __post_init__(self) -> None:
        boolean("restarts", self.restarts)

    def start(self, problem: Problem) -> Regions:
        return Restarts(problem) if self._restarts_on(problem) else Regions([Region(problem)])

    @former_arguments(scout="state")
    def selector(self, state: RegionState, count: int, rng: np.random.Generator) -> Selector:
        if self._restarts_on(state.history.problem):
            return RestartingSelector(state, count, rng)
        return super().selector(state, count, rng)

    def _restarts_on(self, problem: Problem) -> bool:
        few = problem.space.dimension < MANY and problem.space.rows is None
        return self.restarts and len(problem.objectives) == 1 and few
