"""GLASSES (González et al. 2016; the review's Eq. 54–55)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.discretized import DiscretizedAcquisition, LogValue
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.acquisition.fantasy import FantasyUpdate, ReferenceSet
from mfbo_ray.acquisition.local_penalization import LocalPenalizer
from mfbo_ray.acquisition.lookahead import expected_improvement, horizon, joint_covariance, log_advantage
from mfbo_ray.acquisition.sampling import quasi_normals
from mfbo_ray.surrogates.base import PosteriorView


@dataclass(frozen=True, kw_only=True)
class Glasses(DiscretizedAcquisition):
    """The improvement expected of a design together with the `steps` − 1 that would probably follow it.

    Those are predicted by local penalization of EI, among the reference designs. The expectation is over
    `samples` quasi-random draws, in place of the paper's expectation propagation. As in `lookahead`, what
    the later runs would gain alone is subtracted.

    Args:
        points: The number of reference designs, which stand in for the whole space. The default is 32.
        steps: The number of runs that are looked at, this one included. The default is 4.
        samples: The number of quasi-random draws for the expectation. The default is 256.
    """

    max_candidates: ClassVar[int | None] = 64

    points: int = 32
    steps: int = 4
    samples: int = 256

    @property
    def fidelity_aware(self) -> bool:
        return False

    def log_value(self, reference: ReferenceSet, belief: Belief, rng: np.random.Generator) -> LogValue:
        best, designs = belief.incumbent, reference.points[:, :-1]
        assert best is not None
        count = min(horizon(self.steps, belief) - 1, len(designs))
        draws, penalizer = quasi_normals(self.samples, count + 1, rng), LocalPenalizer(belief, rng)
        promise = log_expected_improvement(reference.mean, reference.variance, best)
        apart = penalizer.log_outside(
            designs, designs[:, None], reference.mean[:, None], reference.variance[:, None]
        )
        apart.fill_diagonal_(-torch.inf)

        def followers(scores: Tensor) -> Tensor:
            places = torch.zeros(len(scores), count, dtype=torch.long)
            for step in range(count):
                places[:, step] = scores.argmax(1)
                scores = scores + apart[places[:, step]]
            return places

        without = 0.0
        if count:
            alone = followers(promise[None])
            without = float(
                batch_improvement(reference.mean[None], reference.covariance[None], alone, best, draws)
            )

        def log_value(fantasy: FantasyUpdate, view: PosteriorView, level: int) -> Tensor:
            own = view.points[:, None, :-1], fantasy.mean[:, -1:], fantasy.variance[:, -1:]
            places = followers(promise + penalizer.log_outside(designs, *own).detach())
            places = torch.nn.functional.pad(places, (0, 1), value=len(designs))
            total = batch_improvement(fantasy.mean, joint_covariance(reference, fantasy), places, best, draws)
            return log_advantage(total - without, fantasy, best)

        return log_value


def batch_improvement(mean: Tensor, covariance: Tensor, places: Tensor, best: float, draws: Tensor) -> Tensor:
    """E max(best − min f, 0) over the designs `places` (m, q) of each row. The last is integrated exactly."""
    rows = torch.arange(len(places))[:, None, None]
    mean, joint = mean.gather(1, places), covariance[rows, places[..., None], places[:, None, :]]
    jitter = 1e-7 * joint.diagonal(dim1=1, dim2=2).amax(1) + 1e-11
    lower = torch.linalg.cholesky_ex(joint + jitter[:, None, None] * torch.eye(places.shape[1]))[0]
    values = mean[:, None, :] + draws[:, : places.shape[1] - 1] @ lower[..., :-1].mT
    so_far = torch.nn.functional.pad(values[..., :-1], (0, 1), value=best).amin(2)
    return (best - so_far + expected_improvement(values[..., -1], lower[:, -1:, -1].square(), so_far)).mean(1)
