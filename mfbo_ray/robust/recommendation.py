"""The recommendation under uncertainty: a nominal design, and its statistics with their intervals."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from mfbo_ray.problem.result import Estimate, Figure
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.model_manager import ModelManager
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.robust.design_optimization import DesignOptimizer
from mfbo_ray.robust.failing_inputs import FailingInputs
from mfbo_ray.robust.input_samples import InputSamples, UncertainInputs
from mfbo_ray.robust.risk_measures import RiskMeasure, risk_of_failing
from mfbo_ray.robust.risk_posterior import SELDOM, RiskPosterior, Values
from mfbo_ray.surrogates.base import FitError, Surrogate, tensor

logger = logging.getLogger(__name__)

_DRAWS, _REPLICATES = 256, 8
_CASES, _RARE_CASES = 512, 2048  # In each replicate.
_EFFORT = 4  # The search for the answer uses this many times the cases of one for a trial.
_LEVELS = [0.025, 0.5, 0.975]
_CAUTION = -1.0  # Designs are compared by a bound this optimistic, so that the answer lies near the data.
_ROUNDS = 5
_STILL = 1e-3  # The rounds end when a design that keeps the limits moves less than this.


@dataclass(frozen=True)
class RiskEstimate:
    """One design: for each measure, its figure, and its loss's quantiles (measures, 3) at `_LEVELS`."""

    design: Array
    figures: list[Figure]
    losses: Array


class RiskEstimator:
    """Works out a design's statistics for each of many functions drawn from the posterior.

    The draws meet one set of cases. That set's own error is measured on the posterior mean against further
    sets, and taken out. The sampling error that then remains is added to the draws.
    """

    def __init__(self, risk: RiskPosterior, rng: np.random.Generator) -> None:
        self._risk = risk
        self._seed = rng.integers(2**63)
        self._paths = [posterior.paths(_DRAWS, rng) for posterior in risk.posteriors]
        self._errors = tensor(stdtrit(_REPLICATES - 1, (rng.permutation(_DRAWS) + 0.5) / _DRAWS))

    def __call__(self, design: Array) -> RiskEstimate:
        """The estimate for a design. It leaves the posterior's cases focused on that design."""
        risk = self._risk
        risk.focus(design, np.random.default_rng(self._seed))
        rng, sizes = (
            np.random.default_rng(self._seed),
            [_RARE_CASES if m.risk else _CASES for m in risk.measures],
        )
        drawn = risk.each(lambda place: [risk.draw(place, sizes[place], rng) for _ in range(_REPLICATES)])
        worst = risk.add_worst_cases(design, _CAUTION, [sets[0] for sets in drawn])
        figures, losses = zip(*risk.each(lambda at: self._one(at, design, drawn[at], worst[at])), strict=True)
        return RiskEstimate(design, list(figures), np.array(losses))

    def _one(
        self, place: int, design: Array, sets: list[InputSamples], worst: Array
    ) -> tuple[Figure, list[float]]:
        risk = self._risk
        # Of the outer cases, those that may be the worst.
        cases = sets[0].with_outer(worst)
        most = max(2 * _RARE_CASES // len(cases.inner), 4)
        order = risk.by_outer(place, design[None], cases, 2 * _CAUTION)[0].argsort(descending=True)
        outer = replace(cases, outer=cases.outer[order[:most].numpy()]).with_outer(worst).outer
        sets = [replace(cases, outer=outer) for cases in sets]
        plain = torch.cat([risk.by_outer(place, design[None], cases, 0).amax(-1) for cases in sets])
        shifts = plain.mean() - plain[0] + plain.std() / _REPLICATES**0.5 * self._errors
        points, weights = risk.points(design[None], sets[0]), tensor(sets[0].weights)

        def drawn(output: int) -> Values:
            values = torch.cat(list(map(self._paths[output], points.split(1024))), 1)
            return risk.own(output, values, sets[0]), None

        measure, values, _ = risk.judged(place, drawn)
        losses = _quantiles(measure.loss(values, weights) + shifts)
        return self._figure(measure, values, sets[0], shifts), losses

    def _figure(self, measure: RiskMeasure, values: Tensor, cases: InputSamples, shifts: Tensor) -> Figure:
        weights = tensor(cases.weights)
        if measure.risk:
            draws = measure.probability(values, weights, shifts, cases.sampled)
        else:  # Of a limit with two sides, the one that is nearer to binding.
            halves = [replace(measure, sides=(side,)) for side in measure.sides]
            measure = max(halves, key=lambda half: float(half.loss(values, weights).median()))
            sign, bound = measure.sides[0]
            draws = sign * (measure.loss(values, weights) + shifts + bound)
        low, value, high = _quantiles(draws)
        intervals = not measure.worst and self._risk.inputs.outer(False)
        if intervals and len(cases.inner) == 1:
            return Figure("worst case", value, low, high)
        return Figure(f"worst {measure.statistic}" if intervals else measure.statistic, value, low, high)


def _quantiles(draws: Tensor) -> list[float]:
    """Draws themselves, as far from either end, so that a loss and its figure agree on a limit being kept."""
    ordered, tail = draws.sort().values.tolist(), int(_LEVELS[0] * len(draws))
    return [ordered[tail], float(np.median(ordered)), ordered[-1 - tail]]


def recommend(surrogate: Surrogate, dataset: Dataset) -> Estimate | None:
    """The best design whose intervals keep every limit; else whose medians do; else the nearest.

    None until two target results give the model a scale.
    """
    problem = dataset.problem
    if np.sum(dataset.usable & dataset.at_target) < 2 or not problem.space.dimension:
        return None
    rng, inputs = np.random.default_rng(0), UncertainInputs(problem)
    tried = inputs.designs(dataset.points[dataset.usable][-64:, :-1])
    try:
        with one_thread():
            belief, failing = ModelManager(surrogate, dataset).update(), FailingInputs.of(dataset)
            risk = RiskPosterior(
                inputs, belief, rng, _EFFORT, failing if failing and failing.proven else None
            )
            estimator, estimates = RiskEstimator(risk, rng), []
            for level, optimism in [(2, _CAUTION), (1, 0)]:
                estimates += _search(risk, estimator, tried, level, optimism, rng)
                if kept := [estimate for estimate in estimates if (estimate.losses[1:, level] <= 0).all()]:
                    break
    except FitError as error:
        logger.warning("There is no estimate: %s.", error)
        return None
    if not estimates:
        return None
    spreads = risk.spreads()[1:]
    best = min(
        kept or estimates, key=lambda v: ((v.losses[1:, 1].clip(0) / spreads).sum(), v.losses[0, 1:].sum())
    )
    figure, x = best.figures[0], inputs.nominal.space.decode(best.design)
    limits = dict(zip(problem.constraints, best.figures[1:], strict=False))
    solved = best.figures[-1] if risk.failing else None
    feasible = bool(kept) and (not solved or solved.value >= 1 - (risk_of_failing(problem) or 2 * SELDOM))
    return Estimate(
        x, figure.value, figure.low, figure.high, figure.statistic, limits, feasible, solved=solved
    )


def _search(
    risk: RiskPosterior,
    estimator: RiskEstimator,
    tried: Array,
    level: int,
    optimism: float,
    rng: np.random.Generator,
) -> list[RiskEstimate]:
    """Designs that keep the limits at one of `_LEVELS`, or approach that.

    The search runs on few cases. Each round corrects its limits by the close estimate for the last
    design.
    """
    risk.offsets[:] = 0
    optimizer = DesignOptimizer(risk, optimism, rng)
    optimizer.consider(tried)
    optimizer.try_uniform(int(np.clip(60_000 // risk.size, 64, 1024)))
    optimizer.try_perturbed(32)
    estimates: list[RiskEstimate] = []
    spare, kept = 0.02, False
    for turn in range(_ROUNDS if len(optimizer.designs) else 0):
        for start in optimizer.diverse(1 if turn else 3):
            optimizer.descend(start, 15)
        for _ in range(2):
            optimizer.try_perturbed(12)
        design = optimizer.designs[0]
        if estimates and np.abs(design - estimates[-1].design).max(initial=0) <= _STILL * kept:
            break
        estimates.append(estimator(design))
        losses = estimates[-1].losses
        kept = bool((losses[1:, level] <= 0).all())
        spare *= 1 if kept else 2  # Of each interval, so that the rounds end inside the limits.
        aims = losses[:, level] + spare * (losses[:, 2] - losses[:, 0])
        risk.offsets[1:] += (aims - risk.losses(design[None], optimism)[0])[1:]
        starts = optimizer.diverse(8)
        optimizer = DesignOptimizer(risk, optimism, rng)
        optimizer.consider(starts)
    return estimates
