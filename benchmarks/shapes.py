"""Problems with limits, several objectives or many variables."""

import resource
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import qmc

from benchmarks.harness import how_many, in_parallel, print_table, uneven
from mfbo_ray import Optimizer, Result, Strategy, load_problem
from mfbo_ray.runtime.simulated_pool import simulate
from mfbo_ray.storage.settings import Settings

#: A built-in problem, a seed, the strategy, and further settings.
Job = tuple[str, int, dict[str, Any], dict[str, Any]]
GRAMACY = 0.599788
ALONE = {"surrogate": "gp"}
TURBO_THOMPSON = {"search": "turbo", "acquisition": "thompson"}


def _campaign(job: Job) -> tuple[Result, float, float]:
    """With the processor's seconds for each trial, refits included, and the peak memory in MB."""
    name, seed, strategy, settings = job
    problem, began = load_problem(name), time.thread_time()
    options = Settings(**{"budget": problem.budget, "seed": seed, **settings})
    result = simulate(problem, options, uneven(seed), Strategy(**strategy), timer=time.thread_time)
    seconds = (time.thread_time() - began) / len(result.trials)
    return result, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _results(name: str, seeds: int, strategy: dict[str, Any], **settings: Any) -> list[Result]:
    return [
        run[0] for run in in_parallel(_campaign, [(name, seed, strategy, settings) for seed in range(seeds)])
    ]


def _bests(results: list[Result]) -> np.ndarray:
    return np.array([result.best.value if result.best else np.inf for result in results])


def _spread(values: Any, form: str = ".3g") -> str:
    return f"{np.median(values):{form}} ({min(values):{form}}–{max(values):{form}})"


def limits(seeds: int = 5) -> None:
    """Each method for constraints on Gramacy's problem, and the default on an airfoil."""
    methods = [{"constraints": name} for name in ("feasibility", "thompson", "lagrangian", "ieci", "evm")]
    methods.append({"constraints": "thompson", "search": "turbo"})
    gaps = ((method, 100 * (_bests(_results("gramacy", seeds, method)) / GRAMACY - 1)) for method in methods)
    rows = ([", ".join(method.values()), _spread(gap, ".2g"), how_many(gap < 1)] for method, gap in gaps)
    print_table(["Method", "Above the optimum, %", "Within 1%"], rows)
    bests = [result.best for result in _results("parsec-limits", 2, {}, workers=2)]
    rows = (
        [seed, -best.value, *(f"{best.outputs[n]:.4f}" for n in ("thickness", "moment"))]
        for seed, best in enumerate(bests)
    )
    print_table(["Seed", "Lift / drag", "Thickness", "Moment"], rows)


def _nehvi(job: tuple[str, int]) -> float:
    """As BoTorch's tutorial: 2 (d + 1) Sobol points, a GP for each objective, 128 samples, 10 restarts."""
    from botorch import fit_gpytorch_mll
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(job[1])
    problem = load_problem(job[0])
    dimension, record = problem.space.dimension, Optimizer(problem, 1)
    x = torch.from_numpy(qmc.Sobol(dimension, rng=job[1]).random(2 * dimension + 2))

    def outputs(unit: torch.Tensor) -> dict[str, float]:
        return problem.evaluate(problem.space.decode(unit.numpy()), "high")

    while len(x) < problem.budget:
        y = -torch.tensor([list(outputs(unit).values()) for unit in x], dtype=torch.float64)
        model = SingleTaskGP(x, y, torch.zeros_like(y) + 1e-6 * y.var(0))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        reference = [-value for value in problem.reference.values()]
        score = qLogNoisyExpectedHypervolumeImprovement(model, reference, x, prune_baseline=True)
        box, options = (
            torch.tensor([[0.0] * dimension, [1.0] * dimension]).double(),
            {"batch_limit": 5, "maxiter": 200},
        )
        x = torch.cat([x, optimize_acqf(score, box, 1, 10, 512, options=options)[0]])
    for unit in x:
        record.add(problem.space.decode(unit.numpy()), "high", outputs(unit))
    return record.result().hypervolume


def fronts(seeds: int = 5, peer_seeds: int = 3, plot: Path | None = None) -> None:
    """Hypervolume at equal cost beside BoTorch's qLogNEHVI, and a front of lift against drag."""

    def row(name: str) -> list[str]:
        ours = (
            [r.hypervolume for r in _results(name, seeds, {"acquisition": a})] for a in ("ehvi", "parego")
        )
        theirs = in_parallel(_nehvi, [(name, seed) for seed in range(peer_seeds)])
        return [name, *(_spread(volumes) for volumes in (*ours, theirs))]

    print_table(
        ["Problem", "`ehvi`", "`parego`", "qLogNEHVI, target only"], map(row, ["branin-currin", "dtlz2"])
    )
    if plot:
        (result,) = _results("naca4-front", 1, {}, workers=2)
        front = np.array([[trial.outputs[name] for name in ("drag", "lift")] for trial in result.pareto])
        figure = Figure(figsize=(5.5, 3.6), layout="constrained")
        panel = figure.subplots(subplot_kw={"xlabel": "drag coefficient", "ylabel": "lift coefficient"})
        for level, marker in (("low", "+"), ("high", ".")):
            runs = [t.outputs for t in result.trials if t.fidelity == level and t.status == "done"]
            panel.plot(
                [run["drag"] for run in runs], [run["lift"] for run in runs], marker, color="0.6", label=level
            )
        panel.plot(*front.T, "o-", label="front")
        panel.set_xlim(0.9 * front[:, 0].min(), 1.4 * front[:, 0].max())
        panel.locator_params("x", nbins=5)
        panel.legend()
        figure.savefig(plot, dpi=90)


def ackley(seeds: int = 16, cheap_seeds: int = 8) -> None:
    """Ackley in 20 dimensions with four workers, at the target alone and with the cheap level."""
    choices = {"`auto`": {}, "`turbo`": {"search": "turbo"}, "`turbo` with `thompson`": TURBO_THOMPSON}

    def row(label: str) -> list[str]:
        pairs = [(seeds, choices[label] | ALONE), (cheap_seeds, choices[label])]
        return [label, *(_spread(_bests(_results("ackley20", *pair, workers=4))) for pair in pairs)]

    print_table(["Strategy", "Target alone", "With the cheap fidelity"], map(row, choices))


def _cma(job: tuple[int, int]) -> float:
    """pycma's defaults, from the middle of the box with a quarter of its width."""
    import cma

    seed, evaluations = job
    problem = load_problem("levy100")
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "maxfevals": evaluations}
    search = cma.CMAEvolutionStrategy([0.5] * 100, 0.25, options)
    return search.optimize(
        lambda unit: problem.evaluate(problem.space.decode(np.array(unit)), "high")
    ).result.fbest


def wide(workers: int = 50, trials: int = 5000) -> None:
    """Thousands of trials on 100 variables, beside CMA-ES at the same cost."""
    settings = {"workers": workers, "max_trials": trials, "budget": trials}
    searches = {"`auto`": {}, "`turbo` with `thompson`": TURBO_THOMPSON}
    runs = in_parallel(_campaign, [("levy100", 0, strategy, settings) for strategy in searches.values()])

    def row(search: str, result: Result, seconds: float, memory: float) -> list[Any]:
        theirs = in_parallel(_cma, [(seed, int(result.spent)) for seed in range(5)])
        figures = [
            len(result.trials),
            result.spent,
            result.best.value,
            _spread(theirs),
            1e3 * seconds,
            memory,
        ]
        return [search, *figures]

    print_table(
        ["Search", "Trials", "Cost", "Best value", "CMA-ES, five seeds", "Per trial, ms", "Peak memory, MB"],
        (row(search, *run) for search, run in zip(searches, runs, strict=True)),
    )


TABLES = [limits, fronts, ackley, wide]
