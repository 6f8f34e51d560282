"""The search for problems with uncertain inputs, and the parts that it works with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mfbo_ray.aliases import former_arguments
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, positive, unknown
from mfbo_ray.problem.result import Estimate
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.region import Region, Regions
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.search import Search
from mfbo_ray.proposal.selector import Selector
from mfbo_ray.robust.recommendation import recommend
from mfbo_ray.robust.selector import RobustSelector
from mfbo_ray.strategy.batch import Believer
from mfbo_ray.surrogates.base import Surrogate

_CRITERIA = ["variance", "expected-feasibility"]


@dataclass(frozen=True, kw_only=True)
class Robust(Search):
    """The search under uncertainty.

    It chooses a design by a confidence bound on its statistics, then the run that says most about them.

    Args:
        optimism: The typical width of the bound, in the model's standard deviations. More explores more. The
            default is 2.
        refine: How a run's uncertain values are chosen for a limit with a probability: "variance", the
            default, to remove most of the variance of its quantile, or "expected-feasibility" (Bichon et al.
            2008).
    """

    handles_uncertainty: ClassVar[bool] = True
    optimism: float = 2.0
    refine: str = "variance"

    def __post_init__(self) -> None:
        positive("optimism", self.optimism, or_zero=True)
        if self.refine not in _CRITERIA:
            raise unknown("refine", self.refine, _CRITERIA)

    def start(self, problem: Problem) -> Regions:
        return Regions([Region(problem)])

    def check(self, problem: Problem, surrogate: Surrogate) -> None:
        if not problem.uncertain:
            raise InputError(
                "nothing in this problem is uncertain. Add uncertain, or leave search at 'auto'."
            )
        if len(problem.objectives) > 1:
            raise InputError(
                f"under uncertainty it optimizes one objective, not {len(problem.objectives)}. Keep one, and "
                f"bound the others in constraints."
            )

    @former_arguments(scout="state")
    def selector(self, state: RegionState, count: int, rng: np.random.Generator) -> Selector:
        return RobustSelector(state, self.optimism, rng, self.refine == "expected-feasibility")

    def estimate(self, surrogate: Surrogate, evidence: Dataset) -> Estimate | None:
        return recommend(surrogate, evidence)


def unsupported_part(chosen: Mapping[str, Any]) -> tuple[str, str] | None:
    """Of the parts that a user chose, by kind, the first that cannot serve under uncertainty, and why."""
    single = "judges single runs, and under uncertainty a design is judged over many"
    for kind in ("acquisition", "constraints"):
        if chosen[kind] is not None:
            return kind, f"{single}. Leave {kind} at 'auto'"
    if chosen["search"] is not None and not chosen["search"].handles_uncertainty:
        return "search", "would choose the uncertain inputs as if they were free. Use 'robust'"
    if chosen["fidelity"] is not None and chosen["fidelity"].cost_weighted:
        return "fidelity", f"weighs an acquisition, which {single}. Use 'variance'"
    if chosen["batch"] not in (None, Believer()):
        return "batch", f"{single}. Use 'believer'"
    if chosen["acquisition_optimizer"] is not None:
        return "acquisition_optimizer", f"serves an acquisition, which {single}. Leave it at 'auto'"
    return None
