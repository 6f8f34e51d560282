"""The base classes of acquisition functions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief, CampaignProgress, FailureModel, OutcomeConstraint
from mfbo_ray.acquisition.fantasy import posterior_mean_shift
from mfbo_ray.aliases import former_names
from mfbo_ray.surrogates.base import PosteriorView, tensor

# The released names.
Requirement, Situation, Success = OutcomeConstraint, CampaignProgress, FailureModel

__all__ = ["Acquisition", "Belief", "Merit", "Pointwise", "Requirement", "Score", "Situation", "Success"]

#: From a view of each of `Belief.posteriors` at m designs, at the target, to m values. Higher is better.
#: That of a `fidelity_aware` acquisition takes a level too, and is then the value of a run at that level.
Score = Callable[..., Tensor]

_SOFT = 1e-3  # In model units: the width of the knee in `Acquisition.as_logarithm`.


@former_names(
    several="multi_objective",
    levelled="fidelity_aware",
    breadth="max_candidates",
    smooth="differentiable",
    bid="sample_value",
)
class Acquisition(ABC):
    """An acquisition function: a way of scoring designs. A subclass writes `score`.

    The class attributes and properties tell the engine what it offers and how it can be optimized.
    """

    #: Whether the scores of a batch differ by chance alone, and need not know of each other's designs.
    independent: ClassVar[bool] = False
    #: Whether it serves several objectives, and not one.
    multi_objective: ClassVar[bool] = False
    #: Whether it seeks good results, and not only knowledge. If not, the last two runs go by EI.
    exploits: ClassVar[bool] = True
    #: Whether the score depends on the variance. If not, `auto` keeps a batch apart by local penalization.
    uses_variance: ClassVar[bool] = True
    #: Whether the score is a function drawn from the posterior, and not a gain that a cost could divide.
    posterior_draw: ClassVar[bool] = False
    #: For a slow score, the most candidates that it is evaluated on.
    max_candidates: ClassVar[int | None] = None
    #: Whether the score has a gradient in the design.
    differentiable: ClassVar[bool] = True

    @property
    def logarithmic(self) -> bool:
        """Whether the score is the logarithm of a gain, which a probability or a cost may then weigh."""
        return False

    @property
    def fidelity_aware(self) -> bool:
        """Whether the score can tell the value of a run at any level."""
        return False

    @abstractmethod
    def score(self, belief: Belief, rng: np.random.Generator) -> Score:
        """The acquisition function under `belief`. Random draws must come from `rng`."""

    def batch(self, belief: Belief, count: int, rng: np.random.Generator) -> Callable[[Belief], Score]:
        """Scores for up to `count` proposals, each given the belief with the earlier ones pending.

        Override it to share work among them.
        """
        return lambda now: self.score(now, rng)

    def as_logarithm(self, score: Score, belief: Belief) -> Score:
        """A `logarithmic` score with the same order: the soft gain over the incumbent's own score.

        A plain score may be negative, and weighing it would then turn the weights around.
        """
        if belief.incumbent_x is None or self.logarithmic:
            return score
        return _log_gain(score, belief)

    def sample_value(
        self, belief: Belief, score: Score, x: Tensor, rng: np.random.Generator
    ) -> tuple[float, float]:
        """A posterior draw at the design x (1, d): its violation of the limits, and its objective.

        The objective is in its own units, so that trust regions with different models can be compared. The
        region with the lowest draw proposes (the review's Eq. 66).
        """
        moments = [view.moments() for view in belief.views(x)]
        draws = [mean + variance.sqrt() * tensor(rng.standard_normal()) for mean, variance in moments]
        violation = sum(r.violation(draw) for r, draw in zip(belief.requirements, draws[1:], strict=False))
        return float(violation), float(belief.objective.warp.invert(draws[0], belief.target))

    def for_trust_region(self) -> "Acquisition":
        """The acquisition with the defaults that suit a trust region."""
        return self

    def nominators(self) -> "Sequence[Acquisition]":
        """The acquisitions that each nominate a design. Only a portfolio has more than itself."""
        return [self]

    def judge(self, belief: Belief, nominees: Tensor, rng: np.random.Generator) -> int:
        """Which of the designs (nominators, d) is to run. It is asked only if there are several."""
        return 0


class FeasibilityWeighted(Acquisition):
    """A score of the objectives alone, which is multiplied by the probability of feasibility (Eq. 61).

    Until something is feasible, that probability is the whole score.
    """

    @abstractmethod
    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        """The score without constraints. The belief has an incumbent."""

    def score(self, belief: Belief, rng: np.random.Generator) -> Score:
        if belief.incumbent is None:
            return weighted(_tie_breaker, belief.log_feasibility)
        merit = self.merit(belief, rng)
        if not belief.requirements:
            return merit
        return weighted(merit if self.logarithmic else _log_gain(merit, belief), belief.log_feasibility)

    def as_logarithm(self, score: Score, belief: Belief) -> Score:
        return score if belief.requirements else super().as_logarithm(score, belief)


Merit = FeasibilityWeighted  # The released name.


class Pointwise(FeasibilityWeighted):
    """An acquisition function of the target's mean and variance at the design. A subclass writes `value`.

    For a cheap run, the variance is only that part which the run would resolve (Zhang et al. 2018). Such a
    run cannot collect a gain that is already predicted, only overturn the prediction. So a mean below the
    incumbent counts as that far above it, and a run that tells nothing is worth nothing.
    """

    @property
    def fidelity_aware(self) -> bool:
        return True

    @abstractmethod
    def value(self, mean: Tensor, variance: Tensor, belief: Belief) -> Tensor:
        """The score (m) from the mean (m) and variance (m), which are in model units. Higher is better."""

    def merit(self, belief: Belief, rng: np.random.Generator) -> Score:
        def score(views: Sequence[PosteriorView], level: int = belief.target) -> Tensor:
            mean, variance = views[0].moments()
            if level != belief.target and belief.incumbent is not None:
                mean = belief.incumbent + (mean - belief.incumbent).abs()
                variance = posterior_mean_shift(views[0], level).square().clamp_min(1e-30)
            return self.value(mean, variance, belief)

        return score


def weighted(score: Score, log_weight: Callable[[Sequence[PosteriorView]], Tensor | float]) -> Score:
    """A logarithmic score times a weight."""
    return lambda views, *level: score(views, *level) + log_weight(views)


def log_mean(logs: Tensor, dim: int = -1) -> Tensor:
    return logs.logsumexp(dim) - math.log(logs.shape[dim])


def log_softplus(z: Tensor) -> Tensor:
    return torch.where(z < -30, z, torch.nn.functional.softplus(z.clamp_min(-30)).log())


def _log_gain(score: Score, belief: Belief) -> Score:
    assert belief.incumbent_x is not None
    baseline = float(score(belief.views(belief.incumbent_x)))
    return lambda views, *level: log_softplus((score(views, *level) - baseline) / _SOFT)


def _tie_breaker(views: Sequence[PosteriorView], level: int = 0) -> Tensor:
    """A small upper confidence bound, which orders the designs that all seem feasible."""
    mean, variance = views[0].moments()
    return 1e-3 * (variance.sqrt() - mean)
