"""The base class of searches, and a strategy with every part chosen."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mfbo_ray.acquisition.base import Acquisition
from mfbo_ray.aliases import former_arguments, former_names
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.result import Estimate
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.parts import Parts
from mfbo_ray.proposal.recommendation import recommend
from mfbo_ray.proposal.region import Regions
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.selector import AcquisitionSelector, Selector
from mfbo_ray.surrogates.base import Surrogate


@former_names(wake="selector")
class Search(ABC):
    """A way of deciding where proposals may lie. A subclass writes `start`."""

    #: Whether its regions can go on with a model of the target alone while cheap levels are on probation.
    allows_probation: ClassVar[bool] = False
    #: Whether it optimizes statistics over the problem's uncertain inputs, and does not choose them freely.
    handles_uncertainty: ClassVar[bool] = False
    #: Whether it can keep to a problem's `candidates`. Its regions' boxes are then not used.
    takes_candidates: ClassVar[bool] = False
    #: Whether it proposes in small boxes around its best results.
    in_trust_regions: ClassVar[bool] = False

    @abstractmethod
    def start(self, problem: Problem) -> Regions:
        """The regions with which a campaign on the problem begins."""

    def check(self, problem: Problem, surrogate: Surrogate) -> None:  # noqa: B027
        """Raise `InputError` if it cannot serve the problem with that surrogate."""

    def default_acquisition(self) -> Acquisition | None:
        """What the acquisition `auto` means under this search, if not what it means for the problem."""
        return None

    @former_arguments(scout="state")
    def selector(self, state: RegionState, count: int, rng: np.random.Generator) -> Selector:
        """What selects up to `count` designs in one region, from one update of its models."""
        return AcquisitionSelector(state, count, rng)

    def estimate(self, surrogate: Surrogate, evidence: Dataset) -> Estimate | None:
        """The design that the surrogate recommends, given the finished trials in `evidence`."""
        return recommend(surrogate, evidence)


@dataclass(frozen=True)
class ResolvedStrategy(Parts):
    """A strategy with every `auto` settled, and every name turned into its part."""

    search: Search
