"""What gradients change in a campaign, apart from its models. Without any, nothing changes.

- **Initial design.** A result with m derivatives counts as √(1 + m) results. That is less than the numbers
  it holds, since they all describe one place.
- **Acquisition optimizer.** A model with gradients knows the limits so well that the score is a narrow ridge
  along them, which L-BFGS-B needs more steps to follow.
- **Warnings.** Each contradiction is told once, and so are gradients that no model uses.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from mfbo_ray.problem.gradients import Contradiction
from mfbo_ray.proposal.dataset import Dataset, domain_of
from mfbo_ray.proposal.history import TrialHistory
from mfbo_ray.proposal.parts import Parts
from mfbo_ray.proposal.region_state import RegionState
from mfbo_ray.surrogates.core.derivatives import MAX_DERIVATIVES

logger = logging.getLogger(__name__)

# L-BFGS-B has _STEPS up to a model of _ROWS, and fewer beyond, as long as that is more than it usually has.
_STEPS, _ROWS, _USUAL_STEPS = 150, 400, 25


class GradientPolicy:
    """Follows the gradients that reach a campaign's regions, and adapts the proposals to them."""

    def __init__(self, history: TrialHistory, parts: Parts) -> None:
        self._effort = parts.acquisition_optimizer
        self._contradictions: frozenset[Contradiction] = frozenset()
        self._warned = False
        #: For each level, the mean number of derivatives that the models get with a value.
        self._derivatives = np.zeros(len(history.levels))

    @property
    def at_every_level(self) -> bool:
        """Whether all levels give gradients, so that one shared design shows how well they agree."""
        return bool(self._derivatives.all())

    def initial_sizes(self, sizes: list[int]) -> list[int]:
        """The sizes of an initial design that says about as much as one of `sizes` without gradients."""
        return [math.ceil(size / math.sqrt(1 + m)) for size, m in zip(sizes, self._derivatives, strict=True)]

    def update(self, states: list[RegionState]) -> None:
        """Take in the new results of the live regions."""
        counts = [self._update(state) for state in states if state.dataset().gradients is not None]
        if counts:
            self._derivatives = np.max(counts, 0)

    def _update(self, state: RegionState) -> np.ndarray:
        """Adapt one region, and return `_derivatives` as its results have them."""
        dataset, model = state.dataset(), state.region.model(state.parts.surrogate)
        if not model.uses_gradients(domain_of(dataset.problem)):
            self._warn_of_unused("surrogate" if model is state.parts.surrogate else "search")
            return 0 * self._derivatives
        if (problem := dataset.problem).matches or problem.formulas.lists:
            for name in sorted(filter(problem.is_list, {n for t in dataset.trials for n in t.gradient})):
                message = f"The models use no gradient of a list such as {name!r}, so only its values count."
                problem.warn_once("gradient of a list", message)
        proven = {each for each in dataset.contradictions if each.proven}
        for each in sorted(proven - self._contradictions, key=lambda each: each.message):
            logger.warning("%s", each.message)
        # A restart leaves out the closest results, which are the evidence. So it is told what is known.
        self._contradictions |= proven
        if dataset.distrusted != self._contradictions:
            dataset = state.models.dataset = replace(dataset, distrusted=self._contradictions)
        counts, levels = _derivative_counts(dataset), dataset.points[dataset.usable, -1].clip(0).astype(int)
        steps = int(_STEPS * min((_ROWS / (len(dataset) + min(counts.sum(), MAX_DERIVATIVES))) ** 2, 1))
        ridged = dataset.problem.constraints and counts.any() and not state.pace.hurried
        effort = replace(self._effort, steps=steps) if ridged and steps > _USUAL_STEPS else self._effort
        if self._effort.steps is None:
            state.parts = replace(state.parts, acquisition_optimizer=effort)
        size = len(self._derivatives)
        return np.bincount(levels, counts, size) / np.bincount(levels, minlength=size).clip(1)

    def _warn_of_unused(self, part: str) -> None:
        if not self._warned:
            logger.warning(
                "The simulator gives gradients, which the model of this %s cannot use, so only the values "
                "count. To use them, leave %s and its options at their defaults.",
                *(part, part),
            )
        self._warned = True


def _derivative_counts(dataset: Dataset) -> np.ndarray:
    """For each usable result, the number of its uncontradicted derivatives, as a mean over the models."""
    assert dataset.gradients is not None
    problem, counts = dataset.problem, np.isfinite(dataset.gradients).sum(2)
    for each in dataset.contradictions:
        counts[dataset.points[:, -1] == each.level, problem.quantities.index(each.output)] = 0
    counts *= [not problem.is_composite(name) for name in problem.quantities]
    return counts[dataset.usable].sum(1) / max(len(problem.formulas.modelled) + len(problem.matches), 1)
