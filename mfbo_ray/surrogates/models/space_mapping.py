"""Space mapping: f_H(x) = ρ f_L(A x + b) + δ(x), after Bandler et al. 2004 (the review's section 2.2)."""

from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import torch
from scipy.stats import qmc
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, Posterior, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.kernels import KernelSurrogate
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.input_transforms import InputTransform, TransformedSurrogate
from mfbo_ray.surrogates.models.autoregressive import AR1
from mfbo_ray.surrogates.models.single_fidelity import GP

_SHIFT, _STRETCH, _SHEAR = 0.1, 0.1, 0.03  # The prior's deviations of b, and of A on and off its diagonal.
_FEWEST, _ROWS = 4, 256  # Results of a level: with fewer there is no map, and no more are used for one.
_TRIED, _REFINED = 64, 3  # Shifts.
_FLOOR = 1e-4  # Of the target's variance: a smaller discrepancy is no better.


@dataclass(frozen=True, eq=False)
class LevelMap(InputTransform):
    """Moves each cheap run to the design at which the target behaves as it does, by the inverse of its map.

    `steps` holds, for each level, the matrix (d + 1, d) that gives the move from a centred design and a 1.
    """

    steps: Tensor = field(kw_only=True)

    def map(self, points: Tensor) -> Tensor:
        centred = at_level(points[:, :-1] - 0.5, 1)
        return points + at_level(torch.einsum("mi,mij->mj", centred, self.steps[levels_of(points)]), 0)


@dataclass(frozen=True, kw_only=True)
class SpaceMapping(KernelSurrogate):
    """The target as a cheap model at affinely mapped inputs, scaled, plus a discrepancy.

    It suits a cheap model whose features are displaced, as a coarse mesh shifts a resonance. Each level's map
    is fitted first, by maximum a posteriori, and its uncertainty is then left out. `AR1` does the rest on the
    moved results. Categorical variables are not mapped.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        inner = AR1(kernel=self.kernel, categorical=self.categorical, warp=self.warp)
        return TransformedSurrogate(inner, _learn).fit(data, domain, previous, tune=tune)


def _learn(data: Observations, domain: Domain, old: InputTransform | None) -> LevelMap:
    size, levels = len(domain.categories), levels_of(data.points)
    steps = torch.zeros(domain.levels, size + 1, size, dtype=torch.float64)
    *cheap, target = (data[levels == level] for level in range(domain.levels))
    for level, own in enumerate(cheap):
        if domain.ordered and all(len(d) >= _FEWEST and d.values.std() > 0 for d in (own, target)):
            step = _step(own[choose_subset(own, _ROWS)], target[choose_subset(target, _ROWS)], domain)
            inverse = torch.linalg.inv(torch.eye(size) + step[:-1])
            steps[level] = torch.cat([inverse - torch.eye(size), -step[-1:] @ inverse])
    return LevelMap(results=0, steps=steps)  # With `results` at 0, each tuning learns it anew.


def _step(cheap: Observations, target: Observations, domain: Domain) -> Tensor:
    """The matrix (d + 1, d) of the move from a target's design to the cheap level's: A − I, and then b.

    The discrepancy is a smooth GP, whose variance is profiled out, as are ρ and an offset.
    """
    size, x, y = len(domain.categories), target.points[:, :-1], target.values / target.values.std()
    results = Observations(at_level(cheap.points[:, :-1], 0), cheap.values, cheap.errors)
    model = GP(warp=False).fit(results, Domain(domain.categories, 1, domain.noisy))
    ordered = tensor([not count for count in domain.categories])
    widths = torch.cat(
        [(_SHEAR + (_STRETCH - _SHEAR) * torch.eye(size)) * ordered[:, None], _SHIFT * ordered[None]]
    )
    widths, centred, features = widths * ordered, at_level(x - 0.5, 1), domain.features(target.points)
    kernel = (-torch.cdist(features, features).square() / size).exp() + (
        0.3 if domain.noisy else 0.01
    ) * torch.eye(len(x))
    whiten = torch.linalg.inv(torch.linalg.cholesky(kernel + 100))  # The 100 stands for any offset.
    wanted = whiten @ (y - y.mean())

    def loss(free: Tensor) -> Tensor:
        predicted = model.mean(at_level(x + centred @ (widths * free.view(widths.shape)), 0))
        given = whiten @ (predicted - predicted.mean())
        left = wanted.square().sum() - (given @ wanted).square() / (given.square().sum() + 1e-12)
        return (len(x) - 2) / 2 * (left + _FLOOR * len(x)).log() + free.square().sum() / 2

    def with_gradient(free: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            value = loss(own := tensor(free).requires_grad_())
            return value.item(), torch.autograd.grad(value, own)[0].numpy()

    starts = np.zeros((_TRIED + 1, widths.numel()))
    starts[1:, -size:] = 4 * qmc.Sobol(size, rng=0).random(_TRIED) - 2
    starts = starts[np.argsort([float(loss(tensor(start))) for start in starts])[:_REFINED]]
    bounds, options = [(-4, 4)] * widths.numel(), {"maxiter": 40}
    ends = (
        scipy.optimize.minimize(with_gradient, s, jac=True, bounds=bounds, options=options) for s in starts
    )
    return widths * tensor(min(ends, key=lambda end: end.fun).x).view(widths.shape)
