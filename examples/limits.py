"""The lightest tube that carries its load. The quick model knows nothing of buckling."""

import math

from mfbo_ray import Fidelity, Limit, Problem, Real, optimize


def simulate(x, fidelity):
    area = 2 * math.pi * x["radius"] * x["wall"]
    outputs = {"mass": 7.8e-3 * area, "stress": 5e4 / area}
    if fidelity == "full":
        outputs["buckling"] = math.pi**3 * 2.1e5 * x["radius"] ** 3 * x["wall"] / 2000**2 / 5e4
    return outputs


problem = Problem(
    {"radius": Real(10, 50), "wall": Real(0.5, 5)},
    [Fidelity("quick", cost=0.1), Fidelity("full", cost=1)],
    simulate,
    objectives={"mass": "min"},
    constraints={"stress": Limit(max=250), "buckling": Limit(min=1)},
    known="radius <= 25 * wall",
)
result = optimize(problem, budget=12, workers=2)
print(result.best or result.nearest)
