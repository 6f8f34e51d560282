"""The values of the uncertain inputs over which a statistic is taken.

*Outer* inputs are those whose worst counts, and *inner* ones are integrated over. A *setting* has a column
for each input: a tolerance's deviation, or another input's unit coordinate.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.distribution import Distribution
from mfbo_ray.problem.uncertainty import Interval, Scenarios, Tolerance
from mfbo_ray.problem.variables import Array, Categorical, Integer
from mfbo_ray.robust.importance_sampling import importance_sample

_LISTED = 512  # Scenarios are listed in full, and not sampled, while that takes at most this many cases.
_EACH = 8  # The fewest draws of the other inputs that go with a listed scenario.


@dataclass(frozen=True)
class InputSamples:
    """Samples of the uncertain inputs, called cases.

    Each of `outer` (I, K) goes with each of `inner` (J, K), which have `weights`. A setting is their sum.
    """

    outer: Array
    inner: Array
    weights: Array
    #: Whether `inner` is a sample, and not a full list of scenarios.
    sampled: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outer), len(self.inner)

    @property
    def settings(self) -> Array:
        return (self.outer[:, None] + self.inner).reshape(-1, self.outer.shape[1])

    def with_outer(self, row: Array) -> "InputSamples":
        known = (self.outer == row).all(axis=1).any()
        return self if known else replace(self, outer=np.vstack([self.outer, row]))


class UncertainInputs:
    """The problem's uncertain inputs: it samples them, and joins them with nominal designs into runs."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        #: The problem of the nominal designs alone.
        self.nominal = Problem(problem.variables, objectives={problem.objective: "min"}, known=problem.rules)
        self._names = [name for name in problem.sources if name in problem.space.free]
        sources = map(problem.sources.__getitem__, self._names)
        self._spreads = [s.spread if isinstance(s, Tolerance) else s for s in sources]

    def units(self, designs: Array, settings: Array) -> Array:
        """Rows (n, m, d) for each of the nominal `designs` (n, ·) in each of `settings` (m, K)."""
        space, nominal = self.problem.space, self.nominal.space
        units = np.empty((len(designs), len(settings), space.dimension))
        for axis, (name, variable) in enumerate(space.free.items()):
            if name not in self._names:
                units[..., axis] = designs[:, list(nominal.free).index(name), None]
                continue
            source, column = self.problem.sources[name], settings[:, self._names.index(name)]
            if isinstance(source, Tolerance) and not isinstance(variable, Categorical):
                column = variable.units(source.applied(nominal.column(name, designs)[:, None], column))
            units[..., axis] = column
        return units

    def designs(self, units: Array) -> Array:
        """The nominal designs nearest to rows (n, d) of the problem's space."""
        space, free = self.problem.space, self.nominal.space.free
        designs = np.empty((len(units), len(free)))
        for axis, (name, variable) in enumerate(free.items()):
            if name in self._names and not isinstance(variable, Categorical):
                designs[:, axis] = variable.units(space.column(name, units))
            else:
                designs[:, axis] = units[:, list(space.free).index(name)]
        return designs

    def outer(self, worst: bool) -> list[int]:
        """The columns of the intervals, or for a worst case, of all inputs."""
        return [k for k, spread in enumerate(self._spreads) if worst or isinstance(spread, Interval)]

    def cases(
        self,
        size: int,
        rng: np.random.Generator,
        *,
        worst: bool,
        risk: float | None,
        centres: Array | None = None,
    ) -> InputSamples:
        """About `size` cases, a power of two; more where both kinds of input, or many scenarios, need it.

        With a `risk`, they are to find the event of that probability, which lies near `centres` if they are
        given. These are rows of `at_normals`.
        """
        outer = self.outer(worst)
        inner = [k for k in range(len(self._names)) if k not in outer]
        extremes = self._extremes(outer, max(8, size // 64) if inner else size, rng)
        return InputSamples(extremes, *self._nodes(inner, size // 2 if outer else size, risk, centres, rng))

    def at_normals(self, normals: Array) -> Array:
        """The settings of the inner inputs for standard normal values (n, K), by each input's quantiles."""
        settings = np.zeros_like(normals)
        for column in set(range(len(self._names))) - set(self.outer(False)):
            settings[:, column] = self._quantile(column, ndtr(normals[:, column]))
        return settings

    def across(self, column: int, shares: Array) -> Array:
        """The settings of one input at `shares` of the way from one of its ends to the other."""
        spread = self._spreads[column]
        if isinstance(spread, Scenarios):
            return self._scenarios(column, np.minimum(shares * len(spread.values), len(spread.values) - 1))
        low, high = spread.span(self.problem.tail)
        return self._setting(column, low + shares * (high - low))

    def _extremes(self, columns: list[int], size: int, rng: np.random.Generator) -> Array:
        """The corners, where monotone outputs are worst, and points within."""
        if not columns:
            return np.zeros((1, len(self._names)))
        ends = [
            (np.arange(len(s.values)) + 0.5) / len(s.values)
            if isinstance(s, Scenarios)
            else np.array([0.0, 1])
            for s in map(self._spreads.__getitem__, columns)
        ]
        most = _LISTED if all(isinstance(self._spreads[k], Scenarios) for k in columns) else size
        if math.prod(map(len, ends)) <= most:
            corners = np.array(list(itertools.product(*ends)))
        else:
            corners = np.column_stack([rng.choice(end, size // 2) for end in ends])
        shares = np.vstack([corners, _sobol(len(columns), size // 2, rng)])
        settings = np.zeros((len(shares), len(self._names)))
        for column, share in zip(columns, shares.T, strict=True):
            settings[:, column] = self.across(column, share)
        return np.unique(settings, axis=0)

    def _nodes(
        self,
        columns: list[int],
        size: int,
        risk: float | None,
        centres: Array | None,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, bool]:
        """Settings, their weights, and whether they are a quasi-random sample."""
        listed = {k: s for k in columns if isinstance(s := self._spreads[k], Scenarios)}
        combinations = math.prod(len(s.values) for s in listed.values())
        each = 1 if len(listed) == len(columns) else max(size // combinations, _EACH)
        if combinations * each > max(size, _LISTED):
            listed, combinations, each = {}, 1, size
        drawn = [k for k in columns if k not in listed]
        settings, weights = np.zeros((combinations * each, len(self._names))), np.ones(combinations * each)
        picks = np.array(list(itertools.product(*(range(len(s.values)) for s in listed.values()))))
        for (column, scenarios), index in zip(listed.items(), picks.repeat(each, axis=0).T, strict=True):
            settings[:, column] = self._scenarios(column, index)
            weights *= np.array(scenarios.weights)[index]
        if drawn:
            normals = ndtri(_sobol(len(drawn), each, rng).clip(1e-12, 1 - 1e-12))
            normals, ratios = importance_sample(normals, risk, None if centres is None else centres[:, drawn])
            weights *= np.tile(ratios, combinations)
            for column, normal in zip(drawn, normals.T, strict=True):
                settings[:, column] = np.tile(self._quantile(column, ndtr(normal)), combinations)
        return settings, weights / weights.sum(), bool(drawn)

    def _quantile(self, column: int, probability: Array) -> Array:
        spread, tail = self._spreads[column], self.problem.tail
        if isinstance(spread, Scenarios):
            steps = np.cumsum(spread.weights)
            return self._scenarios(column, np.searchsorted(steps[:-1] / steps[-1], probability))
        assert isinstance(spread, Distribution)
        values = spread.quantile(probability.clip(tail / 100, 1 - tail / 100))
        return self._setting(column, values.clip(*spread.span(tail)))

    def _scenarios(self, column: int, index: np.ndarray) -> Array:
        axis, spread = self.problem.space.free[self._names[column]], self._spreads[column]
        assert isinstance(spread, Scenarios)
        return np.array(list(map(axis.encode, spread.values)))[index.astype(int)]

    def _setting(self, column: int, values: Array) -> Array:
        name = self._names[column]
        axis = self.problem.space.free[name]
        if isinstance(self.problem.sources[name], Tolerance):
            return values
        assert not isinstance(axis, Categorical)
        return axis.units(np.rint(values) if isinstance(axis, Integer) else values)


def _sobol(dimension: int, count: int, rng: np.random.Generator) -> Array:
    return qmc.Sobol(dimension, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
