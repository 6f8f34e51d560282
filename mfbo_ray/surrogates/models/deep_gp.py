"""The multi-fidelity deep GP of Cutajar et al. 2019 (the review's Eq. 25–28).

Each level is a sparse variational GP on the design and a sample of the level below. All are trained
together, by doubly stochastic variational inference (Salimbeni and Deisenroth 2017): the bound is
estimated on minibatches, with samples drawn through the layers. Training starts from the levels tuned
one by one.

With nearly exact data, a step in the hyperparameters ruins any fixed q(u), so plain training hardly moves
them. Each q(u) is therefore learned as a departure from the optimum for its own level's data, which is known
in closed form (Titsias 2009) and follows the hyperparameters. The departure carries what higher levels say of
lower ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.variational import CholeskyVariationalDistribution
from torch import Tensor

from mfbo_ray.problem.errors import whole
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.cascade import (
    Cascade,
    CascadePosterior,
    CascadeSurrogate,
    Layer,
    WarpedData,
    inputs_at,
    missing_designs,
)
from mfbo_ray.surrogates.core.cholesky import cholesky
from mfbo_ray.surrogates.core.level_gp import Inputs, LevelGP, LevelGPs, Link
from mfbo_ray.surrogates.core.map_fit import add_parameter, bounded_parameters, normal, read_parameters
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.models.nargp import NARGPLink

_LEAST_NOISE = -10.0  # In log model units. With less, the bound makes a sparse level too sure of itself.
_BATCH, _SAMPLES = 96, 8
_RATES = 0.08, 0.1, 0.01  # Adam's, for the hyperparameters, the means of q, and the roots of its covariances.
_NODES = tensor([-(1.5**0.5), 0, 1.5**0.5])[
    :, None, None
]  # Of equal weight, with a mean of 0 and a variance of 1.


class DeepGPLink(NARGPLink):
    """The NARGP link with a linear term added: k_ρ(x, x′) [σ² f f′ + k_f(f, f′)] + k_δ(x, x′)."""

    def __init__(self) -> None:
        super().__init__()
        add_parameter(self, "log_slope", [-2], normal(-2, 2), (-12, 6))

    def factors(self, f: Tensor, other: Tensor) -> Sequence[Tensor | float]:
        nonlinear, *rest = super().factors(f, other)
        return nonlinear + self.log_slope.exp() * f[..., 0] * other[..., 0], *rest


class VariationalLayer(Layer):
    """A layer that is a sparse variational GP.

    The variational distribution q is over the whitened values at the `inducing` points. It is stored relative
    to its optimum for the level's `own` data.
    """

    def __init__(self, gp: LevelGP, below: list[Layer], inducing: Tensor, own: WarpedData) -> None:
        self.stage, self._below, self._points, self._own = gp, below, inducing, own
        self.q = CholeskyVariationalDistribution(len(inducing)).double()
        self.refresh()

    def refresh(self) -> None:
        """Follow a change of the hyperparameters, or of the layers below, which must be refreshed first."""
        gp, own, eye = self.stage, self._own, torch.eye(len(self._points), dtype=torch.float64)
        self.variances = gp.link.log_variance.exp()
        self._inducing = inputs_at(self._below, gp.domain, self._points)
        self._lower = cholesky(gp.covariance(self._inducing, self._inducing) + 1e-6 * eye)
        f = own.points[:, :0][None]
        if self._below:  # Three values stand in for the parent's distribution.
            mean, variance = self._below[-1].moments(inputs_at(self._below[:-1], gp.domain, own.points))
            f = mean[:, None] + variance[:, None].sqrt() * _NODES
        deviations = (len(f) * (gp.log_noise.exp() + own.noise)).sqrt()
        cross = self._whitened_cross_covariance(Inputs(gp.domain.features(own.points), f))
        scaled = cross.expand(len(f), -1, -1) / deviations[:, None]
        lower = cholesky(eye + scaled.flatten(0, 1).T @ scaled.flatten(0, 1))
        self._centre = torch.cholesky_solve(scaled.sum(0).T @ (own.values / deviations)[:, None], lower)[:, 0]
        self._spread = torch.linalg.solve_triangular(lower.T, eye, upper=True)

    def predict(self, at: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        whitened_cross, (mean, root) = self._whitened_cross_covariance(at), self._whitened()
        return whitened_cross @ mean, whitened_cross, whitened_cross @ root

    def divergence(self) -> Tensor:
        """Return KL(q ‖ prior), less a constant."""
        mean, root = self._whitened()
        scales = self._spread.diagonal() * self.q.chol_variational_covar.diagonal()
        return 0.5 * (mean.square().sum() + root.square().sum()) - scales.abs().log().sum()

    def _whitened(self) -> tuple[Tensor, Tensor]:
        mean, root = self.q.variational_mean, self.q.chol_variational_covar.tril()
        return self._centre + self._spread @ mean, self._spread @ root

    def _whitened_cross_covariance(self, at: Inputs) -> Tensor:
        cross = self.stage.covariance(at, self._inducing)
        flat = torch.linalg.solve_triangular(self._lower, cross.flatten(0, -2).T, upper=False)
        return flat.T.reshape(cross.shape)


def bound(
    layers: Sequence[VariationalLayer], warped: WarpedData, rng: np.random.Generator, batch: int, samples: int
) -> Tensor:
    """An unbiased estimate of the evidence lower bound, with the log prior of the hyperparameters."""
    levels, domain = levels_of(warped.points), layers[0].stage.domain
    groups = [np.flatnonzero(levels == level) for level in range(len(layers))]
    drawn = [rng.permutation(group)[:batch] for group in groups]
    rows = np.concatenate(drawn)
    f, total = warped.points[rows, :0], tensor(0)
    for level, layer in enumerate(layers):
        layer.refresh()
        total = total - layer.divergence()
        for _, owner, prior, value_of, _ in layer.stage.named_priors():
            total = total + prior.log_prob(value_of(owner)).sum()
        if not len(rows):
            continue
        mean, variance = layer.moments(Inputs(domain.features(at_level(warped.points[rows, :-1], level)), f))
        own, count = drawn[level], len(drawn[level])
        noise = layer.stage.log_noise.exp() + warped.noise[own]
        misfit = ((warped.values[own] - mean[..., :count]).square() + variance[..., :count]) / noise
        if count:
            total = total - 0.5 * len(groups[level]) * (misfit + noise.log()).mean()
        rows = rows[count:]
        normals = tensor(rng.standard_normal((samples, len(rows))))
        f = (mean[..., count:] + variance[..., count:].sqrt() * normals)[..., None]
    return total


@dataclass(frozen=True, kw_only=True)
class Deep(CascadeSurrogate):
    """The multi-fidelity deep GP of Cutajar et al. 2019, for levels that are related nonlinearly.

    Each level is a sparse variational GP on the design and the level below, and all are trained together.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
        steps: The number of Adam steps in each training, at least 1. Defaults to 60.
        inducing: The largest number of inducing points at each level, at least 1. Defaults to 128.
    """

    steps: int = 60
    inducing: int = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("steps", "inducing"):
            object.__setattr__(self, key, whole(key, getattr(self, key), least=1))

    def link(self, domain: Domain, level: int) -> Link:
        return DeepGPLink()

    def stages(self, data: Observations, domain: Domain, previous: Posterior | None) -> LevelGPs:
        gps = super().stages(data, domain, previous)
        for gp in gps:
            gp.log_noise_constraint.lower_bound.fill_(_LEAST_NOISE)
            gp.log_noise.data.clamp_min_(_LEAST_NOISE)
        return gps

    def posterior(self, stages: LevelGPs, draws: list[Tensor], scaled: WarpedData, tune: bool) -> Posterior:
        domain, start = stages[0].domain, read_parameters(stages.module)
        layers = self.layers(stages, scaled)
        if tune and stages.warping.varied.any():
            self.train(layers, scaled)
        for layer in layers:
            layer.q.requires_grad_(False)
            layer.stage.frozen()
            layer.refresh()
        posterior = CascadePosterior.without_data(
            Cascade(domain, list(layers), stages.noise), stages.warp, start
        )
        # The layers' q are independent, so a level inherits its parent's variance even where it has run.
        # Conditioning on those points as pending ones removes it.
        above = levels_of(scaled.points) > 0
        return posterior.extend(scaled.points[above], None, scaled.noise[above])

    def layers(self, stages: LevelGPs, scaled: WarpedData) -> list[VariationalLayer]:
        """Choose the inducing points of each level, and return its variational layer before training."""
        layers: list[VariationalLayer] = []
        for gp in stages:
            own, domain = scaled.at(gp.level), gp.domain
            above = missing_designs(domain, scaled, gp.level)[-self.inducing // 4 :]
            kept = own.points[
                choose_subset(Observations(own.points, own.values, own.noise), self.inducing - len(above))
            ]
            middle = at_level(torch.full((1, len(domain.categories)), 0.5, dtype=torch.float64), gp.level)
            inducing = torch.cat([kept, above]) if len(kept) + len(above) else middle
            with torch.no_grad():
                layers.append(VariationalLayer(gp, list(layers), inducing, own))
        return layers

    def train(self, layers: list[VariationalLayer], scaled: WarpedData) -> None:
        """Maximize the evidence lower bound with Adam. The warp stays fixed, as the data are in its units."""
        shared = [
            (parameter.requires_grad_(), limits)
            for layer in layers
            for parameter, limits in bounded_parameters(layer.stage)
            if parameter is not layer.stage.bend
        ]
        groups = (
            [parameter for parameter, _ in shared],
            [layer.q.variational_mean for layer in layers],
            [layer.q.chol_variational_covar for layer in layers],
        )
        adam = torch.optim.Adam({"params": own, "lr": rate} for own, rate in zip(groups, _RATES, strict=True))
        rng = np.random.default_rng(len(scaled.values))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.steps)
        with torch.enable_grad():
            for _ in range(self.steps):
                adam.zero_grad()
                (-bound(layers, scaled, rng, _BATCH, _SAMPLES)).backward()
                adam.step()
                schedule.step()
                for parameter, limits in shared:
                    parameter.data.clamp_(*limits)
