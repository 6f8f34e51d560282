"""How much effort a proposal may take, which follows from the run times."""

from dataclasses import dataclass

import numpy as np

from mfbo_ray.proposal.history import TrialHistory

_FARM, _RUSH = 16, 4  # Trials at once, and results a second, from which proposals are hurried.
_LONG = 2.0  # Seconds for each trial at once: a target run so long always gets a careful proposal.
_YOUNG = 256  # Up to so many results, care takes little time and decides where the campaign goes.
_RECENT = 256  # The latest trials, which show the mix of levels.
# A block holds the trials that a farm starts in that time, or in a hurry that share of all in flight.
_BLOCK_SECONDS, _LARGEST_BLOCK = 0.15, 64
_RESULTS_EACH = 16  # Results that it takes for each design of a block.
_BLOCK_SHARE = 0.01  # Of the budget: the most that a block may cost, were all its runs at the target.


@dataclass(frozen=True)
class Pace:
    """The effort for a batch of proposals. By default it is the full one."""

    #: Whether results come so fast that a careful proposal, or waiting for a fit, would leave workers idle.
    hurried: bool = False
    #: How many designs are taken from one scoring of the candidates, and how many exploring cheap runs.
    block: int = 1
    exploring_block: int = 1
    #: Whether a hurried proposal also refines less, and hyperparameters are tuned less often.
    frugal: bool = False

    @classmethod
    def of(cls, history: TrialHistory, count: int) -> "Pace":
        """The pace for `count` more proposals. It reads no clock, so the same trials give the same pace."""
        at_once = len(history.pending) + count
        if at_once < _FARM or not (seconds := _run_times(history)):
            return cls()
        rate = at_once / np.take(seconds, history.points[-_RECENT:, -1].clip(0).astype(int)).mean()
        hurried = rate > _RUSH and seconds[-1] <= _LONG * at_once
        wanted = max(rate * _BLOCK_SECONDS, hurried * at_once / _LARGEST_BLOCK)
        block = int(max(min(wanted, len(history.finished) / _RESULTS_EACH, _LARGEST_BLOCK), 1))
        if not hurried:
            return cls(exploring_block=block)
        affordable = _BLOCK_SHARE * history.budget / history.costs.typical(history.target)
        return cls(True, int(np.clip(affordable, 1, block)), block, len(history.finished) > _YOUNG)


def _run_times(history: TrialHistory) -> list[float]:
    """The seconds of a run at each level, if any is measured. The others are guessed from their costs."""
    costs = history.costs
    seconds = [costs.seconds(level) for level in history.levels]
    if not any(seconds):
        return []
    known = max(level for level in history.levels if seconds[level])
    unit = seconds[known] / costs.typical(known)
    return [own or unit * costs.typical(level) for level, own in enumerate(seconds)]
