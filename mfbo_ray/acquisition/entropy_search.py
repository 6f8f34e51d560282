"""Information about where the optimum lies: ES or IAGO (the review's Eq. 45), and PES (Eq. 47)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.discretized import DiscretizedAcquisition, LogValue
from mfbo_ray.acquisition.fantasy import FantasyUpdate, ReferenceSet
from mfbo_ray.acquisition.sampling import gauss_hermite, matrix_root, quasi_normals
from mfbo_ray.surrogates.base import PosteriorView

_FEWEST_DRAWS = 1024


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

    It is the result's entropy, less its entropy given which design is the minimizer: one of the reference
    designs, or the run's own. As in the paper, the result given a minimizer is taken for Gaussian. Its
    variance comes from the joint draws that have this minimizer, in place of expectation propagation, which
    overrates a design between two close rivals. Given a draw, the run's own design is integrated exactly.

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 24.
        samples: The number of joint draws, each with its minimizer. The default, and the least used, is
            1,024.
    """

    exploits: ClassVar[bool] = False

    points: int = 24
    samples: int = _FEWEST_DRAWS

    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue:
        factor, inverse = matrix_root(reference.covariance)
        causes = quasi_normals(max(self.samples, _FEWEST_DRAWS), len(factor), rng)
        least, winners = (reference.mean + causes @ factor.T).min(1)
        groups = torch.nn.functional.one_hot(winners).double()

        def log_value(fantasy: FantasyUpdate, view: PosteriorView, level: int) -> Tensor:
            # The standardized result z and the own design's value f, regressed on the draws' causes.
            on_z, on_f = fantasy.shift[:, :-1] @ inverse.T, fantasy.cross[:, :-1] @ inverse.T
            own = fantasy.variance[:, -1:]
            spread = ((own - on_f.square().sum(1, keepdim=True)).clamp_min(0) + 1e-8 * own + 1e-300).sqrt()
            rest = (1 - on_z.square().sum(1, keepdim=True)).clamp_min(1e-12)
            link = (fantasy.shift[:, -1:] - (on_z * on_f).sum(1, keepdim=True)) / spread
            link, z = link.clamp(-rest.sqrt(), rest.sqrt()), on_z @ causes.T
            # For each run and draw: the moments 0 to 2 of z, over the event that f exceeds the draw's least.
            lead = ((fantasy.mean[:, -1:] + on_f @ causes.T - least) / spread).clamp(-30, 30)
            tilt = link * (-0.5 * lead.square()).exp() / math.sqrt(2 * math.pi)
            whole = torch.stack([torch.ones_like(z), z, z.square() + rest])
            beaten = whole * torch.special.ndtr(lead) + torch.stack(
                [0 * z, tilt, tilt * (2 * z - link * lead)]
            )
            by_minimizer = torch.cat([beaten @ groups, (whole - beaten).sum(2, keepdim=True)], 2)
            gain = _entropies(whole.sum(2, keepdim=True)) - _entropies(by_minimizer)
            return _informative(gain / len(causes), fantasy)

        return log_value


def _entropies(moments: Tensor) -> Tensor:
    """Σ count × ½ log variance over groups of draws, from their summed moments (3, runs, groups).

    One draw of the prior's unit variance makes up for the one that each group's mean uses.
    """
    count, total, squares = moments[0].clamp_min(1e-9), moments[1], moments[2]
    lost = count.clamp_max(1)
    variance = ((squares - total.square() / count).clamp_min(0) + lost.square()) / count
    return 0.5 * (count * variance.log()).sum(1)
