"""A region's posteriors, kept up to date: conditioned on each result, and refitted now and then."""

import contextlib
import copy
import logging
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from mfbo_ray.acquisition.belief import Belief, FailureModel, OutcomeConstraint
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.candidate_pool import CandidatePool, local_minima
from mfbo_ray.proposal.composition import Composition, Series
from mfbo_ray.proposal.dataset import Dataset, domain_of
from mfbo_ray.proposal.failures import failure_labels, failure_model
from mfbo_ray.proposal.pace import Pace
from mfbo_ray.proposal.retention import CROWDED, MOST_ROWS, NEWEST, model_rows, promising_designs
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.surrogates import Continuous, Graph
from mfbo_ray.surrogates.base import Domain, FitError, Observations, Posterior, Surrogate, levels_of, tensor
from mfbo_ray.surrogates.core.derivatives import MAX_DERIVATIVES
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.core.trainable import TUNING_ROWS
from mfbo_ray.surrogates.output_transforms import Bilog, GaussianCopula
from mfbo_ray.surrogates.output_warping import OutputTransform

logger = logging.getLogger(__name__)

#: A refit keeps at most this many observations.
MAX_OBSERVATIONS = 1000
_CROWDING = 1.25, 1.5  # The factor by which appended results may exceed that: as a rule, and in a hurry.
_FRONT = 256  # The most target results that a front is drawn from.
# Refit when all data, or the target's, has grown by a factor. It is the second in a full model or at a frugal
# pace, once the target alone has more results than its share of those that tune the hyperparameters.
_GROWTH = 1.1, 1.5
_FRUGAL_GROWTH = 2  # At a frugal pace, a refit tunes the hyperparameters only once the data has grown so.
_SURPRISE = 10.0  # A value this far out, in model units, does not fit the warp in use.
# With this little data each result moves the hyperparameters, and a fit is brief. So a proposal
# gives a background fit this many seconds. With more data it never waits.
_SMALL, _GRACE = 200, 0.5
# A model explains noise either as such, in model units, or as detail with a lengthscale this short.
_SUSPECT_NOISE, _SUSPECT_LENGTHSCALE = 0.02, 0.1
_FULL_CARE = Pace()


@dataclass(frozen=True)
class _Fit:
    """Posteriors given `dataset`, last refitted when there was only `built_on`.

    Their hyperparameters were last tuned when there were `tuned_at` results.
    `fitted` has one for each series of the `composition`, and `outputs` one for each objective and limit.
    """

    dataset: Dataset
    built_on: Dataset
    tuned_at: int
    composition: Composition
    fitted: list[Posterior]
    outputs: list[Posterior]
    success: OutcomeConstraint | None
    candidates: CandidatePool | None = None


class ModelManager:
    """Fits a posterior for each output and one for failures, and decides when to refit them.

    With an executor as `background`, refits run there, and are taken up by the first update after they end.
    With `transform`, the outputs pass through SCBO's transforms first.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        dataset: Dataset,
        background: futures.Executor | None = None,
        transform: bool = False,
    ) -> None:
        self._transform = transform
        self.dataset = dataset
        self._surrogate = surrogate
        self._domain = domain_of(dataset.problem)
        self._background = background
        self._fit: _Fit | None = None
        self._job: futures.Future[_Fit] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves out a refit that is under way, and starts its own."""
        return vars(self) | {"_job": None}

    @property
    def candidates(self) -> CandidatePool:
        assert self._fit is not None and self._fit.candidates is not None
        return self._fit.candidates

    def least_squares_designs(self) -> list[Array]:
        """For each match, the design that fits it best by the latest update's models."""
        assert self._fit is not None
        return self._fit.composition.least_squares_designs(self._fit.dataset, self._fit.fitted)

    def suspected_of_noise(self) -> set[str]:
        """The outputs whose target results look noisy to the latest update's models, or have errors."""
        if self._fit is None or not self.dataset.at_target.any():
            return set()
        dataset = self._fit.dataset
        point, suspected = tensor(dataset.points[dataset.at_target][:1]), set()
        for series, posterior in zip(self._fit.composition.series, self._fit.fitted, strict=True):
            if series.component:  # A curve's lesser components are rough, whatever the solver.
                continue
            if (
                dataset.errors[dataset.at_target, series.column].any()
                or posterior.noise(point) > _SUSPECT_NOISE**2
                or posterior.lengthscales().min() < _SUSPECT_LENGTHSCALE
            ):
                suspected.add(series.name)
        return suspected

    def update(self, pool: Callable[[], Array] | None = None, pace: Pace = _FULL_CARE) -> Belief:
        """The belief given all of `dataset`. A refit projects the candidates that `pool` gives.

        At a hurried `pace` it waits for no fit, and at a frugal one most refits keep the hyperparameters.
        """
        dataset, hurried = self.dataset, pace.hurried

        def refit(tune: bool) -> Callable[[], _Fit]:
            return partial(self._refit, dataset, self._fit, pool() if pool else None, tune)

        def tunes(fit: _Fit) -> bool:
            return not pace.frugal or dataset.total >= min(
                _FRUGAL_GROWTH * fit.tuned_at, fit.tuned_at + MOST_ROWS
            )

        def due(fit: _Fit) -> bool:
            return self._lacks_room(fit, hurried) or (tunes(fit) and self._has_grown(fit, pace))

        if self._background and self._fit and not self._job and due(self._fit):
            if tunes(self._fit) or not self._is_flooded(self._fit):
                self._job = self._background.submit(refit(tunes(self._fit)))
            if self._job and not hurried and len(dataset) <= _SMALL:
                with contextlib.suppress(TimeoutError):
                    self._job.exception(_GRACE)
        if self._job and self._job.done():
            job, self._job = self._job, None
            self._fit = job.result()
        if not self._fit or not self._fits(self._fit):
            self._job = None
            self._fit = refit(True)()
        elif not self._background and due(self._fit):
            self._fit = refit(tunes(self._fit))()
        elif self._is_flooded(self._fit):
            self._fit = refit(False)()
        self._fit = self._extend(self._fit)
        return self._belief(self._fit).with_incumbent(
            tensor(self.dataset.best_points(_FRONT if len(self.dataset.problem.objectives) > 1 else 16))
        )

    def _has_grown(self, fit: _Fit, pace: Pace) -> bool:
        now, then = self.dataset, fit.built_on
        targets = then.at_target.sum()
        large = then.total > TUNING_ROWS if pace.frugal else then.total >= MAX_OBSERVATIONS
        growth = _GROWTH[bool(large and targets > TUNING_ROWS // 2)]
        return bool(
            now.total >= growth * then.total
            or targets + now.at_target[now.since(then) :].sum() > growth * targets
        )

    def _lacks_room(self, fit: _Fit, hurried: bool) -> bool:
        """Whether the posteriors must be built anew, to stay small or to hold a new kind of result."""
        now, then = self.dataset, fit.built_on
        return (
            self._rows(fit) > _CROWDING[hurried] * MAX_OBSERVATIONS
            or (fit.success is None and not now.usable.all())
            or _has_many_new_derivatives(now, now.since(then))
        )

    def _is_flooded(self, fit: _Fit) -> bool:
        """Whether so many results have come that appending them would take longer than a refit."""
        return self._rows(fit) > MAX_OBSERVATIONS + NEWEST

    def _rows(self, fit: _Fit) -> int:
        return min(len(fit.built_on), MAX_OBSERVATIONS) + self.dataset.total - fit.built_on.total

    def _fits(self, fit: _Fit) -> bool:
        """Whether the new results can be appended to the posteriors as they are."""
        seen = self.dataset.since(fit.dataset)
        if fit.dataset is self.dataset:
            return True
        thinned = self.dataset.dropped != fit.dataset.dropped
        if not thinned and not np.array_equal(self.dataset.usable[:seen], fit.dataset.usable):
            return False
        if self.dataset.contradictions - fit.dataset.contradictions:
            return False
        for posterior, data in zip(
            fit.fitted, self._observations(fit.composition, self.dataset, seen), strict=True
        ):
            if not (posterior.warp.apply(data.values, levels_of(data.points))[0].abs() < _SURPRISE).all():
                return False
        return True

    def _extend(self, fit: _Fit) -> _Fit:
        dataset, seen, success = self.dataset, self.dataset.since(fit.dataset), fit.success
        if len(dataset) == seen:
            return fit
        if success is not None:
            success = replace(success, posterior=success.posterior.observe(dataset.successes(seen)))
        new = self._observations(fit.composition, dataset, seen)
        fitted = [posterior.observe(data) for posterior, data in zip(fit.fitted, new, strict=True)]
        outputs = fit.composition.outputs(fit.built_on, self._domain, fitted)
        return replace(fit, dataset=dataset, fitted=fitted, outputs=outputs, success=success)

    def _refit(self, dataset: Dataset, old: _Fit | None, pool: Array | None, tune: bool) -> _Fit:
        with one_thread():
            composition = Composition.of(dataset)
            previous = dict(zip(old.composition.series, old.fitted, strict=True)) if old else {}
            pairs = zip(composition.series, self._observations(composition, dataset), strict=True)
            fitted = [self._fit_series(dataset, each, data, previous.get(each), tune) for each, data in pairs]
            outputs = composition.outputs(dataset, self._domain, fitted)
            success = None if dataset.usable.all() else self._fit_failures(dataset, old, tune)
            fit = _Fit(
                dataset,
                dataset,
                old.tuned_at if old and not tune else dataset.total,
                composition,
                fitted,
                outputs,
                success,
            )
            if pool is None:
                return fit
            belief, space = self._belief(fit), dataset.problem.space
            candidates = CandidatePool(space, pool, self._domain.target, belief.posteriors)
            if old and old.candidates and not tune:
                candidates.local_minima = old.candidates.local_minima
            elif len(points := dataset.points[dataset.usable]) >= CROWDED:
                sample = np.concatenate([dataset.best_points(64), points[:: len(points) // CROWDED]])[:, :-1]
                sample = np.concatenate([sample, promising_designs(dataset, 64)])
                candidates.local_minima = local_minima(space, belief, sample)
            return replace(fit, candidates=candidates)

    def _observations(self, composition: Composition, dataset: Dataset, start: int = 0) -> list[Observations]:
        return composition.observations(dataset, start, self._surrogate.moderates and not self._transform)

    def _fit_series(
        self, dataset: Dataset, series: Series, data: Observations, previous: Posterior | None, tune: bool
    ) -> Posterior:
        problem, name, whole = dataset.problem, series.name, series.component is None
        domain = dataset.domain(series.column, None if whole else data)
        given = dataset.given[:, series.column]
        held = np.isin(np.flatnonzero(given), model_rows(dataset, given, MAX_OBSERVATIONS))

        def fit(data: Observations) -> Posterior:
            posterior = _fit_safely(self._surrogate, data[held], domain, previous, name, tune)
            return posterior.pooled(data[~held]) if problem.noisy and not held.all() else posterior

        if not (self._transform and whole and name in problem.outputs):
            return fit(data)
        first: OutputTransform = (
            GaussianCopula(data, domain)
            if name in problem.objectives
            else Bilog.of(data, tensor(problem.constraints[name].bounds))
        )
        posterior = copy.copy(fit(data.transformed(first)))
        vars(posterior)["warp"] = replace(posterior.warp, first=first)
        return posterior

    def _fit_failures(self, dataset: Dataset, old: _Fit | None, tune: bool) -> FailureModel:
        domain, labels = replace(self._domain, labels=True), failure_labels(dataset)
        labels = labels[choose_subset(labels, MAX_OBSERVATIONS)]
        previous = old.success.posterior if old and old.success else None
        posterior = _fit_safely(
            Continuous() if domain.ranged else Graph(), labels, domain, previous, "success", tune
        )
        return failure_model(posterior, labels)

    def _belief(self, fit: _Fit) -> Belief:
        problem, target = fit.dataset.problem, self._domain.target
        constraints = []
        # An exact limit is kept as a known constraint. The search under uncertainty reports on every limit.
        limits = {
            n: c for n, c in problem.constraints.items() if problem.uncertain or n not in problem.exact_limits
        }
        for name, limit in limits.items():
            posterior = fit.outputs[problem.outputs.index(name)]
            bounds, _ = posterior.warp.apply(problem.sign(name) * tensor(limit.bounds), target)
            constraints.append(OutcomeConstraint(posterior, *sorted(bounds.tolist())))
        missing = [
            fit.composition.missing_levels(fit.dataset, name) for name in [*problem.objectives, *limits]
        ]
        objectives = fit.outputs[: len(problem.objectives)]
        return Belief(
            objectives[0],
            target,
            constraints=tuple(constraints),
            success=fit.success,
            others=tuple(objectives[1:]),
            reference=_reference(problem, objectives, target),
            missing_outputs=frozenset((place, level) for place, own in enumerate(missing) for level in own),
        )


def _has_many_new_derivatives(dataset: Dataset, start: int) -> bool:
    """Whether the rows from `start` on give an output its first derivatives, or too many to append."""
    if dataset.gradients is None:
        return False
    old, new = (np.isfinite(part).sum((0, 2)) for part in np.split(dataset.gradients, [start]))
    return bool((new > np.where(old, MAX_DERIVATIVES / 2, 0)).any())


def _reference(problem: Problem, objectives: list[Posterior], target: int) -> Tensor | None:
    if not problem.reference:
        return None
    own = [problem.sign(name) * problem.reference.get(name, np.nan) for name in problem.objectives]
    return tensor([p.warp.apply(tensor(value), target)[0] for p, value in zip(objectives, own, strict=True)])


def _fit_safely(
    surrogate: Surrogate,
    data: Observations,
    domain: Domain,
    previous: Posterior | None,
    name: str,
    tune: bool,
) -> Posterior:
    if len(data) > 2 and not domain.labels and data.values.min() == data.values.max():
        logger.warning("Every value of %r so far is the same, so its model is untuned and explores.", name)
    try:
        if tune or previous is None:
            return surrogate.fit(data, domain, previous)
    except Exception as error:  # A user's surrogate may raise anything.
        logger.warning(
            "Fitting the model of %r failed (%r). It keeps its earlier hyperparameters.", name, error
        )
    try:
        return surrogate.fit(data, domain, previous, tune=False)
    except Exception as error:
        raise FitError(f"the model of {name!r} cannot be built: {error!r}") from error
