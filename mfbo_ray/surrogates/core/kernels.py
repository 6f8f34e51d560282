"""The kernels over designs: one for each term of a model, all of the kind that the user chose."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from mfbo_ray.problem.errors import InputError, boolean, unknown
from mfbo_ray.surrogates.base import Domain, Surrogate, at_level
from mfbo_ray.surrogates.core.categorical_kernels import CORRELATIONS
from mfbo_ray.surrogates.core.map_fit import CorrelatedNormal

_STATIONARY: dict[str, Callable[..., Kernel]] = {
    "matern": partial(MaternKernel, nu=2.5),
    "matern32": partial(MaternKernel, nu=1.5),
    "matern12": partial(MaternKernel, nu=0.5),
    "squared-exponential": RBFKernel,
}
_STEP = 0.02  # In unit coordinates: the distance at which a kernel's roughness is measured.
_TERM_CORRELATION = 0.6  # The correlation of an axis's log lengthscales in successive terms.
#: The number of variables from which the lengthscales get a pooled, hierarchical prior.
MANY = 12
# These give Student's t with two degrees of freedom, and a scale of about 0.2.
_T_WIDTH, _T_EXPONENT = 0.3, 1.5


@dataclass(frozen=True, kw_only=True)
class KernelSurrogate(Surrogate):
    """The base of every built-in surrogate, with the options that they share.

    Args:
        kernel: The kernel over designs: "matern" (Matérn 5/2), "matern32", "matern12" or
            "squared-exponential", each with a lengthscale for every input. It may also be a GPyTorch
            kernel on unit coordinates, with an input for each ordered variable and each category, of
            which each term of the model gets a copy. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. With "one-hot", `kernel` is
            applied to a one-hot code. The others multiply it by a correlation matrix for each variable:
            "hypersphere" learns any matrix, "compound" one correlation for all pairs, and "latent" a
            position in a plane for each category. Defaults to "one-hot".
        warp: Whether to learn an output warping: a monotone transform of each fidelity's values that
            compresses the tail of poor results. With it, wild values are moderated too. Values are
            standardized either way. Defaults to True.
    """

    kernel: str | Kernel = "matern"
    categorical: str = "one-hot"
    warp: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel) and self.kernel not in list(_STATIONARY):
            raise InputError(f"{unknown('kernel', self.kernel, _STATIONARY)} Or give a GPyTorch kernel.")
        if self.categorical not in ["one-hot", *CORRELATIONS]:
            raise unknown("categorical", self.categorical, ["one-hot", *CORRELATIONS])
        boolean("warp", self.warp)

    @property
    def moderates(self) -> bool:
        return self.warp

    def is_default_matern(self, domain: Domain) -> bool:
        """Return whether the kernel is a Matérn 5/2 with a lengthscale for each feature, and nothing more."""
        return self.kernel == "matern" and (self.categorical == "one-hot" or not any(domain.categories))

    def check(self, domain: Domain) -> None:
        super().check(domain)
        if isinstance(self.kernel, Kernel) and domain.categories:
            inputs = torch.eye(len(domain.axes), dtype=torch.float64)
            try:
                Kernels(self, domain, [domain.target])(inputs, inputs)
            except Exception as error:  # The user's kernel may raise anything.
                raise InputError(
                    f"kernel fails on {len(domain.axes)} inputs, one for each ordered variable and each "
                    f"category: {error} Set its ard_num_dims to that, and give it no batch shape."
                ) from error


class Kernels(gpytorch.Module):
    """A batch of unit-variance kernels over designs, one for each term of a model.

    `term_levels` gives a level for each term, whose kernel ignores the variables that this level ignores.
    `lengthscale_shifts` is added to the prior mean of each term's log lengthscales.
    """

    def __init__(
        self,
        options: KernelSurrogate,
        domain: Domain,
        term_levels: Sequence[int],
        lengthscale_shifts: Sequence[float] = (),
    ) -> None:
        super().__init__()
        self.domain = domain
        factored = [a for a, n in enumerate(domain.categories) if n and options.categorical != "one-hot"]
        #: Whether it is a Matérn 5/2 with `lengthscale`, and nothing more.
        self.is_default_matern = options.is_default_matern(domain)
        self._seen = domain.seen[list(term_levels)][:, None, :].double()
        self._columns = [domain.axes == axis for axis in factored]
        self._mask = self._seen * ~torch.isin(domain.axes, torch.tensor(factored, dtype=torch.long))
        self._masked = not self._mask.all()
        self.factors = torch.nn.ModuleList(
            CORRELATIONS[options.categorical](domain.categories[axis], 0.5) for axis in factored
        )
        self.stationary: Any = None
        if isinstance(options.kernel, Kernel):
            self.own = torch.nn.ModuleList(copy.deepcopy(options.kernel).double() for _ in term_levels)
            return
        self.stationary = _STATIONARY[options.kernel](
            ard_num_dims=len(domain.axes),
            batch_shape=torch.Size([len(term_levels)]),
            lengthscale_constraint=Positive(transform=torch.exp, inv_transform=torch.log),
        ).double()
        prior = _lengthscale_prior(lengthscale_shifts or [0] * len(term_levels), domain)
        self._typical = prior.mean.view_as(self.stationary.raw_lengthscale)
        self.stationary.raw_lengthscale.data.copy_(self._typical)
        self.stationary.register_prior("log_lengthscale_prior", prior, _log_lengthscales)

    @property
    def lengthscale(self) -> Tensor:
        """The lengthscales (terms, 1, features), which are infinite for a feature that a term ignores."""
        return self.stationary.lengthscale / self._mask

    @property
    def inverse_lengthscale(self) -> Tensor:
        """1 / `lengthscale`, with a finite gradient also for a feature that a term ignores."""
        return self._mask / self.stationary.lengthscale

    def forward(self, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
        """Return the kernel values (terms, len(a), len(b)) between rows of `Domain.features`.

        With `diag`, return only the diagonals (terms, len(a)).
        """
        left, right = (a * self._mask, b * self._mask) if self._masked else (a, b)
        if self.stationary is None:
            pairs = zip(
                self.own, *(side.expand(len(self.own), -1, -1) for side in (left, right)), strict=True
            )
            values = torch.stack([kernel(u, v, diag=diag).to_dense() for kernel, u, v in pairs])
        elif diag:
            values = a.new_ones(len(self._mask), len(a))
        else:
            values = self.stationary.forward(left, right)
        for columns, factor in zip(self._columns, () if diag else self.factors, strict=not diag):
            # The code of a category has the length 1/√2.
            between = 2 * (a[:, columns] @ (root := factor())) @ (b[:, columns] @ root).T
            values = values * (1 + self._seen[..., columns][..., :1] * (between - 1))
        return values

    def lengthen(self) -> None:
        """Raise every lengthscale to at least its prior median."""
        if self.stationary is not None:
            raw = self.stationary.raw_lengthscale
            raw.data = torch.maximum(raw.data, self._typical)

    def roughness(self) -> Tensor:
        """Return 1/ℓ² (terms, axes) of the Matérn 5/2 that decorrelates as fast as each kernel.

        For a categorical axis it is 1.
        """
        axes = torch.eye(len(self.domain.categories), dtype=torch.float64)
        centre, moved = (
            self.domain.features(at_level(0.5 + step * axes, self.domain.target)) for step in (0, _STEP)
        )
        scale = (self(centre, centre, True) * self(moved, moved, True)).sqrt()
        decorrelation = 1 - self(centre, moved).diagonal(dim1=1, dim2=2) / scale
        return torch.where(
            torch.tensor(self.domain.categories) > 0, 1, 1.2 * decorrelation.clamp_min(1e-12) / _STEP**2
        )


def _log_lengthscales(kernel: Kernel) -> Tensor:
    return kernel.raw_lengthscale.view(-1)


class _PooledLengthscalePrior(CorrelatedNormal):
    """A hierarchical prior on the log lengthscales, for problems with many axes.

    A term's log lengthscales share a mean, and each departs from it by Student's t. So many independent
    lengthscales would fit chance differences between the axes. The heavy tails still let an axis that does
    differ have its own. The density is up to a constant.
    """

    terms: int

    def log_prob(self, x: Tensor) -> Tensor:
        logs = (x - self.loc).view(self.terms, -1)
        innovations = torch.cat([logs[:1], logs[1:] - _TERM_CORRELATION * logs[:-1]])
        level = innovations.mean(1, keepdim=True)
        return (
            -0.5 * level.square().sum()
            - _T_EXPONENT * ((innovations - level) / _T_WIDTH).square().log1p().sum()
        )


def _lengthscale_prior(lengthscale_shifts: Sequence[float], domain: Domain) -> CorrelatedNormal:
    """Return the prior on the log lengthscales of all terms.

    Each is N(log(0.2 √d), 1), since distances grow with √d (Hvarfner et al. 2024). Successive terms are
    correlated: what matters to a cheap model tends to matter to its error, and a few target runs could not
    learn that by themselves.
    """
    steps = torch.arange(len(lengthscale_shifts), dtype=torch.float64)
    between = _TERM_CORRELATION ** (steps[:, None] - steps).abs()
    covariance = torch.kron(between, torch.eye(len(domain.axes), dtype=torch.float64))
    typical = math.log(0.2 * math.sqrt(len(domain.categories))) + steps.new_tensor(lengthscale_shifts)
    if len(domain.categories) < MANY:
        return CorrelatedNormal(typical.repeat_interleave(len(domain.axes)), covariance)
    prior = _PooledLengthscalePrior(typical.repeat_interleave(len(domain.axes)), covariance)
    prior.terms = len(lengthscale_shifts)
    return prior
