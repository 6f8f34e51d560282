"""Trust regions after Eriksson et al. 2019, made asynchronous and multi-fidelity.

A region is a box around its best target result, with a local model. It doubles after a run of
successes, halves after a run of failures, and is replaced by a fresh one when it gets too small.
Only results at the target are judged, one at a time, whenever they arrive:

- A success improves on the region's best.
- A failure is no better than the best *when it was proposed*, and was proposed at the present size.
- Anything else came too late to say something about the present box, and changes no counter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mfbo_ray.problem import pareto
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, boolean, positive, whole
from mfbo_ray.problem.input_limits import MOST_REGIONS, check_count
from mfbo_ray.problem.result import ReferencePoint
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.region import Box, Region, Regions
from mfbo_ray.proposal.search import Search
from mfbo_ray.strategy.search.ranking import WORST, Rank, rank_of

_GAIN = 1e-3  # Of a region's hypervolume. Along a front nearly every result adds something.


@dataclass(frozen=True, kw_only=True)
class Turbo(Search):
    """TuRBO: a search in trust regions, each a box around its best result with a local model.

    A length is the side of a cube with the box's volume, as a share of the variables' ranges.

    Args:
        regions: The number of trust regions at once. The default is 1.
        length: A new region's length. The default is 0.8.
        min_length: The length below which a region restarts. The default is 2⁻⁷.
        max_length: The length beyond which a region does not grow. The default is 1.6.
        successes: The successes in a row that double a region. The default is 3.
        failures: The failures in a row that halve a region. The default is the number of variables, and at
            least 4.
        transforms: Whether the models see the objective through a Gaussian copula, and each limited output
            through a bilog, as in SCBO. The default is False.
    """

    allows_probation: ClassVar[bool] = True
    in_trust_regions: ClassVar[bool] = True
    regions: int = 1
    length: float = 0.8
    min_length: float = 2**-7
    max_length: float = 1.6
    successes: int = 3
    failures: int | None = None
    transforms: bool = False

    def __post_init__(self) -> None:
        for key in ("regions", "successes", "failures"):
            if key != "failures" or self.failures is not None:
                object.__setattr__(self, key, whole(key, getattr(self, key), least=1))
        check_count("regions", self.regions, MOST_REGIONS, "A few are enough.")
        boolean("transforms", self.transforms)
        lengths = [positive(key, getattr(self, key)) for key in ("min_length", "length", "max_length")]
        if lengths != sorted(lengths):
            raise InputError(f"min_length, length and max_length must rise in that order, not {lengths}.")

    def start(self, problem: Problem) -> Regions:
        return TrustRegions(self, problem, FrontRegion if len(problem.objectives) > 1 else TrustRegion)


class TrustRegion(Region):
    """One trust region, with its length and its counts of successes and failures."""

    def __init__(self, options: Turbo, problem: Problem, number: int) -> None:
        # The first regions share the campaign's initial design and the user's data. Later ones start anew.
        self.first = number < options.regions
        name = f"region-{number}"
        super().__init__(problem, name, "design" if self.first else f"{name}-design")
        self.last = f"{name}-last-design"
        self.options = options
        self.transforms_outputs = options.transforms
        self.length = options.length
        self.successes = self.failures = 0
        self.best = WORST
        self.centre: Array | None = None
        #: For each target trial proposed at the present size, the best at that time.
        self._to_beat: dict[int, Rank] = {}

    def sees(self, trial: Trial) -> bool:
        shared = self.first and not trial.origin.startswith("region-")
        return shared or trial.origin in (self.name, self.design, self.last)

    def box(self, lengthscales: Array, favourite: Array | None) -> Box:
        space = self.problem.space
        # The best of noisy results is mostly the luckiest.
        centre = favourite if self.problem.noisy and favourite is not None else self.centre
        if centre is None or not space.ordered.any():
            return super().box(lengthscales, favourite)
        logs = np.log(lengthscales.clip(0.005, 2))
        half = self.length / 2 * np.exp(logs - logs[space.ordered].mean())
        # An integer can always reach its neighbours, and a category has none nearer than the rest.
        half = np.where(space.ordered, np.maximum(half, [v.gap for v in space.free.values()]), 1)
        # A variable that may become inactive can always reach its default.
        defaults = [
            v.encode(v.default) if v.when else own for v, own in zip(space.free.values(), centre, strict=True)
        ]
        low, high = space.snap_axes(
            np.stack([np.minimum(centre - half, defaults), np.maximum(centre + half, defaults)])
        )
        return Box(low, high, centre)

    def record(self, trial: Trial) -> None:
        """Update its centre and length for one of its target trials."""
        if trial.origin == self.last:  # A box of integers can be used up before it shrinks away.
            self.length = 0
        if trial.status == "running":
            if trial.origin == self.name and self.centre is not None:
                self._to_beat[trial.id] = self.best
            return
        to_beat = self._to_beat.pop(trial.id, None)
        if trial.status in ("cancelled", "discarded"):
            return
        rank = self._rank(trial)
        if rank < self.best:
            if trial.origin == self.name and self.centre is not None:
                self.successes, self.failures = self.successes + 1, 0
            self.best, self.centre = rank, self.problem.space.encode(self._leader(trial).x)
        elif to_beat is not None and rank >= to_beat:
            self.successes, self.failures = 0, self.failures + 1
        if self.successes >= self.options.successes:
            self._resize(min(2 * self.length, self.options.max_length))
        elif self.failures >= (self.options.failures or max(4, self.problem.space.dimension)):
            self._resize(self.length / 2)

    def _rank(self, trial: Trial) -> Rank:
        return rank_of(self.problem, trial)

    def _leader(self, success: Trial) -> Trial:
        """The trial to centre on after a success."""
        return success

    def _resize(self, length: float) -> None:
        if length != self.length:
            self._to_beat.clear()
        self.length = length
        self.successes = self.failures = 0


class FrontRegion(TrustRegion):
    """A trust region for several objectives, with the rules of MORBO (Daulton et al. 2022).

    A success adds to the hypervolume of the region's front, and the centre is the design that adds most.
    """

    def __init__(self, options: Turbo, problem: Problem, number: int) -> None:
        super().__init__(options, problem, number)
        self._front: list[Trial] = []
        self._reference = ReferencePoint(problem)

    def _rank(self, trial: Trial) -> Rank:
        """Among feasible trials, each success ranks before all others."""
        self._reference.add(trial)
        if (rank := rank_of(self.problem, trial))[0] or not self._reference.point:
            return rank
        before, self._front = (
            self._volume(self._front),
            pareto.non_dominated(self.problem, [*self._front, trial]),
        )
        if not before:  # No result lies within the reference point yet.
            success = any(member is trial for member in self._front)
        else:
            success = self._volume(self._front) > (1 + _GAIN) * before
        return 0, min(self.best[1], 0) - 1 if success else math.inf

    def _leader(self, success: Trial) -> Trial:
        if not self._front or not self._volume(self._front):
            return success
        return min(self._front, key=lambda own: self._volume([t for t in self._front if t is not own]))

    def _volume(self, trials: list[Trial]) -> float:
        return pareto.hypervolume(self.problem, trials, self._reference.point or {}) if trials else 0


class TrustRegions(Regions):
    """The live trust regions. One that shrinks below `min_length` is replaced by a new one."""

    def __init__(
        self, options: Turbo, problem: Problem, kind: Callable[[Turbo, Problem, int], TrustRegion]
    ) -> None:
        self.options = options
        self.problem = problem
        self._kind = kind
        super().__init__([self._kind(options, problem, number) for number in range(options.regions)])
        self._created = options.regions
        self._dealt = 0

    def record(self, trial: Trial) -> None:
        if trial.fidelity != self.problem.target.name:
            return
        owners = [r for r in self.live if isinstance(r, TrustRegion) and r.sees(trial)]
        if not owners:  # Its region has been replaced.
            return
        # Shared results are dealt out in turn, so that regions start at different centres.
        region = owners[self._dealt % len(owners)]
        self._dealt += len(owners) > 1 and trial.status == "done"
        region.record(trial)
        if region.length < self.options.min_length:
            self.live[self.live.index(region)] = self._kind(self.options, self.problem, self._created)
            self._created += 1
