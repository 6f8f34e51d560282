"""The room that the known constraints leave, surveyed before the first trial."""

import itertools
import logging
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, listed
from mfbo_ray.problem.known_constraints import (
    EQUALITY_FIX,
    Formula,
    Linear,
    Rule,
    equalities_of,
    excess_of,
    rule_label,
)
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.feasible_sampling import MOST_LISTED, listed_designs, pin_forbidden, with_pins

logger = logging.getLogger(__name__)

_SAMPLE, _LARGE_SAMPLE = 512, 8192
_GENERATIONS = 400  # Of differential evolution: for one start, and for all the branches together.
_DESCENT = 150  # Steps, after an evolution that has failed.
_STARTS = 4
_SLIVER, _NO_WIDTH = 1e-4, 1e-7  # Of a variable's range. Designs closer than the latter count as one.


class Room:
    """Designs that keep the known constraints, from which samplers can start.

    Making it raises an `InputError` if there are none, and warns of what the search cannot reach. Its own
    draws have a fixed seed, so that the verdict does not depend on the campaign's.
    """

    def __init__(self, problem: Problem) -> None:
        #: Allowed designs (n, d), among them all of `rare`. Of candidates, all that are allowed.
        self.starts = np.zeros((0, problem.space.dimension))
        #: A design for each choice, and each branch of an `or`, that random draws miss.
        self.rare = self.starts
        if (rows := problem.space.rows) is not None:
            self.starts = rows[problem.allowed(rows)] if problem.rules else rows
            if not len(self.starts):
                rules = listed(list(map(rule_label, problem.rules)))
                raise InputError(f"no row of candidates keeps {rules}. Loosen that, or add rows.")
        elif problem.rules:
            survey = _Survey(problem)
            found = survey.anywhere()
            self.rare = np.vstack([self.rare, *(survey.branches(found) if len(found) else [])])
            self.starts = np.vstack([found[:_STARTS], self.rare])

    @classmethod
    def of(cls, problem: Problem) -> "Room":
        """The problem's room. It is kept with the problem, so that a campaign surveys and warns once."""
        if "_room" not in vars(problem):
            vars(problem)["_room"] = cls(problem)
        return vars(problem)["_room"]


def _descend(violation: Callable[[Array], Array], point: Array, axes: list[int]) -> None:
    """Evaluate `violation` along Polyak's subgradient steps, which cope with more axes than evolution."""
    for _ in range(_DESCENT):
        shifts = np.where(point[axes] > 0.5, -1e-6, 1e-6)
        values = violation(np.vstack([point, point + shifts[:, None] * np.eye(len(point))[axes]]).T)
        slope = (values[1:] - values[0]) / shifts
        slope[point[axes] == (slope < 0)] = 0  # It is at the bound that it is pushed against.
        if values[0] <= 0 or not slope @ slope:
            return
        # Overshooting lands inside the allowed part, not on its edge.
        point[axes] = (point[axes] - 1.5 * values[0] * slope / (slope @ slope)).clip(0, 1)


class _Survey:
    """A search for allowed designs, with a bounded number of evaluations of the rules."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        self._rng = np.random.default_rng(0)
        self._small = self._space.size <= _LARGE_SAMPLE
        #: For each design that differential evolution has tried, the rules that it keeps.
        self._kept: list[NDArray[np.bool_]] = []

    def anywhere(self) -> Array:
        """Some allowed designs, or all in a small space."""
        space = self._space
        if self._small:
            found = self._listed(_LARGE_SAMPLE, _LARGE_SAMPLE)
        elif not len(found := self._sample(_SAMPLE)):
            found = self._evolve(_STARTS, _GENERATIONS)
            # Where independent starts agree, the allowed range is short. Where they differ, it is a surface.
            short = np.ptp(found, axis=0) < _SLIVER if len(found) > 1 else np.False_
            if len(found) and not (self._stuck(found, _NO_WIDTH) & ~short).any():
                self._warn_of_sliver(found, "")
                return found
            if len(found):
                self._kept = [self._kept_nearby(found)]
            found = self._sample(_LARGE_SAMPLE)
            if not len(found) and space.size < np.inf:
                found = self._listed(_STARTS, MOST_LISTED if space.size <= MOST_LISTED else 4 * _LARGE_SAMPLE)
        if not len(found):
            self._refuse()
        return found

    def branches(self, found: Array) -> Iterator[Array]:
        """A design for each branch and choice that `found` lacks. A warning names those that have none."""
        space, missed = self._space, []
        designs, last = list(map(space.decode, found)), len(self._kept) + _GENERATIONS
        for label, goal, fixed in self._goals():
            if any(excess_of(goal, x) <= 0 for x in designs):
                continue
            switched = found[:32].copy()
            switched[:, list(fixed)] = list(fixed.values())
            if fixed and self._problem.allowed(switched).any():
                continue
            left = 0 if self._small else min(last - len(self._kept), _GENERATIONS // 2)
            if left > 0 and len(start := self._evolve(1, left, goal, fixed)):
                self._warn_of_sliver(start, f" in {label}")
                designs.append(space.decode(start[0]))
                yield start
            else:
                missed.append(label)
        if missed:
            logger.warning(
                "No design that keeps the known constraints was found for %s. The search may never try "
                "that. If it should, loosen the constraints there.%s",
                listed(missed),
                self._hints(list(self._problem.rules)),
            )

    def _goals(self) -> Iterator[tuple[str, Rule, dict[int, float]]]:
        """Each branch and choice: its name, the rule that tells it, and the coordinates that it fixes."""
        for number, rule in enumerate(self._problem.rules):
            for branch in rule.branches if isinstance(rule, Formula) else []:
                yield f'the branch "{branch.text}" of {self._key(number)}', branch, {}
        for axis, (name, variable) in enumerate(self._space.free.items()):
            if not variable.ordered and name in self._problem.variables:
                for choice in variable.values:
                    yield (
                        f"the choice {name} = {choice!r}",
                        lambda x, name=name, choice=choice: x[name] == choice,  # type: ignore[misc]
                        {axis: variable.encode(choice)},
                    )

    def _draw(self, count: int) -> Array:
        return self._space.snap(self._space.spread(self._rng.random((count, self._space.dimension))))

    def _sample(self, count: int) -> Array:
        units = pin_forbidden(self._problem, self._draw(count))
        return units[self._problem.allowed(units)]

    def _listed(self, count: int, among: int) -> Array:
        units = list(map(self._space.encode, itertools.islice(listed_designs(self._problem, among), count)))
        return np.reshape(units, (len(units), self._space.dimension))

    def _evolve(
        self, count: int, generations: int, goal: Rule | None = None, fixed: dict[int, float] | None = None
    ) -> Array:
        """Allowed designs from up to `count` runs of differential evolution on the summed violations.

        The genes are the coordinates, and then one for each variable that can be pinned.
        """
        import scipy.optimize  # Slow to import, and few problems need it before their first trial.

        space, found = self._space, list[Array]()
        genes = space.dimension + len(space.pins)

        def violation(columns: Array) -> Array:
            units, pins = np.split(columns.T, [space.dimension], axis=1)
            units = with_pins(space, space.snap(units), 2 * pins - 1)
            table = self._problem.excesses(units)
            self._kept.append(table <= 0)
            total = table.clip(0, 1e100).sum(1)
            if goal:
                total += np.clip([excess_of(goal, space.decode(unit)) for unit in units], 0, 1e100)
            if len(found) == run and total.min() <= 0:
                found.append(units[total.argmin()])
            return total

        for run in range(count):
            best = scipy.optimize.differential_evolution(
                violation,
                [((fixed or {}).get(i, 0), (fixed or {}).get(i, 1)) for i in range(genes)],
                popsize=max(60 // genes, 2),
                maxiter=generations,
                tol=1e-9,
                polish=False,
                vectorized=True,
                updating="deferred",
                callback=lambda intermediate_result: intermediate_result.fun <= 0,
                rng=self._rng,
            ).x
            if len(found) == run:
                _descend(
                    violation, best, [axis for axis in range(space.dimension) if axis not in (fixed or {})]
                )
            if len(found) == run:
                break
        return np.reshape(found, (len(found), space.dimension))

    def _stuck(self, units: Array, step: float) -> NDArray[np.bool_]:
        """Which axes are real, not pinned or tied, and cannot move by `step` from any design."""
        stuck, tied = np.zeros(self._space.dimension, dtype=bool), self._space.equalities
        for axis, (name, variable) in enumerate(self._space.free.items()):
            if tied and name in tied.names:
                continue
            if variable.size == np.inf and not set(units[:, axis]) <= set(self._space.pins.get(name, ())):
                moved = np.vstack([units, units])
                moved[:, axis] += np.repeat([-step, step], len(units))
                stuck[axis] = not self._problem.allowed(moved[np.abs(moved[:, axis] - 0.5) <= 0.5]).any()
        return stuck

    def _kept_nearby(self, units: Array) -> NDArray[np.bool_]:
        """For designs just beside the given ones, the rules that they keep."""
        near = units.repeat(16, axis=0)
        near += self._rng.normal(0, _SLIVER, near.shape)
        return self._problem.excesses(self._space.snap(near)) <= 0

    def _warn_of_sliver(self, units: Array, where: str) -> None:
        if names := list(itertools.compress(self._space.free, self._stuck(units, _SLIVER))):
            logger.warning(
                "%s leaves %s only a sliver%s, in which the search can hardly move. Loosen it, or narrow the "
                "bounds to what it allows.%s",
                self._named(np.flatnonzero(~self._kept_nearby(units).all(0)).tolist()) or "known",
                ", ".join(names),
                where,
                self._hints([]) if names[1:] else "",
            )

    def _named(self, numbers: list[int]) -> str:
        return " together with ".join(
            f"{self._key(n)} ({rule_label(self._problem.rules[n])})" for n in numbers
        )

    def _key(self, number: int) -> str:
        """What a rule is called in the problem."""
        limits = [f"the limit on {name}" for name in self._problem.exact_limits]
        return [*(f"known[{n}]" for n in range(len(self._problem.rules) - len(limits))), *limits][number]

    def _refuse(self) -> None:
        """Raise an error that names a set of rules which no design kept, and from which none can be left out.

        A function may allow a region that no search finds but the user's data lie in, so it gets a warning.
        """
        problem, space = self._problem, self._space
        units = np.array(list(map(space.encode, space.designs()))) if self._small else self._draw(_SAMPLE)
        kept = np.vstack([problem.excesses(units) <= 0, *self._kept])
        kept, blamed = kept[~kept.all(1)], list(range(len(problem.rules)))
        for number in reversed(range(len(blamed))):
            if not kept[:, (others := [other for other in blamed if other != number])].all(1).any():
                blamed = others
        # Every design that was tried had been moved towards the equalities.
        tying = [
            number for number, rule in enumerate(problem.rules) if equalities_of([rule], problem.variables)
        ]
        blamed = sorted({*blamed, *tying})
        rules = [problem.rules[number] for number in blamed]
        message = (
            f"{'no design keeps' if self._small else 'no room to search was found within'} "
            f"{self._named(blamed)}. Loosen or remove {'one of them' if blamed[1:] else 'it'}, or widen the "
            f"variables' bounds." + self._hints(rules)
        )
        if self._small or all(isinstance(rule, Linear | Formula) for rule in rules):
            raise InputError(message)
        logger.warning("Unless earlier data show a design that may run, nothing will: %s", message)

    def _hints(self, rules: list[Rule]) -> str:
        reals = self._space.size == np.inf and not self._space.equalities
        functions = not self._small and not all(isinstance(rule, Linear | Formula) for rule in rules)
        return reals * f" If real variables are tied by an equality, in any spelling: {EQUALITY_FIX}" + (
            functions * " A function that allows little should return a number that is above 0 by as much "
            "as the design is off, in place of False."
        )
