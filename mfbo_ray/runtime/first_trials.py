"""A new campaign's first trials under the default strategy, proposed without torch.

Torch takes as long to import as Ray takes to start. So the driver starts these trials, and the coordinator
loads it while they run, and then takes them over as it would from a coordinator that had died.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

from mfbo_ray.optimizer.results import new_trial
from mfbo_ray.optimizer.stopping import StoppingRules
from mfbo_ray.optimizer.strategy import Strategy, chosen_parts
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.input_limits import check_variables
from mfbo_ray.problem.queued import Queued
from mfbo_ray.problem.trial import Trial
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.initial_design import InitialDesign, SobolDesign, design_seed, pairs_needed
from mfbo_ray.storage.settings import Settings

_ORIGIN = "design"


class FirstTrials:
    """The trials that an optimizer with the default parts gives before it has any result.

    The constructor refuses the same settings as that optimizer.
    """

    @staticmethod
    def serves(problem: Problem, strategy: object) -> bool:
        """Whether all parts are the default ones, and the problem is none of the few that they refuse."""
        refused = problem.uncertain and (len(problem.objectives) > 1 or problem.candidates)
        return isinstance(strategy, Strategy) and not chosen_parts(strategy) and not refused

    def __init__(self, problem: Problem, strategy: Strategy, settings: Settings) -> None:
        check_variables(len(problem.variables))
        problem.warn_of_likely_mistakes()
        self._history = history = TrialHistory(problem, settings.budget, settings.max_trials)
        history.available = settings.available or {}
        StoppingRules(history, settings.goal, settings.patience)
        levels = list(history.levels)
        design = InitialDesign(history, levels, strategy.initial, screens_levels=True)
        # Neither the surrogate of a range nor the search under uncertainty puts a level on probation.
        tests = 0 if problem.range or problem.uncertain else history.target
        self._design, self._sizes = design, design.sizes(levels, pairs_needed(history, tests))
        self._seed = design_seed(settings.seed, _ORIGIN)

    def take(self, count: int, queue: Sequence[Queued]) -> list[Trial]:
        """Up to `count` trials: those of the `queue`, and then the initial design. Call it once."""
        trials = []
        for trial in islice(self._trials(queue), count):
            self._history.record(trial)
            trials.append(trial)
        return trials

    def _trials(self, queue: Sequence[Queued]) -> Iterator[Trial]:
        history, level_of = self._history, self._history.problem.level
        for entry in filter(history.fits, queue):
            yield new_trial(history, entry.x, level_of(entry.fidelity), entry.origin)
        counts = [sum(level_of(trial.fidelity) == t for trial in history.trials) for t in history.levels]

        def lacking(sizes: list[int]) -> list[int]:
            return [max(size - count, 0) for size, count in zip(sizes, counts, strict=True)]

        sequence = SobolDesign(history, self._seed, lambda units: units)
        while not history.used_up:
            levels = sorted({*history.affordable()} - history.unlicensed())
            if not (run := self._design.next(sequence, self._sizes, lacking, levels)):
                return
            counts[run[1]] += 1
            yield new_trial(history, *run, _ORIGIN)
