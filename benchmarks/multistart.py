"""The review's way of maximizing a score: gradient ascent from each of 1,000 random designs."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.region import Region, Regions
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.proposal.search import Search
from mfbo_ray.proposal.selector import Selection, Selector
from mfbo_ray.surrogates.base import at_level, tensor
from mfbo_ray.surrogates.core.matern_posterior import MaternPosterior
from mfbo_ray.surrogates.core.matern_prior import OFFSET, MaternPrior, ScaledInputs

STARTS = 1000
_STEPS, _TOLERANCE = 100, 1e-12
_FIRST_STEP = 0.05


def ascend(function: Callable[[Array], tuple[Array, Array]], starts: Array) -> tuple[Array, Array]:
    """Where projected BFGS takes each of the `starts` (m, d) in the unit cube, and the values there.

    `function` gives values (m) and gradients (m, d). Each start has its own curvature and step, as if it ran
    alone, but all are evaluated together. One ends when its next step promises less than `_TOLERANCE`.
    """
    x, (values, slopes) = starts.copy(), function(starts)
    identity, lengths, live = np.eye(x.shape[1]), np.ones(len(x)), np.arange(len(x))
    inverses = identity * (_FIRST_STEP / np.linalg.norm(slopes, axis=1).clip(1e-100))[:, None, None]
    for _ in range(_STEPS):
        here, slope = x[live], slopes[live]
        free = np.where(slope < 0, here > 0, here < 1)
        direction = free * np.einsum("mij,mj->mi", inverses[live], free * slope)
        going = lengths[live] * (direction * slope).sum(1) > _TOLERANCE
        if not len(live := live[going]):
            break
        tried = (here[going] + lengths[live, None] * direction[going]).clip(0, 1)
        value, slope = function(tried)
        step, change = tried - x[live], free[going] * (slopes[live] - slope)
        better = value > values[live] + 1e-4 * np.abs((step * slopes[live]).sum(1))
        lengths[live] = np.where(better, 1, lengths[live] / 4)
        curved = better & ((curvature := (step * change).sum(1)) > 1e-100)
        scaled = step[curved, :, None] / curvature[curved, None, None]
        turn = identity - scaled * change[curved, None]
        inverses[live[curved]] = turn @ inverses[live[curved]] @ turn.mT + scaled * step[curved, None]
        inverses[live[better & ~curved]] *= 4  # The slope has grown, so a longer step is safe.
        x[live[better]], values[live[better]], slopes[live[better]] = (
            tried[better],
            value[better],
            slope[better],
        )
    return x, values


class _SquaredExponential(MaternPrior):
    """The squared-exponential kernel in the form of `MaternPrior`, whose squared distances are 5 r²."""

    def kernel(self, a: ScaledInputs, b: ScaledInputs) -> tuple[Array, Array]:
        exponents = -0.1 * np.concatenate([a.scaled, a.norms, np.ones_like(a.norms)], 2) @ b.partner
        terms = torch.from_numpy(exponents).exp_().numpy()
        terms *= a.loadings
        terms *= b.loadings.mT
        return terms.sum(0) + OFFSET * (a.levels[:, None] == b.levels), 0.6 * terms


def _with_analytic_gradients(posterior: Any) -> MaternPosterior:
    """The same posterior of a squared-exponential kernel, which is several times as quick to climb on."""
    old = posterior.prior
    prior = _SquaredExponential(
        old.domain,
        old.kernels[0].lengthscale[:, 0],
        lambda levels: old.loadings_of(None, levels)[0].transpose(0, 1),
        old.noise,
    )
    own = {"prior": prior, "inputs": prior.embed(posterior.points)}
    quick = MaternPosterior(
        **{f.name: getattr(posterior, f.name) for f in fields(posterior) if not f.kw_only} | own
    )
    probes = at_level(0.9 * posterior.points[:4, :-1], old.domain.target)
    torch.testing.assert_close(quick.moments(probes), posterior.moments(probes), rtol=1e-4, atol=1e-4)
    return quick


class _MultistartSelector(Selector):
    def select(self, levels: list[int]) -> Selection | None:
        belief = replace(self.belief, objective=_with_analytic_gradients(self.belief.objective))
        history = self.state.history
        score, space = self.state.parts.acquisition.score(belief, self._rng), history.problem.space

        def function(units: Array) -> tuple[Array, Array]:
            with torch.enable_grad():
                values = score(belief.views(x := tensor(units).requires_grad_()))
                (slopes,) = torch.autograd.grad(values.sum(), x)
            return np.nan_to_num(values.detach().numpy(), nan=-np.inf), np.nan_to_num(slopes.numpy())

        units, values = ascend(function, self._rng.random((STARTS, space.dimension)))
        for unit in units[np.argsort(-values)]:
            if open_levels := history.open_levels(x := space.decode(unit), levels):
                return Selection(x, unit, open_levels, score)
        return None

    def add_pending(self, unit: Array, level: int) -> None:
        raise NotImplementedError("the review proposes one design at a time")


@dataclass(frozen=True)
class Multistart(Search):
    """A search by gradient ascent from `STARTS` random designs, for the squared-exponential kernel."""

    def start(self, problem: Problem) -> Regions:
        return Regions([Region(problem)])

    def selector(self, state: RegionState, count: int, rng: np.random.Generator) -> Selector:
        return _MultistartSelector(state, state.models.update(), rng)
