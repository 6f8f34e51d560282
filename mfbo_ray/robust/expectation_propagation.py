"""Classifying runs by expectation propagation (Rasmussen and Williams 2006, section 3.6).

A run fails where the latent h = features · w is above 0, with standard normal weights w. Elsewhere it fails
at random, at a rate that is learned. Each label is stood in for by a site exp(shift h − precision h² / 2).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr

from mfbo_ray.problem.variables import Array

BLUR = 0.003  # Of h. It keeps two close runs with different labels from contradicting each other outright.
_SWEEPS, _DAMPING = 40, 0.4
_PRIOR_FAILURES, _PRIOR_RESULTS = 0.1, 5  # Added to the counts from which the rate is learned.
_NEVER = 1e-9
_OFFERED = 8  # Gaussian draws for each that is kept.


@dataclass(frozen=True)
class Classifier:
    """The weights' approximate posterior, given runs with these `features` (n, D), of which some `failed`."""

    features: Array
    failed: NDArray[np.bool_]
    precisions: Array
    shifts: Array
    rate: float
    log_evidence: float

    @classmethod
    def fit(cls, features: Array, failed: NDArray[np.bool_], at_random: bool) -> "Classifier":
        """Without `at_random`, no failure is put down to chance."""
        kernel, signs = features @ features.T, np.where(failed, 1.0, -1.0)
        precisions, shifts = np.zeros(len(failed)), np.zeros(len(failed))
        rate = _rate(0, len(failed)) if at_random else _NEVER
        for sweep in range(_SWEEPS + 1):
            means, variances, log_mass = _marginals(kernel, precisions, shifts)
            # The cavity: what the other runs say of each.
            variance = 1 / (1 / variances - precisions).clip(1e-9)
            mean = variance * (means / variances - shifts)
            deviation = np.sqrt(variance + BLUR**2)
            z = signs * mean / deviation
            log_chances = _log_likelihoods(z, failed, rate)
            if sweep == _SWEEPS:
                break
            pull = (1 - rate) * np.exp(-(z**2) / 2 - log_chances) / math.sqrt(2 * math.pi)
            shrink = (variance / deviation**2 * pull * (z + pull)).clip(0, 1 - 1e-6)
            wanted = mean + signs * variance * pull / deviation
            precision = shrink / (1 - shrink) / variance
            precisions += _DAMPING * (precision - precisions)
            shifts += _DAMPING * (wanted * (precision + 1 / variance) - mean / variance - shifts)
            if at_random and sweep > _SWEEPS // 4:
                by_chance = np.exp(math.log(rate) + log_ndtr(-z[failed]) - log_chances[failed]).sum()
                rate = _rate(by_chance, (~failed).sum())
        log_sites = (np.log(variances / variance) + means**2 / variances - mean**2 / variance) / 2
        evidence = log_mass + (log_chances - log_sites).sum() + _log_prior(rate)
        return cls(features, failed, precisions, shifts, rate, float(evidence))

    def weights(self) -> tuple[Array, Array]:
        """Their mean (D), and a root (D, D) of their covariance: that is root @ root.T."""
        precision = np.eye(self.features.shape[1]) + (self.features.T * self.precisions) @ self.features
        root = np.linalg.inv(np.linalg.cholesky(precision)).T
        return root @ (root.T @ (self.features.T @ self.shifts)), root

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Weights (count, D), resampled by importance, since a Gaussian's tails contradict the labels."""
        mean, root = self.weights()
        offered = mean + rng.standard_normal((_OFFERED * count, len(mean))) @ root.T
        h = offered @ self.features.T
        exact = _log_likelihoods(np.where(self.failed, h, -h) / BLUR, self.failed, self.rate)
        log_ratios = (exact - self.shifts * h + self.precisions * h**2 / 2).sum(1)
        return offered[np.argsort(-log_ratios - rng.gumbel(size=len(offered)))[:count]]


def log_evidence_of_chance(failed: NDArray[np.bool_]) -> float:
    """That of all failures being random, to compare with a `Classifier`'s."""
    failures, results = int(failed.sum()), int((~failed).sum())
    rate = _rate(failures, results)
    return failures * math.log(rate) + results * math.log(1 - rate) + _log_prior(rate)


def _rate(failures: float, results: float) -> float:
    return float((failures + _PRIOR_FAILURES) / (failures + results + _PRIOR_FAILURES + _PRIOR_RESULTS))


def _log_prior(rate: float) -> float:
    return _PRIOR_FAILURES * math.log(rate) + _PRIOR_RESULTS * math.log(1 - rate)


def _log_likelihoods(z: Array, failed: NDArray[np.bool_], rate: float) -> Array:
    """Of each label, where h is expected z deviations on the label's own side of 0."""
    inside = math.log(1 - rate) + log_ndtr(z)
    return np.where(failed, np.logaddexp(inside, math.log(rate)), inside)


def _marginals(kernel: Array, precisions: Array, shifts: Array) -> tuple[Array, Array, float]:
    """The means and variances of h given the sites, and the logarithm of the sites' mean under the prior."""
    roots = np.sqrt(precisions)
    lower = np.linalg.cholesky(np.eye(len(kernel)) + roots[:, None] * kernel * roots)
    solved = solve_triangular(lower, roots[:, None] * kernel, lower=True)
    covariance = kernel - solved.T @ solved
    means = covariance @ shifts
    return means, covariance.diagonal().clip(1e-12), shifts @ means / 2 - np.log(lower.diagonal()).sum()
