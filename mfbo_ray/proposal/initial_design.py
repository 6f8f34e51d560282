"""The initial design: its size at each level, and the Sobol sequence that also fills in for a model.

It imports no torch, so that a campaign's first trials can run while that loads.
"""

import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, whole
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.feasible_sampling import HitAndRun, listed_designs, pin_forbidden
from mfbo_ray.proposal.history import TrialHistory

# Of the budget. With cheap levels, the target's runs are better spent where those point.
_CHEAP_SHARE, _TARGET_SHARE = 0.12, 0.1
_MISSES = 4096  # Sobol points in a row that are taken or forbidden, before the sequence is given up.
_HOPELESS = 256  # With under one allowed point in so many, hit-and-run takes over.
_LEAD = 6  # Cheap runs of the initial design that come before its first target run.
_LEAST_RUNS = 12  # With a budget of fewer target runs, a correlation test would cost more than it can save.
#: A budget of fewer target runs cannot wait for proof that a cheap level correlates with the target.
PROOF_RUNS = 30
#: The fewest designs, each run at a cheap level and at the target, on which their correlation is tested.
FIRST_PAIRS = 3

Sizes = int | Sequence[int] | Mapping[str, int]


@dataclass(frozen=True)
class InitialDesign:
    """The size of the initial design at each of the `levels` in use, and the order of its runs.

    `chosen` holds the user's sizes, if any. `screens_levels` is that of the fidelity rule.
    """

    history: TrialHistory
    levels: list[int]
    chosen: Sizes | None
    screens_levels: bool

    def sizes(
        self, trusted: list[int], least: int, adapt: Callable[[list[int]], list[int]] = list
    ) -> list[int]:
        """The size at each level. Unless they are `chosen`, they are adapted, and the target has `least`."""
        sizes = _initial_sizes(self.history, trusted, self.chosen)
        if self.chosen is None:
            sizes = adapt(sizes)
            sizes[-1] = max(sizes[-1], least)
        return sizes

    def next(
        self,
        sequence: "SobolDesign",
        sizes: list[int],
        lacking: Callable[[list[int]], list[int]],
        levels: list[int],
        doubted: Sequence[int] = (),
        rated: Callable[[int, int], Design | None] = lambda level, size: None,
    ) -> tuple[Design, int] | None:
        """The next design and its level, which is one of `levels`. None if they are all complete.

        Levels take turns, so that the first designs, which all levels share, give pairs early. With limits,
        and a rule that screens levels, cheap runs keep ahead and rule out hopeless designs: `rated` picks the
        target's from their results. `lacking` gives the runs that each level still needs for some sizes.
        """
        history, target = self.history, self.history.target
        if history.target_runs_left < 2 and len(self.levels) > 1:
            sizes = [*sizes[:-1], 0]  # The last target run is worth more where the cheap ones point.
        screened = self.screens_levels and self.chosen is None and bool(history.problem.constraints)
        ahead, left = _LEAD * screened * (self.levels[:-1] != list(doubted)), lacking(sizes)
        turns = {t: sizes[t] - left[t] + ahead * (t == target) for t in levels if left[t]}
        for level in sorted(turns, key=turns.__getitem__):
            x = ahead and level == target and rated(self.levels[-2], sizes[-1])
            if x := x or sequence.next(level):
                return x, level
        return None


def design_seed(seed: int, design: str) -> list[int]:
    """The seed of the Sobol sequence whose trials have the origin `design`."""
    return [seed, zlib.crc32(design.encode())]


def budget_in_runs(history: TrialHistory) -> float:
    return min(history.budget / history.costs.typical(history.target), history.max_trials or math.inf)


def pairs_needed(history: TrialHistory, tests: int) -> int:
    """The target runs that the correlation `tests` of so many cheap levels need, or 0 if they do not pay."""
    # Each of several sources may hold only a part of the target, and would fail a hasty test.
    least = _LEAST_RUNS if tests == 1 else PROOF_RUNS
    return FIRST_PAIRS if tests and budget_in_runs(history) >= least else 0


def _initial_sizes(history: TrialHistory, levels: list[int], initial: Sizes | None) -> list[int]:
    """The size of the initial design at each level. Only `levels` are in use."""
    problem, dimension = history.problem, history.problem.space.dimension
    trials, runs = history.max_trials or math.inf, budget_in_runs(history)
    sizes = [0] * len(problem.fidelities)
    cheap = levels[:-1]
    if problem.range and len(cheap) > 2:  # The cheapest, and one midway to show how the knobs act.
        logs = np.log([history.costs.typical(level) for level in levels])
        cheap = sorted({cheap[0], cheap[int(np.abs(logs[:-1] - (2 * logs[0] + logs[-1]) / 3).argmin())]})
    sizes[-1] = max(1, int(min(max(3, dimension + 1), runs * _TARGET_SHARE if cheap else (runs + 1) / 3)))
    # A random row of a table is seldom near the best, so there the model had better take over early.
    listed = bool(cheap) and problem.space.rows is not None
    sizes[-1], each = (min(sizes[-1], 3), 2) if listed else (sizes[-1], 10)
    most = max(each * dimension, 10) if dimension else 0
    for level in cheap:
        affordable = _CHEAP_SHARE * history.budget / len(cheap) / history.costs.typical(level)
        sizes[level] = int(min(max(affordable + 1e-9, sizes[-1]), most, trials / 3 / len(cheap)))
    for level, size in _chosen_sizes(problem, initial, [*cheap, history.target]).items():
        name = problem.fidelities[level].name
        sizes[level] = whole(f"initial size of {name!r}", size, least=0)
        if sizes[level] and level not in levels:
            raise InputError(
                f"initial asks for runs of {name!r}, which this strategy never uses. Set it to 0."
            )
    return sizes


def _chosen_sizes(problem: Problem, initial: Sizes | None, levels: list[int]) -> dict[int, int]:
    if initial is None:
        return {}
    if problem.range and isinstance(initial, Mapping | Sequence):
        if isinstance(initial, Mapping) or len(initial) != 2:
            raise InputError(
                f"initial needs the cheap and the target runs, such as [20, 3], not {initial!r}."
            )
        cheap = levels[:-1] or [0]
        shares = np.array_split(range(whole("initial", initial[0], least=0)), len(cheap))
        return {**dict(zip(cheap, map(len, shares), strict=True)), levels[-1]: initial[1]}
    if isinstance(initial, Mapping):
        return {problem.level(name): size for name, size in initial.items()}
    if not isinstance(initial, Sequence):
        return dict.fromkeys(levels, initial)
    if len(initial) != len(problem.fidelities):
        example = {fidelity.name: 5 for fidelity in problem.fidelities}
        raise InputError(f"initial needs one size for each fidelity, such as {example}, not {initial!r}.")
    return dict(enumerate(initial))


class SobolDesign:
    """One scrambled Sobol sequence for all levels, so that their designs are nested.

    `place` moves its points into the region. Where known constraints leave too little of the box for it
    to hit, a random walk within them takes over, and designs in branches that it would miss come first. It
    skips whatever the history holds, so a resumed campaign goes on from the same place. Candidates come in a
    random order instead.
    """

    def __init__(self, history: TrialHistory, seed: Sequence[int], place: Callable[[Array], Array]) -> None:
        from scipy.stats import qmc  # Slow to import: a campaign does that while Ray starts.

        self._history = history
        self._seed = seed
        self._place = place
        self._walk: HitAndRun | None = None
        self._sobol = qmc.Sobol(max(history.problem.space.dimension, 1), rng=np.random.default_rng(seed))
        self._units: list[Array] = list(history.room.rare)
        #: For each level that has run out, how many trials had been cancelled by then.
        self._spent: dict[int, int] = {}
        self._places = [0] * len(history.levels)

    def next(self, level: int) -> Design | None:
        """The next design that is new at `level`, or None if there is none."""
        problem = self._history.problem
        if self._spent.get(level) == self._history.cancelled:
            return None
        everything = listed_designs(problem) if problem.space.size < math.inf else iter(())
        # A resumed sequence first passes over all that has run.
        sobol = itertools.islice(self._sequence(level), _MISSES + len(self._history.trials))
        repeat = None
        for x in itertools.chain(sobol, everything):
            if problem.allows(x):
                if self._history.has_run(x, level):
                    repeat = repeat or (x if problem.noisy else None)
                elif self._history.was_discarded(x, level):  # It may have hung, so it comes last.
                    repeat = x
                else:
                    return x
        if repeat:
            return repeat
        self._spent[level] = self._history.cancelled
        return None

    def _sequence(self, level: int) -> Iterator[Design]:
        space = self._history.problem.space
        while True:
            if self._places[level] == len(self._units):
                self._units.extend(self._more())
                self._places[level] %= len(self._units)  # After a walk has ended, it starts over.
            self._places[level] += 1
            yield space.decode(self._units[self._places[level] - 1])

    def _more(self) -> list[Array]:
        problem, starts = self._history.problem, self._history.room.starts
        if problem.space.rows is not None:  # Sobol points would mostly be nearest to the table's outliers.
            return [] if self._units else list(np.random.default_rng(self._seed).permutation(starts))
        if self._walk is None:
            count = max(self._sobol.num_generated, 64)
            units = self._place(self._sobol.random(count)[:, : problem.space.dimension])
            units = pin_forbidden(problem, problem.space.spread(units))
            if count < 2 * _HOPELESS or problem.allowed(problem.space.snap(units)).mean() >= 1 / _HOPELESS:
                return list(units)
            if not len(starts):
                starts = np.reshape(self._history.points, (-1, problem.space.dimension + 1))[:, :-1]
                starts = starts[problem.allowed(starts) & problem.space.within(starts)]
            self._walk = HitAndRun(problem, starts, np.random.default_rng(self._seed))
        return [] if (unit := self._walk.next()) is None else [unit]
