"""Keeping designs within the known constraints, however little of the box those leave."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.known_constraints import Linear
from mfbo_ray.problem.space import Design, Space
from mfbo_ray.problem.variables import Array

#: The most designs of a finite space that are gone through one by one.
MOST_LISTED = 10**6
_TRIES = (4, 8, 28)  # Shorter and shorter steps, tried so many at a time, before a walk stays where it is.
_SHORTEST = 1e-10  # A shorter step would only stray within the rounding of an equality.
_PATIENCE = 64  # Designs in a row that a walk has seen before, after which it ends.


def listed_designs(problem: Problem, among: int = MOST_LISTED) -> Iterator[Design]:
    """The allowed ones among the first designs of a finite space."""
    designs = itertools.islice(problem.space.designs(), among)
    while block := list(itertools.islice(designs, 1024)):
        for rule in problem.rules:
            if isinstance(rule, Linear):
                excess = rule({name: np.array([x[name] for x in block]) for name in rule.coefficients})
                block = list(itertools.compress(block, excess <= 0))
        yield from filter(problem.allows, block)


def with_pins(space: Space, units: Array, draws: Array) -> Array:
    """The rows with some variables pinned. A draw (n, pinned axes) from 0 to 1 picks a pin; below 0, none."""
    units = units.copy()
    for draw, (name, pins) in zip(draws.T, space.pins.items(), strict=True):
        picks = (draw[draw >= 0] * len(pins)).astype(int).clip(max=len(pins) - 1)
        units[draw >= 0, list(space.free).index(name)] = np.array(list(pins))[picks]
    return units


def pin_forbidden(problem: Problem, units: Array) -> Array:
    """The rows, with variables pinned where that makes a forbidden one allowed, as "h == 2" would ask."""
    space = problem.space
    if not space.pins:
        return units
    units, rows, rng = units.copy(), np.flatnonzero(~problem.allowed(units)), np.random.default_rng(0)
    for least in np.linspace(0, -2, min(2 * sum(map(len, space.pins.values())) - 1, 6)):
        draws = rng.uniform(least, 1, (len(rows), len(space.pins)))
        mended = problem.allowed(with_pins(space, units[rows], draws))
        done, draws, rows = rows[mended], draws[mended], rows[~mended]
        for column in rng.permutation(len(space.pins)) if len(space.pins) > 1 else []:
            fewer = draws.copy()
            fewer[:, column] = -1
            draws[problem.allowed(with_pins(space, units[done], fewer)), column] = -1
        units[done] = with_pins(space, units[done], draws)
    return units


def bisect_to_boundary(problem: Problem, units: Array, anchors: Array, halvings: int) -> Array:
    """Each forbidden row pinned, or else moved towards its anchor, which is allowed, to the boundary."""
    units = pin_forbidden(problem, units)
    snap, rows = problem.space.snap, np.flatnonzero(~problem.allowed(units))
    inside, outside = anchors[rows], units[rows]
    for _ in range(halvings if len(rows) else 0):
        middle = snap((inside + outside) / 2)
        allowed = problem.allowed(middle)[:, None]
        inside, outside = np.where(allowed, middle, inside), np.where(allowed, outside, middle)
    units = units.copy()
    units[rows] = inside
    return units


class HitAndRun:
    """Random walks from allowed `starts` (n, d), which take turns. They tend to the uniform distribution."""

    def __init__(self, problem: Problem, starts: Array, rng: np.random.Generator) -> None:
        self._problem = problem
        self._chains = starts.copy()
        self._rng = rng
        self._seen: set[tuple[Any, ...]] = set()
        self._repeats = 0

    def next(self) -> Array | None:
        """An allowed design that it has not given before, or None once it finds no more."""
        space = self._problem.space
        while self._repeats < _PATIENCE and self._chains.size:
            self._chains = np.roll(self._chains, -1, axis=0)
            for _ in range(3 * space.dimension):
                self._step()
            if (key := space.key(space.decode(self._chains[0]))) not in self._seen:
                self._seen.add(key)
                self._repeats = 0
                return self._chains[0].copy()
            self._repeats += 1
        return None

    def _step(self) -> None:
        """Slice sampling on a line through the first chain's design."""
        rng, problem, (count, dimension) = self._rng, self._problem, self._chains.shape
        # Along one axis, or two or all at once, or from one other chain to another, which follows a sliver.
        direction = rng.standard_normal((dimension,))
        direction[rng.permutation(dimension)[rng.choice([1, 2, dimension]) :]] = 0
        if count > 2 and rng.random() < 0.25:
            one, other = rng.choice(self._chains[1:], 2, replace=False)
            direction = one - other if (one != other).any() else direction
        direction /= np.linalg.norm(direction)
        ends = [(end := rng.random()) - 1, end]
        for tries in _TRIES:
            steps = []
            for draw in rng.random(tries).tolist():
                steps.append(ends[0] + draw * (ends[1] - ends[0]))
                ends[steps[-1] > 0] = steps[-1]
            moved = self._chains[0] + np.outer([step for step in steps if abs(step) > _SHORTEST], direction)
            moved = moved[((moved >= 0) & (moved <= 1)).all(1)]
            if len(moved := moved[problem.allowed(problem.space.snap(moved))]):
                self._chains[0] = problem.space.snap(moved[:1])[0] if problem.space.equalities else moved[0]
                return
