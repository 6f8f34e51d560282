"""Section 6 of Do and Zhang's review: KOH under `all` against plain BO, with the default beside them."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import qmc

from benchmarks.harness import in_parallel, print_table
from mfbo_problems import airfoils, xfoil
from mfbo_ray import Optimizer, Result, Strategy, load_problem
from mfbo_ray.runtime.comparison.compare import compare
from mfbo_ray.storage.comparison import Comparison

SCORES = {"ei": "C0", "pi": "C1", "lcb": "C2"}


@dataclass(frozen=True)
class Protocol:
    """The review gives the trials and the first designs. Its iterations were only in its figures."""

    trials: int
    paired: int
    plain: int
    iterations: int
    #: The default's budget.
    budget: float
    optimum: float | None = None


PROTOCOLS = {
    "levy2": Protocol(20, 5, 10, 20, 27.5, 0),
    "hartmann6": Protocol(20, 30, 60, 15, 30, -3.042458),
    "naca4": Protocol(10, 15, 20, 10, 30),
    "parsec": Protocol(10, 20, 30, 15, 43.75),
}


def _compare(name: str, directory: Path) -> Comparison:
    problem, protocol = load_problem(name), PROTOCOLS[name]
    strategies, budgets = {}, {}
    for score in SCORES:
        for label, surrogate, rule, first, price in [
            (f"MFBO {score}", "ar1", "all", [protocol.paired] * 2, 1 + problem.fidelities[0].cost),
            (f"BO {score}", "gp", "target", [0, protocol.plain], 1),
        ]:
            model = {"name": surrogate, "warp": False}
            strategies[label] = Strategy(surrogate=model, acquisition=score, fidelity=rule, initial=first)
            budgets[label] = round((first[1] + protocol.iterations) * price, 9)
    review = compare(problem, strategies, budgets, seeds=protocol.trials, directory=directory / name)
    ours = compare(
        problem,
        {"default": Strategy()},
        protocol.budget,
        seeds=protocol.trials // 2,
        directory=directory / f"{name}-default",
    )
    return Comparison([*review.runs, *ours.runs], directory)


def _regrets(comparison: Comparison, label: str, costs: Any, optimum: float | None) -> np.ndarray:
    """Quartiles of the regret, or of the lift-to-drag ratio."""
    quartiles = comparison.quartiles(label, np.asarray(costs) + 1e-6)
    return -quartiles if optimum is None else (quartiles - optimum).clip(1e-7)


def _curves(comparisons: dict[str, Comparison], path: Path) -> None:
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    for (by_step, by_cost), (name, comparison) in zip(
        figure.subplots(2, len(comparisons), squeeze=False).T, comparisons.items(), strict=True
    ):
        protocol = PROTOCOLS[name]
        for label, results in comparison.items():
            kind, _, score = label.partition(" ")
            style = {"color": SCORES.get(score, "black"), "linestyle": "--" if kind == "BO" else "-"}
            costs = np.linspace(0, results[0].budget, 400)
            panels = [(by_cost, costs, costs)]
            if score:
                steps, first = (
                    np.arange(protocol.iterations + 1),
                    protocol.plain if kind == "BO" else protocol.paired,
                )
                panels.append((by_step, steps, (first + steps) / (first + steps[-1]) * costs[-1]))
            for panel, x, used in panels:
                low, median, high = _regrets(comparison, label, used, protocol.optimum)
                panel.plot(x, median, label=label, **style)
                panel.fill_between(x, low, high, color=style["color"], alpha=0.08, linewidth=0)
        axis = (
            {"ylabel": "lift / drag"} if protocol.optimum is None else {"ylabel": "regret", "yscale": "log"}
        )
        by_step.set(title=name, xlabel="iteration", **axis)
        by_cost.set(xlabel="cost", **axis)
    figure.legend(
        *figure.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False
    )
    figure.savefig(path, dpi=90)


def _best(results: list[Result]) -> Any:
    return min((result.best for result in results if result.best), key=lambda trial: trial.value or 0)


def _airfoils(comparisons: dict[str, Comparison], path: Path) -> None:
    outlines = {"naca4": airfoils.naca4_outline, "parsec": airfoils.parsec_outline}
    labels = [*(f"MFBO {score}" for score in SCORES), "default"]
    figure = Figure(figsize=(13, 7), layout="constrained")
    panels = figure.subplots(4, len(labels), sharex=True, height_ratios=[3, 1, 3, 1])
    for row, (name, outline) in enumerate(outlines.items()):
        for label, pressure, shape in zip(labels, panels[2 * row], panels[2 * row + 1], strict=True):
            best = _best(comparisons[name][label])
            for condition in airfoils.CONDITIONS:
                with tempfile.TemporaryDirectory() as folder:
                    curve = xfoil.pressures(outline(best.x), condition, Path(folder))
                pressure.plot(*curve.T, linewidth=1, label=f"Mach {condition.mach}, {condition.alpha}°")
            pressure.set(title=f"{name}, {label}: L/D {-best.value:.0f}", ylabel="$C_p$")
            pressure.invert_yaxis()
            shape.fill(*outline(best.x).T, color="0.6")
            shape.set_aspect("equal", adjustable="datalim")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=90)


def reproduction(
    directory: Path = Path("runs/reproduction"),
    pictures: Path | None = None,
    problem: list[str] | None = None,
) -> None:
    """The review's experiments, through `compare`. It goes on from what `directory` holds."""
    comparisons = {name: _compare(name, directory) for name in problem or PROTOCOLS}

    def cells(label: str) -> Iterator[str]:
        for name, comparison in comparisons.items():
            optimum, budget = PROTOCOLS[name].optimum, comparison[label][0].budget
            low, median, high = sorted(_regrets(comparison, label, [budget], optimum)[:, 0])
            form = ".0f" if optimum is None else ".2g"
            yield f"{median:{form}} ({low:{form}}–{high:{form}}) for {budget:g}"

    labels = next(iter(comparisons.values()))
    print_table(["Method", *comparisons], ([label, *cells(label)] for label in labels))
    if pictures:
        _curves(comparisons, pictures / "reproduction.png")
        _airfoils(comparisons, pictures / "airfoils.png")


def _unpaired_run(job: tuple[str, str, int]) -> float:
    name, score, seed = job
    problem, protocol = load_problem(name), PROTOCOLS[name]
    strategy = Strategy(
        surrogate={"name": "ar1", "warp": False}, acquisition=score, fidelity="all", initial=0
    )
    budget = round(protocol.iterations * (1 + problem.fidelities[0].cost), 9)
    optimizer = Optimizer(problem, budget, seed=seed, strategy=strategy)
    units = qmc.Sobol(problem.space.dimension, rng=seed).random(64)[: 2 * protocol.paired]
    for row, x in enumerate(map(problem.space.decode, units)):
        fidelity = "high" if row < protocol.paired else "low"
        optimizer.add(x, fidelity, problem.evaluate(x, fidelity))
    while trials := optimizer.ask():
        optimizer.tell(trials[0].id, problem.evaluate(trials[0].x, trials[0].fidelity))
    return optimizer.result().best.value - protocol.optimum


def unpaired() -> None:
    """The review's MFBO on the test functions, with the two levels' first designs at different points."""

    def median(name: str, score: str) -> float:
        jobs = [(name, score, seed) for seed in range(PROTOCOLS[name].trials)]
        return float(np.median(in_parallel(_unpaired_run, jobs)))

    names = ["levy2", "hartmann6"]
    print_table(["Method", *names], ([f"MFBO {s}", *(median(name, s) for name in names)] for s in SCORES))
