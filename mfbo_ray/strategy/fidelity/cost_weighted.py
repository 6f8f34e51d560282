"""Rules that choose the design and its fidelity together (the review's Algorithm 4).

Each is a gain over the run's cost, taken in logarithms. The gain is never negative and ignores a shift of
the objective, so a lower cost always counts in a level's favour.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from mfbo_ray.acquisition.base import Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.fantasy import resolved_share
from mfbo_ray.problem.definition import Problem
from mfbo_ray.proposal.parts import FidelityRule, Parts
from mfbo_ray.strategy.fidelity.sequential import VarianceRule
from mfbo_ray.surrogates.base import PosteriorView, at_level


class CostWeightedRule(FidelityRule):
    """The base of the rules that maximize a gain over its cost. A subclass writes `log_gain`."""

    cost_weighted: ClassVar[bool] = True
    patience: ClassVar[float] = 3

    @abstractmethod
    def log_gain(self, belief: Belief, score: Score, views: Sequence[PosteriorView], level: int) -> Tensor:
        """The log gain of runs at `level` at the designs of `views`, from a logarithmic score."""

    def level_score(self, belief: Belief, score: Score, level: int, cost: float) -> Score:
        """The score to maximize for one level. A level counts only as often as it gives a result."""

        def per_cost(views: Sequence[PosteriorView]) -> Tensor:
            logs = self.log_gain(belief, score, views, level) - math.log(cost)
            if belief.success is None or level == belief.target:
                return logs
            label = belief.success.posterior.mean(at_level(views[0].points[:, :-1], level))
            return logs + 2 * ((1 + label) / 2).clamp(1e-6, 1).log()

        return per_cost

    def choose(self, belief: Belief, x: Tensor, costs: dict[int, float]) -> int:
        """For a search that has settled on a design without it."""
        return VarianceRule().choose(belief, x, costs)


@dataclass(frozen=True)
class Correlation(CostWeightedRule):
    """Eq. 56 (Huang et al. 2006): the score times the posterior correlation of the run with the target."""

    def log_gain(self, belief: Belief, score: Score, views: Sequence[PosteriorView], level: int) -> Tensor:
        return score(views) + (
            resolved_share(belief, views, level).log() / 2 if level != belief.target else 0
        )


@dataclass(frozen=True)
class VarianceRatio(CostWeightedRule):
    """Sacher et al. 2021: the score times the share of the target's variance there that the run removes."""

    def log_gain(self, belief: Belief, score: Score, views: Sequence[PosteriorView], level: int) -> Tensor:
        return score(views) + resolved_share(belief, views, level).log()


@dataclass(frozen=True)
class PerCost(CostWeightedRule):
    """The acquisition's own score of a run at that level: MF-KG, MF-MES and MF-GIBBON, among others.

    That score knows only the objective. What a cheap run tells of limits is valued as in `VarianceRatio`.
    """

    scores_cheap_runs: ClassVar[bool] = True

    def log_gain(self, belief: Belief, score: Score, views: Sequence[PosteriorView], level: int) -> Tensor:
        if level == belief.target:
            return score(views)
        if belief.incumbent is None or (0, level) in belief.missing_outputs:
            return score(views) + resolved_share(belief, views, level).log()
        own = score(views, level)
        if not belief.constraints:
            return own
        return own.logaddexp(score(views) + resolved_share(belief, views, level, first=1).log())

    def conflicts_with(self, parts: Parts, problem: Problem, names: Mapping[str, str]) -> Iterator[str]:
        yield from super().conflicts_with(parts, problem, names)
        if not parts.acquisition.fidelity_aware:
            able = "'hvkg'" if len(problem.objectives) > 1 else "'kg', 'mes' or 'gibbon'"
            yield (
                f"the fidelity rule {names['fidelity']} needs the worth of a cheap run, which the "
                f"acquisition {names['acquisition']} cannot tell. Use the rule 'variance-ratio', or the "
                f"acquisition {able}."
            )
