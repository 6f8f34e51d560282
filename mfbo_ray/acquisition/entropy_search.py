"""Information about where the optimum lies: ES or IAGO (the review's Eq. 45), and PES (Eq. 47)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.discretized import DiscretizedAcquisition, LogValue
from mfbo_ray.acquisition.fantasy import FantasyUpdate, ReferenceSet
from mfbo_ray.acquisition.max_value_entropy import log_hazard
from mfbo_ray.acquisition.sampling import MIN_VARIANCE, gauss_hermite, matrix_root, quasi_normals
from mfbo_ray.surrogates.base import PosteriorView, tensor

_SWEEPS, _DAMPING = 25, 0.5


def _informative(gain: Tensor, fantasy: FantasyUpdate) -> Tensor:
    """log gain. Where an estimate has sunk into its own error, the variance removed still gives an order."""
    removed = fantasy.shift[:, :-1].square().sum(1) / fantasy.variance[:, :-1].sum(1)
    return (gain.clamp_min(0) + 1e-4 * removed + 1e-300).log()


@dataclass(frozen=True, kw_only=True)
class EntropySearch(DiscretizedAcquisition):
    """Entropy search: the expected fall in the entropy of which design is best (Villemonteix et al. 2009).

    Counts have no gradient, so the best candidate is taken as it is.

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 24.
        samples: The number of joint draws from which the distribution is counted. The default is 512.
        outcomes: The number of quadrature nodes over the run's result. The default is 5.
    """

    exploits: ClassVar[bool] = False
    differentiable: ClassVar[bool] = False
    max_candidates: ClassVar[int | None] = 64

    points: int = 24
    samples: int = 512
    outcomes: int = 5

    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue:
        factor, inverse = matrix_root(reference.covariance)
        causes = quasi_normals(self.samples, len(factor) + 1, rng)
        draws = reference.mean + causes[:, :-1] @ factor.T
        nodes, weights = gauss_hermite(self.outcomes)
        before = _entropy(draws)

        def fall(shift: Tensor) -> Tensor:
            loading = inverse @ shift
            rest = (1 - loading.square().sum()).clamp_min(0).sqrt()
            # Matheron's rule: each draw is moved from the result that it implies to the one supposed.
            implied = causes[:, :-1] @ loading + rest * causes[:, -1]
            return before - weights @ _entropy(draws + (nodes[:, None] - implied)[..., None] * shift)

        def log_value(fantasy: FantasyUpdate, view: PosteriorView, level: int) -> Tensor:
            return _informative(torch.stack([fall(shift) for shift in fantasy.shift[:, :-1]]), fantasy)

        return log_value


def _entropy(draws: Tensor) -> Tensor:
    """Of the place of the minimum, from draws (…, samples, designs)."""
    places = torch.from_numpy(draws.detach().numpy().argmin(-1))
    shares = draws.new_zeros(*draws.shape[:-2], draws.shape[-1])
    shares.scatter_add_(-1, places, draws.new_full(places.shape, 1 / places.shape[-1]))
    return torch.special.entr(shares).sum(-1)


@dataclass(frozen=True, kw_only=True)
class PredictiveEntropySearch(DiscretizedAcquisition):
    """Predictive entropy search (Hernández-Lobato et al. 2014).

    It is the result's entropy, less its entropy given the minimizer. Minimizers are drawn among the reference
    designs. That each beats all the others is imposed by expectation propagation, in place of the paper's
    conditions on derivatives; that it beats the run's own design, by one more match of moments.

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 24.
        samples: The number of minimizers that are drawn. The default is 32.
    """

    exploits: ClassVar[bool] = False

    points: int = 24
    samples: int = 32

    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue:
        size = len(reference.mean)
        draws = (
            reference.mean + quasi_normals(self.samples, size, rng) @ matrix_root(reference.covariance)[0].T
        )
        winners, counts = draws.argmin(1).unique(return_counts=True)
        # For each winner, the leads d = f − f(winner), all of which must be positive.
        leads = tensor(np.eye(size)) - tensor(np.eye(size))[winners][:, None, :]
        gain, pull = _propagate(leads @ reference.mean, leads @ reference.covariance @ leads.mT)
        gain, pull = leads.mT @ gain @ leads, (pull[:, None, :] @ leads)[:, 0]
        to_winner = reference.covariance[winners][:, None, :]

        def log_value(fantasy: FantasyUpdate, view: PosteriorView, level: int) -> Tensor:
            # Of the standardized result z, and of the lead e = f(x) − f(winner): all (winners, runs).
            shift, cross = fantasy.shift[:, :-1], fantasy.cross[:, :-1] - to_winner
            lead = fantasy.mean[:, -1] - reference.mean[winners, None] + (cross * pull[:, None, :]).sum(2)
            spread = (
                fantasy.variance[:, -1] + reference.variance[winners, None] - 2 * fantasy.cross.T[winners]
            )
            spread = (spread - (cross @ gain * cross).sum(2)).clamp_min(0) + 1e-8 * fantasy.variance[:, -1]
            between = fantasy.shift[:, -1] - shift.T[winners] - (cross @ gain * shift).sum(2)
            left = (1 - (shift @ gain * shift).sum(2)).clamp(1e-6, 1)
            share = (between.square() / (spread + MIN_VARIANCE) / left).clamp_max(1)
            left = left * (1 - share * _truncation(lead / (spread + MIN_VARIANCE).sqrt())[1])
            return _informative(-0.5 * (counts.double() / counts.sum()) @ left.log(), fantasy)

        return log_value


def _truncation(z: Tensor) -> tuple[Tensor, Tensor]:
    """Cutting N(z, 1) off below 0 raises its mean by the first, and lowers its variance by the second."""
    z = z.clamp(-30, 30)
    hazard = log_hazard(z).exp()
    return hazard, (hazard * (z + hazard)).clamp(0, 1 - 1e-6)


def _propagate(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Expectation propagation for d ≥ 0, with d ~ N(mean, covariance), in batches.

    Returns W and a. Any u whose covariance with d is c gains cᵀa in mean, and loses cᵀWc in variance.
    """
    eye = tensor(np.eye(mean.shape[1]))
    prior = covariance.diagonal(dim1=1, dim2=2)
    live = prior > 100 * MIN_VARIANCE
    precision, natural = torch.zeros_like(mean), torch.zeros_like(mean)
    for _ in range(_SWEEPS):
        outer = precision.sqrt()[..., None] * precision.sqrt()[:, None, :]
        gain = outer * torch.linalg.inv(eye + outer * covariance)
        pull = ((eye - gain @ covariance) @ (natural - precision * mean)[..., None])[..., 0]
        variance = (
            (prior - (covariance @ gain * covariance).sum(2)).maximum(1e-9 * prior).clamp_min(MIN_VARIANCE)
        )
        centre = mean + (covariance @ pull[..., None])[..., 0]
        # The cavity: each lead without its own site.
        cavity = 1 / (1 / variance - precision).maximum(1 / prior.clamp_min(MIN_VARIANCE))
        middle = cavity * (centre / variance - natural)
        rise, loss = _truncation(middle / cavity.sqrt())
        matched = cavity * (1 - loss)
        wanted = 1 / matched - 1 / cavity, (middle + cavity.sqrt() * rise) / matched - middle / cavity
        precision, natural = (
            old.lerp(torch.where(live, new, 0), _DAMPING)
            for old, new in zip((precision, natural), wanted, strict=True)
        )
    return gain, pull
