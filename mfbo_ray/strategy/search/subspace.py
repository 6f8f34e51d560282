"""Searches for objectives that vary along a few directions only (the review's section 7.2.1)."""

import logging
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, boolean, whole
from mfbo_ray.problem.trial import ADDED, ENQUEUED, FIRST, Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.region import Region, Regions
from mfbo_ray.proposal.search import Search
from mfbo_ray.strategy.search.ranking import WORST, rank_of
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, Surrogate, at_level, levels_of, tensor
from mfbo_ray.surrogates.core.map_fit import log_density
from mfbo_ray.surrogates.input_transforms import InputTransform, TransformedSurrogate

logger = logging.getLogger(__name__)

_STALL = 5  # An embedding doubles after this many target results for each of its axes bring no gain.
_MOST_ACTIVE, _ACTIVE_SHARE = 6, 0.97
_ROWS = 400


def with_categories(matrix: Tensor, ordered: np.ndarray) -> Tensor:
    """From a matrix on the ordered axes, one on all, which passes the categorical ones through."""
    eye = tensor(np.eye(len(ordered)))
    return torch.cat([eye[:, ordered] @ matrix, eye[:, ~ordered]], 1)


class _NeedsOrder(Search):
    def check(self, problem: Problem, surrogate: Surrogate) -> None:
        if problem.space.ordered.sum() < 2:
            raise InputError("it needs two real or integer variables, or more. Use the search 'global'.")


@dataclass(frozen=True, kw_only=True)
class Embedding(_NeedsOrder):
    """A random linear embedding in which each variable follows one of `dimension` axes, up or down.

    That is HeSBO (Nayebi et al. 2019), which never leaves the bounds. Two variables that matter may share
    an axis, so with `grow` the axes are split in two whenever the search stalls (Papenmeier et al. 2022).
    Earlier data lie outside the embedding, and stay out of its model.

    Args:
        dimension: The number of axes at the start. The default is 8.
        grow: Whether the axes are split when the search stalls. The default is True.
        seed: The seed that assigns variables to axes. The default is 0.
    """

    dimension: int = 8
    grow: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dimension", whole("dimension", self.dimension, least=1))
        object.__setattr__(self, "seed", whole("seed", self.seed, least=0))
        boolean("grow", self.grow)

    def start(self, problem: Problem) -> Regions:
        return _Embeddings(self, problem)


class _Embedded(Region):
    def __init__(self, problem: Problem, size: int, seed: int) -> None:
        ordered, rng = problem.space.ordered, np.random.default_rng([seed, 3])
        count = int(ordered.sum())
        self.size = min(size, count)
        super().__init__(problem, f"embedding-{self.size}")
        # Doubling the size splits each of these bins, so the old embedding lies within the new.
        bins = np.unique(rng.permutation(count) * size // count, return_inverse=True)[1]
        lift = np.eye(self.size)[bins] * rng.choice([-1, 1], (count, 1))
        self._lift = with_categories(tensor(lift), ordered).numpy()
        self._first = np.abs(self._lift).argmax(0)

    def sees(self, trial: Trial) -> bool:
        return trial.origin not in (ADDED, ENQUEUED, FIRST)

    def model(self, surrogate: Surrogate) -> Surrogate:
        structure = InputTransform(tensor(self._lift / np.abs(self._lift).sum(0)))
        return TransformedSurrogate(surrogate, lambda *_: structure, exact=True)

    def place(self, units: Array) -> Array:
        """Each axis takes its value from its first variable, which keeps a uniform design uniform."""
        axes = (units[:, self._first] - 0.5) * self._lift[self._first].diagonal()
        return axes @ self._lift.T + 0.5


class _Embeddings(Regions):
    def __init__(self, options: Embedding, problem: Problem) -> None:
        self._options, self._problem, self._size = options, problem, options.dimension
        self._best, self._stalled = WORST, 0
        self._first: float | None = None
        self._warned = False
        super().__init__([_Embedded(problem, self._size, options.seed)])

    def record(self, trial: Trial) -> None:
        problem = self._problem
        if trial.origin == ADDED and not self._warned:
            logger.warning(
                "Earlier data, from trial %d on, lie outside the embedding and are set aside. For a model "
                "that learns from them, use the search 'active-subspace' or 'global'.",
                trial.id,
            )
            self._warned = True
        if trial.value is None or trial.fidelity != problem.target.name or not self.live[0].sees(trial):
            return
        if (rank := rank_of(problem, trial)) == WORST:
            return
        self._first = rank[1] if self._first is None else self._first
        gained = rank < (self._best[0], self._best[1] - 1e-3 * abs(self._first - rank[1]))
        self._best, self._stalled = min(self._best, rank), 0 if gained else self._stalled + 1
        if self._options.grow and self._stalled >= _STALL * self._size < _STALL * problem.space.ordered.sum():
            self._size, self._stalled = 2 * self._size, 0
            self.live = [_Embedded(problem, self._size, self._options.seed)]


class LearnedEmbedding(_NeedsOrder):
    """The base of the searches whose model sees the designs through a map learned from the results."""

    def start(self, problem: Problem) -> Regions:
        return Regions([_Learned(problem, self)])

    @abstractmethod
    def learn(self, data: Observations, domain: Domain, old: InputTransform | None) -> InputTransform: ...


@dataclass(frozen=True, kw_only=True)
class ActiveSubspace(LearnedEmbedding):
    """A search whose model sees only the directions in which the objective varies most (Constantine 2014).

    They are the leading eigenvectors of the mean square gradient of a GP on the level with the most results,
    refined by its likelihood (Tripathy et al. 2016), and learned anew as the data grow.

    Args:
        dimension: The number of directions. By default as many are kept as hold 97% of the eigenvalues, and
            at most six.
    """

    dimension: int | None = None

    def __post_init__(self) -> None:
        if self.dimension is not None:
            object.__setattr__(self, "dimension", whole("dimension", self.dimension, least=1))

    def learn(self, data: Observations, domain: Domain, old: InputTransform | None) -> InputTransform:
        x, y = richest_level(data, _ROWS)
        ordered = np.array(domain.categories) == 0
        directions = active_directions(x[:, ordered], y, self.dimension)
        # Uniform designs then fill the unit interval, to three and a half deviations each way.
        return InputTransform(with_categories(directions / 2, ordered), results=len(data))


class _Learned(Region):
    def __init__(self, problem: Problem, search: LearnedEmbedding) -> None:
        super().__init__(problem)
        self._search = search

    def model(self, surrogate: Surrogate) -> Surrogate:
        return TransformedSurrogate(surrogate, self._search.learn)


def richest_level(data: Observations, most: int) -> tuple[Tensor, Tensor]:
    """Designs and standardized values of the level with the most results: `most`, evenly over time."""
    rows = (levels_of(data.points) == levels_of(data.points).mode().values).nonzero()[:, 0]
    rows = rows[torch.linspace(0, len(rows) - 1, min(most, len(rows))).long()]
    values = data.values[rows] - data.values[rows].mean()
    return data.points[rows, :-1], values / values.square().mean().sqrt().clamp_min(1e-300)


def active_directions(x: Tensor, y: Tensor, count: int | None) -> Tensor:
    """Orthonormal columns (d, k), the most active first."""
    points = at_level(x, 0)
    pilot = GP().fit(Observations(points, y, 0 * y), Domain((0,) * x.shape[1], 1, noisy=True))
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(pilot.mean(points.requires_grad_()).sum(), points)
    _, sizes, vectors = torch.linalg.svd(slopes[:, :-1] / len(x) ** 0.5, full_matrices=False)
    width = min(count or _MOST_ACTIVE, len(sizes))
    vectors, sizes, _ = torch.linalg.svd(
        _refined(x, y, vectors[:width].T * sizes[:width]), full_matrices=False
    )
    shares = sizes.square().cumsum(0) / sizes.square().sum().clamp_min(1e-300)
    return vectors[:, : count or int((shares < _ACTIVE_SHARE).sum()) + 1]


def feature_likelihood(z: Tensor, y: Tensor, log_variances: Tensor) -> Tensor:
    """log p(y) under the kernel s exp(−|z − z′|² / 2), plus noise. `log_variances` are of s and the noise."""
    norms, (signal, noise) = z.square().sum(1), log_variances.exp()
    kernel = signal * (z @ z.T - (norms[:, None] + norms) / 2).exp() + 1 + noise * torch.eye(len(z))
    return log_density(kernel, y)


def _refined(x: Tensor, y: Tensor, start: Tensor) -> Tensor:
    """The W of greatest posterior density for the kernel s exp(−|(x − x′) W|² / 2), plus noise."""

    def loss(flat: Array) -> tuple[float, Array]:
        free = tensor(flat).requires_grad_()
        fit = feature_likelihood((x - 0.5) @ free[2:].view(start.shape), y, free[:2])
        # Each direction must earn its length, so that needless ones shrink away.
        lengths = torch.linalg.svdvals(free[2:].view(start.shape))
        total = 0.5 * len(start) * lengths.square().add(0.05).log().sum() - fit
        return total.item(), torch.autograd.grad(total, free)[0].numpy()

    flat = np.concatenate([[0, -2], start.numpy().ravel()])
    bounds = [(-3, 4), (-7, 1), *[(None, None)] * start.numel()]
    with torch.enable_grad():
        end = scipy.optimize.minimize(
            loss, flat, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 120}
        )
    return tensor(end.x[2:]).view(start.shape)
