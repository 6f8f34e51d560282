"""Le Gratiet and Garnier's recursive model (the review's Eq. 14–15), on a chain or on a graph (Eq. 18).

Each level is tuned by itself, given the posterior of its parents. Where the data are not nested, the
parents' remaining covariance enters its likelihood, so the posterior is still exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from graphlib import TopologicalSorter

import torch
from torch import Tensor

from mfbo_ray.problem.errors import unknown
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, at_level, levels_of
from mfbo_ray.surrogates.core.cascade import CascadeSurrogate
from mfbo_ray.surrogates.core.coregionalized_prior import CoregionalizedPrior
from mfbo_ray.surrogates.core.kernels import KernelSurrogate
from mfbo_ray.surrogates.core.level_gp import Inputs, LevelGPs, LinearLink, Link
from mfbo_ray.surrogates.core.map_fit import read_parameters
from mfbo_ray.surrogates.core.matern_prior import OFFSET
from mfbo_ray.surrogates.core.posterior import GPPosterior
from mfbo_ray.surrogates.output_warping import Warp

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_FORMS = ["hybrid", "additive", "multiplicative"]
Parents = Sequence[Sequence[int]]


class MultiplicativeLink(LinearLink):
    """The link ρ(x) f in the outputs' own units, with no discrepancy δ.

    ρ is the polynomial plus a GP, so that the level can interpolate its data.
    """

    def rescale(self, warp: Warp, level: int) -> None:
        """Find where the zero of own units lies in model units, at `level` and at the level below."""
        zeros = warp.apply(torch.zeros(2, dtype=torch.float64), torch.tensor([level - 1, level]))[0]
        self._below, self._zero = zeros.tolist()
        self._gain = math.copysign(math.hypot(1, self._zero) / math.hypot(1, self._below), zeros.prod())

    def mean(self, x: Tensor, f: Tensor) -> Tensor:
        return self._zero + super().mean(x, self._gain * (f - self._below))

    def factors(self, f: Tensor, other: Tensor) -> Sequence[Tensor | float]:
        product = self._gain**2 * (f[..., 0] - self._below) * (other[..., 0] - self._below)
        return product, OFFSET * product


@dataclass(frozen=True, kw_only=True)
class _Multiplicative(CascadeSurrogate):
    """The multiplicative form of `Recursive`, as a cascade. `degree` is that of the polynomial in ρ."""

    degree: int

    def link(self, domain: Domain, level: int) -> Link:
        return MultiplicativeLink(domain, level, 1, self.degree)

    def stages(self, data: Observations, domain: Domain, previous: Posterior | None) -> LevelGPs:
        gps = super().stages(data, domain, previous)
        for gp in gps[1:]:
            gp.link.rescale(gps.warp, gp.level)
        return gps


@dataclass(frozen=True, kw_only=True)
class Recursive(KernelSurrogate):
    """Le Gratiet and Garnier's recursive co-kriging, in which the scale ρ between levels may vary with x.

    The levels are tuned one by one in their listed order, each given the posterior of the one below.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
        form: How a level follows from the value f of the one below (the review's Eq. 2): "hybrid" is
            ρ(x) f + δ(x), "additive" is the same with ρ constant, and "multiplicative" is ρ(x) f, which
            ignores `warp`. Defaults to "hybrid".
        basis: The polynomial basis of ρ: "constant", "linear" or "quadratic" in each variable. The
            additive form ignores it. Defaults to "linear".
    """

    form: str = "hybrid"
    basis: str = "linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, names in (("form", _FORMS), ("basis", list(_DEGREES))):
            if getattr(self, key) not in names:
                raise unknown(key, getattr(self, key), names)

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        degree = 0 if self.form == "additive" else _DEGREES[self.basis]
        if self.form != "multiplicative":
            return _fit(self, domain.chain, degree, data, domain, previous, tune)
        ratio = _Multiplicative(kernel=self.kernel, categorical=self.categorical, warp=False, degree=degree)
        return ratio.fit(data, domain, previous, tune=tune)


@dataclass(frozen=True, kw_only=True)
class RecursiveGraph(KernelSurrogate):
    """Recursive co-kriging over the graph of the fidelities' `parents`, with a constant weight on each edge.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        return _fit(self, domain.parents or domain.chain, 0, data, domain, previous, tune)


def _fit(
    options: KernelSurrogate,
    parents: Parents,
    degree: int,
    data: Observations,
    domain: Domain,
    previous: Posterior | None,
    tune: bool,
) -> Posterior:
    """Tune the levels with parents first, and return the exact joint posterior given `data`."""
    links = [LinearLink(domain, t, len(own), degree) if own else Link() for t, own in enumerate(parents)]
    gps = LevelGPs(options, links, domain, data, previous)
    order = list(TopologicalSorter(dict(enumerate(parents))).static_order())

    def posterior(given: Observations) -> Posterior:
        loadings_of = partial(_loadings, gps, parents, order)
        prior = CoregionalizedPrior(domain, [gp.kernel for gp in gps], loadings_of, gps.noise)
        return GPPosterior.without_data(prior, gps.warp, read_parameters(gps.module)).observe(given)

    for done, level in enumerate(order if tune else ()):
        points, count = gps[level].data.points, len(parents[level])
        values, parent_covariance = points[:, :0], None
        if count and len(points):
            with torch.no_grad():
                lower = posterior(
                    gps.data[torch.isin(levels_of(gps.data.points), torch.tensor(order[:done]))]
                )
                below = torch.cat([at_level(points[:, :-1], parent) for parent in parents[level]])
                values = lower.mean(below).view(count, -1).T
                parent_covariance = lower.covariance(below, below).view(
                    count, len(points), count, len(points)
                )
        gps.tune_level(level, True, Inputs(domain.features(points), values), parent_covariance)
    gps.module.requires_grad_(False)
    return posterior(data)


def _loadings(
    gps: LevelGPs, parents: Parents, order: list[int], x: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the loadings of the given levels at x on each level's discrepancy δ, and on its offset."""
    rows = list(torch.eye(len(parents), dtype=torch.float64)[:, None].expand(-1, len(x), -1))
    for level in order:
        if parents[level]:
            weights = gps[level].link.weights(x).T[..., None]
            rows[level] = rows[level] + (weights * torch.stack([rows[p] for p in parents[level]])).sum(0)
    shares = torch.stack(rows)[levels, torch.arange(len(x))]
    deviations = torch.cat([gp.link.log_variance for gp in gps]).div(2).exp()
    return (shares * deviations)[..., None], math.sqrt(OFFSET) * shares
