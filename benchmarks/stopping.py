"""What `patience` saves, and what it gives up."""

from typing import Any

import numpy as np

from benchmarks.cases import case
from benchmarks.harness import in_parallel, print_table
from mfbo_ray import Categorical, Fidelity, Integer, Limit, Optimizer, Problem, Real
from mfbo_ray.problem.result import is_verified

_PATIENCES = (3, 10)  # In target runs.
#: Each problem's budget, in target runs.
_BUDGETS = {"beam": 30, "currin": 30, "borehole": 30, "levy2": 40, "hartmann6": 50, "prior-0.9": 40}


def _beam(x: dict[str, Any], fidelity: str) -> dict[str, float]:
    """The solver that `mfbo-ray init` writes, on arrays."""
    cells = 4 if fidelity == "coarse" else 4096
    along = (np.arange(cells) + 0.5) / cells
    width, height = 6 * x["webs"], x["height"] * (1 - along * (1 - x["taper"]))
    mass = {"aluminium": 2.7e-3, "titanium": 4.5e-3}[x["alloy"]] * width * height.mean()
    return {"mass": mass, "stress": (9e6 * (1 - along) / (width * height**2)).max()}


def _problem(name: str, seed: int) -> Problem:
    if name != "beam":
        return case(name, seed).problem
    variables = {"height": Real(20, 120), "taper": Real(0.1, 1), "webs": Integer(1, 4)}
    return Problem(
        {**variables, "alloy": Categorical(["aluminium", "titanium"])},
        [Fidelity("coarse", 0.1), Fidelity("fine", 1)],
        _beam,
        objectives={"mass": "min"},
        constraints={"stress": Limit(max=250)},
    )


def _stops(run: tuple[str, int]) -> list[tuple[float, float]]:
    """For each patience, the share of the budget that it saves, and that of the whole gain which it loses.

    Patience changes no proposal, so one campaign is run, and the others are told its results until they stop.
    """
    name, seed = run
    problem = _problem(name, seed)
    assert problem.evaluate is not None and problem.target.cost is not None
    unit, sign = problem.target.cost, problem.sign(problem.objective)
    whole = Optimizer(problem, budget := _BUDGETS[name] * unit, seed=seed)
    while trials := whole.ask():
        whole.tell(trials[0].id, problem.evaluate(trials[0].x, trials[0].fidelity))
    losses = [sign * t.numbers[problem.objective] for t in whole.trials if is_verified(problem, t)]
    figures = []
    for patience in _PATIENCES:
        follower = Optimizer(problem, budget, patience=patience * unit)
        for trial in whole.trials:
            if follower.record(trial) and follower.stop_reason:
                break
        result = follower.result()
        assert result.best and result.best.value is not None
        lost = (sign * result.best.value - min(losses)) / (losses[0] - min(losses) or 1)
        figures.append((1 - result.spent / whole.result().spent, lost))
    return figures


def patience(seeds: int = 5) -> None:
    """The cost that patience saves, and the gain that it loses, against the same campaign run to its end."""
    rows = []
    for name, budget in _BUDGETS.items():
        saved, lost = 100 * np.array(in_parallel(_stops, [(name, seed) for seed in range(seeds)])).T
        cells = [
            [f"{np.median(saved[each]):.0f}", f"{np.median(lost[each]):.2f}", f"{lost[each].max():.2f}"]
            for each in range(len(_PATIENCES))
        ]
        rows.append([f"`{name}`", budget, *(cell for group in cells for cell in group)])
    titles = [title for p in _PATIENCES for title in (f"Patience {p}: saved, %", "lost, %", "worst, %")]
    print_table(["Problem", "Budget", *titles], rows)
