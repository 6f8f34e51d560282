"""The errors of the surrogates, and whether choosing among them pays."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from benchmarks.harness import Run, curves, in_parallel, median_regret, print_table
from mfbo_ray.analysis.cross_validation import left_out
from mfbo_ray.surrogates import NAMED
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, Surrogate, at_level, levels_of, tensor


def _wave(x: Tensor) -> Tensor:
    return torch.sin(9 * x[:, 0]) * torch.cos(4 * x[:, 1])


def _other(x: Tensor) -> Tensor:
    return torch.cos(8 * x[:, 1] + 3 * x[:, 0] ** 2)


#: The formula of each level, the target last.
CASES: dict[str, list[Callable[[Tensor], Tensor]]] = {
    "linear": [lambda x: 0.7 * _wave(x) + 0.3 * x[:, 0] + 1, _wave],
    "nonlinear": [_wave, lambda x: (x[:, 0] - 2) * _wave(x) ** 2],
    "unordered": [_wave, _other, lambda x: _wave(x) + _other(x)],
    "useless": [_other, _wave],
}


def _score(job: tuple[str, str, int]) -> tuple[float, float, float]:
    name, case, seed = job
    formulas, surrogate, rng = CASES[case], NAMED[name](), np.random.default_rng(seed)
    target = len(formulas) - 1
    domain = Domain((0, 0), target + 1, parents=(*[()] * target, tuple(range(target))))
    designs = [tensor(qmc.Sobol(2, rng=rng).random(16 if t == target else 64)) for t in range(target + 1)]
    values = torch.cat([formula(x) for formula, x in zip(formulas, designs, strict=True)])
    data = Observations(torch.cat([at_level(x, t) for t, x in enumerate(designs)]), values, 0 * values)
    began = time.thread_time()
    posterior = surrogate.fit(data if surrogate.multi_fidelity else data[-16:], domain)
    seconds, x = time.thread_time() - began, tensor(rng.random((256, 2)))
    truth, (mean, variance) = formulas[-1](x), posterior.moments(at_level(x, target))
    error = (posterior.warp.moments(mean, variance, target)[0] - truth).square().mean().sqrt() / truth.std()
    covered = (posterior.warp.apply(truth, target)[0] - mean).abs() < 1.96 * variance.sqrt()
    return float(error), float(covered.double().mean()), seconds


def surrogates(seeds: int = 5) -> None:
    """Each surrogate's error, 95% coverage and seconds to fit, on four kinds of cheap model."""
    jobs = [(name, case, seed) for name in NAMED for case in CASES for seed in range(seeds)]
    scores = np.median(np.reshape(in_parallel(_score, jobs), (len(NAMED), len(CASES), seeds, 3)), axis=2)
    rows = (
        [f"`{name}`", *(f"{error:.2f}, {covered:.0%}, {seconds:.1f} s" for error, covered, seconds in row)]
        for name, row in zip(NAMED, scores, strict=True)
    )
    print_table(["Surrogate", *map(str.capitalize, CASES)], rows)


@dataclass(frozen=True)
class _CrossValidated(Surrogate):
    """At each refit, the model with the least leave-one-out error at the target."""

    names: tuple[str, ...] = ("ar1", "miso", "hypersphere")
    last: dict[str, Posterior] = field(default_factory=dict)

    def fit(
        self, data: Observations, domain: Domain, previous: Posterior | None = None, *, tune: bool = True
    ) -> Posterior:
        errors, rows = {}, levels_of(data.points) == domain.target
        for name in self.names if rows.sum() >= 4 else self.names[:1]:
            model = NAMED[name]()
            self.last[name] = model.fit(data, domain, self.last.get(name), tune=tune)
            errors[name] = float(left_out(model, domain, data, self.last[name])[0][rows].norm())
        return self.last[min(errors, key=errors.__getitem__)]


def choosing(seeds: int = 10, problem: list[str] | None = None) -> None:
    """Regret with `ar1`, and with a choice among three models by cross-validation."""

    def regret(name: str, make: Callable[[], object]) -> float:
        return median_regret(curves(Run(name, seed, strategy={"surrogate": make()}) for seed in range(seeds)))

    names = problem or ["currin", "levy2", "prior-0.9"]
    rows = ([name, regret(name, NAMED["ar1"]), regret(name, _CrossValidated)] for name in names)
    print_table(["Problem", "`ar1`", "Cross-validated"], rows)
