"""What gradients gain on the wing, and what they cost a proposal among many variables."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.cases import HARD
from benchmarks.harness import how_many, in_parallel, print_table
from mfbo_problems.wing import START, _models, wing, wing_adjoint
from mfbo_ray import Fidelity, Optimizer, Problem, Real
from mfbo_ray.problem.gradients import contradictions

BUDGET = 16
_TUNED = 10  # The seeds below this one served to choose the method's constants.
_VARIABLES, _RESULTS, _PROPOSALS = 50, 200, 30


def adjoints(seeds: int = 15) -> None:
    """The wing with and without its adjoints, on half of the 32 runs that SLSQP takes."""

    def row(given: bool, started: bool) -> list[Any]:
        ends = in_parallel(_wing_campaign, [(given, started, seed) for seed in range(_TUNED, _TUNED + seeds)])
        costs, excesses, alarms = np.array(ends).T
        return [
            "adjoints" if given else "none",
            "OpenAeroStruct's" if started else "Sobol",
            how_many(np.isfinite(costs)),
            float(np.median(costs)),
            float(np.median(excesses)),
            float(excesses.max()),
            int(alarms.sum()),
        ]

    print_table(
        ["gradients", "start", "within 1%", "median cost of that", "median excess, %", "worst, %", "alarms"],
        (row(given, started) for given in (True, False) for started in (True, False)),
    )


def _wing_campaign(run: tuple[bool, bool, int]) -> tuple[float, float, int]:
    """The cost of coming within 1% of the optimum, the last excess in percent, and the contradictions."""
    given, started, seed = run
    _models.cache_clear()  # A solve starts from the state of the last, which changes its final digits.
    problem = wing_adjoint() if given else wing()
    assert problem.evaluate is not None
    optimizer = Optimizer(problem, BUDGET - started, seed=seed)
    if started:
        optimizer.add(START, "fine", problem.evaluate(START, "fine"), cost=1)
    while trials := optimizer.ask(1):
        try:
            answer = problem.evaluate(trials[0].x, trials[0].fidelity)
        except Exception:  # The solver has diverged.
            answer = math.nan
        optimizer.tell(trials[0].id, answer)
    done = optimizer.trials
    counted = [t.status == "done" and t.fidelity == "fine" and problem.feasible(t.outputs) for t in done]
    excesses = 100 * (np.where(counted, [t.value or math.inf for t in done], math.inf) / HARD["wing"][0] - 1)
    cost = np.cumsum([trial.cost for trial in done])[excesses < 1].min(initial=math.inf)
    return cost, excesses.min(), len(contradictions(problem, done))


def gradient_speed() -> None:
    """Processor seconds for a proposal with 50 variables and 200 results, refits included."""
    both = _coupled_bowl()
    _proposal_seconds(both, results=8, proposals=1)  # The first fit of a process also loads libraries.
    rows = []
    for problem in (replace(both, fidelities=both.fidelities[1:]), both):
        seconds = _proposal_seconds(problem, _RESULTS, _PROPOSALS)
        rows.append([len(problem.fidelities), seconds[0], float(np.median(seconds)), max(seconds)])
    print_table(["fidelities", "first", "median", "slowest"], rows)


def _coupled_bowl() -> Problem:
    """A quadratic in which all variables interact, with waves that are higher at the cheap level."""
    rng = np.random.default_rng(0)
    centre, mixing = rng.uniform(0.2, 0.8, _VARIABLES), rng.normal(0, _VARIABLES**-0.5, (_VARIABLES,) * 2)

    def evaluate(x: dict[str, float], fidelity: str) -> dict[str, Any]:
        unit, height = np.array(list(x.values())), 0.3 if fidelity == "high" else 0.4
        mixed = mixing @ (unit - centre)
        slopes = 2 * mixed @ mixing + 4 * height * np.cos(4 * unit)
        value = mixed @ mixed + height * np.sin(4 * unit).sum()
        return {"y": value, "gradient": {"y": dict(zip(x, slopes, strict=True))}}

    variables = {f"x{axis}": Real(0, 1) for axis in range(_VARIABLES)}
    return Problem(variables, [Fidelity("low", 0.1), Fidelity("high", 1)], evaluate, objectives={"y": "min"})


def _proposal_seconds(problem: Problem, results: int, proposals: int) -> list[float]:
    """The time of each proposal in turn, after random results of which a quarter or all are the target's."""
    assert problem.evaluate is not None
    optimizer, seconds = Optimizer(problem, results), []
    for row, unit in enumerate(np.random.default_rng(1).random((results, _VARIABLES))):
        x, fidelity = problem.space.decode(unit), problem.fidelities[0 if row % 4 else -1].name
        optimizer.add(x, fidelity, problem.evaluate(x, fidelity))
    for _ in range(proposals):
        began = time.process_time()
        (trial,) = optimizer.ask(1)
        seconds.append(time.process_time() - began)
        optimizer.tell(trial.id, problem.evaluate(trial.x, trial.fidelity))
    return seconds
