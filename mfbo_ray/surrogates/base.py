"""The one interface between models and everything that uses them.

A *point* is a row of unit coordinates followed by its *level*, the number of its fidelity. The
target has the highest. All tensors are float64. A posterior models one output,
in *model units*, into which its `warp` maps the output; lower is better for an objective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.problem.errors import InputError
from mfbo_ray.surrogates.output_warping import OutputTransform, Warp


class Paths(Protocol):
    """Pathwise draws: whole functions drawn from a posterior, which can be evaluated at any points."""

    def __call__(self, points: Tensor, draws: slice = slice(None)) -> Tensor:
        """Return the values (draws, m) of the chosen `draws` at `points`, differentiable in the points."""


def tensor(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def at_level(x: Tensor, level: int) -> Tensor:
    """Turn designs (m, d) into points (m, d + 1) at one level."""
    return torch.nn.functional.pad(x, (0, 1), value=float(level))


def levels_of(points: Tensor) -> Tensor:
    return points[:, -1].long()


@dataclass(frozen=True)
class Domain:
    """The input space of a surrogate: the design variables, the fidelity levels, and how they are related.

    Args:
        categories: For each axis of the design, its number of categories, or 0 if it is ordered.
        levels: The number of fidelity levels. They are numbered from 0, and the last is the target.
        noisy: Whether two runs at one point may give different values. Defaults to False.
        labels: Whether the values are class labels of ±1, which are modelled as they are, without output
            warping. Defaults to False.
        parents: For each level, the levels that it refines. Defaults to (), which stands for `chain`.
        ignored: For each level, the axes that it does not depend on. Defaults to (): it depends on all.
        place: A function from a level to its unit coordinates in the space of fidelities. Defaults to
            None, which spaces the levels evenly on a line.
        ranged: Whether the levels are settings of a `FidelityRange`, and so all give the same quantity.
            Negative levels are then settings that came with the user's data. Defaults to False.
        low_tail: Whether an output warping should compress the low values, and not the high ones. Defaults
            to False.
        same_units: Whether the results show all levels to be in the same units, so that they may share one
            output warping. Defaults to False.
        focus: The unit coordinates of the best design. A model that cannot hold every gradient keeps those
            nearest to it. Defaults to (), which stands for the design with the lowest value.
    """

    categories: tuple[int, ...]
    levels: int
    noisy: bool = False
    labels: bool = False
    parents: tuple[tuple[int, ...], ...] = ()
    ignored: tuple[tuple[int, ...], ...] = ()
    place: Callable[[int], Sequence[float]] | None = None
    ranged: bool = False
    low_tail: bool = False
    same_units: bool = False
    focus: tuple[float, ...] = ()

    @property
    def target(self) -> int:
        return self.levels - 1

    @property
    def chain(self) -> tuple[tuple[int, ...], ...]:
        """The parents of each level if every level refines the one before it."""
        return ((), *((level,) for level in range(self.target)))

    @property
    def scales(self) -> int:
        """The number of separate sets of units, offset and noise: one per level, or one for a range."""
        return 1 if self.ranged else self.levels

    def scale_of(self, levels: Tensor) -> Tensor:
        """Return the index of the set of units, offset and noise that each of `levels` uses."""
        return 0 * levels if self.ranged else levels

    def place_of(self, levels: Tensor) -> Tensor:
        """Return the unit coordinates of `levels` in the space of fidelities, one row for each."""
        if self.place is None:
            return levels[:, None].double() / max(self.target, 1)
        distinct, rows = levels.unique(return_inverse=True)
        return tensor([self.place(level) for level in [*distinct.tolist(), self.target]])[rows]

    @cached_property
    def seen(self) -> Tensor:
        """A mask (levels, features) that is true where the level depends on the feature."""
        seen = torch.ones(self.levels, len(self.categories), dtype=torch.bool)
        for level, axes in enumerate(self.ignored):
            seen[level, list(axes)] = False
        return seen[:, self.axes]

    @cached_property
    def ordered(self) -> list[int]:
        return [axis for axis, count in enumerate(self.categories) if not count]

    @cached_property
    def axes(self) -> Tensor:
        """For each column of `features`, the axis that it comes from."""
        return torch.tensor(
            self.ordered + [a for a, count in enumerate(self.categories) for _ in range(count)]
        )

    def features(self, points: Tensor) -> Tensor:
        """Encode `points` as kernel inputs: the ordered axes, then the categories in a one-hot code.

        Any two categories are a unit apart. An axis that a point's level ignores is put at its middle.
        """
        for level, axes in enumerate(self.ignored):
            if axes:
                is_ignored = torch.isin(torch.arange(points.shape[1]), torch.tensor(axes))
                points = torch.where(is_ignored & (points[:, -1:] == level), 0.5, points)
        if not any(self.categories):
            return points[:, : len(self.categories)]
        columns = [points[:, self.ordered]]
        for axis, count in enumerate(self.categories):
            if count:
                index = (points[:, axis] * count).long().clamp(0, count - 1)
                columns.append(torch.nn.functional.one_hot(index, count).to(points) * 0.5**0.5)
        return torch.cat(columns, 1)


@dataclass(frozen=True)
class Observations:
    """The training data for one output, in that output's own units. Indexing selects rows.

    Args:
        points: The points (n, d + 1) that were run: d unit coordinates, then the level.
        values: The value (n) observed at each point, in the output's own units.
        errors: The standard error (n) of each value, in the same units, or 0 where none is known.
        gradients: The derivatives (n, d) of the values by the unit coordinates, with NaN for each that is
            not known. Defaults to None, for none at all. A surrogate may ignore them.
    """

    points: Tensor
    values: Tensor
    errors: Tensor
    gradients: Tensor | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Observations":
        gradients = None if self.gradients is None else self.gradients[rows]
        return Observations(self.points[rows], self.values[rows], self.errors[rows], gradients)

    def transformed(self, transform: OutputTransform) -> "Observations":
        """Return the observations after a map of the values. Errors and gradients follow by its slope."""
        values, slopes = transform.apply(self.values, levels_of(self.points))
        gradients = None if self.gradients is None else slopes[:, None] * self.gradients
        return Observations(self.points, values, slopes * self.errors, gradients)


class Posterior(ABC):
    """A fitted model's distribution over one output at every design and fidelity. It is immutable.

    Points are rows of d unit coordinates and a level. Values are in model units unless a method says
    otherwise. The base takes no constructor arguments.

    Attributes:
        warp: The output warping, which maps the output's own units to model units.
    """

    warp: Warp

    @abstractmethod
    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (m) and variance (m) of the noise-free output at `points` (m, d + 1).

        Both are differentiable in the points.
        """

    @abstractmethod
    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the covariance (len(a), len(b)) of the noise-free output between the points `a` and `b`."""

    @abstractmethod
    def noise(self, points: Tensor) -> Tensor:
        """Return the variance (m) of the observation noise of a run at each of `points`."""

    @abstractmethod
    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        """Draw `count` functions from the posterior, with random numbers from `rng`."""

    @abstractmethod
    def extend(self, points: Tensor, values: Tensor | None, noise: Tensor | None = None) -> "Posterior":
        """Return the posterior conditioned on further values, with the same hyperparameters.

        Args:
            points: The points (m, d + 1) to condition on.
            values: Their values (m) in model units. With None the points are pending: the variance
                shrinks and the mean stays.
            noise: A variance (m), in model units, to add to the model's own noise. Defaults to none.
        """

    @abstractmethod
    def lengthscales(self) -> Tensor:
        """Return the target's lengthscale on each axis: the distance over which it changes much.

        The distances are in unit coordinates.
        """

    @abstractmethod
    def correlations(self) -> Tensor:
        """Return each level's prior correlation with the target, that is, before conditioning on data."""

    def observe(self, data: Observations) -> "Posterior":
        """Return the posterior conditioned on `data`, which are in the output's own units."""
        values, slope = self.warp.apply(data.values, levels_of(data.points))
        return self.extend(data.points, values, (slope * data.errors).square())

    def pooled(self, data: Observations) -> "Posterior":
        """Return a posterior of the same size that has also learned from `data`, if the model can do that.

        They are noisy results, in the output's own units, for which it has no room.
        """
        return self

    def mean(self, points: Tensor) -> Tensor:
        """Return the mean (m) of the output at `points`."""
        return self.moments(points)[0]

    def across_levels(self) -> "Posterior":
        """Return the posterior to use for covariances between levels, which say what a cheap run is worth.

        It is this one, unless the model has no such covariances of its own.
        """
        return self

    def track(self, points: Tensor) -> "PosteriorView":
        """Return a view of this posterior at the fixed `points`.

        The view can follow the posteriors that succeed this one, and may cache work between them.
        """
        return PosteriorView(self, points.clone())


class PosteriorView:
    """A posterior evaluated at fixed points.

    Acquisition functions read views, so that a candidate pool can cache the work for its own points.
    """

    def __init__(self, posterior: Posterior, points: Tensor) -> None:
        self.posterior = posterior
        self.points = points

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean (m) and variance (m) at the view's points."""
        return self.posterior.moments(self.points)

    def sample(self, paths: Paths, draws: slice = slice(None)) -> Tensor:
        """Return the values (draws, m) of the chosen `draws` of `paths` at the view's points."""
        return paths(self.points, draws)

    def follow(self, posterior: Posterior) -> None:
        """Switch to `posterior`, a successor of the present one, and keep the points."""
        self.posterior = posterior

    def replace(self, slots: Tensor, points: Tensor) -> None:
        """Put `points` in place of the view's points at the indices `slots`."""
        self.points[slots] = points


class FitError(ArithmeticError):
    """A model could not be fitted or conditioned."""


class Surrogate(ABC):
    """The base of surrogate models. An instance holds a model's options, and `fit` returns a `Posterior`.

    The base takes no constructor arguments.
    """

    #: Whether it learns from the cheap fidelities. If not, it is given target data alone.
    multi_fidelity: ClassVar[bool] = True
    #: Whether it models a `FidelityRange`.
    takes_range: ClassVar[bool] = False

    @property
    def moderates(self) -> bool:
        """Whether wild values, such as a solver's poles, reach it clipped and with large errors."""
        return False

    def uses_gradients(self, domain: Domain) -> bool:
        """Return whether `fit` learns from `Observations.gradients`. If not, a campaign with any warns."""
        return False

    def check(self, domain: Domain) -> None:
        """Raise `InputError` if the model cannot serve the problem that `domain` describes."""
        if domain.ranged and self.multi_fidelity and not self.takes_range:
            raise InputError(
                "it models named fidelities, and this problem has a range. Use the surrogate 'continuous'."
            )

    def single_fidelity(self) -> "Surrogate | None":
        """Return the same model for the target alone, or None. It is used while no cheap level is trusted.

        Offer one only if the fidelities are linked linearly: that lets a correlation test put a cheap level
        on probation, and the test would miss any other relation.
        """
        return None

    @abstractmethod
    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        """Fit the model to one output, and return its posterior.

        Args:
            data: The observations, in the output's own units.
            domain: The design variables and fidelity levels of the problem.
            previous: An earlier posterior of this surrogate, whose hyperparameters are the starting
                point. Defaults to None, which starts from their default values.
            tune: Whether to optimize the hyperparameters. If false, they stay at the starting point.
                Defaults to True.
        """


View = PosteriorView  # The released name.
