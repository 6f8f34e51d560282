"""What failed runs say about where to search.

A failure may lie in the design, as where a mesh cannot be built. It may also strike at random, or come from
an outage such as that of a licence server. Only the first kind should close a region.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from mfbo_ray.acquisition.belief import Belief, FailureModel
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.surrogates.base import Observations, Posterior, levels_of, tensor
from mfbo_ray.surrogates.core.posterior import GPPosterior

_LABEL = 0.6  # The least expected label at which a run may go, if none fails at random: four in five succeed.
_RELAXATION = 5  # How much that falls for each unit of the rate of random failures.
_SAFE = 0.2  # Runs whose expected label is within this of the best are those that could only fail at random.
_PRIOR_RUNS = 3  # Results that are added to those, since a few runs say little of a rate.
# Whatever the rate, a region is closed where seven in ten fail, if that is this far below the good runs.
_MOSTLY, _MARGIN = -0.4, 0.5
_OUTAGE = 3  # The fewest failures that may be an outage.


def failure_labels(dataset: Dataset) -> Observations:
    """1 for each result and −1 for each failure, without the failures that an outage may have caused.

    Those are the campaign's failures before its first result at their level, and imported ones at a level
    where most imported runs failed. Each counts once the nearest later run at its level has failed too.
    """
    usable, (designs, levels) = dataset.usable, np.split(dataset.points, [-1], axis=1)
    counted = np.ones(len(dataset), dtype=bool)
    for level in np.unique(levels[~usable]):
        own, imported = (
            np.flatnonzero((levels[:, 0] == level) & (dataset.imported == kind)) for kind in (False, True)
        )
        early = own[: usable[own].argmax()] if usable[own].any() else own[:0]
        suspects = [
            early,
            imported[~usable[imported]] if 2 * usable[imported].sum() < len(imported) else own[:0],
        ]
        for rows in (rows for rows in suspects if len(rows) >= _OUTAGE):
            later = own[own > rows[-1]]
            counted[rows] = (
                ~usable[later][KDTree(designs[later]).query(designs[rows])[1]] if len(later) else False
            )
    return dataset.successes()[torch.from_numpy(counted)]


def failure_model(posterior: Posterior, labels: Observations) -> FailureModel:
    """The constraint that closes the regions in which the labels' `posterior` expects failures.

    The rate of random failures is measured on the runs that it rates safest when each is left out.
    """
    assert isinstance(posterior, GPPosterior)
    values = labels.values
    expected = values - posterior.left_out()[0]
    levels = levels_of(labels.points)
    if (
        failing := torch.isin(levels, levels[values < 0])
    ).any():  # A level that never fails would hide the rate.
        values, expected = values[failing], expected[failing]
    safe = expected >= expected.topk(min(3, len(expected))).values[-1] - _SAFE
    rate = float((values[safe] < 0).sum() / (safe.sum() + _PRIOR_RUNS))
    good = labels.points[labels.values > 0][-256:]
    lowest = min(float(posterior.mean(good).mean()) - _MARGIN, _MOSTLY) if len(good) else 0
    return FailureModel(posterior, max(_LABEL - _RELAXATION * rate, lowest), np.inf)


def cautious(belief: Belief, dataset: Dataset) -> Belief:
    """The belief for an answer, which unlike a run may be no riskier than some run that gave a result."""
    if belief.success is None:
        return belief
    least = float(belief.success.posterior.mean(tensor(dataset.points[dataset.usable][-256:])).min())
    return replace(belief, success=replace(belief.success, low=max(belief.success.low, least)))
