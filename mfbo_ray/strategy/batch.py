"""Rules for proposing while other trials are pending."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score, log_mean, weighted
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement, log_improvement_below
from mfbo_ray.acquisition.fantasy import posterior_mean_shift
from mfbo_ray.acquisition.local_penalization import LocalPenalizer
from mfbo_ray.acquisition.sampling import MIN_VARIANCE, matrix_root, quasi_normals
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import unknown, whole
from mfbo_ray.proposal.parts import BatchRule, Parts
from mfbo_ray.surrogates.base import PosteriorView, at_level, levels_of, tensor

_LIES = {"best": 0.0, "median": 0.5, "worst": 1.0}
_LARGEST_LIE = 3.0  # Deviations. A greater lie, where the model is sure, would distort all of it.


@dataclass(frozen=True)
class Believer(BatchRule):
    """Kriging believer (Ginsbourger et al. 2010): each pending run is taken to return the mean."""

    def pend(self, belief: Belief, points: Tensor) -> Belief:
        belief = belief.with_incumbent(points[levels_of(points) == belief.target])
        told = [
            points[belief.observes(place, points)] if belief.missing_outputs else points
            for place, _ in enumerate(belief.outputs)
        ]
        return belief.with_outputs(
            [p.extend(rows, None) for p, rows in zip(belief.outputs, told, strict=True)]
        )


@dataclass(frozen=True, kw_only=True)
class Liar(BatchRule):
    """The constant liar (Ginsbourger et al. 2010): each pending run is given a made-up result.

    A lie stays within three deviations of the mean. Constrained outputs are believed.

    Args:
        lie: Which result of its level so far a pending run is taken to return: "best", the default, "median"
            or "worst".
    """

    lie: str = "best"

    def __post_init__(self) -> None:
        if self.lie not in list(_LIES):
            raise unknown("lie", self.lie, _LIES)

    def pend(self, belief: Belief, points: Tensor) -> Belief:
        outputs, finished = Believer().pend(belief, points).outputs, belief.situation.finished[-1000:]
        for place, posterior in enumerate(belief.objectives):
            signs = posterior.correlations().sign()
            seen = posterior.mean(finished)
            # One at a time, as each lie changes how far the next may go.
            for point in points[belief.observes(place, points), None]:
                level, (mean, variance) = int(point[0, -1]), posterior.moments(point)
                own = signs[level] * seen[levels_of(finished) == level]
                lie = signs[level] * own.quantile(_LIES[self.lie]) if len(own) else mean
                reach = _LARGEST_LIE * variance.sqrt()
                posterior = posterior.extend(point, lie.clamp(mean - reach, mean + reach))
            outputs[place] = posterior
        return belief.with_outputs(outputs).with_incumbent(points[levels_of(points) == belief.target])


@dataclass(frozen=True)
class Penalize(Believer):
    """Local penalization (González et al. 2016): the score is damped around each pending design.

    A cheap run damps only by the share of the target's variance there that it will resolve.
    """

    conditions: ClassVar[bool] = False

    def adjust(self, score: Score, settled: Belief, pending: Tensor, rng: np.random.Generator) -> Score:
        penalizer, centres = LocalPenalizer(settled, rng), pending[:, :-1]
        mean, variance = settled.objective.moments(at_level(centres, settled.target))
        shares = torch.ones_like(mean)
        for level in set(levels_of(pending).tolist()) - {settled.target}:
            rows = levels_of(pending) == level
            shares[rows] = (
                posterior_mean_shift(settled.views(centres[rows])[0], level).square() / variance[rows]
            )
        shares = shares.clamp(1e-12, 1)

        def log_penalty(views: Sequence[PosteriorView]) -> Tensor:
            outside = penalizer.log_outside(views[0].points[:, None, :-1], centres, mean, variance)
            return (outside + shares.log()).logaddexp(torch.log1p(-shares)).sum(1)

        return weighted(score, log_penalty)

    def conflicts_with(self, parts: Parts, problem: Problem, names: Mapping[str, str]) -> Iterator[str]:
        if len(problem.objectives) > 1:
            yield "the batch rule 'penalize' needs one objective. Use 'believer' or 'liar'."


@dataclass(frozen=True, kw_only=True)
class Joint(Believer):
    """Monte Carlo q-EI (Wilson et al. 2018): what a design adds to the improvement of all pending runs.

    Their results are drawn `samples` times, and the design's own value is integrated exactly. A cheap run
    competes with the target's mean at its design, given the drawn results. Limits are believed.

    Args:
        samples: The number of joint draws of the pending runs' results. The default is 64.
    """

    conditions: ClassVar[bool] = False

    samples: int = 64

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, least=1))

    def serves(self, acquisition: Acquisition) -> bool:
        return acquisition == ExpectedImprovement()

    def conflicts_with(self, parts: Parts, problem: Problem, names: Mapping[str, str]) -> Iterator[str]:
        if not self.serves(parts.acquisition):
            yield (
                f"the batch rule 'joint' is q-EI, and cannot serve the acquisition {names['acquisition']}. "
                f"Use 'ei', or 'believer'."
            )
        if parts.fidelity.scores_cheap_runs:
            yield (
                f"the batch rule 'joint' cannot score a cheap run for the fidelity rule {names['fidelity']}. "
                f"Use 'variance-ratio'."
            )

    def adjust(self, score: Score, settled: Belief, pending: Tensor, rng: np.random.Generator) -> Score:
        posterior, runs = settled.objective.across_levels(), pending[settled.observes(0, pending)]
        believed = self.pend(settled, pending) if settled.constraints else settled

        def feasibility(views: Sequence[PosteriorView]) -> Tensor | float:
            return believed.log_feasibility(
                views if believed is settled else believed.views(views[0].points[:, :-1])
            )

        # With nothing to improve on, only the limits can keep a batch apart.
        score = weighted(score, lambda views: feasibility(views) - settled.log_feasibility(views))
        if not len(runs):
            return score
        inverse = matrix_root(posterior.covariance(runs, runs) + posterior.noise(runs).diag())[1]
        draws = quasi_normals(self.samples, len(runs), rng)

        def given(view: PosteriorView) -> tuple[Tensor, Tensor]:
            (mean, variance), loadings = view.moments(), posterior.covariance(view.points, runs) @ inverse.T
            return mean + draws @ loadings.T, (variance - loadings.square().sum(1)).clamp_min(MIN_VARIANCE)

        competitors = settled.likely_feasible(at_level(runs[:, :-1], settled.target))
        bars = [] if settled.incumbent is None else [tensor(settled.incumbent).expand(len(draws), 1)]
        if len(competitors):
            bars.append(given(PosteriorView(settled.objective, competitors))[0])
        if not bars:
            return score
        best = torch.cat(bars, 1).amin(1, keepdim=True)
        return weighted(lambda views: log_mean(log_improvement_below(best, *given(views[0])), 0), feasibility)
