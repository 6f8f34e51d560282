"""The policy on when a cheap level is trusted, and how much of the budget it may then have.

- **Probation.** A level whose first few pairs with the target show no correlation gets no more of its
  initial design. The campaign goes on at the target, and the level only repeats those designs. It is back
  once the pairs correlate, and out if they never do. Its results are then in no model.
- **Allowance.** A few target results can make any cheap level look good. So cheap runs have a sixth of the
  budget, and more only as their correlation is proven.
- **Screening.** A design that may well break a limit gets a few cheap runs first, whatever the allowance.
- **Exploration.** Within its allowance, a level runs designs of its own, the more the cheaper it is.
- **Promotion.** In a finite space, the last run checks the best cheap result rather than a long shot.
- **Patience.** A fidelity rule may bound what cheap runs in a row can cost.
"""

import itertools
import logging
import math
from collections.abc import Callable

import numpy as np
from scipy.special import stdtr
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.initial_design import FIRST_PAIRS, PROOF_RUNS, budget_in_runs, pairs_needed
from mfbo_ray.proposal.parts import FidelityRule
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.surrogates.base import at_level, tensor

logger = logging.getLogger(__name__)

_PLAUSIBLE = -0.95, 0.7  # A budget of under PROOF_RUNS takes a correlation beyond these bounds for enough.
_UNPROVEN_SHARE = 1 / 6  # Of the budget: what cheap runs may have before anything is proven.
_VERDICT_RESULTS = 4  # Target results that it takes to judge a cheap level.
# A design that is less than _SAFE to keep the limits may have cheap runs that cost _SCREENING target runs.
_SAFE, _SCREENING = 0.8, 0.5
_PROMOTABLE = 12  # The best cheap results, of which the last run may check one.
_ENDGAME = 0.25  # Of the budget: the last part, in which no cheap run explores.
_PAIRS, _MOST_PAIRS = 10, 60
_SHARE = 0.02  # Of the budget: what a large campaign spends on further pairs.
# The p-values that prove a correlation, of either sign. Small, since each new pair is another try.
_ALIKE, _OPPOSED = 0.01, 0.003


class Probation:
    """Keeps a correlation test for each of the cheap `levels`, and says which are on probation.

    `results` gives the finished trials, and `sizes` those of the initial design. Pairs count from any region.
    """

    def __init__(
        self,
        history: TrialHistory,
        levels: list[int],
        results: Callable[[], Dataset],
        sizes: Callable[[], list[int]],
    ) -> None:
        self._history = history
        self._sizes = sizes
        self._tests = {level: CorrelationTest(history, level) for level in levels}
        self._results = results
        self._doubted: list[int] = []

    @property
    def pairs_needed(self) -> int:
        """How many target runs the initial design must have for the tests, or 0 if there are none."""
        return pairs_needed(self._history, len(self._tests))

    def levels(self, left: Callable[[int], int], at_once: int) -> list[int]:
        """The levels that are on probation or out.

        `left` gives the runs that a level's initial design still lacks. Without any, it is paid for, and the
        level is left to the fidelity rule. Nor does probation begin for fewer than the trials that run
        `at_once`: to save those, it would give every worker a run of the target.
        """
        if not self.pairs_needed:
            return []
        out = self.set_aside()
        self._doubted = [
            level
            for level, test in self._tests.items()
            if (level in out or left(level) >= (1 if level in self._doubted else at_once))
            and test.in_doubt(self._results())
        ]
        return self._doubted

    def set_aside(self) -> frozenset[int]:
        """The levels that are out. Asking changes nothing, and the answer follows from the trials.

        As in `levels`, only those are tested that have not had their initial design.
        """
        out = set()
        for level, test in self._tests.items() if self.pairs_needed else ():
            verdict = test.verdict
            if verdict is None and sum(self._results().tally[level]) < self._sizes()[level]:
                verdict = test.judge(self._results())[0]
            if verdict is False:
                out.add(level)
        return frozenset(out)

    def repeat(self, level: int) -> Design | None:
        """A design of the target for a level on probation to run, which gives another pair."""
        return self._tests[level].unpaired()


def within_allowance(state: RegionState, belief: Belief, levels: list[int]) -> list[int]:
    """Those of `levels` whose allowance is not used up, and the target, which is the last."""
    share, results = float(state.history.cheap_spent) / state.history.budget, _target_results(state)
    return [
        *(t for t in levels[:-1] if share < state.parts.fidelity.allowance(belief, t, results)),
        levels[-1],
    ]


def rated_design(state: RegionState, level: int, size: int) -> Design | None:
    """A design for the target's initial design of this `size`, from those with a result at the cheap level.

    They are taken from the more nearly feasible half, at evenly spaced ranks. A level that lacks an output
    rates none.
    """
    history, dataset = state.history, state.dataset()
    if any(lacking == level for _, lacking in dataset.missing_outputs()):
        return None
    ranked = dataset.best_points(4 * size, level)[:, :-1]
    share = state.counts()[-1] % size / max(size - 1, 1) / 2
    designs = map(history.problem.space.decode, ranked[int(share * (len(ranked) - 1)) :])
    return next((x for x in designs if history.open_levels(x, [history.target])), None)


def design_to_promote(state: RegionState, belief: Belief, chosen: Array) -> Array | None:
    """In a finite space, a design for the last run, unless the `chosen` one is expected to be better.

    It has the best cheap result of those that the target has not run, and that seem feasible. A few pairs can
    make a model too sure of how the levels differ, and no neighbour can make up for a design that is missed.
    """
    history, dataset, level = state.history, state.dataset(), belief.target - 1
    last = history.runs_left < 2 and history.affordable() == [belief.target]
    if not (
        last and level >= 0 and history.problem.space.size < math.inf and state.parts.fidelity.screens_levels
    ):
        return None
    if belief.incumbent is None or belief.others or belief.objective.correlations()[level] < _PLAUSIBLE[1]:
        return None
    if belief.with_incumbent(at_level(tensor(chosen[None]), belief.target)).incumbent != belief.incumbent:
        return None
    within = history.problem.space.within(dataset.points[:, :-1])
    rows = np.flatnonzero(dataset.given[:, 0] & (dataset.points[:, -1] == level) & within)
    ranked = dataset.points[rows[np.argsort(dataset.values[rows, 0], kind="stable")[:_PROMOTABLE]], :-1]
    for point in belief.likely_feasible(at_level(tensor(ranked), belief.target)).numpy():
        if history.open_levels(history.problem.space.decode(point[:-1]), [belief.target]):
            return point[:-1]
    return None


def needs_screening(history: TrialHistory, belief: Belief, x: Tensor) -> bool:
    """Whether the design x (1, d) may well break a limit, so that cheap runs may check it first."""
    if not belief.constraints or history.cheap_streak >= _SCREENING * history.costs.typical(history.target):
        return False
    return float(belief.log_feasibility(belief.views(x))) < math.log(_SAFE)


def level_to_explore(state: RegionState, belief: Belief, levels: list[int]) -> int | None:
    """The cheapest of `levels` that has not had its exploring runs since the last run of the target."""
    history, rule = state.history, state.parts.fidelity
    if float(history.left) < _ENDGAME * history.budget:
        return None
    streak = list(itertools.takewhile(lambda level: level != history.target, reversed(history.chosen)))
    for level in within_allowance(state, belief, levels)[:-1]:
        ratio = history.costs.typical(history.target) / history.costs.typical(level)
        if streak.count(level) + 1 <= rule.exploring_runs(belief, level, ratio):
            return level
    return None


def proven_share(belief: Belief, level: int, results: int) -> float:
    """A sceptical rule's allowance after so many target results.

    It is a sixth, plus the square of the correlation's lower 95% bound, from Fisher's transform.
    """
    outputs = [p for place, p in enumerate(belief.outputs) if (place, level) not in belief.missing_outputs]
    correlation = min(max((abs(float(p.correlations()[level])) for p in outputs), default=0), 1 - 1e-9)
    bound = math.atanh(correlation) - 1.65 / math.sqrt(results - 2) if results > 2 else 0
    return _UNPROVEN_SHARE + math.tanh(max(bound, 0)) ** 2


def is_overdue(history: TrialHistory, rule: FidelityRule) -> bool:
    """Whether cheap runs in a row have cost what the rule's patience allows, so that the target is next."""
    return history.cheap_streak >= rule.patience * history.costs.typical(history.target)


def verdict_is_pending(state: RegionState) -> bool:
    """Whether target runs that are under way will give the first fair judgement of the cheap levels."""
    return _target_results(state) < _VERDICT_RESULTS <= state.counts()[-1]


def may_fill_cheaply(state: RegionState, cheap: int) -> bool:
    """Whether a space-filling run may be at the level `cheap`. That is only while there is no model."""
    history, dataset = state.history, state.dataset()
    failed = dataset.points[~dataset.usable, -1]
    # A cheap level that only fails may waste no more than the target does.
    wasted = [
        (np.sum(failed == t) + (t == history.target)) * history.costs.typical(t)
        for t in (cheap, history.target)
    ]
    if state.ready or wasted[0] >= wasted[1] or not history.problem.space.dimension:
        return False
    if dataset.usable.sum() < 2:
        return True
    # The model lacks an output that only the target gives.
    asked = history.target in state.pending()[:, -1]
    return asked and history.cheap_spent < history.budget * _UNPROVEN_SHARE


def _target_results(state: RegionState) -> int:
    return state.models.dataset.tally[-1][0]


class CorrelationTest:
    """A sequential test of one cheap level, on the designs that have run both there and at the target."""

    def __init__(self, history: TrialHistory, level: int) -> None:
        self._history = history
        self._level = level
        #: Whether the level correlates with the target. None while that is open.
        self.verdict: bool | None = None
        self._unpaired: list[Array] = []

    def in_doubt(self, dataset: Dataset) -> bool:
        """Whether the level is on probation, or out."""
        if self.verdict is not None:
            return not self.verdict
        self.verdict, pairs, self._unpaired = self.judge(dataset)
        if self.verdict is False:
            logger.warning(
                "The fidelity %r shows no correlation with the target on %d designs, so it runs no more "
                "and its results are set aside. To keep using it, set the strategy's fidelity to 'variance'.",
                *(label(self._history.problem.fidelities[self._level].name), pairs),
            )
        return pairs >= FIRST_PAIRS and not self.verdict

    def judge(self, dataset: Dataset) -> tuple[bool | None, int, list[Array]]:
        """The verdict on these results, the number of pairs, and the designs that would give further ones."""
        history, rows = self._history, np.flatnonzero(dataset.usable)
        levels = dataset.points[rows, -1]
        cheap = {_key(dataset, row): row for row in rows[levels == self._level]}
        partners = {row: cheap.get(_key(dataset, row)) for row in rows[levels == history.target]}
        hasty, affordable = (
            budget_in_runs(history) < PROOF_RUNS,
            _SHARE * history.budget / history.costs.typical(self._level),
        )
        most = int(np.clip(affordable, _PAIRS - 4 * hasty, _MOST_PAIRS))
        pairs = np.array([pair for pair in partners.items() if pair[1] is not None][:most])
        if any(
            _correlated(dataset.simulated[pairs[:count]], hasty)
            for count in range(FIRST_PAIRS, len(pairs) + 1)
        ):
            return True, len(pairs), []
        if len(pairs) == most or (len(pairs) >= FIRST_PAIRS and len(partners) > 3 * most):
            return False, len(pairs), []
        alone = dataset.points[[row for row, other in partners.items() if other is None], :-1]
        return None, len(pairs), list(alone[history.problem.space.within(alone)])

    def unpaired(self) -> Design | None:
        """A design of the target that the level has yet to run."""
        history = self._history
        designs = (history.problem.space.decode(unit) for unit in self._unpaired)
        return next(
            (x for x in designs if not history.has_run(x, self._level) and history.problem.allows(x)), None
        )


def _key(dataset: Dataset, row: int) -> bytes:
    return dataset.points[row, :-1].round(9).tobytes()


def _correlated(pairs: Array, hasty: bool) -> bool:
    """Whether any output of (pairs, 2, outputs) has a significant Pearson's r, or if `hasty`, a high one."""
    centred, freedom = pairs - pairs.mean(0), len(pairs) - 2
    with np.errstate(all="ignore"):
        centred /= np.abs(centred).max(0)
        r = (centred.prod(1).sum(0) / np.sqrt((centred**2).sum(0).prod(0))).clip(-1, 1)
        chance = stdtr(freedom, -np.abs(r) * math.sqrt(freedom) / np.sqrt(1 - r**2))
    plausible = hasty & ((r < _PLAUSIBLE[0]) | (r > _PLAUSIBLE[1]))
    return bool((plausible | (chance < np.where(r > 0, _ALIKE, _OPPOSED))).any())
