"""Where the solver fails, as a further output h of the design and the uncertain inputs: it fails above 0.

A probability such as 0.99 hangs on just where the edge of a failing region lies, and on how sure that is.
The regression on labels that keeps other searches out of such regions tells neither, so runs are classified.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from mfbo_ray.proposal.dataset import Dataset, domain_of
from mfbo_ray.proposal.failures import failure_labels
from mfbo_ray.robust.expectation_propagation import BLUR, Classifier, log_evidence_of_chance
from mfbo_ray.surrogates.base import Domain, levels_of, tensor
from mfbo_ray.surrogates.core.subset_of_data import choose_subset
from mfbo_ray.surrogates.output_warping import Warp

_MOST_RUNS = 200
_WAVES = 96  # Random Fourier features.
_SHAPES = [(1.0, 0.3), (0.35, 1.0)]  # The lengthscale and the size of the part of h that is not linear.
_IDLE = 0.02  # The factor on the variables, or on the uncertain inputs, if failures hardly depend on them.
_APART = [0.1, 1.5]  # How far the h of cheap levels may lie from the target's.
_FEW_RUNS = 256  # In a space of no more, there is no neighbour to show that a failure was random.


@dataclass(frozen=True)
class _Features:
    """One guess at the form of h: a constant, slopes and waves, and the same again for the cheap levels."""

    domain: Domain
    scales: Tensor
    frequencies: Tensor
    phases: Tensor
    size: float
    apart: float

    def __call__(self, points: Tensor) -> Tensor:
        x = (self.domain.features(points) - 0.5) * self.scales
        waves = self.size * math.sqrt(2 / _WAVES) * torch.cos(x @ self.frequencies + self.phases)
        shared = torch.cat([x.new_ones(len(x), 1), 2 * x, waves], 1)
        if not self.apart:
            return shared
        cheap = levels_of(points) != self.domain.target
        return torch.cat([shared, self.apart * cheap[:, None] * shared], 1)


@dataclass(frozen=True)
class FailingInputs:
    """The posterior of h, with the methods of a `Posterior` that risk measures need.

    Its moments are those of the likeliest of its `guesses`, which is the first. Its paths come from all.
    """

    guesses: list[tuple[_Features, Classifier]]
    weights: Tensor
    root: Tensor
    #: Whether a failing region explains the failures better than chance does.
    proven: bool
    warp = Warp.identity(1)

    @classmethod
    def of(cls, dataset: Dataset) -> "FailingInputs | None":
        """None if no run has failed, but for those of an outage."""
        if dataset.usable.all():
            return None
        labels = failure_labels(dataset)
        labels = labels[choose_subset(labels, _MOST_RUNS)]
        failed = (labels.values < 0).numpy()
        if not failed.any():
            return None
        at_random = dataset.problem.noisy or dataset.problem.space.size > _FEW_RUNS
        guesses = [
            (features, Classifier.fit(features(labels.points).numpy(), failed, at_random))
            for features in _guesses(dataset, labels.points)
        ]
        guesses.sort(key=lambda guess: -guess[1].log_evidence)
        form, best = guesses[0]
        # The search follows the likeliest guess, so it would never rule out the islands of a rougher one.
        guesses = [guess for guess in guesses if guess[0].size <= form.size]
        proven = not at_random or best.log_evidence > log_evidence_of_chance(failed)
        weights, root = best.weights()
        return cls(guesses, tensor(weights), tensor(root), proven)

    def mean(self, points: Tensor) -> Tensor:
        return self._features(points) @ self.weights

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        features = self._features(points)
        return features @ self.weights, (features @ self.root).square().sum(1)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        return (self._features(a) @ self.root) @ (self._features(b) @ self.root).T

    def across_levels(self) -> "FailingInputs":
        return self

    def noise(self, points: Tensor) -> Tensor:
        """The variance of a measurement of h that would tell as much as a run, which only shows its sign."""
        mean, variance = self.moments(points)
        z = (mean / variance.sqrt()).clamp(-6, 6)
        share = (-z.square()).exp() / (2 * math.pi * torch.special.ndtr(z) * torch.special.ndtr(-z))
        return (variance + BLUR**2) / share - variance

    def chance_of_result(self, points: Tensor) -> Tensor:
        mean, variance = self.moments(points)
        return torch.special.ndtr(-mean / variance.sqrt())

    def pend(self, point: Tensor) -> "FailingInputs":
        """The posterior with a run under way at the point (1, d + 1), which makes it surer there."""
        along, noise = (self._features(point) @ self.root)[0], self.noise(point)[0]
        total = along @ along + noise
        step = torch.outer(self.root @ along, along) / (total + (total * noise).sqrt())
        return replace(self, root=self.root - step)

    def paths(self, count: int, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """A function that gives `count` draws (count, n) of h at any points."""
        counts = rng.multinomial(count, softmax([fit.log_evidence for _, fit in self.guesses]))
        drawn = [
            (features, tensor(fit.draws(own, rng)))
            for (features, fit), own in zip(self.guesses, counts, strict=True)
            if own
        ]
        return lambda points: torch.cat([weights @ features(points).T for features, weights in drawn])

    def _features(self, points: Tensor) -> Tensor:
        return self.guesses[0][0](points)


def _guesses(dataset: Dataset, points: Tensor) -> list[_Features]:
    """Failures may depend on everything, on the variables alone, or on the uncertain inputs alone."""
    problem, rng = dataset.problem, np.random.default_rng(0)
    domain, names = domain_of(problem), list(problem.space.free)
    designed = torch.tensor([name in problem.variables for name in names])[domain.axes]
    uncertain = torch.tensor([name in problem.sources for name in names])[domain.axes]
    relevant = [designed | uncertain, designed, uncertain]
    # Student's t gives a Matérn kernel. With more inputs, points lie further apart.
    frequencies = rng.standard_normal((len(designed), _WAVES)) / np.sqrt(rng.chisquare(5, _WAVES) / 5)
    frequencies /= max(len(names) / 2, 1) ** 0.5
    phases = tensor(rng.uniform(0, 2 * math.pi, _WAVES))
    apart = _APART if (levels_of(points) != domain.target).any() else [0.0]
    return [
        _Features(domain, _IDLE + (1 - _IDLE) * own.double(), tensor(frequencies / length), phases, size, gap)
        for own, (length, size), gap in itertools.product(relevant, _SHAPES, apart)
    ]
