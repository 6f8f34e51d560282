"""The scores for limits, each against its definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from beliefs import (
    GRID,
    HIGH,
    TARGET,
    X,
    believing,
    draws,
    improvement,
    levels,
    model,
    near,
    read,
    rng,
)

from mfbo_ray import acquisition as scores
from mfbo_ray.acquisition.belief import OutcomeConstraint
from mfbo_ray.acquisition.constrained import multipliers
from mfbo_ray.acquisition.reference_points import top_ei_points
from mfbo_ray.surrogates.base import at_level

LIMIT = OutcomeConstraint(model(lambda x: torch.cos(7 * x)), -np.inf, 0.3)
LIMITED = believing(constraints=(LIMIT,))


def test_any_score_is_weighed_by_the_chance_of_feasibility():
    f, g = draws(LIMITED.objective, TARGET), draws(LIMIT.posterior, TARGET, seed=1)
    near(
        read(scores.ExpectedImprovement(), LIMITED),
        ((LIMITED.incumbent - f).clip(0) * (g < 0.3)).mean(0),
        0.02,
    )
    # A plain score turns into a gain first, so that a lower chance never helps.
    tighter = believing(constraints=(replace(LIMIT, high=0.2),))
    lower, higher = (read(scores.LowerConfidenceBound(), belief) for belief in (tighter, LIMITED))
    assert (lower <= higher).all() and (lower < higher).any()


def test_lagrangian():
    seen = at_level(torch.cat([HIGH, GRID]), 1)
    values, excesses = LIMITED.objective.mean(seen), LIMIT.posterior.mean(seen) - 0.3
    (weight,), rho = multipliers(values, excesses[:, None])

    def merit(f, g):
        """Rockafellar's form, which the best slack variable comes to."""
        return f + rho / 2 * ((float(weight) + g / rho).clip(0) ** 2 - float(weight) ** 2)

    drawn = merit(draws(LIMITED.objective, TARGET), draws(LIMIT.posterior, TARGET, seed=1) - 0.3)
    expected = (merit(values.numpy(), excesses.numpy())[:3].min() - drawn).clip(0).mean(0)
    near(read(scores.Lagrangian(samples=2048), LIMITED), expected, 0.02)


def test_the_multipliers_are_those_of_the_kkt_conditions():
    """x² under 1 − x ≤ 0 has λ = 2, and x − 3 ≤ 0 is slack."""
    x = torch.linspace(-2, 2, 40_001, dtype=torch.float64)
    weights, _ = multipliers(x**2, torch.stack([1 - x, x - 3], 1))
    assert weights.tolist() == pytest.approx([2, 0], abs=0.02)


@levels
def test_ieci(level):
    expected = []
    for x in X.split(1):
        points = torch.cat([top_ei_points(LIMITED, 64, rng()), at_level(x, 1)])
        then = LIMITED.objective.extend(at_level(x, level), None)
        best = LIMITED.incumbent
        better = min(best, float(then.mean(points[-1:]))) if level else best
        chances = (draws(LIMIT.posterior, points) < 0.3).mean(0)
        run_is_feasible = np.append(np.full(len(points) - 1, chances[-1]), 1)  # It is, if its own design is.
        after = run_is_feasible * improvement(then, points, better)
        after += (1 - run_is_feasible) * improvement(then, points, best)
        expected.append((improvement(LIMITED.objective, points, best) - after) @ chances)
    near(read(scores.IntegratedImprovement(), LIMITED, level), expected, 0.01)


def test_evm():
    expected = []
    for x in X.split(1):
        points = torch.cat([top_ei_points(LIMITED, 64, rng())[1:], at_level(x, 1)])
        f, feasible = draws(LIMITED.objective, points), draws(LIMIT.posterior, points, seed=1) < 0.3
        bar = np.where(feasible[:, -1:], np.minimum(f[:, -1:], LIMITED.incumbent), LIMITED.incumbent)
        volumes = [
            ((f[:, :-1] <= best) & feasible[:, :-1]).sum(1).mean() for best in (LIMITED.incumbent, bar)
        ]
        expected.append(volumes[0] - volumes[1])
    # The incumbent's own design sits on the edge of the set, and is half in.
    edge = 0.5 * (
        (draws(LIMITED.objective, TARGET) < LIMITED.incumbent)
        & (draws(LIMIT.posterior, TARGET, seed=1) < 0.3)
    ).mean(0)
    near(read(scores.ExpectedVolume(), LIMITED), expected + edge, 0.03)
