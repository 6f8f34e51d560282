"""Regions: the parts of the design space in which a search proposes, each with a model of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.surrogates.base import Posterior, Surrogate


@dataclass(frozen=True)
class Box:
    """The bounds of a region, in unit coordinates.

    Args:
        low: The lower bound (d) of each axis, from 0 to 1.
        high: The upper bound (d) of each axis, from 0 to 1.
        centre: A design (d) from which each candidate differs in about 20 axes at most. By default there is
            none, and candidates vary in all axes.
        excludes: A function that tells which of some designs (m, d) are left out although they keep the
            bounds. By default none is.
    """

    low: Array
    high: Array
    centre: Array | None = None
    excludes: Callable[[Array], NDArray[np.bool_]] | None = None

    def holds(self, units: Array) -> NDArray[np.bool_]:
        """For each of the designs (m, d), whether it lies in the box."""
        within = np.all((units >= self.low) & (units <= self.high), axis=1)
        return within & ~self.excludes(units) if self.excludes else within


class Region:
    """A part of the design space with its own initial design and model. This base is the whole space.

    Args:
        problem: The campaign's problem.
        name: The `origin` of the trials that its model proposes. It must differ between live regions. The
            default is "search".
        design: The `origin` of the trials of its initial design, which must end in "design". Regions with the
            same one share that design. The default is "design".
    """

    #: Whether its models see the objectives through a Gaussian copula, and limited outputs through a bilog.
    transforms_outputs = False

    def __init__(self, problem: Problem, name: str = "search", design: str = "design") -> None:
        self.problem = problem
        self.name = name
        self.design = design
        #: The origin of a trial that stands in when no design in its box may run.
        self.last = design

    def sees(self, trial: Trial) -> bool:
        """Whether the trial belongs in this region's model."""
        return True

    def sees_each(self, trials: Sequence[Trial], points: Array) -> NDArray[np.bool_]:
        """`sees` for many trials, which lie at `points`."""
        return np.fromiter(map(self.sees, trials), bool, len(trials))

    def box(self, lengthscales: Array, favourite: Array | None) -> Box:
        """Its bounds, given the model's lengthscales and the finished target design it rates best."""
        return Box(np.zeros(len(lengthscales)), np.ones(len(lengthscales)))

    def model(self, surrogate: Surrogate) -> Surrogate:
        """The strategy's surrogate, as this region fits it."""
        return surrogate

    def place(self, units: Array) -> Array:
        """Designs (m, d) from anywhere in the box, moved to where the region allows them."""
        return units

    def vary(self, units: Array, parents: Array, posterior: Posterior, rng: np.random.Generator) -> Array:
        """New candidates, reworked with what the model knows of the objective's structure."""
        return units


class Regions:
    """The regions of a campaign. They must follow from its trials alone, so that a resume restores them.

    Args:
        live: The regions that propose now. `record` may change this list.
    """

    def __init__(self, live: list[Region]) -> None:
        self.live = live

    def record(self, trial: Trial) -> None:
        """Update the regions for a trial that has started or ended."""
