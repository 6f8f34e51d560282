import numpy as np
import pytest

from mfbo_problems.wing import START, wing, wing_adjoint
from mfbo_ray import Optimizer
from mfbo_ray.problem.gradients import contradictions


@pytest.mark.parametrize("fidelity", ["coarse", "fine"])
def test_the_adjoints_agree_with_differences_of_the_plain_wing(fidelity):
    answer, plain = wing_adjoint().evaluate(START, fidelity), wing()
    for name, variable in plain.variables.items():
        step = 1e-3 * (variable.high - variable.low)
        above, below = (plain.evaluate(START | {name: START[name] + h}, fidelity) for h in (step, -step))
        for output in plain.outputs:
            slope = (above[output] - below[output]) / (2 * step)
            assert answer["gradient"][output][name] == pytest.approx(slope, rel=5e-3, abs=1e-6)


def test_the_wings_poles_raise_no_alarm():
    problem = wing_adjoint()
    optimizer = Optimizer(problem, 1)
    for unit in np.random.default_rng(0).random((24, 9)):
        optimizer.add(x := problem.space.decode(unit), "coarse", problem.evaluate(x, "coarse"))
    assert min(trial.value for trial in optimizer.trials) < 0
    assert contradictions(problem, optimizer.trials) == []
