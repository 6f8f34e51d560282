"""Every acquisition, fidelity rule and batch rule: regret, and time for a proposal."""

from typing import Any

import numpy as np

from benchmarks.harness import Run, campaign, curve_of, in_parallel, print_table
from benchmarks.speed import Farm, peer_seconds
from mfbo_ray.acquisition import NAMED

CASE, WORKERS = "prior-0.9-3", 2
STRATEGIES: list[dict[str, Any]] = [
    *({"acquisition": name} for name, kind in NAMED.items() if not kind.multi_objective),
    *({"fidelity": name} for name in ("target", "all", "nested", "boca", "correlation", "variance-ratio")),
    *({"acquisition": name, "fidelity": "per-cost"} for name in ("kg", "mes", "gibbon")),
    *({"batch": name} for name in ("liar", "penalize", "joint")),
]


def _outcome(run: Run) -> tuple[float, float]:
    result = campaign(run)
    cheap = sum(trial.cost for trial in result.trials if trial.fidelity == "low")
    return curve_of(run, result).regret, cheap / result.spent


def _seconds(strategy: dict[str, Any]) -> float:
    farm = Farm(200, strategy, filled=True)
    return float(np.median([farm.cycle() for _ in range(5)]))


def methods(seeds: int = 10) -> None:
    """Regret on draws from a GP prior with two workers, and time at 200 results with 32 pending."""

    def row(strategy: dict[str, Any]) -> list[Any]:
        runs = [Run(CASE, seed, WORKERS, strategy=strategy) for seed in range(seeds)]
        regrets, shares = np.transpose(in_parallel(_outcome, runs))
        label = ", ".join(f"`{name}`" for name in strategy.values())
        quartiles = map(float, np.quantile(regrets, [0.5, 0.75]))
        return [label, *quartiles, f"{np.median(shares):.0%}", 1e3 * times[STRATEGIES.index(strategy)]]

    times = in_parallel(_seconds, STRATEGIES)
    print_table(
        ["Strategy", "Median regret", "Upper quartile", "Spent on cheap runs", "Proposal, ms"],
        map(row, STRATEGIES),
    )


def gibbon(peer_cycles: int = 1) -> None:
    """`gibbon` with `per-cost` beside BoTorch's MF-GIBBON, at 200 results with 32 pending."""
    name, seconds = peer_seconds("gibbon", 200, peer_cycles)
    farm = Farm(200, {"acquisition": "gibbon", "fidelity": "per-cost"})
    ours = float(np.mean([farm.cycle() for _ in range(25)]))
    print_table(
        [f"{name}, s", "Ours, with refits, s", "Ratio"],
        [[float(np.mean(seconds)), ours, np.mean(seconds) / ours]],
    )
