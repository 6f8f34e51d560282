"""The run that tells most about one design's statistics: its uncertain values, and its fidelity.

Let f be an output at the design's cases, S(f) its loss, and c the covariance of f with a run's result y.
The run removes about E[(∇S · c)²] / var(y) of the variance of S, with the mean over posterior draws of f.
That is exact for a mean. The gradient of a worst case or a quantile picks out one case, so for those it is
the variance removed from each case, times the probability that this case decides. A chance constraint
that binds is thus refined along its limit state, where the uncertain inputs are likely.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.fantasy import posterior_mean_shift
from mfbo_ray.problem.variables import Array
from mfbo_ray.robust.expected_feasibility import expected_feasibility
from mfbo_ray.robust.risk_posterior import RiskPosterior
from mfbo_ray.surrogates.base import PosteriorView, at_level, tensor
from mfbo_ray.surrogates.core.cholesky import cholesky

_DRAWS = 64
_OFFERS = 20  # Of each output's cases, this many that matter most may be run, and as many at random.
_SLACK = 2.0  # A limit counts while it is within about this many deviations of binding.


@dataclass(frozen=True)
class RiskSensitivity:
    """The sensitivity of one output's loss to its values at `points` (n, ·).

    `draws` are the loss under posterior draws, and `slopes` (draws, n) its gradients.
    `variance` is what runs could remove, and `contributions` (n) what each point adds to it by itself.
    """

    points: Tensor
    draws: Tensor
    slopes: Tensor
    variance: float
    contributions: Tensor

    @classmethod
    def of(
        cls, risk: RiskPosterior, place: int, design: Array, rng: np.random.Generator
    ) -> "RiskSensitivity":
        posterior, cases = risk.posteriors[place], risk.cases[place]
        points = risk.points(design[None], cases)
        covariance = posterior.across_levels().covariance(points, points)
        variances = covariance.diagonal().clamp_min(0)
        lower = cholesky(covariance + (1e-6 * variances + 1e-12).diag())
        values = posterior.mean(points) + tensor(rng.standard_normal((_DRAWS, len(points)))) @ lower.T
        with torch.enable_grad():
            own = risk.own(place, values.requires_grad_(), cases)
            measure, judged, _ = risk.judged(
                place,
                lambda each: (own, None) if each == place else risk.values(each, design[None], cases, 0),
            )
            draws = measure.loss(judged, tensor(cases.weights))
            (slopes,) = torch.autograd.grad(draws.sum(), values)
        variance = float((slopes @ lower).square().sum(1).mean())
        return cls(points, draws.detach(), slopes, variance, slopes.square().mean(0) * variances)


def variance_reduction(
    risk: RiskPosterior,
    design: Array,
    levels: list[int],
    rng: np.random.Generator,
    by_feasibility: bool = False,
) -> tuple[Array, Array]:
    """Rows (m, d) of the problem's space at the design, and the value (levels, m) of a run at each.

    That is the share of each loss's variance that it removes, times that loss's deviation in like units.
    With `by_feasibility`, a chance constraint's share is the run's expected feasibility as a part of the
    greatest, times the share of the variance that it removes at its own case.
    """
    belief, scales = risk.belief, risk.scales(design)
    sensitivities = [RiskSensitivity.of(risk, place, design, rng) for place in range(len(risk.measures))]
    limits = {
        place: limit
        for place, limit in enumerate(belief.constraints, 1)
        if by_feasibility and risk.measures[place].risk
    }
    for place, limit in limits.items():
        nearness = expected_feasibility(limit, *limit.posterior.moments(sensitivities[place].points))
        sensitivities[place] = replace(sensitivities[place], contributions=nearness)
    offers = [
        sensitivity.points[rows[:_OFFERS], :-1]
        for sensitivity in sensitivities
        for rows in (
            sensitivity.contributions.argsort(descending=True),
            rng.permutation(len(sensitivity.points)),
        )
    ]
    units = torch.cat(offers).unique(dim=0)
    runs = torch.cat([at_level(units, level) for level in levels])
    total = runs.new_zeros(len(runs))
    succeeds = risk.failing.chance_of_result(runs).clamp_min(1e-6) if risk.failing else 1
    for place, sensitivity in enumerate(sensitivities):
        mean, deviation = float(sensitivity.draws.mean()), float(sensitivity.draws.std())
        if not deviation or not sensitivity.variance:
            continue
        binds = math.exp(-((mean / (_SLACK * deviation)) ** 2) / 2) if place and mean < 0 else 1
        if place in limits:
            view = PosteriorView(belief.outputs[place], at_level(units, belief.target))
            nearness = expected_feasibility(limits[place], *view.moments()) + 1e-300
            resolved = torch.stack([posterior_mean_shift(view, level).square() for level in levels])
            share = (nearness / nearness.max() * resolved / view.moments()[1]).flatten()
        else:
            posterior = risk.posteriors[place].across_levels()
            shifts = sensitivity.slopes @ posterior.covariance(sensitivity.points, runs)
            removed = shifts.square().mean(0) / (posterior.moments(runs)[1] + posterior.noise(runs))
            share = removed / sensitivity.variance
        seen = belief.observes(place, runs) * succeeds if place < len(belief.outputs) else 1
        total += binds * deviation / scales[place] * share.clamp_max(1) * seen
    return units.numpy(), total.view(len(levels), -1).numpy()
