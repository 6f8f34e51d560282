"""The GP of one fidelity level, on the design x and the values f of its parent levels.

    mean       m(x, f)
    covariance Σ_j σ_j² k_j(x, x′) g_j(f, f′) + g_0(f, f′)

It is tuned on that level's data alone. A `Link` gives m and the g, and so decides which model this is.
The last axis of f runs over the parents.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import gpytorch
import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, Posterior, levels_of
from mfbo_ray.surrogates.core.kernels import Kernels, KernelSurrogate
from mfbo_ray.surrogates.core.map_fit import add_parameter, log_density, normal, write_parameters
from mfbo_ray.surrogates.core.matern_prior import OFFSET
from mfbo_ray.surrogates.core.posterior import GPPosterior
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.core.trainable import TUNING_ROWS, TrainableGP, bend_directions
from mfbo_ray.surrogates.output_warping import Extent, Standardizer, Warp


class Link(gpytorch.Module):
    """How a level depends on its parents' values: the mean m, the kernel factors g, and the variances σ_j².

    This base is the link of a level without parents. `typical` and `deviation` are the prior mean and
    standard deviation of each log σ_j².
    """

    #: Whether the level's mean is linear in f, and its variance quadratic.
    linear: ClassVar[bool] = True
    #: For each k_j, what to add to its expected log lengthscale.
    lengthscale_shifts: ClassVar[Sequence[float]] = (0,)

    def __init__(self, typical: Sequence[float] = (0,), deviation: float = 1.5) -> None:
        super().__init__()
        add_parameter(self, "log_variance", typical, normal(typical, deviation), (-18, 8))

    def mean(self, x: Tensor, f: Tensor) -> Tensor:
        return 0 * f.sum(-1)

    def factors(self, f: Tensor, other: Tensor) -> Sequence[Tensor | float]:
        """Return g_1, g_2 and so on, and last g_0, between two sets of parents' values that broadcast."""
        return 1.0, OFFSET

    def alternatives(self) -> Iterator[None]:
        """Set the parameters to each further start for the optimizer in turn, yielding at each."""
        yield from ()


@dataclass(frozen=True)
class Inputs:
    """The inputs of a `LevelGP`: designs as features (m, D), and the parents' values (…, m, parents)."""

    x: Tensor
    f: Tensor


class LevelGP(TrainableGP):
    """The trainable GP of one level.

    `data` may hold other levels too. Their values pass through the output warping, but not the likelihood.
    """

    multistart_limit = 32

    def __init__(
        self, options: KernelSurrogate, link: Link, level: int, domain: Domain, data: Observations
    ) -> None:
        self.rows = levels_of(data.points) == level
        super().__init__(domain, data[self.rows], int(self.rows.sum()), noises=1, warps=1)
        self.link = link
        self.level = level
        self.kernel = Kernels(
            options, domain, [level] * len(link.lengthscale_shifts), link.lengthscale_shifts
        )

    def terms(self, a: Inputs, b: Inputs | None) -> list[Tensor | float]:
        """Return the terms of the covariance: each k_j g_j, and then g_0.

        They are between a and b, as (…, m, n). If b is None, they are of each point of a with itself, (…, m).
        """
        if b is None:
            own, factors = self.kernel(a.x, a.x, True), self.link.factors(a.f, a.f)
        else:
            own = self.kernel(a.x, b.x) if len(a.x) and len(b.x) else a.x.new_zeros(1, len(a.x), len(b.x))
            own = own.expand(len(self.link.lengthscale_shifts), -1, -1)
            factors = self.link.factors(a.f[..., :, None, :], b.f[..., None, :, :])
        return [*(k * g for k, g in zip(own, factors, strict=False)), factors[-1]]

    def covariance(self, a: Inputs, b: Inputs | None, variances: Tensor | None = None) -> Tensor:
        return weighted(self.terms(a, b), self.link.log_variance.exp() if variances is None else variances)

    def prepare(
        self, standardize: "Warping", inputs: Inputs, parent_covariance: Tensor | None = None
    ) -> None:
        """Set what the likelihood needs: the output warping, and the `inputs` at this level's n results.

        If the values of the P parents are uncertain there, `parent_covariance` is (P, n, P, n).
        """
        self._standardize, self._inputs, self._parent_covariance = standardize, inputs, parent_covariance

    def log_likelihood(self) -> Tensor:
        _, values, slope = self._standardize(self.bend * (torch.arange(self.domain.levels) == self.level))
        values, slope, inputs = values[self.rows], slope[self.rows], self._inputs
        noise = self.log_noise.exp() + (slope * self.data.errors).square()
        covariance = self.covariance(inputs, inputs) + noise.diag()
        if self._parent_covariance is not None:
            weights = self.link.weights(inputs.x).T
            covariance = covariance + (weights[:, :, None, None] * self._parent_covariance * weights).sum(
                (0, 2)
            )
        return log_density(covariance, values - self.link.mean(inputs.x, inputs.f)) + slope.log().sum()

    def alternatives(self) -> Iterator[None]:
        return self.link.alternatives()

    def roughness(self) -> Tensor:
        return self.link.log_variance.softmax(0) @ self.kernel.roughness()


def weighted(terms: Sequence[Tensor | float], variances: Tensor) -> Tensor:
    """Return the covariance from the output of `LevelGP.terms`, given the σ_j² as `variances`."""
    return sum((variance * term for variance, term in zip(variances, terms, strict=False)), terms[-1])  # type: ignore[return-value]


class Warping:
    """The output warping of all levels, as a function of their bends.

    A call returns the warp, all values in model units, and the warp's slope at each.
    """

    def __init__(self, data: Observations, extent: Extent, directions: Tensor) -> None:
        self.varied = extent.varied
        self._directions = directions * extent.varied
        self._standardize = Standardizer(extent, data.values, levels_of(data.points))

    def __call__(self, bends: Tensor) -> tuple[Warp, Tensor, Tensor]:
        return self._standardize(bends * self._directions)


class LevelGPs(list[LevelGP]):
    """A `LevelGP` for each level, starting from the hyperparameters of `previous`.

    The attribute `data` is the subset of the observations on which they are tuned.
    """

    def __init__(
        self,
        options: KernelSurrogate,
        links: Sequence[Link],
        domain: Domain,
        data: Observations,
        previous: Posterior | None,
    ) -> None:
        tuned = data[choose_subset(data, TUNING_ROWS, domain.noisy)]
        super().__init__(LevelGP(options, link, level, domain, tuned) for level, link in enumerate(links))
        extent = Extent.of(data.values, levels_of(data.points), domain.levels)
        self.data = tuned
        self.module = torch.nn.ModuleList(self)
        self.warping = Warping(tuned, extent, bend_directions(options.warp, domain, previous))
        if isinstance(previous, GPPosterior):
            write_parameters(self.module, previous.hyperparameters)

    @property
    def warp(self) -> Warp:
        return self.warping(torch.cat([gp.bend for gp in self]).detach())[0]

    @property
    def noise(self) -> Tensor:
        return torch.cat([gp.log_noise for gp in self]).detach().exp()

    def tune_level(
        self, level: int, tune: bool, inputs: Inputs, parent_covariance: Tensor | None = None
    ) -> None:
        """Tune one level's GP, if `tune` is set and its values vary, and then fix its hyperparameters."""
        gp = self[level]
        if tune and self.warping.varied[level]:
            gp.prepare(self.warping, inputs, parent_covariance)
            gp.tune()
        gp.frozen()


class LinearLink(Link):
    """The autoregressive link Σ_p ρ_p(x) f_p + δ(x), with each ρ_p a polynomial of `degree` per feature."""

    def __init__(self, domain: Domain, level: int, parents: int, degree: int) -> None:
        super().__init__([-1], 2.5)
        self._degree = degree
        self._seen = domain.seen[level].double()
        add_parameter(self, "weight", [1 / parents] * parents, normal(0.5 / parents, 2), (-100, 100))
        count = parents * degree * len(self._seen)
        add_parameter(self, "slopes", [0] * count, normal(0, 2 / math.sqrt(len(self._seen))), (-50, 50))

    def weights(self, x: Tensor) -> Tensor:
        """Return each ρ_p(x), as (m, parents)."""
        centred = (x - 0.5) * self._seen
        basis = torch.cat([centred[:, :0], *(centred ** (n + 1) for n in range(self._degree))], 1)
        return self.weight + basis @ self.slopes.view(basis.shape[1], len(self.weight))

    def mean(self, x: Tensor, f: Tensor) -> Tensor:
        return (self.weights(x) * f).sum(-1)
