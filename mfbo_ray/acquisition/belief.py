"""The belief: the posteriors and the state of the campaign, as acquisitions and rules are given them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import moocore
import torch
from torch import Tensor

from mfbo_ray.aliases import former_fields, former_names
from mfbo_ray.surrogates.base import Posterior, PosteriorView, at_level, levels_of, tensor


@dataclass(frozen=True)
class OutcomeConstraint:
    """An output that must lie between `low` and `high`, in the model units of the target."""

    posterior: Posterior
    low: float
    high: float

    def log_probability(self, mean: Tensor, variance: Tensor) -> Tensor:
        """That it is met: the review's Eq. 61, accurate far into the tails."""
        deviation = variance.sqrt()
        if math.isinf(self.high):
            return torch.special.log_ndtr((mean - self.low) / deviation)
        if math.isinf(self.low):
            return torch.special.log_ndtr((self.high - mean) / deviation)
        # By symmetry, work on the side where Φ is small and its logarithm exact.
        half, distance = (self.high - self.low) / 2, (mean - (self.high + self.low) / 2).abs()
        near = torch.special.log_ndtr((half - distance) / deviation)
        far = torch.special.log_ndtr((-half - distance) / deviation)
        return near + torch.log(-torch.expm1((far - near).clamp_max(-1e-300)))

    def violation(self, values: Tensor) -> Tensor:
        return (values - values.clamp(self.low, self.high)).abs()


@dataclass(frozen=True)
class FailureModel(OutcomeConstraint):
    """The constraint that a run gives a result, by a regression on labels: 1 for a result, −1 for none.

    A probability alone would not keep the search out. Where runs fail, the objective is never seen and its
    expected improvement stays high, while elsewhere improvement becomes less likely than any success. So a
    steep penalty excludes designs whose expected label is below `low`.
    """

    def log_probability(self, mean: Tensor, variance: Tensor) -> Tensor:
        shortfall = (self.low - mean).clamp_min(0)
        return super().log_probability(mean, variance) - (1000 * shortfall).square()


@dataclass(frozen=True)
class CampaignProgress:
    """Where the campaign stands, for parts that look beyond the posteriors.

    Args:
        designs: The candidate designs (m, d) that may run. They are densest near the best results.
        finished: The points that gave results, in the order in which they ended.
        pending: The points that are running.
        chosen: The levels that the fidelity rule has chosen so far.
        runs_left: The number of target runs that the budget still allows.
        memory: A dict in which a part may keep notes. It is empty again after a resume.
    """

    designs: Tensor
    finished: Tensor
    pending: Tensor
    chosen: Sequence[int] = ()
    runs_left: float = math.inf
    memory: dict[Any, Any] = field(default_factory=dict)


@former_names(stakes="output_weights", tells="observes", challenged_by="with_incumbent")
@former_fields(leader="incumbent_x", mute="missing_outputs", known="progress")
@dataclass(frozen=True)
class Belief:
    """The posteriors of all outputs at one moment, with the incumbent and the campaign's progress.

    Designs are in unit coordinates, and values in model units. Objectives are minimized.

    Args:
        objective: The posterior of the first objective.
        target: The level of the target fidelity, which is the highest.
        incumbent: The best posterior mean among the feasible target trials, finished or pending. It is None
            while no trial is feasible.
        constraints: The limits on outputs, each with its posterior.
        success: The model of which runs give a result, or None while no run has failed.
        incumbent_x: The incumbent's design (1, d).
        others: The posteriors of further objectives.
        front: With several objectives, the means (n, objectives) of the trials that no other dominates.
        reference: The user's reference point for the hypervolume, or None.
        missing_outputs: A pair (place in `outputs`, level) for each output that a cheap level does not give.
        progress: Where the campaign stands. Read it as `situation`, which is never None.
    """

    objective: Posterior
    target: int
    incumbent: float | None = None
    constraints: tuple[OutcomeConstraint, ...] = ()
    success: OutcomeConstraint | None = None
    incumbent_x: Tensor | None = None
    others: tuple[Posterior, ...] = ()
    front: Tensor | None = None
    reference: Tensor | None = None
    missing_outputs: frozenset[tuple[int, int]] = frozenset()
    progress: CampaignProgress | None = None

    @property
    def situation(self) -> CampaignProgress:
        """Where the campaign stands."""
        assert self.progress is not None, "this belief was made outside a campaign"
        return self.progress

    @property
    def requirements(self) -> tuple[OutcomeConstraint, ...]:
        """The limits on outputs, followed by the model of failures if there is one."""
        return self.constraints if self.success is None else (*self.constraints, self.success)

    @property
    def objectives(self) -> list[Posterior]:
        return [self.objective, *self.others]

    @property
    def outputs(self) -> list[Posterior]:
        """The objectives, then the constrained outputs."""
        return [*self.objectives, *(limit.posterior for limit in self.constraints)]

    @property
    def posteriors(self) -> list[Posterior]:
        """The objective, the requirements, then the further objectives."""
        return [self.objective, *(requirement.posterior for requirement in self.requirements), *self.others]

    def views(self, x: Tensor) -> list[PosteriorView]:
        """Each of `posteriors` at the designs x (m, d), at the target. A score takes this list."""
        points = at_level(x, self.target)
        return [PosteriorView(posterior, points) for posterior in self.posteriors]

    def objective_views(self, views: Sequence[PosteriorView]) -> list[PosteriorView]:
        """Those of `views` that belong to the objectives."""
        return [views[0], *views[1 + len(self.requirements) :]]

    def log_feasibility(self, views: Sequence[PosteriorView]) -> Tensor | float:
        """The log probability that every requirement is met."""
        pairs = zip(self.requirements, views[1:], strict=False)
        return sum(requirement.log_probability(*view.moments()) for requirement, view in pairs)

    def output_weights(self, views: Sequence[PosteriorView]) -> list[tuple[PosteriorView, Tensor | float]]:
        """For each of `outputs`, its view, and how much its uncertainty matters at each design.

        A limit matters as far as it is in doubt. Until something is feasible, only broken ones do.
        """
        seeking = self.incumbent is None and bool(self.constraints)
        weights: list[tuple[PosteriorView, Tensor | float]] = [
            (v, 1.0 - seeking) for v in self.objective_views(views)
        ]
        for limit, view in zip(self.constraints, views[1:], strict=False):
            chance = limit.log_probability(*view.moments()).exp()
            weights.append((view, 1 + 1e-9 - chance if seeking else 4 * chance * (1 - chance)))
        return weights

    def observes(self, output: int, points: Tensor) -> Tensor:
        """For each point, whether a run there gives that one of `outputs`."""
        missing = torch.tensor(
            [level for place, level in self.missing_outputs if place == output], dtype=torch.long
        )
        return ~torch.isin(levels_of(points), missing)

    def with_outputs(self, outputs: Sequence[Posterior]) -> "Belief":
        """A copy with other posteriors, in the order of `outputs`."""
        count = len(self.objectives)
        limits = zip(self.constraints, outputs[count:], strict=True)
        return replace(
            self,
            objective=outputs[0],
            others=tuple(outputs[1:count]),
            constraints=tuple(replace(limit, posterior=posterior) for limit, posterior in limits),
        )

    def likely_feasible(self, points: Tensor) -> Tensor:
        """Those of the target's points whose means keep every limit."""
        for constraint in self.constraints:
            points = points[constraint.violation(constraint.posterior.mean(points)) == 0]
        return points

    def with_incumbent(self, points: Tensor) -> "Belief":
        """A copy whose incumbent and front also take these target points into account."""
        points = self.likely_feasible(points)
        if not len(points):
            return self
        belief, means = self, self.objective.mean(points)
        if self.others:
            rows = torch.stack([means, *(other.mean(points) for other in self.others)], 1)
            rows = rows if self.front is None else torch.cat([self.front, rows])
            belief = replace(belief, front=tensor(moocore.filter_dominated(rows.numpy())))
        best = int(means.argmin())
        if self.incumbent is not None and self.incumbent <= means[best]:
            return belief
        return replace(belief, incumbent=float(means[best]), incumbent_x=points[best : best + 1, :-1])
