"""Hyperparameters by maximum a posteriori, for any GPyTorch module with a dense Gaussian likelihood.

Nothing here reads GPyTorch's global settings, which other libraries change on import.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gpytorch
import numpy as np
import scipy.optimize
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mfbo_ray.surrogates.base import FitError, tensor
from mfbo_ray.surrogates.core.cholesky import cholesky

# Bounds on a raw parameter whose constraint is a transform, such as a log lengthscale.
_RAW_BOUNDS = (-6.0, 6.0)
# Both are in nats. A descent stops when three steps gain less than _FLAT, and a further start is
# optimized in full if it comes within _NEAR of the best.
_FLAT, _NEAR = 0.05, 3.0
_REVERSED = 0.2  # The prior probability that a cheap model has the opposite sign.


def normal(mean: Any, deviation: Any) -> Prior:
    return NormalPrior(tensor(mean), tensor(deviation))


class CorrelatedNormal(NormalPrior):
    """A multivariate normal prior on a vector. The density is up to a constant.

    Torch's own imports SymPy, which would add a second to a campaign's first fit.
    """

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        super().__init__(mean, covariance.diagonal().sqrt())
        self.precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))

    def log_prob(self, x: Tensor) -> Tensor:
        return -0.5 * (x - self.loc) @ self.precision @ (x - self.loc)


class _EitherSign(NormalPrior):
    """A prior that is a mixture of a normal and its mirror image. The density is up to a constant."""

    def log_prob(self, x: Tensor) -> Tensor:
        mean, precision = float(self.loc), float(self.scale) ** -2
        mirrored = math.log(_REVERSED / (1 - _REVERSED)) - 2 * mean * precision * x
        return torch.nn.functional.softplus(mirrored) - 0.5 * precision * (x - mean) ** 2


def either_sign(mean: float, deviation: float) -> Prior:
    """Return a prior for the weight on a cheap model, which allows that model to have the opposite sign."""
    return _EitherSign(tensor(mean), tensor(deviation))


def add_parameter(
    module: gpytorch.Module, name: str, start: Any, prior: Prior, bounds: tuple[float, float]
) -> None:
    """Register a parameter with its prior, and with bounds that the optimizer keeps."""
    module.register_parameter(name, torch.nn.Parameter(tensor(start).clone()))
    module.register_constraint(name, Interval(*bounds, transform=None))
    module.register_prior(f"{name}_prior", prior, name)


class _LogDensity(torch.autograd.Function):
    """The Gaussian log density log N(y; 0, K), with an analytic gradient.

    Its gradient in K is (α αᵀ − K⁻¹) / 2 with α = K⁻¹ y, far cheaper than one through the Cholesky factor.
    """

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, y: Tensor) -> Tensor:
        ctx.lower = cholesky(covariance)
        ctx.alpha = torch.cholesky_solve(y[:, None], ctx.lower)[:, 0]
        return -0.5 * (y @ ctx.alpha + len(y) * math.log(2 * math.pi)) - ctx.lower.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor]:
        half = 0.5 * float(grads[0])
        inverse = torch.cholesky_inverse(ctx.lower)
        return inverse.addr_(ctx.alpha, ctx.alpha, beta=-half, alpha=half), -grads[0] * ctx.alpha


def log_density(covariance: Tensor, y: Tensor) -> Tensor:
    return _LogDensity.apply(covariance, y)


def read_parameters(module: torch.nn.Module) -> Tensor:
    return parameters_to_vector(module.parameters()).detach()


def write_parameters(module: torch.nn.Module, vector: Tensor) -> None:
    vector_to_parameters(vector.clone(), module.parameters())


def maximize_posterior(
    module: gpytorch.Module,
    log_likelihood: Callable[[], Tensor],
    starts: Sequence[Tensor],
    steps: int,
    max_gap: float,
) -> None:
    """Leave in `module` the best parameters that L-BFGS-B reaches from `starts`.

    The first start is optimized for up to `steps` iterations. Another is tried if it begins within
    `max_gap` nats of the best, and is optimized in full if a few steps bring it near.
    """
    objective = _Objective(module, log_likelihood)
    with torch.enable_grad():
        best = objective.descend(starts[0].numpy(), steps)
        for start in starts[1:]:
            if objective.loss(start.numpy())[0] > best.fun + max_gap:
                continue
            other = objective.descend(start.numpy(), steps // 5)
            if other.fun < best.fun + _NEAR:
                best = min(best, objective.descend(other.x, steps), key=lambda end: end.fun)
    write_parameters(module, tensor(best.x))


def bounded_parameters(module: torch.nn.Module) -> Iterator[tuple[Tensor, tuple[float, float]]]:
    """Yield each raw parameter, with the bounds that an optimizer must keep."""
    for owner in module.modules():
        for name, parameter in owner.named_parameters(recurse=False):
            limit = getattr(owner, f"{name}_constraint", None)
            plain = limit is not None and not limit.enforced
            yield parameter, (float(limit.lower_bound), float(limit.upper_bound)) if plain else _RAW_BOUNDS  # type: ignore[union-attr]


class _Objective:
    """The negative log posterior over a module's raw parameters, as one vector."""

    def __init__(self, module: gpytorch.Module, log_likelihood: Callable[[], Tensor]) -> None:
        self._log_likelihood = log_likelihood
        self._parameters = list(module.parameters())
        self._bounds: list[tuple[float, float]] = []
        for parameter, pair in bounded_parameters(module):
            if parameter.requires_grad:
                self._bounds += [pair] * parameter.numel()
            else:  # The user has fixed it.
                self._bounds += [(value, value) for value in parameter.requires_grad_().ravel().tolist()]
        # Normal priors on raw parameters, which most are, become one quadratic outside autograd.
        ends = np.cumsum([0, *(p.numel() for p in self._parameters)])
        spans = {p.data_ptr(): slice(*ends[i : i + 2]) for i, p in enumerate(self._parameters) if p.numel()}
        self._mean, self._precision = np.zeros(ends[-1]), np.zeros((ends[-1], ends[-1]))
        self._other_priors = []
        for _, owner, prior, value_of, _ in module.named_priors():
            span = spans.get(value_of(owner).data_ptr())
            if not value_of(owner).numel():
                continue
            if span and type(prior) is NormalPrior:
                self._mean[span] = prior.loc
                np.fill_diagonal(self._precision[span, span], prior.scale.numpy() ** -2)
            elif span and type(prior) is CorrelatedNormal:
                self._mean[span], self._precision[span, span] = prior.loc, prior.precision
            else:
                self._other_priors.append((owner, prior, value_of))

    def descend(self, start: np.ndarray, steps: int) -> scipy.optimize.OptimizeResult:
        losses: list[float] = []

        def stop_when_flat(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            losses.append(intermediate_result.fun)
            if len(losses) > 3 and losses[-4] - losses[-1] < _FLAT:
                raise StopIteration

        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 0, "gtol": 1e-2, "maxcor": 20}
        return scipy.optimize.minimize(
            self.loss,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            callback=stop_when_flat,
            options=options,
        )

    def loss(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(tensor(vector.copy()), self._parameters)
        total = self._log_likelihood()
        for owner, prior, value_of in self._other_priors:
            total = total + prior.log_prob(value_of(owner)).sum()
        gradient = parameters_to_vector(
            g.contiguous() for g in torch.autograd.grad(total, self._parameters, materialize_grads=True)
        ).numpy()
        if not (math.isfinite(total.item()) and np.isfinite(gradient).all()):
            raise FitError("the likelihood is not finite")
        prior_gradient = self._precision @ (vector - self._mean)
        return 0.5 * prior_gradient @ (vector - self._mean) - total.item(), prior_gradient - gradient
