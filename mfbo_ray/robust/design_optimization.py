"""Optimizing the nominal design on the surrogate, by random search and sequential quadratic programming."""

import contextlib
import warnings

import numpy as np
import scipy.optimize

from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal import candidate_pool
from mfbo_ray.proposal.feasible_sampling import bisect_to_boundary
from mfbo_ray.proposal.region import Box
from mfbo_ray.robust.risk_posterior import RiskPosterior

_UNIT = 0.1  # Of a variable's range: the length of the local solver's first step.
_STEP = 1e-5  # Of the finite differences.
_SPARE = 1e-4  # How far inside the limits the local solver aims, since it ends a little to either side.


class DesignOptimizer:
    """A population of nominal designs, best first: by how far they break the limits, then by objective."""

    def __init__(self, risk: RiskPosterior, optimism: float, rng: np.random.Generator) -> None:
        self._risk = risk
        self._optimism = optimism
        self._rng = rng
        self._nominal = risk.inputs.nominal
        self._space = space = self._nominal.space
        self._box = Box(np.zeros(space.dimension), np.ones(space.dimension))
        self._spreads = risk.spreads()
        self.designs = np.zeros((0, space.dimension))
        self.losses = np.zeros((0, len(self._spreads)))

    def consider(self, designs: Array) -> None:
        """Try those that the known constraints allow."""
        designs = np.unique(self._space.snap(designs), axis=0) if self._space.dimension else designs[:1]
        designs = designs[self._nominal.allowed(designs)]
        if not len(designs):
            return
        designs = np.vstack([self.designs, designs])
        losses = np.vstack([self.losses, self._risk.losses(designs[len(self.designs) :], self._optimism)])
        order = np.lexsort((losses[:, 0], (losses / self._spreads)[:, 1:].clip(0).sum(1)))
        self.designs, self.losses = designs[order], losses[order]

    def try_uniform(self, count: int) -> None:
        """Try designs from all over. Forbidden ones are drawn in towards those tried so far."""
        designs = candidate_pool.uniform_candidates(self._space, self._box, count, self._rng)
        self.consider(self._inside(designs, self.designs))

    def try_perturbed(self, count: int) -> None:
        """Try designs near the best few."""
        if self._space.dimension and len(parents := self.designs[:3]):
            near = candidate_pool.perturbed_candidates(self._space, self._box, parents, count, self._rng)
            self.consider(self._inside(near, parents))

    def diverse(self, count: int) -> Array:
        """The best designs that are not close to each other."""
        chosen: list[int] = []
        left = np.ones(len(self.designs), dtype=bool)
        while left.any() and len(chosen) < count:
            chosen.append(int(left.argmax()))
            left &= np.abs(self.designs - self.designs[chosen[-1]]).max(axis=1, initial=0) > _UNIT
        return self.designs[chosen]

    def descend(self, start: Array, steps: int) -> None:
        """Try where sequential quadratic programming leads, moving the real variables."""
        free = np.flatnonzero([variable.size == np.inf for variable in self._space.free.values()])
        if not len(free):
            return
        known = np.abs(self._nominal.excesses(start[None])[0])
        scales = np.concatenate([self._risk.scales(start), np.ones(len(known))])
        spare = _SPARE * np.concatenate([np.ones(len(self._spreads)), np.full(len(known), 1e-6)])
        seen: dict[bytes, tuple[Array, Array, Array]] = {}

        def look(z: Array) -> tuple[Array, Array, Array]:
            """The design, its scaled losses and excesses, and their Jacobian."""
            if z.tobytes() not in seen:
                rows = np.tile(start, (len(free) + 1, 1))
                rows[:, free] = (z * _UNIT).clip(0, 1)
                shifts = np.where(rows[0, free] > 0.5, -_STEP, _STEP)
                rows[np.arange(len(free)) + 1, free] += shifts
                table = np.hstack([self._risk.losses(rows, self._optimism), self._nominal.excesses(rows)])
                table /= scales
                seen[z.tobytes()] = rows[0], table[0] + spare, (table[1:] - table[0]).T * _UNIT / shifts
            return seen[z.tobytes()]

        def enough(z: Array) -> None:
            if len(seen) > 2 * steps:  # Kinks make its line searches long.
                raise StopIteration

        limits = {"type": "ineq", "fun": lambda z: -look(z)[1][1:], "jac": lambda z: -look(z)[2][1:]}
        with warnings.catch_warnings(), contextlib.suppress(StopIteration):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            scipy.optimize.minimize(
                lambda z: look(z)[1][0],
                start[free] / _UNIT,
                jac=lambda z: look(z)[2][0].copy(),
                method="SLSQP",
                bounds=[(0, 1 / _UNIT)] * len(free),
                constraints=[limits] if len(scales) > 1 else [],
                callback=enough,
                options={"maxiter": steps, "ftol": _SPARE / 4},
            )
        visits = [visit for visit in seen.values() if np.isfinite(visit[1]).all()]
        best = sorted(visits, key=lambda visit: ((visit[1] - spare)[1:].clip(0).sum(), visit[1][0]))[:1]
        if visits:
            self.consider(self._inside(np.array([visit[0] for visit in best + visits[-1:]]), start[None], 24))

    def _inside(self, designs: Array, anchors: Array, halvings: int = 6) -> Array:
        if not self._nominal.rules or not len(anchors):
            return designs
        chosen = anchors[self._rng.integers(len(anchors), size=len(designs))]
        return bisect_to_boundary(self._nominal, designs, chosen, halvings)
