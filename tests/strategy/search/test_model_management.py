"""Trust-region model management."""

import numpy as np
import pytest
import torch
from support import LEVELS, cube, drive, square, vector

from mfbo_ray import InputError, Optimizer, Problem, Strategy, Trial
from mfbo_ray.strategy.search.model_management import ModelManagement, Step
from mfbo_ray.surrogates.base import at_level, tensor

CENTRE = np.array([0.3, 0.6, 0.45, 0.7])


def valley(x, fidelity):
    """0 at the centre. The cheap level's optimum lies elsewhere."""
    gap = vector(x) - CENTRE - 0.1 * (fidelity == "low")
    return gap @ gap + 2 * gap.sum() ** 2, 2 * gap + 4 * gap.sum()


@pytest.mark.parametrize(
    ("value", "on_edge", "then", "length"),
    [
        (0.1, True, 0.4, 0.8),
        (0.1, False, 0.4, 0.4),
        (0.5, True, 0.4, 0.4),
        (0.8, True, 0.4, 0.2),
        (2, True, 0.8, 0.4),
    ],
)
def test_the_length_follows_the_ratio_of_actual_to_predicted_gain(value, on_edge, then, length):
    problem, x = square(), {"a": 0.6, "b": 0.5}
    (region,) = (regions := ModelManagement().start(problem)).live
    regions.record(Trial(id=0, x={"a": 0.5, "b": 0.5}, fidelity="high", status="done", value=1))
    region.steps[problem.space.key(x)] = Step((0, 1), then, 0, on_edge)
    regions.record(Trial(id=1, x=x, fidelity="high", status="done", value=value, origin=region.name))
    assert (region.length, region.centre[0]) == (length, 0.6 if value < 1 else 0.5)


def test_the_corrected_model_has_the_targets_value_and_slope_at_the_centre():
    def evaluate(x, fidelity):
        value, slopes = valley(x, fidelity)
        return {"value": value, "gradient": dict(zip(x, slopes, strict=True))}

    optimizer = Optimizer(Problem(cube(4), LEVELS, evaluate), 4, strategy=Strategy(search="model-management"))
    best = drive(optimizer).best
    (state,) = optimizer._proposer._live_states()
    state.dataset()
    model, centre = state.models.update().objective, tensor(state.region.centre[None]).requires_grad_()
    with torch.enable_grad():
        mean = model.warp.invert(model.mean(at_level(centre, 1)), 1)
        (slopes,) = torch.autograd.grad(mean.sum(), centre)
    # The cheap level is 0.36 and more away in value, and 1.8 in each slope.
    assert mean.item() == pytest.approx(best.value, abs=0.004)
    assert slopes[0].numpy() == pytest.approx(valley(best.x, "high")[1], abs=0.02)


def test_it_converges_to_the_targets_optimum_with_trials_pending():
    problem = Problem(cube(4), LEVELS, lambda x, fidelity: valley(x, fidelity)[0])
    optimizer = Optimizer(problem, 25, strategy=Strategy(search="model-management"))
    # The cheap level's optimum has 0.36, and one random design in 6,000 is below 0.01.
    assert drive(optimizer, workers=2).best.value < 0.01
    assert optimizer._proposer.regions.live[0].length != 0.4


def test_noise_is_refused():
    with pytest.raises(InputError, match="Use the search 'turbo'"):
        Optimizer(square(noisy=True), 5, strategy=Strategy(search="model-management"))
