"""The base classes of fidelity and batch rules, and the set of parts that a region proposes with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.optimize import AcquisitionOptimizer
from mfbo_ray.aliases import former_names
from mfbo_ray.problem.definition import Problem
from mfbo_ray.surrogates.base import Surrogate


@former_names(at="level_score")
class FidelityRule(ABC):
    """A rule that chooses the fidelity at which a design runs. A subclass writes `choose`."""

    #: Whether it ever chooses a cheap level. If not, the initial design has none either.
    multi_fidelity: ClassVar[bool] = True
    #: Whether a design runs at every open level up to the chosen one, and not at that alone.
    cumulative: ClassVar[bool] = False
    #: Whether design and level are chosen together, by maximizing `level_score`.
    cost_weighted: ClassVar[bool] = False
    #: Whether `level_score` asks the acquisition itself for the value of a run at a cheap level.
    scores_cheap_runs: ClassVar[bool] = False
    #: Whether it ranks levels by the variance that they remove for their cost. A search with a variance of
    #: its own, such as that of a risk measure, then ranks them by that.
    variance_per_cost: ClassVar[bool] = False
    #: After cheap runs in a row that cost this many target runs, the next is at the target.
    patience: ClassVar[float] = math.inf

    @property
    def screens_levels(self) -> bool:
        """Whether a cheap level that shows no correlation with the target is put on probation."""
        return False

    @abstractmethod
    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        """The level at which to run a design.

        Args:
            belief: The posteriors, with the pending trials.
            x: The design (1, d), in unit coordinates.
            costs: The levels to choose from, the target last, with their costs in the budget's units.
        """

    def level_score(self, belief: Belief, score: Score, level: int, cost: float) -> Score:
        """For a `cost_weighted` rule, the logarithmic `score` of runs at one level, divided by their cost."""
        return lambda views: score(views) - math.log(cost)

    def allowance(self, belief: Belief, level: int, results: int) -> float:
        """The share of the budget that cheap runs may have had, before this cheap level is closed.

        `results` counts the target's results so far.
        """
        return math.inf

    def exploring_runs(self, belief: Belief, level: int, ratio: float) -> float:
        """How many runs of a cheap level explore, at designs of their own, before each run of the target.

        `ratio` is the target's cost over the level's.
        """
        return 0

    def conflicts_with(self, parts: "Parts", problem: Problem, names: Mapping[str, str]) -> Iterator[str]:
        """A message for each reason why it cannot work with the other parts. `names` has theirs, by kind."""
        rule = f"the fidelity rule {names['fidelity']}"
        if problem.range and self.cumulative:
            yield f"{rule} runs a design at every level, and a range has endless levels. Use 'boca'."
        if self.cost_weighted and parts.acquisition.posterior_draw:
            yield f"{rule} weighs a gain against cost, and a Thompson draw is no gain. Use 'variance'."


class BatchRule(ABC):
    """A rule for proposing while other trials are pending. A subclass writes `pend`."""

    #: Whether scores read the belief that `pend` gives. If not, they read the one without pending
    #: trials, and pass through `adjust`. Fidelity rules always read the former.
    conditions: ClassVar[bool] = True

    @abstractmethod
    def pend(self, belief: Belief, points: Tensor) -> Belief:
        """The belief to propose from while `points` (n, d + 1), of any fidelities, are running."""

    def adjust(self, score: Score, settled: Belief, pending: Tensor, rng: np.random.Generator) -> Score:
        """The logarithmic `score`, changed for the `pending` points. `settled` is the belief without them."""
        return score

    def serves(self, acquisition: Acquisition) -> bool:
        """Whether it works with the acquisition. `auto` chooses none that it does not serve."""
        return True

    def conflicts_with(self, parts: "Parts", problem: Problem, names: Mapping[str, str]) -> Iterator[str]:
        """A message for each reason why it cannot work with the other parts. `names` has theirs, by kind."""
        yield from ()


@dataclass(frozen=True)
class Parts:
    """What a search's regions fit, score and choose with."""

    surrogate: Surrogate
    acquisition: Acquisition
    fidelity: FidelityRule
    batch: BatchRule
    acquisition_optimizer: AcquisitionOptimizer
