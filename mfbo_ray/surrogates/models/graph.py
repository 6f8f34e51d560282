"""Each level as a weighted sum of its parents and a discrepancy (Ji et al. 2023; the review's Eq. 16–17)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from graphlib import TopologicalSorter

import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Surrogate
from mfbo_ray.surrogates.core.coregionalized import Coregionalization, CoregionalizedGP, excess
from mfbo_ray.surrogates.core.map_fit import add_parameter, either_sign, normal
from mfbo_ray.surrogates.models.single_fidelity import GP

_AGREEMENT = 1.5  # The prior's mode: for one parent, a correlation of 0.9.


class DAGLoadings(Coregionalization):
    """The coregionalization of an autoregressive model on a directed acyclic graph of levels.

    With f = R δ, term q is column q of R: the loadings of all levels on the discrepancy δ_q.

    The parameters are each level's variance σ_t², and an `agreement` a for each edge: with all of them
    standardized, f_t is proportional to δ_t + Σ sinh(a) f_parent. So with one parent the correlation is
    tanh(a). A prior on the weights themselves would mislead: target runs gather near the optimum, so
    their spread is no measure of σ_t. A parent is standardized without its `excess`, which it passes on.
    """

    def __init__(self, parents: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.term_levels = list(range(len(parents)))
        order = TopologicalSorter(dict(enumerate(parents))).static_order()
        self._links = [(level, parents[level]) for level in order]
        add_parameter(self, "log_variance", [0] * len(parents), normal(0, 1.5), (-10, 8))
        edges = sum(map(len, parents))
        add_parameter(self, "agreement", [_AGREEMENT] * edges, either_sign(_AGREEMENT, 1), (-8, 8))

    def forward(self) -> Tensor:
        return (self._mixing()[1] * (self.log_variance / 2).exp())[..., None]

    def correlations(self) -> Tensor:
        plain = self._mixing()[0]
        return plain[:, -1] @ plain

    def _mixing(self) -> Tensor:
        """The standardized levels' loadings (2, terms, levels): without their parents' excess, then with."""
        count = len(self.log_variance)
        rows = list(torch.eye(count, dtype=torch.float64)[:, None].expand(-1, 2, -1))
        factors = excess((self.log_variance / 2).exp())[:, None, None] ** torch.arange(2)[:, None]
        weights = iter(self.agreement.sinh())
        for level, parents in self._links:
            if parents:
                row = sum((next(weights) * factors[p] * rows[p] for p in parents), rows[level])
                rows[level] = row / row[0].norm()
        return torch.stack(rows, 2)

    def alternatives(self) -> Iterator[None]:
        for edge, agreement in enumerate(self.agreement.tolist()):
            self.agreement.data[edge] = -math.copysign(_AGREEMENT, agreement)
            yield
            self.agreement.data[edge] = agreement


@dataclass(frozen=True, kw_only=True)
class AutoregressiveGP(CoregionalizedGP):
    """The base of the joint GPs in which each level is a linear function of its parents."""

    def single_fidelity(self) -> Surrogate:
        return GP(**{option.name: getattr(self, option.name) for option in fields(GP)})


@dataclass(frozen=True, kw_only=True)
class Graph(AutoregressiveGP):
    """The graphical multi-fidelity GP of Ji et al. 2023, which extends `AR1` from a chain to a graph.

    It is one joint GP, in which each level is a weighted sum of its `parents` and a discrepancy.

    Args:
        kernel: The kernel over designs, as a name or a GPyTorch kernel. Defaults to "matern".
        categorical: How the categories of a categorical variable correlate. Defaults to "one-hot".
        warp: Whether to learn an output warping that compresses poor values. Defaults to True.
    """

    def coupling(self, domain: Domain) -> Coregionalization:
        return DAGLoadings(domain.parents or domain.chain)
