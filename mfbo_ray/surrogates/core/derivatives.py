"""Derivatives as observations of a Gaussian process: which are kept, and their covariance for tuning.

Differentiation is linear, so a GP's values and partial derivatives are jointly Gaussian, and their
covariances are the kernel's derivatives (Rasmussen and Williams 2006, section 9.4). For the Matérn 5/2 with
c = √5 / ℓ, r = ‖c (x − x′)‖ and u = c² (x − x′):

    cov(f, f′)       = (1 + r + r²/3) e⁻ʳ
    cov(f, ∂ⱼf′)     = (1 + r) e⁻ʳ uⱼ / 3
    cov(∂ᵢf, ∂ⱼf′)   = ((1 + r) cᵢ² [i = j] − uᵢ uⱼ) e⁻ʳ / 3

Each derivative is a row of the model, so the number that are kept is bounded.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfbo_ray.surrogates.base import Domain, Observations, levels_of, tensor

#: A fit keeps at most this many derivatives, and tunes on fewer. Later results may double the first number.
MAX_DERIVATIVES, TUNING_DERIVATIVES = 800, 250
_ERROR_LENGTH = 0.25  # In unit coordinates: the distance that turns a value's error into a derivative's.


@dataclass(frozen=True)
class Derivatives:
    """Partial derivatives of some `Observations`, in the same units. Each field has a row for each.

    `results` are rows of the observations, in order, and `axes` are columns of `Domain.features`. `errors`
    are the standard errors of those results' values, and `steepness` is the length of their gradients.
    """

    results: Tensor
    axes: Tensor
    values: Tensor
    errors: Tensor
    steepness: Tensor

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def of(cls, data: Observations, domain: Domain, most: int) -> Self:
        """Return the derivatives of the results that matter most: about `most` of them, or all if fewer.

        The levels take turns, the target first, and each gives its result nearest to `Domain.focus`. A result
        counts as if it gave every axis that any gives, and the first is kept however many those are.
        """
        gradients = data.points[:, :0] if data.gradients is None else data.gradients[:, domain.ordered]
        levels = levels_of(data.points)
        given = gradients.isfinite() & domain.seen[domain.scale_of(levels), : gradients.shape[1]]
        rows, count = given.any(1).nonzero()[:, 0], max(most // max(int(given.any(0).sum()), 1), most > 0)
        if len(rows) > count:
            top = rows[levels[rows] == levels[rows].max()]
            focus = tensor(domain.focus) if domain.focus else data.points[top[data.values[top].argmin()], :-1]
            rows = rows[(data.points[rows, :-1] - focus).norm(dim=1).argsort(stable=True)]
            groups = (levels[rows] == domain.target).long() if domain.ranged else levels[rows]
            turns = torch.nn.functional.one_hot(groups).cumsum(0).gather(1, groups[:, None])[:, 0]
            given[rows[(turns * domain.levels - groups).argsort()[count:]]] = False
        results, axes = given.nonzero().T
        steepness = torch.where(given, gradients, 0).norm(dim=1)
        return cls(results, axes, gradients[results, axes], data.errors[results], steepness[results])

    def variances(self, chain: Tensor | float = 1) -> Tensor:
        """Return each one's error variance in model units, which `chain` converts to.

        A derivative is as uncertain as its value is over a short distance. That is shorter still where the
        value changes by a model unit sooner, as it does near a pole.
        """
        return (chain * self.errors).square() * (_ERROR_LENGTH**-2 + (chain * self.steepness).square())


def derivative_covariances(
    inputs: Tensor, inverse_lengthscales: Tensor, couplings: Tensor, derivatives: Derivatives
) -> tuple[Tensor, Tensor]:
    """Return the covariances of n values with m derivatives (n, m), and among the derivatives (m, m).

    They are differentiable in the `inverse_lengthscales` (Q, 1, D) of Q Matérn 5/2 terms, and in the
    `couplings` (Q, n, n), which are each term's B_q(t, t′). `inputs` (n, D) are the results' features. The
    kernel is evaluated once for each pair of results, and not for each pair of derivatives.
    """
    results, result_of = derivatives.results.unique(return_inverse=True)
    axes, axis_of = derivatives.axes.unique(return_inverse=True)
    c2 = 5 * inverse_lengthscales[:, 0].square()
    gaps = inputs[:, None] - inputs[results]
    r = (gaps.square() @ c2.T).clamp_min(1e-30).sqrt()  # (n, results, Q)
    decay = couplings[:, :, results].permute(1, 2, 0) * (-r).exp() / 3
    gaps, c2 = gaps[..., axes], c2[:, axes]
    first = ((1 + r) * decay) @ c2  # (n, results, axes)
    u = gaps[results][:, :, None] * c2
    among = (-decay[results][..., None] * u).mT @ u
    among.diagonal(dim1=2, dim2=3).add_(first[results])
    cross, among = (first * gaps).flatten(1), among.transpose(1, 2).flatten(2).flatten(0, 1)
    if len(derivatives) == len(among):
        return cross, among
    kept = result_of * len(axes) + axis_of
    return cross[:, kept], among[kept][:, kept]
