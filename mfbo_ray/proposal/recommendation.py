"""The recommendation: the design with the best predicted objective at the target."""

import logging
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.acquisition.optimize import optimize_acquisition
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.result import Estimate
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal import candidate_pool
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.failures import cautious
from mfbo_ray.proposal.maximizer import evaluate
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.proposal.rating import SURE, Rater
from mfbo_ray.proposal.region import Box
from mfbo_ray.proposal.retention import promising_designs
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.surrogates.base import FitError, PosteriorView, Surrogate, tensor

logger = logging.getLogger(__name__)

_CANDIDATES = 1024  # Near the best results, and as many all over.


def recommend(surrogate: Surrogate, dataset: Dataset) -> Estimate | None:
    """The design with the best posterior mean among those that are likely to be feasible.

    Under noise, its 95% intervals must lie within the limits.

    It is None until two target results give the model a scale, if no design is likely to be feasible, and
    with several objectives, which have no one best design.
    """
    problem, space = dataset.problem, dataset.problem.space
    best = dataset.best_points(8)[:, :-1]
    if len(best) < 2 or not space.dimension or len(problem.objectives) > 1:
        return None
    try:
        with one_thread():
            belief = cautious(ModelManager(surrogate, dataset).update(), dataset)
            best = np.concatenate([best, promising_designs(dataset, 32)])
            units = _candidates(problem, belief, best, dataset.values.size)
            views = belief.views(tensor(units))
            mean, variance = views[0].moments()
            likely = np.broadcast_to(np.asarray(belief.log_feasibility(views)) > np.log(0.5), len(units))
            if problem.noisy and belief.constraints:
                likely = likely & (Rater(belief, dataset).rate(units).margins >= SURE)
            gain = _expected_gain(problem, belief, units)
    except FitError as error:
        logger.warning("There is no estimate: %s.", error)
        return None
    for row in mean.argsort().tolist():
        if likely[row] and problem.allows(x := space.decode(units[row])):
            return Estimate(x, *_interval(problem, belief, mean[row], variance[row]), gain=gain)
    return None


def _expected_gain(problem: Problem, belief: Belief, units: Array) -> float | None:
    """The greatest expected improvement of an allowed design, in the objective's own units.

    That of the incumbent itself is taken off, since it only measures noise.
    """
    if belief.incumbent is None or belief.incumbent_x is None:
        return None
    space, score = problem.space, ExpectedImprovement().score(belief, np.random.default_rng(0))
    units = units[problem.allowed(units)]
    if len(units) and space.rows is None:
        ranked = units[np.argsort(-evaluate(score, belief, units))]
        starts = candidate_pool.diverse_starts(ranked, belief.objective, 4, 0.5)
        box = np.zeros(space.dimension), np.ones(space.dimension)
        maxima = space.snap(optimize_acquisition(score, belief, starts, *box, space, 25))
        units = np.concatenate([starts, maxima[problem.allowed(maxima)]])
    gains = np.exp(evaluate(score, belief, np.concatenate([belief.incumbent_x[:1].numpy(), units])))
    ends = belief.incumbent - tensor([0, gains.max() - gains[0]])
    now, then = belief.objective.warp.invert(ends, belief.target).tolist()
    return now - then if np.isfinite(now - then) else None


def _candidates(problem: Problem, belief: Belief, best: Array, results: int) -> Array:
    """The designs among which the recommendation is chosen: listed ones, or samples and local minima."""
    space, rng = problem.space, np.random.default_rng(0)
    if space.rows is not None:
        return candidate_pool.listed_candidates(space.rows, best, 4 * results, rng)
    box = Box(np.zeros(space.dimension), np.ones(space.dimension))
    near = candidate_pool.perturbed_candidates(space, box, best, _CANDIDATES, rng)
    units = np.concatenate([best, near, candidate_pool.uniform_candidates(space, box, _CANDIDATES, rng)])

    def score(views: Sequence[PosteriorView]) -> Tensor:
        return -views[0].moments()[0]

    starts = units[score(belief.views(tensor(units))).argsort(descending=True)[:4].numpy()]
    minima = optimize_acquisition(score, belief, starts, box.low, box.high, space, 50)
    return np.concatenate([space.snap(minima), units])


def _interval(problem: Problem, belief: Belief, mean: Tensor, variance: Tensor) -> tuple[float, float, float]:
    """The first objective's median and the ends of its 95% interval, in its own units."""
    quantiles = mean + variance.sqrt() * tensor([-1.96, 0, 1.96])
    own = problem.sign(problem.objective) * belief.objective.warp.invert(quantiles, belief.target)
    low, value, high = sorted(own.tolist())
    return value, low, high
