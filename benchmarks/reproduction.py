"""Section 6 of Do and Zhang's review, by its own protocol, with the default beside it."""

import itertools
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.harness import in_parallel, print_table
from benchmarks.multistart import Multistart
from mfbo_problems import airfoils, xfoil
from mfbo_ray import Optimizer, Problem, Strategy, load_problem
from mfbo_ray.problem.trial import BadAnswer

SCORES = {"ei": "C0", "pi": "C1", "lcb": "C2"}
METHODS = [*(f"{kind} {score}" for kind in ("MFBO", "BO") for score in SCORES), "default"]
_FLOOR = 1e-7  # The optima are known to about this.


@dataclass(frozen=True)
class Protocol:
    """The review gives the seeds, and the first designs of MFBO at `each_level` and of `plain` BO."""

    seeds: int
    each_level: int
    plain: int
    iterations: int
    optimum: float | None = None


PROTOCOLS = {
    "levy2": Protocol(20, 5, 10, 60, 0),
    "hartmann6": Protocol(20, 30, 60, 60, -3.0424577),
    "naca4": Protocol(10, 15, 20, 30),
    "parsec": Protocol(10, 20, 30, 60),
}


@dataclass(frozen=True)
class Campaign:
    """After each run of the target, the cost so far and the best value. Then the best design."""

    costs: np.ndarray
    values: np.ndarray
    design: dict[str, Any]


Campaigns = dict[str, list[Campaign]]


def _answer(problem: Problem, x: dict[str, Any], fidelity: Any) -> Any:
    assert problem.evaluate is not None
    try:
        return problem.evaluate(x, fidelity)
    except BadAnswer:
        return np.nan


def _campaign(job: tuple[str, Protocol, str, int]) -> Campaign:
    name, protocol, method, seed = job
    problem, (kind, _, score) = load_problem(name), method.partition(" ")
    price = {fidelity.name: fidelity.cost or 0 for fidelity in problem.fidelities}
    first = dict.fromkeys(price, protocol.each_level) if kind == "MFBO" else {"high": protocol.plain}
    if kind == "default":
        budget = (protocol.each_level + protocol.iterations) * sum(price.values())
        optimizer, first = Optimizer(problem, round(budget, 9), seed=seed), {}
    else:
        model = {"name": "ar1" if kind == "MFBO" else "gp", "kernel": "squared-exponential", "warp": False}
        strategy = Strategy(
            surrogate=model,
            acquisition={"name": score, "margin": 0} if score == "pi" else score,
            fidelity="all" if kind == "MFBO" else "target",
            search=Multistart(),
            initial=0,
        )
        budget = protocol.iterations * sum(price[fidelity] for fidelity in first)
        optimizer = Optimizer(problem, round(budget, 9), seed=seed, strategy=strategy)
    # Each level has random designs of its own. At the target, those of MFBO are the first of BO's.
    for fidelity, size in first.items():
        rng = np.random.default_rng([seed, problem.level(fidelity)])
        for x in map(problem.space.decode, rng.random((size, problem.space.dimension))):
            optimizer.add(x, fidelity, _answer(problem, x, fidelity))
    while trials := optimizer.ask():
        optimizer.tell(trials[0].id, _answer(problem, trials[0].x, trials[0].fidelity))
    result = optimizer.result()
    assert result.best is not None
    at_target = np.array([trial.fidelity == "high" for trial in result.trials])
    values = np.array([trial.value for trial in result.trials], dtype=float)[at_target]
    costs = np.cumsum([price[trial.fidelity] for trial in result.trials])[at_target]
    return Campaign(costs, np.fmin.accumulate(values), result.best.x)


def _campaigns(name: str) -> Campaigns:
    protocol = PROTOCOLS[name]
    jobs = [(name, protocol, method, seed) for seed in range(protocol.seeds) for method in METHODS]
    done = in_parallel(_campaign, jobs)
    return {method: done[place :: len(METHODS)] for place, method in enumerate(METHODS)}


def _figure(name: str, values: Any) -> np.ndarray:
    """The regret, or for an airfoil the lift-to-drag ratio."""
    optimum = PROTOCOLS[name].optimum
    return -np.asarray(values) if optimum is None else (np.asarray(values) - optimum).clip(_FLOOR)


def _ends(name: str, campaigns: list[Campaign], before: int = 0) -> np.ndarray:
    return _figure(name, [campaign.values[-1 - before] for campaign in campaigns])


def _rows(name: str, campaigns: Campaigns) -> Iterator[list[Any]]:
    protocol = PROTOCOLS[name]
    form = ".0f" if protocol.optimum is None else ".2g"
    best = max(_ends(name, own).max() for own in campaigns.values())
    for method, own in campaigns.items():
        ends = _ends(name, own)
        low, median, high = (f"{q:{form}}" for q in np.quantile(ends, [0.25, 0.5, 0.75]))
        solved = sum(ends > 0.99 * best if protocol.optimum is None else ends < 0.01)
        row = [name, method, f"{own[0].costs[-1]:.0f}", f"{median} ({low} to {high})", "", "", str(solved)]
        if method != "default":
            row[4] = f"{np.median(_ends(name, own, protocol.iterations // 3)):{form}}"
        if method.startswith("MFBO"):
            row[5] = stats.mannwhitneyu(ends, _ends(name, campaigns[method[2:]])).pvalue
        yield row


def _differences(name: str, campaigns: Campaigns) -> Iterator[list[Any]]:
    for kind in ("MFBO", "BO"):
        ends = [_ends(name, campaigns[f"{kind} {score}"]) for score in SCORES]
        yield [name, kind, *(stats.mannwhitneyu(*pair).pvalue for pair in itertools.combinations(ends, 2))]


def _best(campaigns: list[Campaign]) -> Campaign:
    return min(campaigns, key=lambda campaign: campaign.values[-1])


def _curves(results: dict[str, Campaigns], path: Path) -> None:
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    columns = figure.subplots(2, len(results), squeeze=False).T
    for (by_step, by_cost), (name, campaigns) in zip(columns, results.items(), strict=True):
        protocol = PROTOCOLS[name]
        for method, own in campaigns.items():
            kind, _, score = method.partition(" ")
            style = {"color": SCORES.get(score, "black"), "linestyle": "--" if kind == "BO" else "-"}
            costs = np.linspace(max(each.costs[0] for each in own), own[0].costs[-1], 400)
            panels = [(by_cost, costs, [c.values[c.costs.searchsorted(costs, "right") - 1] for c in own])]
            if score:
                count = protocol.iterations + 1
                panels.append((by_step, np.arange(count), [each.values[-count:] for each in own]))
            for panel, x, values in panels:
                low, median, high = np.quantile(_figure(name, values), [0.25, 0.5, 0.75], axis=0)
                panel.plot(x, median, label=method, **style)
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


def _airfoils(results: dict[str, Campaigns], path: Path) -> None:
    outlines = {"naca4": airfoils.naca4_outline, "parsec": airfoils.parsec_outline}
    labels = [*(f"MFBO {score}" for score in SCORES), "default"]
    figure = Figure(figsize=(13, 7), layout="constrained")
    panels = figure.subplots(4, len(labels), sharex=True, height_ratios=[3, 1, 3, 1])
    for row, (name, outline) in enumerate(outlines.items()):
        for label, pressure, shape in zip(labels, panels[2 * row], panels[2 * row + 1], strict=True):
            best = _best(results[name][label])
            for condition in airfoils.CONDITIONS:
                with tempfile.TemporaryDirectory() as folder:
                    curve = xfoil.pressures(outline(best.design), condition, Path(folder))
                pressure.plot(*curve.T, linewidth=1, label=f"Mach {condition.mach}, {condition.alpha}°")
            pressure.set(title=f"{name}, {label}: L/D {-best.values[-1]:.0f}", ylabel="$C_p$")
            pressure.invert_yaxis()
            shape.fill(*outline(best.design).T, color="0.6")
            if label != "default":
                shape.plot(*outline(_best(results[name][label[2:]]).design).T, "k--", linewidth=1)
            shape.set_aspect("equal", adjustable="datalim")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=90)


def reproduction(pictures: Path | None = None, problem: list[str] | None = None) -> None:
    """The review's experiments. They take long, so set BENCHMARK_CACHE to a folder for finished runs."""
    results = {name: _campaigns(name) for name in problem or PROTOCOLS}
    print_table(
        ["Problem", "Method", "Cost", "At the end", "At two thirds", "p against BO", "Solved"],
        (row for name, campaigns in results.items() for row in _rows(name, campaigns)),
    )
    print_table(
        ["Problem", "Kind", *(f"p, {a} against {b}" for a, b in itertools.combinations(SCORES, 2))],
        (row for name, campaigns in results.items() for row in _differences(name, campaigns)),
    )
    if "naca4" in results:
        bests = {method: _best(own) for method, own in results["naca4"].items()}
        print_table(
            ["Method", "Best lift / drag", *bests["default"].design],
            ([m, -b.values[-1], *(f"{x:.3f}" for x in b.design.values())] for m, b in bests.items()),
        )
    if pictures:
        _curves(results, pictures / "reproduction.png")
        if {"naca4", "parsec"} <= results.keys():
            _airfoils(results, pictures / "airfoils.png")
